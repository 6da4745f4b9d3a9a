"""A binomial whose log odds are normal: its marginal likelihood, and exact posterior draws.

A row of `shapes` holds exp(intercept), exp(each coefficient) and the sd: all positive, as
`op` expects. A row of `cells` holds an area's covariates, successes and trials. The work is done
in z = (log odds - mean) / sd, which stays accurate however small the sd is.
"""

import math

import numpy as np

from nonignorable.numerics.special import expit, inner, kernel

_NARROW = 0.12
"""The posterior sd of the log odds below which no quadrature is needed."""


@inner
def _log_density(z: float, mean: float, sd: float, successes: float, trials: float) -> float:
    odds = mean + sd * z
    nearer = successes - trials if odds > 0 else successes
    return nearer * odds - trials * math.log1p(math.exp(-abs(odds))) - 0.5 * z * z


@inner
def _slope_and_bend(
    z: float, mean: float, sd: float, successes: float, trials: float
) -> tuple[float, float]:
    odds = mean + sd * z
    small = 1 / (1 + math.exp(abs(odds)))
    excess = successes - trials + trials * small if odds > 0 else successes - trials * small
    return sd * excess - z, 1 + sd * sd * trials * small * (1 - small)


@inner
def _peak(mean: float, sd: float, successes: float, trials: float) -> tuple[float, float]:
    """The mode and the width there, by Newton's method inside a shrinking bracket."""
    yes, no = successes + 0.5, trials - successes + 0.5
    weight = yes * no / (yes + no)
    low, high = sd * (successes - trials), sd * successes
    z = min(max(sd * weight * (math.log(yes / no) - mean) / (1 + sd * sd * weight), low), high)
    bend, last = 1.0, np.inf
    for _ in range(200):
        slope, bend = _slope_and_bend(z, mean, sd, successes, trials)
        if slope * slope < 1e-12 * bend:
            break
        low, high = (z, high) if slope > 0 else (low, z)
        step = slope / bend
        # Newton's steps can settle into a cycle, so they must shrink briskly.
        if not low <= z + step <= high or abs(step) > 0.8 * last:
            step = (low + high) / 2 - z
        z, last = z + step, abs(step)
    return z, 1 / math.sqrt(bend)


@inner
def _log_integral(mean: float, sd: float, successes: float, trials: float, fine: bool) -> float:
    """The trapezoid rule, outwards from the mode until the terms no longer count."""
    mode, width = _peak(mean, sd, successes, trials)
    top = _log_density(mode, mean, sd, successes, trials)
    if not fine and sd * width < _NARROW:
        # Laplace's approximation with its first correction, whose error falls as (sd * width)^4.
        chance, variance = expit(mean + sd * mode), (sd * width) ** 2
        information = trials * chance * (1 - chance)
        skew = 5 / 24 * (information * (1 - 2 * chance)) ** 2 * variance**3
        kurtosis = information * (1 - 6 * chance * (1 - chance)) * variance**2 / 8
        return top + math.log(width) + skew - kurtosis
    # With no successes the density ends in a cliff one unit of log odds wide, whatever its width
    # at the mode. The floor bounds the work for an sd in the hundreds.
    step = max(min(0.9 * width, 0.55 / sd), 0.005 * width) * (0.6 if fine else 1.0)
    negligible = -32.0 if fine else -15.0
    total = 1.0
    for side in (-step, step):
        for count in range(1, 20_000):
            drop = _log_density(mode + count * side, mean, sd, successes, trials) - top
            total += math.exp(drop)
            if not drop > negligible:
                break
    return top + math.log(total * step / math.sqrt(2 * math.pi))


@inner
def _draw(
    mean: float, sd: float, successes: float, trials: float, rng: np.random.Generator
) -> float:
    """Rejection under the tangents at the mode and either side, which cover a concave function."""
    mode, width = _peak(mean, sd, successes, trials)
    top = _log_density(mode, mean, sd, successes, trials)
    left, right = mode - 1.4 * width, mode + 1.4 * width
    rise = _slope_and_bend(left, mean, sd, successes, trials)[0]
    fall = -_slope_and_bend(right, mean, sd, successes, trials)[0]
    left += (top - _log_density(left, mean, sd, successes, trials)) / rise
    right -= (top - _log_density(right, mean, sd, successes, trials)) / fall
    for _ in range(100_000):
        place = rng.random() * (right - left + 1 / rise + 1 / fall)
        z, drop = left + place, 0.0
        if z > right:
            drop = rng.standard_exponential()
            z = left - drop / rise if z - right < 1 / rise else right + drop / fall
        excess = _log_density(z, mean, sd, successes, trials) - (top - drop)
        if excess > -rng.standard_exponential():
            return mean + sd * z
    return np.nan


@inner
def _mean(logs: np.ndarray, cell: np.ndarray) -> float:
    mean = logs[0]
    for at in range(len(cell) - 2):
        mean += logs[at + 1] * cell[at]
    return mean


@kernel
def logit_normal(shapes: np.ndarray, cells: np.ndarray, fine: bool) -> np.ndarray:
    """The log marginal likelihood by setting and area, with the binomial coefficient."""
    result = np.empty((len(shapes), len(cells)))
    logs = np.log(shapes)
    for area in range(len(cells)):
        successes, trials = cells[area, -2], cells[area, -1]
        ways = math.lgamma(trials + 1) - math.lgamma(successes + 1)
        ways -= math.lgamma(trials - successes + 1)
        for row in range(len(shapes)):
            mean, sd = _mean(logs[row], cells[area]), shapes[row, -1]
            if trials == 0:
                result[row, area] = 0.0
            elif math.isfinite(mean) and sd < 1e8:
                result[row, area] = ways + _log_integral(mean, sd, successes, trials, fine)
            else:
                result[row, area] = -np.inf
    return result


@kernel
def logit_normal_draws(
    shapes: np.ndarray, cells: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A draw of the log odds given the counts, by setting and area."""
    result = np.empty((len(shapes), len(cells)))
    logs = np.log(shapes)
    for row in range(len(shapes)):
        for area in range(len(cells)):
            mean, sd = _mean(logs[row], cells[area]), shapes[row, -1]
            result[row, area] = _draw(mean, sd, cells[area, -2], cells[area, -1], rng)
    return result
