"""The selection models as ordinary PyMC models. All records here are synthetic."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pytensor.compile import Mode
from scipy import stats

import nonignorable as ni
from nonignorable.inference.density import Density

Heterogeneous, Homogeneous = ni.models.HeterogeneousSelection, ni.models.HomogeneousSelection
FIXED = {
    "q_mean": 0.4,
    "q_concentration": 8.0,
    "selection_mean": -3.0,
    "selection_concentration": 0.5,
    "theta_concentration": 6.0,
}
PLAIN = {"mode": Mode(linker="py", optimizer="merge")}
MODELS = {
    "heterogeneous": Heterogeneous(bins=3),
    "homogeneous": Homogeneous(bins=3),
    "mle": Heterogeneous(bins=3, theta_prior="mle"),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@pytest.fixture(scope="module")
def units():
    """The second area has two weights, and so leaves a bin unused."""
    cells = {("a", 0): (3, 6, 9), ("a", 1): (8, 4, 1), ("b", 0): (2, 0, 7), ("b", 1): (6, 0, 3)}
    area, outcome, weight = zip(
        *(
            (*key, weight)
            for key, counts in cells.items()
            for weight in np.repeat([10, 16, 40], counts)
        ),
        strict=True,
    )
    return ni.Units({"area": area, "outcome": outcome, "weight": weight}, weight="weight")


def fixed(model):
    return {name: FIXED[name] for name in model.priors}


@each_model
def test_pymc_scores_and_predicts_from_a_fits_draws(model, units):
    fit = ni.fit(model, units, hyperparameters=fixed(model), draws=150, seed=1)
    tree, declared = fit.idata, pm.do(model.build(units), fixed(model))
    options = {"model": declared, "progressbar": False, "compile_kwargs": PLAIN}
    scores = pm.compute_log_likelihood(tree, extend_inferencedata=False, **options)

    counts = tree["observed_data"]["bin_counts"].values
    masses = tree["posterior"]["theta"].values.reshape(4, 150, *counts.shape)
    masses = masses / declared["bin_weight"].get_value()[:, None]
    chances = masses / masses.sum(axis=-1, keepdims=True)
    by_hand = stats.multinomial.logpmf(counts, counts.sum(axis=-1), chances)
    np.testing.assert_allclose(scores["bin_counts"], by_hand, atol=1e-6)

    drawn = pm.sample_posterior_predictive(tree, random_seed=1, **options)["posterior_predictive"]
    drawn, expected = drawn["bin_counts"].values, chances * counts.sum(axis=-1, keepdims=True)
    error = (drawn - expected).reshape(600, -1)
    assert (np.abs(error.mean(axis=0)) <= 4.5 * error.std(axis=0) / np.sqrt(600)).all()


@each_model
def test_the_prior_predictive_is_what_the_model_simulates(model, units):
    declared = pm.do(model.build(units), fixed(model))
    drawn = pm.draw(declared["theta"], 600, random_seed=1, **PLAIN)
    settings = {name: np.full(20_000, value) for name, value in fixed(model).items()}
    exact = model._binned(units).draw(settings, False, np.random.default_rng(1))["theta"]
    drawn, exact = drawn.reshape(600, -1), exact.reshape(20_000, -1)
    for ours, theirs in zip(drawn.T, exact.T, strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-4


@pytest.mark.parametrize("model", [MODELS["homogeneous"], MODELS["mle"]], ids=["tilted", "mle"])
def test_the_collapsed_form_is_the_full_one_summed_out(model, units):
    """By Gelfand and Dey's identity, the mean of g / joint over posterior draws is 1 / evidence."""
    fit = ni.fit(model, units, hyperparameters=fixed(model), draws=1500, seed=1)
    posterior = fit.idata["posterior"].to_dataset()
    declared = pm.do(model.build(units), fixed(model))

    shares = posterior["shares"].values.reshape(6000, *posterior["shares"].shape[2:])
    rng, q = np.random.default_rng(1), posterior["q"].values.reshape(6000, -1)
    with np.errstate(divide="ignore"):
        ratios = np.log(shares[..., 1:] / shares[..., :1]).reshape(6000, -1)
    ratios = np.where(np.isfinite(ratios), ratios, rng.normal(size=ratios.shape))
    points = np.column_stack([np.log(q / (1 - q)), ratios])
    narrow = stats.multivariate_normal(points.mean(axis=0), 0.7 * np.cov(points.T))
    collapsed = pm.do(model.collapsed(units), fixed(model)).logp().eval(**PLAIN)
    terms = np.exp(narrow.logpdf(points) - Density(declared).logp(points) + collapsed)
    assert terms.mean() == pytest.approx(1, abs=4.5 * stats.sem(terms))
    assert stats.sem(terms) < 0.03


def test_a_posterior_without_shares_can_be_given_them(units):
    model = MODELS["heterogeneous"]
    posterior = ni.fit(model, units, hyperparameters=fixed(model), seed=1).idata["posterior"]
    earlier = posterior.to_dataset().drop_vars("shares")
    added = model.derive(units, earlier, np.random.default_rng(1))
    assert list(added) == ["shares"]
    xr.testing.assert_allclose(added["shares"].variable, posterior["shares"].variable)
