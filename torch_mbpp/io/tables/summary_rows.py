"""Rows that sum up the others, wherever they stand."""

from dataclasses import replace

import numpy as np

from torch_mbpp.io.tables.numbers import is_missing
from torch_mbpp.io.tables.table import Table, holds, plural

# What a sum is called, as in "Grand total", "Total (2023)" or "North subtotal".
_TOTAL = (
    r"(?i)\s*(?:(?:.*\s)?(?:sub-?)?total(?:s|e|es|en)?(?:[\s:(*].*)?|"
    r"(?:sum|all|all (?:dates|days|weeks|months|years|time)|overall|summe|gesamt|insgesamt|totaal|totalt|razem|"
    r"итого|всего|合計|合计|总计|総計)\s*:?\s*)"
)
_SUMMARY = rf"{_TOTAL}|\s*(?:average|mean|median|min|max|minimum|maximum|ytd|year to date)\s*:?\s*"


def without_summaries(table: Table, time: list[int], ids: list[int]) -> Table:
    """Leave out the rows that have "Total" or the like for a time, or no time and such a word in another column."""
    if not time or table.columns[time[0]].dtype.kind in "iufM":
        return table
    codes, texts = table.distinct(time[0])
    summary, undated = holds(texts, _SUMMARY)[codes], is_missing(texts)[codes]
    for column in {0, *ids} if undated.any() else ():
        codes, texts = table.distinct(column)
        summary |= undated & holds(texts, _SUMMARY)[codes]
    if summary.all() or not summary.any():
        return table
    numbers = np.unique(table.rows[summary])
    table.notes.append(f"{plural(len(numbers), 'row')} of totals skipped, from row {numbers[0]}")
    return replace(
        table,
        columns=[column[~summary].reset_index(drop=True) for column in table.columns],
        rows=table.rows[~summary],
        headers=None if table.headers is None else table.headers[~summary],
    )
