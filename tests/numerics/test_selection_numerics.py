"""The selection models' sums and draws, against brute force written from the definitions."""

from itertools import combinations

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import nonignorable as ni
from nonignorable.data.bins import sort_into_bins
from nonignorable.models.records.binned.centred import Centred
from nonignorable.models.records.binned.proportion import beta_binomial
from nonignorable.models.records.binned.tilted import PRIOR_RECORDS, Tilted
from nonignorable.numerics.curves import mixture_quantiles, normal_mixture
from nonignorable.numerics.intercept import tabulate

WEIGHTS = np.array([10.0, 16.0, 40.0])
POSITION = np.array([0.0, 0.2, 1.0])
TABLES = {
    "ordinary": [[3, 6, 9], [8, 4, 1]],
    "separated": [[5, 4, 0], [0, 0, 2]],
    "no positives": [[4, 2, 3], [0, 0, 0]],
}


def binned(table):
    counts = np.ravel(table)
    records = {
        "area": "a",
        "outcome": np.repeat([0, 0, 0, 1, 1, 1], counts),
        "w": np.repeat(np.tile(WEIGHTS, 2), counts),
    }
    return sort_into_bins(ni.Units(records, weight="w"), tuple(WEIGHTS), common=False)


def read(curves, values):
    return normal_mixture(np.column_stack([values, 0 * values]), curves)[:, 0, 0]


@pytest.fixture(scope="module")
def log_shares():
    """An even grid in log ratios, on which Dirichlet(a) has the density prod(share^a)."""
    axis = np.arange(-36, 36, 0.2)
    grid = np.column_stack(
        [np.zeros(len(axis) ** 2), *(x.ravel() for x in np.meshgrid(axis, axis))]
    )
    return grid - logsumexp(grid, axis=1, keepdims=True)


def log_multinomial(counts, log_chances):
    return stats.multinomial.logpmf(counts, sum(counts), [1 / 3] * 3) + (
        (log_chances + np.log(3)) @ counts
    )


def tilted_by_grid(log_shares, table, effect):
    """The log marginal likelihood, and the posterior's weights and theta on the grid."""
    tilted = log_shares + effect * POSITION
    tilted -= logsumexp(tilted, axis=1, keepdims=True)
    prior = (log_shares + tilted).sum(axis=1) * PRIOR_RECORDS / 3
    joint = prior + log_multinomial(table[0], log_shares) + log_multinomial(table[1], tilted)
    theta = softmax(np.stack([log_shares, tilted], axis=1) + np.log(WEIGHTS), axis=-1)
    return logsumexp(joint) - logsumexp(prior), softmax(joint), theta


def assert_moments(draws, weights, values):
    for power in (1, 2):
        error = (draws**power).mean(axis=0) - np.tensordot(weights, values**power, 1)
        assert (np.abs(error) < 4.5 * (draws**power).std(axis=0) / np.sqrt(len(draws))).all()


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_tilted_prior_matches_a_grid_over_the_shares(log_shares, table):
    prior, effects = Tilted(binned(table)), np.array([-7.3, 0.0, 3.1])
    by_grid = [tilted_by_grid(log_shares, table, effect) for effect in effects]
    assert read(prior.curves, effects) == pytest.approx([row[0] for row in by_grid], abs=1e-3)
    draws = prior.theta(np.full((20_000, 1), 3.1), np.array([table]), np.random.default_rng(1))
    assert_moments(draws[:, 0], *by_grid[2][1:])


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_mle_prior_matches_the_papers_likelihood_on_a_grid(log_shares, table):
    prior, concentration = Centred(binned(table)), 30.0
    centre = (np.array(table) + 1 / 3) * WEIGHTS
    centre /= centre.sum(axis=1, keepdims=True)
    chances = log_shares - np.log(WEIGHTS)
    chances -= logsumexp(chances, axis=1, keepdims=True)
    at = np.full((20_000, 1), np.log(concentration))
    draws = prior.theta(at, np.array([table]), np.random.default_rng(2))
    total = 0
    for y in (0, 1):
        density = log_shares @ (concentration * centre[y])
        joint = density + log_multinomial(table[y], chances)
        total += logsumexp(joint) - logsumexp(density)
        assert_moments(draws[:, 0, y], softmax(joint), np.exp(log_shares))
    assert read(prior.curves, at[0]) == pytest.approx(total, abs=1e-3)

    # At a huge concentration theta is its centre, and at a tiny one it is all in one bin.
    shares = centre / WEIGHTS / (centre / WEIGHTS).sum(axis=1, keepdims=True)
    limit = sum(log_multinomial(table[y], np.log(shares[y])) for y in (0, 1))
    assert read(prior.curves, np.log([1e15])) == pytest.approx(limit, abs=1e-4)
    tiny = prior.theta(np.full((2000, 1), -20.0), 0 * np.array([table]), np.random.default_rng(3))
    assert tiny[:, 0].mean(axis=0) == pytest.approx(centre, abs=4.5 * 0.5 / np.sqrt(2000))


