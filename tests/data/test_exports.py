"""Extra header rows, decorated numbers and agencies' codes. All data here are synthetic."""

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


@pytest.fixture(params=["csv", "frame", "xlsx", "parquet"])
def read(request, tmp_path):
    """Read CSV text as a file, or by way of pandas in another form."""

    def run(kind, text, **options):
        file = text_file(tmp_path, text)
        frame = pd.read_csv(file, dtype=str, keep_default_na=False, na_values=[""])
        if request.param == "frame":
            return saying(kind, frame, **options)
        if request.param != "csv":
            file = file.with_suffix(f".{request.param}")
            getattr(frame, f"to_{request.param.replace('xlsx', 'excel')}")(file, index=False)
        return saying(ni.read_counts if kind is ni.Counts else ni.read_units, file, **options)

    return run


QUESTIONS = "Q1,Q2 / Where do you live?,Do you smoke? / "
IMPORTS = '{"ImportId":"QID1"},{"ImportId":"QID2"} / '
ANSWERS = "North,Yes / North,No / South,No / South,"


@pytest.mark.parametrize("area", ["Q1", "Where do you live?"])
@pytest.mark.parametrize("outcome", ["Q2", "do you smoke?"])
def test_qualtrics_by_either_header(read, area, outcome):
    units, said = read(ni.Units, QUESTIONS + IMPORTS + ANSWERS, area=area, outcome=outcome)
    assert list(units.areas) == ["North", "South"] and triple(units) == (4, 3, 1)
    assert "Skipped" in said


@pytest.mark.parametrize(
    "text",
    [
        QUESTIONS + ANSWERS,
        "Q1,Q2 / Response,Response / " + ANSWERS,
        "Q1,Q2 / Region of residence,Current smoker / " + ANSWERS,
        "Q1,Q2 / ,- / " + ANSWERS,
        QUESTIONS + IMPORTS + "1,1 / 1,0 / 2,0 / 2,",
        "Q1,Q2 / ,(0/1) / North,1 / North,0 / South,0 / South,",
    ],
)
def test_other_second_rows_above_records(read, text):
    units, said = read(ni.Units, text, area="Q1", outcome="Q2")
    assert triple(units) == (4, 3, 1) and "more of the header" in said


@pytest.mark.parametrize(
    "second",
    [
        "Geography,Geographic Area Name,Estimate!!Total:,Estimate!!Total:!!Yes",
        ",,persons,persons",
        "code,name,n,n",
        ",,(n),(n)",
        ",,(1000s),(1000s)",
        ",-,-,-",
    ],
)
def test_a_census_header_or_a_row_of_units(read, second):
    text = (
        f'GEO_ID,NAME,B1_001E,B1_002E / {second} / 0500000US01001,"A County, B",120,30 / '
        '0500000US01003,"C County, B",80,9'
    )
    roles = {"area": "NAME", "sampled": "B1_001E", "positive": "B1_002E", "responded": None}
    counts, said = read(ni.Counts, text, **roles)
    assert triple(counts) == (200, 200, 39) and "more of the header" in said


@pytest.mark.parametrize("cells", ["Suppressed,Suppressed", "N,N", "*,*", "<5,<5", "(D),(X)", ","])
def test_a_first_area_with_withheld_counts_is_no_header(read, cells):
    with pytest.raises(ni.DataError, match="area 'North'"):
        read(ni.Counts, f"area,sampled,positive / North,{cells} / a,9,1 / b,8,2", responded=None)


@pytest.mark.parametrize("first", ["Refused", "", "Prefer not to say"])
def test_a_first_nonrespondent_is_no_header(read, first):
    text = f"area,outcome,age / Isle,{first},unknown / a,21,30 / a,25,41"
    assert len(read(ni.Units, text, missing=[first])[0]) == 3


def test_footnotes_in_a_frame():
    text = (
        'Notes,State,Deaths,Population / ,A,20,1000 / ,B,30,2000 / Total,,50,3000 / --- / "Data: x"'
    )
    roles = {"area": "State", "sampled": "Population", "positive": "Deaths", "responded": None}
    frame = pd.read_csv(io.StringIO(text.replace(" / ", "\n")))
    counts, said = saying(ni.Counts, frame, **roles)
    assert triple(counts) == (3000, 3000, 50) and "row 4 to row 5 as footnotes" in said


def test_redcap(read):
    text = (
        "record_id,redcap_repeat_instrument,redcap_repeat_instance,area,outcome / 1,,,a,1 / "
        "1,visits,1,, / 1,visits,2,a, / 2,,,a,0 / 3,,,b,"
    )
    units, said = read(ni.Units, text)
    assert triple(units) == (3, 2, 1) and "Dropped 2 rows" in said and "REDCap" in said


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


@pytest.mark.parametrize(
    "row",
    [
        "(1),(2),(3),(4)",
        "[1],[2],[3],[4]",
        "1,2,3,4",
        "#adm1+name,#affected,#reached,#inneed",
        "-----,---,---,---",
        "<chr>,<dbl>,<dbl>,<dbl>",
    ],
)
def test_a_row_that_numbers_or_tags_the_columns(read, row):
    text = f"area,positive,responded,sampled / {row} / a,20,80,100 / b,25,95,120 / c,22,90,110"
    counts, said = read(ni.Counts, text)
    assert list(counts.areas) == ["a", "b", "c"] and triple(counts) == (330, 265, 67)
    assert "more of the header" in said


def test_a_database_s_printed_table(tmp_path):
    text = "area | sampled | responded | positive / ---+---+---+--- / a | 100 | 80 | 20 / (1 row)"
    counts, said = saying(ni.read_counts, text_file(tmp_path, text))
    assert triple(counts) == (100, 80, 20) and "Skipped line 2 as a rule" in said


@pytest.mark.parametrize("header", ["Q1,Q2 / ", QUESTIONS + IMPORTS])
def test_joined_files_repeat_their_header(read, header):
    text = f"{header}North,Yes / North,Yes / {header}South,Yes / South,"
    units, said = read(ni.Units, text, area="Q1", outcome="Q2", positive="Yes")
    assert list(units.areas) == ["North", "South"] and triple(units) == (4, 3, 3)
    assert "as repeating the header" in said


def test_qualtrics_previews_are_said(read):
    text = "ResponseId,Status,area,outcome / R_a,Survey Preview,a,Yes / R_b,IP Address,a,No"
    assert "marks 1 row as previews" in read(ni.Units, text)[1]


def test_a_first_area_that_happens_to_count_upwards_is_kept(read):
    counts, said = read(ni.Counts, "area,positive,responded,sampled / 1,2,3,4 / 2,5,9,10 / 3,1,7,9")
    assert triple(counts) == (23, 19, 8) and not said


@pytest.mark.parametrize("footer", ["(3 rows),", "(3 rows affected),"])
def test_a_database_s_count_of_rows_is_no_area(read, footer):
    units, said = read(ni.Units, f"area,outcome / a,1 / a,0 / b,1 / {footer}")
    assert list(units.areas) == ["a", "b"] and triple(units) == (3, 3, 2)
    assert "footnotes" in said


def test_a_comma_in_dollars_sets_off_thousands(tmp_path):
    file = text_file(tmp_path, 'area,estimate,se / a,"$52,000",$900 / b,"$41,000",$800')
    table, said = saying(ni.read_estimates, file)
    assert list(table.estimate) == [52000, 41000] and "as 52000" in said
