"""The selection models, fitted. All records here are synthetic, but for the real-data tests."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit, logit

import nonignorable as ni

Heterogeneous, Homogeneous = ni.models.HeterogeneousSelection, ni.models.HomogeneousSelection
FIXED = {"q_mean": 0.4, "q_concentration": 8, "selection_mean": -3, "selection_concentration": 0.5}

# Choi, Nandram and Kim: n, s and f from Table 4.1; then the ignorable model's posterior means from
# Table 4.2 (unpooled) and Table 4.3, and the homogeneous model's from Table 4.3.
PAPER = pd.DataFrame(
    [
        ("LMW", 174, 26, 303e-7, 0.154, 0.148, 0.177),
        ("LMB", 31, 10, 280e-7, 0.333, 0.264, 0.310),
        ("LFW", 200, 22, 325e-7, 0.114, 0.110, 0.134),
        ("LFB", 40, 9, 286e-7, 0.244, 0.198, 0.237),
        ("MMW", 760, 56, 227e-7, 0.075, 0.074, 0.091),
        ("MMB", 151, 18, 250e-7, 0.124, 0.119, 0.144),
        ("MFW", 892, 42, 233e-7, 0.048, 0.048, 0.059),
        ("MFB", 200, 21, 278e-7, 0.108, 0.106, 0.128),
        ("HMW", 756, 14, 213e-7, 0.020, 0.020, 0.025),
        ("HMB", 124, 7, 238e-7, 0.065, 0.062, 0.075),
        ("HFW", 779, 22, 219e-7, 0.030, 0.029, 0.037),
        ("HFB", 168, 2, 257e-7, 0.017, 0.018, 0.022),
    ],
    columns=["area", "sampled", "positive", "f", "unpooled", "ignorable", "homogeneous"],
)


def records(*areas):
    """Units from rows of (area, outcome, weight, how many)."""
    frame = pd.DataFrame(areas, columns=["area", "outcome", "weight", "times"])
    return ni.Units(frame.loc[frame.index.repeat(frame["times"])], weight="weight")


def exact(model, units, **settings):
    fixed = {name: FIXED.get(name, 20) for name in model.priors}
    return ni.fit(model, units, hyperparameters=fixed, seed=1, **settings)


def assert_same_posterior(one, other, var="p"):
    """Means and sds agree within 4.5 Monte Carlo errors, by each fit's least effective size."""
    first, second = one.summary(var), other.summary(var)
    second = second.loc[first.index]
    error = first["sd"] * np.sqrt(1 / one.diagnostics.ess_bulk + 1 / other.diagnostics.ess_bulk)
    for column in ("mean", "sd"):
        assert ((first[column] - second[column]).abs() <= 4.5 * error).all()


@pytest.fixture(scope="module")
def sample():
    return ni.studies.selection_sample(11, strength="high", heterogeneous=True)


@pytest.fixture(scope="module")
def fitted(sample):
    return ni.fit(Heterogeneous(population="population"), sample.data, seed=1)


@pytest.fixture(scope="module")
def paper_ignorable():
    table = PAPER.assign(population=(PAPER["sampled"] / PAPER["f"]).round())
    counts = ni.Counts(table, responded=None, population="population")
    return ni.fit("ignorable", counts, draws=5000, seed=1)


def test_table_4_3_ignorable_rows(paper_ignorable):
    means = paper_ignorable.summary("p_population")["mean"].to_numpy()
    assert means == pytest.approx(PAPER["ignorable"], abs=0.003)


def test_table_4_6_turns_the_ignorable_rows_into_the_homogeneous_ones(paper_ignorable):
    from nonignorable.models.records.binned.population import q_to_p

    p = q_to_p(paper_ignorable.idata["posterior"]["p"], a0=222e-6, a1=177e-6)
    # Three printed digits of a0 and a1 leave their ratio uncertain by 0.5%, and p by 0.001.
    assert p.mean(["chain", "draw"]).values == pytest.approx(PAPER["homogeneous"], abs=0.004)


