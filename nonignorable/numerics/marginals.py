"""Each count model's likelihood with the areas summed out, and the draws that restore them.

Every kernel takes `shapes`, a row of prior shapes for each setting of the hyperparameters, and
`cells`, a row of (positive, negative, missing) for each area. Results are by setting and area.
"""

import math
from typing import Any

import numpy as np

from nonignorable.common.threads import pieces
from nonignorable.numerics import op, ridge, trapezoid
from nonignorable.numerics.special import (
    gammainc,
    inner,
    kernel,
    log_add,
    log_beta,
    log_gamma_scale,
    log_multinomial,
    log_rising,
)

_HUGE = 1e140


def is_large(cells: np.ndarray) -> np.ndarray:
    """Which areas' Stasny likelihoods are quicker by quadrature than by the sum, and as sure."""
    return (cells[:, 2] > 4000) & (cells[:, 0] + cells[:, 1] > 100)


@inner
def _usable(shapes: np.ndarray) -> bool:
    for shape in shapes:  # noqa: SIM110 (Numba has no generator expressions)
        if not 1e-60 < shape < 1e60:
            return False
    return True


@inner
def _coefficients(cells: np.ndarray) -> np.ndarray:
    return np.array([log_multinomial(x, y, m) for x, y, m in cells])


@inner
def _add_rising(totals: np.ndarray, sign: float, base: float, steps: np.ndarray) -> None:
    """Add a log rising factorial for each area. Small counts recur, so theirs are remembered."""
    known = np.full(min(len(steps), 1024), np.nan)
    for at in range(len(steps)):
        count = int(steps[at])
        if count >= len(known):
            totals[at] += sign * log_rising(base, steps[at])
            continue
        if math.isnan(known[count]):
            known[count] = log_rising(base, steps[at])
        totals[at] += sign * known[count]


@inner
def _add_moments(result: np.ndarray, shapes: np.ndarray, cells: np.ndarray, powers: Any) -> None:
    """Add the trinomial coefficient, and log E[x^ones (1 - x)^zeros] for each beta variable x."""
    coefficients = _coefficients(cells)
    for row in range(len(shapes)):
        for at in range(0, len(powers), 2):
            a, b, ones, zeros = shapes[row, at], shapes[row, at + 1], powers[at], powers[at + 1]
            _add_rising(result[row], 1.0, a, ones)
            _add_rising(result[row], 1.0, b, zeros)
            _add_rising(result[row], -1.0, a + b, ones + zeros)
        usable = _usable(shapes[row])
        for at in range(len(cells)):
            result[row, at] = result[row, at] + coefficients[at] if usable else -np.inf


@kernel
def ignorable(shapes: np.ndarray, cells: np.ndarray, fine: bool) -> np.ndarray:
    """Two beta-binomials. The shapes are those of p, then of the response rate."""
    result = np.zeros((len(shapes), len(cells)))
    x, y, m = cells[:, 0].copy(), cells[:, 1].copy(), cells[:, 2].copy()
    _add_moments(result, shapes, cells, (x, y, x + y, m))
    return result


@inner
def _ratio(shapes: tuple[float, ...], x: float, y: float, m: float, z: float) -> float:
    """Stasny's term at z + 1 positive nonrespondents over that at z."""
    a, b, c1, d1, c0, d0 = shapes
    left = m - z - 1
    above = (left + 1) * (a + (x + z)) * (d1 + z) * (c0 + d0 + (y + left))
    return above / ((z + 1) * (b + (y + left)) * (c1 + d1 + (x + z)) * (d0 + left))


