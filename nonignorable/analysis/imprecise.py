"""Imprecise empirical Bayes (Omar and Augustin 2019, section 6).

Stasny's estimate of an area's proportion is its posterior mean at the most likely
hyperparameters. Here it ranges over a neighbourhood of them (equation 20).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, logit

from nonignorable.common.progress import Report, progress_bar
from nonignorable.common.threads import using_cores
from nonignorable.data.categories import refuse_categories
from nonignorable.data.units import Data
from nonignorable.inference import empirical_bayes, newton
from nonignorable.inference.newton import EDGE, Objective
from nonignorable.inference.result import Fit
from nonignorable.models.counts.stasny import Stasny
from nonignorable.models.counts.workings.beta_family import marginal, shape_rows
from nonignorable.models.counts.workings.table import cells

_NEARLY_ZERO = 1e-9
_STEP = 1e-4
_SLACK = 1e-5
"""How far below the likelihood's floor an optimiser's last point may lie."""


def imprecise_eb(
    data: Data | Fit,
    *,
    box: Sequence[float] | None = None,
    delta: float | None = None,
    as_published: bool = False,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Bound Stasny's empirical Bayes estimates over a neighbourhood of the hyperparameters.

    These are ranges of posterior means, not credible intervals.

    Parameters
    ----------
    data
        Counts or units, or an empirical Bayes fit of `Stasny`.
    box
        The least and greatest multiples of its estimate that each of the six beta shapes may
        take. The default is ``(0.9, 1.1)``; the paper also uses ``(0, 3)``.
    delta
        Instead of a box, take all hyperparameters whose likelihood is at least `delta` times the
        greatest. That set is searched numerically, so the true range can only be wider.
    as_published
        Move only the two shapes of p's prior, and hold the expected number of positive
        nonrespondents. This comes within 0.007 of the paper's Table 3, and understates equation 20.
    progress
        As in `fit`.

    Returns
    -------
    pandas.DataFrame
        By area: the empirical Bayes ``estimate``, and its extremes ``lower`` and ``upper``.

    Examples
    --------
    >>> import nonignorable as ni
    >>> ni.imprecise_eb(ni.datasets.ncs()).loc["UCH"].round(2).tolist()
    [0.26, 0.25, 0.28]
    """
    factors = _checked(box, delta, as_published)
    with using_cores(None), progress_bar(progress) as report:
        model, counts, values = _estimated(data, report)
        areas = _Areas(model, cells(counts))
        shapes = shape_rows(model, values)
        estimate = areas.means(shapes)[0]
        if delta is not None:
            lower, upper = _over_likely(areas, shapes, np.log(delta), report)
        elif as_published:
            lower, upper = _as_published(estimate, counts.sampled, shapes[0], factors)
        else:
            lower, upper = _over_box(areas, shapes[0], factors, report)
    ends = {"lower": np.minimum(lower, estimate), "upper": np.maximum(upper, estimate)}
    return pd.DataFrame({"estimate": estimate, **ends}, index=counts.areas).clip(0, 1)


def _checked(box: Any, delta: Any, as_published: bool) -> np.ndarray:
    if delta is not None:
        if box is not None or as_published:
            raise ValueError("delta replaces the box: leave out box and as_published.")
        if not (isinstance(delta, Real) and 0 < float(delta) < 1):
            raise ValueError(f"delta must lie between 0 and 1, such as 0.15, not {delta!r}.")
    box = (0.9, 1.1) if box is None else box
    numbers = np.shape(box) == (2,) and all(isinstance(end, Real) for end in box)
    if not (numbers and 0 <= box[0] <= 1 <= box[1] < np.inf):
        raise ValueError(f"box takes two multiples either side of 1, as in (0.9, 1.1), not {box}.")
    return np.maximum(box, _NEARLY_ZERO)


def _estimated(data: Data | Fit, report: Report) -> tuple[Stasny, Any, Any]:
    """The model, the counts, and the maximum likelihood estimates."""
    refuse_categories(data.data if isinstance(data, Fit) else data)
    if not isinstance(data, Fit):
        model = Stasny()
        counts = model.prepare(data)
        settings = {"hyperparameters": {}, "optimizer": "direct", "objective": "likelihood"}
        optimum: Any = empirical_bayes.estimate(model, counts, settings, report)
        return model, counts, optimum.values
    if not (isinstance(data.model, Stasny) and data.optimum):
        raise ValueError("This needs a fit of Stasny with method='eb'. Or pass fit.data instead.")
    return data.model, data.data, data.hyperparameters


@dataclass(frozen=True)
class _Areas:
    """A table's likelihood and posterior means, at rows of the six shapes."""

    model: Stasny
    table: np.ndarray

    def log_likelihood(self, shapes: np.ndarray) -> np.ndarray:
        return np.nan_to_num(marginal(self.model, shapes, self.table).sum(axis=1), nan=-1e300)

    def means(self, shapes: np.ndarray, which: Any = slice(None)) -> np.ndarray:
        """Equation 4. Weighting Beta(a, b) by p gives Beta(a + 1, b), so a mean is a ratio."""
        both = np.concatenate([shapes + np.eye(6)[0], shapes])
        weighted, plain = np.split(marginal(self.model, both, self.table[which]), 2)
        return np.exp(weighted - plain) * (shapes[:, :1] / shapes[:, :2].sum(axis=1, keepdims=True))


def _as_published(estimate: Any, sampled: Any, shapes: Any, factors: Any) -> list[np.ndarray]:
    a, b = shapes[:2]
    positives = estimate * (sampled + a + b) - a
    return [(positives + f * a) / (sampled + f * a + g * b) for f, g in (factors, factors[::-1])]


