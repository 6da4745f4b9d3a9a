"""Totals of every kind, and areas that only look like them. All data here are synthetic."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support.reading import saying, text_file, triple

import nonignorable as ni
from nonignorable.data.columns import Rows
from nonignorable.data.population import population_rows

COLUMNS = ["area", "sampled", "responded", "positive"]
ROWS = {
    **{"Land": (500, 400, 105), "East": (220, 175, 45), "West": (280, 225, 60)},
    **{"a": (100, 80, 20), "b": (120, 95, 25), "c": (125, 100, 30), "d": (155, 125, 30)},
    **{"City": (90, 70, 11), "e": (90, 70, 11), "Realm": (590, 470, 116)},
}


def table(names, **rows):
    return pd.DataFrame([(n, *(ROWS | rows)[n]) for n in names.split()], columns=COLUMNS)


@pytest.mark.parametrize(
    "order",
    [
        "Land East a b West c d",
        "a b East c d West Land",
        "East a b West c d",
        "East a b West c d Land",
        "Land a b East c d West",
        "Land East West a b c d",
        "a b c d East West",
        "a b Land c d",
        "a b East",
        "Realm East a b West c d City e",
        "Realm East a b e West c d",
    ],
)
def test_totals_with_ordinary_names_are_dropped_wherever_they_stand(order):
    counts, said = saying(ni.Counts, table(order))
    assert list(counts.areas) == [name for name in order.split() if name.islower()]
    assert "dropped" in said
    assert len(ni.Counts(table(order), keep_total=True)) == len(order.split())


def shuffled(regions, districts, grand, seed):
    """Districts, whose labels are the lowest numbers, mixed with their regions' totals."""
    rng = np.random.default_rng(seed)
    sampled = np.ceil(500 * rng.lognormal(0, 0.7, (regions, districts))).astype(int)
    responded = rng.binomial(sampled, 0.8)
    parts = np.stack([sampled, responded, rng.binomial(responded, 0.3)], axis=-1)
    rows = np.vstack([parts.reshape(-1, 3), parts.sum(axis=1), *[parts.sum(axis=(0, 1))] * grand])
    frame = pd.DataFrame(rows, columns=COLUMNS[1:]).assign(area=range(len(rows)))
    return frame.iloc[rng.permutation(len(rows))]


@pytest.mark.parametrize("grand", [0, 1])
@pytest.mark.parametrize(("regions", "districts"), [(3, 4), (4, 12), (9, 6)])
def test_a_few_regions_are_dropped_in_any_order(regions, districts, grand):
    for seed in range(5):
        counts, _ = saying(ni.Counts, shuffled(regions, districts, grand, seed))
        assert sorted(counts.areas) == list(range(regions * districts))


def test_many_regions_in_any_order_are_given_away_by_a_grand_total():
    counts, said = saying(ni.Counts, shuffled(30, 8, 1, 1).assign(area=range(271)))
    assert len(counts) == 270 and "may be a total" in said


