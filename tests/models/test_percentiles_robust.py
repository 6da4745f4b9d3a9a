"""RobustPropensity from end to end, and the prediction and command that both models share."""

import io
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp
from support import percentiles as shared
from support.percentiles import SPLINE, checked_fit, short_fit, town, unchecked

import nonignorable as ni

Robust = ni.models.RobustPropensity
T_SCALE = np.pi * np.sqrt(7 / 27)


@pytest.fixture(scope="module")
def children():
    return ni.studies.synthetic_children(1, areas=8, sampled=600, population=24000)


@pytest.fixture(scope="module")
def fit(children):
    return checked_fit(Robust(SPLINE, "age", "log"), children.data)


def test_the_response_posterior_matches_a_grid_on_the_papers_own_parameters():
    sampled, responded = 150, np.array([148, 140, 146, 131, 144, 149])
    frame = pd.DataFrame({"area": np.repeat(np.arange(6), sampled)})
    seen = (np.arange(sampled) < responded[:, None]).ravel()
    frame["outcome"] = np.where(seen, np.random.default_rng(1).normal(size=len(frame)), np.nan)
    fit = checked_fit(Robust(), ni.Units(frame))

    rate = seen.mean()
    prior = stats.norm(np.log(rate / (1 - rate)), 10 / np.sqrt(len(seen) * rate * (1 - rate)))
    beta, variance = np.linspace(-3, 10, 261), np.exp(np.linspace(-6, 6, 97))
    v = np.linspace(-10, 40, 2501)
    mass = np.empty((6, len(beta), len(variance)))
    for at, chance in enumerate([1, 1, 5, 1, 1, 1]):
        mass[at] = chance * np.outer(prior.pdf(beta), variance / (1 + variance) ** 2)
    chances = stats.t.cdf(v[:, None, None] / T_SCALE, np.array([3, 6, 9, 12, 25, 50])[:, None])
    likelihood = stats.binom.pmf(responded, sampled, chances)
    for at, value in enumerate(variance):
        normal = np.exp(-0.5 * (v - beta[:, None]) ** 2 / value) / np.sqrt(value)
        mass[:, :, at] *= np.tensordot(normal, likelihood, 1).prod(axis=2).T
    mass /= mass.sum()

    def agrees(draws, expected):
        error = draws.std(axis=(0, 1)) / np.sqrt(fit.diagnostics.ess_bulk)
        assert (np.abs(draws.mean(axis=(0, 1)) - expected) < 4 * error).all()

    posterior = fit.idata["posterior"]
    agrees(posterior["df_probability"].values, mass.sum(axis=(1, 2)))
    agrees(posterior["response_coefficient"].values, mass.sum(axis=(0, 2)) @ beta)
    agrees(posterior["response_sd"].values, mass.sum(axis=(0, 1)) @ np.sqrt(variance))


def test_the_area_likelihood_integrates_out_the_area_effect(fit):
    found = fit.idata["log_likelihood"].to_dataset().to_dataarray().values[0, 0]
    frame, z = fit.data._frame, np.linspace(-7, 7, 281)[:, None]
    for draw in (0, 300, 700):
        at = fit.idata["posterior"].to_dataset().isel(chain=0, draw=draw)
        link = stats.t(float(at["degrees_of_freedom"]), scale=T_SCALE)
        intercept, slope = at["response_coefficient"].values
        for area, (_, own) in enumerate(frame.groupby("county")):
            v = intercept + slope * own["age"].values + float(at["response_sd"]) * z
            terms = link.logcdf(np.where(own["bmi"].notna(), v, -v)).sum(axis=1)
            expected = logsumexp(terms + stats.norm.logpdf(z[:, 0])) + np.log(0.05)
            assert found[draw, area] == pytest.approx(expected, abs=2e-3)


def test_the_links_can_be_compared(fit, children):
    logistic = checked_fit(replace(fit.model, link="logistic"), children.data)
    assert "df_probability" not in logistic.idata["posterior"]
    scores = [ni.loo(each, refit=False).elpd for each in (fit, logistic)]
    # The mixture is centred on the logistic link, which made these data.
    assert scores[0] == pytest.approx(scores[1], abs=2)
    shared.held_out_areas_are_scored_alike(fit)


def test_every_statistic_is_near_the_truth(fit, children):
    by, cells = ["sex", "age_group"], children.population
    truth = children.everyone.groupby(["county", *by])["bmi"]
    options = {"by": by, "count": "N", "draws": 400}
    for table, known in (
        (ni.predict_quantiles(fit, cells, 0.85, **options), truth.quantile(0.85)),
        (ni.predict_mean(fit, cells, **options), truth.mean()),
        (ni.predict_share(fit, cells, 19, **options), truth.apply(lambda y: (y > 19).mean())),
    ):
        assert table[["area", *by]].values.tolist() == [list(key) for key in known.index]
        assert table["population"].tolist() == truth.size().tolist()
        assert (np.abs(table["mean"] - known.values) < 4 * table["sd"]).all()
        assert np.mean((table["mean"] - known.values) ** 2) < np.mean(
            (table["direct"] - known.values) ** 2
        )


