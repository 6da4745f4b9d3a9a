"""Small tables and doctored fits for the tests of comparison, checks and derived quantities."""

from dataclasses import replace

import numpy as np
import xarray as xr

import nonignorable as ni

KNOWN = {"p_mean": 0.3, "p_concentration": 20, "response_mean": 0.8, "response_concentration": 10}
AWKWARD = [(10, 0, 0), (0, 0, 0), (1, 1, 1), (8, 8, 0), (8, 8, 8), (60, 45, 14), (90, 70, 20)]


def table(rows, areas=None, options=None, **columns):
    sampled, responded, positive = np.transpose(rows)
    areas = list("abcdefghijklmnopqrstuvwxyz"[: len(rows)]) if areas is None else areas
    counted = {"area": areas, "sampled": sampled, "responded": responded, "positive": positive}
    return ni.Counts(counted | columns, **(options or {}))


def known_fit(counts, draws=1000, **changes):
    """With the hyperparameters fixed, each area is an independent conjugate problem."""
    return ni.fit("ignorable", counts, hyperparameters=KNOWN | changes, draws=draws, seed=1)


def failed(fit):
    return replace(fit, diagnostics=replace(fit.diagnostics, problems=("The chains disagree.",)))


def with_log_likelihood(fit, values):
    idata = fit.idata.copy()
    idata["log_likelihood"] = xr.Dataset({"counts": (("chain", "draw", "area"), values)})
    return replace(fit, idata=idata)
