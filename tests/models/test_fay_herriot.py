"""FayHerriot against R's sae, closed forms and dense linear algebra. Other data are synthetic."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logit, softmax
from support.spatial import archipelago, dense_covariance

import nonignorable as ni
from nonignorable.data.neighbours import locate
from nonignorable.inference.density import Density
from nonignorable.inference.idata import all_draws

FayHerriot = ni.models.FayHerriot
NEAR = archipelago()


def table(areas=30, **columns):
    rng = np.random.default_rng(0)
    labels = list(range(areas)) if isinstance(areas, int) else list(areas)
    x, se = rng.normal(2, 1, len(labels)), rng.uniform(0.3, 1.5, len(labels))
    estimate = 10 + 2 * x + rng.normal(0, np.hypot(1, se))
    return pd.DataFrame({"area": labels, "estimate": estimate, "se": se, "x": x} | columns)


def exact(model, frame, **values):
    return ni.fit(model, ni.Estimates(frame), hyperparameters=values, seed=1)


@pytest.fixture(scope="module")
def milk(real_data):
    frame = pd.read_csv(real_data / "milk.csv")
    return frame, ni.Estimates(frame, area="SmallArea", estimate="yi", se="SD")


def test_empirical_bayes_gives_the_maximum_likelihood_results_of_r(milk):
    fit = ni.fit(FayHerriot("C(MajorArea)"), milk[1], method="eb", seed=1)
    assert fit.hyperparameters["area_sd"] ** 2 == pytest.approx(0.015518, abs=1e-6)
    np.testing.assert_allclose(fit.summary()["mean"], milk[0]["eblup_ml"], atol=1e-5)


def test_at_the_restricted_variance_it_gives_the_restricted_results_of_r(milk):
    fixed = {"area_sd": np.sqrt(0.018550)}
    fit = ni.fit(FayHerriot("C(MajorArea)"), milk[1], method="eb", hyperparameters=fixed, seed=1)
    found = fit.summary()
    assert ((found["mean"] - milk[0]["eblup_reml"].values) / found["sd"]).abs().max() < 4 / np.sqrt(
        4000
    )


@pytest.mark.parametrize("formula", ["x", "0 + x"])
def test_full_bayes_matches_quadrature_and_predicts_an_unsampled_area(formula):
    frame = table(12)
    frame.loc[3, ["estimate", "se"]] = np.nan
    fit = ni.fit(FayHerriot(formula), ni.Estimates(frame), seed=1)
    priors = {name: prior.parameters for name, prior in fit.model.priors.items()}
    seen, x, level = frame["se"].notna().to_numpy(), frame["x"].to_numpy(), formula == "x"
    x = (x - x.mean()) / x.std() if level else x / np.sqrt((x**2).mean())
    mu = priors["intercept"]["mu"] if level else 0.0
    shared = np.outer(x, x) * priors["coefficients"]["sigma"] ** 2
    shared += priors["intercept"]["sigma"] ** 2 if level else 0
    y, noise = frame["estimate"][seen] - mu, np.diag(frame["se"][seen] ** 2)
    logs, means, squares = [], [], []
    for sd in np.linspace(0.005, 25, 2500):
        prior = shared + sd**2 * np.eye(len(x))
        total = prior[np.ix_(seen, seen)] + noise
        gain = np.linalg.solve(total, prior[seen]).T
        logs.append(stats.multivariate_normal.logpdf(y, cov=total))
        logs[-1] += stats.halfnorm.logpdf(sd, scale=priors["area_sd"]["sigma"])
        means.append(mu + gain @ y)
        squares.append(means[-1] ** 2 + np.diag(prior - gain @ prior[seen]))
    mean = softmax(logs) @ means
    sd, found = np.sqrt(softmax(logs) @ squares - mean**2), fit.summary()
    assert np.abs((found["mean"] - mean) / sd).max() < 4 / np.sqrt(fit.diagnostics.ess_bulk)
    np.testing.assert_allclose(found["sd"], sd, rtol=4 / np.sqrt(fit.diagnostics.ess_bulk))
    assert found["unsampled"].tolist() == (~seen).tolist()
    np.testing.assert_array_equal(found["direct"], frame["estimate"])


@pytest.mark.parametrize("unit", [1e-9, 1e10])
def test_the_results_follow_the_units_of_the_data(unit):
    frame = table()
    scaled = frame.assign(estimate=frame["estimate"] * unit, se=frame["se"] * unit)
    for method in ("eb", "bayes"):
        plain, other = (
            ni.fit(FayHerriot("x"), ni.Estimates(each), method=method, seed=1)
            for each in (frame, scaled)
        )
        gap = (other.summary()["mean"] / unit - plain.summary()["mean"]) / plain.summary()["sd"]
        assert gap.abs().max() < (1e-4 if method == "eb" else 0.12)


def test_a_chosen_prior_is_in_the_datas_units_even_if_it_looks_like_a_default():
    frame = table().eval("estimate = estimate * 100")
    model = FayHerriot(priors={"area_sd": "HalfNormal(sigma=1)"})
    fit = exact(model, frame, area_sd=1, intercept=1400)
    assert fit.model.priors["area_sd"] == ni.Prior("HalfNormal", sigma=1)
    assert fit.model.priors["intercept"].parameters["sigma"] > 500
    assert replace(fit.model, scale=(0, 2)).priors["intercept"].parameters["sigma"] == 10


@pytest.mark.parametrize(
    ("transform", "forward", "slope"),
    [
        ("log", np.log, 1 / 0.2),
        ("logit", logit, 1 / 0.16),
        ("arcsine", lambda p: np.arcsin(np.sqrt(p)), 1 / 0.8),
    ],
)
def test_a_transform_uses_the_delta_method(transform, forward, slope):
    frame = {"area": ["a", "b"], "estimate": [0.2, 0.4], "se": [0.03, 0.05]}
    centre, variance = forward(0.3), (0.03 * slope) ** 2
    found = exact(FayHerriot(transform=transform), frame, intercept=centre, area_sd=0.1).summary()
    weight = 0.01 / (0.01 + variance)
    normal = stats.norm(centre + weight * (forward(0.2) - centre), np.sqrt(weight * variance))
    ends = forward(found.loc["a", ["lower", "upper"]].to_numpy(dtype=float))
    np.testing.assert_allclose(ends, normal.interval(0.95), atol=0.005 * normal.std())


@pytest.mark.parametrize("transform", [None, "log", "logit", "arcsine"])
@pytest.mark.parametrize("size", [None, "n"])
def test_estimates_of_0_and_1_with_no_variance_are_not_taken_as_certain(transform, size):
    n, positive = np.array([3, 2, 1, 40, 50, 30, 20, 25]), np.array([0, 2, 1, 12, 25, 8, 9, 14])
    share = positive / n
    frame = {"area": range(8), "estimate": share, "variance": share * (1 - share) / n, "n": n}
    fit = ni.fit(FayHerriot(transform=transform), ni.Estimates(frame, sample_size=size), seed=1)
    found = fit.summary()
    assert found.loc[0, "lower"] > 0 or transform is None
    assert found.loc[0, "mean"] < found.loc[1, "mean"] < 1
    assert found["sd"][:3].min() > found["sd"][4]
    assert any("'0', '1'" in note and "no usable sampling variance" in note for note in fit.notes)


def test_an_area_counted_in_full_keeps_its_value():
    frame = table(8, n=10, N=[10] + [99] * 7).assign(se=[0] + [1] * 7)
    data = ni.Estimates(frame, sample_size="n", population="N")
    found = ni.fit(FayHerriot(), data, seed=1).summary().loc[0]
    assert found["mean"] == pytest.approx(found["direct"], abs=1e-5)
    assert found["sd"] < 1e-4


@pytest.mark.parametrize("uneven", [0.0, 1.0])
def test_smoothing_brings_variances_nearer_their_true_values(uneven):
    rng = np.random.default_rng(0)
    n = rng.integers(2, 30, 300)
    true = 4 * np.exp(uneven * rng.normal(size=300)) / n
    frame = {"area": range(300), "estimate": rng.normal(size=300), "n": n}
    frame["variance"] = true * rng.chisquare(n - 1) / (n - 1)
    data = ni.Estimates(frame, sample_size="n")
    used = [FayHerriot(smooth=s).build(data)["se"].get_value() ** 2 for s in (False, True)]
    np.testing.assert_allclose(used[0], frame["variance"])
    raw, smoothed = (np.mean(np.log(variance / true) ** 2) for variance in used)
    assert smoothed < (0.8 if uneven else 0.05) * raw


@pytest.mark.parametrize(
    ("transform", "moved"),
    [(None, 0.3 + 0.5), ("log", 0.3 * np.exp(0.5)), ("arcsine", expit(logit(0.3) + 0.5))],
)
def test_the_shift_moves_the_share_who_did_not_respond(transform, moved):
    frame = {"area": ["a", "b"], "estimate": 0.3, "se": 1e-6, "rate": [0.6, 1.0]}
    data, fixed = ni.Estimates(frame, response_rate="rate"), {"deviation_sd": 1e-9}
    fixed |= {"area_sd": 10, "intercept": 0}
    fit = ni.fit(FayHerriot(transform=transform, shift=0.5), data, hyperparameters=fixed, seed=1)
    np.testing.assert_allclose(fit.summary()["mean"], [0.6 * 0.3 + 0.4 * moved, 0.3], atol=1e-5)
    assert "only assumed" in fit.notes[0]


def test_response_rates_widen_the_intervals_unless_the_model_is_ignorable():
    data = ni.Estimates(table(rate=0.5), response_rate="rate")
    wide, narrow = (ni.fit(FayHerriot("x", ignorable=i), data, seed=1) for i in (False, True))
    assert (wide.summary()["sd"] > 1.2 * narrow.summary()["sd"]).all()
    assert "not used" in narrow.notes[0]


def test_what_cannot_be_fitted_is_refused():
    data = ni.Estimates(table())
    for model, given, words in (
        (FayHerriot(shift=(1, 0.5)), data, "response_rate="),
        (FayHerriot(transform="logit"), data, "Divide percentages"),
        (FayHerriot(), ni.Estimates(table(se=0)), "No area has a sampling error"),
        (FayHerriot(neighbours=NEAR), data, "the neighbours"),
        (FayHerriot(), ni.datasets.ncs(), "weighted_direct"),
        (ni.models.Ignorable(), data, "Use FayHerriot"),
    ):
        with pytest.raises(ni.DataError, match=words):
            ni.fit(model, given)
    with pytest.raises(ValueError, match="logit"):
        FayHerriot(transform="logistic")


@pytest.fixture(scope="module")
def mapped():
    """Data in another order than the map, without one of its areas, and with two unsampled."""
    frame = table(NEAR.areas.drop("r1c1")[::-1])
    frame["estimate"] += [int(label[1]) * 1.5 if len(label) > 1 else 0 for label in frame["area"]]
    frame.loc[frame["area"].isin(["i", "r2c2"]), "estimate"] = np.nan
    fit = ni.fit(FayHerriot("x", neighbours=NEAR), ni.Estimates(frame), seed=1)
    places = locate(NEAR, frame["area"])
    return frame, fit, dense_covariance(NEAR)[np.ix_(places, places)]


def moments(mapped, values):
    frame, _, field = mapped
    x, share = (frame["x"] - frame["x"].mean()) / frame["x"].std(ddof=0), values["spatial_share"]
    prior = values["area_sd"] ** 2 * (share * field + (1 - share) * np.eye(len(x)))
    return values["intercept"] + x.to_numpy() * values["coefficients"], prior


@pytest.mark.parametrize("summed", [False, True])
def test_the_spatial_likelihood_is_the_dense_one(mapped, summed):
    frame, fit, _ = mapped
    density, seen = Density(fit.model.collapsed(fit.data, precise=not summed)), fit.data.sampled
    points = np.random.default_rng(0).normal(size=(3, density.size))
    points[1:, -2:] = [[-12, 0], [1, 14]]
    values, (mu, level) = density.values(points), fit.model.priors["intercept"].parameters.values()
    for at, found in enumerate(density.log_likelihood(points)):
        given = {"intercept": mu, "coefficients": 0} | {name: v[at] for name, v in values.items()}
        mean, prior = moments(mapped, given)
        x = moments(mapped, given | {"intercept": 0, "coefficients": 1})[0]
        prior += summed * level**2 * (1 + np.outer(x, x))
        total = (prior + np.diag(frame["se"] ** 2))[np.ix_(seen, seen)]
        dense = stats.multivariate_normal.logpdf(frame["estimate"][seen], mean[seen], total)
        assert found == pytest.approx(dense, rel=1e-6)


@pytest.mark.slow
def test_nuts_under_other_priors_agrees_where_they_are_nearly_the_same(mapped):
    fit = mapped[1]
    sigma = fit.model.priors["coefficients"].parameters["sigma"]
    priors = {"coefficients": ni.Prior("StudentT", nu=1000, mu=0, sigma=sigma)}
    other = ni.fit(replace(fit.model, priors=priors), fit.data, seed=1)
    gap = (other.summary()["mean"] - fit.summary()["mean"]) / fit.summary()["sd"]
    assert other.sampler == "nuts"
    assert gap.abs().max() < 4 * np.hypot(*(f.diagnostics.ess_bulk**-0.5 for f in (fit, other)))


def test_spatial_areas_and_their_scores_are_the_dense_ones(mapped):
    frame, fit, _ = mapped
    values, seen = fit.hyperparameters, fit.data.sampled
    held = ni.fit(fit.model, fit.data, hyperparameters=values, seed=1)
    mean, prior = moments(mapped, values)
    inverse = np.linalg.inv((prior + np.diag(frame["se"] ** 2))[np.ix_(seen, seen)])
    pull = inverse @ (frame["estimate"] - mean)[seen]
    sd, found = np.sqrt(np.diag(prior - prior[:, seen] @ inverse @ prior[seen])), held.summary()
    assert np.abs((found["mean"] - mean - prior[:, seen] @ pull) / sd).max() < 4 / np.sqrt(4000)
    np.testing.assert_allclose(found["sd"], sd, rtol=4 / np.sqrt(8000))
    left_out = stats.norm.logpdf(pull / np.diag(inverse), scale=np.diag(inverse) ** -0.5)
    score = ni.loo(held, refit=False).pointwise[seen]
    assert ((score["elpd"] - left_out).abs() < 4 * score["mcse"] + 1e-6).all()


def test_the_declared_model_has_the_same_joint_density_as_the_dense_one(mapped):
    frame, fit, _ = mapped
    density, seen = Density(fit.model.build(fit.data)), fit.data.sampled
    point = np.random.default_rng(0).normal(size=(1, density.size))
    values = {name: draws[0] for name, draws in density.values(point).items()}
    expected = stats.norm.logpdf(frame["estimate"], values["transformed"], frame["se"])[seen].sum()
    assert density.log_likelihood(point)[0] == pytest.approx(expected)
    sd, share = values["area_sd"], values["spatial_share"]
    field = values["spatial_field"][locate(NEAR, frame["area"])]
    centre = moments(mapped, values)[0] + sd * np.sqrt(share) * field
    expected = stats.norm.logpdf(values["transformed"], centre, sd * np.sqrt(1 - share)).sum()
    assert density.log_prior(point, ("transformed",))[0] == pytest.approx(expected)


def test_a_saved_fit_opens_whole(mapped, tmp_path):
    fit = mapped[1]
    fit.save(tmp_path / "fit.nc")
    again = ni.load(tmp_path / "fit.nc")
    assert again.model == fit.model
    pd.testing.assert_frame_equal(again.data.to_frame(), fit.data.to_frame())
    assert all_draws(again.idata).equals(all_draws(fit.idata))


def test_small_samples_of_a_proportion_give_the_posterior_of_the_binomial_model():
    rng = np.random.default_rng(0)
    n = rng.integers(2, 12, 300)
    positive = rng.binomial(n, expit(rng.normal(-1, 1.3, 300)))
    share = positive / n
    frame = {"area": range(300), "estimate": share, "variance": share * (1 - share) / n, "n": n}
    data = ni.Estimates(frame | {"N": n + (np.arange(300) > 0)}, sample_size="n", population="N")
    fit = ni.fit(FayHerriot(transform="logit"), data, method="eb", seed=1)
    grid = np.linspace(-9, 9, 400)[:, None]

    def joint(values):
        return stats.binom.pmf(positive, n, expit(grid)) * stats.norm.pdf(grid, *values)

    best = minimize(lambda v: -np.log(joint(v).sum(axis=0)).sum(), [0, 1], method="Nelder-Mead").x
    np.testing.assert_allclose(list(fit.hyperparameters.values()), best, atol=0.02)
    mean = (joint(best) * expit(grid)).sum(axis=0) / joint(best).sum(axis=0)
    np.testing.assert_allclose(fit.summary()["mean"][1:], mean[1:], atol=0.01)
    # The first area has nobody else, and each of the others has one more person.
    whole = fit.summary("p_population")["mean"]
    assert whole[0] == share[0]
    np.testing.assert_allclose(whole[1:], ((positive + mean) / (n + 1))[1:], atol=0.015)


def test_errors_that_are_tiny_beside_the_estimates_are_not_taken_for_none():
    frame = table()
    plain, moved = (
        ni.fit(FayHerriot("x"), ni.Estimates(each), seed=1).summary()
        for each in (frame, frame.assign(estimate=frame["estimate"] + 1e8))
    )
    assert ((moved["mean"] - 1e8 - plain["mean"]) / plain["sd"]).abs().max() < 0.12
    np.testing.assert_allclose(moved["sd"], plain["sd"], rtol=0.1)


def test_one_area_gets_a_note_on_what_cannot_be_learned():
    fit = ni.fit(FayHerriot(), ni.Estimates({"area": ["a"], "estimate": 5, "se": 1}), seed=1)
    assert any("nothing can be learned about how areas differ" in note for note in fit.notes)
