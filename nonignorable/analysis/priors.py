"""How much the estimates owe to the hyperparameters and their priors."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from arviz_stats.base import array_stats
from pymc.model.transform.conditioning import remove_value_transforms
from scipy.special import softmax

from nonignorable.analysis.by_area import check_fit
from nonignorable.common.errors import ConvergenceWarning, listing, unknown, warn
from nonignorable.common.progress import progress_bar
from nonignorable.common.threads import using_cores
from nonignorable.inference import fitting
from nonignorable.inference.density import Density
from nonignorable.inference.diagnostics import warn_if_failed
from nonignorable.inference.idata import all_draws
from nonignorable.inference.result import Fit, index_of, tabulate
from nonignorable.models import traits
from nonignorable.models.by_category import form_of
from nonignorable.models.parts.categories.shift import zero_sum_logp
from nonignorable.models.priors import UNCOMPILED, checked_values

_POWERS = (0.99, 1.01)


def hyperparameter_grid(
    fit: Fit,
    grid: Mapping[str, Sequence[float]] | None = None,
    *,
    var: str | Sequence[str] = "p",
    prob: float = 0.95,
    cores: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Refit with hyperparameters fixed at every combination of the given values.

    The other hyperparameters are treated as in `fit`: held at their estimates after empirical
    Bayes, and otherwise sampled. Every refit takes the fit's seed.

    Parameters
    ----------
    fit
        The fit to repeat.
    grid
        Values by hyperparameter. By default each concentration, or else each sd, is halved, kept
        and doubled: 27 combinations for `Expansion`, as in its paper.
    var
        A variable to summarise, or a list of per-area ones.
    prob
        The probability of the equal-tailed intervals.
    cores, progress
        As in `fit`.

    Returns
    -------
    pandas.DataFrame
        The columns of `Fit.summary`, indexed by the grid's names, ``variable`` if `var` is a
        list, and area.

    Examples
    --------
    >>> import nonignorable as ni
    >>> fit = ni.fit("ignorable", ni.datasets.ncs(), seed=1)
    >>> ni.hyperparameter_grid(fit, {"p_concentration": [10, 100, 1000]}).index.names
    FrozenList(['p_concentration', 'area'])
    """
    check_fit(fit)
    axes = _axes(fit, grid)

    def summary(result: Fit) -> pd.DataFrame:
        if isinstance(var, str):
            return tabulate(result, var, prob)
        return pd.concat({name: tabulate(result, name, prob) for name in var}, names=["variable"])

    summary(fit)  # A wrong variable or probability is refused before any refit.
    held = fit.settings["hyperparameters"] | (fit.optimum.values if fit.optimum else {})
    combinations, tables, failed = list(product(*axes.values())), [], []
    with using_cores(cores), progress_bar(progress) as report:
        for number, values in enumerate(combinations):
            chosen = dict(zip(axes, values, strict=True))
            settings = fit.settings | {"method": "bayes", "hyperparameters": held | chosen}

            def overall(_: str, done: float, number: int = number) -> None:
                report("Refitting", number / len(combinations))

            refit = fitting.run(fit.model, fit.data, settings, overall)
            tables.append(summary(refit))
            if not refit.diagnostics.ok:
                failed.append((chosen, refit.diagnostics))
    if failed:
        warn(
            f"{len(failed)} of {len(combinations)} refits failed their checks: see diagnostics_ok. "
            f"At {failed[0][0]}: {failed[0][1]!r}",
            ConvergenceWarning,
        )
    return pd.concat(tables, keys=combinations, names=list(axes))


def _axes(fit: Fit, grid: Mapping[str, Sequence[float]] | None) -> dict[str, list[float]]:
    if grid is None:
        centres = {name: v for name, v in fit.hyperparameters.items() if np.ndim(v) == 0}
        names = [name for name in centres if name.endswith("concentration")]
        names = names or [name for name in centres if name.endswith("_sd")]
        grid = {name: [centres[name] * factor for factor in (0.5, 1, 2)] for name in names}
    if not (isinstance(grid, Mapping) and grid):
        raise ValueError(f"Give grid as lists of values by name, from {listing(fit.model.priors)}.")
    axes = {}
    for name, values in checked_values(fit.model.default_priors(), grid).items():
        if np.ndim(values) > 1 or not np.size(values):
            raise ValueError(f"Give {name} a list of one or more numbers, not {grid[name]!r}.")
        axes[name] = np.unique(values).tolist()
    return axes


