"""A population table joined to the sample: its domains, and the cells left once that is removed."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonignorable.analysis.by_area import label_key
from nonignorable.common.errors import DataError, listing
from nonignorable.data import access
from nonignorable.data.columns import Rows, find_column, label_list
from nonignorable.data.formula import Design
from nonignorable.data.population import population_rows
from nonignorable.data.units import Units
from nonignorable.models.records.continuous.records import area_bounds, group, rows_of

_RESULT_COLUMNS = (
    *("area", "prob", "threshold", "mean", "sd", "lower", "upper", "cv", "direct"),
    *("responded", "sampled", "population", "unsampled", "diagnostics_ok"),
)


class Area(NamedTuple):
    """One area's part of the population. Its units and its cells are each sorted by domain."""

    position: int | None
    domains: slice
    units: np.ndarray
    unit_bounds: np.ndarray
    x: np.ndarray
    counts: np.ndarray
    cell_bounds: np.ndarray


def _ordered(values: pd.Series, labels: pd.Index) -> pd.Index:
    """The distinct labels: by their categories, as numbers if they all are, or else as text."""
    distinct = labels.unique()
    if isinstance(values.dtype, pd.CategoricalDtype):
        return distinct[np.argsort(values.cat.categories.get_indexer(distinct))]
    numbers = pd.to_numeric(distinct.astype(str), errors="coerce")
    return distinct[np.argsort(distinct.astype(str) if numbers.hasnans else numbers, kind="stable")]


def _places(labels: Sequence[Hashable], among: Sequence[Hashable]) -> np.ndarray:
    """Each label's position among the others, or -1."""
    found = {label_key(label): at for at, label in enumerate(among)}
    return np.array([found.get(label_key(label), -1) for label in labels], dtype=np.int64)


class Population:
    """The domains of a population, and who is in them.

    Attributes
    ----------
    labels
        One row for each domain with anyone in it: its area and its values of `by`.
    size, domain_area
        Each domain's population, and its area's position. The sample's areas come first.
    unit_domain
        The domain of each sampled unit.
    """

    def __init__(
        self, table: Any, units: Units, design: Design, by: str | Sequence[str], count: str | None
    ) -> None:
        sample, self._sampled_areas = rows_of(units), len(units.areas)
        wanted = [by] if isinstance(by, str) else list(by)
        ours = list(
            dict.fromkeys(find_column(sample.frame, n, "by, in the sample") for n in wanted)
        )
        if clash := [n for n in ours if n in (*_RESULT_COLUMNS, *sample.area)]:
            raise DataError(
                f"by cannot hold {listing(clash)}: the result has a column of that name already."
            )
        try:
            rows, theirs, counts = _read(table, sample, ours, design.columns, count)
            areas, area = rows.areas()
            x = design.transform(rows)
            labels = [rows.labels(name) for name in theirs]
        except DataError as error:
            raise DataError(f"In the population: {error}") from None

        found = _places(areas, units.areas)
        if len(lost := np.setdiff1d(np.arange(len(units.areas)), found)):
            raise DataError(
                f"The population has nobody in {label_list(units.areas[lost])}, "
                "but the sample does. Add these areas, or check how they are spelt."
            )
        new = found < 0
        found[new] = len(units.areas) + np.arange(new.sum())
        every_area = units.areas.append(areas[new]) if new.any() else units.areas
        keys, levels = [np.concatenate([found[area], access.codes(units)])], []
        for name, column, own in zip(ours, theirs, labels, strict=True):
            levels.append(_ordered(rows.frame[column], own))
            codes, distinct = pd.factorize(sample.labels(name))
            sampled = _places(distinct, levels[-1])[codes]
            sample.refuse(sampled < 0, name, "is in the sample, but not in the population")
            keys.append(np.concatenate([levels[-1].get_indexer(own), sampled]))
        domain, heads = group(*keys)
        order = np.lexsort([key[heads] for key in reversed(keys)])
        domain, heads = np.argsort(order)[domain], heads[order]
        self.domain_area, self.unit_domain = keys[0][heads], domain[len(x) :]
        self.size = np.bincount(domain[: len(x)], counts, len(heads)).astype(np.int64)
        self.labels = every_area.take(self.domain_area).to_frame(index=False)
        self.labels.columns = list(units.areas.names)
        for name, level, key in zip(ours, levels, keys[1:], strict=True):
            self.labels[name] = level.take(key[heads])

        # Covariates that differ only by rounding, as after a trip through a file, are the same.
        both = np.vstack([x, design.matrix])
        cell, firsts = group(domain, *np.round(both / np.abs(both).max(axis=0) * 2**30).T)
        present = np.bincount(cell[: len(x)], counts, len(firsts)).astype(np.int64)
        left = present - np.bincount(cell[len(x) :], minlength=len(firsts))
        if (short := left[cell[len(x) :]] < 0).any():
            first = int(np.argmax(short))
            at = cell[len(x) + first]
            names = dict.fromkeys([*sample.area, *ours, *design.columns])
            kind = ", ".join(f"{name} {str(sample.frame[name].iloc[first])!r}" for name in names)
            advice = " If its rows are cells, name the column of counts." * (count is None)
            raise DataError(
                f"The sample has {present[at] - left[at]} unit(s) like {sample.name(first)} "
                f"({kind}), but the population has {present[at]}. It must include the sampled "
                f"units, with the same covariates.{advice}"
            )
        kept = np.flatnonzero(left)
        kept = kept[np.argsort(domain[firsts[kept]], kind="stable")]
        self._x, self._counts = both[firsts[kept]], left[kept]
        self._cell_bounds = area_bounds(domain[firsts[kept]], len(heads))
        self._units = np.argsort(self.unit_domain, kind="stable")
        self._unit_bounds = area_bounds(self.unit_domain[self._units], len(heads))

    def areas(self) -> list[Area]:
        """The population, one area at a time."""
        found, bounds = [], area_bounds(self.domain_area, self.domain_area[-1] + 1)
        for area, (first, last) in enumerate(pairwise(bounds)):
            units, cells = (b[first : last + 1] for b in (self._unit_bounds, self._cell_bounds))
            own = slice(cells[0], cells[-1])
            found.append(
                Area(
                    area if area < self._sampled_areas else None,
                    slice(first, last),
                    self._units[units[0] : units[-1]],
                    units - units[0],
                    self._x[own],
                    self._counts[own],
                    cells - cells[0],
                )
            )
        return found

    def members(self) -> list[np.ndarray]:
        """The positions of each domain's sampled units."""
        return np.split(self._units, self._unit_bounds[1:-1])


def _read(
    table: Any, sample: Rows, by: list[str], covariates: list[str], count: str | None
) -> tuple[Rows, list[str], np.ndarray]:
    """The distinct rows with anyone in them, the names of the `by` columns, and the counts."""
    whole, count = population_rows(table, sample, count)
    frame, keys = whole.frame, whole.area
    theirs = [find_column(frame, name, "by") for name in by]
    counts = np.ones(len(frame), dtype=np.int64) if count is None else whole.counts(count)
    filled = np.flatnonzero(counts)
    if not filled.size:
        raise DataError("Every count is zero.")
    read = [name for name in (*keys, *theirs, *covariates) if name in frame.columns]
    codes, firsts = group(*(pd.factorize(frame[name])[0][filled] for name in read))
    return whole.part(frame.iloc[filled[firsts]]), theirs, np.bincount(codes, counts[filled])
