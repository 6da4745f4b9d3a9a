"""Models that users wrote against release 0.1.0, through what its manual offered.

Only add to this file. Each model is checked against its exact posterior.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import nonignorable as ni

BY_AREA = ("chain", "draw", "area")


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr("nonignorable.models.registry._added", {})


@dataclass(frozen=True)
class Pooled(ni.models.Model):
    """One proportion for every area."""

    name = "pooled"
    assumption = "Every area is alike, and so are those who did not respond."

    def default_priors(self):
        return {"p_mean": ni.Prior("Beta", alpha=1, beta=1)}

    def build(self, counts):
        with pm.Model(coords={"area": counts.areas}) as model:
            responded = pm.Data("responded", counts.responded, dims="area")
            common = self.priors["p_mean"].variable("p_mean")
            p = pm.Deterministic("p", common + 0 * responded, dims="area")
            pm.Binomial("positive", responded, p, observed=counts.positive, dims="area")
        return model


@dataclass(frozen=True)
class Shrunk(ni.models.CollapsibleModel):
    """A beta-binomial model of known strength, which uses every hook that was offered."""

    strength: float = 20.0

    name = "shrunk"
    assumption = "The missing are like the respondents."

    def default_priors(self):
        return {"p_mean": ni.Prior("Beta", alpha=1, beta=1)}

    def shapes(self, mean):
        return self.strength * mean, self.strength * (1 - mean)

    def build(self, counts):
        with pm.Model(coords={"area": counts.areas}) as model:
            p = pm.Beta("p", *self.shapes(self.priors["p_mean"].variable("p_mean")), dims="area")
            pm.Binomial("positive", counts.responded, p, observed=counts.positive, dims="area")
        return model

    def collapsed(self, counts, *, precise=False):
        with pm.Model(coords={"area": counts.areas}) as model:
            a, b = self.shapes(self.priors["p_mean"].variable("p_mean"))
            n, x = counts.responded, counts.positive
            pm.BetaBinomial("positive", n=n, alpha=a, beta=b, observed=x, dims="area")
        return model

    def restore(self, counts, posterior, rng):
        a, b = self.shapes(posterior["p_mean"].values[..., None])
        p = rng.beta(a + counts.positive, b + counts.responded - counts.positive)
        return xr.Dataset({"p": (BY_AREA, p)})

    def derive(self, counts, posterior, rng):
        return xr.Dataset({"odds": posterior["p"] / (1 - posterior["p"])})

    def log_likelihood(self, counts, posterior):
        shapes = self.shapes(posterior["p_mean"].values[..., None])
        values = stats.betabinom.logpmf(counts.positive, counts.responded, *shapes)
        return xr.DataArray(values, dims=BY_AREA)

    def notes(self, counts, posterior):
        return [f"The strength is {self.strength:g}."]

    def simulate(self, design, *, hyperparameters=None, seed=None):
        rng = np.random.default_rng(seed)
        mean = (hyperparameters or {}).get("p_mean", rng.random())
        p = rng.beta(*self.shapes(mean), len(design.areas))
        table = design.to_frame().assign(positive=rng.binomial(design.responded, p))
        truth = xr.Dataset({"p": ("area", p), "p_mean": mean}, {"area": list(design.areas)})
        return ni.models.Simulation(ni.Counts(table.reset_index()), truth)


@dataclass(frozen=True)
class Sceptical(ni.models.Ignorable):
    """A built-in model with another default prior, and a further note."""

    name = "sceptical"

    def default_priors(self):
        return {**super().default_priors(), "p_mean": ni.Prior("Beta", alpha=30, beta=30)}

    def notes(self, data, posterior):
        return [*super().notes(data, posterior), "Half are expected to be positive."]


@dataclass(frozen=True)
class Tilted(ni.models.Ignorable):
    """A built-in model whose `build` has a further term, worth 50 positives in each area."""

    def build(self, data):
        with super().build(data) as model:
            pm.Potential("tilt", 50 * pm.math.log(model["p"]).sum())
        return model


def assert_means(fit, exact):
    table = fit.summary()
    error = table["sd"] / np.sqrt(min(fit.diagnostics.ess_bulk, 4000))
    assert (abs(table["mean"] - exact) < 4.5 * error).all()


def on_a_grid(counts, strength, prior):
    """The beta-binomial model's exact posterior means, and the mean of greatest likelihood."""
    mean = np.linspace(0, 1, 4001)[1:-1, None]
    n, x = counts.responded, counts.positive
    likelihood = stats.betabinom.pmf(x, n, strength * mean, strength * (1 - mean)).prod(axis=1)
    weights = likelihood * prior.pdf(mean[:, 0])
    means = np.average((x + strength * mean) / (n + strength), axis=0, weights=weights)
    return means, mean[likelihood.argmax(), 0]


def test_the_model_of_the_manual(ncs, tmp_path):
    fit = ni.fit(ni.models.register(Pooled)(), ncs, sampler="metropolis", seed=1)
    assert_means(fit, (ncs.positive.sum() + 1) / (ncs.responded.sum() + 2))
    fit.save(tmp_path / "fit.nc")
    assert ni.load(tmp_path / "fit.nc").model == ni.models.get("pooled")()


def test_a_collapsible_model(ncs, tmp_path):
    model = ni.models.register(Shrunk)(30.0)
    means, likeliest = on_a_grid(ncs, 30, stats.uniform)
    fit = ni.fit(model, ncs, seed=1)
    assert (fit.sampler, fit.notes) == ("metropolis", ("The strength is 30.",))
    assert_means(fit, means)
    assert (fit.summary("odds")["mean"] > fit.summary()["mean"]).all()
    assert ni.loo(fit).elpd == pytest.approx(ni.waic(fit).elpd, abs=0.5)
    assert len(ni.posterior_check(fit, draws=40, seed=1).replicated_statistics) == 40
    eb = ni.fit(model, ncs, method="eb", seed=1)
    assert eb.hyperparameters["p_mean"] == pytest.approx(likeliest, abs=1 / 4000)
    fit.save(tmp_path / "fit.nc")
    assert ni.load(tmp_path / "fit.nc").model == model


def test_a_subclass_of_a_built_in_model(ncs):
    fit = ni.fit(Sceptical(), ncs, hyperparameters={"p_concentration": 30}, seed=1)
    assert_means(fit, on_a_grid(ncs, 30, stats.beta(30, 30))[0])
    assert "Half are expected to be positive." in fit.notes


@pytest.mark.slow
def test_a_subclass_that_rewrites_build_is_fitted_on_it(ncs):
    fixed = {"p_mean": 0.2, "p_concentration": 30, "response_mean": 0.8}
    fit = ni.fit(Tilted(), ncs, hyperparameters=fixed | {"response_concentration": 9}, seed=1)
    assert fit.sampler == "nuts"
    assert_means(fit, (ncs.positive + 6 + 50) / (ncs.responded + 30 + 50))