def test_the_table_and_its_direct_quantiles(fit, children):
    table = ni.predict_quantiles(fit, children.population, [0.95, 0.5], count="N", draws=50)
    assert table.columns[:6].tolist() == ["area", "prob", "mean", "sd", "lower", "upper"]
    assert table["prob"].tolist() == [0.95, 0.5] * 8
    expected = [
        np.quantile(own["bmi"], [0.95, 0.5], weights=own["weight"], method="inverted_cdf")
        for _, own in fit.data._frame.dropna().groupby("county")
    ]
    assert table["direct"].tolist() == np.ravel(expected).tolist()
    assert "synthetic" in repr(fit)
    assert "missing at random" in repr(fit)
    assert fit.summary().index.tolist() == fit.data.areas.tolist()


def test_units_and_cells_are_the_same_population_on_any_number_of_cores(fit, children):
    cells = ni.predict_quantiles(fit, children.population, count="N", draws=100, cores=1)
    ordered = children.everyone.sort_values(list(children.population.columns[:-1]))
    units = ni.predict_quantiles(fit, ordered.astype({"age": float}), draws=100, cores=2)
    pd.testing.assert_frame_equal(cells, units)


def test_a_population_of_billions_is_never_built(fit, children):
    cells = children.population.assign(N=children.population["N"] * 10**6)
    table = ni.predict_quantiles(fit, cells, count="N", draws=100)
    assert table["population"].sum() == 24 * 10**9
    assert (
        np.abs(table["mean"] - children.truth["percentile"].values[:, 0]) < 4 * table["sd"]
    ).all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t[t["county"] != "synthetic-3"], {}, "nobody in 'synthetic-3'"),
        (lambda t: t.assign(N=1), {}, "like row .* population has"),
        (lambda t: t, {"count": None}, "name the column of counts"),
        (lambda t: t.assign(N=t["N"] + 0.9), {}, "population: Row 1 .*'N'.* whole number"),
        (lambda t: t.assign(N=-t["N"]), {}, "negative"),
        (lambda t: t.assign(N=0), {}, "Every count is zero"),
        (lambda t: t.drop(columns="age"), {}, "population: .* no column 'age'"),
        (lambda t: t.assign(age=t["age"].where(t.index != 40)), {}, "Row 41 .* gap"),
        (lambda t: t.assign(race="x"), {"by": "race"}, "in the sample, but not in the population"),
        (lambda t: t, {"by": "rase"}, "Did you mean 'race'"),
        (lambda t: t, {"by": "county"}, "by cannot hold"),
        (lambda t: t, {"probs": 85}, "0.85 for the 85th"),
        (lambda t: t, {"probs": []}, "probs must be"),
        (lambda t: t, {"level": 95}, "level must"),
        (lambda t: t, {"prob": 95}, "prob must"),
        (lambda t: t, {"prob": 0.9, "level": 0.8}, "older name"),
        (lambda t: t, {"draws": 0}, "draws must"),
    ],
)
def test_bad_populations_and_arguments(fit, children, change, options, message):
    with pytest.raises(ValueError, match=message):
        ni.predict_quantiles(fit, change(children.population), **{"count": "N", **options})


def test_prob_and_level_are_the_same(fit, children):
    new, old, usual = (
        ni.predict_mean(fit, children.population, count="N", draws=50, **given)
        for given in ({"prob": 0.5}, {"level": 0.5}, {})
    )
    pd.testing.assert_frame_equal(new, old)
    assert (new["upper"] < usual["upper"]).all()


def test_predictions_from_a_failed_fit_warn(fit, children):
    failed = replace(fit, diagnostics=replace(fit.diagnostics, problems=("Stuck.",)))
    with pytest.warns(ni.ConvergenceWarning, match="Stuck"):
        table = ni.predict_mean(failed, children.population, count="N", draws=10)
    assert not table["diagnostics_ok"].any()


def test_awkward_areas():
    table = shared.awkward_areas(Robust)
    assert table.loc["=1+1", "sd"] > table.loc["NA", "sd"]


def test_one_area_and_full_response():
    shared.one_area_and_full_response(Robust)


def test_zero_spread():
    shared.zero_spread(Robust)


def test_weights_reduce_bias():
    shared.weights_reduce_bias(Robust)


def test_order_and_labels_change_nothing(fit, children):
    shared.order_and_labels_change_nothing(fit, children.population)


def test_round_trip(fit, children, tmp_path):
    shared.round_trip(fit, children.population, tmp_path / "fit.nc")


