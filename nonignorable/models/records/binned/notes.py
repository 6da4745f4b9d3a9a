"""What a reader of a selection model's results should know about the data."""

import numpy as np
import xarray as xr

from nonignorable.data.bins import Bins
from nonignorable.data.columns import label_list
from nonignorable.data.units import Units


def on_missing(units: Units, bins: Bins, shift: tuple[float, float]) -> list[str]:
    """How many outcomes are missing, and what was assumed of them."""
    missing, responded = bins.counts[:, 2].sum(axis=1), bins.counts[:, :2].sum(axis=(1, 2))
    if not missing.any():
        return ["Everyone responded, so the shift changes nothing."] * (shift != (0, 0))
    assumed = "the odds of respondents of like weight in their area. Give shift=(mean, sd) to relax"
    assumed += " that."
    if shift != (0, 0):
        assumed = (
            "the log odds of respondents of like weight in their area, plus a shift with mean "
            f"{shift[0]:g} and sd {shift[1]:g}. The data cannot check that."
        )
    notes = [
        f"{missing.sum():,} of {len(units):,} records have no outcome, in "
        f"{label_list(units.areas[missing > 0])}. They are assumed to have {assumed}"
    ]
    if not responded.all():
        names = label_list(units.areas[responded == 0])
        notes.append(
            f"Nobody responded in {names}: the estimates there are the model's predictions."
        )
    return notes


def on_sizes(column: str | None, posterior: xr.Dataset) -> list[str]:
    """Where the population sizes came from."""
    if column is not None:
        return [f"Population sizes are given, in column {column!r}."]
    if "p_population" in posterior:
        return [
            "Population sizes are estimated, as each area's sum of weights. If the weights were "
            "rescaled, p still holds but p_population does not: give population=."
        ]
    return [
        "The weights do not count people (some are below 1, or all are 1), so there is no "
        "p_population. To get it, give population=."
    ]


def on_weights(units: Units, bins: Bins, posterior: xr.Dataset) -> list[str]:
    """What the weights cannot show, and what binning them has lost."""
    notes = []
    if units.cluster is not None:
        notes.append(
            "The model takes records as independent, so its intervals leave out any effect of "
            "the clusters. weighted_direct allows for them."
        )
    if bins.share.shape[1] == 1:
        return [*notes, "With one bin of weights there is no selection to correct."]
    sd = posterior["p_respondents"].values.std(axis=(0, 1))
    own, binned = bins.totals[:, :2], (bins.counts[:, :2] * bins.weight[:, None]).sum(axis=-1)
    with np.errstate(invalid="ignore"):
        lost = np.abs(own[:, 1] / own.sum(axis=1) - binned[:, 1] / binned.sum(axis=1)) > sd
    if lost.any():
        notes.append(
            f"In {label_list(units.areas[lost])}, putting the weights in bins moves the "
            "weighted share by more than the posterior sd, so some selection bias may remain. "
            "Use more bins."
        )
    return notes
