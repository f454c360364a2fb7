"""An edge list ``from,to[,weight]`` over the ids of a table."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.errors import InputError
from torch_mbpp.io.tables.loading import load_table
from torch_mbpp.io.tables.numbers import read_numbers
from torch_mbpp.io.tables.roles import find_ids, read_ids
from torch_mbpp.io.tables.table import Table, plural


def read_neighbours(
    source: str | os.PathLike[str] | pd.DataFrame,
    ids: Sequence[str],
    both_ways: bool = False,
    options: TableOptions | None = None,
) -> list[tuple[str, str, float]]:
    """The links ``(from, to, weight)`` of a file or a DataFrame, for :class:`~torch_mbpp.Regions`.

    Args:
        source: A table with the columns ``from`` and ``to``, and perhaps ``weight``.
        ids: The regions of the data. Any other id is an error.
        both_ways: A link whose reverse is not listed goes in that direction too.
        options: Those of the counts' table, of which the encoding and the decimal mark apply.
    """
    own = TableOptions() if options is None else TableOptions(encoding=options.encoding, decimal=options.decimal)
    table, ids = load_table(source, own), [str(name) for name in ids]
    if not all(len(table.matches(name)) == 1 for name in ("from", "to")):
        raise InputError(f"{table.name} needs the header from,to or from,to,weight, but has {table.listing()}.")
    ends = [table.matches(name)[0] for name in ("from", "to")]
    sources, targets = (_regions(table, column, ids) for column in ends)
    weights = _weights(table, ends, own)
    if (loops := sources == targets).any():
        table.warn(f"{plural(int(loops.sum()), 'link')} from a region to itself left out: kappa stands for those.")
    links: dict[tuple[str, str], float] = {}
    for row in np.flatnonzero(~loops).tolist():
        if links.setdefault((ids[sources[row]], ids[targets[row]]), float(weights[row])) != weights[row]:
            table.fail(row, ends[0], f"is linked to {ids[targets[row]]!r} again, with another weight. Keep one row.")
    reverse = {(target, source): weight for (source, target), weight in links.items()}
    if links and not both_ways and reverse.keys().isdisjoint(links):
        table.warn(
            "no link is listed in both directions, so events spread only from 'from' to 'to'. If these are borders, "
            "add --neighbour-options '{both_ways: true}'."
        )
    linked = {name for pair, weight in links.items() if weight for name in pair}
    if linked and (alone := [name for name in ids if name not in linked]):
        table.warn(f"no link joins {plural(len(alone), 'region')} of the data, such as {alone[0]!r}, to any other.")
    return [(*pair, weight) for pair, weight in (reverse | links if both_ways else links).items()]


def _regions(table: Table, column: int, ids: list[str]) -> np.ndarray:
    codes, names = read_ids(table, [column])
    places = find_ids(names, ids)
    if (unknown := places < 0).any():
        name, more = names[unknown.argmax()], int(unknown.sum()) - 1
        alike = [own for own in ids if own.strip().lstrip("0").casefold() == name.strip().lstrip("0").casefold()]
        remedy = f"They have {alike[0]!r}: spell ids alike in both." if alike else "Add its counts, or drop its links."
        others = f", nor are {more:,} more in that column" if more else ""
        table.refuse(unknown[codes], column, f"is no region of the data{others}. {remedy}")
    return places[codes]


def _weights(table: Table, ends: list[int], options: TableOptions) -> np.ndarray:
    if not table.matches("weight"):
        if others := [column for column in range(len(table.names)) if column not in ends]:
            table.warn(f"{table.listing(others)} not read. A link's weight must be in a column called 'weight'.")
        return np.ones(len(table.rows))
    weights = read_numbers(table, column := table.find("weight", "the weights"), options, counts=False)
    table.refuse(~(weights >= 0), column, "is not a weight of 0 or more. Correct it.")
    return weights
