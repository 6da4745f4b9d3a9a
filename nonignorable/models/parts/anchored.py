"""A normal hierarchy of log odds, in coordinates that suit NUTS for areas of any size.

Centred coordinates form a funnel when areas are small, and non-centred ones when they are large.
Here each variable is measured from its approximate conditional posterior mean, in approximate
conditional posterior sds, which covers both. The approximation replaces each binomial by a normal
likelihood, ``pull * x - precision * x**2 / 2``. It changes the coordinates, never the model.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy.special import expit

from nonignorable.data import access
from nonignorable.models.priors import Prior

_PILOT_ROUNDS = 40
_LEAST_PILOT_VARIANCE = 0.1


def _conditional(mean: Any, sd: Any, pull: Any, precision: Any) -> tuple[Any, Any]:
    scale = sd / pt.sqrt(1 + sd**2 * precision)
    return mean + scale**2 * (pull - precision * mean), scale


class _Anchored(Transform):
    name = "anchored"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = _conditional(*inputs[-4:])
        return (value - centre) / scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = _conditional(*inputs[-4:])
        return centre + scale * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(_conditional(*inputs[-4:])[1]) + pt.zeros_like(value)


class Average(NamedTuple):
    """A measurement of the log odds of the areas' mean proportion, weighted by `shares`."""

    shares: Any
    log_odds: Any
    precision: Any

    @classmethod
    def of(cls, weights: Any, total: Any, sd: Any) -> "Average":
        """Approximate ``weights @ proportions ~ Normal(total, sd)``, even if out of reach."""
        size = weights.sum()
        yes, no = ((part + pt.sqrt(part**2 + 2 * sd**2)) / 2 for part in (total, size - total))
        return cls(weights / size, pt.log(yes / no), (yes * no / (yes + no) / sd) ** 2)

    def miss(self, odds: Any) -> Any:
        """How far the measurement lies above what these log odds give."""
        share = (self.shares * pt.sigmoid(odds)).sum()
        return self.log_odds - pt.log(share / (1 - share))

    def slopes(self, odds: Any) -> Any:
        """The gradient of the mean's log odds."""
        each = pt.sigmoid(odds)
        share = (self.shares * each).sum()
        return self.shares * each * (1 - each) / (share * (1 - share))


class _Sheared(Transform):
    """Anchored, and then anchored again along the one direction that an `Average` measures.

    A precise average confines the areas to a thin, curved sheet. Here the sheet is flat.
    """

    name = "sheared"
    ndim_supp = 0

    @staticmethod
    def _frame(inputs: Any) -> tuple[Any, Any, Any, Any, Any]:
        centre, scale = _conditional(*inputs[-7:-3])
        average = Average(*inputs[-3:])
        slopes = scale * average.slopes(centre)
        slope = pt.sqrt((slopes**2).sum())
        direction, width = slopes / slope, 1 / pt.sqrt(1 + slope**2 * average.precision)

        def middle(across: Any) -> Any:
            return width**2 * slope * average.precision * average.miss(centre + scale * across)

        return centre, scale, direction, width, middle

    def forward(self, value: Any, *inputs: Any) -> Any:
        centre, scale, direction, width, middle = access.frame(self)(inputs)
        z = (value - centre) / scale
        along = (direction * z).sum()
        across = z - direction * along
        return across + direction * (along - middle(across)) / width

    def backward(self, value: Any, *inputs: Any) -> Any:
        centre, scale, direction, width, middle = access.frame(self)(inputs)
        along = (direction * value).sum()
        across = value - direction * along
        return centre + scale * (across + direction * (middle(across) + width * along))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        _, scale, _, width, _ = access.frame(self)(inputs)
        return pt.log(scale) + pt.log(width) / value.shape[-1]


_ANCHORED, _SHEARED = _Anchored(), _Sheared()


def _logp(value: Any, mean: Any, sd: Any, *_: Any) -> Any:
    return pm.logp(pm.Normal.dist(mean, sd), value)


def _random(mean: Any, sd: Any, *_: Any, rng: Any = None, size: Any = None) -> Any:
    return rng.normal(mean, sd, size)


def _start(variable: Any, size: Any, *parameters: Any) -> Any:
    return _conditional(*parameters[:4])[0]


def _normal(name: str, *parameters: Any, dims: str | None = None) -> Any:
    """Normal(mean, sd), given as mean, sd, pull, precision and perhaps an `Average`'s fields."""
    functions = {"logp": _logp, "random": _random, "support_point": _start}
    transform = _SHEARED if len(parameters) > 4 else _ANCHORED
    return pm.CustomDist(name, *parameters, **functions, default_transform=transform, dims=dims)


def _pilot(successes: np.ndarray, trials: np.ndarray, design: np.ndarray) -> tuple[Any, Any]:
    """Each area's pull and precision, at its log odds under a rough fit of the hierarchy."""
    odds, variance = np.log((successes + 0.5) / (trials - successes + 0.5)), 1.0
    for _ in range(_PILOT_ROUNDS):
        precision = trials * expit(odds) * expit(-odds)
        pull = precision * odds + successes - trials * expit(odds)
        kept = 1 / (1 + variance * precision)
        information = (design.T * precision * kept) @ design + 0.2 * np.eye(design.shape[1])
        mean = design @ np.linalg.solve(information, design.T @ (pull * kept))
        away = variance * kept * (pull - precision * mean)
        odds = odds + np.clip(mean + away - odds, -1, 1)
        variance = max(np.mean(away**2 + variance * kept), _LEAST_PILOT_VARIANCE)
    return pull, precision


def hierarchy(
    name: str,
    centre: tuple[str, Prior] | Any,
    offset: Any,
    sd: Any,
    counts: tuple[np.ndarray, np.ndarray],
    design: np.ndarray | None = None,
    average: Average | None = None,
) -> Any:
    """Declare ``name ~ Normal(centre + offset, sd)`` by area, in the enclosing model.

    `centre` is a variable, or the name and prior of one to declare. `counts` are the successes
    and trials that will be observed at these log odds, and `design` the covariates behind
    `offset`, with an intercept. Those two and `average` only guide the choice of coordinates.
    """
    pilot = _pilot(*counts, np.ones((len(counts[0]), 1)) if design is None else design)
    pull = pm.Data(f"{name}_pull", pilot[0], dims="area")
    precision = pm.Data(f"{name}_precision", pilot[1], dims="area")
    if isinstance(centre, tuple):
        label, prior = centre
        if prior.distribution == "Normal" and set(prior.parameters) == {"mu", "sigma"}:
            kept = 1 / (1 + sd**2 * precision)
            given = [pm.Data(f"{label}_{k}", prior.parameters[k]) for k in ("mu", "sigma")]
            total = ((pull - precision * offset) * kept).sum(), (precision * kept).sum()
            if average:
                guess = _conditional(given[0], given[1], *total)[0]
                odds = _conditional(guess + offset, sd, pull, precision)[0]
                slopes = average.slopes(odds)
                slope, noise = (slopes * kept).sum(), sd**2 * (slopes**2 * kept).sum()
                weight = slope * average.precision / (1 + average.precision * noise)
                more = weight * (average.miss(odds) + slope * guess)
                total = total[0] + more, total[1] + weight * slope
            centre = _normal(label, *given, *total)
        else:
            centre = prior.variable(label)
    return _normal(name, centre + offset, sd, pull, precision, *(average or ()), dims="area")
