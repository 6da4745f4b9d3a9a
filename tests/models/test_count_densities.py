"""The count models' densities against the plain formulas, by SciPy's sums and quadrature."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import nonignorable as ni
from nonignorable.inference.density import Density
from nonignorable.numerics import marginals, op

U_SHAPED, PEAKED = (0.6, 0.4), (16.0, 4.0)
NUS = [0.5, 5.0, 526.0, 5000.0]
TINY = np.array([[1, 2, 2], [0, 0, 3], [2, 1, 0], [0, 3, 1]])


def as_counts(table):
    x, y, m = np.transpose(table)
    columns = {"sampled": x + y + m, "responded": x + y, "positive": x}
    return ni.Counts({"area": np.arange(len(x)), **columns})


def moment(a, b, ones, zeros):
    return special.betaln(a + ones, b + zeros) - special.betaln(a, b)


def log_arrangements(x, y, m, z):
    parts = sum(special.gammaln(count + 1.0) for count in (x, y, z, m - z))
    return special.gammaln(x + y + m + 1.0) - parts


def stasny_by_latent_count(shapes, x, y, m):
    a, b, c1, d1, c0, d0 = shapes
    z = np.arange(m + 1)
    terms = moment(a, b, x + z, y + m - z) + moment(c1, d1, x, z) + moment(c0, d0, y, m - z)
    return special.logsumexp(log_arrangements(x, y, m, z) + terms)


def over_truncated_prior(function, c, d, nu):
    """Integrate function(pi, gamma) against the untruncated prior, over gamma * pi < 1."""
    nodes, weights = special.roots_legendre(150)
    nodes, weights = (nodes + 1) / 2, weights / 2

    def given(share):
        pi = special.betaincinv(c, d, share)
        kept = special.gammainc(nu, nu / max(pi, 1e-300))
        return kept * function(pi, special.gammaincinv(nu, kept * nodes) / nu) @ weights

    return integrate.quad_vec(given, 0, 1, epsrel=1e-6)[0]


def expansion_by_brute_force(shapes, table):
    a, b, c, d, nu = shapes

    def likelihoods(pi, gamma):
        phi, rows = np.minimum(gamma * pi, 1), [np.ones_like(gamma)]
        for x, y, m in table:
            z = np.arange(m + 1)[:, None]
            rates = phi**x * (1 - phi) ** z * pi**y * (1 - pi) ** (m - z)
            rest = np.exp(log_arrangements(x, y, m, z) + moment(a, b, x + z, y + m - z))
            rows.append((rest * rates).sum(axis=0))
        return np.array(rows)

    kept, *integrals = over_truncated_prior(likelihoods, c, d, nu)
    return np.log(np.array(integrals) / kept)


def collapsed(model, shapes, table, fine=False):
    return model._marginal(np.array([shapes], dtype=float), np.asarray(table), fine)[0]


@pytest.mark.parametrize("nu", NUS)
@pytest.mark.parametrize("pi_shapes", [U_SHAPED, PEAKED])
def test_expansion_agrees_with_brute_force(pi_shapes, nu):
    shapes = (2.0, 5.0, *pi_shapes, nu)
    expected = expansion_by_brute_force(shapes, TINY)
    model = ni.models.Expansion()
    # These are the accuracies that the quadrature states for its two tolerances.
    np.testing.assert_allclose(collapsed(model, shapes, TINY), expected, atol=1e-2)
    np.testing.assert_allclose(collapsed(model, shapes, TINY, fine=True), expected, atol=1e-4)


@pytest.mark.parametrize("nu", NUS)
@pytest.mark.parametrize("pi_shapes", [U_SHAPED, PEAKED])
def test_expansion_gives_all_possible_tables_a_total_chance_of_one(pi_shapes, nu):
    tables = [(x, y, 9 - x - y) for x in range(10) for y in range(10 - x)]
    chances = np.exp(collapsed(ni.models.Expansion(), (2, 5, *pi_shapes, nu), tables))
    assert chances.sum() == pytest.approx(1, abs=1e-3)


@pytest.fixture(scope="module")
def declared_prior():
    """The log density that the declared model gives one area's two response rates."""
    model = ni.models.Expansion().build(as_counts([[0, 0, 0]]))
    terms = [model["response_negative"], model["response_positive"]]
    density = Density(model)
    compiled = density.batched([model.logp(terms, jacobian=False)])

    def logp(c, d, nu, pi, phi):
        given = {
            "response_negative_mean": special.logit(c / (c + d)),
            "response_negative_concentration": np.log(c + d),
            "gamma_concentration": np.log(nu),
            "response_negative": special.logit(pi),
            "response_positive": special.logit(phi),
        }
        columns = np.broadcast_arrays(*(given.get(name, 0.0) for name in density.names))
        return density.run(compiled, np.column_stack(columns))[0]

    return logp


