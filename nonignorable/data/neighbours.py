"""Which areas adjoin which. The functions below the class are for the library's own use."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from nonignorable.common.errors import DataError
from nonignorable.data.adjacency import read_graph
from nonignorable.data.columns import AreaColumns, label_list, read_only
from nonignorable.data.joining import Key, join, key, positions


class Neighbours:
    """The areas of a map and which of them are neighbours, for a model's ``neighbours=``.

    It is joined to the data by label, so order never matters. It may have areas that the data
    lack, islands (areas with no neighbour), and components (groups with no link between them).

    Parameters
    ----------
    source
        A GeoDataFrame or a boundary file (GeoJSON, shapefile or GeoPackage), in which areas are
        neighbours if their outlines share a point. Or pairs of labels, as a list or a frame of two
        columns. Or a frame of 0s and 1s with the labels on its rows and columns. Or a graph made
        by libpysal.
    area
        The boundaries' column of labels, or a list of columns that key an area together.
        By default ``"area"``.
    areas
        The labels of all the areas. Those in no pair are islands.

    Attributes
    ----------
    areas, islands : pandas.Index
        All the areas, sorted as text, and those of them that have no neighbour.
    pairs : pandas.DataFrame
        Each pair of neighbours once, in the columns ``area`` and ``neighbour``.
    components : pandas.Series
        Each area's component, numbered from 0 with the largest first. An island has its own.

    Examples
    --------
    >>> Neighbours([("a", "b"), ("b", "c")], areas=["a", "b", "c", "d"])
    Neighbours: 4 areas, 2 pairs, 2 components, 1 island
    """

    __slots__ = ("_edges", "_keys", "_labels")
    _edges: np.ndarray
    _keys: tuple[Key, ...]
    _labels: tuple[Hashable, ...]

    def __init__(self, source: Any, area: AreaColumns | None = None, *, areas: Any = None) -> None:
        self._keep(*read_graph(source, area, areas))

    def _keep(self, labels: list[Hashable], pairs: np.ndarray) -> None:
        """Store the graph in one standard order, so that equal graphs give the same draws."""
        places = positions(labels, "the neighbours")
        if not places:
            raise DataError("The neighbours have no areas.")
        keys = tuple(sorted(places))
        if odd := [k for k in keys if len(k) != len(keys[0])]:
            raise DataError(
                f"The labels {label_list([keys[0], odd[0]])} are keyed by different numbers of "
                "columns."
            )
        order = [places[k] for k in keys]
        ends = np.sort(np.argsort(order)[pairs], axis=1)
        ends = np.unique(ends[ends[:, 0] != ends[:, 1]], axis=0).astype(np.int64)
        object.__setattr__(self, "_keys", keys)
        object.__setattr__(self, "_labels", tuple(_plain(labels[at]) for at in order))
        object.__setattr__(self, "_edges", read_only(ends))

    @property
    def areas(self) -> pd.Index:
        if len(self._keys[0]) > 1:
            return pd.MultiIndex.from_tuples(self._labels)
        return pd.Index(self._labels, name="area")

    @property
    def islands(self) -> pd.Index:
        return self.areas[np.bincount(self._edges.ravel(), minlength=len(self)) == 0]

    @property
    def pairs(self) -> pd.DataFrame:
        rows = [(self._labels[a], self._labels[b]) for a, b in self._edges]
        return pd.DataFrame(rows, columns=["area", "neighbour"])

    @property
    def components(self) -> pd.Series:
        found = connected_components(adjacency(self), directed=False)[1]
        rank = np.argsort(np.argsort(-np.bincount(found), kind="stable"))
        return pd.Series(rank[found], index=self.areas, name="component")

    def __len__(self) -> int:
        return len(self._keys)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Neighbours):
            return NotImplemented
        return self._keys == other._keys and np.array_equal(self._edges, other._edges)

    def __hash__(self) -> int:
        return hash((self._keys, self._edges.tobytes()))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("Neighbours cannot be changed. Make new ones from their pairs.")

    def __reduce__(self) -> tuple[Any, ...]:
        return from_plain, (to_plain(self),)

    def __repr__(self) -> str:
        counts = {
            "area": len(self),
            "pair": len(self._edges),
            "component": int(self.components.max()) + 1,
            "island": len(self.islands),
        }
        words = (f"{count:,} {name}{'s' * (count != 1)}" for name, count in counts.items())
        return f"Neighbours: {', '.join(words)}"


def _plain(label: Hashable) -> Hashable:
    """A label made of text and whole numbers, which JSON keeps as they are."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label)) if len(label) > 1 else _plain(label[0])
    text = key(label)[0]
    return int(text) if not isinstance(label, str) and text.removeprefix("-").isdigit() else text


def edges(neighbours: Neighbours) -> np.ndarray:
    """Each pair once, as a row of two positions among `areas`, the smaller first."""
    return neighbours._edges


def adjacency(neighbours: Neighbours) -> sparse.csr_array:
    """The symmetric sparse matrix that has a 1 for each pair, in the order of `areas`."""
    a, b = neighbours._edges.T
    shape = (len(neighbours), len(neighbours))
    return sparse.csr_array((np.ones(2 * len(a)), (np.r_[a, b], np.r_[b, a])), shape=shape)


def locate(neighbours: Neighbours, areas: Iterable[Hashable]) -> np.ndarray:
    """The position of each of the data's distinct areas among the neighbours' `areas`."""
    labels = list(areas)
    positions(labels, "the data")
    try:
        return join(labels, neighbours._labels, "the data", "the neighbours")
    except DataError as error:
        raise DataError(f"{error} An island is in no pair, so list it in areas=.") from None


def to_plain(neighbours: Neighbours) -> dict[str, Any]:
    """The graph as lists that JSON can hold."""
    labels = [list(label) if isinstance(label, tuple) else label for label in neighbours._labels]
    return {"areas": labels, "pairs": neighbours._edges.tolist()}


def from_plain(record: Mapping[str, Any]) -> Neighbours:
    """The inverse of `to_plain`."""
    labels = [tuple(label) if isinstance(label, list) else label for label in record["areas"]]
    pairs = np.array(record["pairs"], dtype=np.int64).reshape(-1, 2)
    if pairs.size and not 0 <= pairs.min() <= pairs.max() < len(labels):
        raise ValueError("a pair of neighbours points outside the list of areas")
    neighbours = object.__new__(Neighbours)
    neighbours._keep(labels, pairs)
    return neighbours
