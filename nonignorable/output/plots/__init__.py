"""Plots of estimates, assumptions and checks.

Each function returns a matplotlib figure that pyplot does not hold: a notebook shows it once, as
the value of a cell, and ``figure.savefig(path)`` writes it. A few areas are drawn by name, and
many by rank; ``areas=[...]`` picks some out. A figure from a fit that failed its diagnostics
says so.
"""

from nonignorable.output.plots._assumptions import prior_posterior, sensitivity
from nonignorable.output.plots._checks import calibration, predictive_check, residuals
from nonignorable.output.plots._estimates import estimates, models, shrinkage
from nonignorable.output.plots._maps import map
from nonignorable.output.plots._records import percentiles, weights
from nonignorable.output.plots._trends import trends

__all__ = [
    "calibration",
    "estimates",
    "map",
    "models",
    "percentiles",
    "predictive_check",
    "prior_posterior",
    "residuals",
    "sensitivity",
    "shrinkage",
    "trends",
    "weights",
]
