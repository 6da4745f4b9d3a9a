"""The scaled BYM2 area effect of Riebler, Sørbye, Simpson and Rue (2016).

::

    spatial_field ~ ScaledICAR(neighbours)
    area_effect ~ Normal(area_sd * sqrt(spatial_share) * spatial_field,
                         area_sd * sqrt(1 - spatial_share))

The field covers the whole map, including any areas that the data lack.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable

from nonignorable.data.neighbours import Neighbours, adjacency, locate
from nonignorable.models.base import coordinate
from nonignorable.models.pc_share import graph_of
from nonignorable.models.priors import Prior, given_map
from nonignorable.numerics.cholesky import totals
from nonignorable.numerics.icar import Conditional, Graph


def default_priors(neighbours: Any, scale: float = 1.0) -> dict[str, Prior]:
    """The penalised-complexity priors that a model takes on when it has neighbours.

    They give `area_sd` a 5% chance of exceeding twice `scale`, as ``HalfNormal(scale)`` does.
    """
    if neighbours is None:
        return {}
    if not isinstance(neighbours, Neighbours):
        raise TypeError(
            f"neighbours must be ni.Neighbours, not {type(neighbours).__name__}. Wrap it first, "
            "as in ni.Neighbours('counties.geojson', area='county')."
        )
    return {
        "area_sd": Prior("Exponential", lam=1.5 / scale),
        "spatial_share": given_map(Prior("PCShare", below=0.5, prob=2 / 3), neighbours),
    }


@lru_cache(8)
def _as_data(neighbours: Neighbours) -> Graph:
    return graph_of(neighbours).shared()


class _SumsToZero(Transform):
    """Rotates the field so that it loses one value in each component."""

    name = "zerosum"
    ndim_supp = 1
    parameters = ("component", "tied", "root", "free", "slots")  # PyMC must see what this reads.

    def _graph(self, inputs: Any) -> tuple[Graph, Any]:
        given = dict(zip(self.parameters, inputs[1:], strict=False))
        graph = Graph._make(map(given.get, Graph._fields))
        return graph, graph.unit(graph.tied)[0]

    def forward(self, value: Any, *inputs: Any) -> Any:
        graph, level = self._graph(inputs)
        return graph.gather(value, level)

    def backward(self, value: Any, *inputs: Any) -> Any:
        graph, level = self._graph(inputs)
        return graph.spread(value, level)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros(())


class Field:
    """The spatial field of a map, joined by label to the data's areas."""

    def __init__(self, neighbours: Neighbours, areas: pd.Index) -> None:
        self._neighbours, self._graph = neighbours, graph_of(neighbours)
        self.places = places = locate(neighbours, areas)
        rows, present = np.zeros(len(neighbours), dtype=np.int64), np.zeros(len(neighbours))
        rows[places], present[places] = np.arange(len(places)), 1
        self._join = places, rows, present
        self._shared = tuple(map(pytensor.shared, self._join))

    def _kind(self, value: Any) -> tuple[Any, ...]:
        """The graph and the join, as PyTensor data if `value` is a PyTensor variable."""
        if isinstance(value, Variable):
            return _as_data(self._neighbours), *self._shared
        return self._graph, *self._join

    def declare(self, area_sd: Any, share: Any) -> tuple[Any, Any]:
        """Declare ``spatial_field`` in the enclosing model, and return its `parts`."""
        graph = _as_data(self._neighbours)
        pm.modelcontext(None).add_coord("map_area", coordinate(self._neighbours.areas))
        field = pm.CustomDist(
            "spatial_field",
            *(getattr(graph, name) for name in _SumsToZero.parameters),
            dist=lambda *_: self._prior().field(pm.Normal.dist(size=len(self._graph.free))),
            logp=lambda value, *_: graph.log_density(value),
            support_point=lambda *_: pt.zeros_like(graph.tied),
            signature="(n),(n),(n),(k),(n)->(n)",
            class_name="ScaledICAR",
            default_transform=_SumsToZero(),
            dims="map_area",
        )
        return self.parts(field, area_sd, share)

    def parts(self, field: Any, area_sd: Any, share: Any) -> tuple[Any, Any]:
        """The mean and sd of each area's effect, given the field."""
        places = self._kind(field)[1]
        return area_sd * np.sqrt(share) * field[..., places], area_sd * np.sqrt(1 - share)

    def _prior(self) -> Conditional:
        nothing = np.zeros(len(self._neighbours))
        return Conditional(self._graph, nothing, nothing)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw the field from its prior."""
        return self._prior().field(rng.standard_normal(len(self._graph.free)))

    def conditional(self, area_sd: Any, share: Any, pull: Any, precision: Any) -> Conditional:
        """The field, given a log likelihood ``pull * x - precision * x**2 / 2`` of each effect."""
        graph, _, rows, present = self._kind(area_sd)
        loading = area_sd * np.sqrt(share)
        kept = loading / (1 + area_sd**2 * (1 - share) * precision)
        pull, precision = kept * pull, loading * kept * precision
        return Conditional(graph, pull[rows] * present, precision[rows] * present)

    def place(
        self, model: pm.Model, standard: Mapping[str, Any], pull: Any, precision: Any
    ) -> tuple[Any, Any]:
        """The field and the log Jacobian, in coordinates that make its `conditional` standard.

        They follow `area_sd` and `spatial_share` exactly, so there is no funnel at either end.
        """
        given = self.conditional(model["area_sd"], model["spatial_share"], pull, precision)
        return given.field(standard["spatial_field"]), given.log_jacobian

    def given_others(self, posterior: xr.Dataset, effect: np.ndarray) -> tuple[Any, Any]:
        """The mean and sd of each area's `effect` given the others', by chain, draw and area.

        The field sums to zero, so one area's value cannot move alone. Here it moves against the
        rest of its component, whose independent parts make up the difference. Their effects, and
        the differences among their values of the field, are what is held fixed.
        """
        graph, (places, _, present) = self._graph, self._join
        links = adjacency(self._neighbours)[places]
        own = graph.scaling[places] * np.maximum(links.sum(axis=1), 1)
        fraction = (graph.tied / totals(np.ones(len(present)), graph.component))[places]
        others = totals(present, graph.component)[places] - 1
        mean, sd, spread = np.empty(effect.shape), np.empty(effect.shape), np.zeros(len(present))
        fields, sds, shares = (
            posterior[name].values for name in ("spatial_field", "area_sd", "spatial_share")
        )
        for at in np.ndindex(effect.shape[:2]):
            field, loading = fields[at], sds[at] * np.sqrt(shares[at])
            centre, scale = self.parts(field, sds[at], shares[at])
            spread[places] = effect[at] - centre
            rest = totals(spread, graph.component)[places] - spread[places]
            slope = loading * fraction / scale
            precision = own + others * slope**2
            pull = graph.scaling[places] * (links @ field) - own * field[places]
            step = loading * (1 - fraction)
            mean[at] = centre + step * (pull - slope * rest / scale) / precision
            sd[at] = np.sqrt(scale**2 + step**2 / precision)
        return mean, sd
