"""`fit` and what it returns, on the count models."""

import signal
import subprocess
import sys
import time
from dataclasses import dataclass

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import nonignorable as ni
from nonignorable.common import progress as _progress
from nonignorable.inference import graphs, proposal

COUNT_MODELS = ["ignorable", "stasny", "expansion"]


def test_importing_the_package_does_not_import_pymc():
    code = "import sys, nonignorable as ni; ni.datasets.ncs(); sys.exit('pymc' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_every_public_name_exists():
    for module in (ni, ni.models, ni.datasets, ni.studies):
        assert all(getattr(module, name) is not None for name in module.__all__)


def test_the_same_seed_gives_the_same_draws_on_any_number_of_cores(ncs, ncs_fit):
    again = ni.fit("stasny", ncs, seed=1, cores=1)
    xr.testing.assert_identical(again.idata, ncs_fit("stasny").idata)


def test_a_fit_without_a_seed_records_the_one_it_chose(ncs):
    first, other = ni.fit("ignorable", ncs), ni.fit("ignorable", ncs)
    again = ni.fit(first.model, first.data, **first.settings)
    xr.testing.assert_identical(again.idata, first.idata)
    assert not other.idata.posterior["p"].equals(first.idata.posterior["p"])


def test_summary_is_in_input_order_beside_the_direct_estimate(ncs, ncs_fit):
    table = ncs_fit("ignorable").summary()
    assert list(table.index) == list(ncs.areas)
    assert list(table.columns[:6]) == ["direct", "mean", "sd", "lower", "upper", "cv"]
    np.testing.assert_allclose(table["direct"], ncs.positive / ncs.responded)


@pytest.mark.parametrize("kind", ["eti", "hdi"])
def test_intervals_are_those_of_arviz(ncs_fit, kind):
    fit = ncs_fit("stasny")
    expected = getattr(az, kind)(fit.idata, var_names="p", prob=0.9)["p"].values
    np.testing.assert_allclose(fit.summary(prob=0.9, kind=kind)[["lower", "upper"]], expected)


def test_arviz_takes_the_draws_as_they_are(ncs_fit):
    fit = ncs_fit("ignorable")
    assert isinstance(fit.idata, xr.DataTree)
    table = az.summary(fit.idata, var_names=["p", "p_mean"], round_to="none")
    assert table.loc["p[UCL]", "mean"] == pytest.approx(fit.summary().loc["UCL", "mean"])
    assert fit.idata.log_likelihood["counts"].shape == (4, 1000, 10)


def test_a_failure_warns_and_shows_wherever_the_results_do(ncs):
    with pytest.warns(ni.ConvergenceWarning, match="Try draws="):
        fit = ni.fit("ignorable", ncs, draws=20, seed=1)
    with pytest.warns(ni.ConvergenceWarning):
        assert not fit.summary()["diagnostics_ok"].any()
    assert "DIAGNOSTICS FAILED" in repr(fit)
    assert "DIAGNOSTICS FAILED" in fit._repr_html_()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "ml"}, "'bayes', 'eb'"),
        ({"sampler": "nut"}, "Did you mean 'nuts'"),
        ({"draws": 2.5}, "draws must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"optimizer": "em"}, "only with method='eb'"),
        ({"hyperparameters": {"pmean": 0.2}}, "Did you mean 'p_mean'"),
        ({"hyperparameters": {"p_mean": 1.2}}, "between 0 and 1"),
        ({"hyperparameters": {"p_mean": [0.2, 0.3]}}, "takes 1 value"),
    ],
)
def test_bad_settings_are_refused(ncs, options, words):
    with pytest.raises(ValueError, match=words):
        ni.fit("ignorable", ncs, **options)


def test_a_bare_frame_is_refused_with_advice(ncs):
    with pytest.raises(ni.DataError, match=r"ni\.Counts\(frame\)"):
        ni.fit("ignorable", ncs.to_frame())


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"tau": "Gamma(alpha=1, beta=1)"}, "'p_mean', 'p_concentration'"),
        ({"p_mean": "Normal(mu=0, sigma=1)"}, "lies between 0 and 1"),
        ({"p_mean": "Beta(alpha=-1, beta=1)"}, "not a usable prior"),
        ({"p_mean": "Beta(alpha=exit(), beta=1)"}, "is not a prior"),
        ({"p_mean": 0.3}, "hyperparameters="),
    ],
)
def test_bad_priors_are_refused(priors, words):
    with pytest.raises(ValueError, match=words):
        ni.models.Stasny(priors=priors)


def p_mean_on_a_grid(counts, prior):
    """The posterior mean and sd of p_mean with p_concentration at 50."""
    grid = np.linspace(0.0005, 0.9995, 1000)
    shapes = 50 * grid[:, None], 50 * (1 - grid[:, None])
    likelihood = stats.betabinom.logpmf(counts.positive, counts.responded, *shapes).sum(axis=1)
    weights = special.softmax(likelihood + prior.logpdf(grid))
    return weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)


def assert_mean(draws, mean, sd):
    assert float(draws.mean()) == pytest.approx(mean, abs=4 * sd / np.sqrt(az.ess(draws.values)))


@pytest.mark.parametrize("sampler", ["metropolis", pytest.param("nuts", marks=pytest.mark.slow)])
def test_a_changed_prior_and_a_fixed_value_reach_the_sampler(ncs, sampler):
    model = ni.models.Ignorable(priors={"p_mean": ni.Prior("Beta", alpha=200, beta=200)})
    fit = ni.fit(model, ncs, sampler=sampler, hyperparameters={"p_concentration": 50}, seed=1)
    assert_mean(fit.idata.posterior["p_mean"], *p_mean_on_a_grid(ncs, stats.beta(200, 200)))
    assert fit.hyperparameters["p_concentration"] == 50

    compiled = set(graphs._compiled)
    fewer = ncs._take(np.arange(6))
    fit = ni.fit(model, fewer, sampler=sampler, hyperparameters={"p_concentration": 50}, seed=2)
    assert_mean(fit.idata.posterior["p_mean"], *p_mean_on_a_grid(fewer, stats.beta(200, 200)))
    assert set(graphs._compiled) == compiled  # A new graph adds a key, even to a full cache.


