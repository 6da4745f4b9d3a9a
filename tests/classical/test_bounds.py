import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nonignorable as ni

# Omar and Augustin (2019), Table 2: bounds, response ratios, and bounds with the ratio below 1.
TABLE_2 = np.array(
    [
        [0.191, 0.320, 0.598, 1.19, 0.220, 0.320],
        [0.178, 0.317, 0.562, 1.20, 0.207, 0.317],
        [0.197, 0.322, 0.614, 1.18, 0.225, 0.322],
        [0.194, 0.294, 0.661, 1.14, 0.216, 0.294],
        [0.196, 0.367, 0.535, 1.27, 0.237, 0.367],
        [0.231, 0.385, 0.600, 1.25, 0.275, 0.385],
        [0.200, 0.345, 0.579, 1.22, 0.236, 0.345],
        [0.074, 0.228, 0.323, 1.20, 0.088, 0.228],
        [0.102, 0.199, 0.515, 1.12, 0.114, 0.199],
        [0.142, 0.259, 0.549, 1.16, 0.161, 0.259],
    ]
)
EQUATION_16 = [0.218, 0.205, 0.224, 0.213, 0.234, 0.257, 0.215, 0.079, 0.110, 0.159]
AWKWARD = [
    (10, 0, 0),
    (0, 0, 0),
    (1, 1, 1),
    (8, 8, 0),
    (8, 8, 8),
    (9, 4, 4),
    (9, 4, 0),
    (30, 20, 7),
]


def table(rows, **more):
    frame = pd.DataFrame(rows, columns=["sampled", "responded", "positive"])
    roles = {name: name for name in more if name.startswith("followed_up")}
    return ni.Counts(frame.assign(area=range(len(frame)), **more), keep_total=True, **roles)


def test_table_2_left_and_middle(ncs):
    found = ni.bounds(ncs).round({"lower": 3, "upper": 3, "ratio_lower": 3, "ratio_upper": 2})
    np.testing.assert_array_equal(found.drop(columns="direct"), TABLE_2[:, :4])
    least, most = ni.common_ratio_bounds(ncs)
    assert (round(least, 3), round(most, 2)) == (0.661, 1.12)


def test_table_2_right(ncs):
    found = ni.bounds(ncs, ratio=(None, 1))
    np.testing.assert_array_equal(found["upper"].round(3), TABLE_2[:, 5])
    np.testing.assert_array_equal(found["lower"].round(3), EQUATION_16)
    # The printed lower limits are equation 17's y at ratio 1, which is the most that y can be
    # when the ratio is at least 1.
    printed = ni.bounds(ncs, ratio=(1, None))["upper"] - 1 / (ncs.sampled + 1)
    np.testing.assert_array_equal(printed.round(3), TABLE_2[:, 4])


@pytest.mark.parametrize("ratio", [(0.8, 1.1), (1, 1), (None, 0.7), (1.05, None)])
def test_an_assumed_range_agrees_with_a_search_over_equations_11_and_12(ratio):
    rows = [(815, 611, 156), (64, 45, 15), (10, 0, 0), (9, 4, 4), (9, 4, 0)]
    found = ni.bounds(table(rows), 2, ratio=ratio, response_strength=(0.5, 3))
    for (n, r, x), (_, row) in zip(rows, found.iterrows(), strict=True):
        y = np.linspace(x, x + n - r, 100_001)
        positives = np.array([x, x + 0.5])[:, None] / (y + 0.5)
        negatives = np.array([r - x, r - x + 3])[:, None] / (n - y + 3)
        fits = positives[0] <= (ratio[1] or 1e99) * negatives[1]
        fits &= positives[1] >= (ratio[0] or 0) * negatives[0]
        expected = [y[fits].min() / (n + 2), (y[fits].max() + 2) / (n + 2)]
        assert [row["lower"], row["upper"]] == pytest.approx(expected, abs=1e-5)


def test_no_prior_gives_the_worst_case_and_then_the_direct_estimate():
    counts = table([(100, 60, 18)])
    assert ni.bounds(counts, 0).iloc[0].tolist() == pytest.approx(
        [0.3, 0.18, 0.58, 18 / 58, 82 / 42]
    )
    assert ni.bounds(counts, 0, ratio=(1, 1)).iloc[0, :3].tolist() == pytest.approx([0.3] * 3)


@pytest.mark.parametrize("strength", [0, 1])
@pytest.mark.parametrize("ratio", [None, (None, 1), (1, 1)])
def test_awkward_areas(strength, ratio):
    found = ni.bounds(table(AWKWARD), strength, ratio=ratio)
    assert found["direct"].isna().tolist() == [True, True] + [False] * 6
    assert found.drop(columns="direct").notna().all(axis=None)
    assert found.loc[[0, 1], ["lower", "upper"]].to_numpy().tolist() == [[0, 1], [0, 1]]
    assert found["lower"].between(0, found["upper"]).all()
    assert found.loc[[4, 5], "ratio_upper"].tolist() == [np.inf, np.inf]
    if strength:
        wide = ni.cautious_intervals(table(AWKWARD), ratio=ratio)
        assert wide["lower"].between(0, found["lower"]).all()
        assert wide["upper"].between(found["upper"], 1).all()
        assert (wide["lower"] < wide["upper"]).all()


