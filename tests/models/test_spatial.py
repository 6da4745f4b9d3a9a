"""The sparse spatial field against dense linear algebra and published scaling factors."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from scipy.optimize import brentq
from support.spatial import archipelago, dense_covariance

import nonignorable as ni
from nonignorable.data.neighbours import locate
from nonignorable.inference.density import Density
from nonignorable.models.coordinates import attach
from nonignorable.models.parts import spatial
from nonignorable.models.pc_share import graph_of
from nonignorable.models.priors import Priors, draw_prior

NEAR = archipelago()
COVARIANCE = dense_covariance(NEAR)
# The data are in another order, and lack a mainland area, an island and one of the pair.
AREAS = NEAR.areas.drop(["r1c1", "y", "m"])[::-1]
PLACES = locate(NEAR, AREAS)
FIELD = spatial.Field(NEAR, AREAS)
PRECISION = np.random.default_rng(0).gamma(1, 5, len(AREAS))
SEEN = np.random.default_rng(1).normal(size=len(AREAS))


def effects_covariance(sd, share):
    return sd**2 * (share * COVARIANCE[np.ix_(PLACES, PLACES)] + (1 - share) * np.eye(len(AREAS)))


def test_scaling_factors_are_those_published_for_scotland(real_data):
    labels = pd.read_csv(real_data / "scotland_lip.csv")["district"]
    found = {}
    for name, pairs in pd.read_csv(real_data / "scotland_neighbours.csv").groupby("graph"):
        near = ni.Neighbours(pairs.drop(columns="graph"), areas=labels)
        found[name] = set(graph_of(near).scaling.round(4))
    assert found.pop("connected") == {0.4853}
    assert sorted(map(sorted, found.values())) == [[0.25, 0.4504, 1], [0.4504, 1]]


def test_the_prior_has_the_dense_covariance_and_density():
    given = FIELD.conditional(1.0, 0.5, 0 * SEEN, 0 * SEEN)
    root = np.array([given.field(unit) for unit in np.eye(len(NEAR) - 3)])
    np.testing.assert_allclose(root.T @ root, COVARIANCE, atol=1e-6)
    field = FIELD.draw(np.random.default_rng(0))
    dense = stats.multivariate_normal(cov=COVARIANCE, allow_singular=True)
    assert graph_of(NEAR).log_density(field) == pytest.approx(dense.logpdf(field))


@pytest.mark.parametrize(("sd", "share"), [(0.7, 0.6), (1e-5, 0.5), (3.0, 1 - 1e-9), (1.0, 1e-9)])
def test_the_conditional_is_the_dense_one(sd, share):
    given = FIELD.conditional(sd, share, PRECISION * SEEN, PRECISION)
    total = effects_covariance(sd, share) + np.diag(1 / PRECISION)
    cross = sd * np.sqrt(share) * COVARIANCE[:, PLACES]
    mean = given.field(np.zeros(len(NEAR) - 3))
    root = np.array([given.field(unit) - mean for unit in np.eye(len(NEAR) - 3)])
    np.testing.assert_allclose(mean, cross @ np.linalg.solve(total, SEEN), atol=1e-6)
    left = COVARIANCE - cross @ np.linalg.solve(total, cross.T)
    np.testing.assert_allclose(root.T @ root, left, atol=1e-6)


def test_the_share_has_the_penalised_complexity_prior_of_the_eigenvalues():
    values = np.linalg.eigvalsh(COVARIANCE)[3:] - 1

    def distance(share):
        return np.sqrt((share * values - np.log1p(share * values)).sum())

    def below(share, rate):
        return np.expm1(-rate * distance(share)) / np.expm1(-rate * distance(1))

    defaults = spatial.default_priors(NEAR)
    chosen = Priors(defaults, {"spatial_share": "PCShare(below=0.3, prob=0.9)"})
    for priors, limit, prob in ((defaults, 0.5, 2 / 3), (chosen, 0.3, 0.9)):
        rate = brentq(lambda r, a, b: below(a, r) - b, 1e-3, 50, args=(limit, prob))
        cdf = np.vectorize(lambda share, rate=rate: below(share, rate))
        draws = draw_prior(priors["spatial_share"], np.random.default_rng(0), 20_000)
        assert stats.kstest(draws, cdf).pvalue > 0.001
        with pm.Model():
            variable = priors["spatial_share"].variable("share")
        at = np.array([0.002, 0.1, 0.5, 0.9, 0.99])
        found = np.exp(pm.logp(variable, at).eval(mode="FAST_COMPILE"))
        np.testing.assert_allclose(found, (cdf(at + 1e-5) - cdf(at - 1e-5)) / 2e-5, rtol=0.01)


def test_an_effect_given_the_others_is_the_dense_conditional():
    sd, share, rng = 0.8, 0.7, np.random.default_rng(0)
    field = FIELD.draw(rng)
    effect = rng.normal(*FIELD.parts(field, sd, share))
    posterior = xr.Dataset({"spatial_field": ("map_area", field), "area_sd": sd})
    posterior = posterior.assign(spatial_share=share).expand_dims(chain=1, draw=1)
    mean, spread = FIELD.given_others(posterior, effect[None, None])
    cross = sd * np.sqrt(share) * COVARIANCE[:, PLACES]
    joint = np.block([[COVARIANCE, cross], [cross.T, effects_covariance(sd, share)]])
    component, every = NEAR.components.to_numpy(), np.eye(len(joint))
    for at, place in enumerate(PLACES):
        others = [k for k in range(len(NEAR)) if k != place]
        mates = [k for k in others if component[k] == component[place]]
        held = [every[k] - (every[mates[0]] if k in mates else 0) for k in others]
        held = np.array(held + [every[len(NEAR) + k] for k in range(len(AREAS)) if k != at])
        own = joint[len(NEAR) + at]
        weights = np.linalg.pinv(held @ joint @ held.T, rcond=1e-10) @ held @ own
        assert mean[0, 0, at] == pytest.approx(weights @ held @ np.r_[field, effect], abs=1e-6)
        assert spread[0, 0, at] ** 2 == pytest.approx(own[len(NEAR) + at] - weights @ held @ own)


@pytest.fixture(scope="module")
def declared():
    def coordinates(model, standard):
        field, log_jacobian = FIELD.place(model, standard, PRECISION * SEEN, PRECISION)
        return {"spatial_field": field}, log_jacobian

    with pm.Model() as model:
        priors = spatial.default_priors(NEAR)
        centre, scale = FIELD.declare(*(prior.variable(name) for name, prior in priors.items()))
        pm.Normal("seen", centre, np.sqrt(scale**2 + 1 / PRECISION), observed=SEEN)
        attach(coordinates)
    return model


def test_the_coordinates_leave_the_marginal_posterior_and_a_standard_normal(declared):
    density = Density(declared, anchored=True)
    points = np.random.default_rng(0).normal(size=(4, density.size))
    values = density.values(points)
    sd, share = values["area_sd"], values["spatial_share"]
    priors = density.log_prior(points, ("area_sd", "spatial_share"))
    totals = [
        effects_covariance(*at) + np.diag(1 / PRECISION) for at in zip(sd, share, strict=True)
    ]
    marginal = [stats.multivariate_normal(cov=total).logpdf(SEEN) for total in totals]
    standard = stats.norm.logpdf(points[:, 2:]).sum(axis=1)
    expected = priors + np.log(sd * share * (1 - share)) + marginal + standard
    np.testing.assert_allclose(density.logp(points), expected, atol=1e-6)

    slopes = density.run(density.batched(pt.grad(density.graph(), density.inputs)), points[:1])
    steps = 1e-5 * np.eye(density.size)
    numeric = (density.logp(points[0] + steps) - density.logp(points[0] - steps)) / 2e-5
    np.testing.assert_allclose(np.concatenate([s.ravel() for s in slopes]), numeric, atol=1e-4)


def test_pymc_draws_the_field_from_its_prior(declared):
    draws = pm.draw(declared["spatial_field"], 3000, random_seed=0, mode="FAST_COMPILE")
    variances = np.diag(COVARIANCE)
    error = np.sqrt((np.outer(variances, variances) + COVARIANCE**2) / len(draws))
    assert np.abs((draws.T @ draws / len(draws) - COVARIANCE) / error).max() < 4.5


def test_other_things_are_refused_as_neighbours():
    with pytest.raises(TypeError, match=r"ni\.Neighbours"):
        spatial.default_priors("counties.geojson")
