"""What the rest of the library may do with `Counts` and `Units`, beyond what users are promised."""

from typing import Any

import numpy as np
import pandas as pd

from nonignorable.data.counts import Counts
from nonignorable.data.units import Data, Units


def codes(data: Data) -> np.ndarray:
    """Each row's position among the areas."""
    return data._codes


def frame(data: Data) -> pd.DataFrame:
    """The checked table, from which `options` make the same data again."""
    return data._frame


def options(data: Data) -> dict[str, Any]:
    """The keywords that name the roles of the columns of `frame`."""
    return data._options


def binary(units: Units) -> np.ndarray:
    """The outcome, checked to be 0, 1 or missing."""
    return units._binary()


def take[D: (Counts, Units)](data: D, rows: np.ndarray) -> D:
    """The rows picked by position or by a mask."""
    return data._take(rows)


def with_counts(counts: Counts, **values: np.ndarray) -> Counts:
    """The same table with other numbers in the given roles."""
    return counts._with(**values)


def without_roles(counts: Counts, *roles: str) -> Counts:
    """The same table, with these columns as plain covariates."""
    return counts._without_roles(*roles)
