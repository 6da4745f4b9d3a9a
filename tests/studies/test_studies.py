"""The study runner in one process: scores, estimators, failures and resuming."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import nonignorable as ni
from nonignorable.inference import graphs

SAVED = Path(__file__).parents[1] / "fixtures" / "study-format-1"


def binomial(seed, areas=("N", "S", "E", "W"), size=50, p=0.3):
    positive = np.random.default_rng(seed).binomial(size, p, len(areas))
    data = ni.Counts({"area": areas, "sampled": size, "positive": positive}, responded=None)
    truth = xr.Dataset({"p": ("area", np.full(len(areas), p))}, {"area": list(areas)})
    return ni.models.Simulation(data, truth)


def run(scenarios=binomial, methods=ni.direct, replicates=3, **options):
    return ni.studies.run(scenarios, methods, replicates=replicates, workers=1, **options)


def around(estimate, half, index):
    return pd.DataFrame(
        {"estimate": estimate, "lower": estimate - half, "upper": estimate + half}, index
    )


def test_scores_and_their_errors_match_closed_forms_when_areas_err_together():
    def shared_error(data, seed):
        return around(0.3 + np.random.default_rng(seed).normal(0, 0.1), 0.1, data.areas)

    count, fixed = 400, binomial(0)
    score = run(lambda seed: fixed, shared_error, count).scores().iloc[0]
    inside = 0.682689
    # One normal error for each replicate. Taking areas as units would halve each standard error.
    exact = {
        "bias": (0, 0.1),
        "absolute_bias": (0.1 * np.sqrt(2 / np.pi), 0.1 * np.sqrt(1 - 2 / np.pi)),
        "rmse": (0.1, 0.1 / np.sqrt(2)),
        "coverage": (inside, np.sqrt(inside * (1 - inside))),
    }
    for name, (value, sd) in exact.items():
        assert score[name] == pytest.approx(value, abs=4 * sd / np.sqrt(count))
        # The noisiest standard error, the RMSE's, has a relative error of 7%.
        assert score[f"{name}_se"] == pytest.approx(sd / np.sqrt(count), rel=0.28)
    assert score["width"] == pytest.approx(0.2)


def test_scores_by_area_are_plain_means_over_replicates():
    study = run(replicates=12)
    rows = study.estimates.query("area == 'S'")
    error = rows["estimate"] - rows["truth"]
    score = study.scores("area").loc["scenario", "direct", "S"]
    assert score["bias"] == pytest.approx(error.mean())
    assert score["bias_se"] == pytest.approx(error.sem())
    with pytest.raises(ValueError, match="Did you mean 'area'"):
        study.scores("areas")


def test_models_are_fitted_as_fit_would_and_compiled_once():
    model = ni.models.Ignorable()
    methods = {"bayes": "ignorable", "short": (model, {"draws": 20})}
    options = {"settings": {"draws": 600}, "prob": 0.8, "kind": "hdi"}
    study = run(binomial, methods, 2, **options)
    assert study.scores()["failed"].tolist() == [0, 2]
    assert study.scores()["rmse"].notna().all()
    assert "independent" in study.fits["message"].iloc[-1]

    first = study.fits.iloc[0]
    fit = ni.fit(model, binomial(first["data_seed"]).data, seed=first["fit_seed"], draws=600)
    expected = fit.summary(prob=0.8, kind="hdi")[["mean", "sd", "lower", "upper"]]
    np.testing.assert_array_equal(study.estimates.loc[:3, "estimate":"upper"], expected)

    compiled = set(graphs._compiled)
    run(lambda seed: binomial(seed, areas=tuple("abcdefg")), model, 2, settings={"draws": 20})
    assert set(graphs._compiled) == compiled


def test_errors_failures_and_blanks_are_all_counted():
    def moody(data):
        if data.positive[0] % 2:
            raise ZeroDivisionError("odd")
        return ni.direct(data)

    def doubtful(data):
        warnings.warn("stuck", ni.ConvergenceWarning, stacklevel=1)
        return ni.direct(data)

    methods = {
        "moody": moody,
        "doubtful": doubtful,
        "flagged": lambda data: ni.direct(data).assign(diagnostics_ok=False),
        "partial": lambda data: ni.direct(data).iloc[1:],
        "broken": lambda data: None,
    }
    with pytest.warns(ni.EstimateWarning, match="fits raised an error.*ZeroDivisionError"):
        study = run(binomial, methods, 10)
    seeds = study.fits.query("method == 'moody'")["data_seed"]
    odd = sum(binomial(seed).data.positive[0] % 2 for seed in seeds)
    scores = study.scores().loc["scenario"]
    assert scores["replicates"].tolist() == [10] * 5
    assert scores["errors"].tolist() == [odd, 0, 0, 0, 10]
    assert scores["failed"].tolist() == [0, 10, 10, 0, 0]
    assert scores["blank"].tolist() == [0, 0, 0, 10, 0]
    assert scores["rmse"].isna().tolist() == [False] * 4 + [True]
    assert "20 failed diagnostics" in repr(study)
    assert "<table" in study._repr_html_()


def test_a_scenario_that_sometimes_raises_is_counted():
    calls = []

    def scenario(seed):
        calls.append(seed)
        if seed != calls[0]:
            raise RuntimeError("no sample")
        return binomial(seed)

    with pytest.warns(ni.EstimateWarning, match="2 of 3 .*The scenario raised RuntimeError"):
        assert run(scenario).scores()["errors"].item() == 2


def test_tables_are_matched_by_label_in_any_shape():
    keys = {"state": ["A", "A", "B"], "county": [1, 2, 1]}
    counts = {**keys, "sampled": 9, "responded": 9, "positive": [1, 2, 3]}
    true = np.array([[10.0, 11], [20, 21], [30, np.nan]])
    coords = {"area": ["A / 1", "A / 2", "B / 1"], "prob": [0.85, 0.95]}
    simulation = ni.models.Simulation(
        ni.Counts(counts, area=list(keys)), xr.Dataset({"q": (("area", "prob"), true)}, coords)
    )

    def long(data, simulation):
        table = pd.DataFrame(keys).merge(pd.DataFrame({"prob": [0.85, 0.95]}), how="cross")
        value = simulation.truth["q"].values.ravel() + table["prob"]
        return table.assign(mean=value, lower=value - 0.9, upper=value).iloc[::-1]

    def stacked(data, simulation):
        table = long(data, simulation).set_index(["state", "county", "prob"])
        return pd.concat({"same": table, "higher": table + 1}, names=["method"])

    study = run(lambda seed: simulation, [long, stacked], 2, var="q")
    scores = study.scores("prob").loc["scenario"]
    assert scores.index.unique("method").tolist() == ["long", "stacked: same", "stacked: higher"]
    np.testing.assert_allclose(scores["bias"], [0.85, 0.95, 0.85, 0.95, 1.85, 1.95])
    assert scores["coverage"].tolist() == [1, 0, 1, 0, 0, 0]
    assert scores["replicates"].tolist() == [2] * 6
    assert len(study.estimates) == 5 * 2 * 3


def test_several_variables_are_scored_apart():
    def scenario(seed):
        simulation = binomial(seed)
        return ni.models.Simulation(simulation.data, simulation.truth.assign(overall=0.3))

    def both(data):
        return {"p": around(0.4, 0.2, data.areas), "overall": around(0.25, 0.01, [0])}

    scores = run(scenario, both, var=["p", "overall"]).scores().loc["scenario", "both"]
    assert scores["bias"].to_dict() == pytest.approx({"p": 0.1, "overall": -0.05})


def test_an_estimator_gets_the_studys_probability():
    study = run(prob=0.5, replicates=1)
    expected = ni.direct(binomial(study.fits["data_seed"][0]).data, prob=0.5)
    np.testing.assert_array_equal(study.estimates["upper"], expected["upper"])


@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        (lambda data: ni.direct(data).drop(columns="upper"), "needs a column 'upper'"),
        (lambda data: ni.direct(data).reset_index(drop=True), "column or an index level"),
        (lambda data: ni.direct(data).rename(index=str.lower), "No label matches"),
        (lambda data: pd.concat([ni.direct(data)] * 2), "several rows"),
    ],
)
def test_a_table_that_cannot_be_matched_is_explained(estimator, words):
    with pytest.warns(ni.EstimateWarning, match=words):
        run(binomial, estimator, 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scenarios": binomial(1)}, "function of a seed"),
        ({"scenarios": lambda seed: binomial(seed).data}, "must return ni.models.Simulation"),
        ({"scenarios": lambda seed: binomial(None, size=10**6)}, "two different data sets"),
        ({"methods": ni.models.Stasny}, r"Stasny\(\)"),
        ({"methods": ["stasny", "stasny"]}, "Two methods are called"),
        ({"methods": {}}, "at least one method"),
        ({"methods": ("stasny", {"draw": 5})}, "Did you mean 'draws'"),
        ({"methods": ("stasny", {"seed": 5})}, "The study sets"),
        ({"methods": "stasny", "settings": {"sampler": "nut"}}, "Did you mean 'nuts'"),
        ({"var": "P"}, "Did you mean 'p'"),
        ({"replicates": 0}, "replicates must be"),
        ({"prob": 95}, "prob must lie"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        run(**options)


def noisy(data, seed):
    return around(np.random.default_rng(seed).random(len(data)), np.inf, data.areas)


def test_a_study_grows_without_repeating_work_or_changing_results(tmp_path):
    calls = []

    def counted(data, seed):
        calls.append(seed)
        return noisy(data, seed)

    small = {"a": binomial}
    large = {"b": lambda seed: binomial(seed, p=0.6), **small}
    run(small, {"noisy": counted}, 3, folder=tmp_path)
    methods = {"direct": ni.direct, "noisy": counted}
    grown = run(large, methods, 5, folder=tmp_path)
    assert len(calls) == 10 + 1  # One stored answer is checked.
    pd.testing.assert_frame_equal(grown.estimates, run(large, methods, 5).estimates)
    assert len(run(small, {"noisy": counted}, 2, folder=tmp_path).fits) == 2
    loaded = ni.studies.load(tmp_path).scores()
    pd.testing.assert_frame_equal(loaded.sort_index(), grown.scores().sort_index())


def test_an_interrupt_and_a_torn_line_lose_only_the_unfinished_fit(tmp_path):
    calls = []

    def interrupted(data, seed):
        calls.append(seed)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return noisy(data, seed)

    with pytest.raises(KeyboardInterrupt):
        run(binomial, {"m": interrupted}, 6, folder=tmp_path)
    fits = tmp_path / "fits.jsonl"
    fits.write_bytes(fits.read_bytes()[:-30])
    assert len(ni.studies.load(tmp_path).fits) == 2
    resumed = run(binomial, {"m": noisy}, 6, folder=tmp_path)
    pd.testing.assert_frame_equal(resumed.estimates, run(binomial, {"m": noisy}, 6).estimates)
    for line in fits.read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)


def test_a_corrected_estimator_replaces_its_errors(tmp_path):
    with pytest.warns(ni.EstimateWarning):
        run(binomial, {"m": lambda data: 1 / 0}, folder=tmp_path)
    run(binomial, {"m": ni.direct}, folder=tmp_path)
    assert ni.studies.load(tmp_path).fits["status"].tolist() == ["ok"] * 3


FIXED = {"p_mean": 0.3, "p_concentration": 9, "response_mean": 0.5, "response_concentration": 2}
EXACT = {"hyperparameters": FIXED, "draws": 200}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"prob": 0.9}, "prob was 0.95"),
        ({"scenarios": lambda seed: binomial(seed, p=0.301)}, "'scenario' gave other data"),
        ({"methods": {"d": noisy}}, "'d' now gives other numbers"),
        ({"methods": {"m": noisy}}, "name was 'ignorable'"),
        ({"methods": {"m": "ignorable"}}, "draws was 200"),
        (
            {"methods": {"m": ("ignorable", {**EXACT, "hyperparameters": {"p_mean": 0.3}})}},
            "hyperparameters was",
        ),
        (
            {"methods": {"m": (ni.models.Ignorable(priors={"p_mean": "Uniform()"}), EXACT)}},
            "distribution was 'Beta'",
        ),
    ],
)
def test_a_different_study_is_refused_and_nothing_is_touched(tmp_path, change, words):
    options = {"methods": {"d": ni.direct, "m": ("ignorable", EXACT)}, "folder": tmp_path}
    run(replicates=1, **options)
    before = {path: path.read_bytes() for path in tmp_path.glob("[!.]*")}
    with pytest.raises(ni.DataError, match=f"holds a different study.*{words}"):
        run(**options | change)
    assert {path: path.read_bytes() for path in tmp_path.glob("[!.]*")} == before


def test_folders_that_cannot_be_used_are_explained(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ni.DataError, match="other files and no study"):
        run(folder=tmp_path)
    with pytest.raises(NotADirectoryError):
        run(folder=tmp_path / "notes.txt")
    with pytest.raises(ni.DataError, match="holds no study"):
        ni.studies.load(tmp_path)

    folder = tmp_path / "new" / "study"
    with pytest.warns(ni.EstimateWarning, match="still running"):
        run(methods=lambda data: run(folder=folder), folder=folder)
    (folder / "fits.jsonl").write_text("{oops\n")
    with pytest.raises(ni.DataError, match=r"Line 1 .* is damaged"):
        ni.studies.load(folder)
    (folder / "study.json").write_text('{"format": 2}')
    with pytest.raises(ni.DataError, match="format 2"):
        run(folder=folder)


def test_a_folder_of_format_1_opens_and_resumes(tmp_path):
    saved = ni.studies.load(SAVED)
    assert saved.fits["status"].tolist() == ["ok"] * 4
    assert saved.estimates["area"].tolist() == ["N", "S", "E", "W"] * 4
    folder = shutil.copytree(SAVED, tmp_path / "study")
    grown = run(binomial, {"d": ni.direct, "m": ("ignorable", EXACT)}, 3, folder=folder)
    kept = grown.estimates.query("replicate < 2").reset_index(drop=True)
    pd.testing.assert_frame_equal(kept, saved.estimates)


def test_progress_counts_the_fits(capsys, monkeypatch):
    monkeypatch.setattr("nonignorable.common.progress._DELAY_SECONDS", 0)
    run(progress=True)
    assert "3 of 3 fits" in capsys.readouterr().err