def prior_sensitivity(fit: Fit, var: str = "p", *, threshold: float = 0.05) -> pd.DataFrame:
    """Measure how far a variable moves when the priors or the likelihood are raised to a power.

    This is ArviZ's power-scaling (Kallioinen and others, 2024), which needs no refit. It tests
    the priors' strength, not their centre or the model's form, and cannot see a uniform prior.

    Parameters
    ----------
    fit
        A fit with at least one hyperparameter sampled.
    var
        Any variable in the posterior.
    threshold
        The sensitivity from which a row is flagged.

    Returns
    -------
    pandas.DataFrame
        By area, or whatever indexes `var`: sensitivity to all hyperparameters' priors together
        (``prior``) and to the ``likelihood``; the one prior that matters ``most``; a ``diagnosis``,
        blank unless ``prior`` reaches the threshold; and ``diagnostics_ok``.
    """
    check_fit(fit)
    posterior, var = fit.idata["posterior"].to_dataset(), traits.variable(fit.model, var)
    sampled = [name for name in fit.model.priors if name in posterior]
    if not sampled:
        raise ValueError(
            "Every hyperparameter of this fit is fixed, so it has no priors to scale. "
            "Use hyperparameter_grid."
        )
    if var not in posterior.data_vars:
        raise ValueError(unknown("variable", var, posterior.data_vars))
    variable = posterior[var].transpose("chain", "draw", ...)
    priors = {name: log_prior(fit, posterior[name]) for name in sampled}
    each = pd.DataFrame({name: _scaled(variable, logs) for name, logs in priors.items()})
    prior = _scaled(variable, np.sum(list(priors.values()), axis=0))
    likelihood = _scaled(variable, _log_likelihood(fit))
    flagged = np.where(
        likelihood >= threshold, "prior and data both pull", "strong prior, weak data"
    )
    warn_if_failed(fit.diagnostics)
    columns = {
        "prior": prior,
        "likelihood": likelihood,
        "most": np.where(each.max(axis=1) > 0, each.idxmax(axis=1), ""),
        "diagnosis": np.where(prior >= threshold, flagged, ""),
        "diagnostics_ok": fit.diagnostics.ok,
    }
    return pd.DataFrame(columns, index=index_of(fit, variable))


def log_prior(fit: Fit, draws: xr.DataArray) -> np.ndarray:
    """The log density of a hyperparameter's prior, by chain and draw."""
    prior = fit.model.priors[name := str(draws.name)]
    if "category" in draws.dims:
        values = draws.transpose("chain", "draw", ..., "category").values
        if name == "p_mean":
            shapes = np.full(values.shape[-1], prior.parameters["alpha"])
            return pm.logp(pm.Dirichlet.dist(shapes), values).eval(mode=UNCOMPILED)
        if prior.distribution == "Normal":  # Log odds, which add to zero.
            mean = form_of(fit.model, fit.data).move.mean if name == "shift" else 0.0
            logs = zero_sum_logp(values, mean, np.asarray(prior.parameters["sigma"]))
            return logs.reshape(*logs.shape[:2], -1).sum(axis=-1)
    with pm.Model(model=None):
        variable = prior.variable("prior")
    logs = pm.logp(variable, draws.values).eval(mode=UNCOMPILED)
    return logs.reshape(*logs.shape[:2], -1).sum(axis=-1)


def _log_likelihood(fit: Fit) -> np.ndarray:
    """Of all the data, given the areas' parameters: the stored one has those integrated out."""
    draws = traits.restated(fit.model, fit.data, all_draws(fit.idata))
    size = (draws.sizes["chain"], draws.sizes["draw"])
    density = Density(remove_value_transforms(fit.model.build(fit.data)))
    points = np.hstack(
        [draws[name].values.reshape(size[0] * size[1], -1) for name in density.names]
    )
    return density.log_likelihood(points).reshape(size)


def _scaled(variable: xr.DataArray, logs: np.ndarray) -> np.ndarray:
    """Each element's sensitivity to a power of the factor with these logs, by chain and draw."""
    series = variable.values.reshape(*logs.shape, -1).astype(float)
    result, varies = np.zeros(series.shape[-1]), np.ptp(series, axis=(0, 1)) > 0
    # A draw that rounds to the very end of its range has an infinite log density.
    finite = logs[np.isfinite(logs)]
    if np.ptp(finite) > 1e-9 and varies.any():
        logs = logs.clip(finite.min(), finite.max()).ravel()
        weights = [softmax(array_stats.power_scale_lw(logs, power)) for power in _POWERS]
        moving = np.moveaxis(series[..., varies], -1, 0)
        tiled = [np.broadcast_to(w.reshape(series.shape[:2]), moving.shape) for w in weights]
        result[varies] = array_stats.power_scale_sense(moving, *tiled, *_POWERS)
    return result