@inner
def _log_sums(shapes: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """For each column of shapes, the log of the sum of Stasny's terms over the term at z = 0.

    Horner's rule never underflows, and counts its overflows in `excess`. The inner loop runs over
    the columns and has no branch, so that the processor takes several at once.
    """
    x, y, m = cells
    a, b, c1, d1, c0, d0 = shapes[0], shapes[1], shapes[2], shapes[3], shapes[4], shapes[5]
    sums, excess = np.ones(len(a)), np.zeros(len(a))
    for z in range(int(m) - 1, -1, -1):
        for at in range(len(sums)):
            own = (a[at], b[at], c1[at], d1[at], c0[at], d0[at])
            value, over = sums[at] * _ratio(own, x, y, m, float(z)), excess[at]
            lower = (value < 1) & (over > 0)
            value, over = value * (_HUGE if lower else 1.0), over - (1.0 if lower else 0.0)
            value += 1.0 if over == 0 else 0.0
            higher = value > _HUGE
            sums[at] = value * (1 / _HUGE if higher else 1.0)
            excess[at] = over + (1.0 if higher else 0.0)
    return np.log(sums) + excess * math.log(_HUGE)


@inner
def _first_past(shapes: np.ndarray, cells: np.ndarray, log_sum: float) -> int:
    """The z at which the running sum of Stasny's terms, relative to the first, passes a value."""
    x, y, m = cells
    a, b, c1, d1, c0, d0 = shapes
    offset, total, term, limit = 0.0, 1.0, 1.0, math.exp(log_sum)
    banked, z = -math.inf, 0
    while z < m and total <= limit:
        term *= _ratio((a, b, c1, d1, c0, d0), x, y, m, float(z))
        total += term
        z += 1
        if not 1e-100 < term < 1e100:
            banked = log_add(banked, offset + math.log(total))
            offset, total, term = offset + math.log(term), 0.0, 1.0
            if banked > log_sum:
                break
            limit = math.exp(log_sum - offset + math.log1p(-math.exp(banked - log_sum)))
    return z


@kernel
def stasny(shapes: np.ndarray, cells: np.ndarray, fine: bool) -> np.ndarray:
    """The shapes are those of p, then of the positives' and the negatives' response rates."""
    result, columns = np.empty((len(shapes), len(cells))), shapes.T.copy()
    for at in range(len(cells)):
        sums = _log_sums(columns, cells[at])
        for row in range(len(shapes)):
            result[row, at] = sums[row]
    x, y, m = cells[:, 0].copy(), cells[:, 1].copy(), cells[:, 2].copy()
    _add_moments(result, shapes, cells, (x, y + m, x, 0 * x, y, m))
    return result


@kernel
def stasny_latent(shapes: np.ndarray, cells: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """The quantiles, at `uniforms`, of the number of positives among the nonrespondents."""
    result, columns = np.empty(uniforms.shape), shapes.T.copy()
    for at in range(len(cells)):
        wholes = _log_sums(columns, cells[at])
        for row in range(len(shapes)):
            share = math.log(uniforms[row, at])
            result[row, at] = _first_past(shapes[row], cells[at], wholes[row] + share)
    return result


def latent_quantiles(shapes: np.ndarray, cells: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Run `stasny_latent` on all the cores."""
    shapes, cells, uniforms = op.plain_arrays(shapes, cells, uniforms)
    parts = pieces(len(shapes), min(len(cells), 312))
    return op.in_pieces(lambda rows: stasny_latent(shapes[rows], cells, uniforms[rows]), parts)


@inner
def _kept_density(v: float, args: Any) -> float:
    """The prior of v = log((1 - pi) / pi), times the chance that gamma is below 1 / pi."""
    c, d, nu = args
    softplus = math.log1p(math.exp(-abs(v)))
    prior = (d * v if v < 0 else -c * v) - (c + d) * softplus
    return prior + math.log(gammainc(nu, nu * (1 + math.exp(min(v, 600.0))), 0))


_integrate_kept = trapezoid.integrator(trapezoid.filler(_kept_density, 2), 2)


@inner
def _log_kept(c: float, d: float, nu: float, nodes: np.ndarray) -> float:
    # Every area shares this term, so its error is multiplied: hence the tight tolerance.
    scale = 1 / math.sqrt(1 + c * d / (c + d))
    kept = _integrate_kept((c, d, nu), math.log(d / c), scale, 1e-5, 0.0, nodes)[0]
    return kept - log_beta(c, d)


@kernel
def expansion_normaliser(shapes: np.ndarray, cells: np.ndarray, fine: bool) -> np.ndarray:
    """log Pr(gamma * pi < 1) before truncation, from the shapes of pi and nu, for each area."""
    result, nodes = np.full((len(shapes), len(cells)), np.inf), ridge.workspace()[0]
    for row in range(len(shapes)):
        if _usable(shapes[row]):
            c, d = ridge.in_range(shapes[row, 0], shapes[row, 1])
            result[row] = _log_kept(c, d, shapes[row, 2], nodes)
    return result


@inner
def _ridge_prior(shapes: np.ndarray) -> tuple[float, ...]:
    """Stasny's six shapes or the expansion model's five, as an area of `ridge` with no data."""
    a, b = ridge.in_range(shapes[0], shapes[1])
    c, d = ridge.in_range(shapes[2], shapes[3])
    if len(shapes) == 6:
        c0, d0 = ridge.in_range(shapes[4], shapes[5])
        return a, b, c, d, c0, d0, 0.0
    nu = min(max(shapes[4], ridge.SMALLEST_SHAPE), ridge.LARGEST_CONCENTRATION)
    return a, b, 0.0, 1.0, c, d, nu


@inner
def _area(prior: tuple[float, ...], cells: np.ndarray) -> ridge.Area:
    a, b, c1, d1, c0, d0, nu = prior
    return a + cells[0], b + cells[1], c1 + cells[0], d1, c0 + cells[1], d0, nu, cells[2]


@kernel
def along_ridge(shapes: np.ndarray, cells: np.ndarray, fine: bool) -> np.ndarray:
    """The expansion model's likelihood, or Stasny's, at a cost that does not grow with the counts.

    The expansion model's shapes are those of p, those of the negatives' response rate, and nu.
    """
    result = np.full((len(shapes), len(cells)), -np.inf)
    coefficients, work = _coefficients(cells), ridge.workspace()
    tolerance = ridge.FINE_TOLERANCE if fine else ridge.TOLERANCE
    for row in range(len(shapes)):
        if not _usable(shapes[row]):
            continue
        a, b, c1, d1, c0, d0, nu = prior = _ridge_prior(shapes[row])
        constant = log_gamma_scale(nu) - _log_kept(c0, d0, nu, work[0]) if nu else -log_beta(c1, d1)
        constant -= log_beta(a, b) + log_beta(c0, d0)
        for at in range(len(cells)):
            result[row, at] = 0.0
            if cells[at].sum():
                integral = ridge.integrate(_area(prior, cells[at]), tolerance, work, 1.0)[0]
                result[row, at] = coefficients[at] + constant + integral
    return result


@kernel
def ridge_draws(shapes: np.ndarray, cells: np.ndarray, rng: Any) -> np.ndarray:
    """Draw p, the two response rates and their ratio, along the last axis."""
    result, work = np.empty((len(shapes), len(cells), 4)), ridge.workspace()
    priors = [_ridge_prior(row) for row in shapes]
    for at in range(len(cells)):
        for row in range(len(shapes)):
            area = _area(priors[row], cells[at])
            if row == 0 or priors[row] != priors[row - 1]:  # A repeated setting reuses its nodes.
                tabulated = ridge.integrate(area, ridge.TOLERANCE, work, trapezoid.CLOSER)[1]
            result[row, at] = ridge.draw(area, tabulated, work, rng)
    return result
