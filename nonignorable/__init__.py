"""Small-area estimates for surveys in which the people you miss differ from the people you reach.

The public interface is the names listed here, and those of the modules among them. Each is
imported on first use, so that work which needs no model never waits for PyMC.

>>> import nonignorable as ni
>>> fit = ni.fit(ni.models.Stasny(), ni.datasets.ncs(), seed=1)
>>> table = fit.summary()
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from nonignorable.common.cache import ensure_folder as _ensure_folder
from nonignorable.common.version import __version__

_ensure_folder()

_MODULES = {
    "datasets": "data.datasets",
    "models": "models",
    "plots": "output.plots",
    "studies": "studies",
}

_NAMES = {
    "ConvergenceWarning": "common.errors",
    "DataError": "common.errors",
    "DataWarning": "common.errors",
    "EstimateWarning": "common.errors",
    "Counts": "data.counts",
    "Units": "data.units",
    "Estimates": "data.estimates",
    "Neighbours": "data.neighbours",
    "read_counts": "data.reading",
    "read_estimates": "data.reading",
    "read_units": "data.reading",
    "direct": "classical.direct",
    "effective_counts": "classical.effective",
    "bounds": "classical.bounds",
    "cautious_intervals": "classical.bounds",
    "common_ratio_bounds": "classical.bounds",
    "joint_bounds": "classical.bounds",
    "combine_surveys": "classical.combine",
    "screen_weights": "classical.screening",
    "weighted_direct": "classical.weighted",
    "Prior": "models.priors",
    "Diagnostics": "inference.diagnostics",
    "Fit": "inference.result",
    "IndependenceMetropolis": "inference.step",
    "Optimum": "inference.optimum",
    "fit": "inference.fitting",
    "load": "inference.result",
    "export": "output.export",
    "report": "output.report",
    "imprecise_eb": "analysis.imprecise",
    "sensitivity": "analysis.sensitivity",
    "tipping_points": "analysis.sensitivity",
    "hyperparameter_grid": "analysis.priors",
    "prior_sensitivity": "analysis.priors",
    "Score": "analysis.scores",
    "for_arviz": "analysis.groups",
    "loo": "analysis.scores",
    "waic": "analysis.scores",
    "compare": "analysis.comparison",
    "deleted_residuals": "analysis.residuals",
    "ignorability_test": "analysis.residuals",
    "posterior_check": "analysis.checks",
    "prior_check": "analysis.checks",
    "aggregate": "analysis.derived",
    "benchmark": "analysis.benchmarking",
    "differences": "analysis.derived",
    "exceedance": "analysis.derived",
    "ranks": "analysis.derived",
    "forecast": "analysis.forecast",
    "predict_mean": "analysis.prediction",
    "predict_quantiles": "analysis.prediction",
    "predict_share": "analysis.prediction",
}

__all__ = ["__version__", *_MODULES, *_NAMES]


def __getattr__(name: str) -> _Any:
    if name in _MODULES:
        value = _import_module(f"{__name__}.{_MODULES[name]}")
    elif name in _NAMES:
        value = getattr(_import_module(f"{__name__}.{_NAMES[name]}"), name)
    else:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
