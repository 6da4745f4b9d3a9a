"""PyMC distributions of shares over bins, some of which a pool may leave unused.

`pm.Dirichlet` cannot hold a share at zero. Here the first parameter is zero in the unused bins.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from nonignorable.numerics.curves import heights

_NODES = 400


def logs(shares: Any, used: Any) -> Any:
    """The logs of the shares, and 0 in unused bins."""
    return pt.log(pt.where(used > 0, pt.maximum(shares, 1e-300), 1))


def from_logs(masses: Any, used: Any) -> Any:
    """Shares in proportion to the exponentials, and 0 in unused bins."""
    return pt.special.softmax(pt.where(used > 0, masses, -float("inf")), axis=-1)


class _LogRatios(Transform):
    """Each share over the first. An unused bin's coordinate is a standard normal, never read."""

    name, ndim_supp = "ratios", 1

    def forward(self, value: Any, *inputs: Any) -> Any:
        return logs(value / value[..., 0, None], inputs[1])[
            ..., 1:
        ]  # The inputs start with the size.

    def backward(self, value: Any, *inputs: Any) -> Any:
        return from_logs(pt.concatenate([pt.zeros_like(inputs[1][..., :1]), value], -1), inputs[1])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        filler = pt.where(inputs[1][..., 1:] > 0, 0, pm.logp(pm.Normal.dist(), value))
        return logs(self.backward(value, *inputs), inputs[1]).sum(axis=-1) + filler.sum(axis=-1)


def _shares(name: str, *parameters: Any, **definition: Any) -> Any:
    def start(variable: Any, size: Any, used: Any, *_: Any) -> Any:
        return from_logs(logs(used, used), used)

    options = {"support_point": start, "default_transform": _LogRatios()}
    return pm.CustomDist(name, *parameters, **options, **definition)


def log_gammas(shapes: Any) -> Any:
    """The logs of gamma variables, drawn so that a small shape cannot underflow."""
    waits = pm.Exponential.dist(pt.ones_like(shapes))
    return pt.log(pm.Gamma.dist(shapes + 1, 1)) - waits / pt.where(shapes > 0, shapes, 1)


def dirichlet(name: str, centre: Any, concentration: Any, *, pool: str) -> Any:
    """Declare Dirichlet(centre * concentration) shares, by pool, outcome and bin."""

    def logp(value: Any, centre: Any, concentration: Any) -> Any:
        a = pt.where(centre > 0, centre * concentration[..., None], 1)
        terms = (a - 1) * logs(value, centre) - pt.gammaln(a)
        return terms.sum(axis=-1) + pt.gammaln(concentration)

    def dist(centre: Any, concentration: Any, size: Any) -> Any:
        return from_logs(log_gammas(centre * concentration[..., None]), centre)

    definition = {"logp": logp, "dist": dist, "signature": "(u),()->(u)", "class_name": "Dirichlet"}
    return _shares(name, centre, concentration, **definition, dims=(pool, "outcome", "bin"))


def tilted(name: str, *parameters: Any, pool: str) -> Any:
    """Declare the negatives' shares of `Tilted`, by pool and bin."""

    def logp(value: Any, counts: Any, selection: Any, position: Any, normalisers: Any) -> Any:
        negative = logs(value, counts)
        positive = logs(from_logs(negative + selection[:, None] * position, counts), counts)
        terms = counts * (negative + positive) - negative
        return terms.sum(axis=-1) - heights(normalisers, selection)

    def dist(counts: Any, selection: Any, position: Any, normalisers: Any, size: Any) -> Any:
        # As in `numerics.intercept`, but with the intercept drawn on a fine grid.
        nodes = (pt.abs(selection[:, None]) + 30) * pt.linspace(-0.5, 0.5, _NODES)
        odds = nodes[..., None] + (selection[:, None] * (position - 0.5))[:, None]
        height = -2 * (counts[:, None] * pt.log(pt.cosh(pt.clip(odds / 2, -700, 700)))).sum(axis=-1)
        drawn = odds[pt.arange(counts.shape[0]), pm.Categorical.dist(logit_p=height)]
        return from_logs(log_gammas(2 * counts) - pt.softplus(drawn), counts)

    definition = {"logp": logp, "dist": dist, "signature": "(u),(),(u),(c)->(u)"}
    return _shares(name, *parameters, **definition, class_name="Tilted", dims=(pool, "bin"))