def paper_records():
    cells = [
        (r.area, y, 1 / r.f, n)
        for r in PAPER.itertuples()
        for y, n in enumerate([r.sampled - r.positive, r.positive])
    ]
    return records(*cells)


def test_constant_weights_give_the_ignorable_answer(paper_ignorable):
    fit = ni.fit(Heterogeneous(), paper_records(), seed=1)
    assert fit.idata["posterior"]["p"].values == pytest.approx(fit.idata["posterior"]["q"].values)
    assert_same_posterior(fit, paper_ignorable)
    assert any("no selection to correct" in note for note in fit.notes)


@pytest.mark.parametrize("theta_prior", ["tilted", "mle"])
def test_unpooled_with_constant_weights_is_table_4_2(theta_prior):
    fit = ni.fit(Heterogeneous(pooled=False, theta_prior=theta_prior), paper_records(), seed=1)
    table, posterior = (
        fit.summary(),
        stats.beta(PAPER["positive"] + 1, PAPER["sampled"] - PAPER["positive"] + 1),
    )
    assert (
        np.abs(table["mean"].to_numpy() - posterior.mean()) < 4.5 * posterior.std() / 4000**0.5
    ).all()
    sound = PAPER["area"] != "LFB"  # Printed 0.006 high.
    assert posterior.mean()[sound] == pytest.approx(PAPER["unpooled"][sound], abs=0.002)


def test_the_correction_removes_the_bias_and_reports_its_parts(sample, fitted):
    truth, draws = sample.truth["p_population"].values, fitted.idata["posterior"].to_dataset()
    assert (sample.truth["p_sample"].values - truth).mean() > 0.12
    error = (draws["p_population"] - truth).mean("area")
    assert abs(error.mean()) < 3 * error.std()
    weight = fitted.model.bin_table(sample.data)["weight"].to_numpy().reshape(12, 1, 10)
    a0, a1 = np.moveaxis((draws["theta"].values / weight).sum(axis=-1), -1, 0)
    np.testing.assert_allclose([a0, a1], [draws["a0"], draws["a1"]])
    np.testing.assert_allclose(logit(draws["p"]), logit(draws["q"]) + np.log(a0 / a1), atol=1e-9)
    assert fitted.summary()["direct"].equals(ni.weighted_direct(sample.data)["estimate"])
    assert fitted.summary("theta").index.names == ["area", "outcome", "bin"]
    assert "given, in column 'population'" in fitted.notes[0]


def test_a_large_sample_gives_the_weighted_estimate_and_its_error():
    cells = {
        (0, 10): 9000,
        (1, 10): 3000,
        (0, 20): 1000,
        (1, 20): 4000,
        (0, 90): 1500,
        (1, 90): 1500,
    }
    units = records(*[("a", y, w, n) for (y, w), n in cells.items()])
    direct = ni.weighted_direct(units).iloc[0]
    for model in (Heterogeneous(), Heterogeneous(pooled=False)):
        row = exact(model, units).summary().iloc[0]
        assert row["mean"] == pytest.approx(direct["estimate"], abs=0.15 * direct["se"])
        assert row["sd"] == pytest.approx(direct["se"], rel=0.1)


def test_rescaled_weights_leave_p_unchanged(sample, fitted):
    frame = sample.data._frame.assign(weight=sample.data.weight / 7777)
    fit = ni.fit(Heterogeneous(), ni.Units(frame, weight="weight"), seed=1)
    np.testing.assert_allclose(fit.idata["posterior"]["p"], fitted.idata["posterior"]["p"])
    assert "p_population" not in fit.idata["posterior"]
    assert "do not count people" in fit.notes[0]


def test_row_order_labels_and_the_outcomes_coding_change_nothing(sample, fitted):
    frame = sample.data._frame.sample(frac=1, random_state=1)
    assert_same_posterior(
        fitted, ni.fit(Heterogeneous(), ni.Units(frame, probability="probability"), seed=2)
    )
    flipped = frame.assign(area=frame["area"].map("x{}".format), outcome=1 - frame["outcome"])
    fit = ni.fit(Heterogeneous(), ni.Units(flipped, probability="probability"), seed=2)
    ours, theirs = fitted.summary(), fit.summary().loc[[f"x{area}" for area in range(1, 13)]]
    gap = ours["mean"].to_numpy() + theirs["mean"].to_numpy() - 1
    assert (np.abs(gap) < 4.5 * ours["sd"] * np.sqrt(2 / fit.diagnostics.ess_bulk)).all()


