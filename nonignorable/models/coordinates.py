"""Coordinates that suit NUTS, kept apart from the statement of a model.

`build` declares the plain hierarchy. A part may also `attach` a change of variables to it, which
`fit` then samples in. The density is always the PyMC model's, so coordinates change how fast the
sampler moves and never where it goes.
"""

from collections.abc import Callable, Mapping
from typing import Any
from weakref import WeakKeyDictionary

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import graph_replace

type Coordinates = Callable[[pm.Model, Mapping[str, Any]], tuple[dict[str, Any], Any]]
"""From a model and a standard vector for each free variable, by name, to the values of those that
it places, and the log Jacobian. A value may depend on the model's other variables, if they are
placed by coordinates attached earlier or by none."""

_attached: WeakKeyDictionary[pm.Model, list[Coordinates]] = WeakKeyDictionary()


def attached(model: pm.Model) -> list[Coordinates]:
    """The model's coordinates, in order."""
    return _attached.setdefault(model, [])


def attach(coordinates: Coordinates) -> None:
    """Add coordinates to the enclosing model."""
    attached(pm.modelcontext(None)).append(coordinates)


def carry(original: pm.Model, copy: pm.Model) -> None:
    """Give a copy of a model, in which some variables may be data, the original's coordinates."""
    twins = {v: v.type.filter_variable(copy[v.name]) for v in original.free_RVs if v.name in copy}

    def for_copy(coordinates: Coordinates) -> Coordinates:
        def place(model: pm.Model, standard: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
            values, log_jacobian = coordinates(model, standard)
            graphs = [*values.values(), pt.as_tensor(log_jacobian)]
            *placed, log_jacobian = graph_replace(graphs, twins, strict=False)
            return dict(zip(values, placed, strict=True)), log_jacobian

        return place

    attached(copy).extend(map(for_copy, attached(original)))
