"""Multilevel's density, coordinates and likelihood, each against a calculation record by record."""

import json
from dataclasses import replace
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, log_expit, logsumexp
from support.multilevel import records, saved

import nonignorable as ni
from nonignorable.inference.density import Density, fixing
from nonignorable.numerics.nested import log_marginal

Multilevel = ni.models.Multilevel
FRAME = records(areas=3, clusters=3, size=6)
Z = np.linspace(-8, 8, 321)
MASS = stats.norm.pdf(Z) * (Z[1] - Z[0])


def log_odds(frame, at, prefix="", groups=("area", "job", "cluster")):
    """By record, from the documented equations."""
    columns = [(frame["age"] - frame["age"].mean()) / frame["age"].std(ddof=0)]
    if "cluster" in groups:
        typical = np.log(frame.groupby("psu")["wt"].transform("mean"))
        centre = (typical * frame["wt"]).groupby(frame["area"]).transform("sum")
        own = typical - centre / frame.groupby("area")["wt"].transform("sum")
        columns.append(own / np.sqrt((own**2).mean()))
    odds = at[f"{prefix}intercept"] + np.column_stack(columns) @ at[f"{prefix}coefficients"]
    for name in groups:
        column = {"cluster": "psu", "period": "year"}.get(name, name)
        odds = odds + at[f"{prefix}{name}_effect"][pd.factorize(frame[column])[0]]
    return odds


def scaled(frame, among):
    weight = frame["wt"] * among
    sums = [(weight**power).groupby(frame["psu"]).transform("sum") for power in (1, 2)]
    return (weight * sums[0] / sums[1]).fillna(0).to_numpy()


def bernoulli(y, odds, weight):
    return weight @ np.where(y == 1, log_expit(odds), log_expit(-odds))


def log_prior(at):
    total = 0.0
    for name, value in at.items():
        if name.endswith(("intercept", "coefficients")):
            total += stats.norm.logpdf(value, 0, 2.5).sum()
        elif name.endswith("_sd"):
            scale = {"deviation_sd": 0.3, "period_sd": 0.5}.get(name, 1)
            total += stats.halfnorm.logpdf(value, 0, scale)
        elif name.endswith("_effect"):
            sd = name.replace("_effect", "_sd").replace("response_area", "response")
            total += stats.norm.logpdf(value, 0, at[sd]).sum()
        elif name.endswith("other_clusters") or name == "shift":
            total += stats.norm.logpdf(value).sum()
        elif name == "area_shift":
            total += stats.norm.logpdf(value, at["shift"], at["deviation_sd"]).sum()
    return total


def assert_density(density, documented):
    """Between two points, as the binomial coefficients of the cells do not depend on them."""
    points, expected = np.random.default_rng(0).normal(0, 0.7, (2, density.size)), []
    for point in points:
        at = {name: values[0] for name, values in density.values(point[None]).items()}
        steps = 1e-5 * np.eye(density.size)
        above, below = density.values(point + steps), density.values(point - steps)
        jacobian = np.column_stack([above[name] - below[name] for name in density.names]) / 2e-5
        expected.append(documented(at) + log_prior(at) + np.linalg.slogdet(jacobian)[1])
    np.testing.assert_allclose(np.diff(density.logp(points)), np.diff(expected), atol=1e-4)


def test_the_whole_model_is_the_documented_one():
    units = ni.Units(FRAME, "area", "later", "wt", cluster="psu", followed_up="late")
    density = Density(Multilevel("age + (1|job)", overall=(0.4, 0.01)).build(units), anchored=True)
    area, psu, first = pd.factorize(FRAME["area"])[0], FRAME["psu"], FRAME["outcome"].notna()
    weight = FRAME["wt"].to_numpy()
    others = np.maximum(np.bincount(area, weight - 1) / 6, 1)[area, None]
    cell = [FRAME[name] for name in ("psu", "age", "job")]
    own = 1 / FRAME["wt"].groupby(cell).transform("mean").to_numpy()

    def documented(at):
        def chance(prefix, shift=0):
            odds = log_odds(FRAME, at, prefix) + shift
            spread = at[f"{prefix}other_clusters"][area, None] / others**0.5
            spread = at[f"{prefix}cluster_sd"] * (spread + Z * (1 - 1 / others) ** 0.5)
            elsewhere = (odds - at[f"{prefix}cluster_effect"][psu])[:, None] + spread
            return own * expit(odds) + (1 - own) * (expit(elsewhere) @ MASS)

        rate, shift = chance("response_"), at["area_shift"][area]
        each = rate * chance("") + (1 - rate) * chance("", shift)
        p = np.bincount(area, weight * each) / np.bincount(area, weight)
        np.testing.assert_allclose(at["p"], p, atol=3e-4)  # The error of seven nodes.
        return (
            bernoulli(FRAME["later"], log_odds(FRAME, at), scaled(FRAME, first))
            + bernoulli(FRAME["later"], log_odds(FRAME, at) + shift, scaled(FRAME, FRAME["late"]))
            + bernoulli(first, log_odds(FRAME, at, "response_"), scaled(FRAME, True))
            + stats.norm.logpdf(0.4, np.average(at["p"][area], weights=weight), 0.01)
        )

    assert_density(density, documented)


