"""The distribution of the outcome among units that were not sampled, for each posterior draw."""

import numpy as np
from scipy.stats import rankdata

from nonignorable.common.threads import pieces
from nonignorable.models.records.continuous.kernel_density import (
    Errors,
    kernel_errors,
    normal_errors,
)
from nonignorable.models.records.continuous.ranks import Working
from nonignorable.models.records.continuous.records import Draws, Layout, area_sums
from nonignorable.models.records.continuous.shape import centre_and_spread

# The shares of the pooled residuals that each atom stands for: smallest in the tails.
_EDGES = (1 - np.cos(np.linspace(0, np.pi, 65))) / 2


class Unsampled:
    """A unit's outcome is its cell's mean, plus its cell's spread times an error, here normal.

    `area` is a position among the sampled areas, or None. `rows` picks some of the draws, whose
    coefficients are those of `Layout.matrix`.
    """

    def __init__(self, layout: Layout, weight: np.ndarray | None, draws: Draws) -> None:
        self.layout, self.draws = layout, draws
        self.weight = np.ones(len(layout.records.y)) if weight is None else weight
        self.least = layout.tolerance / 100

    def cells(self, area: int | None, rows: slice, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and spread by draw and row of the outcome's design."""
        means, spreads = self._regression(area, rows, self.layout.extended(x))
        if area is not None and "weight_area_shift" in self.draws:
            means += self.draws["weight_area_shift"][rows, area, None]
        return means, np.ascontiguousarray(spreads)

    def errors(self, area: int | None, rows: slice, rng: np.random.Generator) -> Errors:
        """The errors' distribution, by draw."""
        sd = self.draws["sigma"] * self.draws.get("weight_sd_ratio", 1.0)
        return normal_errors(np.maximum(sd[rows], self.least))

    def _regression(self, area: int | None, rows: slice, x: np.ndarray) -> tuple[np.ndarray, ...]:
        draws = self.draws
        own = draws["new_area_coefficient"] if area is None else draws["area_coefficient"][:, area]
        fitted = own[rows] @ x.T
        centre, spread = centre_and_spread(draws, rows, fitted)
        if "weight_shift" in draws:
            fitted += draws["weight_shift"][rows] @ x.T
        return fitted + centre, spread

    def _residuals(self, area: int, rows: slice) -> np.ndarray:
        members = self.layout.records.members[area]
        means, spreads = self._regression(area, rows, self.layout.matrix[members])
        return (self.layout.sampled_values(members, self.draws, rows) - means) / spreads


class OwnResiduals(Unsampled):
    """Each area's own residuals, or everyone's where it has too few or they do not vary."""

    def __init__(
        self, layout: Layout, weight: np.ndarray | None, draws: Draws, small: np.ndarray
    ) -> None:
        super().__init__(layout, weight, draws)
        self._small, seen = small, layout.records.responded
        left = (layout.records.y - layout.matrix @ draws["coefficient"][0])[seen]
        self._pooled = self._density(left[None], self.weight[seen])

    def _density(self, atoms: np.ndarray, weight: np.ndarray) -> Errors:
        spread = np.broadcast_to(weight, atoms.shape)
        return kernel_errors(atoms, spread, len(weight), self.least, keep_variance=False)

    def errors(self, area: int | None, rows: slice, rng: np.random.Generator) -> Errors:
        if area is not None and not self._small[area]:
            own = self._residuals(area, rows)
            if np.ptp(own, axis=1).max() > self.layout.tolerance:
                return self._density(own, self.weight[self.layout.records.members[area]])
        knots, cdf, *by_draw = self._pooled
        return Errors(knots, cdf, *(np.repeat(v, rows.stop - rows.start) for v in by_draw))


class SharedResiduals(Unsampled):
    """A draw from a Dirichlet process centred on all residuals, given the area's own, smoothed.

    Its location is the regression's business, so it is moved to where its mean score is zero.
    """

    def __init__(
        self, layout: Layout, weight: np.ndarray | None, draws: Draws, working: Working
    ) -> None:
        super().__init__(layout, weight, draws)
        records, self._working = layout.records, working
        self._concentration = _concentration(working.residuals, records.area[records.responded])
        spread, count = self.weight[np.concatenate(records.members)], len(draws["coefficient"])
        self._pooled = np.empty((count, len(_EDGES) - 1))
        for rows in pieces(count, len(spread), 2_000_000):
            everyone = np.hstack([self._residuals(area, rows) for area in range(records.areas)])
            self._pooled[rows] = [
                _atoms(row, None if weight is None else spread) for row in everyone
            ]

    def errors(self, area: int | None, rows: slice, rng: np.random.Generator) -> Errors:
        records, atoms = self.layout.records, self._pooled[rows]
        members = np.zeros(0, dtype=int) if area is None else records.members[area]
        elsewhere = records.responded.sum() - records.responded[members].sum()
        size = min(self._concentration, float(elsewhere))
        mass = rng.standard_gamma(size * np.diff(_EDGES), atoms.shape) + 1e-300
        if area is not None:
            own, weight = self._residuals(area, rows), self.weight[members]
            weight = weight * weight.sum() / (weight @ weight)  # They sum to the effective size.
            worth = 1 / self.draws["design_effect"][0, area] if "design_effect" in self.draws else 1
            size += weight.sum() * worth
            atoms = np.hstack([atoms, own])
            mass = np.hstack([mass, weight * rng.standard_gamma(worth, own.shape)])
        location = np.sum(mass * self._working.score(atoms), axis=1) / mass.sum(axis=1)
        return kernel_errors(atoms - location[:, None], mass, size, self.least, keep_variance=True)


def _atoms(values: np.ndarray, weight: np.ndarray | None) -> np.ndarray:
    """The mean of the values between each pair of edges."""
    if weight is None:
        values, weight = np.sort(values), np.ones(len(values))
    else:
        order = np.argsort(values)
        values, weight = values[order], weight[order]
    below, sums = (np.cumsum(np.concatenate([[0], v])) for v in (weight, weight * values))
    edges = _EDGES * below[-1]
    return np.diff(np.interp(edges, below, sums)) / np.diff(edges)


def _concentration(residuals: np.ndarray, area: np.ndarray) -> float:
    """How many of an area's own residuals the pooled ones are worth.

    Under a Dirichlet process of concentration m, any function of the residuals has correlation
    1 / (m + 1) within an area. It is estimated from the ranks of their sizes.
    """
    sizes = rankdata(np.abs(residuals - np.median(residuals)))
    sizes, count = sizes - sizes.mean(), np.bincount(area)
    pairs = np.sum(count * (count - 1.0))
    if not pairs or not sizes.any():
        return 100.0
    products = np.sum(area_sums(sizes, area, len(count)) ** 2) - sizes @ sizes
    correlation = products / pairs / sizes.var()
    return float(1 / np.clip(correlation, 1 / 101, 1 / 3) - 1)
