"""Shift with a follow-up or a known overall proportion, by NUTS on the whole model."""

import numpy as np
import pandas as pd
import pytest
from support.shift import AWKWARD, SMALL, assert_matches_importance_sampling, table

import nonignorable as ni

Shift = ni.models.Shift


def followed(rows, share):
    """A follow-up of every other nonrespondent, in which `share` are positive."""
    reached = np.array([(n - r) // 2 for n, r, _ in rows])
    return table(rows, followed_up=reached, followed_up_positive=np.round(share * reached))


def test_a_follow_up_agrees_with_importance_sampling():
    fit = ni.fit(Shift(), followed(SMALL, 0.7), seed=1)
    assert fit.sampler == "nuts"
    assert_matches_importance_sampling(fit)
    assert "still mostly assumed" in fit.notes[0]


@pytest.mark.parametrize(
    "rows",
    [
        AWKWARD,
        [(1000, 700, 200)],
        [(25, 20, 7)] * 12,
        [(10**6, 700_000, 200_000), *[(100, 70 + i % 7, 12 + i) for i in range(15)]],
    ],
    ids=["awkward", "one", "identical", "huge"],
)
def test_no_table_diverges(rows):
    fit = ni.fit(Shift(), followed(rows, 0.6), seed=1)
    summary = fit.summary()
    assert fit.diagnostics.ok and (summary["lower"] < summary["upper"]).all()
    if rows is not AWKWARD:
        assert "learned from the follow-up" in fit.notes[0]


def test_empirical_bayes_is_refused():
    with pytest.raises(ValueError, match="method='bayes'"):
        ni.fit(Shift(), followed(SMALL, 0.7), method="eb")


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [{}, {"population": [20, 20, 400, 300]}])
def test_an_overall_proportion_agrees_with_importance_sampling(sizes):
    fit = ni.fit(Shift(overall=(0.3, 0.08)), table(SMALL, **sizes), seed=1)
    assert_matches_importance_sampling(fit, overall=(0.3, 0.08))


@pytest.mark.slow
@pytest.mark.parametrize("information", ["none", "overall", "follow-up"])
def test_turnout(real_data, information):
    frame = pd.read_csv(real_data / "cces2016_turnout.csv")
    voted = frame.pop("true_positive").to_numpy()
    truth, roles = voted / frame["sampled"].to_numpy(), {}
    if information == "follow-up":
        rng = np.random.default_rng(1)
        missing, hidden = frame["sampled"] - frame["responded"], voted - frame["positive"]
        frame["reached"] = rng.binomial(missing, 0.05)
        frame["found"] = rng.hypergeometric(hidden, missing - hidden, frame["reached"])
        roles = {"followed_up": "reached", "followed_up_positive": "found"}
    counts = ni.Counts(frame, **roles)
    fit = ni.fit(
        Shift(overall=(0.5546, 0.002) if information == "overall" else None), counts, seed=1
    )
    summary = fit.summary("p_sample")
    covered = ((summary["lower"] <= truth) & (truth <= summary["upper"])).sum()
    width = (summary["upper"] - summary["lower"]).mean()
    if information == "none":
        worst = ni.bounds(counts, 0)
        assert covered >= 48 and width < (worst["upper"] - worst["lower"]).mean()
    else:
        assert covered >= 46 and width <= 0.07
        assert (summary["mean"] - truth).abs().mean() <= 0.012
        assert "was learned from" in fit.notes[0]


def test_leaving_an_area_out_keeps_its_weight_in_the_overall_proportion(ncs):
    model = ni.models.Shift(overall=(0.25, 0.01))
    without = model._without(ncs, 0)
    assert without.sampled[0] == 0
    weights = model.build(without)["weights"].get_value()
    np.testing.assert_allclose(weights, ncs.sampled / ncs.sampled.sum())
