"""Workbooks, Parquet, SPSS, Stata and SAS files. All data here are synthetic."""

import datetime
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import nonignorable as ni
from nonignorable.data import limits

HEADER = ["area", "sampled", "responded", "positive", "income"]
ROWS = [["NA", 1815, 1711, 156, 1.234], ["007", 532, 459, 95, -20.125], ["7", 64, 55, 15, 3]]
FRAME = pd.DataFrame(ROWS, columns=HEADER)
SHEET = "xl/worksheets/sheet1.xml"

WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "xpt": pyreadstat.write_xport,
}


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def rewrite(path, old, new):
    """Change the first sheet's XML."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts[SHEET]
    parts[SHEET] = parts[SHEET].replace(old, new)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def same(counts):
    pd.testing.assert_frame_equal(counts.to_frame(), FRAME.set_index("area"))


@pytest.fixture
def xlsx(tmp_path):
    workbook(tmp_path / "book.xlsx", data=[HEADER, *ROWS])
    return tmp_path / "book.xlsx"


@pytest.mark.parametrize("ending", WRITERS)
def test_each_format_reads_as_the_frame(tmp_path, ending):
    WRITERS[ending](FRAME, file := tmp_path / f"counts.{ending}")
    counts = ni.read_counts(file.rename(file.with_suffix(f".{ending.upper()}")))
    same(counts)
    assert counts.notes == ()


@pytest.mark.parametrize("ending", WRITERS)
def test_numeric_codes_become_text_and_gaps_are_nonresponse(tmp_path, ending):
    frame = pd.DataFrame({"area": [1.0, 1.0, 20.0], "outcome": [1, np.nan, 0]})
    WRITERS[ending](frame, file := tmp_path / f"units.{ending}")
    units = ni.read_units(file)
    assert list(units.areas) == ["1", "20"]
    assert_array_equal(units.outcome, frame["outcome"])


@pytest.mark.parametrize("ending", WRITERS)
def test_a_truncated_file_is_refused(tmp_path, ending):
    frame = pd.DataFrame({"area": np.arange(300) % 7, "outcome": np.sqrt(np.arange(300))})
    WRITERS[ending](frame, file := tmp_path / f"units.{ending}")
    whole = file.read_bytes()
    for share in (0.01, 0.1, 0.33, 0.5, 0.77, 0.95):
        file.write_bytes(whole[: int(len(whole) * share) | 1])
        with pytest.raises(ni.DataError, match="truncated"):
            ni.read_units(file)


def test_the_content_outranks_the_ending(xlsx):
    same(ni.read_counts(xlsx.rename(xlsx.with_suffix(".csv"))))
    FRAME.to_csv(xlsx, index=False)
    same(ni.read_counts(xlsx))


def test_a_sheet_with_titles_margins_a_total_and_footnotes(xlsx):
    table = [HEADER, ROWS[0], [], *ROWS[1:], ["Total", 2411, 2225, 266], [], ["Source: a survey"]]
    workbook(xlsx, data=[["Table 1"], [], *([None, *row] for row in table)])
    with pytest.warns(ni.DataWarning) as caught:
        same(ni.read_counts(xlsx))
    assert len(caught) == 3


def test_choosing_a_sheet(xlsx):
    workbook(xlsx, about=[["Read me"]], data=[HEADER, *ROWS], empty=[])
    with pytest.warns(ni.DataWarning, match="Read the sheet 'data', not 'about'.$"):
        same(ni.read_counts(xlsx))
    workbook(xlsx, **{"2023": [HEADER, ROWS[0]], "2024": [HEADER, *ROWS]})
    with pytest.raises(ni.DataError, match="any of the sheets '2023', '2024'"):
        ni.read_counts(xlsx)
    same(ni.read_counts(xlsx, sheet=2024))
    with pytest.raises(ni.DataError, match=r"no sheet '2025'.*'2023', '2024'"):
        ni.read_counts(xlsx, sheet="2025")


def test_cells_read_as_they_are_shown(xlsx):
    day = datetime.datetime(2024, 1, 31)
    rows = [["area", "outcome", "w", "day"], [7, True, 1.234, day], [7, False, "2,5", day]]
    book = workbook(xlsx, data=rows)
    book["data"]["A2"].number_format = "000"
    book.save(xlsx)
    units = ni.read_units(xlsx, weight="w", period="day")
    assert list(units.areas) == ["007", "7"] and units.period[0] == "2024-01-31"
    assert units.outcome.tolist() == [1, 0] and units.weight.tolist() == [1.234, 2.5]


def test_a_formula_needs_its_saved_result(xlsx):
    workbook(xlsx, data=[["area", "outcome"], ["a", 0], ["a", "=2-1"]])
    with pytest.raises(ni.DataError, match="Cell B3 holds a formula"):
        ni.read_units(xlsx)
    rewrite(xlsx, b"<v />", b"<v>1</v>")
    assert ni.read_units(xlsx).outcome.tolist() == [0, 1]
    rewrite(xlsx, b'<c r="B3"><f>2-1</f><v>1</v>', b'<c r="B3" t="str"><f>""</f><v></v>')
    assert ni.read_units(xlsx).responded.tolist() == [True, False]


@pytest.mark.parametrize("declared", [b"A1:B2", b"A1:XFD1048576"])
def test_a_sheets_declared_size_is_not_trusted(xlsx, declared):
    rewrite(xlsx, b'ref="A1:E4"', b'ref="%s"' % declared)
    same(ni.read_counts(xlsx))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet', "XML entities"),
        (b'<row r="4"', b'<row r="4000000000"', "at most 1,048,576 rows"),
        (b'<c r="E4"', b'<c r="E1100000"', "at most 1,048,576 rows"),
        (b"</sheetData>", b"", "damaged"),
        (b"<v>532</v>", b"<v>-532</v>", r"Line 3 \(area '007'\), column 'sampled'"),
    ],
)
def test_a_bad_workbook_is_refused(xlsx, old, new, cause):
    rewrite(xlsx, old, new)
    with pytest.raises(ni.DataError, match=cause):
        ni.read_counts(xlsx)


def test_a_workbook_that_unpacks_too_large_is_refused(xlsx, monkeypatch):
    monkeypatch.setitem(limits.MOST, "bytes in an unpacked workbook", 1_000_000)
    rewrite(xlsx, b"</sheetData>", b" " * 1_000_000 + b"</sheetData>")
    assert xlsx.stat().st_size < 10_000
    with pytest.raises(ni.DataError, match="unpacked workbook"):
        ni.read_counts(xlsx)


def test_another_kind_of_archive_is_named(xlsx):
    with zipfile.ZipFile(xlsx, "w") as archive:
        archive.writestr("counts.csv", "area")
    with pytest.raises(ni.DataError, match="zip archive"):
        ni.read_counts(xlsx)


def test_parquet_from_pandas_with_an_index_and_from_polars(tmp_path):
    FRAME.set_index("area").to_parquet(file := tmp_path / "counts.parquet")
    same(ni.read_counts(file))
    types = {"area": pl.Categorical, "sampled": pl.UInt16, "income": pl.Decimal(8, 3)}
    pl.from_pandas(FRAME).cast(types).write_parquet(file)
    same(counts := ni.read_counts(file))
    assert counts.notes == ()


def test_parquet_is_measured_as_it_unpacks(tmp_path, monkeypatch):
    table = pl.DataFrame({"area": ["a" * 1000] * 2000, "outcome": 1})
    table.write_parquet(file := tmp_path / "units.parquet")
    monkeypatch.setitem(limits.MOST, "bytes", 1_000_000)
    with pytest.raises(ni.DataError, match="bytes, and the limit"):
        ni.read_units(file)


@pytest.mark.parametrize("ending", ["parquet", "sav", "dta"])
def test_too_many_rows(tmp_path, monkeypatch, ending):
    WRITERS[ending](FRAME, file := tmp_path / f"counts.{ending}")
    monkeypatch.setitem(limits.MOST, "rows", 2)
    with pytest.raises(ni.DataError, match="3 rows, and the limit is 2"):
        ni.read_counts(file)


@pytest.fixture(params=["sav", "dta"])
def labelled(request, tmp_path):
    """Write coded records with value labels, as SPSS and as Stata."""

    def write(outcome, names, **options):
        frame = pd.DataFrame({"area": [1, 2, 3, 4], "outcome": outcome, "sex": [2, 1, 2, 1]})
        labels = {"area": {1: "Polk", 2: "Polk", 3: "Lee"}, "sex": {1: "male", 2: "female"}}
        file = tmp_path / f"units.{request.param}"
        writer = getattr(pyreadstat, f"write_{request.param}")
        writer(frame, file, variable_value_labels={**labels, "outcome": names})
        return ni.read_units(file, **options)

    return write


def test_value_labels_name_areas_and_categories(labelled):
    units = labelled([1, 2, 2, 1], {1: "Yes", 2: "No"})
    assert list(units.areas) == ["Polk (1)", "Polk (2)", "Lee", "4"]
    assert units.outcome.tolist() == [1, 0, 0, 1]
    assert units.covariates["sex"].tolist() == ["female", "male", "female", "male"]
    assert list(units.covariates["sex"].cat.categories) == ["male", "female"]


def test_labels_outrank_codes_only_if_they_say_yes_and_no(labelled):
    assert labelled([0, 1, 1, 0], {0: "Yes", 1: "No"}).outcome.tolist() == [1, 0, 0, 1]
    assert labelled([0, 1, 1, 0], {0: "Lean", 1: "Obese"}).outcome.tolist() == [0, 1, 1, 0]
    with pytest.raises(ni.DataError, match="Which value is positive"):
        labelled([1, 2, 2, 1], {1: "Lean", 2: "Obese"})


@pytest.mark.parametrize(("positive", "missing"), [(2, 9), ("2", "9"), ("obese", "Refused")])
def test_positive_and_missing_take_codes_or_labels(labelled, positive, missing):
    names = {1: "Lean", 2: "Obese", 9: "Refused"}
    units = labelled([1, 2, 9, 1], names, positive=positive, missing=missing)
    assert_array_equal(units.outcome, [0, 1, np.nan, 0])


def test_a_labelled_code_is_not_guessed_to_be_missing(labelled):
    with pytest.raises(ni.DataError, match="'Refused' is neither"):
        labelled([1, 2, 9, 1], {1: "Yes", 2: "No", 9: "Refused"})
    with pytest.warns(ni.DataWarning, match="999 is labelled 'Refused'"):
        assert labelled([21, 30, 999, 25], {999: "Refused"}).responded.all()


def test_declared_missing_values(tmp_path):
    frame = pd.DataFrame({"area": list("aabb"), "outcome": [1, 0, 8, -99]})
    ranges = {"outcome": [{"lo": 7, "hi": 9}, -99]}
    pyreadstat.write_sav(frame, spss := tmp_path / "units.sav", missing_ranges=ranges)
    frame["outcome"] = [1, 0, "a", "b"]
    stata = tmp_path / "units.dta"
    pyreadstat.write_dta(frame, stata, missing_user_values={"outcome": ["a", "b"]})
    for file in (spss, stata):
        assert_array_equal(ni.read_units(file).outcome, [1, 0, np.nan, np.nan])


def test_spss_portable_files(tmp_path):
    frame = pd.DataFrame({"AREA": list("aab"), "OUTCOME": [1, np.nan, 0]})
    pyreadstat.write_por(frame, file := tmp_path / "units.por")
    assert_array_equal(ni.read_units(file).outcome, frame["OUTCOME"])


def test_a_sas_catalog_beside_the_data_gives_value_labels(tmp_path, monkeypatch):
    # Only SAS writes these files, so pyreadstat is mocked: this checks the wiring alone.
    frame = pd.DataFrame({"area": ["a", "b"], "outcome": [1.0, 2.0]})
    about, catalog = pyreadstat.metadata_container(), pyreadstat.metadata_container()
    about.number_rows, about.number_columns = frame.shape
    about.variable_to_label = {"outcome": "YESNO"}
    catalog.value_labels = {"YESNO": {1.0: "Yes", 2.0: "No"}}
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", lambda *_, **__: (frame, about))
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, catalog))
    for name in ("units.sas7bdat", "formats.sas7bcat"):
        (tmp_path / name).write_text("stand-in")
    with pytest.warns(ni.DataWarning, match="value labels from 'formats"):
        assert ni.read_units(tmp_path / "units.sas7bdat").outcome.tolist() == [1, 0]


def test_without_pyreadstat_the_message_names_the_extra(tmp_path, monkeypatch):
    pyreadstat.write_sav(FRAME, file := tmp_path / "counts.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ni.DataError, match=r"pip install '\.\[stats-files\]'"):
        ni.read_counts(file)
