"""What a reader should know about a fit of a continuous outcome."""

from typing import Any

import numpy as np
import xarray as xr

from nonignorable.common.errors import EstimateWarning, warn
from nonignorable.data import access
from nonignorable.data.columns import label_list
from nonignorable.data.units import Units
from nonignorable.models.records.continuous.propensity import Propensity
from nonignorable.models.records.continuous.records import Layout, area_sums
from nonignorable.models.records.continuous.spline import Spline

_PERFECT_FIT = (
    "The regression fits every respondent exactly, so it predicts without error and the "
    "intervals have no width."
)
_INSTEAD = (
    "Use RobustPropensity, which needs no normal residuals but assumes that outcomes are missing "
    "at random, or try another transform, such as 'box-cox'."
)
_SKEWED, _STEEP, _UNEVEN = 0.3, 3.0, 1.5


def silent_areas(data: Units) -> np.ndarray:
    """Which areas have no respondents."""
    return area_sums(data.responded, access.codes(data), len(data.areas)) == 0


def common(model: Any, data: Units, layout: Layout) -> list[str]:
    """The notes of either model."""
    notes = [*layout.outcome.notes, *layout.response.notes]
    if len(data.areas) == 1:
        notes.append(
            "With one sampled area, nothing can be learned about how areas differ: the priors "
            "decide what is predicted for any other."
        )
    if data.responded.all():
        notes.append("Everyone responded, so nothing can be learned about nonrespondents.")
    if (silent := silent_areas(data)).any():
        notes.append(
            f"Nobody responded in {label_list(data.areas[silent])}: the estimates there are "
            "the model's predictions."
        )
    seen = layout.records.y[data.responded]
    if (distinct := len(np.unique(seen))) < min(8, len(seen) / 3):
        notes.append(
            f"The outcome takes only {distinct} value{'s' * (distinct > 1)}, but the model "
            "treats it as continuous."
        )
    if model.transform == "box-cox":
        notes.append(f"The Box-Cox power is estimated at {layout.power:g}, and held there.")
    if layout.ceiling < np.inf and not data.responded.all():
        notes.append(
            "A negative Box-Cox power allows infinite outcomes, so imputed values are capped "
            "at twice the largest observed."
        )
    if data.weight is not None and not model.weighted:
        notes.append("The model ignores the survey weights.")
    elif data.weight is not None and data.weight.min() < 1:
        notes.append("Some weights are below 1, so they are read as relative weights.")
    if np.ndim(worth := layout.records.worth):
        notes.append(
            f"Allowing for clusters, the {len(seen):,} outcomes count as "
            f"{worth[data.responded].sum():,.0f} independent ones."
        )
        if len(np.unique(access.clusters(data, within_areas=True))) == len(data.areas):
            notes.append(
                "No area has two clusters, so clusters cannot be told from areas, and the "
                "intervals may be too narrow."
            )
    return notes


def of_propensity(model: Any, data: Units, setup: Propensity) -> list[str]:
    """Where the paper's prior or recipe falls short."""
    notes = []
    if setup.pilot.separated and setup.pilot.used.any():
        notes.append(
            f"In {model.response!r}, some kind of unit always responded or never did, so the "
            "coefficients' prior is centred on a stabilised logistic regression."
        )
    if model.recipe == "hierarchical":
        return notes if setup.recipe.regression.unit else [*notes, _PERFECT_FIT]
    notes.append(
        "The paper's recipe takes each area's regression as exact, so its intervals are too narrow."
    )
    if setup.recipe.small.any():
        names = label_list(data.areas[setup.recipe.small])
        notes.append(
            f"There are too few units for a regression in {names}, so the regression of all "
            "respondents stands in."
        )
    return notes


def of_spline(setup: Spline, posterior: xr.Dataset) -> list[str]:
    """What the slope rests on. Evidence against the normal regression is also a warning."""
    layout, notes = setup.layout, []
    if not setup.regression.unit:
        return [_PERFECT_FIT]
    if setup.pilot.used.any() and set(layout.outcome.columns) <= set(layout.response.columns):
        notes.append(
            "No covariate predicts the outcome without also predicting response, so only the "
            "normal shape of the residuals, and the prior, decide response_slope."
        )
    if faults := _misfit(layout, posterior):
        notes.append(
            f"Do not rely on these estimates. {' '.join(faults)} Such misfit biases percentiles, "
            f"and can pass for selection. {_INSTEAD}"
        )
        warn(notes[-1], EstimateWarning)
    return notes


def _misfit(layout: Layout, posterior: xr.Dataset) -> list[str]:
    # The completed residuals, since selection itself skews those of the respondents.
    records, y = layout.records, layout.records.y.copy()
    if "imputed" in posterior:
        y[~records.responded] = layout.forward(posterior["imputed"].values[0, -1])
    typical = posterior["area_coefficient"].mean(("chain", "draw")).values
    fitted = np.sum(layout.matrix * typical[records.area], axis=1)
    left, size, faults = y - fitted, np.sum(np.ones(len(y)) * records.worth), []
    skewness = np.mean((left - left.mean()) ** 3) / left.std() ** 3
    if abs(skewness) > max(_SKEWED, 3 * np.sqrt(6 / size)):
        faults.append(f"The residuals are not normal (skewness {skewness:.2f}).")
    fifths = np.array_split(left[np.argsort(fitted, kind="stable")], min(5, len(y)))
    least, most = np.sort([part.std() for part in fifths])[[0, -1]]
    if most > max(_UNEVEN, np.exp(5 * np.sqrt(2.5 / size))) * least > 0:
        faults.append(f"The residuals' sd changes {most / least:.1f}-fold with the fitted value.")
    slope = float(posterior["response_slope"].median())
    if abs(slope) > _STEEP and np.ptp(posterior["response_slope"].values):
        faults.append(f"At {slope:.1f}, response_slope all but cuts off one tail of the outcome.")
    return faults