def states_and_counties():
    """Thirty states among their 240 counties, with each of the ways to tell which is whose."""
    frame = shuffled(30, 8, 0, 1)
    county = frame["area"] < 240
    number = (frame["area"] // 8).where(county, frame["area"] - 240) + 1
    code = 1000 * number + county * (frame["area"] % 8 + 1)
    name = pd.Series([f"Place {at}" for at in range(len(frame))], frame.index)
    state = number.map(name[~county].set_axis(number[~county]))
    return frame.assign(
        area=name,
        fips=code.astype(str).str.zfill(5),
        code=code,
        state=state,
        SUMLEV=np.where(county, "050", "040"),
        parent=state.where(county, "Land"),
        full=state.mask(county, name + (", " + state)),
    ), county


@pytest.mark.parametrize("clue", ["fips", "code", "state", "SUMLEV", "parent", "full"])
def test_many_regions_in_any_order_are_dropped_if_a_column_shows_the_nesting(read, clue):
    frame, county = states_and_counties()
    counts, said = read(ni.Counts, frame[[*COLUMNS, clue]].to_csv(index=False))
    assert list(counts.areas) == list(frame["area"][county]) and "So were 29 more" in said


def test_many_regions_in_any_order_among_periods_estimates_and_a_population():
    frame, county = states_and_counties()
    frame = frame.assign(area=frame["fips"])[COLUMNS]
    counties = list(frame["area"][county])
    years = pd.concat([frame.assign(year=year) for year in (2020, 2021)])
    assert list(saying(ni.Counts, years, period="year")[0].areas) == counties
    published = frame.assign(estimate=frame["positive"] / frame["responded"], se=0.1)
    assert list(saying(ni.Estimates, published, sample_size="sampled")[0].areas) == counties
    assert list(people(frame[["area", "sampled"]], "sampled").frame["area"]) == counties


@pytest.mark.parametrize("step", [1, -1])
def test_a_district_that_sums_its_neighbours_by_chance_is_kept(step):
    regions = [[412, 97, 230], [58, 143, 201, 377], [96, 520, 188], [305, 77, 164], [49, 611]] * 2
    regions[5:] = [[size + 1 for size in sizes] for sizes in regions[5:]]
    sizes = [size for region in regions for size in (*region, sum(region))][::step]
    published = {"area": range(len(sizes)), "estimate": 0.5, "se": 0.1, "n": sizes}
    estimates, _ = saying(ni.Estimates, published, sample_size="n")
    districts = [size for region in regions for size in region][::step]
    assert [sizes[at] for at in estimates.areas] == districts


@pytest.mark.parametrize("step", [1, -1])
def test_true_areas_sorted_by_size_are_no_rounded_subtotals(step):
    sizes = [106633, 58748, 24140, 11338, 10769, 5152, 3300, 2280, 834, 700, 350, 120][::step]
    with warnings.catch_warnings(action="ignore", category=ni.DataWarning):
        kept = population_rows({"area": range(12), "N": sizes}, SAMPLE, "N")[0]
    assert kept.frame["N"].tolist() == sizes


@pytest.mark.parametrize("lengths", [(5, 8, 9, 15), (4, 9, 21)])
def test_regions_that_were_each_given_the_same_sample_are_no_totals(lengths):
    rng = np.random.default_rng(1)
    sizes = np.concatenate([rng.multinomial(50_000, rng.dirichlet([9] * k)) for k in lengths])
    published = {"area": range(len(sizes)), "estimate": 0.5, "se": 0.1, "n": sizes}
    assert len(saying(ni.Estimates, published, sample_size="n")[0]) == sum(lengths)


def test_sizes_that_repeat_by_design_are_no_totals():
    sizes = {"area": range(24), "estimate": np.arange(24.0), "se": 1, "n": [12, 12, 24] * 8}
    estimates, said = saying(ni.Estimates, sizes, sample_size="n")
    assert len(estimates) == 24 and not said


@pytest.mark.parametrize("label", ["Average", "State median", "Max", "%", "of which: city"])
def test_a_summary_is_kept_and_said(label):
    frame = table("a b c d City").replace("City", label)
    counts, said = saying(ni.Counts, frame)
    assert len(counts) == 5 and f"({label!r}) may be a summary" in said


@pytest.mark.parametrize(
    ("first", "doubted"), [((12, 0.9), True), ((12, 1.5), False), ((20, 0.9), False)]
)
def test_a_nations_estimate_is_known_by_its_precision(first, doubted):
    rows = [("Land", *first), ("a", 14, 2.5), ("b", 9, 1.8), ("c", 11, 2.0), ("d", 13, 1.7)]
    frame = pd.DataFrame(rows, columns=["area", "estimate", "se"])
    assert ("'Land') may be a total" in saying(ni.Estimates, frame)[1]) == doubted


def test_nested_totals_in_a_file(tmp_path):
    table("Land East a b West c d").to_csv(file := tmp_path / "counts.csv", index=False)
    counts, said = saying(ni.read_counts, file)
    assert (len(counts), triple(counts)) == (4, (500, 400, 105))
    assert all(name in said for name in ("Land", "East", "West"))


@pytest.mark.parametrize("order", [["area", "year"], ["year"]])
def test_nested_totals_in_each_period(order):
    years = [table("Land East a b West c d").assign(year=year) for year in (2020, 2021)]
    whole = pd.concat(years).rename_axis("place")
    whole = whole.sort_values([key.replace("area", "place") for key in order], kind="stable")
    counts, _ = saying(ni.Counts, whole.reset_index(drop=True), period="year")
    assert list(counts.areas) == list("abcd") and len(counts) == 8


@pytest.mark.parametrize("own", [["East", "West"], ["000", "000"], [None, None]])
def test_subtotals_under_two_keys(own):
    whole = table("East a b West c d").assign(state=["E"] * 3 + ["W"] * 3)
    whole.loc[[0, 3], "area"] = own
    assert triple(saying(ni.Counts, whole, area=["state", "area"])[0]) == (500, 400, 105)


@pytest.mark.parametrize(
    ("order", "rows"),
    [
        ("Land a b c d", {"Land": (501, 399, 105)}),
        ("a b c d Land", {"Land": (505, 395, 110)}),
        ("a b c d Land", {"Land": (500, 400, 100)}),
        ("a b Land", {"a": (1200, 1000, 300), "b": (3200, 2500, 700), "Land": (4500, 3500, 900)}),
        ("a b East", {"East": (221, 175, 44)}),
        ("Land East a b West c d", {"East": (221, 175, 45), "West": (280, 224, 60)}),
        ("a b c d All", {"All": (540, 431, 117)}),
        ("a b c East d Land West", {}),
        ("East a b c d", {}),
        ("Land West East d c b a", {"Land": (501, 399, 105), "East": (221, 175, 44)}),
        ("Land a b c d", {"Land": (530, 421, 112)}),
    ],
)
def test_a_likely_total_that_is_not_dropped_is_said_or_refused(order, rows):
    try:
        said = saying(ni.Counts, table(order, **rows))[1]
    except ni.DataError as error:
        said = str(error)
    assert "total" in said and "keep_total=True" in said


@pytest.mark.parametrize(
    "rows",
    [
        [(4, 3, 1), (6, 5, 1), (10, 8, 2)],
        [(5, 4, 1), (2, 2, 0), (3, 2, 1), (4, 3, 2), (1, 1, 1), (3, 3, 1)],
        [(25, 20, 7)] * 12,
        [(100, 80, 20), (200, 160, 40), (300, 240, 60)],
    ],
)
def test_sums_by_chance_or_by_design_are_kept_in_silence(rows):
    counts, said = saying(ni.Counts, pd.DataFrame(enumerate(rows)).pipe(spread))
    assert len(counts) == len(rows) and not said


def spread(pairs):
    return pd.DataFrame([(area, *row) for area, row in pairs.to_numpy()], columns=COLUMNS)


@pytest.mark.parametrize(("areas", "size"), [(4, 3), (12, 8), (50, 60), (3000, 4), (3000, 80)])
def test_true_areas_are_kept(areas, size):
    rng = np.random.default_rng(areas + size)
    for _ in range(20):
        sampled = rng.geometric(1 / size, areas)
        responded = rng.binomial(sampled, 0.8)
        columns = (np.arange(areas), sampled, responded, rng.binomial(responded, 0.3))
        with warnings.catch_warnings(action="ignore", category=ni.DataWarning):
            assert len(ni.Counts(dict(zip(COLUMNS, columns, strict=True)))) == areas


WONDER = '"Notes","State",Deaths,Population / {} / "Total",,50,3000 / "---" / "Dataset: Deaths"'


@pytest.mark.parametrize("separator", [",", "\t"])
def test_cdc_wonder(tmp_path, separator):
    text = WONDER.format(',"A",20,1000 / ,"B",30,2000').replace(",", separator)
    roles = {"area": "State", "sampled": "Population", "positive": "Deaths", "responded": None}
    counts, said = saying(ni.read_counts, text_file(tmp_path, text), **roles)
    assert list(counts.areas) == ["A", "B"] and counts.sampled.tolist() == [1000, 2000]
    assert "Line 4 ('Total')" in said and "lines 5 to 6 as footnotes" in said


@pytest.mark.parametrize(
    "keys", [{"area": ["State", "Part"]}, {"area": "State", "period": "Part"}, {"area": "Part"}]
)
def test_cdc_wonder_with_a_total_for_each_state(tmp_path, keys):
    text = (
        '"Notes","State","Part",Deaths,Population / ,"A","1",5,400 / ,"A","2",15,600 / '
        '"Total","A",,20,1000 / ,"B","3",30,2000 / "Total","B",,37,2500 / '
        '"Total",,,57,Not Applicable / "---" / "Dataset: Deaths" / "Query Parameters:" / "States"'
    )
    roles = {"sampled": "Population", "positive": "Deaths", "responded": None}
    counts, said = saying(ni.read_counts, text_file(tmp_path, text), **roles, **keys)
    assert counts.sampled.tolist() == [400, 600, 2000] and "2 more such rows" in said


@pytest.mark.parametrize(
    ("areas", "outcome"),
    [
        (["Total", *"aabbbb"], [4, 1, 0, 1, 1, 0, 1]),
        (["a", "a", "a Total", *"bbbb", "b Total", "Total"], [1, 0, 1, 1, 1, 0, 1, 3, 4]),
        ([*"aabbbb", "Land"], [21.5, 30, 19, 25, 22, 28, 145.5]),
    ],
)
def test_totals_among_records(areas, outcome):
    units, said = saying(ni.Units, {"area": areas, "outcome": outcome})
    assert len(units) == 6 and list(units.areas) == ["a", "b"] and "dropped" in said


SAMPLE = Rows(pd.DataFrame({"area": list("abcd"), "age": ["old", "young"] * 2}), ["area"])


def people(frame, count="N"):
    with pytest.warns(ni.DataWarning, match="In the population: .* dropped"):
        rows, _ = population_rows(frame, SAMPLE, count)
    return rows


@pytest.mark.parametrize(
    ("order", "extra"),
    [
        ("a b c d Total", {"Total": ROWS["Land"]}),
        ("TOTAL a b c d", {"TOTAL": (777, 0, 0)}),
        ("Land a b c d", {}),
        ("Land East a b West c d", {}),
    ],
)
def test_totals_in_a_population(order, extra):
    sizes = table(order, **extra)[["area", "sampled"]].rename(columns={"sampled": "N"})
    assert people(sizes).frame["area"].tolist() == list("abcd")
    cells = pd.concat([sizes.assign(age="old"), sizes.assign(age="young", N=sizes["N"] * 2)])
    assert people(cells).frame["N"].sum() == 1500


@pytest.mark.parametrize(
    ("column", "levels"),
    [("age", ["old", "young", "All ages"]), ("sex", ["f", "m", "Both"]), ("sex", [1, 2, 0])],
)
def test_a_populations_margin_is_dropped_even_if_its_column_is_not_used(column, levels):
    sizes = [
        n for f, m in [(9013, 8877), (451, 502), (7040, 7209), (88, 91)] for n in (f, m, f + m)
    ]
    cells = pd.DataFrame({"area": np.repeat(list("abcd"), 3), column: levels * 4, "N": sizes})
    assert people(cells).frame["N"].sum() == sum(sizes) / 2


def test_a_small_margin_is_believed_if_it_adds_up_in_every_area():
    sizes = [10, 12, 22, 30, 31, 61, 5, 7, 12]
    cells = pd.DataFrame({"area": np.repeat(list("abc"), 3), "sex": list("FMP") * 3, "N": sizes})
    assert people(cells).frame["N"].sum() == 95


@pytest.mark.parametrize(("first", "note"), [(8100, "may be a total"), (999999999, "like a code")])
def test_a_doubtful_population_is_kept_and_said(first, note):
    sizes = {"area": ["Land", *"abcde"], "N": [first, 1213, 1402, 2144, 905, 1999]}
    with pytest.warns(ni.DataWarning, match=note):
        assert len(population_rows(sizes, SAMPLE, "N")[0].frame) == 6


def test_a_population_of_units_with_a_total_and_rows_cited_as_before():
    rows = people(pd.DataFrame({"area": ["Total", *"abcd"]}), None)
    assert len(rows.frame) == 4 and rows.name(0) == "row 2"


def test_a_sampled_area_is_never_a_populations_total():
    with warnings.catch_warnings(action="error"):
        sizes = {"area": list("abcd"), "N": [10123, 20456, 30789, 61368]}
        assert len(population_rows(sizes, SAMPLE, "N")[0].frame) == 4


PLANNED = [0, 5, 10, 15, 20, 30, 50, 70, 100, 200, 300]


@pytest.mark.filterwarnings("ignore:.*may be a total")
def test_round_sizes_with_no_answers_yet_are_all_kept():
    table = {"area": range(11), "sampled": PLANNED, "responded": 0, "positive": 0}
    assert ni.Counts(table).sampled.tolist() == PLANNED


@pytest.mark.filterwarnings("error::nonignorable.DataWarning")
@pytest.mark.parametrize(
    ("model", "sizes"),
    [
        ("ignorable", PLANNED),
        ("shift", [101, 203, 307, 611]),
        ("repeated", [[101] * 3, [203] * 3, [307] * 3, [611] * 3]),
    ],
)
def test_the_sizes_of_a_simulation_are_never_totals(model, sizes):
    data = ni.models.get(model)().simulate(sizes, seed=1).data
    assert data.sampled.tolist() == np.ravel(sizes).tolist()
