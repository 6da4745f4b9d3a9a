"""A normal hierarchy of log odds, in coordinates that suit NUTS for areas of any size.

Centred coordinates form a funnel when areas are small, and non-centred ones when they are large.
Here each variable is measured from its approximate conditional posterior mean, in approximate
conditional posterior sds, which covers both. The approximation replaces each binomial by a normal
likelihood, ``pull * x - precision * x**2 / 2``. It changes the coordinates, never the model.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy.special import expit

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


_TRANSFORM = _Anchored()


def _logp(value: Any, mean: Any, sd: Any, *_: Any) -> Any:
    return pm.logp(pm.Normal.dist(mean, sd), value)


def _random(mean: Any, sd: Any, pull: Any, precision: Any, rng: Any, size: Any) -> Any:
    return rng.normal(mean, sd, size)


def _start(variable: Any, size: Any, *parameters: Any) -> Any:
    return _conditional(*parameters)[0]


def _normal(name: str, *parameters: Any, dims: str | None = None) -> Any:
    """Normal(mean, sd), given as mean, sd, pull and precision."""
    functions = {"logp": _logp, "random": _random, "support_point": _start}
    return pm.CustomDist(name, *parameters, **functions, default_transform=_TRANSFORM, dims=dims)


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
) -> Any:
    """Declare ``name ~ Normal(centre + offset, sd)`` by area, in the enclosing model.

    `centre` is a variable, or the name and prior of one to declare. `counts` are the successes
    and trials that will be observed at these log odds, and `design` the covariates behind
    `offset`, with an intercept. Those two only guide the choice of coordinates.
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
            centre = _normal(label, *given, *total)
        else:
            centre = prior.variable(label)
    return _normal(name, centre + offset, sd, pull, precision, dims="area")
