"""The selection models on clustered records, all synthetic."""

import json

import h5netcdf
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.compile import Mode
from scipy import stats

import nonignorable as ni

Heterogeneous, Homogeneous = ni.models.HeterogeneousSelection, ni.models.HomogeneousSelection
FIXED = {"q_mean": 0.4, "q_concentration": 8, "selection_mean": -3, "selection_concentration": 0.5}
PLAIN = {"mode": Mode(linker="py", optimizer="merge")}


def exact(model, units):
    return ni.fit(model, units, hyperparameters={k: FIXED[k] for k in model.priors}, seed=1)


@pytest.fixture(scope="module")
def people():
    """Weights that are related to the outcome, and some outcomes missing."""
    rng = np.random.default_rng(1)
    weight = rng.choice([10, 20, 40], 90)
    outcome = np.where(rng.random(90) < 0.2, np.nan, rng.random(90) < 12 / weight)
    return pd.DataFrame({"area": np.arange(90) // 30, "outcome": outcome, "weight": weight})


def copied(people, **roles):
    """Four copies of each person make a cluster, so the design effect is exactly 4."""
    frame = people.assign(home=people.index).loc[people.index.repeat(4)]
    return ni.Units(frame, weight="weight", **roles)


@pytest.mark.parametrize("kind", [Heterogeneous, Homogeneous])
def test_copies_within_clusters_tell_no_more_than_the_originals(kind, people):
    once = exact(kind(), ni.Units(people, weight="weight"))
    clustered = exact(kind(), copied(people, cluster="home"))
    for var in ("p", "p_population"):
        first, second = once.summary(var), clustered.summary(var)
        error = first["sd"] * np.sqrt(2 / 4000)
        assert (
            (first[["mean", "sd"]] - second[["mean", "sd"]]).abs().max(axis=1) < 4.5 * error
        ).all()
    assert any("design effect, smoothed across the areas, of 4.00" in n for n in clustered.notes)
    assert (exact(kind(), copied(people)).summary()["sd"] < 0.7 * once.summary()["sd"]).all()


def test_clusters_can_be_ignored_but_not_in_silence(people):
    with pytest.warns(ni.DataWarning, match="does not use the clusters"):
        ignored = exact(Heterogeneous(clusters=False), copied(people, cluster="home"))
    assert ignored.summary().equals(exact(Heterogeneous(), copied(people)).summary())
    alone = ni.Units(people.assign(home=people["area"]), weight="weight", cluster="home")
    assert any("No area has two clusters" in note for note in exact(Heterogeneous(), alone).notes)


@pytest.mark.parametrize("kind", [Heterogeneous, Homogeneous])
def test_the_pymc_model_has_a_quarter_of_the_log_likelihood_and_four_times_the_variance(
    kind, people
):
    fit = exact(kind(), copied(people, cluster="home"))
    tree = fit.idata.isel(draw=slice(200), missing_dims="ignore")
    options = {"progressbar": False, "compile_kwargs": PLAIN}
    clustered, plain = (
        pm.do(kind().build(units), fit.hyperparameters) for units in (fit.data, copied(people))
    )
    ours, theirs = (
        pm.compute_log_likelihood(tree, model=model, extend_inferencedata=False, **options)
        for model in (clustered, plain)
    )
    for name in ("positive", "bin_counts"):
        np.testing.assert_allclose(4 * ours[name], theirs[name])
    drawn = pm.sample_posterior_predictive(tree, model=clustered, random_seed=1, **options)
    n, q = clustered["responded"].get_value(), tree["posterior"]["q"].values
    squares = (drawn["posterior_predictive"]["positive"].values - n * q) ** 2 / (n * q * (1 - q))
    assert squares.mean() == pytest.approx(4, abs=4.5 * stats.sem(squares, axis=None))
    totals = drawn["posterior_predictive"]["bin_counts"].sum("bin")
    assert (totals == tree["observed_data"]["bin_counts"].sum("bin")).all()


@pytest.mark.filterwarnings("ignore::nonignorable.DataWarning")
def test_divided_scores_are_compared_only_with_their_like(people):
    units = copied(people, cluster="home")
    fits = {"divided": exact(Heterogeneous(), units), "homogeneous": exact(Homogeneous(), units)}
    alike = ni.compare(fits)
    mixed = ni.compare(fits | {"whole": exact(Heterogeneous(clusters=False), units)})
    assert mixed.loc["divided", "elpd"] == pytest.approx(mixed.loc["whole", "elpd"])
    assert mixed.loc["divided", "elpd"] < 3 * alike.loc["divided", "elpd"]
    assert "fitted again with clusters=False" in mixed.notes[-1]


@pytest.mark.filterwarnings("ignore::nonignorable.DataWarning")
@pytest.mark.parametrize(("roles", "clusters"), [({"cluster": "home"}, False), ({}, True)])
def test_a_file_without_the_option_took_its_records_as_independent(
    people, tmp_path, roles, clusters
):
    exact(Heterogeneous(clusters=False), copied(people, **roles)).save(tmp_path / "fit.nc")
    with h5netcdf.File(tmp_path / "fit.nc", "a") as file:
        record = json.loads(file.attrs["nonignorable_record"])
        del record["model"]["options"]["clusters"]
        file.attrs["nonignorable_record"] = json.dumps(record)
    assert ni.load(tmp_path / "fit.nc").model == Heterogeneous(clusters=clusters)