def _with_slope(function: Objective) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """A function of one point that also gives the gradient, from one batch."""
    moves = _STEP * np.concatenate([np.zeros((1, 6)), np.eye(6), -np.eye(6)])

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        values = function(point + moves)
        return values[0], (values[1:7] - values[7:]) / (2 * _STEP)

    return evaluate


def _extremes(
    areas: _Areas,
    to_shapes: Callable[[np.ndarray], np.ndarray],
    candidates: np.ndarray,
    descend: Callable[[Objective, np.ndarray], np.ndarray],
    report: Report,
) -> list[np.ndarray]:
    """Each area's least and greatest mean. `descend` takes an objective and the candidates, best
    first, and returns allowed points."""
    means = areas.means(to_shapes(candidates))
    ends = np.empty((2, len(areas.table)))
    for at in range(len(areas.table)):
        report("Searching the neighbourhood", at / len(areas.table))
        for side, sign in enumerate((1, -1)):

            def objective(points: np.ndarray, at: int = at, sign: int = sign) -> np.ndarray:
                return sign * areas.means(to_shapes(points), [at])[:, 0]

            ranked = candidates[np.argsort(sign * means[:, at])]
            reached = np.concatenate([ranked[:1], descend(objective, ranked)])
            ends[side, at] = sign * np.nanmin(objective(reached))
    return list(ends)


def _over_box(areas: _Areas, shapes: Any, factors: Any, report: Report) -> list[np.ndarray]:
    """Search the logs of the multiples, from the best corner and from the estimate."""
    limits = tuple(np.log(factors))

    def descend(objective: Objective, ranked: np.ndarray) -> np.ndarray:
        options = {"jac": True, "method": "L-BFGS-B", "bounds": [limits] * 6}
        starts = (ranked[0], np.zeros(6))
        return np.array([minimize(_with_slope(objective), s, **options).x for s in starts])

    corners = np.array(list(product(limits, repeat=6)))
    return _extremes(areas, lambda points: shapes * np.exp(points), corners, descend, report)


def _shapes_at(points: np.ndarray) -> np.ndarray:
    """The shapes, from each beta's logit mean and log concentration."""
    means, sizes = points[:, 0::2], np.exp(points[:, 1::2])
    return np.stack([expit(means) * sizes, expit(-means) * sizes], axis=-1).reshape(-1, 6)


def _over_likely(areas: _Areas, shapes: Any, log_delta: float, report: Report) -> list[np.ndarray]:
    """Scatter points through the likely set, and climb from the best that lie well apart."""

    def height(points: np.ndarray) -> np.ndarray:
        return areas.log_likelihood(_shapes_at(points))

    a, b = shapes[0, 0::2], shapes[0, 1::2]
    starts = [np.column_stack([np.log(a / b), np.log(a + b)]).ravel(), *_ridge(areas.table)]
    peaks = np.array([newton.maximise(height, start)[0] for start in starts])
    floor = height(peaks).max() + log_delta
    report("Searching the neighbourhood", 0.0)
    cloud = _scatter(height, floor, peaks[height(peaks) >= floor])
    constraint = {
        "type": "ineq",
        "fun": lambda point: height(point[None])[0] - floor,
        "jac": lambda point: _with_slope(height)(point)[1],
    }
    options = {
        "jac": True,
        "method": "SLSQP",
        "bounds": [(-EDGE, EDGE)] * 6,
        "constraints": constraint,
        "options": {"ftol": 1e-7, "maxiter": 150},
    }

    def descend(objective: Objective, ranked: np.ndarray) -> np.ndarray:
        # The scale makes the optimiser's first steps about one unit long.
        scaled = _with_slope(lambda points: 30 * objective(points))
        reached: list[np.ndarray] = []
        while len(ranked) and len(reached) < 3:
            reached.append(minimize(scaled, ranked[0], **options).x)
            ranked = ranked[np.abs(np.clip(ranked, -6, 6) - np.clip(ranked[0], -6, 6)).max(1) > 2]
        return np.array(reached)[height(np.array(reached)) >= floor - _SLACK]

    return _extremes(areas, _shapes_at, cloud, descend, report)


def _ridge(table: np.ndarray) -> list[np.ndarray]:
    """Points that fit the totals equally well, from few nonrespondents positive to most."""
    yes, no, missing = table.sum(axis=0) + 0.5
    points = []
    for share in (0.01, 0.1, 0.3, 0.6, 0.95):
        hidden = share * missing
        means = [(yes + hidden) / (yes + no + missing), yes / (yes + hidden)]
        means.append(no / (no + missing - hidden))
        points.append(np.column_stack([logit(means), np.full(3, 4.0)]).ravel())
    return points


def _scatter(height: Objective, floor: float, seeds: np.ndarray) -> np.ndarray:
    """Random walks that stay above the floor. Steps of many sizes suit a thin, curved set."""
    rng = np.random.default_rng(0)
    walkers = seeds[np.arange(128) % len(seeds)]
    cloud = [seeds]
    for step in range(200):
        along = rng.permutation(walkers) - rng.permutation(walkers)
        across = rng.normal(size=walkers.shape) * (rng.random(walkers.shape) < 0.3)
        sizes = 10 ** rng.uniform(-2, 0.5, (2, len(walkers), 1))
        moved = np.clip(walkers + 0.3 * sizes[0] * along + sizes[1] * across, -EDGE, EDGE)
        walkers = np.where((height(moved) >= floor)[:, None], moved, walkers)
        if step % 10 == 9:
            cloud.append(walkers)
    return np.concatenate(cloud)
