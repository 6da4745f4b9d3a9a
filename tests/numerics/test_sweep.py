"""The expansion integral computed in lanes, against a plain grid over all three parameters."""

import numpy as np
import pytest
from numba import njit
from scipy import special, stats

import nonignorable as ni
from nonignorable.numerics import lanes, ridge, sweep

ROW = (30, 70, 25)


@njit
def swept(area):
    return sweep.integrate(area, ridge._width(area), ridge.TOLERANCE, ridge.workspace()[0])[0]


def area_of(shapes, row=ROW):
    (a, b, c, d, nu), (x, y, m) = shapes, row
    return tuple(map(float, (a + x, b + y, x, 1, c + y, d, nu, m)))


def on_a_grid(shapes):
    """The integrand's masses, and the log odds of p, pi1 and pi0 along its three axes."""
    a, b, c1, d1, c0, d0, nu, missing = area_of(shapes)
    long = 1.5 + np.sinh(np.arange(-2.5, np.arcsinh(30 / min(d0, 1)), 0.04))
    axes = np.arange(-3, 1.5, 0.06), long, long
    logs = np.log(np.einsum("i,j,k->ijk", *map(np.gradient, axes)))
    grids = np.meshgrid(*axes, indexing="ij", sparse=True)
    (p, q), (pi1, no1), (pi0, no0) = ((special.log_expit(v), special.log_expit(-v)) for v in grids)
    logs += a * p + b * q + c1 * pi1 + d1 * no1 + c0 * pi0 + d0 * no0
    logs += nu * (pi1 - pi0 - np.expm1(pi1 - pi0)) + missing * np.logaddexp(p + no1, q + no0)
    return logs, axes


def test_exp_and_log_are_the_c_librarys():
    x = np.random.default_rng(0).uniform(-1, 1, 500) * np.geomspace(1e-9, 700, 500)
    # Rounding in x / log(2) costs exp as much as rounding in x itself would.
    errors = np.array([lanes.exp(value) for value in x]) / np.exp(x) - 1
    assert (np.abs(errors) < 5e-16 * (1 + np.abs(x))).all()
    np.testing.assert_allclose([lanes.log(v) for v in np.exp(x)], np.log(np.exp(x)), rtol=1e-15)
    assert 0 < lanes.exp(-1e9) < 1e-300


@pytest.mark.parametrize("nu", [0.5, 5.0, 100.0])
@pytest.mark.parametrize("pi_shapes", [(0.6, 0.4), (1.0, 0.06), (16.0, 4.0)])
def test_the_integral_is_the_grids(pi_shapes, nu):
    shapes = (2.0, 5.0, *pi_shapes, nu)
    expected = special.logsumexp(on_a_grid(shapes)[0])
    assert swept(area_of(shapes)) == pytest.approx(expected, abs=1e-2)


def test_it_keeps_the_stated_accuracy_on_random_areas():
    rng, size = np.random.default_rng(1), 3000
    means, sizes = special.expit(rng.normal(0, 2, (2, size))), np.exp(rng.normal(3, 3, (3, size)))
    pairs = [share * sizes[at] for at in (0, 1) for share in (means[at], 1 - means[at])]
    rows = rng.multinomial(np.geomspace(20, 1e6, size).astype(int), rng.dirichlet([1] * 3, size))
    model, errors = ni.models.Expansion(), []
    for shapes, row in zip(np.column_stack([*pairs, sizes[2]]), rows, strict=True):
        if not np.isnan(swept(area_of(shapes, row))):
            quick, fine = (model._marginal(shapes[None], row[None], f) for f in (False, True))
            errors.append(abs(quick - fine).item())
    assert len(errors) > 0.8 * size
    assert np.mean(errors) < 1e-4
    assert max(errors) < 1e-2


@pytest.mark.parametrize("row", [(0, 70, 25), (30, 70, 0), (1, 2, 2)])
def test_it_gives_up_on_areas_with_little_data(row):
    assert np.isnan(swept(area_of((2, 5, 0.6, 0.4, 5), row)))


@pytest.mark.parametrize("shapes", [(2, 5, 0.6, 0.4, 0.5), (2, 5, 16, 4, 30)])
def test_draws_from_its_nodes_follow_the_grid(shapes):
    logs, axes = on_a_grid(shapes)
    settings, rng = np.tile(shapes, (20_000, 1)), np.random.default_rng(0)
    draws = ni.models.Expansion()._draw_areas(settings, np.array([ROW]), rng)
    for at, name in enumerate(("p", "response_positive", "response_negative")):
        masses = special.softmax(logs).sum(axis=tuple({0, 1, 2} - {at}))
        mean = masses @ special.expit(axes[at])
        variance = masses @ (special.expit(axes[at]) - mean) ** 2
        assert stats.ttest_1samp(draws[name][:, 0], mean).pvalue > 1e-3
        assert stats.ttest_1samp((draws[name][:, 0] - mean) ** 2, variance).pvalue > 1e-3
