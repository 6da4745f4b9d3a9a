"""Sorting weighted records into bins of similar weight, and counting each bin by outcome."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, listing
from nonignorable.data.units import Units

STATES = ("negative", "positive", "missing")

FEWEST_RECORDS = 5
"""An area with fewer records cannot show how its weights are spread."""

_TIE = 1e-9  # Weights this close, as a ratio, differ only by rounding.


@dataclass(frozen=True, eq=False)
class Bins:
    """Records by area and bin, lightest bin first. A pool is an area, or all areas together.

    A pool with fewer bins than another ends in unused ones, which have a share of zero.
    """

    counts: np.ndarray
    """By area, state and bin."""

    weight: np.ndarray
    """By pool and bin: the weight that the bin stands for."""

    share: np.ndarray
    """By pool and bin: the share of the records that the bin is meant to hold."""

    totals: np.ndarray
    """By area and state: the sum of the records' own weights."""

    effect: np.ndarray
    """By area: how many records are worth one independent record. It is 1 without clusters."""

    @property
    def pooled_counts(self) -> np.ndarray:
        """By pool, outcome and bin."""
        observed = self.counts[:, :2]
        return observed if len(self.weight) > 1 else observed.sum(axis=0, keepdims=True)

    @property
    def outcomes(self) -> np.ndarray:
        """The negatives and the positives, by area."""
        return self.counts[:, :2].sum(axis=-1).T

    @property
    def pooled_effect(self) -> np.ndarray:
        """By pool."""
        if len(self.weight) > 1:
            return self.effect
        sizes = self.counts.sum(axis=(1, 2))
        return sizes.sum(keepdims=True) / (sizes / self.effect).sum()

    def table(self, areas: pd.Index) -> pd.DataFrame:
        """The weight and the counts of each bin in use."""
        shape = self.counts[:, 0].shape
        area, at = np.nonzero(np.broadcast_to(self.share > 0, shape))
        columns = {"bin": at + 1, "weight": np.broadcast_to(self.weight, shape)[area, at]}
        columns |= dict(zip(STATES, self.counts[area, :, at].T, strict=True))
        return pd.DataFrame(columns, areas.take(area)).set_index("bin", append=True)


def check_weighted(data: object, user: str) -> Units:
    """Refuse anything but one period's records with weights and a binary outcome."""
    if not isinstance(data, Units):
        raise DataError(f"{user} needs unit records (ni.Units), not {type(data).__name__}.")
    if data.weight is None:
        raise DataError(f"{user} needs each record's weight. Give Units weight= or probability=.")
    if data.period is not None and data.period.nunique() > 1:
        raise DataError(
            f"{user} takes one period, but the records have {listing(data.period.unique())}. "
            "Keep one period's rows."
        )
    return data


def _sorted_cells(units: Units) -> list[list[np.ndarray]]:
    """The weights in ascending order, by area and state."""
    assert units.weight is not None
    size = len(units.areas) * len(STATES)
    keys = units._codes * len(STATES) + np.where(units.responded, units._binary() == 1, 2)
    order = np.argsort(keys.astype(np.min_scalar_type(size)), kind="stable")  # A radix sort.
    ends = np.cumsum(np.bincount(keys, minlength=size))[:-1]
    cells = [np.sort(cell) for cell in np.split(units.weight[order], ends)]
    return [cells[at : at + len(STATES)] for at in range(0, size, len(STATES))]


def _quantile_bins(parts: list[np.ndarray], bins: int, midpoints: bool) -> list[np.ndarray]:
    """The cuts between bins of near-equal count, and the bins' weights and shares.

    Tied weights stay together, so there may be fewer bins than asked for.
    """
    weights = np.sort(np.concatenate(parts))
    starts = np.flatnonzero(np.diff(weights) > _TIE * weights[1:]) + 1
    if len(starts) >= bins:
        wanted = len(weights) * np.arange(1, bins) / bins
        starts = starts[np.unique(np.searchsorted((starts[:-1] + starts[1:]) / 2, wanted))]
    first, end = np.r_[0, starts], np.r_[starts, len(weights)]
    if midpoints:
        weight = 2 / (1 / weights[first] + 1 / weights[end - 1])
    else:
        weight = np.add.reduceat(weights, first) / (end - first)
    return [(weights[starts - 1] + weights[starts]) / 2, weight, (end - first) / len(weights)]


def _own_bins(
    cells: list[list[np.ndarray]], bins: int, midpoints: bool, borrow: bool
) -> list[list[np.ndarray]]:
    pools = [_quantile_bins(area, bins, midpoints) for area in cells]
    small = [sum(map(len, area)) < FEWEST_RECORDS for area in cells]
    if borrow and any(small) and not all(small):
        areas = [np.concatenate(area) for area in cells]
        relative = [w / w.mean() for w, few in zip(areas, small, strict=True) if not few]
        cuts, weight, share = _quantile_bins(relative, bins, midpoints)
        for at in np.flatnonzero(small):
            scale = areas[at].mean()
            pools[at] = [cuts * scale, weight * scale, share]
    return pools


def sort_into_bins(
    units: Units,
    bins: int | Sequence[float],
    *,
    common: bool,
    midpoints: bool = False,
    borrow: bool = False,
) -> Bins:
    """Bin every record, with or without an outcome, area by area or in `common`.

    `bins` is a number of quantile bins, or the ascending weights that the bins stand for. With
    `borrow`, a very small area takes the other areas' spread of weights, around its own mean.
    """
    cells = _sorted_cells(units)
    if not isinstance(bins, int):
        weight = np.array(bins, dtype=float)
        fixed = [np.sqrt(weight[:-1] * weight[1:]), weight, np.full(len(weight), 1 / len(weight))]
        pools = [fixed] * (1 if common else len(cells))
    elif common:
        pools = [_quantile_bins([cell for area in cells for cell in area], bins, midpoints)]
    else:
        pools = _own_bins(cells, bins, midpoints, borrow)

    width = max(len(weight) for _, weight, _ in pools)
    weights, shares = np.zeros((2, len(pools), width))
    for at, (_, weight, share) in enumerate(pools):
        weights[at] = weight[-1]
        weights[at, : len(weight)], shares[at, : len(share)] = weight, share
    below = np.zeros((len(cells), len(STATES), width + 1), dtype=np.int64)
    for at, area in enumerate(cells):
        cuts = pools[0 if common else at][0]
        for state, cell in enumerate(area):
            below[at, state, 1:] = len(cell)
            below[at, state, 1 : len(cuts) + 1] = np.searchsorted(cell, cuts, side="right")
    totals = np.array([[cell.sum() for cell in area] for area in cells])
    return Bins(np.diff(below), weights, shares, totals, np.ones(len(cells)))
