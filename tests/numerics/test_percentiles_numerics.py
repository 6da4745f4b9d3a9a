"""The kernels behind the percentile models, each against a plain computation."""

import numpy as np
import pytest
from scipy import integrate, optimize, sparse, stats
from scipy.special import expit, log_expit, logsumexp, ndtr

from nonignorable.analysis import _finite
from nonignorable.models.records.continuous import (
    links,
    ranks,
    regression,
    selection,
    shape,
    weights,
)
from nonignorable.models.records.continuous.kernel_density import (
    impute,
    kernel_errors,
    normal_errors,
    propensity_cells,
)
from nonignorable.models.records.continuous.records import Records
from nonignorable.numerics import mixed

# With at most some 100 comparisons of distributions, a sound sampler fails 1 run in 1,000.
LEAST_P = 1e-5


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def records(rng):
    """Four areas, of which the last has no respondents."""
    area = rng.permutation(np.repeat([0, 1, 2, 3], [15, 12, 2, 3]))
    x = np.column_stack([np.ones(32), rng.integers(3, size=(32, 3))])
    responded = (rng.random(32) < 0.7) & (area != 3)
    y = np.where(responded, rng.normal(size=32), np.nan)
    return Records(4, area, responded, y, x, np.ascontiguousarray(x[:, :2]))


def check_gradients(function, parameters, gradients):
    for which, gradient in enumerate(gradients):
        for at in np.ndindex(gradient.shape):
            ends = []
            for step in (1e-5, -1e-5):
                moved = [value.copy() for value in parameters]
                moved[which][at] += step
                ends.append(function(*moved))
            assert gradient[at] == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-5, abs=1e-5)


def test_the_collapsed_regression_is_a_multivariate_normal(records, rng):
    held = regression.statistics(records, records.y)
    parameters = [rng.normal(size=4), np.array([0.8, 0.3, 2.0]), np.array([1.3])]
    values, *gradients = mixed.collapsed(*parameters, *held)
    for area in range(3):
        own = records.responded & (records.area == area)
        w = records.x[own, :3] * parameters[1]
        normal = stats.multivariate_normal(
            records.x[own] @ parameters[0], 1.3**2 * (np.eye(own.sum()) + w @ w.T)
        )
        assert values[area] == pytest.approx(normal.logpdf(records.y[own]), abs=1e-5)
    assert values[3] == 0
    check_gradients(lambda *p: mixed.collapsed(*p, *held)[0].sum(), parameters, gradients)


def test_area_effects_have_their_conditional_distribution(records, rng):
    held = regression.statistics(records, records.y)[:2]
    parameters = [rng.normal(size=4), np.array([0.8, 0.3, 2.0]), np.array([1.3])]
    mean, *moved = (
        mixed.effects(*parameters, np.tile(z, (4, 1)), *held)[0] for z in [np.zeros(3), *np.eye(3)]
    )
    own = records.responded & (records.area == 0)
    w, left = records.x[own, :3], records.y[own] - records.x[own] @ parameters[0]
    covariance = np.linalg.inv(w.T @ w + np.diag(parameters[1] ** -2))
    np.testing.assert_allclose(mean, covariance @ w.T @ left)
    np.testing.assert_allclose((moved - mean).T @ (moved - mean), 1.3**2 * covariance)

    normals, cotangent = rng.normal(size=(2, 4, 3))
    check_gradients(
        lambda *p: (cotangent * mixed.effects(*p, *held)).sum(),
        [*parameters, normals],
        mixed.effects_backward(cotangent, *parameters, normals, *held),
    )


@pytest.mark.parametrize("slopes", [[0, 0.3, -1, 2], [-6, 8, 1e-3, -12]])
def test_missing_outcomes_are_integrated_out(records, rng, slopes):
    cells = selection.cells(records, records.y, np.ones(32, dtype=bool))
    parameters = [0.2 * rng.normal(size=size) for size in (4, (4, 2), 1, 2, 4)]
    parameters[2][0] = 0.9
    parameters.append(np.array(slopes, dtype=float))
    coefficients, effects, _, response, intercepts, slopes = parameters
    expected = np.zeros(4)
    for area, y, x, u in zip(records.area, records.y, records.x, records.u, strict=True):
        offset, mean = u @ response + intercepts[area], x @ coefficients + x[:2] @ effects[area]
        if np.isnan(y):
            z = np.linspace(-12, 12, 20001)
            missed = stats.norm.pdf(z) * expit(-offset - slopes[area] * (mean + 0.9 * z))
            expected[area] += np.log(integrate.simpson(missed, x=z))
        else:
            expected[area] += log_expit(offset + slopes[area] * y)
    values, *gradients = selection.response_terms(*parameters, *cells)
    np.testing.assert_allclose(values, expected, atol=1e-5)
    check_gradients(lambda *p: selection.response_terms(*p, *cells)[0].sum(), parameters, gradients)