AWKWARD = records(
    *[
        (name, y, w, 3 + y * (w < 30) + at)
        for at, name in enumerate(["NA", "007", "São Tomé", "=1+1"])
        for y in (0, 1)
        for w in (10, 20, 30, 40, 50)
    ],
    ("silent", None, 15, 4),
    ("silent", None, 45, 6),
    ("one", 1, 25, 1),
    *[("all", 1, 10 + w, 1) for w in range(8)],
    *[("none", 0, 10 + w, 1) for w in range(8)],
    ("constant", 0, 12, 9),
    ("constant", 1, 12, 3),
    ("outlier", 0, 5, 30),
    ("outlier", 1, 5e4, 1),
    ("outlier", None, 7, 1),
)


@pytest.mark.parametrize(
    "model",
    [
        Heterogeneous(),
        Homogeneous(),
        Heterogeneous(theta_prior="mle", bins=5, midpoints=True),
        Homogeneous(theta_prior="mle"),
        Heterogeneous(pooled=False),
        Heterogeneous(pooled=False, theta_prior="mle"),
        Heterogeneous(bins=(1, 10, 30, 1e3, 1e6), shift=(1, 1)),
    ],
)
def test_awkward_areas_work_and_are_saved_whole(model, tmp_path):
    fit = ni.fit(model, AWKWARD, seed=1) if model == Heterogeneous() else exact(model, AWKWARD)
    table = fit.summary()
    assert table.index.equals(AWKWARD.areas)
    assert ((table["lower"] >= 0) & (table["lower"] < table["upper"]) & (table["upper"] <= 1)).all()
    assert all(np.isfinite(draws).all() for draws in fit.idata["posterior"].data_vars.values())
    assert np.isnan(table.loc["silent", "direct"]) and table.loc["silent", "missing"] == 10
    assert fit.notes[0].startswith("11 of 259 records have no outcome, in 'silent', 'outlier'")
    assert "Nobody responded in 'silent'" in fit.notes[1]
    fit.save(tmp_path / "fit.nc")
    loaded = ni.load(tmp_path / "fit.nc")
    assert loaded.model == model
    pd.testing.assert_frame_equal(loaded.summary(), table)


def test_identical_areas_and_one_area():
    cells = [(y, w, 3 + y) for y in (0, 1) for w in (10, 20, 30)]
    same = records(*[(area, *cell) for area in range(12) for cell in cells])
    assert np.ptp(ni.fit(Heterogeneous(), same, seed=1).summary()["mean"]) < 0.01
    with pytest.warns(ni.EstimateWarning, match="complete pooling"):
        pooled = ni.fit(Heterogeneous(), same, method="eb", seed=1)
    assert pooled.hyperparameters["q_mean"] == pytest.approx(4 / 7, abs=1e-3)
    alone = ni.fit(Heterogeneous(), records(*[("a", *cell) for cell in cells]), seed=1)
    assert any("With one area" in note for note in alone.notes)


def test_a_census_is_exact_and_sizes_can_come_from_the_weights():
    frame = {"area": "N", "sex": "f", "outcome": [1] * 4 + [0] * 6, "w": range(1, 11), "N": 10}
    units = ni.Units(frame, area=["area", "sex"], weight="w")
    draws = exact(Heterogeneous(population="N"), units).idata["posterior"]
    assert (draws["p_population"] == 0.4).all() and (draws["p_sample"] == 0.4).all()
    fit = exact(Heterogeneous(), units)
    assert "estimated, as each area's sum of weights" in fit.notes[0]
    people = fit.idata["posterior"]["p_surrogate"].values * 55
    assert people == pytest.approx(people.round())
    assert (people - 55 * fit.idata["posterior"]["p"].values).mean() == pytest.approx(0, abs=0.25)