def test_respondents_alone_with_periods_a_large_group_and_a_fixed_slope():
    frame = records(areas=8).dropna(subset="outcome")
    frame = frame.assign(job=np.arange(len(frame)) % 45, psu=frame["area"], wt=1.0)
    frame = frame.assign(street=np.arange(len(frame)) % 47)
    model = Multilevel("age + (1|job) + (1|street)", overall=(0.3, 0.01))
    declared = fixing(model.build(ni.Units(frame, period="year")), {"coefficients": 0.5})
    area = pd.factorize(frame["area"])[0]

    def documented(at):
        odds = log_odds(
            frame, at | {"coefficients": [0.5]}, "", ("area", "job", "street", "period")
        )
        everyone = expit(odds + at["area_shift"][area])
        return bernoulli(frame["outcome"], odds, frame["wt"]) + stats.norm.logpdf(
            0.3, everyone.mean(), 0.01
        )

    assert_density(Density(declared, anchored=True), documented)


@pytest.mark.parametrize("sd", [1e-8, 0.4, 2.0])
def test_effects_are_summed_out_as_on_a_dense_grid(sd):
    odds, run = np.array([[-3.0, 0.5, 1, -1, 0, 2]]), np.array([0, 0, 1, 2, 3, 3])
    successes, trials = np.array([0, 2.5, 1, 0, 30, 0]), np.array([4, 3.5, 1, 0, 90, 2])
    area, z = np.array([0, 0, 0, 1, 2, 2]), np.linspace(-8, 8, 801)
    logs = stats.norm.logpdf(z) + np.log(z[1] - z[0])
    at = odds[0, :, None, None] + 0.7 * z[:, None] + sd * z
    each = successes[:, None, None] * at + trials[:, None, None] * log_expit(-at)
    by_run = np.array([logsumexp(each[run == r].sum(axis=0) + logs, axis=1) for r in range(4)])
    expected = [logsumexp(by_run[runs].sum(axis=0) + logs) for runs in ([0, 1], [2], [3])]
    given = odds, successes, trials, area, np.array([[0.7]]), np.zeros((1, 3))
    found = log_marginal(*given, (run, np.array([[sd]])))
    np.testing.assert_allclose(found[0], expected, atol=2e-3)
    if sd < 1e-6:
        np.testing.assert_allclose(log_marginal(*given)[0], expected, atol=2e-3)


def test_an_areas_score_sums_out_its_own_effect_and_its_clusters():
    fit, frame = saved(), records()
    posterior = fit.idata["posterior"].to_dataset().isel(chain=[0], draw=[7])
    at = {name: values.values[0, 0] for name, values in posterior.items()}
    bare = at | {name: 0 * at[name] for name in ("area_effect", "cluster_effect")}
    odds = log_odds(frame, bare)[:, None, None] + at["area_sd"] * Z[:, None] + at["cluster_sd"] * Z
    sign, weight = (
        2 * frame["outcome"].fillna(0).to_numpy() - 1,
        scaled(frame, frame["outcome"].notna()),
    )
    each = weight[:48, None, None] * log_expit(sign[:48, None, None] * odds[:48])
    clusters = logsumexp(each.reshape(4, 12, len(Z), -1).sum(axis=1), axis=-1, b=MASS)
    found = fit.model.log_likelihood(fit.data, posterior)[0, 0, 0]
    assert float(found) == pytest.approx(logsumexp(clusters.sum(axis=0), b=MASS), abs=2e-3)


def test_a_refit_keeps_the_area_and_sees_none_of_its_outcomes():
    fit = saved()
    whole, rest = (fit.model.build(d) for d in (fit.data, fit.model._without(fit.data, 1)))
    inside = whole["area_of_cell"].get_value() == 1
    for name in ("respondents", "sampled"):
        np.testing.assert_allclose(rest[name].get_value(), whole[name].get_value() * ~inside)
    np.testing.assert_allclose(rest["share"].get_value(), whole["share"].get_value())


