"""What the rest of the library may do with the data, beyond what users are promised."""

from typing import Any

import numpy as np
import pandas as pd

from nonignorable.data import design
from nonignorable.data.base import AreaTable
from nonignorable.data.counts import Counts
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
