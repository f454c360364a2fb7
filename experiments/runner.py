"""One runner for every experiment: a config names a module, whose ``run`` takes the config's other keys."""

import hashlib
import importlib
import importlib.util
import inspect
import json
import os
import shutil
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import yaml
from tqdm import tqdm

from torch_mbpp import __version__
from torch_mbpp.errors import InputError


class Run:
    """An experiment's folder, its finished cells, and the text of its results."""

    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self.folder = folder
        self.lines: list[str] = []
        self._settings = settings

    def cells(self, compute: Callable[..., Any], keys: Iterable[tuple]) -> dict[tuple, Any]:
        """``compute(*key)`` for each key. Each result, plain JSON, is saved at once and never computed twice."""
        results = {}
        for key in tqdm(list(keys), desc=f"{self.folder.name}: {compute.__name__}", disable=None, leave=False):
            identity = json.dumps([__version__, self._settings, compute.__name__, key], sort_keys=True)
            path = self.folder / "cells" / f"{hashlib.sha256(identity.encode()).hexdigest()[:20]}.json"
            if not path.exists():
                path.parent.mkdir(exist_ok=True)
                path.with_suffix(".partial").write_text(json.dumps(compute(*key)))
                path.with_suffix(".partial").replace(path)
            results[key] = json.loads(path.read_text())
        return results

    def text(self, paragraph: str) -> None:
        self.lines += [paragraph, ""]

    def table(self, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        self.text("\n".join("| " + " | ".join(str(cell) for cell in line) + " |" for line in lines))

    def figure(self, figure: Any, name: str) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=110)
        self.text(f"![{name}]({name}.png)")


def run_config(config: Path, out: Path, quick: bool = False, fresh: bool = False) -> Path:
    """Run one config, and return the path of its ``results.md``."""
    settings = yaml.safe_load(config.read_text(encoding="utf-8"))
    name, small = settings.pop("experiment", None), settings.pop("quick", {})
    if not name or not importlib.util.find_spec(f"experiments.{name}"):
        raise InputError(f"{config} must name a module of experiments/ under 'experiment', not {name!r}.")
    settings |= small if quick else {}
    experiment = importlib.import_module(f"experiments.{name}").run
    try:
        inspect.signature(experiment).bind(None, **settings)
    except TypeError as error:
        raise InputError(f"{config} does not suit {name}: {error}.") from None

    folder = out / (config.stem + ("-quick" if quick else ""))
    if fresh:
        shutil.rmtree(folder / "cells", ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    run, started = Run(folder, settings), time.perf_counter()
    run.text(f"# {config.stem}" + (" (quick sizes)" if quick else ""))
    experiment(run, **settings)
    run.text(f"This run took {time.perf_counter() - started:.0f} s, not counting cells finished earlier.")
    (folder / "results.md").write_text("\n".join(run.lines), encoding="utf-8")
    return folder / "results.md"


def shared_file(relative: str) -> Path:
    """A file of real data, which is not part of the repository."""
    path = Path(os.environ.get("MBPP_SHARED", "")) / relative
    if not path.is_file():
        raise InputError(f"There is no {path}. Set MBPP_SHARED to the folder that holds it, or change the config.")
    return path
