import gzip
import subprocess
import sys
import zipfile
from dataclasses import fields
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from torch_mbpp.errors import InputError
from torch_mbpp.io.spreadsheet import protect, unprotect
from torch_mbpp.io.tables import TableOptions, limits, read_table

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%Y", "%A, %B %d, %Y", "%Y/%m/%d 00:00"]
FRAME = pd.DataFrame({"id": "007", "date": pd.date_range("2024-01-30", periods=3), "cases": [1.234, None, 1200]})


def counts(panel):
    batch = panel.batch()
    return np.where(batch.mask, batch.counts, np.nan)


@quick
@given(
    values=st.lists(st.none() | st.integers(0, 10**7), min_size=1, max_size=6),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    spelling=st.sampled_from(DATES),
    missing=st.sampled_from(["", "NA", "n/a", "-", "NULL"]),
    marks=st.sampled_from([("", "."), (",", "."), (".", ","), ("\xa0", ",")]),
    title=st.sampled_from([[], ["Weekly report", ""]]),
    order=st.randoms(use_true_random=False),
)
def test_a_saved_file_reads_like_the_clean_one(
    tmp_path_factory, values, separator, encoding, newline, spelling, missing, marks, title, order
):
    values = [3, *values, 5]
    rows = []
    for day, value in enumerate(values):
        number = missing if value is None else f"{value:,.1f}".translate(dict(zip(b",.", marks, strict=True)))
        cells = ["Zürich", (date(2024, 1, 30) + timedelta(day)).strftime(spelling), number]
        rows.append(separator.join(f'"{cell}"' if separator in cell else cell for cell in cells))
    order.shuffle(rows)
    path = tmp_path_factory.mktemp("saved") / "table.csv"
    path.write_bytes(newline.join([*title, separator.join([" ID", "Date ", "CASES"]), *rows, ""]).encode(encoding))
    panel = read_table(path, count="cases")
    assert panel.ids == ["Zürich"]
    assert panel.timeline.origins[0] == np.datetime64("2024-01-30")
    assert_array_equal(counts(panel), np.array([values], dtype=float))


@quick
@given(st.lists(st.lists(st.integers(0, 50), min_size=2, max_size=4), min_size=1, max_size=3), st.integers(-5, 5))
def test_shuffled_running_totals_give_back_their_counts(series, start):
    rows = [(f"s{i}", start + t, total) for i, own in enumerate(series) for t, total in enumerate(np.cumsum(own))]
    panel = read_table(pd.DataFrame(rows, columns=["id", "t", "y"]).sample(frac=1, random_state=0), cumulative=True)
    assert {name: counts(panel.select([row]))[0].tolist() for row, name in enumerate(panel.ids)} == {
        f"s{i}": own for i, own in enumerate(series)
    }


@quick
@given(st.text(',;"\n\t -./:0129at', max_size=40), st.booleans())
@pytest.mark.filterwarnings("ignore::torch_mbpp.errors.DataWarning")
def test_any_text_is_read_or_refused_by_name(tmp_path_factory, body, events):
    path = tmp_path_factory.mktemp("noise") / "table.csv"
    path.write_text("t,y\n" + body)
    try:
        assert len(read_table(path, events=events)) == 1
    except InputError as error:
        assert "table.csv" in str(error)


@quick
@given(st.text("'=+-@\t\ra", max_size=4))
def test_protection_is_safe_and_reversible(text):
    assert not protect(text).startswith(tuple("=+-@\t\r"))
    assert unprotect(protect(text)) == text


@pytest.mark.parametrize(
    "text",
    [
        "sep=;|date;cases|2024-01-01;5|2024-01-02;3",
        "Exported:,2024-05-05|date,cases|2024-01-01,5|2024-01-02,3",
        "Details,Numbers|date,cases|2024-01-01,5|2024-01-02,3",
        "date,cases|,(people)|2024-01-01,5|2024-01-02,3",
        "date,cases|2024-01-01,5|2024-01-02,3|Total,8||Source: made up",
        "date,cases|2024-01-01,5|date,cases|2024-01-02,3",
        ",date,cases,|0,2024-01-01,5,|1,2024-01-02,３,",
        'date, cases|"Jan 1, 2024", "5"|"Jan 2nd, 2024", "3"',
    ],
)
def test_what_surrounds_the_table_is_left_out(read, text):
    assert counts(read(text)).tolist() == [[5, 3]]


@pytest.mark.parametrize("name", ["t.xlsx", "t.parquet", "t.csv.gz", "t.csv.zip"])
@pytest.mark.filterwarnings("ignore:.*is not a whole number")
def test_every_kind_of_file(tmp_path, name):
    save = {"xlsx": FRAME.to_excel, "parquet": FRAME.to_parquet}.get(name.split(".")[1], FRAME.to_csv)
    save(tmp_path / name, index=False)
    panel = read_table(tmp_path / name)
    assert panel.ids == ["007"]
    assert_array_equal(counts(panel), [[1.234, np.nan, 1200]])


def test_a_workbook_with_two_tables_needs_its_sheet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as book:
        FRAME.to_excel(book, sheet_name="Old")
        FRAME.assign(cases=7).to_excel(book, sheet_name="New", startrow=2)
    with pytest.raises(InputError, match="--sheet one of: 'Old', 'New'"):
        read_table(path)
    assert counts(read_table(path, sheet="new")).tolist() == [[7, 7, 7]]


@pytest.mark.parametrize(("cells", "message"), [(["987", "1.234", "5"], "--decimal"), ([1, "=1+1", 2], "cell C3")])
def test_doubtful_cells_of_a_workbook_are_refused(tmp_path, cells, message):
    FRAME.assign(cases=cells).to_excel(tmp_path / "t.xlsx", index=False)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.xlsx")


def test_unpacking_stops_at_the_limit(write, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", "1\n" * 1000)
    for path in (write(gzip.compress(b"1\n" * 1000)), tmp_path / "t.zip"):
        with pytest.raises(InputError, match="limit of 1,000 bytes"):
            read_table(path)


def test_the_options_load_no_heavy_library():
    code = (
        "import sys, torch_mbpp.config.table_options; sys.exit(bool({'numpy', 'pandas', 'torch'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_every_option_is_documented(request):
    manual = "".join(page.read_text() for page in (request.config.rootpath / "docs").glob("*.md"))
    for field in fields(TableOptions):
        assert f"\n{field.name}: " in TableOptions.__doc__.replace("  ", "")
        assert f"--{field.name.replace('_', '-')}" in manual
