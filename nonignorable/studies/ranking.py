"""Where the truth falls among a fit's draws."""

from contextlib import suppress

import numpy as np
import xarray as xr

from nonignorable.inference.result import Fit

# A sampler and a generator underflow at different depths. Closer values than this count as tied.
_DECIMALS = 12


def ranks(
    draws: np.ndarray, truth: xr.DataArray, kept: int, rng: np.random.Generator
) -> np.ndarray:
    """How many of `kept` evenly spaced draws lie below each true value, with ties at random."""
    if (np.isnan(draws).any(axis=0) != np.isnan(draws).all(axis=0)).any():
        raise ValueError(f"Some draws of {truth.name} are not numbers.")
    spaced = draws[((np.arange(kept) + 0.5) * len(draws) / kept).astype(int)]
    with np.errstate(over="ignore"):
        spaced, true = spaced.round(_DECIMALS), truth.values.astype(float).ravel().round(_DECIMALS)
    rank = (spaced < true).sum(axis=0) + rng.integers((spaced == true).sum(axis=0) + 1)
    return np.where(np.isnan(spaced[0]), np.nan, rank)


def all_quantities(fit: Fit, truth: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The draws and the truth of every variable they share, and of the total log likelihood.

    Only a quantity that involves the data can expose a fit that merely returns the prior.
    """
    posterior = fit.idata["posterior"].to_dataset()
    shared = truth[[name for name in truth.data_vars if name in posterior.data_vars]]
    if not shared.data_vars:
        raise ValueError("The truth and the fit have no variable in common.")
    if "log_likelihood" in fit.idata.children:
        with suppress(KeyError):  # The truth lacks something that the likelihood depends on.
            true = fit.model.log_likelihood(fit.data, truth.expand_dims(chain=[0], draw=[0]))
            (drawn,) = fit.idata["log_likelihood"].data_vars.values()
            if true is not None:
                others = [dim for dim in drawn.dims if dim not in ("chain", "draw")]
                posterior["log_likelihood"] = drawn.sum(others, skipna=False)
                shared["log_likelihood"] = true.values.sum()
    return posterior, shared
