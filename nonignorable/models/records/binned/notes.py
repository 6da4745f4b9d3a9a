"""What a reader of a selection model's results should know about the data."""

from typing import Any

import numpy as np
import xarray as xr

from nonignorable.data import access
from nonignorable.data.bins import Bins
from nonignorable.data.columns import label_list
from nonignorable.data.units import Units

_MOST_SHARE_BETWEEN = 0.1  # At 0.2 most samples pass in which the model covers only 70%.


def on_missing(units: Units, bins: Bins, shift: Any) -> list[str]:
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


def on_clusters(units: Units, bins: Bins) -> list[str]:
    """What allowing for the clusters has done."""
    if units.cluster is None:
        return []
    if len(np.unique(access.clusters(units, within_areas=True))) == len(units.areas) < len(units):
        return [
            "No area has two clusters, so their effect cannot be measured. The intervals describe "
            "each area's one cluster, and are too narrow for the area."
        ]
    return [
        "To allow for the clusters, each area's counts are divided by a design effect, smoothed "
        f"across the areas, of {bins.effect.min():.2f} to {bins.effect.max():.2f}."
    ]


def on_weights(units: Units, bins: Bins, posterior: xr.Dataset) -> list[str]:
    """What the weights cannot show, and what binning them has lost."""
    if bins.share.shape[1] == 1:
        return ["With one bin of weights there is no selection to correct."]
    sd = posterior["p_respondents"].values.std(axis=(0, 1))
    own, binned = bins.totals[:, :2], (bins.counts[:, :2] * bins.weight[:, None]).sum(axis=-1)
    with np.errstate(invalid="ignore"):
        lost = np.abs(own[:, 1] / own.sum(axis=1) - binned[:, 1] / binned.sum(axis=1)) > sd
    note = (
        f"In {label_list(units.areas[lost])}, putting the weights in bins moves the weighted share "
        "by more than the posterior sd, so some selection bias may remain. Use more bins."
    )
    return [note] if lost.any() else []


def on_pooling(bins: Bins, common: bool) -> list[str]:
    """Whether the areas can be pooled as the model pools them."""
    if len(bins.counts) == 1:
        return [
            "With one area, nothing can be learned about how areas differ: the priors decide how "
            "far estimates are shrunk."
        ]
    # The share of the variance of bin numbers, within outcomes, that lies between areas.
    counts = bins.counts[:, :2]
    sizes, at = counts.sum(axis=-1), np.arange(counts.shape[-1])
    away = at - (counts @ at).sum(axis=0)[:, None] / np.maximum(sizes.sum(axis=0), 1)[:, None]
    between = ((counts * away).sum(axis=-1) ** 2 / np.maximum(sizes, 1)).sum()
    by_chance = np.count_nonzero(sizes) / max(sizes.sum(), 1)
    if common and between > (by_chance + _MOST_SHARE_BETWEEN) * (counts * away**2).sum() + 1e-9:
        return [
            "The weights are distributed very differently from area to area, against this "
            "model's assumption, so its correction may be far out. Use HeterogeneousSelection."
        ]
    return []
