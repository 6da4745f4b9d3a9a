"""A fit's draws of a per-area variable, and matching what a user says of areas to them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nonignorable.common.errors import DataError, unknown
from nonignorable.data import access
from nonignorable.data.categories import Picked, categories_of, contrast
from nonignorable.data.columns import find_column, label_list, label_text
from nonignorable.data.units import Data
from nonignorable.inference.diagnostics import warn_if_failed
from nonignorable.inference.result import Fit, index_of
from nonignorable.models import traits


def check_fit(fit: object) -> None:
    """Refuse anything but a fit."""
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected the result of ni.fit or ni.load, not {type(fit).__name__}.")


def label_key(label: Any) -> tuple[str, ...]:
    """A label as text, so that 7, 7.0 and "7" match, while "007" stays apart."""
    parts = label if isinstance(label, tuple) else [label]
    return tuple(str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in parts)


@dataclass(frozen=True)
class AreaDraws:
    """A variable by chain, draw, area and any further dimensions, such as period."""

    fit: Fit
    variable: xr.DataArray

    @classmethod
    def of(cls, fit: Fit, var: str, category: Picked = None, over: Picked = None) -> "AreaDraws":
        """Given a `category`, its share alone, less that of any `over`."""
        check_fit(fit)
        posterior, var = fit.idata["posterior"].to_dataset(), traits.variable(fit.model, var)
        by_area = [name for name, values in posterior.items() if "area" in values.dims]
        if var not in by_area:
            advice = " It needs population sizes: name their column with population=."
            message = unknown("per-area variable", var, by_area)
            raise ValueError(message + advice * (var == "p_population"))
        variable = posterior[var].transpose("chain", "draw", "area", ...)
        if category is not None or over is not None:
            signs = contrast(categories_of(fit.data), category, over)
            if "category" not in variable.dims:
                raise ValueError(f"{var} has no categories. Leave category out.")
            variable = variable.dot(xr.DataArray(signs, dims="category")).rename(var)
        return cls(fit, variable)

    @property
    def values(self) -> np.ndarray:
        """By draw, by area, and by the further dimensions taken as one."""
        chains, draws, areas = self.variable.shape[:3]
        return self.variable.values.reshape(chains * draws, areas, -1)

    def index(self, rows: pd.Index) -> pd.Index:
        """Each of `rows`, which stand in for the areas, crossed with the further dimensions."""
        if self.variable.ndim == 3:
            return rows
        rest = index_of(self.fit, self.variable.isel(area=0, drop=True))
        picks = np.indices((len(rows), len(rest))).reshape(2, -1)
        return pd.MultiIndex.from_arrays(
            [
                axis.get_level_values(level).take(positions)
                for axis, positions in zip((rows, rest), picks, strict=True)
                for level in range(axis.nlevels)
            ]
        )

    def checked(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with the fit's verdict, and a warning if that is bad."""
        warn_if_failed(self.fit.diagnostics)
        return table.assign(diagnostics_ok=self.fit.diagnostics.ok)


def positions(areas: pd.Index, labels: list[Any]) -> np.ndarray:
    """Where these labels stand among the areas."""
    found = {label_key(label): at for at, label in enumerate(areas)}
    for label in labels:
        if label_key(label) not in found:
            raise DataError(unknown("area", label_text(label), map(label_text, areas)))
    return np.array([found[label_key(label)] for label in labels], dtype=int)


def per_area(data: Data, given: Any, role: str) -> pd.Series:
    """One value for each area, from a column's name or from a mapping by area."""
    if isinstance(given, str):
        values = _column(data, given, role)
    elif isinstance(given, Mapping | pd.Series):
        pairs = {label_key(label): value for label, value in given.items()}
        if len(pairs) < len(given):
            raise DataError(f"For {role}: an area is listed more than once.")
        listed = [pairs.get(label_key(label)) for label in data.areas]
        values = pd.Series(listed, name=getattr(given, "name", None))
    else:
        raise TypeError(
            f"{role} takes a column's name, or a dict or Series by area, not "
            f"{type(given).__name__}."
        )
    gaps = values.isna().to_numpy() | np.array([not str(value).strip() for value in values])
    if gaps.any():
        raise DataError(f"For {role}: there is no value for {named(data, gaps)}.")
    return values.set_axis(data.areas)


def per_area_numbers(data: Data, given: Any, role: str) -> np.ndarray:
    """Likewise, one finite number for each area."""
    numbers = pd.to_numeric(per_area(data, given, role), errors="coerce")
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    if (bad := ~np.isfinite(values)).any():
        raise DataError(f"For {role}: the value for {named(data, bad)} is not a finite number.")
    return values


def _column(data: Data, name: str, role: str) -> pd.Series:
    column = access.frame(data)[find_column(access.frame(data), name, role)].reset_index(drop=True)
    groups = column.groupby(access.codes(data))
    if (varies := (groups.nunique() > 1).to_numpy()).any():
        raise DataError(
            f"For {role}: column {column.name!r} takes several values within "
            f"{named(data, varies)}. Give one value for each area, as a dict."
        )
    return groups.first()


def named(data: Data, which: np.ndarray | list[int]) -> str:
    """The areas picked by a mask or by position, for a message."""
    return label_list(data.areas[which])


def sample_sizes(data: Data) -> np.ndarray:
    """How many were sampled in each area, over any periods. An estimate counts as one."""
    sampled = getattr(data, "sampled", None)
    return np.bincount(access.codes(data), sampled, len(data.areas)).astype(np.int64)