@pytest.mark.parametrize(("centre", "spread"), [(1, 0), (1, 1), (-3, -2), (18, 6), (9, -1)])
def test_missing_outcomes_are_drawn_from_their_conditional(rng, centre, spread):
    drawn = selection.draw_missing(np.full(5000, centre), np.full(5000, float(spread)), rng)
    z = np.linspace(-12, 12, 20001)
    cdf = integrate.cumulative_trapezoid(stats.norm.pdf(z) * expit(-centre - spread * z), initial=0)
    assert stats.kstest(drawn, lambda v: np.interp(v, z, cdf / cdf[-1])).pvalue > LEAST_P


@pytest.mark.parametrize("degrees", [(3, 9, 50), None])
def test_the_links_are_summed_over_the_whole_likelihood(records, rng, degrees):
    table = links.Links(degrees, rng.normal(2, 1, 50))
    held = [*links.cells(records, np.ones(32, dtype=bool)), table.table]
    parameters = [rng.normal(size=2), 3 * rng.normal(size=4), rng.normal(size=len(table.offset))]
    v = records.u @ parameters[0] + parameters[1][records.area]
    totals = parameters[2].copy()
    for at in range(len(totals)):
        link = stats.t(degrees[at], scale=np.pi * (7 / 27) ** 0.5) if degrees else stats.logistic
        own = table.offset[at] + table.stretch[at] * v
        terms = np.where(records.responded, link.logcdf(own), link.logsf(own))
        totals[at] += terms.sum()
        by_area = links.one_link(*parameters[:2], at, *held)[0]
        np.testing.assert_allclose(by_area, np.bincount(records.area, terms), atol=1e-5)
        np.testing.assert_allclose(table.chance(at, v), link.cdf(own), atol=1e-6)
    value, *gradients = links.mixture(*parameters, *held)
    assert value[0] == pytest.approx(logsumexp(totals), abs=1e-5)
    check_gradients(lambda *p: links.mixture(*p, *held)[0][0], parameters, gradients)


def dispersion(left, weight):
    return np.sum(np.outer(weight, weight) * np.abs(left[:, None] - left)) / 2


def least_dispersion(x, y, weight):
    """By duality, the optimum of a linear programme over all pairs, which HiGHS solves."""
    i, j = np.triu_indices(len(y), 1)
    pair = weight[i] * weight[j]
    gaps = sparse.csr_array((x[i] - x[j]).T)
    bounds = np.column_stack([-pair, pair])
    return -optimize.linprog(y[j] - y[i], A_eq=gaps, b_eq=np.zeros(x.shape[1]), bounds=bounds).fun


@pytest.mark.parametrize("size", [9, 30, 120])
@pytest.mark.parametrize("kind", ["normal", "cauchy", "tied", "weighted", "collinear"])
def test_rank_regression_reaches_the_least_dispersion(rng, size, kind):
    x = np.column_stack([np.ones(size), rng.normal(size=(size, 3)), rng.integers(2, size=size)])
    noise = rng.standard_cauchy(size) if kind == "cauchy" else rng.normal(size=size)
    y = x @ [5, 1, -2, 0, 3] + noise
    weight = rng.exponential(size=size) if kind == "weighted" else np.ones(size)
    if kind == "tied":
        x, y = x.round(), y.round()
    if kind == "collinear":
        x[:, 3], x[:, 4] = x[:, 1], 0
    found = ranks.regress(x, y[None], weight, rank=True)[0]
    least = least_dispersion(x, y, weight)
    assert dispersion(y - x @ found, weight) == pytest.approx(least, rel=1e-6)
    assert np.median(y - x @ found) == pytest.approx(0, abs=1e-9)


def test_least_squares_is_an_option(rng):
    x = np.column_stack([np.ones(20), rng.normal(size=(20, 2))])
    y, weight = rng.normal(size=20), rng.exponential(size=20)
    expected = np.linalg.solve((x.T * weight) @ x, (x.T * weight) @ y)
    np.testing.assert_allclose(ranks.regress(x, y[None], weight, rank=False)[0], expected)


def test_with_one_area_the_shrunken_rank_fit_is_the_plain_one(rng):
    x = np.column_stack([np.ones(120), rng.normal(size=(120, 2))])
    y, ones = x @ [1, 2, 3] + rng.standard_t(1.5, 120), np.ones(120)
    one = Records(1, np.zeros(120, dtype=int), ones > 0, y, x, x)
    working = ranks.working_values(one, 3, 1e-10, rank=True)
    slopes = np.linalg.lstsq(x, working.values)[0]
    least = least_dispersion(x, y, ones)
    assert dispersion(y - x @ slopes, ones) == pytest.approx(least, rel=1e-4)


