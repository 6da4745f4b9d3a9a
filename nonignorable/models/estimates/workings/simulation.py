"""Synthetic estimates from `FayHerriot`."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from nonignorable.data import access
from nonignorable.data.estimates import Estimates
from nonignorable.models.base import Simulation, Values, coordinate
from nonignorable.models.estimates.workings.problem import Problem
from nonignorable.models.estimates.workings.scales import SCALES
from nonignorable.models.parts.draws import draw_hyperparameters
from nonignorable.models.priors import checked_values


def _table(model: Any, errors: Any) -> Estimates:
    """A table whose standard errors on the model's scale are these."""
    se, scale = np.asarray(errors, dtype=float), SCALES[model.transform]
    if se.ndim != 1 or not (se.size and (se > 0).all()):
        raise ValueError("design must be ni.Estimates, or a list of standard errors above zero.")
    labels = model.neighbours.areas if model.neighbours else range(1, len(se) + 1)
    if len(labels) != len(se):
        raise ValueError(f"Give a standard error for each of the map's {len(labels):,} areas.")
    return Estimates({"area": list(labels), "estimate": 0.5, "se": se / scale.slope(0.5)})


def simulate(model: Any, design: Any, given: Values | None, seed: Any) -> Simulation:
    """Draw the hyperparameters that are not given, then the areas, then their estimates."""
    if not isinstance(design, Estimates):
        design, model = _table(model, design), replace(model, scale=model.scale or (0, 1))
    problem, rng = Problem(model, design), np.random.default_rng(seed)
    model, given = problem.model, checked_values(problem.model.default_priors(), given)
    drawn = draw_hyperparameters(model.priors, given, 1, len(problem.names), rng)
    values = {name: np.asarray(value[0]) for name, value in drawn.items()}
    truth = xr.Dataset({name: (("covariate",) * v.ndim, v) for name, v in values.items()})
    coords = {"area": coordinate(design.areas)} | (
        {"covariate": problem.names} if problem.names else {}
    )
    centre, scale = 0.0, values["area_sd"]
    if problem.field:
        field, coords["map_area"] = problem.field.draw(rng), coordinate(model.neighbours.areas)
        truth["spatial_field"] = ("map_area", field)
        centre, scale = problem.field.parts(field, scale, values["spatial_share"])
    transformed = rng.normal(problem.fitted(values) + centre, scale)
    areas = problem.complete(values, transformed, rng)
    truth = truth.assign({name: ("area", v) for name, v in areas.items()}).assign_coords(coords)
    estimate, se = np.full((2, len(design)), np.nan)
    places = problem.working.places
    estimate[places], se[places] = _survey(problem, transformed[places], rng)
    return Simulation(access.with_estimates(design, estimate, se), truth)


def _survey(problem: Problem, transformed: np.ndarray, rng: Any) -> tuple[np.ndarray, np.ndarray]:
    """Estimates of these true values, and their standard errors."""
    working, scale = problem.working, problem.scale
    error = np.sqrt(working.variance)
    estimate = scale.back(rng.normal(transformed, error))
    with np.errstate(divide="ignore"):
        se = error / scale.slope(estimate)
    if scale.proportion:
        # These values stand in for binomials, and only counting gives their 0s and 1s.
        size = np.clip(np.round(1 / working.relative), 1, 1e15).astype(np.int64)
        counted = rng.binomial(size, scale.back(transformed)) / size
        estimate = np.where(working.approximated, counted, estimate)
        se = np.where(working.approximated, np.sqrt(scale.spread(counted) * working.relative), se)
    return estimate, se
