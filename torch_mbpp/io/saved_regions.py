"""A fit to regions as plain data."""

from typing import Any, cast

from torch_mbpp.data import Panel
from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.regions import RegionSolution
from torch_mbpp.inference.regions import RegionsResult
from torch_mbpp.inference.regions.result import regions_of
from torch_mbpp.io._plain import from_plain, to_plain
from torch_mbpp.io.description import Classes, describe, rebuild
from torch_mbpp.processes.regions import Regions

REGIONS = "fit to regions"


def regions_content(result: RegionsResult, run: dict[str, Any]) -> dict[str, Any]:
    """All of a result but its data."""
    return {
        "kind": REGIONS,
        "template": describe(result.template),
        "solution": to_plain(vars(result.solution)),
        "clock": _clock(result.data),
        "run": run | {"train": to_plain(result.train), "fingerprint": fingerprint(result.data)},
    }


def restore_regions(content: dict[str, Any], panel: Panel, train: int | None, classes: Classes = ()) -> RegionsResult:
    """The data may have grown since the fit. The estimates and their covariance stay those of the fit."""
    template = cast(Regions, rebuild(content["template"], classes))
    panel = regions_of(template, panel)
    if _clock(panel) != content["clock"]:
        raise InputError(
            "The data start at another time than in the fit, or have other intervals. Give each region from its "
            "first row, followed by the new counts."
        )
    return RegionsResult(template, RegionSolution(**from_plain(content["solution"])), panel, train)


def _clock(panel: Panel) -> list[str]:
    """The stamps of the first two intervals."""
    batch = panel.batch([0], train=2)
    return [str(stamp) for stamp in panel.timeline.stamps(batch.rows.numpy(), batch.edges.numpy())[0]]
