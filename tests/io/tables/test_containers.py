import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

from torch_mbpp.errors import DataWarning, InputError
from torch_mbpp.io import _files
from torch_mbpp.io.active import read_active
from torch_mbpp.io.tables import TableOptions, large_parquet, limits, read_table
from torch_mbpp.io.tables.loading import load_table

FILES = Path(__file__).parent / "files"
DAY_0 = {1900: np.datetime64("1899-12-30"), 1904: np.datetime64("1904-01-01")}
ROWS = [["id", "date", "cases"], [12, "2024-01-30", 5], [12, "2024-01-31", 3], [12, "2024-02-01", 4]]


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def xlsx(year, rows=ROWS):
    book = openpyxl.Workbook()
    if year == 1904:
        book.epoch = MAC_EPOCH
    for row in rows:
        book.active.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def xls(year):
    return (FILES / f"dates_{year}.xls").read_bytes()


def ods(year, more=""):
    def cell(value):
        if isinstance(value, int):
            return f'<table:table-cell office:value-type="float" office:value="{value}"/>'
        if value[0].isdigit():
            return f'<table:table-cell office:value-type="date" office:date-value="{value}"/>'
        return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'

    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    rows = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in ROWS)
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet><table:calculation-settings>"
        f'<table:null-date table:date-value="{DAY_0[year]}"/></table:calculation-settings>'
        f'<table:table table:name="Cases">{rows}{more}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: zipped({"folder/book": data})])
@pytest.mark.parametrize("year", DAY_0)
@pytest.mark.parametrize("save", [xlsx, xls, ods])
def test_every_workbook_gives_its_table_and_its_day_0(write, save, year, pack):
    panel = read_table(path := write(pack(save(year)), "book"))
    assert panel.ids == ["12"]
    assert panel.batch().counts.tolist() == [[5, 3, 4]]
    assert panel.timeline.origins[0] == np.datetime64("2024-01-30")
    assert load_table(path, TableOptions()).serial_origin == DAY_0[year]


def test_only_filled_cells_count_towards_the_span_of_a_sheet(write):
    block = (
        '<table:table-row table:number-rows-repeated="1000000">'
        '<table:table-cell table:number-columns-repeated="1000" {}/></table:table-row>'
    )
    assert read_table(write(ods(1900, block.format("")))).lengths.tolist() == [3]
    with pytest.raises(InputError, match="limit of 50,000,000 cells"):
        read_table(write(ods(1900, block.format('office:value-type="float" office:value="1"'))))


@pytest.mark.parametrize("data", [xls(1900)[:700], zipped({"content.xml": "<a"})], ids=["xls", "ods"])
def test_a_damaged_workbook_is_refused(write, data):
    with pytest.raises(InputError, match=r"Save it as \.xlsx or CSV"):
        read_table(write(data))


@pytest.mark.parametrize("in_parts", [False, True])
def test_parquet_ids_are_exact_and_unused_columns_do_no_harm(tmp_path, monkeypatch, in_parts):
    if in_parts:
        monkeypatch.setattr(large_parquet, "LARGE_ROWS", 1)
    columns = {
        "shop": [2**53, 2**53 + 1, None],
        "town": ["a", "a", "b"],
        "t": [1, 1, 1],
        "sold": [5, 3, 4],
        "shape": [b"\xff\x00", b"\xfe", b"\x80"],
        "tags": [[1], [], None],
        "about": [{"a": 1}] * 3,
    }
    parquet.write_table(pa.table(columns), path := tmp_path / "t.parquet")
    panel = read_table(path, id=["shop", "town"])
    assert panel.ids == ["9007199254740992 / a", "9007199254740993 / a", "b"]
    assert panel.batch().counts.tolist() == [[5], [3], [4]]
    assert read_table(path, id="shape", count="sold").ids == ["0xff00", "0xfe", "0x80"]
    with pytest.raises(InputError, match="'tags' holds lists or records"):
        read_table(path, id="tags")


def test_ids_that_floats_have_rounded_get_a_warning():
    with pytest.warns(DataWarning, match="too large to be exact"):
        read_table(pd.DataFrame({"id": [2.0**53, 2.0**53 + 1], "t": [1, 2], "y": [5, 3]}))


@pytest.fixture
def low_floor(monkeypatch):
    monkeypatch.setattr(_files, "ALWAYS_UNPACKED", 10_000)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"t.csv": data})])
def test_a_file_that_swells_is_refused_and_an_ordinary_one_is_not(write, low_floor, pack):
    with pytest.raises(InputError, match="limit of 200 times its size"):
        read_table(write(pack(b"1\n" * 500_000)))
    text = "t,y\n" + "".join(f"{t},{t % 7}\n" for t in range(1, 5001))
    assert read_table(write(pack(text.encode()))).lengths.tolist() == [5000]


def test_workbooks_parquet_and_json_have_the_same_limit(write, tmp_path, low_floor):
    parquet.write_table(pa.table({"y": np.ones(500_000)}), tmp_path / "rows.parquet")
    parquet.write_table(pa.table({"id": ["a" * 5000] * 1000, "y": [1] * 1000}), tmp_path / "text.parquet")
    book = write(zipped({"[Content_Types].xml": "", "sheet.xml": " " * 10**6}))
    for path in (tmp_path / "rows.parquet", tmp_path / "text.parquet", book):
        with pytest.raises(InputError, match="limit of 200 times its size"):
            read_table(path)
    with pytest.raises(InputError, match="limit of 200 times its size"):
        read_active(write(gzip.compress(b"[" + b" " * 10**6), "videos.json.gz"))


def test_short_lines_and_endless_columns_are_limited_too(write, low_floor, monkeypatch):
    with pytest.raises(InputError, match="limit of 200 times its size"):
        read_table(write(gzip.compress(b"1\n" * 4000)))
    monkeypatch.setattr(limits, "MAX_COLUMNS", 10)
    with pytest.raises(InputError, match="limit of 10 columns"):
        read_table(write("y" + "," * 10))
