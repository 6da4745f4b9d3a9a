"""Moving between labelled draws and plain arrays whose first axis runs through them all."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from nonignorable.models.base import Model, Values
from nonignorable.models.parts.predictor import Predictor
from nonignorable.models.priors import Prior, draw_prior


def flatten(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """Each variable with its chains laid end to end."""
    ordered = posterior.transpose("chain", "draw", ...)
    return {str(name): v.values.reshape(-1, *v.shape[2:]) for name, v in ordered.items()}


def labelled(draws: Values, dims: Mapping[str, str], chains: int = 1) -> xr.Dataset:
    """The reverse. A variable's first dimension is the area, unless `dims` names another.

    A second is the category.
    """
    variables = {}
    for name, values in draws.items():
        own = [dims.get(name, "area"), "category"][: values.ndim - 1]
        variables[name] = (("chain", "draw", *own), values.reshape(chains, -1, *values.shape[1:]))
    return xr.Dataset(variables)


def draw_hyperparameters(
    priors: Mapping[str, Prior], given: Values, size: int, covariates: int, rng: Any
) -> dict[str, np.ndarray]:
    """The given values repeated, and draws from its prior for each other hyperparameter."""
    values = {}
    for name, prior in priors.items():
        shape = (size, covariates) if name.endswith("coefficients") else (size,)
        if name not in given:
            values[name] = draw_prior(prior, rng, int(np.prod(shape))).reshape(shape)
        elif np.shape(given[name]) in ((), shape[1:]):
            values[name] = np.broadcast_to(given[name], shape)
        else:
            raise ValueError(f"{name} takes {int(np.prod(shape[1:]))} value(s), not {given[name]}.")
    return values


def truth_of(
    model: Model, data: Any, drawn: Values, *predictors: Predictor, rng: np.random.Generator
) -> xr.Dataset:
    """One draw of a model's variables, labelled, with what the model derives from it."""
    dims = {name: dim for each in predictors for name, dim in each.dims().items()}
    truth = labelled({name: np.asarray(values)[None] for name, values in drawn.items()}, dims)
    truth = truth.merge(model.derive(data, truth, rng)).squeeze(["chain", "draw"])
    return truth.assign_coords(predictors[0].coords())


def some(draws: Values, picks: Any) -> dict[str, np.ndarray]:
    """Some of the flattened draws."""
    return {name: values[picks] for name, values in draws.items()}