def test_the_tabulated_kernel_density_is_the_papers(rng):
    atoms = np.append(rng.gamma(2, size=99), 1e7)
    errors = kernel_errors(atoms[None], np.ones((1, 100)), 100, 1e-12, keep_variance=False)
    width = (
        1.06 * 100**-0.2 * np.ptp(np.quantile(atoms, [0.25, 0.75], method="inverted_cdf")) / 1.34
    )
    at = np.append(np.linspace(-2, 10, 200), 1e7 + width)
    expected = ndtr((at[:, None] - atoms) / width).mean(axis=1)
    found = np.interp(at, errors.knots * errors.scale, errors.cdf)
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_equal_scores_share_a_cell(rng):
    assert np.bincount(propensity_cells(rng.normal(size=100), 5)).tolist() == [20] * 5
    assert len(set(propensity_cells(np.ones(9), 5))) == 1
    assert len(set(propensity_cells(np.repeat([0.0, 1.0], 10), 5))) == 2


@pytest.mark.parametrize("plain", [True, False])
def test_imputation_with_zero_spread_and_a_cell_with_no_respondents(rng, plain):
    donors, cells = np.repeat([7.0, 20.0], 12), np.repeat([1, 4], 12)
    assert impute(donors, cells, np.array([0, 1, 4]), rng, plain=plain).tolist() == [7, 7, 20]


def test_imputation_draws_from_the_cells_kernel_density(rng):
    donors = np.array([0.0, 1, 1.5, 4, 9, 100, 200])
    drawn = impute(donors, np.array([0] * 5 + [1] * 2), np.zeros(5000, int), rng, plain=True)
    width = 1.06 * 5**-0.2 * 3 / 1.34
    test = stats.kstest(drawn, lambda v: ndtr((v[:, None] - donors[:5]) / width).mean(axis=1))
    assert test.pvalue > LEAST_P


def test_exponential_weights_shift_a_normal_by_their_rate(rng):
    """Reweighting Normal(0, 1) by exp(b * y) gives Normal(b, 1)."""
    y, ones = rng.normal(size=20000), np.ones((20000, 1))
    one = Records(1, np.zeros(20000, dtype=int), ones[:, 0] > 0, y, ones, ones)
    weight = weights.complement(1 + 3 * np.exp(0.4 * y), one)
    found = weights.Shifts(one, weight).draw(np.tile(y, (100, 1)), rng)
    for name, expected in (("weight_shift", 0.4), ("weight_sd_ratio", 1)):
        assert abs(found[name].mean() - expected) < 4 * found[name].std() < 0.04


def bounds(*ends):
    return np.array(ends, dtype=np.int32)


def fast_and_brute(known, means, counts, errors, draw_residuals, ranks, rng, draws, spreads=1):
    known, counts = np.tile(np.sort(np.array(known, float)), (draws, 1)), np.array(counts)
    fast = _finite.order_statistics(
        known,
        bounds(0, known.shape[1]),
        np.tile(np.array(means, float), (draws, 1)),
        np.full((draws, len(means)), spreads, dtype=float),
        counts,
        bounds(0, len(counts)),
        errors,
        np.array([ranks]),
        rng,
    )[:, 0]
    unseen = np.repeat(np.ones(len(means)) * spreads, counts) * draw_residuals(
        (draws, counts.sum())
    )
    unseen += np.repeat(means, counts)
    return fast, np.sort(np.hstack([known, unseen]), axis=1)[:, np.array(ranks) - 1]


@pytest.mark.parametrize(
    ("known", "means", "counts", "ranks"),
    [
        ([], [0], [1], [1]),
        ([-0.5, 0.3, 0.3, 0.3, 2], [0, 1, 4], [6, 3, 4], [1, 6, 7, 7, 15, 18]),
        ([-99, 99], [0, 30], [5, 5], [1, 2, 6, 7, 12]),
        ([0.1, 1.2], [0, 1, 3], [400, 150, 48], [30, 300, 510, 570]),
        ([1, 2], np.linspace(0, 5, 40), [1] * 40, [21, 36]),
    ],
)
def test_order_statistics_match_brute_force(rng, known, means, counts, ranks):
    errors = normal_errors(np.full(6000, 1.5))
    fast, brute = fast_and_brute(
        known, means, counts, errors, lambda shape: rng.normal(0, 1.5, shape), ranks, rng, 6000
    )
    for which in range(len(ranks)):
        assert stats.ks_2samp(fast[:, which], brute[:, which], method="asymp").pvalue > LEAST_P
    # The ranks are drawn jointly, so the gaps between them are right as well.
    for gaps in zip(np.diff(fast).T, np.diff(brute).T, strict=True):
        assert stats.ks_2samp(*gaps, method="asymp").pvalue > LEAST_P


