"""Each shortcut taken for long files gives what the plain way gives. The data are synthetic."""

import random
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support.reading import saying, text_file

import nonignorable as ni
from nonignorable.data import access, cells
from nonignorable.data.cleaning import numbers
from nonignorable.data.columns import factorize
from nonignorable.data.reading import delimited, encoding
from nonignorable.data.totals import sums

KINDS = [
    lambda r: str(r.randrange(10)),
    lambda r: str(r.randrange(-50, 5000)),
    lambda r: f"{500 * r.random():.2f}",
    lambda r: f"{1 + 500 * r.random():.3f}",
    lambda r: f"{1 + 500 * r.random():.3f}".replace(".", ","),
    lambda r: f"{50 * r.random():.1f}".replace(".", ","),
    lambda r: repr(r.random() / 10 ** r.randrange(8)),
    lambda r: f"{r.randrange(1000, 99999):,}",
    lambda r: f"{99 * r.random():.1f}%",
    lambda r: f"R{r.randrange(999)}",
    lambda r: r.choice(["Male", "Female"]),
]
GAPS = ["", "NA", ".", "NaN", "N/A"]
ODD = "1e3 +5 - e 1e .5 ,5 +-5 1-2 1/2 007 0.5 0,5 1.234 1,234 12345678901234567 inf 0x1 \uff15"


def random_file(seed, rows):
    r = random.Random(seed)
    columns = {"area": "ab" * (rows // 2), "outcome": r.choices(["Yes", "No", ""], k=rows)}
    for name in "xyz":
        kind, gap, share = r.choice(KINDS), r.choice(GAPS), r.choice([0, 0.2])
        columns[name] = [gap if r.random() < share else kind(r) for _ in range(rows)]
        for _ in range(r.choice([0, 0, 1, 2])):
            columns[name][r.randrange(rows)] = r.choice(ODD.split())
    frame = pd.DataFrame({name: list(values) for name, values in columns.items()})
    return frame.to_csv(index=False, sep=r.choice(",;\t")), r.choice([None, None, ".", ","])


@pytest.mark.parametrize(("rows", "files"), [(80, 120), (20_000, 6)])
def test_numbers_are_those_of_the_careful_reading(tmp_path, monkeypatch, rows, files):
    def outcomes():
        for seed in range(files):
            text, decimal = random_file(seed, rows)
            (file := tmp_path / "table.csv").write_text(text, "utf-8")
            units, said = saying(ni.read_units, file, decimal=decimal)
            yield access.frame(units), said

    monkeypatch.setattr(cells, "_WORTH_THREADS", 10_000)
    quick = list(outcomes())
    monkeypatch.setattr(numbers, "plain_numbers", lambda *_, **__: None)
    monkeypatch.setattr(numbers, "_is_words", lambda *_: False)
    for (frame, said), (expected, notes) in zip(quick, outcomes(), strict=True):
        pd.testing.assert_frame_equal(frame, expected, check_exact=True)
        assert said == notes


def test_a_long_column_of_numbers_with_some_words_is_still_said(tmp_path):
    values = ["declined to say" if at % 5 == 0 else str(at) for at in range(30_000)]
    text = "area,outcome,x\n" + "".join(f"a,1,{value}\n" for value in values)
    assert "Column 'x' was left as text" in saying(ni.read_units, text_file(tmp_path, text))[1]


@pytest.mark.parametrize("parts", [1, 2, 7])
def test_labels_are_coded_as_pandas_codes_them(monkeypatch, parts):
    monkeypatch.setattr(cells, "_WORTH_THREADS", 1)
    monkeypatch.setattr(cells, "cores", lambda: parts)
    drawn = random.Random(1).choices([None, *map(str, range(300))], k=700)
    pieces = [pd.Series(part, dtype="str") for part in ([None] * 150, drawn[:90], drawn[90:])]
    values = pd.concat(pieces, ignore_index=True)
    (codes, distinct), expected = factorize(values), pd.factorize(values)
    assert np.array_equal(codes, expected[0])
    assert distinct.equals(expected[1])


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("code_page", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_loaded_and_checked_in_pieces(tmp_path, monkeypatch, code_page, end):
    areas = ["São Tomé", "a€", "b"] * 3000
    text = "area,outcome\n" + "".join(f"{area},1\n" for area in areas) + "\nSource: made up"
    (file := tmp_path / "long.csv").write_bytes(text.replace("\n", end).encode(code_page))
    monkeypatch.setattr(delimited, "_END", 10_001)
    monkeypatch.setattr(delimited, "_WINDOW", 3)
    monkeypatch.setattr(encoding, "_PIECE", 101)
    units, said = saying(ni.read_units, file)
    assert access.frame(units)["area"].tolist() == areas
    assert ("cp1252" in said) == (code_page == "cp1252") and "line 9003 as footnotes" in said


def test_a_file_that_is_rewritten_while_it_is_read_is_refused(tmp_path, monkeypatch):
    file, detect = text_file(tmp_path, "area,outcome / a,1 / b,0"), delimited.best_dialect

    def meanwhile(*arguments):
        text_file(tmp_path, "area,outcome / a,1")
        return detect(*arguments)

    monkeypatch.setattr(delimited, "best_dialect", meanwhile)
    with pytest.raises(ni.DataError, match="changed while it was being read"):
        ni.read_units(file)


def test_no_letter_escapes_being_stored_in_one_form():
    for code in range(0xA1, 0x400):
        word = f"e{chr(code)}"
        tidied = cells.tidy(pa.array([f" {word}", None, " "], cells.TEXT))
        assert tidied.to_pylist() == [unicodedata.normalize("NFC", word), None, None]


@pytest.mark.parametrize("step", [1, -1])
def test_one_subtotal_is_found_among_many_areas(step):
    rng = np.random.default_rng(1)
    sampled = rng.integers(5000, 50_000, 3000)
    responded = rng.binomial(sampled, 0.7)
    table = np.column_stack([sampled, responded, rng.binomial(responded, 0.3)])
    table[1700] = table[1697:1700].sum(axis=0)
    nowhere = np.zeros(len(table), dtype=bool)
    found = sums.find_totals(table[::step], nowhere, nowhere)
    assert np.flatnonzero(found.exact[::step]).tolist() == [1700]


def test_a_frame_can_be_changed_without_changing_the_data():
    weights = np.array([1.0, 2.0])
    frame = pd.DataFrame({"area": ["a", "b"], "outcome": [1.0, 0.0], "w": weights}, copy=False)
    units = ni.Units(frame, weight="w", stratum="area")
    weights[0] = 9
    frame.loc[0, ["area", "outcome"]] = "c", 0.0
    assert (units.weight[0], units.outcome[0], units.stratum[0]) == (1, 1, "a")
