"""CSV and its relatives, as people and spreadsheets save them. All data here are synthetic."""

import unicodedata
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from support.reading import said

import nonignorable as ni
from nonignorable.data import limits
from nonignorable.data.reading import read_frame

HEADER = "area,sampled,responded,positive,income\n"
BODY = "São Tomé,1815,1711,156,1234.5\nNA,532,459,95,-20.25\n007,64,55,15,3.0\n"
CLEAN = HEADER + BODY
EXPECTED = pd.DataFrame(
    [(1815, 1711, 156, 1234.5), (532, 459, 95, -20.25), (64, 55, 15, 3.0)],
    pd.Index(["São Tomé", "NA", "007"], name="area"),
    ["sampled", "responded", "positive", "income"],
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file, and check that the notes kept are the warnings given."""

    def run(content, reader=ni.read_counts, **options):
        file = tmp_path / "table.csv"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            data = reader(file, **options)
        assert sorted(str(item.message) for item in caught) == sorted(said(data))
        return data

    return run


QUIET = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "utf-16-le")},
    "utf-16-be": CLEAN.encode("utf-16-be"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2).rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "quoted decimal commas": CLEAN.replace("1234.5", '"1234,5"')
    .replace("-20.25", '"-20,25"')
    .replace("3.0", "3"),
    "spaces between thousands": GERMAN.replace("1815", "1\u00a0815").replace("1234", "1\u202f234"),
    "swiss thousands": CLEAN.replace("1815", "1'815").replace("1234", "1\u2019234"),
    "thousands in a fraction": CLEAN.replace("1234.5", '"1,234.5"'),
    "exponents and signs": CLEAN.replace("1815", "1.815E+03").replace("532", "+532.0"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "header in capitals": CLEAN.replace("area,sampled", "AREA , Sampled"),
    "empty rows": "\n" + CLEAN.replace("\nNA", "\n\n  \n,,,,\nNA") + ",,,,\n\n\x1a",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + BODY.replace("\n", ",\n"),
    "empty first column": "," + CLEAN.replace("\n", "\n,"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
}
NOTED = {
    "cp1252": (CLEAN.encode("cp1252"), "read as Western European"),
    "title": ("Table 1; by area, 2024\n\n" + CLEAN, "Skipped line 1 as titles"),
    "separator line": ("sep=;\n" + GERMAN, "Skipped line 1"),
    "group names": (",Counts,,,Other\n" + CLEAN, "Skipped line 1"),
    "source": (CLEAN + "Source: a survey, 2024\nAll rights reserved\n", "lines 5 to 6 as foot"),
    "padded footnote": (CLEAN + ",,,,\nProvisional figures,,,,\n", "line 6 as footnotes"),
    "asterisk": (CLEAN + "* estimated\n", "line 5 as footnotes"),
    "total and footnote": (CLEAN + "Total,2411,2225,266,\nNote: none\n", "Line 5 ('Total')"),
    "thousands commas": (CLEAN.replace("1815", '"1,815"'), "'1,815' in column 'sampled' as 1815"),
    "thousands points": (GERMAN.replace("1815", "1.815"), "'1.815' in column 'sampled' as 1815"),
}
REFUSED = {
    "empty": ("", "is empty"),
    "blank": ("\n \n", "is empty"),
    "header only": (HEADER, "no rows below its header on line 1"),
    "fraction": (CLEAN.replace("532", "532.9"), "Line 3 (area 'NA'), column 'sampled': '532.9'"),
    "fraction of three places": (CLEAN.replace("532", "532.900"), "not a whole number"),
    "suppressed count": (CLEAN.replace("95", "<5"), "Line 3 (area 'NA'), column 'positive': '<5'"),
    "last row without counts": (CLEAN + "West,,,,\n", "Line 5 (area 'West'), column 'sampled'"),
    "cut short": (CLEAN[:-8], "Line 4 ('007 64 55') has 3 cells"),
    "cut in a label": (CLEAN + "We", "Line 5 ('We') has 1 cell,"),
    "unquoted thousands": (CLEAN.replace("1815", "1,815"), "Line 2 ('São Tomé 1 815 1711"),
    "slid into an empty cell": (CLEAN.replace("1815,1711,156,1234.5", "9,815,7,1,"), "6 cells"),
    "open quote": (CLEAN.replace("NA", '"NA'), "Line 3 has a quotation mark"),
    "huge cell": (CLEAN.replace("NA", "x" * 200_000), "Line 3 has"),
    "second table": (CLEAN + "\n" + CLEAN, "Line 6"),
    "two columns of one name": (CLEAN.replace("income", "positive"), "More than one column"),
    "misspelt": ("Title\n" + CLEAN.replace("sampled", "sample"), "Did you mean 'sample'?"),
    "no name right": ("Title\na,b,c,d,e\n" + BODY, "Choose from: 'a', 'b', 'c', 'd', 'e'"),
    "line after a broken cell": (HEADER + '\n"a\nb",9,8,7,1\nc,9,8,-7,1\n', "Line 5 (area 'c')"),
    "two encodings": (CLEAN.encode() + b"Z\xfcrich,9,8,7,1\n", "UTF-8, but line 5"),
    "half a utf-16 character": (CLEAN.encode("utf-16")[:-1], "Line 4 is not valid utf-16"),
    "binary": (bytes(range(256)) * 9, "not a text table"),
    "old workbook": (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old .xls"),
    "gzip": (b"\x1f\x8b\x08\x00", "gzip"),
    "too wide": (HEADER + "a," * 20_000, "limit is 16,384"),
}


@pytest.mark.parametrize("name", QUIET)
def test_variants_read_as_the_clean_file(read, name):
    counts = read(QUIET[name])
    pd.testing.assert_frame_equal(counts.to_frame(), EXPECTED, check_exact=True)
    assert counts.notes == ()


@pytest.mark.parametrize("name", NOTED)
def test_what_is_skipped_or_assumed_is_noted(read, name):
    content, note = NOTED[name]
    counts = read(content)
    pd.testing.assert_frame_equal(counts.to_frame(), EXPECTED, check_exact=True)
    assert note in " ".join(counts.notes)


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_file_and_the_cause(read, name):
    content, cause = REFUSED[name]
    with pytest.raises(ni.DataError) as caught:
        read(content)
    assert cause in str(caught.value) and "table.csv" in str(caught.value)


def test_what_is_not_a_file(tmp_path):
    for path, cause in [(tmp_path, "folder"), (tmp_path / "no", "Cannot read"), (EXPECTED, "path")]:
        with pytest.raises(ni.DataError, match=cause):
            ni.read_counts(path)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sheet": "a"}, "no sheet"),
        ({"encoding": "hex"}, "no encoding"),
        ({"decimal": ";"}, "mark"),
    ],
)
def test_bad_options(read, options, cause):
    with pytest.raises(ni.DataError, match=cause):
        read(CLEAN, **options)


@pytest.mark.parametrize(
    ("label", "page"), [("Москва", "cp1251"), ("北京市", "gbk"), ("さいたま", "cp932")]
)
def test_another_script_needs_its_code_page_and_the_message_offers_it(read, label, page):
    content = CLEAN.replace("São Tomé", label).encode(page)
    with pytest.raises(ni.DataError, match=f"'{label}' with encoding='{page}'"):
        read(content)
    assert read(content, encoding=page).areas[0] == label


def test_codes_stay_as_typed_while_na_is_a_missing_outcome(read):
    codes = ["NA", "None", "007", "07", "7", "1E3", "7.0", "São Tomé", "=1+1", "50%_x"]
    units = read("area,outcome\n" + "".join(f"{code},NA\n" for code in codes), ni.read_units)
    assert list(units.areas) == codes and not units.responded.any()


def weights(read, cells, separator, other="1", **options):
    rows = [["area", "outcome", "w", "x"], *(["a", "1", f'"{cell}"', other] for cell in cells)]
    text = "\n".join(map(separator.join, rows))
    return read(text, ni.read_units, weight="w", **options).weight.tolist()


@pytest.mark.parametrize(
    ("cells", "separator", "other", "expected"),
    [
        (["1.234", "7"], ",", "1", [1.234, 7]),
        (["1,234", "0,125"], "\t", "1", [1.234, 0.125]),
        (["1,234", "2.5"], "\t", "1", [1234, 2.5]),
        (["1.234", "1.234.567"], ";", "1", [1234, 1234567]),
        (["1,23,456", "1,234"], "\t", "1", [123456, 1234]),
        (["1,234", "7"], ";", "2,5", [1.234, 7]),
        (["1,234", "7"], "\t", "2.5", [1234, 7]),
    ],
)
def test_the_file_settles_the_decimal_mark(read, cells, separator, other, expected):
    assert weights(read, cells, separator, other) == expected


@pytest.mark.parametrize(
    ("cell", "separator", "other"),
    [("1,234", ",", "1"), ("1,234", ";", "1"), ("1.234", "\t", "1"), ("1.234", ",", '"2,5"')],
)
def test_an_unsettled_decimal_mark_is_asked_for(read, cell, separator, other):
    with pytest.raises(ni.DataError, match=r"Line 3 .* could be 1234 or 1\.234"):
        weights(read, ["7", cell], separator, other)
    assert weights(read, ["7", cell], separator, decimal=cell[1]) == [7, 1.234]
    assert weights(read, ["7", cell], separator, decimal=",."[cell[1] == ","]) == [7, 1234]


def test_two_decimal_marks_in_one_column_are_refused(read):
    with pytest.raises(ni.DataError, match=r"Line 3 .* '2\.5' is not a number .* line 2 has"):
        weights(read, ["1,5", "2.5"], ";")


def test_counts_to_three_places_are_not_taken_for_thousands(read):
    text = "area;sampled;responded;positive\na;10,000;8,000;3,000\n"
    with pytest.raises(ni.DataError, match="could be"):
        read(text)
    assert read(text, decimal=",").sampled.tolist() == [10]


@pytest.mark.parametrize("code", ["99,9", "99.9", 99.9])
def test_a_missing_code_with_a_decimal_comma(read, code):
    text = "area;outcome\na;21,5\na;99,90\na;refused\n"
    units = read(text, ni.read_units, missing=[code, "refused"])
    assert_array_equal(units.outcome, [21.5, np.nan, np.nan])


def test_covariates_are_numbers_unless_they_are_codes_or_words(read):
    rows = [
        f"a;1;{x};02134;{sex};{odd}" for x, sex, odd in zip("12. ", "mfM ", "123?", strict=True)
    ]
    units = read("\n".join(["area;outcome;x;zip;sex;odd", *rows]), ni.read_units)
    assert_array_equal(units.covariates["x"], [1, 2, np.nan, np.nan])
    assert units.covariates["zip"][0] == "02134" and pd.isna(units.covariates["sex"][3])
    assert "'?' on line 5 is not a number" in units.notes[0]
    assert "both 'm' and 'M'" in units.notes[1]


def test_doubts_about_many_covariates_are_cut_short(read):
    rows = ["area,outcome,b,c,d,e,f,g,h", "a,1" + ",NA" * 7, "a,0" + ",male" * 7]
    notes = said(read("\n".join(rows), ni.read_units))
    assert "column 'b', 'NA' was kept as a category" in notes[0]
    assert len(notes) == 6 and notes[-1].endswith("'g', 'h'.")


@pytest.mark.parametrize("last", ["a,", "b,", "\na,", "\nb,", "Isles of the Far West,", "*b,1"])
def test_a_last_record_is_not_taken_for_a_footnote(read, last):
    assert len(read(f"area,outcome\na,1\na,0\n{last}\n", ni.read_units)) == 3


def test_labels_that_look_like_footnotes(read):
    assert len(read("area,outcome\nZone: a,1\nZone: b,\n", ni.read_units)) == 2


@pytest.mark.parametrize(
    "last", ["Source: a survey,", "Source: a survey, 2024", "\nFigures are all provisional,"]
)
def test_a_footnote_is_not_taken_for_a_record(read, last):
    units = read(f"area,outcome\na,21.5\na,\n{last}\n", ni.read_units)
    assert len(units) == 2 and "footnotes" in units.notes[0]


def test_a_plain_frame(tmp_path):
    (file := tmp_path / "population.csv").write_text("COUNTY;Age;n\n7;2,5;1 200\n8;3;40\n")
    frame = read_frame(file, ["county"], expected=["age", "N", "absent"])
    assert frame.to_dict("list") == {"county": ["7", "8"], "age": [2.5, 3], "N": [1200, 40]}
    assert frame.index.tolist() == [2, 3]


def test_too_many_lines_are_refused_before_they_are_parsed(read):
    with pytest.raises(ni.DataError, match="rows, and the limit is 10,000,000"):
        read(b'area,outcome\n"' + b"\n" * 10_001_000, ni.read_units)


@pytest.mark.parametrize(("what", "most"), [("bytes", 50), ("cells", 12), ("rows", 2)])
def test_each_limit_is_enforced(read, monkeypatch, what, most):
    monkeypatch.setitem(limits.MOST, what, most)
    with pytest.raises(ni.DataError, match=f"{what}, and the limit is {most}"):
        read(CLEAN)


@pytest.mark.parametrize(
    ("name", "area", "outcome", "weight"),
    [
        ("nhanes_2009_2012_children", "psu", "bmi", "wt_interview"),
        ("nhis2003_persons", "educ", "limited", "svywt"),
        ("brfss_king_county", "area", "obese", "wt"),
        ("pop_california_schools", "county", "api00", None),
    ],
)
def test_real_files_agree_with_pandas(real_data, name, area, outcome, weight):
    file = real_data / f"{name}.csv"
    expected = pd.read_csv(file)
    area = area if expected[area].notna().all() else "stratum"
    units = ni.read_units(file, area=area, outcome=outcome, weight=weight)
    assert said(units) == ()
    found = units._frame.reset_index(drop=True)
    expected = expected.astype({area: str, outcome: float})
    pd.testing.assert_frame_equal(found, expected, rtol=1e-14, atol=0)
