"""`FayHerriot` with its area effects summed out. Everything is normal, so each form is exact."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import ndtri

from nonignorable.models.base import BY_AREA, coordinate
from nonignorable.models.estimates.problem import UNINFORMED, Problem
from nonignorable.models.parts.spatial import Field
from nonignorable.models.priors import draw_prior


def _log_normal(residual: Any, variance: Any) -> Any:
    return -(residual**2 / variance + np.log(2 * np.pi * variance)) / 2


def declare(problem: Problem) -> pm.Model:
    """The model of the hyperparameters alone."""
    with problem.begin(informed_only=True) as model:
        fitted, sd, se = problem.fitted(model)[problem.seen], model["area_sd"], model["se"]
        if problem.field is None:
            pm.Normal("estimate", fitted, pt.sqrt(sd**2 + se**2), **problem.observed(model))
            return model
        model.add_coord("map_area", coordinate(problem.model.neighbours.areas))
        field = Field(problem.model.neighbours, problem.data.areas[problem.working.places])

        def logp(value: Any, fitted: Any, se: Any, sd: Any, share: Any) -> Any:
            given = field.conditional(sd, share, (value - fitted) / se**2, 1 / se**2)
            unexplained = _log_normal(value - fitted, sd**2 * (1 - share) + se**2)
            return unexplained.sum() + given.log_evidence()

        parameters = fitted, se, sd, model["spatial_share"]
        signature = "(n),(n),(),()->(n)"
        pm.CustomDist(
            "estimate", *parameters, logp=logp, signature=signature, **problem.observed(model)
        )
    return model


def _by_area(problem: Problem) -> np.ndarray:
    """Each area's estimate and its precision, which is zero if the area is unsampled."""
    laid, working = np.zeros((2, len(problem.data))), problem.working
    laid[:, working.places] = working.value, 1 / working.variance
    return laid


def restore(problem: Problem, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Draw the field and then the areas, given each draw of the hyperparameters."""
    size = posterior["area_sd"].shape
    drawn: dict[str, Any] = {
        name: (BY_AREA[:2], draw_prior(prior, rng, size[0] * size[1]).reshape(size))
        for name, prior in problem.model.priors.items()
        if name in UNINFORMED and name not in posterior
    }
    values = {str(name): v.values for name, v in posterior.assign(drawn).data_vars.items()}
    centre, scale = problem.fitted(values), values["area_sd"][..., None]
    estimate, precision = _by_area(problem)
    if field := problem.field:
        fields, share = np.empty((*size, len(problem.model.neighbours))), values["spatial_share"]
        for at in np.ndindex(size):
            pull = precision * (estimate - centre[at])
            given = field.conditional(values["area_sd"][at], share[at], pull, precision)
            fields[at] = field.draw(rng, given)
        drawn["spatial_field"] = ((*BY_AREA[:2], "map_area"), fields)
        spatial, scale = field.parts(fields, scale, share[..., None])
        centre += spatial
    if not field and np.ptp(scale) == 0 and not np.ptp(centre, axis=(0, 1)).any():
        # With the hyperparameters fixed, shuffled quantiles leave the means no Monte Carlo error.
        quantiles = ndtri((np.arange(scale.size) + 0.5) / scale.size)[:, None]
        noise = rng.permuted(np.tile(quantiles, len(estimate)), axis=0).reshape(centre.shape)
    else:
        noise = rng.standard_normal(centre.shape)
    variance = scale**2 / (1 + scale**2 * precision)
    centre += variance * precision * (estimate - centre) + np.sqrt(variance) * noise
    areas = problem.complete(values, centre, rng)
    return xr.Dataset(drawn | {name: (BY_AREA, draws) for name, draws in areas.items()})


def log_likelihood(problem: Problem, posterior: xr.Dataset) -> xr.DataArray:
    """Each area's, with its effect integrated out given those of the others."""
    fitted, sd = problem.fitted(posterior), posterior["area_sd"].values[..., None]
    if problem.field:
        centre, sd = problem.field.given_others(posterior, posterior["transformed"].values - fitted)
        fitted += centre
    estimate, precision = _by_area(problem)
    noise = 1 / np.where(precision > 0, precision, 1)
    for chain, mean in enumerate(fitted):  # In place, since a large map's draws fill the memory.
        mean[:] = _log_normal(estimate - mean, sd[chain] ** 2 + noise) * (precision > 0)
    return xr.DataArray(fitted, dims=BY_AREA)
