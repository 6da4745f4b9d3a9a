"""Writing results. The tables here are synthetic."""

import csv
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import nonignorable as ni

CODES = ["NA", "None", "007", "07", "7", "1E3", "São Tomé", "<b>x</b>", "a$b$", "50%_x", "-5"]
FORMULAS = ["=1+1", "+A1", "-1+2", "@SUM(A1)", " =1+1", "\t=1+1", "a;=1+1", "a\n=1+1", 'a;"=1']


def table(labels):
    return pd.DataFrame({"mean": 1 / 3, "sd": 0.01}, pd.Index(labels, name="area"))


def cells(file):
    """The header and rows of an exported file, by a reader that guesses no types."""
    if file.suffix == ".csv":
        with file.open(encoding="utf-8-sig", newline="") as text:
            return list(csv.reader(text))
    if file.suffix == ".json":
        records = json.loads(file.read_bytes())
        return [list(records[0]), *(list(record.values()) for record in records)]
    return [list(row) for row in openpyxl.load_workbook(file).active.values]


@pytest.fixture(params=["csv", "json", "xlsx"])
def file(request, tmp_path):
    return tmp_path / f"out.{request.param}"


def test_labels_and_numbers_are_unchanged(file):
    ni.export(table(CODES), file)
    header, *rows = cells(file)
    assert header == ["area", "mean", "sd", "unreliable", "unreliable_reason"]
    assert [row[0] for row in rows] == CODES
    assert float(rows[0][1]) == 1 / 3


def test_two_keys_dates_gaps_and_infinities(file):
    index = pd.MultiIndex.from_tuples([("01", pd.Timestamp("2024-01-31"))], names=["area", "day"])
    columns = {"gap": pd.array([None], dtype="Int8"), "ratio": np.inf, "n": np.int8(3)}
    ni.export(pd.DataFrame(columns, index), file)
    header, (area, day, gap, ratio, n) = cells(file)
    assert header == ["area", "day", "gap", "ratio", "n"]
    assert (area, day, float(ratio), int(n)) == ("01", "2024-01-31", np.inf, 3) and not gap


def test_the_rule_for_unreliable_estimates(tmp_path):
    rows = [
        (0.5, 0.15, 0.2, 0.8, False, True, ""),
        (0.5, 0.16, 0.2, 0.8, False, True, "CV above 30%"),
        (0.4, 0, 0.4, 0.4, False, True, ""),
        (1, 0, 0.2, 1, False, True, "no variation seen"),
        (np.nan, np.nan, np.nan, np.nan, False, True, "no estimate"),
        (0.5, np.nan, np.nan, np.nan, False, True, "no standard error"),
        (0.5, 0.01, 0.4, 0.6, True, False, "diagnostics failed; nobody sampled"),
    ]
    names = ["estimate", "se", "lower", "upper", "unsampled", "diagnostics_ok", "expected"]
    results = pd.DataFrame(rows, columns=names)
    ni.export(results, file := tmp_path / "out.json")
    for record in json.loads(file.read_text()):
        assert record["unreliable_reason"] == record["expected"]
        assert record["unreliable"] is bool(record["expected"])
    ni.export(results, file, max_cv=0.2)
    assert json.loads(file.read_text())[0]["unreliable_reason"] == "CV above 20%"
    assert list(results) == names


def test_no_cell_of_a_csv_starts_a_formula_under_any_separator(tmp_path):
    results = table(FORMULAS).assign(**{"=header": FORMULAS})
    ni.export(results, file := tmp_path / "out.csv")
    assert cells(file)[1][0] == "'=1+1"
    for separator in ",;\t":
        with file.open(newline="") as text:
            found = [cell for row in csv.reader(text, delimiter=separator) for cell in row]
        assert not [cell for cell in found if cell.lstrip().startswith(tuple("=+-@"))]


def test_a_workbook_holds_text_as_typed_and_no_formula(tmp_path):
    labels = [*FORMULAS, "#N/A"]
    ni.export(table([*labels, "_x0041_"]), file := tmp_path / "out.xlsx")
    column = openpyxl.load_workbook(file).active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in column[:-1]] == [(x, "s") for x in labels]
    with zipfile.ZipFile(file) as archive:
        content = b"".join(map(archive.read, archive.namelist()))
    assert b"<f>" not in content and b"_x005F_x0041_" in content


def test_no_escape_reaches_a_file(file):
    label = "\x1b[31ma\x9b\u202e\r"
    ni.export(table([label]), file)
    assert cells(file)[1][0] == (label if file.suffix == ".json" else r"\x1b[31ma\x9b\u202e\r")
    assert file.suffix == ".xlsx" or file.read_bytes().replace(b"\n", b"").decode().isprintable()


def test_a_failure_leaves_the_old_file_and_no_scratch(file, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    file.write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        ni.export(table(CODES), file)
    assert file.read_text() == "old" and list(file.parent.iterdir()) == [file]


def test_bad_arguments(tmp_path):
    with pytest.raises(ValueError, match="'csv', 'json', 'xlsx'"):
        ni.export(table(CODES), tmp_path / "out.xls")
    with pytest.raises(ValueError, match="max_cv"):
        ni.export(table(CODES), tmp_path / "out.csv", max_cv=0)
    with pytest.raises(TypeError, match="table or a fit"):
        ni.export([1], tmp_path / "out.csv")
    with pytest.raises(FileNotFoundError, match="folder"):
        ni.export(table(CODES), tmp_path / "absent" / "out.csv")
    assert not list(tmp_path.iterdir())


def test_labels_survive_file_fit_save_load_and_export(tmp_path):
    rows = [f"{code};{20 + at};{at and 15};{at};1,5;x" for at, code in enumerate(CODES)]
    source = tmp_path / "counts.csv"
    source.write_text("\n".join(["area;sampled;responded;positive;x;y", *rows]), encoding="utf-8")
    fixed = {"p_mean": 0.3, "p_concentration": 5, "response_mean": 0.7, "response_concentration": 5}
    fit = ni.fit(ni.models.Ignorable(), ni.read_counts(source), hyperparameters=fixed, seed=1)
    fit.save(tmp_path / "fit.nc")
    ni.export(ni.load(tmp_path / "fit.nc"), file := tmp_path / "out.xlsx")
    written = pd.DataFrame(cells(file)[1:], columns=cells(file)[0])
    assert written["area"].tolist() == CODES
    np.testing.assert_allclose(written["mean"], fit.summary()["mean"], rtol=1e-14)
    assert written["unreliable"].tolist() == (fit.summary()["cv"] > 0.3).tolist()
    notes = " ".join(cell.value for cell in openpyxl.load_workbook(file)["Notes"]["A"])
    assert fit.model.assumption in notes and "more than 30% of the estimate" in notes
