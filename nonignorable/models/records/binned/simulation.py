"""Synthetic records from a selection model's own parameters."""

from dataclasses import replace
from typing import Any

import numpy as np

from nonignorable.common.errors import DataError
from nonignorable.data import access
from nonignorable.data.bins import Bins
from nonignorable.data.units import Units


def plain_design(sizes: Any, bins: int | tuple[float, ...], population: str | None) -> Units:
    """Areas of these sizes, with weights that go round the bins, or round 10 to 40."""
    if population is not None:
        raise DataError(f"To simulate with population={population!r}, give records as the design.")
    sizes = np.asarray(sizes)
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or not sizes.size or sizes.min() < 1:
        raise DataError(f"Sample sizes must be whole numbers, at least 1: {sizes.tolist()}.")
    weights = np.geomspace(10, 40, bins) if isinstance(bins, int) else np.array(bins)
    area = np.arange(1, len(sizes) + 1).repeat(sizes)
    return Units(
        {"area": area, "outcome": 0, "weight": np.resize(weights, len(area))}, weight="weight"
    )


def draw_records(
    units: Units, bins: Bins, q: np.ndarray, theta: np.ndarray, rng: np.random.Generator
) -> tuple[Units, Bins]:
    """New outcomes and weights for the respondents, and the same bins with their new counts."""
    assert units.weight is not None
    shares = theta / bins.weight[:, None]
    cells = shares / shares.sum(axis=-1, keepdims=True) * np.column_stack([1 - q, q])[..., None]
    drawn = rng.multinomial(bins.counts[:, :2].sum(axis=(1, 2)), cells.reshape(len(q), -1))
    counts, totals = bins.counts.copy(), bins.totals.copy()
    counts[:, :2] = drawn.reshape(cells.shape)
    totals[:, :2] = (counts[:, :2] * bins.weight[:, None]).sum(axis=-1)

    rows = rng.permutation(np.flatnonzero(units.responded))
    rows = rows[np.argsort(access.codes(units)[rows], kind="stable")]
    area, state, at = np.unravel_index(np.arange(drawn.size).repeat(drawn.ravel()), cells.shape)
    outcome, weight = units.outcome.copy(), units.weight.copy()
    outcome[rows], weight[rows] = state, bins.weight[area % len(bins.weight), at]
    roles = access.options(units)
    column, values = (
        (roles["weight"], weight)
        if "weight" in roles
        else (roles["probability"], np.minimum(1 / weight, 1))
    )
    frame = access.frame(units).assign(**{roles["outcome"]: outcome, column: values})
    return Units(frame, **roles), replace(
        bins, counts=counts, totals=totals, effect=np.ones(len(q))
    )
