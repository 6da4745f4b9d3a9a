"""Rank regression with Wilcoxon scores (Jaeckel, 1972), alone and with shrunken area effects."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from nonignorable.models.records.continuous.kernel_density import pool_bandwidths
from nonignorable.models.records.continuous.records import Records, area_sums
from nonignorable.models.records.continuous.regression import statistics, with_effects
from nonignorable.numerics.special import kernel

_TOLERANCE = 1e-8


def regress(x: np.ndarray, y: np.ndarray, weight: np.ndarray, *, rank: bool) -> np.ndarray:
    """Coefficients for each row of `y`, by ranks or least squares. `x` starts with the intercept.

    Ranks minimise the sum over pairs of ``w[i] * w[j] * |e[i] - e[j]|``, and leave the median
    residual at zero. What `x` cannot determine is left at zero.
    """
    weight = weight / weight.sum()
    centred = x[:, 1:] - weight @ x[:, 1:]
    _, sizes, directions = np.linalg.svd(centred * np.sqrt(weight)[:, None], full_matrices=False)
    basis = directions[sizes > 1e-7].T / sizes[sizes > 1e-7]
    whitened = np.ascontiguousarray(centred @ basis)
    slopes = np.ascontiguousarray((y * weight) @ whitened)
    if rank and basis.size:
        for row, values in enumerate(y):
            _minimise(whitened, np.array(values), weight, slopes[row])
    slopes = slopes @ basis.T
    left = y - slopes @ x[:, 1:].T
    return np.column_stack([np.median(left, axis=1) if rank else left @ weight, slopes])


@kernel
def _dispersion(
    x: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    slopes: np.ndarray,
    order: np.ndarray,
    left: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """Jaeckel's dispersion. Fills in its gradient, and keeps `order` sorting the residuals."""
    size, width = x.shape
    for i in range(size):
        value = y[i]
        for j in range(width):
            value -= x[i, j] * slopes[j]
        left[i] = value
    # Shell's sort is quick on an order that is nearly right already.
    gap = 1
    while gap * 200 < size:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, size):
            unit, k = order[i], i
            while k >= gap and left[order[k - gap]] > left[unit]:
                order[k] = order[k - gap]
                k -= gap
            order[k] = unit
        gap //= 3
    value, below = 0.0, 0.0
    for j in range(width):
        gradient[j] = 0.0
    for unit in order:
        score = weight[unit] * (2 * below + weight[unit] - 1)
        below += weight[unit]
        value += score * (left[unit] - left[order[size // 2]])
        for j in range(width):
            gradient[j] -= score * x[unit, j]
    return value


@kernel
def _minimise(x: np.ndarray, y: np.ndarray, weight: np.ndarray, slopes: np.ndarray) -> None:
    """BFGS with a weak Wolfe search, which copes with the kinks (Lewis and Overton, 2013).

    The paper's recipe calls it for each area and draw. SciPy's BFGS took 100 times as long.
    """
    size, width = x.shape
    order, left = np.arange(size), np.zeros(size)
    gradient, ahead, trial = np.zeros(width), np.zeros(width), np.zeros(width)
    direction, pulled, inverse = np.zeros(width), np.zeros(width), np.zeros((width, width))
    value = _dispersion(x, y, weight, slopes, order, left, gradient)
    spread = left[order[3 * size // 4]] - left[order[size // 4]]
    for j in range(width):
        inverse[j, j] = 1.3 * spread + 1e-3 * value
    for _ in range(200 * width):
        descent = 0.0
        for i in range(width):
            direction[i] = 0.0
            for j in range(width):
                direction[i] -= inverse[i, j] * gradient[j]
            descent += direction[i] * gradient[i]
        # An outlier inflates the dispersion, so the residuals' quartiles also set the scale.
        spread = left[order[3 * size // 4]] - left[order[size // 4]]
        if not -descent > _TOLERANCE * min(value, spread + 1e-6 * value):
            return
        step, low, high, found, reached = 1.0, 0.0, np.inf, False, value
        for _ in range(60):
            for j in range(width):
                trial[j] = slopes[j] + step * direction[j]
            reached, slope = _dispersion(x, y, weight, trial, order, left, ahead), 0.0
            for j in range(width):
                slope += ahead[j] * direction[j]
            if reached > value + 1e-4 * step * descent:
                high = step
            elif slope < 0.9 * descent:
                low = step
            else:
                found = True
                break
            step = 2 * step if high == np.inf else (low + high) / 2
        if not found:
            return
        curvature, length = step * (slope - descent), 0.0
        for i in range(width):
            pulled[i] = 0.0
            for j in range(width):
                pulled[i] += inverse[i, j] * (ahead[j] - gradient[j])
            length += pulled[i] * (ahead[i] - gradient[i])
        for i in range(width):
            for j in range(width):
                both = step * direction[i] * step * direction[j] * (1 + length / curvature)
                crossed = step * (pulled[i] * direction[j] + direction[i] * pulled[j])
                inverse[i, j] += (both - crossed) / curvature
            slopes[i], gradient[i] = trial[i], ahead[i]
        value = reached


class Working(NamedTuple):
    """Values on which least squares gives the wanted regression, and what it leaves over.

    For ranks, a unit's value is its fitted value plus its residual's score, scaled so that least
    squares also gives the rank estimator's large-sample variance.
    """

    values: np.ndarray
    residuals: np.ndarray
    knots: np.ndarray
    scores: np.ndarray

    def score(self, residuals: np.ndarray) -> np.ndarray:
        """What each residual counts for in the regression."""
        return np.interp(residuals, self.knots, self.scores) if len(self.knots) else residuals


def _scores(residuals: np.ndarray, tolerance: float) -> np.ndarray:
    """Wilcoxon scores, over twelve times the integral of the residuals' squared density."""
    size, ordered = len(residuals), np.sort(residuals)
    reach = max(pool_bandwidths(ordered, np.array([size]))[0][0], tolerance)
    close = np.sum(np.searchsorted(ordered, ordered + reach, side="right") - np.arange(1, size + 1))
    density = max(close, 1) / (size * (size - 1) * reach)
    return (rankdata(np.round(residuals / tolerance)) / (size + 1) - 0.5) / density


def working_values(records: Records, varying: int, tolerance: float, *, rank: bool) -> Working:
    """Fit all areas at once, ranking their residuals together and shrinking their effects.

    Each round is a step of EM for a normal mixed model of the working values. At its fixed point
    the coefficients minimise the dispersion plus the normal penalty on the area effects.
    """
    seen = records.responded
    x, y, area = records.x[seen], records.y[seen], records.area[seen]
    fitted = records.x @ regress(x, y[None], np.ones(len(y)), rank=rank)[0]
    left = records.y - fitted
    unit = float(np.median(np.abs(left[seen])) or np.abs(left[seen]).mean())
    if np.abs(left[seen]).max() <= tolerance:
        return Working(records.y, np.zeros(len(y)), np.zeros(0), np.zeros(0))
    for members in records.members:
        if seen[members].sum() >= 3:
            fitted[members] += np.nanmedian(left[members])

    gram = statistics(replace(records, worth=1.0), records.y).gram
    between, within, values = np.full(varying, unit**2), unit**2, records.y.copy()
    for turn in range(60):
        if rank:
            values[seen] = fitted[seen] + _scores(y - fitted[seen], tolerance)
        score = area_sums(x * values[seen, None], area, records.areas)
        inverse = np.linalg.inv(gram[:, :varying, :varying] + np.diag(within / between))
        absorbed = gram[:, :, :varying] @ inverse
        shared = np.linalg.lstsq(
            (gram - absorbed @ gram[:, :varying]).sum(axis=0),
            (score - np.einsum("aij,aj->ai", absorbed, score[:, :varying])).sum(axis=0),
        )[0]
        own = np.einsum("aij,aj->ai", inverse, (score - gram @ shared)[:, :varying])
        update = records.fitted(with_effects(shared[None], own[None]))[0]
        doubt = within * np.sum(inverse * gram[:, :varying, :varying])
        between = np.mean(own**2 + within * np.diagonal(inverse, axis1=1, axis2=2), axis=0)
        within = max((np.sum((values - update)[seen] ** 2) + doubt) / len(y), 1e-8 * between.max())
        fitted += (update - fitted) * (1.0 if turn < 30 else 0.4)  # Short steps settle at a kink.

    residuals = y - fitted[seen]
    if not rank:
        return Working(records.y, residuals, np.zeros(0), np.zeros(0))
    scores = _scores(residuals, tolerance)
    values[seen] = fitted[seen] + scores
    picked = np.argsort(residuals)[np.linspace(0, len(y) - 1, 33).round().astype(int)]
    return Working(values, residuals, residuals[picked], scores[picked])
