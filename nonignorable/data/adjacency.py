"""The ways of saying which areas adjoin, each turned into labels and pairs of their positions."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, DataWarning, listing, warn
from nonignorable.data.boundaries import holds_boundaries, read_boundaries, touching
from nonignorable.data.columns import AreaColumns, as_frame, find_column, label_list, label_text
from nonignorable.data.joining import join, key

type Graph = tuple[list[Hashable], np.ndarray]

_ACCEPTED = (
    "Neighbours are made from a GeoDataFrame, a boundary file, pairs of labels, or a data frame "
    "that is a matrix with the areas' labels on its rows and columns"
)


def read_graph(source: Any, area: AreaColumns | None, areas: Any) -> Graph:
    """The labels and pairs in whatever was given to `Neighbours`."""
    listed = None if areas is None else _listed(areas)
    if holds_boundaries(source):
        boundaries = read_boundaries(source, area)
        labels, pairs = list(boundaries.areas), touching(boundaries)
    elif isinstance(lists := getattr(source, "neighbors", None), Mapping):  # From libpysal.
        ends = [(a, b) for a, others in lists.items() for b in (a, *others)]
        labels, pairs = _from_pairs(ends)
        _say_one_way(labels, pairs)
    else:
        keyed = area if area is not None and not isinstance(area, str) else ()
        labels, pairs = _from_table(source, area, len(key(listed[0]) if listed else keyed) or 1)
    if listed is None:
        return labels, pairs
    return listed, join(labels, listed, "the neighbours", "areas=")[pairs]


def _listed(areas: Any) -> list[Hashable]:
    if isinstance(areas, str) or not isinstance(areas, Iterable):
        raise DataError("areas= takes the labels of all the areas. To name a column, use area=.")
    rows = areas.itertuples(index=False, name=None) if isinstance(areas, pd.DataFrame) else areas
    labels = [_label(row) for row in rows]
    if not labels or None in labels:
        raise DataError("areas= has a gap where a label should be, or no labels at all.")
    return list({key(label): label for label in labels}.values())


def _label(cell: Any) -> Hashable:
    """One label from a cell or from the cells that key an area, or None if they are empty."""
    parts = tuple(cell) if isinstance(cell, tuple | list | np.ndarray) else (cell,)
    if not all(map(pd.api.types.is_scalar, parts)):
        raise DataError(f"{cell!r} is not an area's label.")
    blank = [pd.isna(part) or not str(part).strip() for part in parts]
    if all(blank):
        return None
    if any(blank):
        raise DataError(f"Part of the label {label_text(parts)!r} is missing.")
    return parts if len(parts) > 1 else parts[0]


def _from_table(source: Any, area: AreaColumns | None, width: int) -> Graph:
    if isinstance(source, Mapping) or hasattr(source, "to_pandas"):
        source = as_frame(source)
    if not isinstance(source, pd.DataFrame):
        if isinstance(source, str | bytes) or not isinstance(source, Iterable):
            raise DataError(f"{_ACCEPTED}, not from {source!r}.")
        rows = list(source)
        if not all(isinstance(row, tuple | list | np.ndarray) and len(row) == 2 for row in rows):
            raise DataError(f"{_ACCEPTED}. A matrix without labels cannot be joined to the data.")
        return _from_pairs(rows)
    if (matrix := _as_matrix(source, area)) is not None:
        return _from_matrix(matrix)
    if source.shape[1] == 2:
        return _from_pairs(source.itertuples(index=False, name=None))
    if source.shape[1] == 2 * width:
        cells = source.itertuples(index=False, name=None)
        return _from_pairs((row[:width], row[width:]) for row in cells)
    raise DataError(
        f"A table of pairs has two columns, but this has {listing(source.columns)}. Keep the two "
        "that hold the labels. For areas keyed by two columns, give four columns, and areas=. "
        "A matrix needs the same labels on its rows as on its columns."
    )


def _as_matrix(frame: pd.DataFrame, area: AreaColumns | None) -> pd.DataFrame | None:
    """The frame as a square with labels on both sides, if that is what it is."""
    if frame.shape[1] == len(frame) + 1 > 2:
        named = isinstance(area, str) and area in frame.columns
        frame = frame.set_index(
            find_column(frame, str(area), "area") if named else frame.columns[0]
        )
    if frame.shape[0] != frame.shape[1]:
        return None
    binary = frame.isin([0, 1, "0", "1"]).all(axis=None)
    same = {key(label) for label in frame.index} == {key(label) for label in frame.columns}
    if len(frame) <= 2 and not (same and binary):
        return None
    if isinstance(frame.index, pd.RangeIndex) and isinstance(frame.columns, pd.RangeIndex):
        raise DataError("Label the matrix's rows and columns: areas are never joined by position.")
    return frame if same or binary else None


def _from_matrix(frame: pd.DataFrame) -> Graph:
    labels = list(frame.index)
    join(labels, frame.columns, "the matrix's rows", "its columns")
    places = join(frame.columns, labels, "the matrix's columns", "its rows")
    pairs = []
    for place, (name, column) in zip(places, frame.items(), strict=True):
        values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        bad = (values != 0) & (values != 1)
        bad[place] = False
        if bad.any():
            at = int(bad.argmax())
            raise DataError(
                f"The matrix has {str(column.iloc[at])!r} for {label_list([labels[at], name])}. "
                "It must hold 1 for neighbours and 0 for others. For weights, pass `matrix > 0`."
            )
        pairs += [(row, place) for row in np.flatnonzero(values == 1)]
    found = np.array(pairs, dtype=np.int64).reshape(-1, 2)
    _say_one_way(labels, found)
    return labels, found


def _from_pairs(rows: Iterable[Any]) -> Graph:
    """An area that is paired with itself, or with an empty cell, is listed without a pair."""
    labels: list[Hashable] = []
    places: dict[Hashable, int] = {}
    pairs = []
    for row in rows:
        ends = []
        for label in map(_label, row):
            if label is not None:
                ends.append(places.setdefault(key(label), len(labels)))
                if ends[-1] == len(labels):
                    labels.append(label)
        if len(ends) == 2:
            pairs.append(ends)
    return labels, np.array(pairs, dtype=np.int64).reshape(-1, 2)


def _say_one_way(labels: list[Hashable], pairs: np.ndarray) -> None:
    given = {(a, b) for a, b in pairs.tolist()}
    if lone := sorted((a, b) for a, b in given if (b, a) not in given):
        a, b = (label_text(labels[at]) for at in lone[0])
        warn(
            f"{len(lone):,} pair(s) of neighbours were given in one direction only, such as "
            f"{a!r} and {b!r}. Each now counts in both directions.",
            DataWarning,
        )