@pytest.mark.parametrize("nu", NUS)
@pytest.mark.parametrize("pi_shapes", [U_SHAPED, PEAKED])
def test_declared_expansion_prior_integrates_to_one(declared_prior, pi_shapes, nu):
    """Over the unit square in (pi, phi), which checks both the Jacobian and the normaliser."""
    steps = np.arange(-22, 34, 0.25)
    nodes, weights = special.roots_legendre(12)
    pi = special.expit(steps)[:, None]
    kept = special.gammainc(nu, nu / pi)
    # The nodes for phi are placed by a change of variable, whose slope is divided out below.
    gamma = special.gammaincinv(nu, kept * (nodes + 1) / 2) / nu
    widths = kept * weights / 2 * pi / stats.gamma.pdf(gamma, nu, scale=1 / nu)
    rates = np.broadcast_to(pi, gamma.shape).ravel(), (gamma * pi).ravel()
    density = np.exp(declared_prior(*pi_shapes, nu, *rates)).reshape(gamma.shape)
    total = (density * widths * 0.25 * pi * (1 - pi)).sum()
    assert total == pytest.approx(1, abs=1e-4)


def test_stasny_agrees_with_the_sum_over_the_latent_count():
    rng = np.random.default_rng(0)
    table = np.array([*TINY, [156, 555, 104], [300, 900, 3500], [0, 0, 0]])
    for shapes in np.exp(rng.normal(1, 3, (40, 6))):
        expected = [stasny_by_latent_count(shapes, *row) for row in table]
        found = collapsed(ni.models.Stasny(), shapes, table)
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_stasny_quadrature_for_large_areas_agrees_with_the_sum():
    rng = np.random.default_rng(0)
    table = np.array([[3000, 9000, 5000], [150_000, 600_000, 250_000]])
    for shapes in np.exp(rng.normal(2, 1.5, (10, 6))):
        expected = [stasny_by_latent_count(shapes, *row) for row in table]
        found = collapsed(ni.models.Stasny(), shapes, table)
        np.testing.assert_allclose(found, expected, atol=1e-2)


def test_ignorable_is_two_beta_binomials():
    x, y, m = TINY.T
    expected = stats.betabinom.logpmf(x, x + y, 2, 5) + stats.betabinom.logpmf(
        x + y, x + y + m, 0.6, 0.4
    )
    np.testing.assert_allclose(collapsed(ni.models.Ignorable(), (2, 5, 0.6, 0.4), TINY), expected)


@pytest.mark.parametrize("name", ["ignorable", "stasny", "expansion"])
def test_declared_likelihood_is_the_sum_over_the_latent_count(name):
    density = Density(ni.models.get(name)().build(as_counts(TINY)))
    point = np.random.default_rng(0).normal(size=(1, density.size))
    values = {key: value[0] for key, value in density.values(point).items()}
    rates = ni.models.get(name)._rates(values)
    expected = 0.0
    for (x, y, m), p, positive_rate, negative_rate in zip(TINY, values["p"], *rates, strict=True):
        z, n = np.arange(m + 1), x + y + m
        responses = stats.binom.pmf(x, x + z, positive_rate)
        responses *= stats.binom.pmf(y, n - x - z, negative_rate)
        expected += np.log(stats.binom.pmf(x + z, n, p) @ responses)
    assert density.log_likelihood(point)[0] == pytest.approx(expected)


