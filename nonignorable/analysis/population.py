"""The cells of a population that are left once its sample is taken out, area by area."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from nonignorable.analysis.domains import Domains, same_rows
from nonignorable.common.errors import DataError
from nonignorable.data.formula import Design
from nonignorable.data.units import Units
from nonignorable.models.records.continuous.records import area_bounds


class Area(NamedTuple):
    """One area's part of the population. Its units and its cells are each sorted by domain."""

    position: int | None
    domains: slice
    units: np.ndarray
    unit_bounds: np.ndarray
    x: np.ndarray
    counts: np.ndarray
    cell_bounds: np.ndarray


class Population(Domains):
    """The domains of a population that includes the sample, and who else is in them."""

    def __init__(
        self, table: Any, units: Units, design: Design, by: str | Sequence[str], count: str | None
    ) -> None:
        super().__init__(table, units, design.columns, by, count)
        try:
            x = design.transform(self.rows)
        except DataError as error:
            raise DataError(f"In the population: {error}") from None
        sample, counts, both = self.sample, self.counts, np.vstack([x, design.matrix])
        domain = np.concatenate([self.row_domain, self.unit_domain])
        cell, firsts = same_rows(both, domain)
        present = np.bincount(cell[: len(x)], counts, len(firsts)).astype(np.int64)
        left = present - np.bincount(cell[len(x) :], minlength=len(firsts))
        if (short := left[cell[len(x) :]] < 0).any():
            first = int(np.argmax(short))
            at = cell[len(x) + first]
            names = dict.fromkeys([*sample.area, *self.by, *design.columns])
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
        self._cell_bounds = area_bounds(domain[firsts[kept]], len(self.size))
        self._units = np.argsort(self.unit_domain, kind="stable")
        self._unit_bounds = area_bounds(self.unit_domain[self._units], len(self.size))

    def areas(self) -> list[Area]:
        """The population, one area at a time."""
        found, bounds = [], area_bounds(self.domain_area, self.domain_area[-1] + 1)
        for area, (first, last) in enumerate(pairwise(bounds)):
            units, cells = (b[first : last + 1] for b in (self._unit_bounds, self._cell_bounds))
            own = slice(cells[0], cells[-1])
            found.append(
                Area(
                    area if area < len(self.units.areas) else None,
                    slice(first, last),
                    self._units[units[0] : units[-1]],
                    units - units[0],
                    self._x[own],
                    self._counts[own],
                    cells - cells[0],
                )
            )
        return found
