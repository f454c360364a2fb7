"""Workbooks. Cells become text, and then go the same way as those of a text file.

calamine reads .xls and .ods. It shows neither formats nor formulas, so openpyxl reads .xlsx: the id 007 is often the
number 7 with a format, and a formula that a program wrote has no result.
"""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.errors import InputError
from torch_mbpp.io.tables import limits
from torch_mbpp.io.tables.header import HEAD_ROWS, find_header, tidy
from torch_mbpp.io.tables.table import SERIAL_ORIGIN, Table, fold

# The record Date1904 of an .xls file when it is set, and the start of CalcPrecision, which follows it.
_XLS_1904 = bytes.fromhex("2200 0200 0100 0e00 0200")
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def read_xlsx(name: str, data: bytes, options: TableOptions) -> Table:
    import openpyxl  # type: ignore[import-untyped]

    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops; only values matter here.
            warnings.simplefilter("ignore", UserWarning)
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                # Some programs write a wrong size, which would cut the table short.
                sheet.reset_dimensions()
            shown = {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}
            title = _chosen(name, shown, options.sheet, lambda title: book[title].iter_rows(values_only=True))
            rows = _within_limit(name, ([_formatted(cell) for cell in row] for row in book[title].iter_rows()))
            if any("" in row for row in rows):
                _refuse_uncomputed(name, openpyxl.load_workbook(io.BytesIO(data), read_only=True)[title], book[title])
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"{name} is not a readable .xlsx workbook ({error}). Save it as .xlsx or CSV.") from None
    return _as_table(name, title, rows, np.datetime64(book.epoch, "D"), options)


def read_xls(name: str, data: bytes, options: TableOptions) -> Table:
    origin = np.datetime64("1904-01-01") if _XLS_1904 in data else SERIAL_ORIGIN
    return _as_table(name, *_calamine_rows(name, data, options.sheet), origin, options)


def read_ods(name: str, data: bytes, options: TableOptions) -> Table:
    try:
        origin = _survey_ods(name, data)
    except InputError:
        raise
    except (zipfile.BadZipFile, SyntaxError, ValueError) as error:
        raise InputError(f"{name} is not a readable .ods workbook ({error}). Save it as .xlsx or CSV.") from None
    return _as_table(name, *_calamine_rows(name, data, options.sheet), origin, options)


def _survey_ods(name: str, data: bytes) -> np.datetime64:
    """Day 0 of its serial dates. A cell may stand for millions of copies, so its span is checked on the way."""
    origin, row, width, earlier, span = SERIAL_ORIGIN, 0, 0, 0, 0
    with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open("content.xml") as content:
        for _, element in ElementTree.iterparse(content):
            if element.tag == f"{_ODS_TABLE}null-date":
                origin = np.datetime64(element.get(f"{_ODS_TABLE}date-value", str(origin))[:10])
            elif element.tag == f"{_ODS_TABLE}table":
                row, width, earlier, span = 0, 0, earlier + span, 0
            elif element.tag == f"{_ODS_TABLE}table-row":
                row, column = row + int(element.get(f"{_ODS_TABLE}number-rows-repeated", 1)), 0
                for cell in element:
                    column += int(cell.get(f"{_ODS_TABLE}number-columns-repeated", 1))
                    if any(key.endswith(("value", "value-type", "formula")) for key in cell.attrib):
                        width = max(width, column)
                        span = row * width
                _check_span(name, earlier + span)
                element.clear()
    return origin


def _calamine_rows(name: str, data: bytes, wanted: str | None) -> tuple[str, list[list[str]]]:
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        shown = {sheet.name: sheet.visible == calamine.SheetVisibleEnum.Visible for sheet in book.sheets_metadata}
        title = _chosen(name, shown, wanted, lambda title: book.get_sheet_by_name(title).to_python(nrows=HEAD_ROWS))
        rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
    except calamine.CalamineError as error:
        raise InputError(f"{name} is damaged, locked or no workbook ({error}). Save it as .xlsx or CSV.") from None
    # These formats store every number as a float.
    return title, [[_text(int(v) if isinstance(v, float) and v.is_integer() else v) for v in row] for row in rows]


def _chosen(name: str, shown: dict[str, bool], wanted: str | None, rows: Callable[[str], Iterable[Any]]) -> str:
    """The sheet that is wanted, or else the only visible one with data."""
    if wanted is None:
        titles = [title for title in shown if shown[title]]
        titles = [title for title in titles if len(titles) == 1 or _has_data(rows(title))]
    else:
        titles = [title for title in shown if fold(title) == fold(wanted)]
    if len(titles) != 1:
        problem = f"no sheet {wanted!r}" if wanted else f"{len(titles)} sheets with data"
        raise InputError(f"{name} has {problem}. Give --sheet one of: {', '.join(map(repr, shown))}.")
    return titles[0]


def _has_data(rows: Iterable[Any]) -> bool:
    """Whether a sheet has two rows with digits, as a cover or a page of notes seldom does."""
    return sum(any(str(cell)[:1].isdigit() for cell in row) for row in islice(rows, HEAD_ROWS)) > 1


def _check_span(name: str, cells: int) -> None:
    if cells > limits.MAX_SHEET_CELLS:
        raise InputError(
            f"{name} spans more than the limit of {limits.MAX_SHEET_CELLS:,} cells. Delete stray cells, or save as CSV."
        )


def _within_limit(name: str, rows: Iterable[list[str]]) -> list[list[str]]:
    kept, width = [], 1
    for row in rows:
        kept.append(row)
        width = max(width, len(row))
        _check_span(name, width * len(kept))
    return kept


def _as_table(name: str, title: str, rows: list[list[str]], origin: np.datetime64, options: TableOptions) -> Table:
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    names, first = find_header(name, rows[: HEAD_ROWS + (options.skip_rows or 0)], options)
    columns = [pd.Series([row[column] for row in rows[first:]], dtype="string[pyarrow]") for column in range(width)]
    numbers = np.arange(first, len(rows)) + 1
    return tidy(Table(name, names, columns, numbers, "", [f"sheet {title!r}"], serial_origin=origin), first, options)


def _refuse_uncomputed(name: str, formulas: Any, values: Any) -> None:
    formulas.reset_dimensions()
    for formula_row, value_row in zip(formulas.iter_rows(), values.iter_rows(), strict=False):
        for formula, cell in zip(formula_row, value_row, strict=False):
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"{name}, cell {formula.coordinate}: the formula {formula.value!r} has no saved result. "
                    "Open the workbook in a spreadsheet program and save it."
                )


def _formatted(cell: Any) -> str:
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return _text(cell.value)


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", str(value)):
        # Unlike the text 1.234, the number cannot mean a thousand.
        return f"{value}0"
    return "" if value is None else str(value)
