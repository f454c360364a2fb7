"""The ACTIVE data set: daily views, shares and tweets of YouTube videos (Rizoiu et al., WWW 2017)."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_mbpp.data.missing import MissingPolicy
from torch_mbpp.data.panel import Panel
from torch_mbpp.data.timeline import Timeline
from torch_mbpp.errors import InputError
from torch_mbpp.io._files import open_text
from torch_mbpp.io._json_stream import stream_records

_VIEWS = "dailyViewcount"
_DRIVERS = {"shares": "numShare", "tweets": "dailyTweets"}


def read_active(
    path: str | Path,
    drivers: str | Sequence[str] = "shares",
    *,
    missing_drivers: MissingPolicy = "recent_mean",
    streams: Sequence[str] = (),
) -> Panel:
    """Read daily views from a file in ACTIVE's layout, compressed or not, one record at a time.

    Every video is kept, however short. ``"NA"`` is a missing value, never 0.

    Args:
        path: ``active-dataset.json.bz2``, or any JSON list of such records.
        drivers: ``"shares"``, ``"tweets"``, both, or none.
        missing_drivers: As for :class:`Panel`.
        streams: Two or three of ``"views"``, ``"shares"`` and ``"tweets"``. A stream is no driver.
    """
    path = Path(path)
    names = [drivers] if isinstance(drivers, str) else list(drivers)
    for name in set(names) - _DRIVERS.keys():
        raise InputError(f"ACTIVE has no driver {name!r}. Choose from {list(_DRIVERS)}.")
    if streams and (len(set(streams)) < max(2, len(streams)) or set(streams) - {"views", *_DRIVERS}):
        raise InputError(f"ACTIVE's streams are two or three of {['views', *_DRIVERS]}, not {list(streams)}.")
    driving = [name for name in names if name not in streams]
    names = [*driving, *(name for name in streams if name != "views")]
    ids: list[str] = []
    seen: set[str] = set()
    views: list[np.ndarray] = []
    inputs: dict[str, list[np.ndarray]] = {name: [] for name in names}
    with open_text(path) as stream:
        for record in stream_records(stream, str(path)):
            if not isinstance(record.get("YoutubeID"), str):
                raise InputError(f"Record {len(ids) + 1} of {path} has no YoutubeID, so this is not an ACTIVE file.")
            if record["YoutubeID"] in seen:
                raise InputError(f"In {path}, {record['YoutubeID']!r} comes 2 times or more. Keep one of its records.")
            seen.add(record["YoutubeID"])
            ids.append(record["YoutubeID"])
            views.append(_daily(record, _VIEWS, path))
            for name in names:
                values = _daily(record, _DRIVERS[name], path)
                lacking = len(views[-1]) - len(values)
                inputs[name].append(np.append(values, np.full(lacking, np.nan)) if lacking > 0 else values)
    if not ids:
        raise InputError(f"{path} holds no records.")
    for name in names:
        if all(np.isnan(values).all() for values in inputs[name]):
            raise InputError(
                f"{path} holds no {name}: no record has values for {_DRIVERS[name]!r}. Use another driver."
            )
    timeline = Timeline(np.zeros(len(ids)), unit_name="day")
    counts, known = {"views": views, **inputs}, {name: inputs[name] for name in driving}
    parts = {
        name: Panel(counts[name], drivers=known, ids=ids, missing_drivers=missing_drivers, timeline=timeline)
        for name in streams or ["views"]
    }
    panel = Panel.from_streams(parts) if streams else parts["views"]
    panel.description = (
        f"Read {path.name} as ACTIVE: daily {' and '.join(parts)} of {len(ids):,} videos, {panel.lengths.min()} to "
        f"{panel.lengths.max()} days each, driven by {' and '.join(driving) or 'nothing'}."
    )
    return panel


def is_active_file(path: str | Path) -> bool:
    return ".json" in [suffix.lower() for suffix in Path(path).suffixes]


def _daily(record: dict[str, Any], key: str, path: Path) -> np.ndarray:
    if key == _VIEWS and key not in record:
        raise InputError(f"Video {record['YoutubeID']!r} in {path} has no {key!r}, so this is not an ACTIVE file.")
    values = record.get(key)
    if values in (None, "NA", {}):
        return np.empty(0)
    # R writes a list of one value as that value.
    values = values if isinstance(values, list) else [values]
    if set(map(type, values)) <= {int, float}:
        return np.array(values, dtype=np.float64)
    for day, value in enumerate(values, start=1):
        is_number = type(value) in (int, float) or (isinstance(value, str) and value.isdecimal())
        if not is_number and value not in (None, "NA"):
            raise InputError(
                f"{key} of video {record['YoutubeID']!r} in {path} has {value!r} on day {day}. "
                'It must be a number, or "NA" if it is missing.'
            )
    return np.array([None if value == "NA" else value for value in values], dtype=np.float64)