def test_the_scale_of_the_weights_and_repeats_of_the_records_change_no_cell():
    def counts(frame):
        declared = Multilevel("age", ignorable=True).build(ni.Units(frame, weight="wt"))
        return declared["observed_positive"].get_value()

    np.testing.assert_allclose(counts(FRAME.assign(wt=FRAME["wt"] / 1000)), counts(FRAME))
    np.testing.assert_allclose(counts(pd.concat([FRAME] * 3)), 3 * counts(FRAME))


def test_simulated_people_average_to_the_true_p():
    design = ni.Units(pd.concat([FRAME] * 2000))
    run = Multilevel("age + (1|job)", shift=(1, 0.1)).simulate(design, seed=1)
    assert np.abs(run.truth["p_sample"] - run.truth["p"]).max() < 4 * 0.5 / np.sqrt(36_000)
    rates = run.data.responded.reshape(2000, 3, -1).mean(axis=(0, 2))
    assert ((rates > 0) & (rates < 1)).all()


def test_options_survive_replace_and_name_their_priors():
    model = Multilevel("x + (1 | a:b) + (1|`my job`)", priors={"a_b_sd": "HalfNormal(sigma=2)"})
    assert {"a_b_sd", "my_job_sd", "response_a_b_sd", "shift"} <= set(model.priors)
    assert replace(model, formula="1", ignorable=True) == Multilevel(ignorable=True)
    assert "shift" not in Multilevel(ignorable=True).priors


def test_a_group_that_is_the_area_is_not_added_twice():
    units = ni.Units(FRAME.rename(columns={"area": "state"}), area="state")
    declared = Multilevel("(1|state)", ignorable=True).build(units)
    assert [v.name for v in declared.free_RVs] == ["intercept", "area_sd", "area_effect"]


def test_strata_are_named_unless_the_model_has_them():
    units = ni.Units(FRAME, stratum="job")
    with pytest.warns(ni.DataWarning, match="does not use the strata"):
        Multilevel("age").prepare(units)
    assert Multilevel("age + (1|job)").prepare(units).notes == units.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "(age|job)"}, "Slopes cannot vary"),
        ({"formula": "(1|shift)"}, "cannot be called"),
        ({"formula": "(1|jobs)"}, "jobs"),
        ({"formula": "(1|outcome)"}, "outcome"),
        ({"formula": "0 + age"}, "needs an intercept"),
        ({"ignorable": True, "overall": (0.5, 0.01)}, "leaves no shift"),
        ({"ignorable": True, "shift": (1, 1)}, "leaves no shift"),
        ({"ignorable": "no"}, "True or False"),
        ({"overall": (0.99, 0.001)}, "rule out.*respondents_only=True"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        Multilevel(**options).build(ni.Units(records()))


def test_counts_and_empirical_bayes_are_refused(ncs):
    with pytest.raises(ni.DataError, match="needs unit records"):
        ni.fit(Multilevel(), ncs)
    with pytest.raises(ValueError, match="method='bayes'"):
        ni.fit(Multilevel(), ni.Units(FRAME), method="eb")
    with pytest.raises(ValueError, match="cluster_sd plays no part"):
        ni.fit(Multilevel(), ni.Units(FRAME), hyperparameters={"cluster_sd": 1})


@pytest.mark.slow
def test_the_posterior_is_that_of_a_plain_pymc_model(real_data):
    """`benchmarks/multilevel.py speed` wrote the reference."""
    path = Path(__file__).parents[1] / "reference" / "multilevel_plain_pymc.json"
    reference, frame = (
        json.loads(path.read_text()),
        pd.read_csv(real_data / "cces2016_respondents.csv.gz"),
    )
    frame["y"] = frame["voted_validated"].where(frame["took_post"] == 1)
    model = Multilevel("sex + (1|age_group) + (1|race) + (1|education)", ignorable=True)
    fit = ni.fit(model, ni.Units(frame, "state", "y"), draws=500, seed=2)
    posterior = fit.idata["posterior"].sel(area=reference.pop("states"))
    for name, theirs in reference.items():
        for figure, error in (("mean", "mcse"), ("sd", "sd_mcse")):
            ours = getattr(posterior[name], figure.replace("sd", "std"))(("chain", "draw"))
            both = np.hypot(np.ravel(az.mcse(posterior[name], method=figure)), theirs[error])
            assert (np.abs(np.ravel(ours) - theirs[figure]) < 4 * both).all(), (name, figure)
