"""Coordinates that suit NUTS, kept apart from the statement of a model.

`build` declares the plain hierarchy. A part may also `attach` a change of variables to it, which
`fit` then samples in. The density is always the PyMC model's, so coordinates change how fast the
sampler moves and never where it goes.
"""

from collections.abc import Callable, Mapping
from typing import Any
from weakref import WeakKeyDictionary

import pymc as pm

type Coordinates = Callable[[pm.Model, Mapping[str, Any]], tuple[dict[str, Any], Any]]
"""From a model and a standard vector for each free variable, by name, to the values of those that
it places, and the log Jacobian. A value may depend on the model's other variables, if they are
placed by coordinates attached earlier or by none."""

_attached: WeakKeyDictionary[pm.Model, list[Coordinates]] = WeakKeyDictionary()


def attached(model: pm.Model) -> list[Coordinates]:
    """The model's coordinates, in order."""
    return _attached.setdefault(model, [])


def attach(coordinates: Coordinates) -> None:
    """Add coordinates to the enclosing model. They must find its variables by name."""
    attached(pm.modelcontext(None)).append(coordinates)
