"""The further groups of draws that ArviZ's checks and plots ask for."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import Mode

from nonignorable.analysis.by_area import check_fit, sample_sizes
from nonignorable.analysis.priors import log_prior
from nonignorable.common.arguments import whole_number
from nonignorable.common.errors import EstimateWarning, listing, warn
from nonignorable.common.threads import EXCLUSIVE
from nonignorable.inference.density import fixing
from nonignorable.inference.diagnostics import warn_if_failed
from nonignorable.inference.idata import all_draws
from nonignorable.inference.result import Fit
from nonignorable.models import traits

# A few thousand forward draws take less time to interpret than their graph takes to compile.
_INTERPRETED = {"mode": Mode(linker="py", optimizer="merge")}


@contextmanager
def _quietly() -> Iterator[None]:
    """Without PyMC's list of what it samples, nor its warning of potentials, which we give."""
    logger = logging.getLogger("pymc.sampling.forward")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The effect of Potentials")
            yield
    finally:
        logger.setLevel(level)


def for_arviz(fit: Fit, *, prior_draws: int = 1000, seed: int | None = None) -> xr.DataTree:
    """A copy of ``fit.idata`` with the groups that ArviZ's predictive and prior checks need.

    The groups are ``prior``, ``prior_predictive``, ``posterior_predictive`` (the same areas,
    surveyed again) and ``log_prior`` (of each hyperparameter that was sampled). They come from
    ``fit.model.build(fit.data)``. Hyperparameters that were fixed, or estimated by empirical Bayes,
    keep their values in the prior too. Areas with no sample are left out of ``log_likelihood``.

    Parameters
    ----------
    fit
        The fit, which is left as it is.
    prior_draws
        The number of draws from the prior.
    seed
        By default, the fit's.

    Warns
    -----
    EstimateWarning
        If the model has a ``pm.Potential``, which draws from the prior cannot take into account.
    """
    check_fit(fit)
    prior_draws = whole_number("prior_draws", prior_draws, 1)
    # A stream apart from those that made the fit's own draws.
    rng = np.random.default_rng([fit.settings["seed"] if seed is None else seed, 2])
    fixed = fit.settings["hyperparameters"] | (fit.optimum.values if fit.optimum else {})
    declared = fixing(fit.model.build(fit.data), fixed)
    draws = traits.restated(fit.model, fit.data, all_draws(fit.idata)).drop_vars(list(fixed))
    held = [variable.name for variable in declared.free_RVs]
    # PyMC would take a variable with no draws from its prior, in silence.
    if lacking := [name for name in held if name not in draws]:
        raise ValueError(
            f"This fit has no draws of {listing(lacking)}, which prediction needs. If an earlier "
            "release saved it, repeat it with ni.fit(fit.model, fit.data, **fit.settings)."
        )
    if declared.potentials:
        names = listing(potential.name for potential in declared.potentials)
        warn(f"Draws from the prior leave out the potentials {names}.", EstimateWarning)
    warn_if_failed(fit.diagnostics)

    tree = fit.idata.copy()
    if "log_likelihood" in tree.children and "area" in tree["log_likelihood"].dims:
        # az.loo cannot take the constant log likelihood of an area with no sample.
        scored = tree["log_likelihood"].to_dataset()
        tree["log_likelihood"] = scored.isel(area=sample_sizes(fit.data) > 0)
    options: dict[str, Any] = {"model": declared, "compile_kwargs": _INTERPRETED}
    with EXCLUSIVE, _quietly():
        before = pm.sample_prior_predictive(prior_draws, random_seed=rng, **options)
        after = pm.sample_posterior_predictive(
            draws, freeze_vars=held, random_seed=rng, progressbar=False, **options
        )
        if "log_likelihood" not in tree.children and declared.observed_RVs:
            given = xr.DataTree.from_dict({"posterior": draws})
            tree["log_likelihood"] = pm.compute_log_likelihood(
                given, extend_inferencedata=False, progressbar=False, **options
            )
    for name, group in {**before.children, **after.children}.items():
        if name != "constant_data":
            tree[name] = group.to_dataset()
    priors = [name for name in fit.model.priors if name in draws]
    if priors:
        logs = {k: (("chain", "draw"), log_prior(fit, draws[k])) for k in priors}
        tree["log_prior"] = xr.Dataset(logs, {dim: draws[dim] for dim in ("chain", "draw")})
    return tree