@pytest.mark.parametrize("table", [[[2, 3, 4], [3, 1, 1]], TABLES["separated"]])
def test_arrangement_matches_enumeration(table):
    position, effects = np.repeat(POSITION, np.sum(table, axis=0)), np.array([-6.0, 0.0, 2.5, 11.0])
    sums = np.array([sum(chosen) for chosen in combinations(position, sum(table[1]))])
    exact = effects * (POSITION @ table[1]) - logsumexp(np.outer(effects, sums), axis=1)
    assert read(Tilted(binned(table)).arrangement_curves, effects) == pytest.approx(exact, abs=1e-3)


def test_arrangement_holds_at_steep_effects_where_newtons_steps_cycle():
    zeros, ones = np.array([[0, 0, 1, 3, 1, 3, 1, 2, 5, 5], [5, 5, 4, 2, 4, 2, 4, 3, 0, 0]])
    position = np.array([0, 0.063, 0.0891, 0.105, 0.1219, 0.1352, 0.166, 0.2325, 0.4468, 1])
    effects = np.linspace(-80, 80, 3201)
    ways = np.full((len(effects), 51), -np.inf)  # By the number of positives so far.
    ways[:, 0] = 0
    for x in np.repeat(position, zeros + ones):
        ways[:, 1:] = np.logaddexp(ways[:, 1:], ways[:, :-1] + effects[:, None] * x)
    family = np.array([[ones, zeros, 0 * ones, 0 * ones, position]])
    exact = effects * (ones @ position) - ways[:, ones.sum()]
    assert tabulate(family, effects[:, None], True)[:, 0] == pytest.approx(exact, abs=1e-6)


def test_arrangement_matches_the_noncentral_hypergeometric_in_a_large_area():
    curves = Tilted(binned([[3000, 0, 2000], [900, 0, 1100]])).arrangement_curves
    effects = np.array([0.45, 0.6, 0.8])
    exact = stats.nchypergeom_fisher.logpmf(1100, 7000, 3100, 2000, np.exp(effects))
    central = stats.hypergeom.logpmf(1100, 7000, 3100, 2000)
    assert read(curves, effects) - read(curves, np.zeros(1)) == pytest.approx(
        exact - central, abs=5e-3
    )


@pytest.mark.parametrize("table", [*TABLES.values(), [[3000, 6000, 9000], [8000, 4000, 1000]]])
@pytest.mark.parametrize(("mean", "sd"), [(-2.0, 1e-4), (1.0, 0.7), (4.0, 12.0)])
def test_the_effect_is_summed_out_and_drawn_as_on_a_fine_grid(table, mean, sd):
    curves, grid = Tilted(binned(table)).curves, mean + sd * np.linspace(-12, 12, 60_001)
    joint = read(curves, grid) + stats.norm.logpdf(grid, mean, sd)
    value, *slopes = normal_mixture(np.array([[mean, sd]]), curves)[0, 0]
    assert value == pytest.approx(logsumexp(joint) + np.log(grid[1] - grid[0]), abs=1e-3)
    weights, z = softmax(joint), (grid - mean) / sd
    exact = [weights @ z / sd, weights @ (z**2 - 1) / sd]
    assert slopes == pytest.approx(exact, rel=0.01, abs=0.01)

    levels = np.array([0.005, 0.025, 0.3, 0.5, 0.975])
    drawn = mixture_quantiles(np.tile([mean, sd], (5, 1)), curves, levels[:, None].copy())
    reached = np.interp(drawn[:, 0], grid, np.cumsum(weights) - weights / 2)
    assert reached == pytest.approx(levels, abs=2e-3)


@pytest.mark.parametrize("shapes", [(0.02, 0.3), (3.0, 11.0), (2e4, 5e4)])
def test_beta_binomial_and_its_slopes(shapes):
    table = np.array([[0.0, 0, 0], [0, 8, 0], [26, 148, 0]])
    positive, size = table[:, 0], table.sum(axis=1)

    def exact(a, b):
        ways = stats.binom.logpmf(positive, size, 0.5) + size * np.log(2)
        return stats.betabinom.logpmf(positive, size, a, b) - ways

    (a, b), pair = shapes, pt.dvector()
    value = beta_binomial(pair[0], pair[1], table[:, [1, 0, 2]], pt)
    slopes = pt.stack([pt.grad(value[row], pair) for row in range(len(table))])
    found = pt.concatenate([value[:, None], slopes], 1).eval({pair: shapes}, mode="FAST_COMPILE")
    assert found[:, 0] == pytest.approx(exact(a, b), abs=1e-8)
    by_log_a = (exact(a * 1.001, b) - exact(a * 0.999, b)) / 0.002
    by_log_b = (exact(a, b * 1.001) - exact(a, b * 0.999)) / 0.002
    assert found[:, 1:] * shapes == pytest.approx(np.column_stack([by_log_a, by_log_b]), abs=1e-4)


def test_separated_outcomes_do_not_make_a_huge_sd_likely():
    # The likelihood levels off as the effect grows, so at most half of a wide normal can count.
    curves = Tilted(binned([[40, 0, 0], [0, 30, 40]])).curves
    plateau = read(curves, np.array([1e3, 1e6]))
    assert plateau[1] <= plateau[0] < 0
    wide = normal_mixture(np.array([[0, 1e3], [0, 1e5]]), curves)[..., 0]
    assert wide == pytest.approx(plateau[0] + np.log(0.5), abs=0.05)
