"""Extra header rows, footers and other rows that are no data. All data here are synthetic."""

import io

import pandas as pd
import pytest
from support.reading import saying, text_file, triple

import nonignorable as ni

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


@pytest.mark.parametrize(
    "footer",
    [
        "(3 rows),",
        "(3 rows affected),",
        "N = 3,",
        "Page 1 of 1,",
        "End of report,",
        "Generated 2021-01-01,",
    ],
)
def test_a_tool_s_closing_line_is_no_area(read, footer):
    units, said = read(ni.Units, f"area,outcome / a,1 / a,0 / b,1 / {footer}")
    assert list(units.areas) == ["a", "b"] and triple(units) == (3, 3, 2)
    assert "footnotes" in said


def test_a_last_nonrespondent_in_an_area_named_like_a_footer_is_kept(read):
    units, _ = read(ni.Units, "area,outcome / a,1 / Confidential,0 / Confidential,")
    assert triple(units) == (3, 2, 1)


def test_footnotes_of_hundreds_of_lines(tmp_path):
    text = "area,outcome / a,1 / b,0 / ---" + " / One of the counties in the query" * 500
    units, said = saying(ni.read_units, text_file(tmp_path, text))
    assert triple(units) == (2, 2, 1) and "lines 4 to 504 as footnotes" in said
