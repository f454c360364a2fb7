"""A line of progress for work that turns out to be long."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 5
_WITH_END, _OPEN = "{desc}: {n} of {total} [{elapsed}<{remaining}]", "{desc} {n}{postfix} [{elapsed}]"


def progress(items: Iterable[Any], what: str, *, stops_early: bool = False) -> "tqdm[Any]":
    """It shows only in a terminal and after some seconds, and leaves nothing behind."""
    form = _OPEN if stops_early else _WITH_END
    return tqdm(items, what, leave=False, disable=None, delay=_QUIET_SECONDS, bar_format=form, miniters=1)
