import io

import arviz_stats
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logit
from support.shift import AWKWARD, table

import nonignorable as ni


@pytest.fixture(scope="module")
def one_area():
    return ni.fit("shift", table([(100, 60, 18)], population=[500]), seed=1)


def test_plug_in_values(one_area):
    found = ni.sensitivity(one_area, [30, -30, 0])
    assert found.index.tolist() == [(0, -30), (0, 0), (0, 30)]
    assert found["plug_in"].tolist() == pytest.approx([0.18, 0.30, 0.58])
    crossing = ni.tipping_points(one_area, 0.4)["plug_in"].item()
    assert crossing == pytest.approx(logit(0.55) - logit(0.3)) and round(crossing, 2) == 1.05


def test_extreme_shifts_give_the_worst_case_for_the_sample(one_area):
    found = ni.sensitivity(one_area, [-30, 30], var="p_sample")
    assert found["lower"].tolist() == found["upper"].tolist() == [0.18, 0.58]


@pytest.mark.parametrize("var", ["p", "p_sample", "p_population"])
def test_one_fit_gives_what_a_refit_at_that_shift_does(one_area, var):
    refit = ni.fit(ni.models.Shift(shift=-1.5), one_area.data, seed=2).summary(var).iloc[0]
    found = ni.sensitivity(one_area, [-1.5], var=var).iloc[0]
    error = refit["sd"] * np.sqrt(2 / 2000)
    assert found["mean"] == pytest.approx(refit["mean"], abs=4 * error)
    assert found["sd"] == pytest.approx(refit["sd"], abs=4 * error)


def test_the_estimate_and_its_limits_cross_at_the_tipping_points(ncs_fit):
    fit = ncs_fit("shift")
    points = ni.tipping_points(fit, 0.25, prob=0.8).loc["UIL"]
    shifts = [0, *points[["lower", "shift", "upper"]]]
    found = ni.sensitivity(fit, shifts, prob=0.8).loc["UIL"]
    assert found.loc[0, "mean"] == pytest.approx(points["estimate"])
    assert found.loc[points["shift"], "mean"] == pytest.approx(0.25, abs=1e-7)
    assert found.loc[points["lower"], "upper"] == pytest.approx(0.25, abs=2e-4)
    assert found.loc[points["upper"], "lower"] == pytest.approx(0.25, abs=2e-4)


@pytest.mark.parametrize(("threshold", "expected"), [(0.95, np.inf), (0.01, -np.inf)])
def test_a_threshold_out_of_reach(one_area, threshold, expected):
    row = ni.tipping_points(one_area, threshold).iloc[0]
    assert row[["shift", "lower", "upper", "plug_in"]].tolist() == [expected] * 4


def test_awkward_areas_keyed_by_two_columns():
    frame = table(AWKWARD).to_frame().assign(state="NA").reset_index()
    fit = ni.fit("shift", ni.Counts(frame, area=["state", "area"]), seed=1)
    found, points = ni.sensitivity(fit), ni.tipping_points(fit, 0.3)
    assert found.index.names == ["state", "area", "shift"]
    assert (found["lower"] < found["upper"]).all()
    assert (found["mean"].groupby("area").diff().dropna() > 0).all()
    assert points.drop(columns="plug_in").notna().all(axis=None)
    expected = [np.nan, np.nan, -np.inf, np.inf, -np.inf]
    np.testing.assert_array_equal(points["plug_in"].iloc[:5], expected)


