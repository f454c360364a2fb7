"""Checks on the options, before any file is opened."""

import difflib
import os
from dataclasses import fields
from typing import Any, Literal, get_args, get_origin, get_type_hints

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data.timeline import find_zone
from torch_mbpp.errors import InputError

_FOR_COUNTS = (
    *("covariates", "population", "as_of"),
    *("count", "exogenous", "wide", "cumulative", "cumulative_exogenous", "corrections", "accumulated"),
    *("absent_rows", "reported", "count_includes_immigrants", "duplicates", "add_counts"),
)
_NOT_WITH_STREAMS = ("count", "add_counts", "wide", "as_of")
_FOR_EVENTS = ("immigrant_counts", "immigrant_interval", "immigrant_value", "marks")
_IMMIGRANTS = ("immigrants", "immigrant_times", "immigrant_counts")


def checked_options(given: dict[str, Any]) -> TableOptions:
    types = get_type_hints(TableOptions)
    for name in given.keys() - types.keys():
        close = difflib.get_close_matches(name, types, n=1)
        raise InputError(f"There is no option {name!r}." + (f" Did you mean {close[0]!r}?" if close else ""))
    options = TableOptions(**{name: _typed(name, v, types[name]) for name, v in given.items() if v is not None})
    default = TableOptions()
    used = {field.name for field in fields(options) if getattr(options, field.name) != getattr(default, field.name)}
    for name in sorted(used.intersection(_FOR_COUNTS if options.events else _FOR_EVENTS)):
        remedy = "Leave out one of it and --events." if options.events else "Give --events, or leave it out."
        raise InputError(f"{_flag(name)} is only for tables of {'counts' if options.events else 'events'}. {remedy}")
    _check_streams(options, used)
    sources = [_flag(name) for name in _IMMIGRANTS if name in used]
    if len(sources) > 1:
        raise InputError(f"{' and '.join(sources)} each give the immigrants. Give only one.")
    if options.marks and (options.interval or sources):
        other, why = (sources[0], "observed immigrants have none") if sources else ("--interval", "counts have none")
        raise InputError(f"--marks cannot be combined with {other}, since {why}. Leave out one of them.")
    if options.immigrant_interval and not sources:
        raise InputError("--immigrant-interval needs immigrants. Give --immigrants or --immigrant-times.")
    if options.count_includes_immigrants and not options.immigrants:
        raise InputError("--count-includes-immigrants needs their column. Give --immigrants.")
    if options.immigrant_value and not options.immigrants:
        raise InputError("--immigrant-value needs the column that holds it. Give --immigrants.")
    if options.cumulative_exogenous and not options.exogenous:
        raise InputError("--cumulative-exogenous needs a driver's column. Give --exogenous.")
    if len(options.time) > 6:
        raise InputError(f"--time takes one column, or the parts of a time from year to second, not {options.time}.")
    if options.timezone is not None:
        try:
            find_zone(options.timezone)
        except (KeyError, OSError, ValueError):
            raise InputError(f"--timezone must be like Europe/Berlin or +01:00, not {options.timezone!r}.") from None
    return options


def _check_streams(options: TableOptions, used: set[str]) -> None:
    for name in sorted(used & {"stream_times", "stream_counts"}):
        if options.events or not options.streams:
            raise InputError(
                f"{_flag(name)} adds to a table of counts. Name every stream with --streams, without --events."
            )
    if not options.streams:
        return
    for name in sorted(used & {*_NOT_WITH_STREAMS, *_IMMIGRANTS}):
        raise InputError(f"{_flag(name)} does not go with --streams. Leave out one of them.")
    if options.events and len(options.streams) > 1:
        raise InputError("With --events, --streams is the one column that names each event's stream.")
    if not options.events and len(set(options.streams)) < max(2, len(options.streams)):
        raise InputError(f"--streams needs two or more different names, not {options.streams}. For one, give --count.")


def _typed(name: str, value: Any, kind: Any) -> Any:
    """Numbers, dates and paths are taken for text, as a config file or Python code gives them."""
    choices = [word for part in (kind, *get_args(kind)) if get_origin(part) is Literal for word in get_args(part)]
    if choices:
        valid, expected = value in choices, f"one of {', '.join(choices)}"
    elif kind is bool:
        valid, expected = isinstance(value, bool), "true or false"
    elif int in get_args(kind):
        valid, expected = isinstance(value, int) and value >= 0, "a whole number, 0 or more"
    elif get_origin(kind) is list:
        return [str(item) for item in (value if isinstance(value, list | tuple) else [value])]
    else:
        valid, expected = isinstance(value, str | os.PathLike) or not hasattr(value, "__len__"), "one name or value"
        value = str(value) if valid else type(value)
    if not valid:
        raise InputError(f"{_flag(name)} must be {expected}, not {value!r}.")
    return value


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
