import numpy as np
import pytest
from scipy.optimize import differential_evolution
from scipy.special import betaln, expit, gammaln, logsumexp, softmax

import nonignorable as ni

# Omar and Augustin (2019), Table 3: a box of 10%, and one from 0 to 3 times the estimates.
TABLE_3 = np.array(
    [
        [0.269, 0.275, 0.232, 0.317],
        [0.261, 0.269, 0.210, 0.331],
        [0.273, 0.279, 0.236, 0.321],
        [0.248, 0.260, 0.182, 0.345],
        [0.300, 0.310, 0.240, 0.380],
        [0.268, 0.308, 0.102, 0.626],
        [0.244, 0.287, 0.078, 0.633],
        [0.174, 0.197, 0.073, 0.386],
        [0.160, 0.172, 0.103, 0.261],
        [0.209, 0.217, 0.165, 0.275],
    ]
)
# Recomputed independently, with all six hyperparameters moving by 10%.
ALL_SIX = np.array(
    [
        [0.258, 0.248, 0.262, 0.240, 0.286, 0.260, 0.238, 0.162, 0.152, 0.198],
        [0.285, 0.279, 0.287, 0.267, 0.321, 0.314, 0.293, 0.208, 0.179, 0.226],
    ]
).T
ENDS = ["lower", "upper"]


@pytest.fixture(scope="module")
def eb(ncs):
    with pytest.warns(ni.EstimateWarning):
        return ni.fit("stasny", ncs, method="eb", seed=1)


def equation_4(shapes, n, r, x):
    """The log likelihood and the posterior mean, term by term."""
    a, b, c1, d1, c0, d0 = (np.asarray(shape)[..., None] for shape in shapes)
    k = np.arange(n - r + 1)
    terms = (
        gammaln(n + 1) - gammaln([x + 1, r - x + 1]).sum() - gammaln([k + 1, n - r - k + 1]).sum(0)
    )
    terms = terms + betaln(x + a + k, n - x + b - k) + betaln(x + c1, d1 + k)
    terms += betaln(r - x + c0, n - r + d0 - k) - betaln(a, b) - betaln(c1, d1) - betaln(c0, d0)
    return logsumexp(terms, -1), (softmax(terms, -1) * (x + a + k) / (n + a + b)).sum(-1)


def test_table_3_as_published(eb):
    near = ni.imprecise_eb(eb, as_published=True)[ENDS]
    far = ni.imprecise_eb(eb, box=(0, 3), as_published=True)[ENDS]
    np.testing.assert_allclose(near, TABLE_3[:, :2], atol=0.002)
    np.testing.assert_allclose(far, TABLE_3[:, 2:], atol=0.007)


def test_all_six_hyperparameters_give_a_wider_range(ncs):
    np.testing.assert_allclose(ni.imprecise_eb(ncs)[ENDS], ALL_SIX, atol=0.001)


def test_the_box_agrees_with_equation_4(eb, ncs):
    found = ni.imprecise_eb(eb, box=(0.3, 3))
    means, sizes = np.reshape(list(eb.hyperparameters.values()), (3, 2)).T
    shapes = np.column_stack([means * sizes, (1 - means) * sizes]).reshape(6, 1)
    inside = np.random.default_rng(0).uniform(0.3, 3, (6, 200))
    # Equation 4's terms have a monotone likelihood ratio in each shape, which fixes the corners.
    raising = np.array([True, False, False, True, True, False])
    corners = np.column_stack([np.ones(6), np.where(raising, 0.3, 3), np.where(raising, 3, 0.3)])
    for at, counts in enumerate(zip(ncs.sampled, ncs.responded, ncs.positive, strict=True)):
        row = found.iloc[at]
        np.testing.assert_allclose(row, equation_4(shapes * corners, *counts)[1], atol=1e-6)
        others = equation_4(shapes * inside, *counts)[1]
        assert row["lower"] <= others.min() and others.max() <= row["upper"]


def test_the_likely_set_agrees_with_a_global_search():
    rows = [(40, 33, 9), (25, 22, 3), (60, 51, 21), (30, 24, 5)]
    n, r, x = zip(*rows, strict=True)
    counts = ni.Counts({"area": list("abcd"), "sampled": n, "responded": r, "positive": x})
    found = ni.imprecise_eb(counts, delta=0.2)

    def evaluate(points):
        means, sizes = expit(points[0::2]), np.exp(points[1::2])
        shapes = [side[at] * sizes[at] for at in range(3) for side in (means, 1 - means)]
        each = [equation_4(shapes, *row) for row in rows]
        return sum(logs for logs, _ in each), each[1][1]

    def least(function):
        limits = [(-16, 16), (-5, 16)] * 3
        options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 1e-5}
        return differential_evolution(function, limits, rng=0, popsize=30, **options).fun

    floor = np.log(0.2) - least(lambda points: -evaluate(points)[0])
    for sign, end in zip((1, -1), ENDS, strict=True):

        def penalised(points, sign=sign):
            logs, mean = evaluate(points)
            return sign * mean + np.maximum(floor - logs, 0)

        assert found.loc["b", end] == pytest.approx(sign * least(penalised), abs=0.001)


def test_a_smaller_delta_widens_the_range(eb):
    near, far = ni.imprecise_eb(eb, delta=0.8), ni.imprecise_eb(eb, delta=0.15)
    assert (far["lower"] < near["lower"]).all() and (near["lower"] < near["estimate"]).all()
    assert (far["upper"] > near["upper"]).all() and (near["upper"] > near["estimate"]).all()


@pytest.mark.parametrize("options", [{"box": (0, 3)}, {"delta": 0.3}])
def test_awkward_areas(options):
    rows = [(10, 0, 0), (0, 0, 0), (1, 1, 1), (8, 8, 0), (8, 8, 8), (30, 20, 7), (40, 31, 12)]
    n, r, x = zip(*rows, strict=True)
    counts = ni.Counts({"area": range(7), "sampled": n, "responded": r, "positive": x})
    found = ni.imprecise_eb(counts, **options)
    assert found["estimate"].between(found["lower"], found["upper"], "neither").all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"box": (1.1, 2)}, "either side of 1"),
        ({"box": 0.1}, "either side of 1"),
        ({"delta": 1}, "between 0 and 1"),
        ({"delta": 0.1, "as_published": True}, "replaces the box"),
    ],
)
def test_refusals(ncs, options, message):
    with pytest.raises(ValueError, match=message):
        ni.imprecise_eb(ncs, **options)


def test_another_kind_of_fit_is_refused(ncs_fit):
    with pytest.raises(ValueError, match="method='eb'"):
        ni.imprecise_eb(ncs_fit("ignorable"))
