import itertools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import nonignorable as ni

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/crime.json").read_text())
PUBLISHED = REFERENCE["published_empirical_bayes"]


def fit_eb(model, counts, **options):
    """The cautions are also the fit's notes, where the tests below look for them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ni.EstimateWarning)
        return ni.fit(model, counts, method="eb", **{"seed": 1, **options})


@pytest.mark.parametrize("seed", range(1, 6))
def test_stasny_reproduces_the_published_column(ncs, seed):
    with pytest.warns(ni.EstimateWarning) as cautions:
        fit = ni.fit("stasny", ncs, method="eb", seed=seed)
    np.testing.assert_allclose(fit.summary()["mean"], PUBLISHED, atol=0.0015)
    assert fit.optimum.maximum == pytest.approx(-73.570, abs=0.001)
    assert fit.optimum.boundary == ("response_negative_concentration",)
    assert fit.optimum.flat == ("response_positive_concentration",)
    assert "boundary" in str(cautions[0].message)
    assert "flat" in str(cautions[1].message)


@pytest.mark.parametrize(
    ("name", "objective"),
    [
        *itertools.product(["ignorable", "stasny"], ["likelihood", "posterior"]),
        pytest.param("expansion", "likelihood", marks=pytest.mark.slow),
    ],
)
def test_em_and_direct_maximisation_agree(ncs, name, objective):
    direct, em = (fit_eb(name, ncs, optimizer=how, objective=objective) for how in ("direct", "em"))
    assert (np.diff(em.optimum.trace) >= 0).all()
    assert em.optimum.trace[-1] > em.optimum.trace[0]
    assert em.optimum.maximum == pytest.approx(direct.optimum.maximum, abs=0.01)
    assert em.hyperparameters["p_mean"] == pytest.approx(
        direct.hyperparameters["p_mean"], abs=0.005
    )


@pytest.mark.parametrize("name", ["ignorable", "stasny", "expansion"])
def test_an_em_step_alone_raises_the_likelihood(ncs, name):
    """The searches that speed EM up could hide a wrong E-step, so this takes one without them."""
    model = ni.models.get(name)()
    start = model._moment_start(ncs)
    expected = model._e_step(ncs, start)

    def moved(steps):
        odds = {k: v / (1 - v) if k.endswith("mean") else v for k, v in start.items()}
        grown = {k: v * np.exp(step) for (k, v), step in zip(odds.items(), steps, strict=True)}
        return {k: v / (1 + v) if k.endswith("mean") else v for k, v in grown.items()}

    def likelihood(values):
        table = np.column_stack(
            [ncs.positive, ncs.responded - ncs.positive, ncs.sampled - ncs.responded]
        )
        return model._marginal(model._shape_rows(values), table, True).sum()

    best = optimize.minimize(lambda steps: -expected(moved(steps))[0], np.zeros(len(start)))
    assert 0 < -best.fun <= likelihood(moved(best.x)) - likelihood(start)


def beta_binomial_optimum(successes, trials, log_prior=lambda concentration: 0):
    def loss(point):
        mean, concentration = special.expit(point[0]), np.exp(point[1])
        shapes = mean * concentration, (1 - mean) * concentration
        return -stats.betabinom.logpmf(successes, trials, *shapes).sum() - log_prior(concentration)

    best = optimize.minimize(loss, [0, 1], method="Nelder-Mead", tol=1e-9).x
    return special.expit(best[0]), np.exp(best[1])


@pytest.mark.parametrize("objective", ["likelihood", "posterior"])
def test_ignorable_agrees_with_scipy(ncs, objective):
    def log_prior(concentration):
        return -2 * np.log1p(concentration) * (objective == "posterior")

    mean, concentration = beta_binomial_optimum(ncs.positive, ncs.responded, log_prior)
    fit = fit_eb("ignorable", ncs, objective=objective)
    found = fit.hyperparameters
    assert (found["p_mean"], found["p_concentration"]) == pytest.approx((mean, concentration), 1e-3)
    table = fit.summary()
    exact = (mean * concentration + ncs.positive) / (concentration + ncs.responded)
    assert (abs(table["mean"] - exact) < 4 * table["sd"] / np.sqrt(4000)).all()


def test_rat_tumours_agree_with_scipy(real_data):
    rats = pd.read_csv(real_data / "rat_tumours.csv")
    fit = fit_eb("ignorable", ni.Counts(rats, "experiment", "n", None, "y"))
    found = fit.hyperparameters["p_mean"], fit.hyperparameters["p_concentration"]
    assert found == pytest.approx(beta_binomial_optimum(rats["y"], rats["n"]), rel=1e-3)


@pytest.mark.parametrize("name", ["ignorable", "stasny", "expansion"])
def test_identical_areas_are_pooled_completely_with_a_warning(name):
    counts = ni.Counts({"area": range(12), "sampled": 25, "responded": 20, "positive": 7})
    with pytest.warns(ni.EstimateWarning) as cautions:
        fit = ni.fit(name, counts, method="eb", seed=1)
    assert "complete pooling" in str(cautions[0].message)
    assert "too narrow" in str(cautions[0].message)
    assert "p_concentration" in fit.optimum.boundary
    assert (fit.summary()["sd"] > 0).all()
    assert "complete pooling" in repr(fit)


def test_a_hyperparameter_fixed_by_hand_is_left_alone(ncs):
    fit = fit_eb("ignorable", ncs, hyperparameters={"p_concentration": 10})
    assert fit.hyperparameters["p_concentration"] == 10
    assert set(fit.optimum.values) == {"p_mean", "response_mean", "response_concentration"}
    assert fit.sampler == "exact"
