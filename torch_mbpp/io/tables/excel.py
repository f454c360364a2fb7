"""Excel workbooks. Cells become text, and then go the same way as those of a text file."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.errors import InputError
from torch_mbpp.io.tables import limits
from torch_mbpp.io.tables.header import HEAD_ROWS, find_header, tidy
from torch_mbpp.io.tables.table import Table, fold


def read_excel(name: str, data: bytes, options: TableOptions) -> Table:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops; only values matter here.
            warnings.simplefilter("ignore", UserWarning)
            title, rows = _sheet_rows(name, data, options.sheet)
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"{name} is not a readable .xlsx workbook ({error}). Save it as .xlsx or CSV.") from None
    width = max(map(len, rows), default=0)
    if width * len(rows) > limits.MAX_CELLS:
        raise InputError(f"{name} spans more than the limit of {limits.MAX_CELLS:,} cells. Delete stray cells.")
    rows = [row + [""] * (width - len(row)) for row in rows]
    names, first = find_header(name, rows[: HEAD_ROWS + (options.skip_rows or 0)], options)
    columns = [pd.Series([row[column] for row in rows[first:]], dtype="string[pyarrow]") for column in range(width)]
    table = Table(name, names, columns, np.arange(first, len(rows)) + 1, "", [f"sheet {title!r}"])
    return tidy(table, first, options)


def _sheet_rows(name: str, data: bytes, wanted: str | None) -> tuple[str, list[list[str]]]:
    import openpyxl  # type: ignore[import-untyped]

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        # Some programs write a wrong size, which would cut the table short.
        sheet.reset_dimensions()
    if wanted is None:
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        sheets = [sheet for sheet in sheets if len(sheets) == 1 or _has_data(sheet)]
    else:
        sheets = [sheet for sheet in book.worksheets if fold(sheet.title) == fold(wanted)]
    if len(sheets) != 1:
        problem = f"no sheet {wanted!r}" if wanted else f"{len(sheets)} sheets with data"
        raise InputError(f"{name} has {problem}. Give --sheet one of: {', '.join(map(repr, book.sheetnames))}.")
    title = sheets[0].title
    rows = [[_text(cell) for cell in row] for row in sheets[0].iter_rows()]
    if any("" in row for row in rows):
        _refuse_uncomputed(name, openpyxl.load_workbook(io.BytesIO(data), read_only=True)[title], sheets[0])
    return title, rows


def _has_data(sheet: Any) -> bool:
    """Whether a sheet has two rows with digits, as a cover or a page of notes seldom does."""
    rows = sheet.iter_rows(max_row=HEAD_ROWS, values_only=True)
    return sum(any(cell is not None and str(cell)[:1].isdigit() for cell in row) for row in rows) > 1


def _refuse_uncomputed(name: str, formulas: Any, values: Any) -> None:
    formulas.reset_dimensions()
    for formula_row, value_row in zip(formulas.iter_rows(), values.iter_rows(), strict=False):
        for formula, cell in zip(formula_row, value_row, strict=False):
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"{name}, cell {formula.coordinate}: the formula {formula.value!r} has no saved result. "
                    "Open the workbook in a spreadsheet program and save it."
                )


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", str(value)):
        # Unlike the text 1.234, the number cannot mean a thousand.
        return f"{value}0"
    return "" if value is None else str(value)
