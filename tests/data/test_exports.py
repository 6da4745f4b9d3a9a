"""Decorated numbers, agencies' codes and doubtful labels. All data here are synthetic."""

import io
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support.reading import saying, text_file, triple

import nonignorable as ni
from nonignorable.classical.periods import Panel
from nonignorable.data import access
from nonignorable.data.columns import Rows
from nonignorable.data.formula import Design
from nonignorable.data.population import population_rows
from nonignorable.data.table import checked


def with_covariate(cells):
    rows = [
        f'{name},{10 + at},9,3,"{cell}"'
        for at, (name, cell) in enumerate(zip("abcdefgh", cells, strict=False))
    ]
    return " / ".join(["area,sampled,responded,positive,x", *rows])


def design(data, formula="x"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        made = Design(formula, Rows(access.frame(data), ["area"]))
    assert [str(each.message) for each in caught] == list(made.notes)
    return made


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["8.1%", "12.2%", "15.0%"], [8.1, 12.2, 15]),
        (["8,1 %", "0", "-15,0 %"], [8.1, 0, -15]),
        (["$1,200.50", "-$300", "($45)"], [1200.5, -300, -45]),
        (["1.200,5 €", "300 €", "45"], [1200.5, 300, 45]),
        (["±1.2", "+/-0.4", "± 3"], [1.2, 0.4, 3]),
        (["8.1‰", "12‰", "\u20133.5‰"], [8.1, 12, -3.5]),
        (["12,50 zł", "2 zł", "300,1 zł"], [12.5, 2, 300.1]),
        (["$80,000", "$72,000", "$950"], [80000, 72000, 950]),
    ],
)
def test_signs_around_numbers(read, cells, numbers):
    counts, said = read(ni.Counts, with_covariate(cells))
    assert design(counts).matrix[:, 1].tolist() == numbers and "in column 'x' as" in said


@pytest.mark.parametrize("cells", [["8%", "0.12", "0.15", "0.2"], ["$5", "€6", "7", "8", "9"]])
def test_mixed_units_are_not_merged(read, cells):
    assert not pd.api.types.is_numeric_dtype(
        read(ni.Counts, with_covariate(cells))[0].covariates["x"]
    )


@pytest.mark.parametrize(
    "cells",
    [
        ["12.5 p", ":", "14.1 b", "15.2", ": c"],
        ["12.5 p", "13.1 p", "14.1 p"],
        ["12 km", "14 km", "3 km"],
        ["12K", "1.4M", "3K"],
        ["12.5 (10.1-14.2)", "13.1 (11.0-15.2)", "9.1 (8.0-10.2)"],
        [".a", "1.2", ".b", "2.2"],
        ["\\N", "1.2", "-Inf", "2.2"],
    ],
)
def test_decorated_numbers_that_stay_text_are_said(read, cells):
    assert f"'x' was left as text: {cells[0]!r}" in read(ni.Counts, with_covariate(cells))[1]


@pytest.mark.parametrize(
    "cells",
    [["1st", "2nd", "3rd"], ["10-20", "20-30", "30+"], ["1 child", "2 children", "3 or more"]],
)
def test_categories_with_digits_are_quiet(read, cells):
    assert not read(ni.Counts, with_covariate(cells))[1]


def test_a_code_among_weights_or_populations_is_said(read):
    text = "area,outcome,w / a,1,2 / a,0,3 / b,1,99 / b,0,9999999"
    assert "'w' holds '9999999'" in read(ni.Units, text, weight="w")[1]
    text = with_covariate(["5000", "999999999", "7000"])
    assert "'x' holds '999999999'" in read(ni.Counts, text, population="x")[1]


@pytest.mark.parametrize(
    ("areas", "note"),
    [
        (["1.00102E+10", "1.00103E+10"], "a spreadsheet has rounded"),
        (['="01001"', '="01003"'], "keeps a code's zeros"),
        (["1", "."], "a mark for a missing value"),
        (["1", "-9"], "a mark for a missing value"),
        (["1", "1.0"], "holds both '1' and '1.0'"),
    ],
)
def test_doubtful_labels_are_kept_and_said(tmp_path, areas, note):
    file = text_file(tmp_path, "area,outcome / {},1 / {},0".format(*areas))
    units, said = saying(ni.read_units, file)
    assert list(units.areas) == areas and note in said


def test_a_percentage_is_no_count_and_no_probability(read):
    with pytest.raises(ni.DataError, match="'30%' is not a number"):
        read(ni.Counts, "area,sampled,responded,positive / a,90,80,30%")
    with pytest.raises(ni.DataError, match=r"'0\.5%' is not a number"):
        read(ni.Units, "area,outcome,p / a,1,0.5%", probability="p")


def test_an_outcome_in_money(read):
    units, _ = read(ni.Units, "area,outcome / a,$12.50 / a, / b,$7")
    np.testing.assert_array_equal(units.outcome, [12.5, np.nan, 7])


