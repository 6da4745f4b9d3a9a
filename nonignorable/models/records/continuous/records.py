"""Unit records as arrays: a transformed outcome, and designs with orthonormal columns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats import rankdata

from nonignorable.common.errors import DataError
from nonignorable.data import access
from nonignorable.data.columns import Rows
from nonignorable.data.formula import Design
from nonignorable.data.units import Units
from nonignorable.models.parts.terms import group
from nonignorable.models.records.continuous import transform

type Draws = dict[str, np.ndarray]
"""Variables by name, with the chains laid end to end along the first axis."""

INTERCEPT = frozenset({"1"})
_LEAST_FOR_CURVES = 100


def rows_of(units: Units) -> Rows:
    """The user's table, ready to be cited in errors."""
    return Rows(access.frame(units), access.options(units)["area"])


def area_sums(values: np.ndarray, area: np.ndarray, areas: int) -> np.ndarray:
    """Add up rows by area."""
    sums = np.zeros((areas, *values.shape[1:]))
    np.add.at(sums, area, values)
    return sums


def area_bounds(area: np.ndarray, areas: int) -> np.ndarray:
    """Where each area starts among rows that are sorted by area, and where the last one ends."""
    return np.searchsorted(area, np.arange(areas + 1)).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Records:
    """One entry for each sampled unit. `y` is NaN for a nonrespondent.

    `worth` is how many independent outcomes each counts for, which is under 1 in a cluster sample.
    """

    areas: int
    area: np.ndarray
    responded: np.ndarray
    y: np.ndarray
    x: np.ndarray
    u: np.ndarray
    worth: Any = 1.0

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The positions of each area's units."""
        order = np.argsort(self.area, kind="stable")
        return np.split(order, area_bounds(self.area[order], self.areas)[1:-1])

    @cached_property
    def by_response(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the respondents and of the others, each sorted by area."""
        order = np.concatenate(self.members)
        return order[self.responded[order]], order[~self.responded[order]]

    @cached_property
    def u_row(self) -> np.ndarray:
        """Each unit's number among the distinct rows of `u`."""
        return group(*self.u.T)[0]

    def fitted(self, by_area: np.ndarray) -> np.ndarray:
        """Each unit's fitted value by draw, from coefficients by draw, area and column."""
        values = np.empty((len(by_area), len(self.y)))
        for area, members in enumerate(self.members):
            values[:, members] = by_area[:, area] @ self.x[members].T
        return values

    def completed(self, imputed: np.ndarray) -> np.ndarray:
        """Each unit's outcome by draw."""
        values = np.tile(self.y, (len(imputed), 1))
        values[:, ~self.responded] = imputed
        return values

    def area_means(self, values: np.ndarray) -> np.ndarray:
        """The means by draw and area of values by draw and unit."""
        return np.column_stack([values[:, members].mean(axis=1) for members in self.members])


class Layout:
    """What a sample settles before any fitting: the designs, their bases and the power.

    A design's matrix times its basis has columns that are uncorrelated over the sample, with mean
    square 1. The intercept comes first, then the other columns that vary by area.

    If `curved`, the outcome's matrix gains up to two `curves`, which also vary by area. They are
    linear splines in a pooled regression's fitted value, less what the formula's columns explain.
    """

    def __init__(
        self,
        units: Units,
        outcome: str,
        response: str,
        varying: list[frozenset[str]],
        chosen: str | float | None,
        curved: bool,
    ) -> None:
        rows, column = rows_of(units), access.options(units)["outcome"]
        self.outcome, self.response = Design(outcome, rows), Design(response, rows)
        for design in (self.outcome, self.response):
            if column in design.columns:
                raise DataError(f"{design.formula!r} may not use the outcome {column!r} itself.")
        seen = self.outcome.matrix[units.responded]
        if len(seen) <= seen.shape[1]:
            raise DataError(
                f"{outcome!r} has {seen.shape[1]} coefficient(s), so it needs more respondents "
                f"than that, and column {column!r} has {len(seen)}."
            )
        self.outcome.refuse_collinear(seen, " among the respondents")
        first = [at for term, own in self.outcome.terms.items() if term in varying for at in own]
        self._bends = _Bends(self.outcome.matrix, units, curved and len(seen) >= _LEAST_FOR_CURVES)
        self.matrix = self.extended(self.outcome.matrix)
        self.varying, self.curves = len(first), self.matrix.shape[1] - seen.shape[1]
        self.basis = _basis(self.matrix, [*first, *range(seen.shape[1], self.matrix.shape[1])])
        self.response_basis = _basis(self.response.matrix, [0])
        self.power: transform.Power = None
        if chosen is not None:
            problem = "is not positive, so it cannot be transformed. Use transform=None"
            rows.refuse(units.outcome <= 0, column, problem)
            if chosen == "box-cox":
                self.power = transform.best_power(units.outcome[units.responded], seen)
            else:
                self.power = 0.0 if chosen == "log" else float(chosen)
        self.records = self._records(units, self.outcome.matrix, self.response.matrix)
        # A negative power leaves room above the image of infinity, where no imputed value may go.
        self.ceiling = np.inf
        if self.power is not None and self.power < 0:
            self.ceiling = float(self.forward(2 * np.nanmax(units.outcome)))
        self._among_missing = np.cumsum(~units.responded) - 1
        sizes = np.abs(self.records.y[units.responded])
        # Outcomes closer than this differ only by rounding.
        self.tolerance = 1e-10 * (float(np.median(sizes)) or float(sizes.max()) or 1.0)

    def extended(self, matrix: np.ndarray) -> np.ndarray:
        """Rows of the outcome's design, with any curves as further columns."""
        return np.hstack([matrix, self._bends.at(matrix)])

    def discount(self, design_effects: np.ndarray) -> None:
        """Let each area's outcomes count for this many times fewer independent ones."""
        self.records = replace(self.records, worth=1 / design_effects[self.records.area])

    def others(self, units: Units) -> Records:
        """Units from outside the sample, in the same terms."""
        rows = rows_of(units)
        return self._records(units, self.outcome.transform(rows), self.response.transform(rows))

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Outcomes on the model's scale."""
        return transform.forward(values, self.power)

    def log_stretch(self, y: np.ndarray) -> np.ndarray:
        """The log of the transformation's derivative, at values on the model's scale."""
        if self.power is None:
            return np.zeros(len(y))
        return (self.power - 1) * np.log(transform.backward(y, self.power))

    def sampled_values(
        self, members: np.ndarray, draws: Mapping[str, np.ndarray], rows: slice
    ) -> np.ndarray:
        """These units' outcomes, observed or imputed, by draw and on the model's scale."""
        values = np.tile(self.records.y[members], (rows.stop - rows.start, 1))
        missing = ~self.records.responded[members]
        if missing.any():
            places = self._among_missing[members[missing]]
            values[:, missing] = self.forward(draws["imputed"][rows, places])
        return values

    def _records(self, units: Units, x: np.ndarray, u: np.ndarray) -> Records:
        y = self.forward(units.outcome)
        x, u = _rebased(self.extended(x), self.basis), _rebased(u, self.response_basis)
        return Records(len(units.areas), access.codes(units), units.responded, y, x, u)


class _Bends:
    """Hinges at the terciles of a fitted value, as far as the respondents can tell them apart."""

    def __init__(self, matrix: np.ndarray, units: Units, wanted: bool) -> None:
        seen = matrix[units.responded]
        scales = np.abs(seen).max(axis=0)
        ranks = rankdata(units.outcome[units.responded])  # So that no outlier decides it.
        self._direction = np.linalg.lstsq(seen / scales, ranks / len(ranks))[0] / scales
        self._knots = np.zeros(0)
        for knot in np.quantile(seen @ self._direction, [1 / 3, 2 / 3]) if wanted else ():
            hinge = np.maximum(seen @ self._direction - knot, 0)
            known = np.hstack([seen / scales, self._hinges(seen)])
            left = hinge - known @ np.linalg.lstsq(known, hinge)[0]
            if left.std() > 0.1 * hinge.std() + 1e-6:
                self._knots = np.append(self._knots, knot)
        self._explained = (
            np.linalg.lstsq(matrix / scales, self._hinges(matrix))[0] / scales[:, None]
        )

    def _hinges(self, matrix: np.ndarray) -> np.ndarray:
        return np.maximum(_rebased(matrix, self._direction[:, None]) - self._knots, 0)

    def at(self, matrix: np.ndarray) -> np.ndarray:
        return self._hinges(matrix) - _rebased(matrix, self._explained)


def _rebased(matrix: np.ndarray, basis: np.ndarray) -> np.ndarray:
    # BLAS may round equal rows differently, and equal rows must stay equal to be merged.
    codes, first = group(*matrix.T)
    return (matrix[first] @ basis)[codes]


def _basis(matrix: np.ndarray, first: list[int]) -> np.ndarray:
    order = [*first, *(at for at in range(matrix.shape[1]) if at not in first)]
    upper = np.linalg.qr(matrix[:, order] / np.sqrt(len(matrix)), mode="r")
    basis = np.empty_like(upper)
    basis[order] = np.linalg.inv(upper * np.sign(upper.diagonal())[:, None])
    return basis
