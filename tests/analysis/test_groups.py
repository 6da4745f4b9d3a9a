"""`for_arviz` against closed forms, and ArviZ's functions on what it gives."""

from dataclasses import dataclass

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import nonignorable as ni

SAMPLE = ("chain", "draw")
FIXED = {"p_concentration": 20, "response_mean": 0.8, "response_concentration": 9}
SHORT = {"draws": 400, "chains": 2, "seed": 1}

pytestmark = pytest.mark.filterwarnings("ignore::nonignorable.ConvergenceWarning")


def test_the_groups_match_closed_forms(ncs):
    model = ni.models.Ignorable(priors={"p_mean": "Beta(alpha=2, beta=6)"})
    fit = ni.fit(model, ncs, hyperparameters=FIXED, **SHORT)
    tree = ni.for_arviz(fit, prior_draws=500)
    posterior = tree["posterior"]
    assert list(tree["log_prior"].data_vars) == ["p_mean"]
    exact = stats.beta(2, 6)
    np.testing.assert_allclose(tree["log_prior"]["p_mean"], exact.logpdf(posterior["p_mean"]))
    assert stats.kstest(tree["prior"]["p_mean"].values.ravel(), exact.cdf).pvalue > 0.001
    rates = tree["prior"]["response_rate"].values.ravel()
    assert stats.kstest(rates, stats.beta(7.2, 1.8).cdf).pvalue > 0.001
    expected = {"prior": 0.25 * 0.8, "posterior": posterior["p"] * posterior["response_rate"]}
    for when, share in expected.items():
        error = tree[f"{when}_predictive"]["counts"].sel(cell="positive") / ncs.sampled - share
        assert (abs(error.mean(SAMPLE)) < 4 * error.std(SAMPLE) / np.sqrt(500)).all()
    again = ni.for_arviz(fit, prior_draws=500)
    for group in ("prior", "posterior_predictive"):
        xr.testing.assert_equal(again[group].to_dataset(), tree[group].to_dataset())


def test_a_users_model_gains_a_log_likelihood_and_is_warned_of_its_potential(ncs):
    @dataclass(frozen=True)
    class Tilted(ni.models.Model):
        name, assumption = "tilted", "Every area is alike."

        def default_priors(self):
            return {"p": ni.Prior("Beta", alpha=1, beta=1)}

        def build(self, counts):
            with pm.Model(coords={"area": counts.areas}) as model:
                p = self.priors["p"].variable("p")
                pm.Potential("tilt", -p)
                pm.Binomial("positive", counts.responded, p, observed=counts.positive, dims="area")
            return model

    fit = ni.fit(Tilted(), ncs, sampler="metropolis", **SHORT)
    with pytest.warns(ni.EstimateWarning, match="leave out the potentials 'tilt'"):
        tree = ni.for_arviz(fit, prior_draws=5)
    exact = stats.binom.logpmf(
        ncs.positive, ncs.responded, tree["posterior"]["p"].values[..., None]
    )
    np.testing.assert_allclose(tree["log_likelihood"]["positive"], exact)

    del fit.idata["posterior"]["p"]
    with pytest.raises(ValueError, match="no draws of 'p'"):
        ni.for_arviz(fit)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_scores_as_the_library_does(ncs_fit):
    fits = {name: ncs_fit(name) for name in ("ignorable", "stasny")}
    theirs = az.compare({name: fit.idata for name, fit in fits.items()}, round_to="none")
    # Exact leave-one-out, by refitting. One area's weights are unreliable, which costs accuracy.
    assert theirs["elpd"].to_dict() == pytest.approx(
        {"ignorable": -79.5, "stasny": -80.68}, abs=0.3
    )


def test_expansion_leans_the_way_that_it_says(ncs, ncs_fit):
    model = ni.models.Expansion()
    gamma = [model.simulate([0], seed=seed).truth["gamma"].item() for seed in range(400)]
    assert np.mean(gamma) == pytest.approx(0.69, abs=4 * np.std(gamma) / 20)
    fit = ncs_fit("expansion")
    assert (fit.summary()["mean"] > ncs_fit("ignorable").summary()["mean"]).all()
    assert f"respond {fit.summary('gamma')['mean'].mean():.2f} times" in fit.notes[-1]
    assert "less often" in model.assumption
