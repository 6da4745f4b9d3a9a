"""What follows from a fit of Multilevel, against sums over its draws written out here."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy.special import expit
from support.multilevel import records, saved

import nonignorable as ni

FRAME, FIT = records(), saved()
DRAWS = {k: v.values.reshape(-1, *v.shape[2:]) for k, v in FIT.idata["posterior"].items()}
JOBS = list(pd.unique(FRAME["job"]))
CELLS = pd.MultiIndex.from_product(
    [list("ABCDE"), [20, 40, 60], JOBS], names=["area", "age", "job"]
)
CELLS = CELLS.to_frame(index=False).assign(N=lambda cells: 10**6 * (1 + cells.index % 4))


def by_hand(cells, integrated=True):
    """By draw and cell, the chance of being positive in a new cluster."""
    area, job = cells["area"].map("ABCDE".index), cells["job"].map(JOBS.index)
    age = (cells["age"].to_numpy() - FRAME["age"].mean()) / FRAME["age"].std(ddof=0)
    z = np.linspace(-6, 6, 41)[:, None, None]
    mass = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()

    def chance(prefix, shift=0):
        at = {name.removeprefix(prefix): v for name, v in DRAWS.items() if name.startswith(prefix)}
        odds = at["intercept"][:, None] + at["coefficients"][:, :1] * age + shift
        odds += at["area_effect"][:, area] + at["job_effect"][:, job]
        sd = np.hypot(at["cluster_sd"], at["coefficients"][:, 1])[:, None]
        return (mass * expit(odds + integrated * sd * z)).sum(axis=0)

    rate = chance("response_")
    return rate * chance("") + (1 - rate) * chance("", DRAWS["area_shift"][:, area])


def test_a_large_population_averages_the_cells_with_clusters_integrated_out():
    found = ni.predict_mean(FIT, CELLS, by="age", count="N").set_index(["area", "age"])
    for integrated in (True, False):
        totals = pd.DataFrame(by_hand(CELLS, integrated).T).mul(CELLS["N"], axis=0)
        keys = [CELLS["area"], CELLS["age"]]
        shares = totals.groupby(keys).sum().div(CELLS["N"].groupby(keys).sum(), axis=0)
        agrees = np.allclose(found["mean"], shares.mean(axis=1), atol=3e-4, rtol=0)
        assert agrees == integrated
        assert not integrated or np.allclose(found["sd"], shares.std(axis=1), atol=3e-4, rtol=0)
    assert not found[["unsampled", "unsampled_levels"]].any(axis=None)


def test_order_types_and_the_scale_of_weights_change_nothing():
    first = ni.predict_mean(FIT, CELLS.assign(N=CELLS["N"] / 7), count="N")
    other = CELLS.assign(N=CELLS["N"] / CELLS["N"].sum()).sample(frac=1, random_state=0)
    second = ni.predict_mean(FIT, other.astype({"job": "category", "age": str}), count="N")
    np.testing.assert_allclose(first[["mean", "lower"]], second[["mean", "lower"]], atol=1e-9)


def test_the_sample_as_its_own_population_gives_p_sample():
    found, own = ni.predict_mean(FIT, FRAME), FIT.summary("p_sample")
    assert (np.abs(found["mean"].to_numpy() - own["mean"]) < 4 * own["sd"] / 20).all()
    known = FRAME.groupby("area")["outcome"].agg(["sum", "count", "size"])
    assert (found["lower"].to_numpy() >= known["sum"] / known["size"]).all()
    assert found["responded"].tolist() == known["count"].tolist()


def test_unsampled_areas_and_levels_are_flagged_and_less_certain():
    more = [CELLS[CELLS["area"] == "A"].assign(area="New"), CELLS[:1].assign(job="z", N=10**8)]
    found = ni.predict_mean(FIT, pd.concat([CELLS, *more]), count="N").set_index("area")
    plain = ni.predict_mean(FIT, pd.concat([CELLS, more[1].assign(job=JOBS[0])]), count="N")
    assert found["unsampled"].to_dict() == dict.fromkeys("ABCDE", False) | {"New": True}
    assert found.index[found["unsampled_levels"]].tolist() == ["A"]
    assert found.loc["New", "sd"] > found.loc["B":"E", "sd"].max()
    assert found.loc["A", "sd"] > plain["sd"][0]


def test_one_unseen_cluster_is_less_certain_than_many():
    rest = CELLS.assign(N=100)
    sds = [
        ni.predict_mean(FIT, pd.concat([FRAME.assign(N=1), rest.assign(psu=psu)]), count="N")["sd"]
        for psu in (100 + rest.index // 9, 100 + rest.index)
    ]
    assert (sds[0] > sds[1]).all()


def test_a_known_total_is_matched_on_the_population_and_not_on_a_part():
    fit = replace(FIT, model=replace(FIT.model, overall=(0.45, 0.05)))
    older = CELLS.assign(N=CELLS["N"] * np.where(CELLS["age"] == 60, 2, 1) / 7)
    sizes = FRAME.groupby("area")["wt"].sum()
    target = np.average(DRAWS["p"], axis=1, weights=sizes).mean()

    def whole(fitted, table):
        found = ni.predict_mean(fitted, table, count="N")
        return np.average(found["mean"], weights=found["population"])

    assert whole(fit, older) == pytest.approx(target, abs=1e-3)
    assert abs(whole(FIT, older) - target) > 5e-3
    with pytest.warns(ni.DataWarning, match="not made to match.*age"):
        part = older[older["age"] > 20]
        assert whole(fit, part) == pytest.approx(whole(FIT, part))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (CELLS[CELLS["area"] != "C"], "nobody in 'C'"),
        (CELLS.drop(columns="job"), "In the population.*job"),
        (CELLS.assign(N=-CELLS["N"]), "negative"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(ni.DataError, match=message):
        ni.predict_mean(FIT, table, count="N")


def test_sampled_people_whom_the_table_lacks_are_mentioned():
    with pytest.warns(ni.DataWarning, match="not counted as known"):
        ni.predict_mean(FIT, CELLS.assign(N=CELLS["N"] * (CELLS.index > 0)), count="N")


def test_sensitivity_spans_the_fit_and_tipping_points_lie_on_it():
    table = ni.sensitivity(FIT, [-30, 0, 30])["mean"].unstack()
    missed = 1 - FIT.summary("response_rate")["mean"]
    np.testing.assert_allclose(table[30] - table[-30], missed, atol=1e-6)
    ends = ni.sensitivity(FIT, [-30, 30], var="p_sample")["mean"].unstack()
    np.testing.assert_allclose(ends[-30], FRAME["outcome"].fillna(0).groupby(FRAME["area"]).mean())
    np.testing.assert_allclose(ends[30], FRAME["outcome"].fillna(1).groupby(FRAME["area"]).mean())

    threshold = table.loc["B", 0] + 0.02
    tip = ni.tipping_points(FIT, threshold, prob=0.2).loc["B"]
    at = ni.sensitivity(FIT, tip[["lower", "shift", "upper"]].tolist(), prob=0.2).loc["B"]
    crossed = [at["upper"].iloc[0], at["mean"].iloc[1], at["lower"].iloc[2]]
    np.testing.assert_allclose(crossed, threshold, atol=2e-3)  # The gap between two draws.


def test_the_other_analyses_and_plots_take_it(tmp_path):
    sizes = FRAME.groupby("area")["wt"].sum()
    region = ni.aggregate(FIT, var="p")["mean"].item()
    assert region == pytest.approx(np.average(DRAWS["p"], axis=1, weights=sizes).mean())
    heard = FRAME.dropna(subset="outcome")
    direct = (heard["wt"] * heard["outcome"]).groupby(heard["area"]).sum() / heard.groupby("area")[
        "wt"
    ].sum()
    np.testing.assert_allclose(FIT.summary()["direct"], direct)
    check = ni.posterior_check(FIT, draws=40, seed=1)
    assert {"direct", "weighted_direct", "response_rate"} <= set(check.replicated)
    assert not check.statistics.loc["mean of direct", "outside"]
    for plot in (
        ni.plots.estimates,
        ni.plots.shrinkage,
        ni.plots.sensitivity,
        ni.plots.prior_posterior,
    ):
        assert plot(FIT).axes
    plt.close("all")
    FIT.save(tmp_path / "again.nc")
    assert ni.load(tmp_path / "again.nc").model == FIT.model
