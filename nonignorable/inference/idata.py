"""Arranging draws in the groups that ArviZ expects."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable

from nonignorable.common.errors import EstimateWarning, warn
from nonignorable.models.base import Values, coordinate
from nonignorable.models.priors import UNCOMPILED

BEFORE_BENCHMARK = "_unbenchmarked"
"""Ends the name under which a benchmarked variable keeps the model's own draws."""


def label(draws: xr.Dataset, declared: pm.Model) -> xr.Dataset:
    """Give the draws every coordinate of the model, and number the chains and draws."""
    coords = {
        dim: coordinate(pd.Index(list(labels)))
        for dim, labels in declared.coords.items()
        if labels is not None
    }
    return draws.assign_coords(coords | {d: np.arange(draws.sizes[d]) for d in ("chain", "draw")})


def _held(declared: pm.Model, name: str, variable: Any) -> xr.Variable:
    """The values of a variable that is data, along the dimensions declared for `name`."""
    if isinstance(variable, SharedVariable):
        values = variable.get_value()
    else:
        values = variable.eval(mode=UNCOMPILED)
    dims = declared.named_vars_to_dims.get(name) or [None] * np.ndim(values)
    return xr.Variable([dim or f"{name}_dim_{axis}" for axis, dim in enumerate(dims)], values)


def _repeated(values: Any, posterior: xr.Dataset) -> xr.Variable:
    sizes = {dim: posterior.sizes[dim] for dim in ("chain", "draw")}
    return values.set_dims(sizes | dict(values.sizes))


def with_fixed(posterior: xr.Dataset, declared: pm.Model, fixed: Values) -> xr.Dataset:
    """Add each fixed hyperparameter as if it had been drawn, so that models need not care."""
    held = {name: _held(declared, name, declared[name]) for name in fixed}
    return posterior.assign({name: _repeated(values, posterior) for name, values in held.items()})


def unbenchmarked(posterior: xr.Dataset) -> xr.Dataset:
    """The posterior as the model drew it."""
    kept = [str(name) for name in posterior if str(name).endswith(BEFORE_BENCHMARK)]
    own = {name.removesuffix(BEFORE_BENCHMARK): posterior[name] for name in kept}
    return posterior.drop_vars(kept).assign(own)


def all_draws(idata: xr.DataTree, *, benchmarked: bool = False) -> xr.Dataset:
    """The posterior with the fixed hyperparameters back in it, as a model's methods expect.

    Those methods know nothing of a benchmark, so it is undone unless `benchmarked`.
    """
    posterior = idata["posterior"].to_dataset()
    if not benchmarked and len(own := unbenchmarked(posterior)) < len(posterior):
        posterior = own
        warn("This result uses the model's own draws, from before benchmarking.", EstimateWarning)
    if "constant_data" not in idata.children:
        return posterior
    fixed = idata["constant_data"].to_dataset()
    repeated = {name: _repeated(fixed[name].variable, posterior) for name in fixed.data_vars}
    return posterior.assign(repeated).assign_coords(fixed.coords)


def assemble(
    declared: pm.Model,
    posterior: xr.Dataset,
    statistics: xr.Dataset,
    log_likelihood: xr.DataArray | None,
    scored_as: str | None,
    fixed: Iterable[str],
) -> xr.DataTree:
    """Fixed hyperparameters go in `constant_data`, since ArviZ cannot diagnose a constant."""
    observed = {
        variable.name: _held(declared, variable.name, declared.rvs_to_values[variable])
        for variable in declared.observed_RVs
    }
    groups = {
        "posterior": posterior.drop_vars(fixed),
        "sample_stats": statistics,
        "observed_data": xr.Dataset(observed),
        "constant_data": posterior[list(fixed)].isel(
            chain=0, draw=0, drop=True, missing_dims="ignore"
        ),
    }
    if log_likelihood is not None:
        name = scored_as or next(iter(observed), "observed")
        groups["log_likelihood"] = xr.Dataset({name: log_likelihood})
    labelled = {}
    for name, group in groups.items():
        if group.data_vars:
            used = {dim for variable in group.data_vars.values() for dim in variable.dims}
            bare = group.drop_vars([key for key in group.coords if group[key].ndim < 2])
            coords = {dim: posterior[dim] for dim in posterior.coords if dim in used}
            labelled[name] = bare.assign_coords(coords)
    return xr.DataTree.from_dict(labelled)