@pytest.mark.parametrize(("shift", "expected"), [(-30, 0.18), (0, 0.30), (1.05, 0.40), (30, 0.58)])
def test_the_shift_moves_only_the_nonrespondents(shift, expected):
    units = records(("a", 1, 9, 1800), ("a", 0, 9, 4200), ("a", None, 9, 4000))
    fit = exact(Heterogeneous(shift=shift), units)
    for var in ("p", "p_sample", "p_population"):
        assert fit.summary(var)["mean"].item() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("kind", [Heterogeneous, Homogeneous])
def test_selection_and_nonresponse_are_corrected_together(kind):
    # Positives are 60% of light respondents and 20% of heavy ones; the heavy respond less.
    light = [("a", 1, 10, 5400), ("a", 0, 10, 3600), ("a", None, 10, 1000)]
    heavy = [("a", 1, 40, 1000), ("a", 0, 40, 4000), ("a", None, 40, 5000)]
    shifted = expit(logit([0.6, 0.2]) + 1)
    truth = (10 * (5400 + 1000 * shifted[0]) + 40 * (1000 + 5000 * shifted[1])) / 500_000
    model, fixed = kind(shift=1), {"selection_mean": logit(0.2) - logit(0.6)}
    fixed = {name: (FIXED | fixed)[name] for name in model.priors}
    units = records(*light, *heavy)
    known = ni.fit(model, units, hyperparameters=fixed, seed=1).summary().iloc[0]
    assert known["mean"] == pytest.approx(truth, abs=1e-3)
    doubted = ni.fit(kind(shift=(1, 0.5)), units, hyperparameters=fixed, seed=1).summary().iloc[0]
    assert doubted["sd"] > 5 * known["sd"]


@pytest.mark.parametrize("kind", [Heterogeneous, Homogeneous])
def test_simulated_truths_rank_uniformly_among_the_posterior_draws(kind):
    # With the hyperparameters fixed, each area of the heterogeneous model is its own replicate.
    model, sizes = kind(bins=(5, 12, 40)), [12] * (600 if kind is Heterogeneous else 1)
    fixed = {name: FIXED[name] for name in model.priors}
    posterior = xr.Dataset({k: (("chain", "draw"), np.full((1, 99), v)) for k, v in fixed.items()})
    ranks, rng = [], np.random.default_rng(1)
    for _ in range(1 if kind is Heterogeneous else 120):
        simulated = model.simulate(sizes, hyperparameters=fixed, seed=rng)
        draws = model.restore(simulated.data, posterior, rng)
        draws = draws.merge(model.derive(simulated.data, draws, rng))
        names = [name for name in ("p", "a0", "a1", "selection") if name in draws]
        ranks.append(
            [(draws[n].values < simulated.truth[n].values).sum((0, 1)).ravel() for n in names]
        )
    for row in np.concatenate(ranks, axis=1):
        assert stats.chisquare(np.bincount(row // 10, minlength=10)).pvalue > 0.001


def test_the_score_is_a_distribution_over_an_areas_outcomes():
    outcomes = (np.arange(32)[:, None] >> np.arange(5)) & 1
    frame = {
        "area": np.arange(32).repeat(5),
        "outcome": outcomes.ravel(),
        "w": [5, 5, 9, 20, 44] * 32,
    }
    for model in (Heterogeneous(), Homogeneous()):
        (scores,) = exact(model, ni.Units(frame, weight="w")).idata["log_likelihood"].values()
        assert np.exp(scores[0, 0]).sum() == pytest.approx(1, abs=1e-3)


def test_three_models_are_compared_on_one_likelihood(sample, fitted):
    fits = {
        "ignorable": ni.fit("ignorable", sample.data, seed=1),
        "one bin": ni.fit(Heterogeneous(bins=1), sample.data, seed=1),
        "heterogeneous": fitted,
    }
    table = ni.compare(fits)
    assert table.index[0] == "heterogeneous" and table["elpd_diff"].iloc[1] < -50
    # With one bin the model is the ignorable one, so the two must score the same.
    assert table.loc["ignorable", "elpd"] == pytest.approx(table.loc["one bin", "elpd"], abs=0.3)
    with pytest.raises(ValueError, match="no likelihood"):
        ni.loo(exact(Heterogeneous(theta_prior="mle"), sample.data))


def test_the_homogeneous_model_says_when_its_assumption_fails(sample):
    for data, fails in [(sample.data, True), (ni.studies.selection_sample(1).data, False)]:
        assert any("very differently" in n for n in exact(Homogeneous(), data).notes) == fails


def test_the_homogeneous_model_says_when_only_the_link_differs_by_area():
    data = ni.studies.selection_sample(1, strength=np.geomspace(0.7, 1 / 0.7, 12)).data
    assert any("very differently" in note for note in exact(Homogeneous(), data).notes)


def test_coarse_bins_are_noted_in_a_large_sample():
    units = ni.studies.selection_sample(1, strength="high", areas=1, sampled=5000, population=10**5)
    for bins, coarse in [(3, True), (30, False)]:
        notes = exact(Heterogeneous(bins=bins), units.data).notes
        assert any("Use more bins" in note for note in notes) == coarse


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"bins": 0}, "bins"),
        ({"bins": 2.5}, "bins"),
        ({"bins": [3, 2]}, "ascending"),
        ({"theta_prior": "MLE"}, "Did you mean 'mle'"),
        ({"shift": (0, -1)}, "shift"),
        ({"shift": "big"}, "shift"),
        ({"population": {"a": 3}}, "name a column"),
        ({"pooled": "no"}, "pooled"),
    ],
)
def test_bad_options_are_refused(options, match):
    with pytest.raises(ValueError, match=match):
        Heterogeneous(**options)


