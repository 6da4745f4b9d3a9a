"""What holds for any table and any damage. The examples are synthetic, and the same on each run."""

import csv
import io
import warnings
from collections import Counter

import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.reading import triple

import nonignorable as ni

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)

LABELS = st.sampled_from(["NA", "None", "007", "7", "1E3", "1,234", "=1+1", "area"]) | st.text(
    "abé北 ,;\t|\"'\n.0-", min_size=1, max_size=6
).map(str.strip).filter(bool)
TRIPLES = st.lists(st.integers(0, 99) | st.integers(0, 10**7), min_size=3, max_size=3).map(
    lambda three: sorted(three, reverse=True)
)
TABLES = st.dictionaries(LABELS, TRIPLES, min_size=1, max_size=6)
NAMES = ["sampled", "responded", "positive"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def quietly(reader, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=ni.DataWarning):
        return reader(*arguments, **options)


def as_dict(counts):
    return dict(zip(counts.areas, counts.to_frame()[NAMES].to_numpy().tolist(), strict=True))


@seeded
@given(
    table=TABLES,
    separator=st.sampled_from(",;\t|"),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ",")]),
    order=st.permutations(range(5)),
    decorated=st.booleans(),
    x=st.integers(-(10**8), 10**8),
)
def test_any_dialect_reads_back(
    folder, table, separator, end, encoding, marks, order, decorated, x
):
    spelling = str.maketrans({",": marks[0], ".": marks[1]})
    rows = [["Area", *NAMES, "x"]]
    for label, counted in table.items():
        numbers = [*(f"{count:,}" for count in counted), f"{x / 100:,.2f}"]
        rows.append([label, *(number.translate(spelling) for number in numbers)])
    rows = [[row[at] for at in order] for row in rows]
    if decorated:
        rows = [["A survey"], [], *rows, [], ["Source: nowhere"]]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\r\n").writerows(rows)
    content = text.getvalue().replace("\r\n", end)
    (file := folder / "dialect.csv").write_bytes(content.encode(encoding))
    counts = quietly(ni.read_counts, file, keep_total=True)
    assert list(as_dict(counts).items()) == list(table.items())
    assert (counts.covariates["x"] == x / 100).all()


@seeded
@given(
    records=st.lists(st.tuples(LABELS, st.sampled_from([0, 1, None])), min_size=1, max_size=12),
    data=st.data(),
)
def test_tallies_match_brute_force_in_any_order_and_under_any_labels(records, data):
    seen = Counter(records)
    expected = {
        f"new {area}": [sum(seen[area, y] for y in kinds) for kinds in ((0, 1, None), (0, 1), (1,))]
        for area, _ in records
    }
    shuffled = [(f"new {area}", y) for area, y in data.draw(st.permutations(records))]
    counts = ni.Units(pd.DataFrame(shuffled, columns=["area", "outcome"])).counts()
    assert as_dict(counts) == expected
    assert list(counts.areas) == list(dict.fromkeys(area for area, _ in shuffled))


@settings(seeded, max_examples=15)
@given(table=TABLES)
def test_an_exported_workbook_reads_back(folder, table):
    frame = pd.DataFrame(table.values(), pd.Index(table, name="area"), NAMES)
    ni.export(frame, file := folder / "counts.xlsx")
    assert as_dict(quietly(ni.read_counts, file, keep_total=True)) == table


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet"])
def test_damage_is_read_or_refused_but_never_crashes(folder, ending):
    frame = pd.DataFrame({"area": ["é", "b", "b"], "outcome": ["yes", "", "no"], "w": [1.5, 2, 3]})
    file = folder / f"damaged.{ending}"
    getattr(frame, f"to_{ending.replace('xlsx', 'excel')}")(file, index=False)
    whole = file.read_bytes()
    pieces = st.binary(max_size=4) | st.sampled_from([b'"', b",", b"\n", b"\r", b"\0", b"1e999"])

    @settings(seeded, max_examples=80 if ending == "csv" else 30)
    @given(st.lists(st.tuples(st.integers(0, len(whole) - 1), pieces), min_size=1, max_size=3))
    def check(changes):
        damaged = bytearray(whole)
        for at, piece in changes:
            damaged[at : at + 1] = piece
        file.write_bytes(damaged)
        try:
            units = quietly(ni.read_units, file, weight="w")
        except ni.DataError as error:
            assert file.name in str(error)
        else:
            assert len(units) and (units.weight >= 0).all()

    check()


WORDS = [
    ("Yes", "No", "Refused"),
    ("No", "Yes", "N"),
    ("Y", "N", "F"),
    ("true", "false", "0"),
    ("Yes", "No", "1"),
    ("Obese", "Lean", "NIU"),
    ("Some", "None", "No"),
]


@pytest.mark.parametrize("form", ["frame", "csv", "xlsx", "parquet", "dta", "sav"])
def test_recoding_an_outcome_never_changes_its_tally(folder, form):
    @settings(seeded, max_examples=20 if form == "xlsx" else 50)
    @given(
        sizes=st.tuples(*[st.integers(1, 4)] * 4),
        codes=st.permutations([0, 1, 2, 3, 9, -1]),
        words=st.sampled_from(WORDS) | st.permutations(["0", "1", "2"]),
        as_words=st.tuples(st.booleans(), st.booleans(), st.booleans()),
        data=st.data(),
    )
    def check(sizes, codes, words, as_words, data):
        """Records are positive, negative, declared missing or empty, in any order."""
        kinds = data.draw(st.permutations([k for k, size in enumerate(sizes) for _ in range(size)]))
        labelled = form in ("dta", "sav")
        stored = words if as_words[1] and not labelled else codes[:3]
        frame = pd.DataFrame({"area": "a", "outcome": [(*stored, None)[k] for k in kinds]})
        named = [(words if as_words[k] else codes)[k] if labelled else stored[k] for k in (0, 2)]
        options = {"positive": named[0], "missing": named[1:]}
        file = folder / f"recoded.{form}"
        if labelled:
            names = {"outcome": dict(zip(codes, words, strict=False))}
            getattr(pyreadstat, f"write_{form}")(frame, file, variable_value_labels=names)
        elif form != "frame":
            getattr(frame, f"to_{form.replace('xlsx', 'excel')}")(file, index=False)
        # A name that is one value's code and another's label must be refused, and only that.
        by_code, by_label = (list(map(str, each[:3])) for each in (codes, words))
        clash = labelled and any(
            name in by_code and name in by_label and by_code.index(name) != by_label.index(name)
            for name in map(str, named)
        )
        source = (ni.Units, frame) if form == "frame" else (ni.read_units, file)
        if clash:
            with pytest.raises(ni.DataError, match="disagree"):
                quietly(*source, **options)
            return
        units = quietly(*source, **options)
        assert triple(units) == (sum(sizes), sizes[0] + sizes[1], sizes[0])
        assert f"({sizes[0]}); as negative" in units.notes[-1]
        assert f"({sizes[1]}); as missing" in units.notes[-1]

    check()
