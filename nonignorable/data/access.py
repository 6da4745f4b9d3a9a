"""What the rest of the library may do with the data, beyond what users are promised."""

from typing import Any

import numpy as np
import pandas as pd

from nonignorable.data import design
from nonignorable.data.base import AreaTable
from nonignorable.data.counts import Counts
from nonignorable.data.effective import FRACTION, SIZE, EffectiveCounts
from nonignorable.data.estimates import Estimates
from nonignorable.data.sampling import Replicates
from nonignorable.data.units import Units

clusters = design.clusters


def codes(data: AreaTable) -> np.ndarray:
    """Each row's position among the areas."""
    return data._codes


def frame(data: AreaTable) -> pd.DataFrame:
    """The checked table, from which `options` make the same data again."""
    return data._frame


def options(data: AreaTable) -> dict[str, Any]:
    """The keywords that name the roles of the columns of `frame`."""
    return data._options


def binary(units: Units) -> np.ndarray:
    """The outcome, checked to be 0, 1 or missing."""
    return units._binary()


def take[D: AreaTable](data: D, rows: np.ndarray) -> D:
    """The rows picked by position or by a mask."""
    return data._take(rows)


def remade[D: AreaTable](data: D, frame: pd.DataFrame, **options: Any) -> D:
    """Data of the same kind and roles, but for `options`, from another table."""
    return data._remade(frame, **options)


def noted[D: AreaTable](data: D, *notes: str) -> D:
    """The same data with these notes in place of its own."""
    return data._noted(*notes)


def domain_index(units: Units) -> pd.Index:
    """The index of ``units.counts()``, whatever the outcome."""
    return units._domain_index()


def kinds(units: Units) -> dict[str, np.ndarray]:
    """Which records each of the counts of `Counts` takes in."""
    return units._kinds()


def exact(counts: Counts) -> Counts:
    """The counts before any rounding, to read and not to fit: they may be fractions."""
    return counts._exact() if isinstance(counts, EffectiveCounts) else counts


def plain(counts: Counts) -> Counts:
    """The numbers of records behind effective counts. Other counts come back as they are."""
    return counts._plain() if isinstance(counts, EffectiveCounts) else counts


def sizes(counts: Counts) -> np.ndarray:
    """What each row counts for in an average: its sum of weights, population or sample size."""
    if isinstance(counts, EffectiveCounts):
        return counts._frame[SIZE].to_numpy()
    return counts.sampled if counts.population is None else counts.population


def sampled_share(counts: Counts) -> np.ndarray | None:
    """The share of each row's population that was sampled, if that is known."""
    if isinstance(counts, EffectiveCounts):
        return counts._frame[FRACTION].to_numpy() if FRACTION in counts._frame else None
    return None if counts.population is None else counts.sampled / np.maximum(counts.population, 1)


def fractions(units: Units) -> np.ndarray | None:
    """The share sampled at each stage, as (stages, records), if an fpc was named."""
    return units._fractions


def replicates(units: Units) -> Replicates | None:
    """The replicate weights, if any were named."""
    return units._replicates


def with_counts(counts: Counts, **values: np.ndarray) -> Counts:
    """The same table with other numbers in the given roles."""
    return counts._with(**values)


def without_roles(counts: Counts, *roles: str) -> Counts:
    """The same table, with these columns as plain covariates."""
    return counts._without_roles(*roles)


def with_estimates(table: Estimates, estimate: np.ndarray, se: np.ndarray) -> Any:
    """The same table with other estimates and standard errors."""
    return table._with(estimate, se)