def test_a_populations_percentages_are_read_as_the_samples(read):
    counts, _ = read(ni.Counts, with_covariate(["8.1%", "12.2%", "15.0%"]))
    sample = Rows(access.frame(counts), ["area"])
    with pytest.warns(ni.DataWarning, match="In the population: Read '9.5%'"):
        rows, _ = population_rows({"area": ["a", "z"], "x": ["9.5%", "3%"]}, sample, None)
    assert design(counts).transform(rows)[:, 1].tolist() == [9.5, 3]


@pytest.mark.parametrize("code", ["-666666666", "-999,999,999", "9999999", "-9"])
def test_an_agency_code_is_said_when_used_and_can_be_declared(read, code):
    text = with_covariate(["80000", "72000", code, "41000"])
    counts, said = read(ni.Counts, text)
    assert "code" not in said and not design(counts, "1").notes
    assert "missing={'x': [...]}" in design(counts).notes[0]
    for missing in ({"X": [int(code.replace(",", ""))]}, [code]):
        counts, said = read(ni.Counts, text, missing=missing)
        assert "Nothing" not in said
        with pytest.raises(ni.DataError, match=r"area 'c'.* gap in a covariate"):
            design(counts)


@pytest.mark.parametrize("cells", [[18, 45, 99], [-1, 0, 1], [1, 5, 9], [-9, -3.5, 4, 12]])
def test_ordinary_numbers_are_no_codes(read, cells):
    assert not design(read(ni.Counts, with_covariate(cells))[0]).notes


def test_flags_and_placeholders_are_named(read):
    cells = ["80", "-", "72", "250,000+", "41", "12.5 e", "55", "63"]
    counts, said = read(ni.Counts, with_covariate(cells))
    assert all(repr(cell) in said for cell in cells[1:6:2])
    assert "8 categories, for only 8 areas" in " ".join(design(counts).notes)
    counts, said = read(ni.Counts, with_covariate(cells), missing={"x": cells[1:6:2]})
    assert pd.to_numeric(counts.covariates["x"]).sum() == 311 and not said


def test_a_missing_list_of_records_leaves_covariates_alone(read):
    text = "area,outcome,age / a,1,9 / a,9,4"
    assert pd.to_numeric(read(ni.Units, text, missing=[9])[0].covariates["age"]).sum() == 13
    units, said = read(ni.Units, text, missing={"outcome": 9, "age": [4, 77]})
    assert triple(units) == (2, 1, 1) and "column 'age' matches '77'" in said


def test_declaring_a_covariates_code_at_the_command_line(cli, tmp_path):
    file = text_file(tmp_path, with_covariate(["80", "-", "72"]))
    assert "--missing-in 'x'=CODE" in cli("bounds", file)[2]
    code, _, errors = cli("bounds", file, "--missing-in", "x=-")
    assert code == 0 and "Warning" not in errors


def test_one_level_for_each_area_is_said_of_records_too():
    areas = np.repeat(list("abcdef"), 4)
    columns = {"area": areas, "outcome": 1, "town": np.char.upper(areas), "age": list("wxyz") * 6}
    assert "6 categories, for only 6 areas" in design(ni.Units(columns), "town").notes[0]
    assert not design(ni.Units(columns), "age").notes


def test_a_saved_table_is_not_read_anew():
    frame = pd.read_csv(io.StringIO(with_covariate(["8%", "9%", "8%"]).replace(" / ", "\n")))
    frame = frame.assign(area=["#N/A", "b", "c"], tiny=16.0**-65)
    counts, said = saying(ni.Counts, checked(frame), keep_total=True)
    pd.testing.assert_frame_equal(access.frame(access.take(counts, np.arange(3))), frame)
    assert not said and design(counts).names == ["Intercept", "x[T.9%]"]


def test_zeros_from_pandas_read_sas(tmp_path):
    frame = pd.DataFrame({"area": [0.0, 0, 1], "outcome": [1.0, 0, 0], "x": [0.0, 2, 3]})
    pyreadstat.write_xport(frame, file := tmp_path / "units.xpt", file_format_version=5)
    through_pandas = pd.read_sas(file)
    assert through_pandas["outcome"][1] == 16.0**-65
    units, said = saying(ni.Units, through_pandas)
    assert triple(units) == (3, 3, 1) and list(units.areas) == [0, 1] and "5.4e-79" in said


