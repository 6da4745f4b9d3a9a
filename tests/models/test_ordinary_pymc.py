"""Every registered model is an ordinary PyMC model, and every fit an ordinary ArviZ tree.

Each model is tried with the options and data of its saved fixture, so a new one needs no entry.
"""

import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from pytensor.compile import Mode

import nonignorable as ni
from nonignorable.models.registry import BUILT_IN

FIXTURES = Path(__file__).parents[1] / "fixtures"
SAMPLE = ("chain", "draw")
INTERPRETED = {"compile_kwargs": {"mode": Mode(linker="py", optimizer="merge")}}


@pytest.fixture(scope="module", params=BUILT_IN)
def saved(request):
    return ni.load(min(FIXTURES.glob(f"format-*/{request.param}.nc")))


@pytest.fixture(scope="module")
def declared(saved):
    return saved.model.build(saved.data)


@pytest.fixture(scope="module")
def fitted(saved):
    """A fresh fit, and its tree with every group."""
    with warnings.catch_warnings():
        # Too short for the diagnostics. The comparisons allow for its effective size.
        warnings.simplefilter("ignore", ni.ConvergenceWarning)
        warnings.simplefilter("error", ni.EstimateWarning)
        fit = ni.fit(saved.model, saved.data, draws=200, chains=2, seed=1)
        return fit, ni.for_arviz(fit, prior_draws=200)


def total_log_likelihood(idata, declared):
    logs = pm.compute_log_likelihood(
        idata, model=declared, extend_inferencedata=False, progressbar=False, **INTERPRETED
    )
    return sum(log.sum(set(log.dims) - set(SAMPLE), skipna=False) for log in logs.values())


def assert_agree(ours, theirs):
    """Two sets of draws have the same means, within five Monte Carlo errors."""
    pair = [draws.astype(float).rename("x") for draws in (ours, theirs)]
    assert all(np.isfinite(draws).all() for draws in pair)
    inverse = sum(1 / az.ess(x.to_dataset(), method="mean")["x"].fillna(400) for x in pair)
    variance = (pair[0].var(SAMPLE) + pair[1].var(SAMPLE)) / 2
    gap = abs(pair[0].mean(SAMPLE) - pair[1].mean(SAMPLE))
    assert (gap <= 5 * np.sqrt(variance * inverse) + 1e-9).all()


def test_it_says_whose_it_is_and_when_to_use_it(saved):
    assert all(vars(type(saved.model)).get(name) for name in ("source", "use"))


def test_its_graph_and_printed_form_show_the_model(saved, declared):
    observed = [variable.name for variable in declared.observed_RVs]
    assert observed and "observed" not in observed
    assert not declared.potentials, "ArviZ and forward sampling cannot see a potential."
    assert "CustomDist" not in declared.str_repr()
    graph = pm.model_to_graphviz(declared).source
    assert all(f"-> {name}\n" in graph for name in observed)
    assert all(f"{name} ->" in graph for name in saved.model.priors if name in declared)


@pytest.mark.slow
def test_prediction_learns_from_the_data(declared, fitted):
    tree = fitted[1]
    for name in (variable.name for variable in declared.observed_RVs):
        seen = tree["observed_data"][name]
        before, after = (tree[f"{when}_predictive"][name] for when in ("prior", "posterior"))
        assert before.shape[2:] == after.shape[2:] == seen.shape
        assert np.isfinite(before).all() and np.isfinite(after).all()
        assert abs(after - seen).mean() < abs(before - seen).mean()
        # The mean squared residual is at most about 1 in a model that fits.
        assert ((after.mean(SAMPLE) - seen) ** 2).mean() < 2 * after.var(SAMPLE).mean()
    for name, draws in tree["prior"].data_vars.items():
        assert not np.isnan(draws).any(), name


@pytest.mark.slow
def test_pymcs_own_sampler_agrees_with_the_fit(declared, fitted):
    """They are compared on what the data identify, since NUTS may keep to one mode."""
    fit = fitted[0]
    if isinstance(fit.model, ni.models.Stasny):
        # With its concentrations free, plain NUTS diverges, and misses even these means by half a
        # posterior sd while reporting hundreds of effective draws. So it is no reference there.
        held = {name: 50.0 for name in fit.model.priors if name.endswith("_concentration")}
        fit = ni.fit(fit.model, fit.data, hyperparameters=held, seed=1)
        declared = pm.do(declared, held)
    free = [variable.name for variable in declared.free_RVs]
    theirs = pm.sample(
        150,
        tune=150,
        chains=2,
        cores=1,
        var_names=free,
        model=declared,
        random_seed=1,
        progressbar=False,
    )
    assert_agree(*(total_log_likelihood(idata, declared) for idata in (fit.idata, theirs)))
    options = {"model": declared, "random_seed": 1, "progressbar": False, **INTERPRETED}
    ours, theirs = (
        pm.sample_posterior_predictive(idata, **options)["posterior_predictive"]
        for idata in (fit.idata, theirs)
    )
    for name in ours.data_vars:
        assert_agree(ours[name], theirs[name])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore:DataTree.ds")
def test_arviz_reads_the_tree(fitted):
    fit, tree = fitted
    assert "prior" not in fit.idata.children
    xr.testing.assert_identical(tree["posterior"].to_dataset(), fit.idata["posterior"].to_dataset())
    top = [name for name in tree["log_prior"].data_vars if tree["posterior"][name].ndim == 2]
    summary = az.summary(tree, var_names=top, round_to="none")
    assert summary["mean"].tolist() == pytest.approx(
        [fit.idata["posterior"][n].values.mean() for n in top]
    )
    assert (az.psense_summary(tree, var_names=top)["likelihood"] > 0).any()
    (scored,) = tree["log_likelihood"].data_vars.values()
    assert -np.inf < az.loo(tree).elpd < np.log(np.exp(scored).mean(SAMPLE)).sum()
    first = next(iter(tree["posterior_predictive"].data_vars))
    az.plot_ppc_dist(tree, var_names=first, kind="ecdf", num_samples=5)
    az.plot_prior_posterior(tree, var_names=top[0], kind="ecdf")
    assert [bool(plt.figure(n).axes[0].lines) for n in plt.get_fignums()[-2:]] == [True, True]
    plt.close("all")
