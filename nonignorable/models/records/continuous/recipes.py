"""From propensity scores to imputed outcomes, regressions by area, and residual distributions."""

import numpy as np
from scipy.stats import rankdata

from nonignorable.common.threads import pieces
from nonignorable.models.records.continuous import ranks, regression, weights
from nonignorable.models.records.continuous.kernel_density import (
    Errors,
    impute,
    kernel_errors,
    propensity_cells,
)
from nonignorable.models.records.continuous.records import Layout, area_sums

type Draws = dict[str, np.ndarray]

# The shares of the pooled residuals that each atom stands for: smallest in the tails.
_EDGES = (1 - np.cos(np.linspace(0, np.pi, 65))) / 2


class _Recipe:
    def __init__(self, layout: Layout, cells: int, rank: bool) -> None:
        self.layout, self.records, self.cells, self.rank = layout, layout.records, cells, rank

    def _impute(
        self, donors: np.ndarray, scores: np.ndarray, rng: np.random.Generator, *, plain: bool
    ) -> np.ndarray:
        """By draw, values for the nonrespondents from the donors in their propensity cells."""
        seen = self.records.responded
        imputed = np.empty((len(scores), (~seen).sum()))
        for draw, score in enumerate(scores if imputed.size else ()):
            cell = propensity_cells(score, self.cells)
            imputed[draw] = impute(donors[draw], cell[seen], cell[~seen], rng, plain=plain)
        return imputed


class Paper(_Recipe):
    """Impute the outcomes themselves, and fit each area alone, as if its estimates were exact."""

    def __init__(self, layout: Layout, cells: int, rank: bool) -> None:
        super().__init__(layout, cells, rank)
        self.small = np.bincount(self.records.area) <= len(layout.basis)

    def draw(
        self, scores: np.ndarray, weight: np.ndarray | None, draws: Draws, rng: np.random.Generator
    ) -> Draws:
        """Impute and fit, for each draw of the propensity scores."""
        records, seen, count = self.records, self.records.responded, len(scores)
        weight = np.ones(len(seen)) if weight is None else weight
        donors = np.broadcast_to(records.y[seen], (count, seen.sum()))
        imputed = self._impute(donors, scores, rng, plain=True)
        pooled = ranks.regress(records.x[seen], donors[:1], weight[seen], rank=self.rank)[0]
        left = records.completed(imputed) - records.x @ pooled
        by_area = np.tile(pooled, (count, records.areas, 1))
        for area in np.flatnonzero(~self.small):
            members = records.members[area]
            y = left[: 1 if seen[members].all() else count, members]
            by_area[:, area] += ranks.regress(
                records.x[members], y, weight[members], rank=self.rank
            )
        shared = dict.fromkeys(["coefficient", "new_area_coefficient"], np.tile(pooled, (count, 1)))
        return shared | {"area_coefficient": by_area, "imputed": imputed}

    def errors(self, weight: np.ndarray | None, draws: Draws) -> "_OwnErrors":
        """Each area's own residuals, or everyone's where it has too few or they do not vary."""
        return _OwnErrors(self.layout, weight, draws, self.small)


class Hierarchical(_Recipe):
    """Impute residuals, and draw each area's regression with its coefficients shrunk together."""

    def __init__(self, layout: Layout, cells: int, rank: bool) -> None:
        super().__init__(layout, cells, rank)
        records = self.records
        self.working = ranks.working_values(records, layout.varying, layout.tolerance, rank=rank)
        self.regression = regression.Regression(records, self.working.values, layout.tolerance)
        self._whole_gram = regression.statistics(records, np.zeros(len(records.y))).gram

    def _effects(
        self,
        shared: np.ndarray,
        gram: np.ndarray,
        scores: np.ndarray,
        draws: Draws,
        rng: np.random.Generator,
    ) -> np.ndarray:
        sd = draws["residual_sd"][:, None]
        normals = rng.standard_normal((len(sd), self.records.areas, self.layout.varying))
        rows = zip(shared, draws["area_sd"] / sd, sd, normals, scores, strict=True)
        return np.array([regression.effects(*row, gram, np.array(s)) for *row, s in rows])

    def draw(
        self, scores: np.ndarray, weight: np.ndarray | None, draws: Draws, rng: np.random.Generator
    ) -> Draws:
        """Impute and fit, for each draw of the propensity scores and of the hyperparameters."""
        records, seen, fitting = self.records, self.records.responded, self.regression
        shared, (gram, score, *_) = draws["basis_coefficient"], fitting.statistics
        by_draw = np.broadcast_to(score, (len(shared), *score.shape))
        effects = self._effects(shared, gram, by_draw, draws, rng)
        fitted = records.fitted(fitting.restored(regression.with_effects(shared, effects)))
        residuals = (records.y - fitted)[:, seen]
        errors = self._impute(residuals, scores, rng, plain=False)
        part = {"imputed": fitted[:, ~seen] + errors}
        if weight is not None:
            part |= weights.Shifts(records, weight).draw(self.working.score(residuals), rng)
            del part["weight_sd_ratio"]  # The weighted kernel density carries the spread.

        if errors.size and fitting.unit:
            # One Gibbs sweep on the completed sample passes on what the cells have corrected.
            values = np.tile(self.working.values, (len(shared), 1))
            values[:, ~seen] = fitted[:, ~seen] + self.working.score(errors)
            noise = draws["residual_sd"][:, None] * rng.standard_normal(shared.shape)
            pull = (values - fitted) @ records.x / fitting.unit
            shared = shared + pull / len(seen) + noise / np.sqrt(len(seen))
            values = fitting.standardised(records, values)
            by_draw = np.stack([values[:, own] @ records.x[own] for own in records.members], axis=1)
            effects = self._effects(shared, self._whole_gram, by_draw, draws, rng)
        return part | fitting.coefficients(shared, effects, draws, rng)

    def errors(self, weight: np.ndarray | None, draws: Draws) -> "_SharedErrors":
        """Each area's own residuals, blended with everyone's."""
        return _SharedErrors(self.layout, weight, draws, self.working)


