"""A trained network as the tensors and builtins of ``model.pt``, and back."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_mbpp.data import Panel
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting import Calibration
from torch_mbpp.io.model_file import read_model_file, write_model_file
from torch_mbpp.networks.encoder_config import rebuild_encoder
from torch_mbpp.networks.network import MBPPNetwork


@dataclass(frozen=True)
class SavedNetwork:
    """A network read back from a run folder.

    Attributes:
        network: In evaluation mode, on the CPU.
        calibrations: For ``"known"`` and for ``"unknown"`` future drivers.
    """

    network: MBPPNetwork
    calibrations: dict[str, Calibration]


def load_network(folder: str | Path, encoder: str | None = None) -> SavedNetwork:
    """Open the network of a folder that ``mbpp train`` wrote. No code that the folder names is run.

    Args:
        folder: The run folder.
        encoder: The encoder's ``class_path``, unless it is built in. Naming it here is what allows its import.
    """
    return from_content(read_model_file(folder), encoder)


def save_network(
    saved: SavedNetwork, encoder: Mapping[str, Any], panel: Panel, splits: list[str], folder: Path, run: dict[str, Any]
) -> None:
    """``splits`` names each series' part in the training. ``run`` says where the data are and how they were cut."""
    network = saved.network
    content = {
        "kind": "network",
        "drivers": network.drivers,
        "horizon": network.horizon,
        "context": network.context,
        "season": network.season,
        "encoder": dict(encoder),
        "weights": {name: value.detach().cpu().clone() for name, value in network.state_dict().items()},
        "calibrations": {name: calibration.state_dict() for name, calibration in saved.calibrations.items()},
        "run": run,
        "interval": interval_hours(panel),
        "series": panel.ids,
        "splits": splits,
    }
    write_model_file(content, folder)


def from_content(content: Mapping[str, Any], encoder: str | Mapping[str, Any] | None) -> SavedNetwork:
    if content.get("kind") != "network":
        raise InputError("The folder holds a fit of each series, not a network. Open it with load_run.")
    try:
        # Starting weights are drawn and then replaced, which must not disturb the caller's random numbers.
        with torch.random.fork_rng(devices=[]):
            built = rebuild_encoder(content["encoder"], encoder)
            sizes = {name: content[name] for name in ("horizon", "context")}
            network = MBPPNetwork(content["drivers"], encoder=built, season=content.get("season", 0), **sizes)
        network.load_state_dict(content["weights"])
        calibrations = {k: Calibration.from_state_dict(content["calibrations"][k]) for k in ("known", "unknown")}
    except (KeyError, RuntimeError) as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"The saved network is damaged, or its encoder has changed ({reason}). Train again.") from None
    return SavedNetwork(network.eval(), calibrations)


def check_intervals(content: Mapping[str, Any], panel: Panel) -> None:
    trained, given = content["interval"], interval_hours(panel)
    # Months differ in length by up to a tenth.
    if trained and given and abs(given / trained - 1) > 0.12:
        raise InputError(
            f"The network learnt from intervals of {trained:g} hours, but these last {given:g}. Add the counts up to "
            "the same intervals, or train a network on these."
        )


def interval_hours(panel: Panel) -> float | None:
    """The usual length of an interval in hours, if the data have dates."""
    if not isinstance(panel.timeline.unit, np.timedelta64) or panel.has_event_times:
        return None
    width = panel.batch([int(panel.lengths.argmax())]).edges.diff().median()
    return float(width) * float(panel.timeline.unit / np.timedelta64(1, "h"))