@pytest.mark.parametrize("concentration", [1e9, 1e12, 1e15])
@pytest.mark.parametrize(
    ("name", "means", "rates"),
    [
        ("ignorable", (0.3, 0.8), (0.8, 0.8)),
        ("stasny", (0.3, 0.6, 0.8), (0.6, 0.8)),
        ("expansion", (0.3, 0.8), (0.8, 0.8)),
    ],
)
def test_huge_concentrations_give_the_multinomial(name, means, rates, concentration):
    shapes = [concentration * share for mean in means for share in (mean, 1 - mean)]
    shapes += [concentration] * (name == "expansion")
    chances = [0.3 * rates[0], 0.7 * rates[1]]
    expected = stats.multinomial.logpmf([7, 13, 5], 25, [*chances, 1 - sum(chances)])
    found = collapsed(ni.models.get(name)(), shapes, [[7, 13, 5]])
    assert found[0] == pytest.approx(expected, abs=1e-3 if name == "expansion" else 1e-6)


def test_the_kernels_gradient_is_the_closed_form():
    import pytensor.tensor as pt

    shapes = pt.dvector()
    slope = pt.grad(op.differenced(marginals.ignorable, shapes, TINY).sum(), shapes)
    found = slope.eval({shapes: [2.0, 5.0, 0.6, 0.4]}, mode="FAST_COMPILE")
    x, y, _ = TINY.T
    psi = special.digamma
    assert found[0] == pytest.approx((psi(2 + x) - psi(2) + psi(7) - psi(7 + x + y)).sum())


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("stasny", (2, 5, 0.6, 0.4, 6, 2)),
        ("expansion", (2, 5, *U_SHAPED, 0.5)),
        ("expansion", (2, 5, *PEAKED, 30)),
    ],
)
def test_restored_areas_agree_with_prior_draws_that_match_the_data(name, shapes):
    model, rng, shapes = ni.models.get(name)(), np.random.default_rng(0), np.array(shapes, float)
    areas = model._draw_prior(shapes, 400_000, rng)
    simulated, _ = model._draw_counts(np.full(400_000, 5), areas, rng)
    match = (simulated == TINY[0]).all(axis=1)
    restored = model._draw_areas(np.tile(shapes, (5000, 1)), TINY[:1], rng)
    for variable in ("p", "response_positive", "response_negative"):
        assert stats.ks_2samp(areas[variable][match], restored[variable][:, 0]).pvalue > 1e-3


def test_large_stasny_areas_are_restored_as_the_exact_sum_would():
    shapes, row = np.array([6.0, 14, 14, 6, 17, 3]), (3000, 9000, 5000)
    (x, y, m), z, (a, b, c1, d1, c0, d0) = row, np.arange(row[2] + 1), shapes
    terms = moment(a, b, x + z, y + m - z) + moment(c1, d1, x, z) + moment(c0, d0, y, m - z)
    rng = np.random.default_rng(0)
    hidden = rng.choice(z, 20_000, p=special.softmax(log_arrangements(x, y, m, z) + terms))
    exact = rng.beta(a + x + hidden, b + y + m - hidden)
    restored = ni.models.Stasny()._draw_areas(np.tile(shapes, (5000, 1)), np.array([row]), rng)
    assert stats.ks_2samp(exact, restored["p"][:, 0]).pvalue > 1e-3


@pytest.mark.parametrize(
    ("shapes", "row"),
    [((1.4, 2.5, 0.5, 0.23, 1.5), (18, 12, 0)), ((2, 5, 0.6, 0.1, 3), (30, 70, 25))],
)
def test_restored_means_are_ratios_of_marginal_likelihoods(shapes, row):
    """Raising a beta's first shape by one multiplies the integrand by that beta's variable."""
    model, table = ni.models.Expansion(), np.array([row])
    raised = np.array(shapes) + np.vstack([np.zeros(5), np.eye(5)[[0, 2]]])
    integrals = model._marginal(raised, table, True)[:, 0] + model._log_partition(raised)
    draws = model._draw_areas(np.tile(shapes, (100_000, 1)), table, np.random.default_rng(0))
    for name, integral in zip(("p", "response_negative"), integrals[1:], strict=True):
        assert stats.ttest_1samp(draws[name][:, 0], np.exp(integral - integrals[0])).pvalue > 1e-3