def test_ranges_by_area(ncs):
    free, assumed = ni.bounds(ncs), ni.bounds(ncs, ratio=(0.8, 1))
    expected = free.copy()
    expected.loc["RIL"] = assumed.loc["RIL"]
    pd.testing.assert_frame_equal(ni.bounds(ncs, ratio={"RIL": (0.8, 1)}), expected)
    frame = ncs.to_frame()
    frame.loc["RIL", ["least", "most"]] = 0.8, 1
    pd.testing.assert_frame_equal(ni.bounds(ni.Counts(frame), ratio=("least", "most")), expected)


def test_a_follow_up_is_known():
    counts = table([(100, 60, 18)], followed_up=[10], followed_up_positive=[7])
    assert ni.bounds(counts, 0).iloc[0, 1:3].tolist() == pytest.approx([0.25, 0.55])
    apart = table([(100, 60, 18)] * 2, followed_up=[40, 40], followed_up_positive=[0, 40])
    with pytest.raises(ni.DataError, match="No response ratio suits every area"):
        ni.common_ratio_bounds(apart)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratio": (None, 0.6)}, r"rule out .* area 'UIL'.* 0\.614 and 1\.18\. Likewise 'UIH'\."),
        ({"ratio": (1.13, 2)}, "rule out .* area 'RNL'"),
        ({"ratio": (1, 0.5)}, "not from 1 to 0.5"),
        ({"ratio": (-1, 1)}, "zero or more"),
        ({"ratio": (np.nan, 1)}, "zero or more"),
        ({"ratio": 1}, "takes a pair"),
        ({"ratio": {"UCX": (0, 1)}}, "no area 'UCX'"),
        ({"ratio": ("least", 1)}, "no column 'least'"),
        ({"strength": -1}, "zero or more"),
        ({"response_strength": (1, 2, 3)}, "zero or more"),
    ],
)
def test_refusals(ncs, options, message):
    with pytest.raises(ValueError, match=message):
        ni.bounds(ncs, **options)


def test_the_joint_set_spans_the_bounds_without_filling_them(ncs):
    joint, each = ni.joint_bounds(ncs, 2), ni.bounds(ncs, 2)
    np.testing.assert_allclose(joint.loc[0, "lower"], each["lower"])
    np.testing.assert_allclose(joint.loc[1, "upper"], each["upper"])
    assert (joint.loc[0, "upper"] < each["upper"]).all()
    assert joint.loc[(0.5, "RIL")].tolist() == pytest.approx([12 / 56, 19 / 56])
    with pytest.raises(ValueError, match="from 0 to 1"):
        ni.joint_bounds(ncs, prior_means=[2])


def test_cautious_intervals_join_the_exact_intervals_of_the_two_extremes():
    found = ni.cautious_intervals(table([(100, 60, 18)]), prob=0.9).iloc[0]
    assert found["lower"] == pytest.approx(stats.binomtest(18, 100).proportion_ci(0.9).low)
    assert found["upper"] == pytest.approx(stats.binomtest(58, 100).proportion_ci(0.9).high)


@pytest.mark.parametrize("known", [False, True])
def test_cautious_intervals_cover_by_enumeration(known):
    n = 60
    rows = np.array([(n, r, x) for r in range(n + 1) for x in range(r + 1)])
    allowed = ni.bounds(table(rows))
    cells = np.column_stack([rows[:, 2], rows[:, 1] - rows[:, 2], n - rows[:, 1]])
    for rates in [(0.3, 0.3), (0.2, 0.4), (0.95, 0.95), (1, 0.8), (0.5, 1)]:
        ratio = rates[0] / rates[1]
        kept = (allowed["ratio_lower"] <= ratio) & (ratio <= allowed["ratio_upper"]) | (not known)
        found = ni.cautious_intervals(table(rows[kept]), ratio=(ratio, ratio) if known else None)
        for p in np.linspace(0.05, 0.95, 19):
            seen = [p * rates[0], (1 - p) * rates[1]]
            chances = stats.multinomial.pmf(cells[kept], n, [*seen, 1 - sum(seen)])
            covered = (found["lower"] <= p) & (p <= found["upper"])
            assert chances @ covered / chances.sum() >= 0.95


def test_command(cli, ncs, tmp_path):
    file = tmp_path / "ncs.csv"
    ncs.to_frame().assign(most=1).to_csv(file)
    for options, expected in [
        (["--ratio-max", 1], ni.bounds(ncs, ratio=(None, 1))),
        (
            ["--ratio-max", "most", "--prob", 0.9],
            ni.cautious_intervals(ncs, ratio=(0, 1), prob=0.9),
        ),
    ]:
        code, output, _ = cli("bounds", file, "--format", "csv", *options)
        assert code == 0
        np.testing.assert_allclose(pd.read_csv(io.StringIO(output), index_col=0), expected)
    code, output, errors = cli("bounds", file, "--ratio-min", 2)
    assert (code, output) == (2, "") and "rule out" in errors
    assert cli("bounds", file, "-o", file)[0] == 2


def test_the_command_imports_nothing_heavy(ncs, tmp_path):
    ncs.to_frame().to_csv(file := tmp_path / "ncs.csv")
    command = [sys.executable, "-X", "importtime", "-m", "nonignorable", "bounds", file]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "pandas" in imported and "UCL" in done.stdout
    assert not imported & {"pymc", "pytensor", "numba", "xarray", "scipy.stats", "matplotlib"}
