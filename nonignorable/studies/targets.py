"""Lining up a fit's draws, or an estimator's table, with the true values."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nonignorable.common.errors import listing, unknown
from nonignorable.data.columns import label_text
from nonignorable.inference.summary import summarise

type Table = dict[str, Any]
"""One variable's labels, true values and estimates, as lists of equal length."""

_COLUMNS = {
    "estimate": ("estimate", "mean"),
    "sd": ("sd", "se"),
    "lower": ("lower",),
    "upper": ("upper",),
}


def _labels(values: xr.DataArray, dim: Any) -> list[Any]:
    plain = (bool, int, float, str)
    return [v if isinstance(v, plain) else label_text(v) for v in values[dim].to_index().tolist()]


def _targets(truth: xr.DataArray, **columns: np.ndarray) -> Table:
    """The columns beside the truth. A true value that is blank is no target."""
    true = truth.values.astype(float).ravel()
    kept = np.flatnonzero(~np.isnan(true))
    positions = np.unravel_index(kept, truth.shape) if truth.ndim else ()
    labels = {
        str(dim): np.array(_labels(truth, dim), dtype=object)[at].tolist()
        for dim, at in zip(truth.dims, positions, strict=True)
    }
    values = {name: column[kept].tolist() for name, column in {"truth": true, **columns}.items()}
    return {"var": truth.name, "part": None, "labels": labels, **values}


def aligned(posterior: xr.Dataset, truth: xr.DataArray) -> np.ndarray:
    """Draws by (draw, target), chain after chain. A target that the fit lacks is blank."""
    if truth.name not in posterior.data_vars:
        raise ValueError(unknown("variable in the fit named", truth.name, posterior.data_vars))
    variable = posterior[truth.name]
    if set(variable.dims) != {"chain", "draw", *truth.dims}:
        raise ValueError(
            f"The true {truth.name} runs over {listing(truth.dims) or 'nothing'}, but its draws "
            f"over {listing(variable.dims)}."
        )
    draws = variable.transpose("chain", "draw", *truth.dims).values.astype(float)
    for axis, dim in enumerate(truth.dims, start=2):
        if dim not in truth.coords and truth.sizes[dim] == variable.sizes[dim]:
            continue
        have, want = ([label_text(v) for v in _labels(x, dim)] for x in (variable, truth))
        at = pd.Index(have).get_indexer(want)
        if (at < 0).all():
            raise ValueError(_strangers(truth, have, want))
        draws = np.take(draws, at, axis)
        np.moveaxis(draws, axis, 0)[at < 0] = np.nan
    return draws.reshape(draws.shape[0] * draws.shape[1], -1)


def from_draws(
    draws: np.ndarray, truth: xr.DataArray, prob: float, kind: str, **more: np.ndarray
) -> Table:
    """Posterior means and intervals beside the truth."""
    summary = summarise(draws, pd.RangeIndex(draws.shape[1]), prob, kind)
    columns = {name: summary[name].to_numpy() for name in ("sd", "lower", "upper")}
    return _targets(truth, estimate=summary["mean"].to_numpy(), **columns, **more)


def from_table(table: Any, truth: xr.DataArray, areas: pd.Index | None) -> list[Table]:
    """An estimator's table beside the truth: one part for each index entry that the truth lacks."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            "An estimator must return a data frame with the columns estimate, lower and upper, a "
            f"dict of such frames by variable, or a fit; not {type(table).__name__}."
        )
    values = {name: _column(table, name) for name in _COLUMNS}
    if "area" in truth.dims and "area" not in truth.coords and areas is not None:
        truth = truth.assign_coords(area=[label_text(area) for area in areas])
    keys, used = _keys(table, truth, areas)
    grid = pd.MultiIndex.from_product(
        [[label_text(v) for v in _labels(truth, dim)] for dim in truth.dims] or [[""]]
    )
    spare = [name for name in table.index.names if name is not None and name not in used]
    parts = np.array(_texts(table, spare))

    tables = []
    for part in dict.fromkeys(parts.tolist()):
        rows = np.flatnonzero(parts == part)
        have = keys[rows]
        if have.has_duplicates:
            raise ValueError(
                f"The estimator gives several rows for one true {truth.name}, which runs over "
                f"{listing(truth.dims) or 'nothing'}. Put what tells them apart in the index."
            )
        at = have.get_indexer(grid)
        if (at < 0).all():
            raise ValueError(_strangers(truth, map(label_text, have), map(label_text, grid)))
        columns = {k: np.where(at < 0, np.nan, column[rows][at]) for k, column in values.items()}
        tables.append({**_targets(truth, **columns), "part": part or None})
    if not tables:
        raise ValueError("The estimator's table has no rows.")
    return tables


def _column(table: pd.DataFrame, role: str) -> np.ndarray:
    for name in _COLUMNS[role]:
        if name in table.columns:
            return table[name].to_numpy(dtype=float, na_value=np.nan)
    if role == "sd":
        return np.full(len(table), np.nan)
    raise ValueError(
        f"The estimator's table needs a column {' or '.join(map(repr, _COLUMNS[role]))}, and has "
        f"{listing(table.columns)}."
    )


def _texts(table: pd.DataFrame, names: list[Any]) -> list[str]:
    """Each row's entries in these index levels or columns, as one label."""
    columns = [
        (table.index.get_level_values(name) if name in table.index.names else table[name]).tolist()
        for name in names
    ]
    return [label_text(row) for row in zip(*columns, strict=True)] if names else [""] * len(table)


def _keys(
    table: pd.DataFrame, truth: xr.DataArray, areas: pd.Index | None
) -> tuple[pd.MultiIndex, list[Any]]:
    """Each row's label along each of the truth's dimensions, and the names that were read."""
    known = {*table.index.names, *table.columns}
    levels, used = [], []
    for dim in truth.dims:
        names = list(areas.names) if dim == "area" and areas is not None else [dim]
        if not known.issuperset(names):
            names = [dim]
        if not known.issuperset(names):
            if truth.ndim > 1 or table.index.nlevels > 1 or isinstance(table.index, pd.RangeIndex):
                raise ValueError(
                    f"The true {truth.name} runs over {dim!r}, so the estimator's table needs a "
                    "column or an index level of that name."
                )
            names = [table.index.name]
        levels.append(_texts(table, names))
        used += names
    return pd.MultiIndex.from_arrays(levels or [[""] * len(table)]), used


def _strangers(truth: xr.DataArray, have: Any, want: Any) -> str:
    return (
        f"No label matches: the true {truth.name} is for {listing(want, 3)}, and the estimates "
        f"are for {listing(have, 3)}."
    )
