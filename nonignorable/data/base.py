"""What every kind of data shares: areas, named columns, covariates and notes."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, DataWarning, listing, warn
from nonignorable.data.cleaning import clean_frame
from nonignorable.data.columns import AreaColumns, Rows, find_roles, label_text, read_only
from nonignorable.data.table import as_table, checked

type Roles = dict[str, str]
"""The column that plays each role."""

type DropTotals = Callable[[Rows, Roles], tuple[pd.DataFrame, tuple[str, ...]]]


class AreaTable:
    """A checked table whose rows lie in areas.

    A subclass's constructor calls `_open`, checks its own columns, and calls `_close`. After that,
    ``type(self)(checked(self._frame), **self._options)`` makes the same data again, as on loading.
    """

    areas: pd.Index
    period: pd.Index | None
    covariates: pd.DataFrame
    notes: tuple[str, ...]
    categories: pd.Index | None = None

    def _open(
        self,
        frame: Any,
        area: AreaColumns,
        drop_totals: DropTotals | None,
        missing: Any = (),
        **named: str | None,
    ) -> tuple[Rows, Roles]:
        """Find the named columns, drop any totals, and read the areas and periods.

        `frame` is the user's, or a `Table`. `missing` declares codes for gaps in covariates.
        """
        table = as_table(frame)
        if not table.cleaned:
            clean_frame(table, area, named, missing)
        keys, roles = find_roles(table.frame, area, **named)
        rows = Rows(table.frame, keys, table.origin)
        self.notes = tuple(table.all_notes())
        if drop_totals is not None:
            kept, notes = drop_totals(rows, roles)
            rows = rows.part(kept)
            self.notes += notes
        self.areas, codes = rows.areas()
        self._codes = read_only(codes)
        self.period = rows.labels(roles["period"]).rename("period") if "period" in roles else None
        return rows, roles

    def _close(
        self,
        rows: Rows,
        roles: dict[str, Any],
        values: dict[str, np.ndarray],
        index: pd.Index | None = None,
        **options: Any,
    ) -> None:
        """Keep the table with the checked `values` of its roles, and give the notes as warnings.

        A role may have a list of columns. `index` labels the covariates' rows.
        """
        used = [name for names in roles.values() for name in np.ravel(names)]
        others = rows.frame.drop(columns=[*rows.area, *used])
        self.covariates = others.set_axis(pd.RangeIndex(len(others)) if index is None else index)
        shared = {roles[r]: pd.Series(v, rows.frame.index, copy=False) for r, v in values.items()}
        self._frame = rows.frame.assign(**shared)
        self._options: dict[str, Any] = {"area": rows.area, **options, **roles, "keep_total": True}
        for note in self.notes:
            warn(note, DataWarning)

    def _row_index(self, rows: Rows, advice: str) -> pd.Index:
        """Each row's area and any period, for a table in which these may not repeat."""
        if self.period is None and len(self) == len(self.areas):
            return self.areas.copy()
        index = self._labels()
        repeats = np.flatnonzero(index.duplicated())
        if repeats.size:
            again = int(repeats[0])
            first = int(index.get_indexer_for([index[again]])[0])
            raise DataError(
                f"{rows.name(again).capitalize()} (area {label_text(index[again])!r}), column "
                f"{listing(rows.area)}: this repeats {rows.name(first)}. {advice}."
            )
        return index

    def _labels(self, rows: np.ndarray | slice = slice(None)) -> pd.Index:
        """The area, and any period, of the given rows."""
        areas = self.areas.take(self._codes[rows])
        if self.period is None:
            return areas
        levels = [areas.get_level_values(level) for level in range(areas.nlevels)]
        return pd.MultiIndex.from_arrays([*levels, self.period[rows]])

    def _remade(self, frame: pd.DataFrame, **options: Any) -> Self:
        """Data of the same kind and roles from another table."""
        kind: Callable[..., Self] = type(self)
        return kind(checked(frame), **{**self._options, **options})

    def _take(self, rows: np.ndarray) -> Self:
        """The rows picked by position or by a mask."""
        return self._remade(self._frame.iloc[rows])

    def _noted(self, *notes: str) -> Self:
        """The same data with these notes in place of its own."""
        same = copy.copy(self)
        same.notes = notes
        return same

    def __len__(self) -> int:
        return len(self._codes)

    def _area_count(self) -> str:
        return f"{len(self.areas):,} area{'s' * (len(self.areas) != 1)}"

    def _html(self, table: pd.DataFrame) -> str:
        shown = table.to_html(max_rows=20, border=0)
        # These classes stop Jupyter from typesetting an area name that has dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{self!r}</p>{shown}</div>'


def free_name(name: str, frame: pd.DataFrame) -> str:
    """A name for a new column, as near to `name` as the frame allows."""
    while name in frame.columns:
        name += "_"
    return name
