"""What the rest of the library may ask of a model, beyond what users are promised."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from nonignorable.models.base import CollapsibleModel, Fitting, Model, Values


def given(model: Model, data: Any) -> Model:
    """The model, with whatever it leaves to these prepared data settled."""
    return model._given(data)


def fitting(model: Model, data: Any) -> Fitting:
    """How the model can be fitted to prepared data."""
    stated = model._fitting(data)
    if isinstance(model, CollapsibleModel) and type(model).build is not model._matched[1]:
        return replace(stated, sampler="nuts", collapses=False)  # A subclass rewrote only `build`.
    return stated


class Scoring(NamedTuple):
    """How a model's areas are scored when left out. `Model` describes each under its own name."""

    what: str
    name: str | None
    lift: Callable[[Any, Model, Any], np.ndarray | None]
    unscored: Callable[[Model, Any, xr.Dataset], xr.DataArray | None]
    without: Callable[[Any, int], Any]
    held_out: Callable[[Any, int, xr.Dataset], xr.DataArray | None]


def scoring(model: Model) -> Scoring:
    """What `log_likelihood` scores, and how to compare it with another model's."""
    methods = model._lift, model._unscored, model._without, model._held_out
    return Scoring(model._scores(), model._scored_as, *methods)


def before(kind: type[Model], options: Values, data: Any = None) -> Values:
    """What the options that an older file lacks were then, where that is not today's default."""
    return kind._before(options, data)


def restated(model: Model, data: Any, posterior: xr.Dataset) -> xr.Dataset:
    """The draws under the names that `build` has today, whichever release made them."""
    return model._restated(data, posterior)


def headline(model: Model) -> str:
    """The variable that a summary shows unless told otherwise."""
    return model._headline


def variable(model: Model, var: str | None) -> str:
    """The variable that a name stands for. Where ``"p"`` is a default, it serves for a mean too."""
    return headline(model) if not var or (var, headline(model)) == ("p", "area_mean") else var


def context(model: Model, data: Any, posterior: xr.Dataset, var: str) -> pd.DataFrame:
    """Columns to show beside the summary of a per-area variable."""
    return model._context(data, posterior, var)
