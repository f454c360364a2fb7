import ast
import json
import re
import subprocess
import sys
from pathlib import Path

import torch

import torch_mbpp as mb
from torch_mbpp.compensators import Compensator
from torch_mbpp.kernels.curve import Curve
from torch_mbpp.parameters import Parametrised
from torch_mbpp.processes import Process

ROOT = Path(mb.__file__).parent
# A package may import only from those before it.
ORDER = [
    *(
        "__version__",
        "__init__",
        "errors",
        "_core",
        "parameters",
        "data",
        "kernels",
        "exogenous",
        "modulation",
        "compensators",
    ),
    *("observations", "processes", "losses", "simulation"),
    *("forecasting", "networks", "fitting", "inference"),
    *("config", "io", "training", "reporting", "workflows", "cli", "_public", "__main__"),
]
ALIASES = ("torch_mbpp.data.tables", "torch_mbpp.data.synthetic", "torch_mbpp.data.download")


def imports(path):
    """Those inside functions and for type checking too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def own_imports():
    for path in ROOT.rglob("*.py"):
        if path != ROOT / "__init__.py":
            package = path.relative_to(ROOT).parts[0].removesuffix(".py")
            yield from ((path, package, name) for name in imports(path) if name.startswith("torch_mbpp."))


def test_imports_run_one_way():
    upward = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path, package, name in own_imports()
        if ORDER.index(name.split(".")[1]) > ORDER.index(package) or name.startswith(ALIASES)
    ]
    assert upward == []


def test_no_package_imports_anothers_private_module_or_name():
    private = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path, package, name in own_imports()
        if name.split(".")[1] != package and any(part.startswith("_") for part in name.split(".")[2:])
    ]
    assert private == []


def test_few_private_members_are_reached_from_outside_their_object():
    command = [sys.executable, "-m", "ruff", "check", "--select", "SLF001", "--ignore-noqa", "--output-format", "json"]
    findings = json.loads(subprocess.run([*command, str(ROOT)], capture_output=True, check=False).stdout)
    assert 0 < len(findings) <= 60


def test_the_manual_names_the_whole_model_interface():
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    bases = [kind for kind in Parametrised.__mro__ if kind.__module__.startswith("torch_mbpp")]
    classes = *bases, Process, mb.MBPP, mb.Hawkes, mb.Kernel, Curve, mb.Exogenous, Compensator, mb.Objective
    members = {name for kind in (*classes, mb.CountLoss, mb.Batch, mb.Panel) for name in vars(kind) if name[0] != "_"}
    assert {name for name in members - set(dir(torch.nn.Module)) if not re.search(rf"`{name}[`(]", manual)} == set()
