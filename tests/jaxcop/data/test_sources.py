"""Folders, archives, workbooks, other programs' files and other libraries' frames."""

import bz2
import gzip
import io
import lzma
import pickle
import zipfile

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from scipy.io import savemat

import jaxcop as jc

pytestmark = pytest.mark.filterwarnings("error")
BOTH = ["AAA", "BBB"]


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def workbook(path, sheets):
    with pd.ExcelWriter(path) as book:
        for name, table in sheets.items():
            table.to_excel(book, sheet_name=name)
    return path


@pytest.mark.parametrize("form", ["{}.csv", "2023/{}.txt", "stocks/{}/prices.csv"])
def test_a_folder_or_an_archive_is_one_panel(closes, file, reads_as, tmp_path, form):
    members = {form.format(name): close.rename("Close").to_csv() for name, close in closes.items()}
    members |= {"__MACOSX/._AAA.csv": "\0\5\26\7", ".DS_Store": "\0", "README.txt": "Of 2023"}
    for name, content in members.items():
        file(content, f"folder/{name}")
    reads_as(tmp_path / "folder", BOTH)
    reads_as(file(zipped(members), "many.zip"), BOTH)


def test_an_archive_of_one_file_is_that_file(closes, file, reads_as):
    text = closes["AAA"].rename("Close").to_csv()
    reads_as(file(zipped({"p.csv": text, "__MACOSX/._p.csv": "\0\5"}), "X.zip"), ["X"])
    for module in (bz2, lzma):
        reads_as(file(module.compress(text.encode()), "X.csv.xz"), ["X"])


def test_what_a_folder_holds_besides_is_named(closes, file, reads_as, tmp_path):
    file(closes.to_csv())
    file("ticker,sector\nAAA,Banks\n", "sectors.csv")
    file("ticker,weight\nAAA,0.5\nBBB,0.5\n", "weights.csv")
    file("x", "more.mat")
    file(closes.add_prefix("old").to_csv(), "run/returns.csv")
    with pytest.warns(jc.JaxcopWarning) as caught:
        reads_as(tmp_path, BOTH)
    said = " ".join(str(warning.message) for warning in caught)
    assert all(name in said for name in ("sectors.csv", "weights.csv", "more.mat", "folder run"))


def test_a_fault_in_a_member_is_placed(closes, file, tmp_path):
    members = {"a.csv": closes.to_csv(), "b.csv": "date,C\n2023-01-03,1.5\n2023-01-04,x\n"}
    with pytest.raises(jc.InputError, match=r"z.zip.b.csv, row 3, column C"):
        jc.read_panel(file(zipped(members), "z.zip"))
    with pytest.raises(jc.InputError, match="archive of 2 files"):
        jc.read_groups(tmp_path / "z.zip")
    (tmp_path / "empty").mkdir()
    with pytest.raises(jc.InputError, match="empty: it holds no CSV"):
        jc.read_panel(tmp_path / "empty")


def test_all_sheets_are_one_panel(closes, reads_as, tmp_path):
    path = tmp_path / "book.xlsx"
    stocks = {name: close.rename("Close") for name, close in closes.items()}
    reads_as(workbook(path, stocks), BOTH)
    reads_as(path, ["book"], sheet="AAA")
    reads_as(workbook(path, {"Volume": closes**2, "Prices": closes}), BOTH)
    reads_as(workbook(path, {"2022": stocks["AAA"][:9], "2023": stocks["AAA"][9:]}), ["book"])
    with pytest.warns(jc.JaxcopWarning, match=r"\(sheet Notes\): it has no table"):
        reads_as(workbook(path, {"Notes": pd.Series({"By": "us", "For": "you"})} | stocks), BOTH)


def test_stata_and_feather(closes, reads_as, tmp_path):
    rows = closes.rename_axis(columns="ticker").stack().rename("price").reset_index()
    for version in (114, 118):
        closes.to_stata(tmp_path / "p.dta", convert_dates={"date": "td"}, version=version)
        reads_as(tmp_path / "p.dta", BOTH)
        rows.astype({"ticker": "category"}).to_stata(tmp_path / "p.dta", version=version)
        reads_as(tmp_path / "p.dta", BOTH)
        (tmp_path / "cut.dta").write_bytes((tmp_path / "p.dta").read_bytes()[:300])
        with pytest.raises(jc.InputError, match="not a Stata file that can be read"):
            jc.read_panel(tmp_path / "cut.dta")
    rows.to_feather(tmp_path / "p.feather")
    reads_as(tmp_path / "p.feather", BOTH)


def written(save, *values):
    content = io.BytesIO()
    save(content, *values)
    return content.getvalue()


UNREAD = {
    "an R data file": gzip.compress(b"RDX3\nX\n\0\0\0\3"),
    "R data": gzip.compress(b"X\n\0\0\0\3\0\4"),
    "a MATLAB file": written(savemat, {"p": np.ones(3)}),
    "a NumPy file": written(np.save, np.ones(3)),
    "a Python pickle": pickle.dumps([1.5]),
    "is JSON": b'[\n{"date": "2023-01-03", "A": 1.5},\n{"date": "2023-01-04", "A": 1.6}\n]\n',
    "JSON": '{"A": {"1672704000000": 1.5}}'.encode("utf-8-sig"),
    "HTML": b"<!DOCTYPE html>\n<html><body>Too many requests</body></html>\n",
    "XML": b'<?xml version="1.0"?>\n<Workbook></Workbook>',
}


@pytest.mark.parametrize("name", UNREAD)
def test_a_format_that_is_not_read_is_named(file, name):
    with pytest.raises(jc.InputError, match=f"{name}.*, a format that is not read"):
        jc.read_panel(file(UNREAD[name]))


@pytest.mark.parametrize("convert", [polars.from_pandas, pyarrow.Table.from_pandas])
def test_polars_and_arrow_give_what_pandas_gives(closes, reads_as, convert):
    rows = closes.rename_axis(columns="ticker").stack().rename("price").reset_index()
    for frame in (closes.reset_index(), rows, rows.astype({"ticker": "category"})):
        pd.testing.assert_frame_equal(
            jc.read_panel(convert(frame), quiet=True), jc.read_panel(frame, quiet=True)
        )
    reads_as([convert(closes[[name]].reset_index()) for name in BOTH], BOTH)


def test_polars_dates_decimals_and_lazy_frames(closes, reads_as):
    frame = polars.from_pandas(closes.reset_index()).lazy()
    reads_as(frame.cast({"date": polars.Date, "AAA": polars.Decimal(10, 2)}), BOTH)


def test_series_adjusted_in_two_ways_are_not_spliced(closes):
    with pytest.raises(jc.InputError, match="adjusted in two ways") as refusal:
        jc.read_panel(closes[:15], 0.9 * closes[10:])
    assert "data.duplicates" not in str(refusal.value)


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
def test_odd_arrays():
    found = jc.read_panel(np.array([1e-200, 1e200, 1e-200]), quiet=True)
    np.testing.assert_allclose(found["S1"], [400 * np.log(10), -400 * np.log(10)])
    with pytest.raises(jc.InputError, match="differ in length"):
        jc.read_panel([[1.5, 2.5], [1.6]])
    with pytest.raises(jc.InputError, match="column L: it holds lists"):
        jc.read_panel(polars.DataFrame({"A": [1.5, 1.6], "L": [[1], [2]]}))