class _Residuals:
    """The completed sample's residuals, from draws whose coefficients are in the user's terms."""

    def __init__(self, layout: Layout, weight: np.ndarray | None, draws: Draws) -> None:
        self.layout, self.draws = layout, draws
        self.weight = np.ones(len(layout.records.y)) if weight is None else weight
        self.least = layout.tolerance / 100

    def of(self, area: int, rows: slice) -> np.ndarray:
        members = self.layout.records.members[area]
        coefficients = self.draws["area_coefficient"][rows, area]
        if "weight_shift" in self.draws:
            coefficients = coefficients + self.draws["weight_shift"][rows]
        y = self.layout.sampled_values(members, self.draws, rows)
        return y - coefficients @ self.layout.outcome.matrix[members].T


class _OwnErrors(_Residuals):
    def __init__(
        self, layout: Layout, weight: np.ndarray | None, draws: Draws, small: np.ndarray
    ) -> None:
        super().__init__(layout, weight, draws)
        self._small, seen = small, layout.records.responded
        left = (layout.records.y - layout.outcome.matrix @ draws["coefficient"][0])[seen]
        self._pooled = self._density(left[None], self.weight[seen])

    def _density(self, atoms: np.ndarray, weight: np.ndarray) -> Errors:
        spread = np.broadcast_to(weight, atoms.shape)
        return kernel_errors(atoms, spread, len(weight), self.least, keep_variance=False)

    def __call__(self, area: int | None, rows: slice, rng: np.random.Generator) -> Errors:
        if area is not None and not self._small[area]:
            own = self.of(area, rows)
            if np.ptp(own, axis=1).max() > self.layout.tolerance:
                return self._density(own, self.weight[self.layout.records.members[area]])
        knots, cdf, *by_draw = self._pooled
        return Errors(knots, cdf, *(np.repeat(v, rows.stop - rows.start) for v in by_draw))


class _SharedErrors(_Residuals):
    """A draw from a Dirichlet process centred on all residuals, given the area's own, smoothed.

    Its location is the regression's business, so it is moved to where its mean score is zero.
    """

    def __init__(
        self, layout: Layout, weight: np.ndarray | None, draws: Draws, working: ranks.Working
    ) -> None:
        super().__init__(layout, weight, draws)
        records, self._working = layout.records, working
        self._concentration = _concentration(working.residuals, records.area[records.responded])
        spread, count = self.weight[np.concatenate(records.members)], len(draws["coefficient"])
        self._pooled = np.empty((count, len(_EDGES) - 1))
        for rows in pieces(count, len(spread), 2_000_000):
            everyone = np.hstack([self.of(area, rows) for area in range(records.areas)])
            self._pooled[rows] = [
                _atoms(row, None if weight is None else spread) for row in everyone
            ]

    def __call__(self, area: int | None, rows: slice, rng: np.random.Generator) -> Errors:
        records, atoms = self.layout.records, self._pooled[rows]
        members = np.zeros(0, dtype=int) if area is None else records.members[area]
        elsewhere = records.responded.sum() - records.responded[members].sum()
        size = min(self._concentration, float(elsewhere))
        mass = rng.standard_gamma(size * np.diff(_EDGES), atoms.shape) + 1e-300
        if area is not None:
            own, weight = self.of(area, rows), self.weight[members]
            weight = weight * weight.sum() / (weight @ weight)  # They sum to the effective size.
            size += weight.sum()
            atoms = np.hstack([atoms, own])
            mass = np.hstack([mass, weight * rng.standard_exponential(own.shape)])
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
