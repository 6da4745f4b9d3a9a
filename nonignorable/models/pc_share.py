"""The default prior of the spatial share, as a PyMC distribution."""

from functools import lru_cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.continuous import UnitContinuous
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import expit, exprel

from nonignorable.data.neighbours import Neighbours, adjacency
from nonignorable.numerics.icar import Graph

# The density is linear between these shares. It bends most near the ends.
_KNOTS = np.r_[0, expit(np.linspace(-8, 5, 126)), 1]
_WIDTHS = np.diff(_KNOTS)


@lru_cache(8)
def graph_of(neighbours: Neighbours) -> Graph:
    """The map, made ready for the algebra once."""
    return Graph.of(adjacency(neighbours))


@lru_cache(32)
def _heights(below: float, prob: float, neighbours: Neighbours | None) -> np.ndarray:
    """The density at each knot."""
    if not (0.01 <= below <= 0.99 and 0.01 <= prob <= 0.99):
        raise ValueError("below and prob must lie between 0.01 and 0.99")
    distances = _KNOTS
    if neighbours is not None and (graph := graph_of(neighbours)).tied.any():
        distances = graph.distances(_KNOTS)
    distance = CubicSpline(_KNOTS, distances / distances[-1])
    near = float(distance(below))
    rate = brentq(lambda rate: near * exprel(-rate * near) / exprel(-rate) - prob, -600, 600)
    heights = np.exp(-rate * distance(_KNOTS)) * distance(_KNOTS, 1)
    return heights / np.trapezoid(heights, _KNOTS)


class _PCShareRV(SymbolicRandomVariable):
    name = "pc_share"
    extended_signature = "[rng],[size],(k)->[rng],()"
    _print_name = ("PCShare", "\\operatorname{PCShare}")

    @classmethod
    def rv_op(cls, given: Any, *, size: Any = None, rng: Any = None) -> Any:
        rng, size, heights = normalize_rng_param(rng), normalize_size_param(size), given.type()
        next_rng, uniform = pt.random.uniform(size=size, rng=rng, return_next_rng=True)
        left, right = heights[:-1], heights[1:]
        masses = _WIDTHS * (left + right) / 2
        passed = pt.clip(uniform[..., None] - (masses.cumsum() - masses), 0, masses)
        reached = pt.sqrt(left**2 + 2 * passed * (right - left) / _WIDTHS)
        draws = (2 * passed / (left + reached)).sum(axis=-1)
        return cls(inputs=[rng, size, heights], outputs=[next_rng, draws])(rng, size, given)


class PCShare(UnitContinuous):
    """The penalised-complexity prior that puts probability `prob` on shares under `below`.

    It is exponential in the distance from independent area effects, which depends on the map.
    Without a map, the share itself is the distance.
    """

    rv_type = _PCShareRV
    rv_op = _PCShareRV.rv_op

    @classmethod
    def dist(
        cls, below: float, prob: float, neighbours: Neighbours | None = None, **options: Any
    ) -> Any:
        return super().dist([pytensor.shared(_heights(below, prob, neighbours))], **options)

    # PyMC calls these two without an instance.
    def support_point(variable: Any, size: Any, heights: Any) -> Any:
        return pt.full(() if rv_size_is_none(size) else size, np.float64(0.5))

    def logp(value: Any, heights: Any) -> Any:
        passed = pt.clip((value[..., None] - _KNOTS[:-1]) / _WIDTHS, 0, 1)
        density = heights[0] + (passed * (heights[1:] - heights[:-1])).sum(axis=-1)
        return pt.switch((value < 0) | (value > 1), -np.inf, pt.log(density))