def test_cells_with_spreads_of_their_own_match_brute_force(rng):
    errors, spreads = normal_errors(np.ones(6000)), np.array([0.2, 3.0])
    both = fast_and_brute(
        [0, 5], [0, 2], [20, 30], errors, rng.standard_normal, [2, 26, 50], rng, 6000, spreads
    )
    assert stats.ks_2samp(*both, method="asymp").pvalue.min() > LEAST_P
    found = _finite.chances_above(np.array([[0.0, 2]]), spreads[None], errors, 0.3)[0]
    np.testing.assert_allclose(found, stats.norm.sf(0.3, [0, 2], spreads), atol=1e-4)


def test_the_bands_find_the_residuals_centre_and_spread(rng):
    """Exponential residuals, whose scale goes from 1 to 3 and whose mean is zero throughout."""
    fitted = rng.uniform(1, 3, (200, 5000))
    residuals = fitted * (rng.standard_exponential(fitted.shape) - 1)
    found = shape.Shape.draw(fitted, residuals, 10, 1.0, lambda r: r, rng)
    at = np.array([1.3, 2, 2.7])
    centre, spread = found.at(np.tile(at, (200, 1)))
    # The errors are to have mean zero, so the centre is the mean.
    for drawn, expected in ((centre, 0), (spread, at / 2)):
        assert (np.abs(drawn.mean(axis=0) - expected) < 4 * stats.sem(drawn)).all()
    # Where the spread is even and the skew is not, the centre follows the median.
    residuals = np.sign(fitted - 2) * residuals / fitted
    centre = shape.Shape.draw(fitted, residuals, 10, 1.0, lambda r: r, rng).at(fitted * 0 + 2.7)[0]
    assert abs(centre[:, 0].mean() - (np.log(2) - 1)) < 4 * stats.sem(centre[:, 0])


def test_each_draw_is_imputed_from_its_own_donors(rng):
    donors = np.repeat([[1.0, 2], [3, 4], [5, 6]], 12, axis=1)
    cells = np.repeat([[0, 1], [1, 0], [0, 3]], 12, axis=1)
    drawn = impute(donors, cells, np.array([[0, 1], [0, 0], [2, 1]]), rng, plain=False)
    assert drawn.tolist() == [[1, 2], [4, 4], [6, 5]]


def test_order_statistics_of_a_kernel_density_match_brute_force(rng):
    atoms = np.array([-1, -0.8, 0, 0.1, 0.5, 0.7, 3, 40])
    errors = kernel_errors(np.tile(atoms, (6000, 1)), np.ones((6000, 8)), 8, 0, keep_variance=False)
    width = 1.06 * 8**-0.2 * 1.5 / 1.34

    def residuals(shape):
        return rng.choice(atoms, shape) + width * rng.normal(size=shape)

    both = fast_and_brute([0, 5], [0, 2], [20, 8], errors, residuals, [3, 15, 26], rng, 6000)
    assert stats.ks_2samp(*both, method="asymp").pvalue.min() > LEAST_P


def test_an_order_statistic_of_ten_million_has_its_beta_distribution(rng):
    size, rank, errors = 10**7, 5 * 10**6, normal_errors(np.ones(4000))
    cells = (np.zeros((4000, 2)), np.ones((4000, 2)), np.array([size - 10**6, 10**6]), bounds(0, 2))
    drawn = _finite.order_statistics(
        np.zeros((4000, 0)), bounds(0, 0), *cells, errors, np.array([[rank]]), rng
    )
    beta = stats.beta(rank, size + 1 - rank)
    assert stats.kstest(ndtr(drawn.ravel()), beta.cdf).pvalue > LEAST_P


@pytest.mark.parametrize("power", [np.nan, 0.0, 0.5])
@pytest.mark.parametrize("counts", [[2, 3], [200, 300]])
@pytest.mark.parametrize("spreads", [[1.0, 1.0], [0.3, 1.5]])
def test_totals_match_brute_force(rng, power, counts, spreads):
    means, errors = np.tile([1.0, 2.0], (3000, 1)), normal_errors(np.full(3000, 0.4))
    cells = (means, np.tile(spreads, (3000, 1)), np.array(counts), bounds(0, 2))
    fast = _finite.totals(*cells, errors, power, rng)[:, 0]
    y = rng.normal(np.repeat([1, 2], counts), 0.4 * np.repeat(spreads, counts), (3000, sum(counts)))
    y = y if np.isnan(power) else np.exp(y) if power == 0 else (1 + y / 2) ** 2
    assert stats.ks_2samp(fast, y.sum(axis=1), method="asymp").pvalue > LEAST_P
