"""The joint placing of normals, against dense linear algebra and differences."""

import numpy as np
import pytest

from nonignorable.numerics.joint import placed, placed_backward


def inputs(size):
    rng = np.random.default_rng(size)
    columns = rng.normal(size=(size + 2, size))
    mean, z, slope = rng.normal(size=(3, size))
    return [mean, rng.uniform(0.2, 3, size), z, columns.T @ columns, slope]


@pytest.mark.parametrize("size", [1, 2, 7])
def test_a_standard_normal_goes_to_the_posterior(size):
    mean, sd, _, bend, slope = inputs(size)
    covariance = np.linalg.inv(np.diag(sd**-2) + bend)
    *centre, log_jacobian = placed(mean, sd, np.zeros(size), bend, slope)
    steps = np.array([placed(mean, sd, z, bend, slope)[:-1] - centre for z in np.eye(size)])
    np.testing.assert_allclose(centre, covariance @ (slope + mean / sd**2))
    np.testing.assert_allclose(steps.T @ steps, covariance)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(steps)[1])


@pytest.mark.parametrize("size", [1, 2, 7])
def test_the_reverse_pass_gives_the_differences(size):
    given, cotangent = inputs(size), np.random.default_rng(0).normal(size=size + 1)
    for values, slopes in zip(given, placed_backward(cotangent, *given), strict=True):
        for at in np.ndindex(values.shape):
            values[at] += 1e-6
            above = cotangent @ placed(*given)
            values[at] -= 2e-6
            below = cotangent @ placed(*given)
            values[at] += 1e-6
            assert slopes[at] == pytest.approx((above - below) / 2e-6, abs=1e-6)
