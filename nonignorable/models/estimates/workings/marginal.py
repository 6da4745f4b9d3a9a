"""`FayHerriot` with its area effects summed out. Everything is normal, so each form is exact."""

from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from scipy.special import logit, ndtri

from nonignorable.common.threads import pieces
from nonignorable.models.base import BY_AREA, Values
from nonignorable.models.estimates.workings.problem import UNINFORMED, Problem
from nonignorable.models.pc_share import graph_of
from nonignorable.models.priors import draw_prior
from nonignorable.numerics import regression


def _log_normal(residual: Any, variance: Any) -> Any:
    return -(residual**2 / variance + np.log(2 * np.pi * variance)) / 2


def summed_out(problem: Problem) -> dict[str, tuple[float, float]]:
    """The mean and sd of each part of the regression whose prior is normal."""
    priors = {name: problem.model.priors[name] for name in problem.columns}
    return {
        name: (prior.parameters["mu"], prior.parameters["sigma"])
        for name, prior in priors.items()
        if prior.distribution == "Normal" and prior.parameters.keys() == {"mu", "sigma"}
    }


def _arrays(problem: Problem) -> tuple[np.ndarray, ...]:
    """The kernels' table and graph. They measure everything in the spread of the model's scale."""
    working, neighbours, unit = problem.working, problem.model.neighbours, problem.model.scale[1]
    places = problem.field.places[working.places] if problem.field else working.places
    columns = (
        working.value / unit,
        working.variance / unit**2,
        places,
        problem.matrix[working.places],
    )
    return np.column_stack(columns), *regression.graph_arrays(neighbours and graph_of(neighbours))


def declare(problem: Problem, keep_regression: bool) -> pm.Model:
    """The model of `area_sd` and any `spatial_share`, and of whatever else is not normal."""
    normal = {} if keep_regression else summed_out(problem)
    unit = pytensor.shared(np.array(problem.model.scale[1]))
    table, *graph = map(pytensor.shared, _arrays(problem))
    with problem.begin(left_out=[*UNINFORMED, *normal]) as model:
        means, spreads = [], []
        for name, at in problem.columns.items():
            given, zeros = pt.atleast_1d(model[name]), pytensor.shared(0 * problem.matrix[0, at])
            mean, sd = (pytensor.shared(np.array(v)) for v in normal.get(name, (0.0, 0.0)))
            means.append(pt.switch(pt.isinf(given), mean, given) if name in normal else given)
            spreads.append(pt.isinf(given) * sd if name in normal else zeros)
        odds = pm.math.logit(model["spatial_share"]) if problem.field else pt.zeros(())
        setting = pt.stack([pt.log(model["area_sd"] / unit), odds])
        setting = pt.concatenate([setting, pt.concatenate(means) / unit])

        def logp(value: Any, setting: Any, spreads: Any, se: Any) -> Any:
            rows = pt.set_subtensor(table[:, 0], value / unit)
            found = regression.log_likelihood(setting, rows, spreads, *graph)
            return found - se.shape[0] * pt.log(unit)

        pm.CustomDist(
            "estimate",
            *(setting, pt.concatenate(spreads) / unit, model["se"]),
            logp=logp,
            signature="(k),(j),(n)->(n)",
            **problem.observed(model),
        )
    return model


def _draw_regression(problem: Problem, values: Values, rng: Any) -> dict[str, Any]:
    """Draw any spatial field, and the parts of the regression that `values` lack."""
    size, unit, normal = values["area_sd"].shape, problem.model.scale[1], summed_out(problem)
    wanted = [name for name in problem.columns if name not in values]
    if not (wanted or problem.field):
        return {}
    table, *graph = _arrays(problem)
    count = problem.matrix.shape[1]
    settings, spreads = np.zeros((size[0] * size[1], 2 + count)), np.zeros(count)
    settings[:, 0] = np.log(values["area_sd"].ravel() / unit)
    settings[:, 1] = logit(np.ravel(values.get("spatial_share", 0.5)))
    for name, at in problem.columns.items():
        mean, sd = normal[name] if name in wanted else (values[name].reshape(len(settings), -1), 0)
        settings[:, 2:][:, at], spreads[at] = mean / unit, sd / unit
    drawn = rng.standard_normal((*size, count + len(problem.model.neighbours or ())))
    regression.draw(drawn.reshape(len(settings), -1), settings, table, spreads, *graph)
    found = {
        "intercept": (BY_AREA[:2], unit * drawn[..., 0]),
        "coefficients": ((*BY_AREA[:2], "covariate"), unit * drawn[..., problem.level : count]),
        "spatial_field": ((*BY_AREA[:2], "map_area"), drawn[..., count:]),
    }
    return {name: found[name] for name in wanted + ["spatial_field"] * bool(problem.field)}


def _by_area(problem: Problem) -> np.ndarray:
    """Each area's estimate and its precision, which is zero if the area is unsampled."""
    laid, working = np.zeros((2, len(problem.data))), problem.working
    laid[:, working.places] = working.value, 1 / working.variance
    return laid


def _blocks(draws: np.ndarray) -> list[tuple[int, slice]]:
    """Runs of each chain's draws, to be changed in place, since a large map's fill the memory."""
    return list(product(range(len(draws)), pieces(draws.shape[1], draws.shape[2], 12_000)))


def restore(problem: Problem, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Draw the regression, the field and the areas, given each draw of the hyperparameters."""
    size = posterior["area_sd"].shape
    drawn: dict[str, Any] = {
        name: (BY_AREA[:2], draw_prior(prior, rng, size[0] * size[1]).reshape(size))
        for name, prior in problem.model.priors.items()
        if name in UNINFORMED and name not in posterior
    }
    values = {str(name): variable.values for name, variable in posterior.data_vars.items()}
    drawn |= _draw_regression(problem, values, rng)
    values |= {name: draws for name, (_, draws) in drawn.items()}
    centre, scale = problem.fitted(values), values["area_sd"][..., None]
    estimate, precision = _by_area(problem)
    if field := problem.field:
        spatial, scale = field.parts(
            values["spatial_field"], scale, values["spatial_share"][..., None]
        )
        centre += spatial
    shuffled = None
    if not field and np.ptp(scale) == 0 and not np.ptp(centre, axis=(0, 1)).any():
        # With the hyperparameters fixed, shuffled quantiles leave the means no Monte Carlo error.
        quantiles = ndtri((np.arange(size[0] * size[1]) + 0.5) / (size[0] * size[1]))[:, None]
        shuffled = rng.permuted(np.tile(quantiles, len(estimate)), axis=0).reshape(centre.shape)
    for part in _blocks(centre):
        mean, variance = centre[part], scale[part] ** 2
        noise = rng.standard_normal(mean.shape) if shuffled is None else shuffled[part]
        variance = variance / (1 + variance * precision)
        mean += variance * precision * (estimate - mean) + np.sqrt(variance) * noise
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
    for part in _blocks(fitted):
        fitted[part] = _log_normal(estimate - fitted[part], sd[part] ** 2 + noise) * (precision > 0)
    return xr.DataArray(fitted, dims=BY_AREA)