def test_areas_keyed_by_two_columns_and_a_kind_of_unit_that_always_responds():
    frame, cells = (table.assign(region=1) for table in town([50, 50, 50]))
    frame.loc[frame["x"] == 3, "outcome"] = frame["outcome"].fillna(13.0)
    fit = checked_fit(Robust("x", "C(x)"), ni.Units(frame, area=["region", "area"]))
    assert any("always responded" in note for note in fit.notes)
    cells = pd.concat([cells, cells[:1].assign(region=2)]).astype({"region": str})
    table = ni.predict_mean(fit, cells, count="N", draws=50)
    assert table["area"].tolist() == ["NA", "None", "007", "NA"]
    assert table["unsampled"].tolist() == [False, False, False, True]


def test_ranks_resist_an_outlier_that_ruins_least_squares():
    frame, cells = town([40, 40, 40])
    spoilt = frame.assign(outcome=frame["outcome"].where(frame.index != 0, 1e5))
    clean, ranked, squared = (
        unchecked(ni.predict_quantiles, short_fit(model, ni.Units(table)), cells, count="N")
        for model, table in (
            (Robust("x"), frame),
            (Robust("x"), spoilt),
            (Robust("x", regression="least-squares"), spoilt),
        )
    )
    assert (np.abs(ranked["mean"] - clean["mean"]) < clean["sd"]).all()
    assert (ranked["sd"] < 1.5 * clean["sd"]).all()
    assert (squared["sd"] > 10 * clean["sd"]).all()


def test_large_areas_keep_their_own_spread():
    frame, cells = town([400, 400, 400], missing=0)
    sd = np.array([0.5, 1, 3])
    frame["outcome"] = np.repeat(sd, 400) * np.random.default_rng(2).normal(size=1200)
    table = unchecked(
        ni.predict_quantiles, short_fit(Robust(), ni.Units(frame)), cells, 0.9, count="N"
    )
    assert (np.abs(table["mean"] - stats.norm.ppf(0.9) * sd) < 4 * table["sd"]).all()


def test_a_spread_that_grows_with_a_covariate_is_followed():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"area": rng.integers(6, size=3000), "x": rng.integers(1, 11, 3000)})
    frame["outcome"] = rng.normal(10 * np.sqrt(frame["x"]), frame["x"] / 5)
    cells = frame[["area", "x"]].drop_duplicates().assign(N=10**6)
    gaps = []
    for model in (Robust("x"), Robust("x", flexible=False)):
        fit = short_fit(model, ni.Units(frame))
        table = unchecked(ni.predict_quantiles, fit, cells, 0.9, by="x", count="N")
        truth = stats.norm.ppf(0.9, 10 * np.sqrt(table["x"]), table["x"] / 5)
        gaps.append(np.mean((table["mean"] - truth) ** 2) ** 0.5)
        assert unchecked(fit.summary, "coefficient").index.tolist() == ["Intercept", "x"]
    assert gaps[0] < gaps[1] / 2


def test_the_log_likelihood_is_named_for_what_it_scores(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for tree in (fit.idata, ni.load(tmp_path / "fit.nc").idata):
        assert list(tree["log_likelihood"].data_vars) == ["who_responded"]
        assert az.loo(tree).elpd == az.loo(tree, var_name="observed").elpd


def test_simulated_data_give_back_their_truth(children):
    model = Robust(SPLINE, "age", "log")
    values = {"response_variance": 0.5, "residual_sd": 1, "area_sd": 0.4}
    made = model.simulate(children.data, hyperparameters=values, seed=1)
    fit = short_fit(model, made.data)
    for name in ("area_coefficient", "mean_sample", "response_rate"):
        draws = fit.idata["posterior"][name]
        gap = abs(draws.mean(("chain", "draw")) - made.truth[name]) / draws.std(("chain", "draw"))
        assert gap.max() < 4


def test_the_command(cli, children, tmp_path):
    sample, population, saved = (tmp_path / name for name in ("s.csv", "p.csv", "fit.nc"))
    children.data._frame.to_csv(sample, index=False)
    children.population.to_csv(population, index=False)
    common = [
        "quantiles",
        sample,
        "--population",
        population,
        "--area",
        "county",
        "--outcome",
        "bmi",
    ]
    common += ["--formula", "age", "--transform", "log", "--by", "sex", "--seed", 1, "--cores", 1]
    code, out, _ = cli(
        *common, "--count", "N", "--probs", "0.85,0.95", "--format", "csv", "--save", saved
    )
    table = pd.read_csv(io.StringIO(out))
    expected = ni.predict_quantiles(
        ni.load(saved), children.population, [0.85, 0.95], by="sex", count="N"
    )
    assert code == 0
    assert table.columns[:3].tolist() == ["area", "sex", "prob"]
    np.testing.assert_allclose(table["mean"], expected["mean"])

    code, out, error = cli(*common, "--count", "N", "--draws", 10, "--tune", 50)
    assert (code, error.count("DIAGNOSTICS FAILED")) == (3, 1)
    assert "diagnostics failed" in out
    code, out, error = cli(*common)
    assert (code, out) == (2, "")
    assert "name the column of counts" in error
    assert cli(*common, "--output", population)[0] == 2