def test_refusals(ncs, ncs_fit):
    for call, message in [
        (lambda: ni.sensitivity(ncs, []), "finite numbers"),
        (lambda: ni.sensitivity(ncs, var="shift"), "no variable 'shift'"),
        (lambda: ni.tipping_points(ncs, 25), "between 0 and 1"),
        (lambda: ni.sensitivity(ncs_fit("ignorable")), "Only Shift"),
        (lambda: ni.sensitivity(ncs_fit("shift"), seed=1), "seed applies only"),
        (lambda: ni.sensitivity(ncs_fit("shift"), var="p_population"), "population sizes"),
        (lambda: ni.hyperparameter_grid(ncs_fit("ignorable"), {"p_mean": [2]}), "between 0 and 1"),
        (lambda: ni.hyperparameter_grid(ncs_fit("ignorable"), {"p_mean": []}), "one or more"),
        (lambda: ni.hyperparameter_grid(ncs_fit("ignorable"), {"mu": [1]}), "no hyperparameter"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_command(cli, ncs, ncs_fit, tmp_path):
    ncs.to_frame().to_csv(file := tmp_path / "ncs.csv")
    for option, expected in [
        ("--shifts=-1,0.5", ni.sensitivity(ncs, [-1, 0.5], seed=1)),
        ("--threshold=0.25", ni.tipping_points(ncs_fit("shift"), 0.25)),
    ]:
        code, output, _ = cli("sensitivity", file, "--seed", 1, "--format", "csv", option)
        assert code == 0
        expected = expected.reset_index()
        pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(output))[list(expected)], expected)
    assert cli("sensitivity", file, "--shifts", "low")[:2] == (2, "")
    code, output, errors = cli("sensitivity", file, "--draws", 20, "--seed", 1)
    assert code == 3 and "UCL" in output and errors.count("DIAGNOSTICS FAILED") == 1


def test_a_grid_agrees_with_the_conjugate_posterior(ncs):
    fit = ni.fit("ignorable", ncs, method="eb", seed=1)
    found = ni.hyperparameter_grid(fit, {"p_concentration": [5, 500]})
    for size in (5, 500):
        exact = (ncs.positive + size * fit.hyperparameters["p_mean"]) / (ncs.responded + size)
        part = found.loc[size]
        assert (np.abs(part["mean"] - exact) < 4 * part["sd"] / np.sqrt(4000)).all()
    with pytest.raises(ValueError, match="no priors to scale"):
        ni.prior_sensitivity(fit)


def test_the_expansion_papers_27_combinations():
    values = {"p_mean": 0.309, "p_concentration": 1237, "response_negative_mean": 0.864}
    values |= {"response_negative_concentration": 2.846, "gamma_concentration": 526}
    fit = ni.fit("expansion", table([(529, 467, 126)]), hyperparameters=values, seed=1)
    found = ni.hyperparameter_grid(fit, var=["p", "gamma"])
    assert len(found) == 27 * 2
    gamma = found.xs("gamma", level="variable")["sd"].groupby("gamma_concentration").mean()
    assert gamma.index.tolist() == [263, 526, 1052] and gamma.is_monotonic_decreasing
    middle = found.loc[(1237, 2.846, 526, "p", 0), "mean"]
    assert middle == fit.summary()["mean"].item()


def test_a_failed_refit_is_flagged(ncs):
    with pytest.warns(ni.ConvergenceWarning):
        fit = ni.fit("ignorable", ncs, method="eb", draws=10, seed=1)
    with pytest.warns(ni.ConvergenceWarning, match="2 of 2 refits"):
        found = ni.hyperparameter_grid(fit, {"p_mean": [0.1, 0.2]})
    assert not found["diagnostics_ok"].any()


def test_power_scaling_finds_what_only_the_prior_decides(ncs_fit):
    fit = ncs_fit("shift")
    shift = ni.prior_sensitivity(fit, "shift").iloc[0]
    assert (shift["most"], shift["diagnosis"]) == ("shift", "strong prior, weak data")
    assert (ni.prior_sensitivity(fit, "response_rate")["diagnosis"] == "").all()


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated:FutureWarning")
def test_power_scaling_agrees_with_arviz_on_densities_written_out(ncs_fit, ncs):
    fit = ncs_fit("ignorable")
    draws = fit.idata["posterior"].to_dataset()
    prior = -2 * np.log((1 + draws["p_concentration"]) * (1 + draws["response_concentration"]))
    logs = stats.binom.logpmf(ncs.positive, ncs.responded, draws["p"])
    logs += stats.binom.logpmf(ncs.responded, ncs.sampled, draws["response_rate"])
    groups = {"log_prior": prior, "log_likelihood": draws["p"].copy(data=logs)}
    groups = {name: values.to_dataset(name="all") for name, values in groups.items()}
    tree, found = xr.DataTree.from_dict({"posterior": draws, **groups}), ni.prior_sensitivity(fit)
    for group in ("prior", "likelihood"):
        expected = arviz_stats.psense(tree, var_names="p", group=group)["p"]
        np.testing.assert_allclose(found[group], expected, rtol=1e-4)
    assert found["most"].str.endswith("concentration").all()