def test_bad_data_are_refused(ncs):
    frame = {"area": "a", "outcome": [0, 1, 1], "w": 5, "few": 2, "uneven": [9, 9, 8]}
    units = ni.Units(frame, weight="w")
    for model, data, match in [
        (Heterogeneous(), ncs, "unit records"),
        (Homogeneous(), ni.Units(frame), "weight="),
        (Heterogeneous(), ni.Units(frame, weight="w", period="uneven"), "one period"),
        (Heterogeneous(), ni.Units(frame, outcome="uneven", weight="w"), "Which value is positive"),
        (Heterogeneous(population="N"), units, "no column 'N'"),
        (Heterogeneous(population="few"), units, "less than the area's number of records"),
        (Heterogeneous(population="uneven"), units, r"Row 3 \(area 'a'\), column 'uneven'"),
    ]:
        with pytest.raises(ni.DataError, match=match):
            ni.fit(model, data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [Heterogeneous(bins=5), Heterogeneous(bins=5, theta_prior="mle")],
)
def test_dirichlet_steps_on_the_full_model_agree_with_nuts_on_the_collapsed_one(model):
    frame = ni.studies.selection_sample(5, areas=6, sampled=30).data._frame
    two_weights = np.where(frame["probability"] > 0.06, 0.09, 0.04)
    frame = frame.assign(probability=frame["probability"].where(frame["area"] > 1, two_weights))
    units = ni.Units(frame, probability="probability")
    nuts, stepped = (ni.fit(model, units, sampler=s, seed=1) for s in ("nuts", "metropolis"))
    for var in ("p", "theta", "a0", "a1", "q_mean"):
        assert_same_posterior(nuts, stepped, var)


def test_the_nhis_passes_diagnostics(real_data):
    persons = pd.read_csv(real_data / "nhis2003_persons.csv").dropna(subset="educ")
    units = ni.Units(persons, area=["educ", "sex", "race"], outcome="limited", weight="svywt")
    fit = ni.fit(Heterogeneous(), units, seed=1)
    assert fit.diagnostics.ok and "have no outcome" in fit.notes[0]
    table, direct = fit.summary(), ni.weighted_direct(units)
    large = direct["responded"] > 1000
    assert ((table["mean"] - direct["estimate"]).abs() < direct["se"])[large].all()
