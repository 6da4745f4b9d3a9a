"""Laplace's approximation is exact for normal models, whose answers are known."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import nonignorable as ni
from nonignorable.inference import empirical_bayes, laplace
from nonignorable.models.base import Fitting

Y = np.array([1.2, -0.7, 3.1, 0.4, 2.2, -1.5, 0.9, 4.0])


@dataclass(frozen=True)
class Normals(ni.models.Model):
    """y ~ Normal(effect, 1), with effects that are independent or else sum along the areas."""

    linked: bool = False

    def default_priors(self):
        return {"mean": ni.Prior("Normal", mu=0, sigma=1), "sd": ni.Prior("HalfNormal", sigma=1)}

    def _fitting(self, y):
        return Fitting(laplace=True)

    def build(self, y):
        with pm.Model(coords={"area": range(len(y))}) as model:
            mean, sd = (prior.variable(name) for name, prior in self.priors.items())
            raw = pm.Normal("raw", dims="area")
            effect = mean + sd * (raw.cumsum() if self.linked else raw)
            pm.Normal("y", effect, 1, observed=pm.Data("seen", y, dims="area"), dims="area")
        return model


def estimate(model, y, fixed=None, optimizer="direct", objective="likelihood"):
    settings = {"hyperparameters": fixed or {}, "optimizer": optimizer, "objective": objective}
    return empirical_bayes.estimate(model, y, settings, lambda *_: None)


def test_closed_form():
    found = estimate(Normals(), Y)
    assert found.values == pytest.approx({"mean": Y.mean(), "sd": (Y.var() - 1) ** 0.5}, abs=1e-4)
    assert found.maximum == pytest.approx(stats.norm.logpdf(Y, Y.mean(), Y.std()).sum(), abs=1e-7)
    assert found.boundary == found.flat == ()


def test_a_fixed_hyperparameter_and_a_prior():
    found = estimate(Normals(), Y, {"sd": np.array(2.0)}, objective="posterior")
    assert found.values == pytest.approx({"mean": Y.sum() / (5 + len(Y))}, abs=1e-4)


def test_areas_that_interact_are_integrated_together():
    def loss(at):
        steps = np.arange(1, 9)
        covariance = np.eye(8) + at[1] ** 2 * np.minimum.outer(steps, steps)
        return -stats.multivariate_normal.logpdf(y - at[0], cov=covariance)

    y = Y.cumsum()
    exact, found = optimize.minimize(loss, [0, 1]), estimate(Normals(linked=True), y)
    assert found.maximum == pytest.approx(-exact.fun, abs=1e-6)
    assert list(found.values.values()) == pytest.approx(exact.x, abs=1e-3)


def test_independent_areas_are_integrated_apart():
    assert laplace.Marginal(Normals().build(Y), ["mean", "sd"])._blocks.shape == (8, 1)


def test_boundary_and_flat():
    none = estimate(Normals(), Y / 4)
    assert none.boundary == ("sd",) and none.values["sd"] < 1e-6
    barely = estimate(Normals(), Y / Y.std() * 1.03)
    assert (barely.boundary, barely.flat) == ((), ("sd",))


def test_em_is_refused():
    with pytest.raises(ValueError, match="no EM"):
        estimate(Normals(), Y, optimizer="em")