def test_the_step_works_in_pm_sample(ncs):
    with pm.do(ni.models.Ignorable().collapsed(ncs), {"p_concentration": 50.0}):
        step = ni.IndependenceMetropolis()
        idata = pm.sample(step=step, tune=20, chains=2, cores=1, random_seed=1, progressbar=False)
    assert_mean(idata.posterior["p_mean"], *p_mean_on_a_grid(ncs, stats.uniform()))


def test_the_proposal_finds_a_small_distant_mode():
    far = stats.multivariate_normal([4, -3, 4], 0.2)
    near = stats.multivariate_normal([-1, 0, 0], 0.5)

    def logp(points):
        return np.logaddexp(np.log(0.1) + far.logpdf(points), np.log(0.9) + near.logpdf(points))

    rng = np.random.default_rng(0)
    mixture = proposal.Learner(logp, np.zeros(3), rng).proposal
    points = mixture.draw(20_000, rng)
    weights = np.exp(logp(points) - mixture.log_density(points))
    for values, expected in ((weights, 1), (weights * (points[:, 0] > 2), 0.1)):
        assert values.mean() == pytest.approx(expected, abs=4 * stats.sem(values))


@pytest.mark.parametrize("size", [5, 16])
def test_a_proposal_learned_from_the_mode_takes_few_evaluations(size):
    """The target is the log odds of independent Beta(4, 12) variables, so its evidence is known."""
    counts = []

    def logp(points):
        counts.append(len(points))
        terms = 4 * special.log_expit(points) + 12 * special.log_expit(-points)
        return (terms - special.betaln(4, 12)).sum(axis=1)

    rng, start = np.random.default_rng(0), np.zeros(size)
    mixture = proposal.Learner(logp, start, rng, origins=[start]).proposal
    assert sum(counts) < 600 * size
    points = mixture.draw(20_000, rng)
    weights = np.exp(logp(points) - mixture.log_density(points))
    assert weights.mean() == pytest.approx(1, abs=4 * stats.sem(weights))
    assert weights.mean() ** 2 / (weights**2).mean() > 0.5


@pytest.mark.parametrize("name", COUNT_MODELS)
def test_pymc_draws_from_the_declared_model_as_simulate_does(ncs, name):
    model = ni.models.get(name)()
    fixed = {k: 0.6 if k.endswith("mean") else 3.0 for k in model.priors}
    design = ni.Counts({"area": range(3000), "sampled": 30, "responded": 0, "positive": 0})
    simulated = model.simulate(design, hyperparameters=fixed, seed=1).data
    for declared in (model.build(design), model.collapsed(design)):
        drawn = pm.draw(pm.do(declared, fixed)["counts"], random_seed=1, mode="FAST_COMPILE")
        assert stats.ks_2samp(drawn[:, 0], simulated.positive).pvalue > 1e-3
        assert stats.ks_2samp(30 - drawn[:, 2], simulated.responded).pvalue > 1e-3


@pytest.mark.parametrize("name", COUNT_MODELS)
def test_pymc_graphs_the_declared_model(ncs, name):
    assert "p_mean --> p" in pm.model_to_mermaid(ni.models.get(name)().build(ncs))


@dataclass(frozen=True)
class Benchmarked(ni.models.Ignorable):
    def build(self, data):
        with super().build(data) as model:
            pm.Normal("benchmark", model["p"][0], 0.001, observed=0.3)
        return model


@pytest.mark.slow
def test_an_extended_model_is_fitted_as_extended(ncs):
    fixed = {"p_concentration": 50, "response_concentration": 50}
    fit = ni.fit(Benchmarked(), ncs, hyperparameters=fixed, seed=1)
    assert fit.sampler == "nuts"
    assert fit.summary()["mean"].iloc[0] == pytest.approx(0.3, abs=0.001)


def test_a_progress_bar_goes_to_standard_error(ncs, capsys, monkeypatch):
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", -1)
    ni.fit("ignorable", ncs, seed=1, progress=True)
    output, errors = capsys.readouterr()
    assert not output
    assert "Checking the draws" in errors


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sampler"), [("stasny", "metropolis"), ("ignorable", "nuts")])
def test_ctrl_c_stops_a_fit_that_would_run_for_hours(name, sampler):
    code = f"""
import signal, nonignorable as ni
signal.signal(signal.SIGINT, signal.default_int_handler)
counts = ni.datasets.ncs()
ni.fit({name!r}, counts, sampler={sampler!r}, seed=1)
counts = ni.models.Stasny().simulate(range(2000, 3000), seed=1).data
print(flush=True)
try:
    ni.fit({name!r}, counts, sampler={sampler!r}, seed=1, draws=10, tune=3_000_000)
except KeyboardInterrupt:
    raise SystemExit(42)
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            time.sleep(3)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=60) == 42
        finally:
            process.kill()


@pytest.mark.slow
def test_nuts_on_a_posterior_with_two_modes_is_cautioned_against(ncs):
    with pytest.warns((ni.EstimateWarning, ni.ConvergenceWarning)) as caught:
        fit = ni.fit("stasny", ncs, sampler="nuts", draws=20, tune=50, seed=1)
    assert any("several modes" in str(warning.message) for warning in caught)
    assert "sampler='auto'" in fit.notes[-1]