@pytest.mark.parametrize(
    ("kind", "form", "codes", "periods"),
    [
        ("dta", "%tq", [244, 240, 241], ["2020q1", "2020q2", "2021q1"]),
        ("dta", "%tm", [729, 720, 721], ["2020m1", "2020m2", "2020m10"]),
        ("dta", "%tmMon_CCYY", [0, -1, -2], ["1959m11", "1959m12", "1960m1"]),
        ("dta", "%th", [122, 120, 121], ["2020h1", "2020h2", "2021h1"]),
        ("dta", "%tw", [3129, 3120, 3121], ["2020w1", "2020w2", "2020w10"]),
        ("dta", "%tdnn/dd/YY", [21917, 21915, 21916], ["2020-01-01", "2020-01-02", "2020-01-03"]),
        ("sav", "QYR8", [13805078400, 13797216000, 13828838400], ["2020q1", "2020q2", "2021q1"]),
    ],
)
def test_periods_of_statistical_packages(tmp_path, kind, form, codes, periods):
    frame = pd.DataFrame({"area": "a", "outcome": 1, "t": np.array(codes, float)})
    file = tmp_path / f"units.{kind}"
    getattr(pyreadstat, f"write_{kind}")(frame, file, variable_format={"t": form})
    assert list(Panel(ni.read_units(file, period="t").counts()).periods) == periods


@pytest.mark.parametrize(("kind", "form"), [("dta", "%05.0f"), ("sav", "N5"), ("xport", "Z5.")])
@pytest.mark.parametrize("code", [1001, 10001])
def test_zeros_that_only_a_package_s_format_adds_are_said(tmp_path, kind, form, code):
    frame = pd.DataFrame({"area": [code, 48201.0], "outcome": [1, 0]})
    file = tmp_path / f"units.{kind.replace('xport', 'xpt')}"
    getattr(pyreadstat, f"write_{kind}")(frame, file, variable_format={"area": form})
    units, said = saying(ni.read_units, file)
    assert list(units.areas) == [str(code), "48201"]
    assert ("its format shows, 01001" in said) if code == 1001 else not said


def test_single_precision_codes(tmp_path):
    frame = pd.DataFrame({"area": np.array([101.01, 101.02], np.float32), "outcome": [1, 0]})
    frame.to_stata(tmp_path / "units.dta", write_index=False)
    frame.to_parquet(tmp_path / "units.parquet")
    for file in tmp_path.iterdir():
        assert list(ni.read_units(file).areas) == ["101.01", "101.02"]
    assert list(ni.Units(frame).areas) == [101.01, 101.02]


@pytest.mark.parametrize(
    "error", ["#N/A", "#REF!", "#CALC!", "#NV", "#¡VALOR!", "Err:502", "######"]
)
def test_a_spreadsheets_error_is_no_area(read, error):
    with pytest.raises(ni.DataError, match="spreadsheet's error"):
        read(ni.Units, f"area,outcome / a,1 / {error},0")


def test_zero_weights_in_a_file(read):
    text = "area,psu,outcome,w / a,1,1,10 / a,1,0,30 / a,2,1,20 / a,2,1,20 / a,3,,0 / a,3,,0"
    units, _ = read(ni.Units, text, weight="w", cluster="psu")
    row = ni.weighted_direct(units).iloc[0]
    assert (row["estimate"], row["se"]) == pytest.approx((0.625, 0.3248), abs=5e-5)
    with pytest.warns(ni.DataWarning, match="2 records have a weight of zero"):
        assert triple(units) == (4, 4, 3)


@pytest.mark.parametrize("code", ["99.9", "-999.9", "9999.99", "-32768", "9999999999"])
def test_other_codes_among_measurements(read, code):
    text = f"area,outcome / a,22.5 / a,30.1 / b,{code} / b,25"
    assert f"holds {code!r} in 1 row" in read(ni.Units, text)[1]


def test_a_comma_in_dollars_sets_off_thousands(tmp_path):
    file = text_file(tmp_path, 'area,estimate,se / a,"$52,000",$900 / b,"$41,000",$800')
    table, said = saying(ni.read_estimates, file)
    assert list(table.estimate) == [52000, 41000] and "as 52000" in said


@pytest.mark.parametrize("keep_total", [False, True])
def test_labels_that_pandas_read_sas_leaves_as_bytes(keep_total):
    units = ni.Units({"area": [b"S\xe3o", b"a"], "": ["y", "n"]}, outcome="", keep_total=keep_total)
    assert list(units.areas) == [b"S\xe3o", b"a"]


def test_answers_and_covariates_that_pandas_read_sas_leaves_as_bytes():
    columns = {"outcome": [b"Sim", b"N\xe3o", None] * 4, "x": [b"\xe9", b"\xe8"] * 6}
    units, _ = saying(ni.Units, columns | {"area": list("abc") * 4}, positive="Sim")
    assert triple(units) == (12, 8, 4)
    assert Design("x", Rows(units.covariates, [])).matrix[:, 1].tolist() == [1, 0] * 6


def test_a_label_that_was_not_wholly_decoded_is_refused():
    areas = pd.Series([b"S\xe3o".decode(errors="surrogateescape"), "a"], dtype=object)
    with pytest.raises(ni.DataError, match="not wholly decoded"):
        ni.Units(pd.DataFrame({"area": areas, "outcome": [1, 0]}))
