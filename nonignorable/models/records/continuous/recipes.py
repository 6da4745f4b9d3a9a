"""From propensity scores to imputed outcomes and regressions by area, in two ways."""

import numpy as np

from nonignorable.models.records.continuous import ranks, regression, shape, weights
from nonignorable.models.records.continuous.kernel_density import impute, propensity_cells
from nonignorable.models.records.continuous.records import Draws, Layout
from nonignorable.models.records.continuous.unsampled import OwnResiduals, SharedResiduals
from nonignorable.numerics import mixed


class _Recipe:
    def __init__(self, layout: Layout, cells: int, rank: bool) -> None:
        self.layout, self.records, self.cells, self.rank = layout, layout.records, cells, rank

    def _impute(
        self, donors: np.ndarray, scores: np.ndarray, rng: np.random.Generator, *, plain: bool
    ) -> np.ndarray:
        """By draw, values for the nonrespondents from the donors in their propensity cells."""
        seen, cell = self.records.responded, propensity_cells(scores, self.cells)
        return impute(donors, cell[:, seen], cell[:, ~seen], rng, plain=plain)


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

    def unsampled(self, weight: np.ndarray | None, draws: Draws) -> OwnResiduals:
        """How the units outside the sample are distributed."""
        return OwnResiduals(self.layout, weight, draws, self.small)


class Hierarchical(_Recipe):
    """Impute residuals, and draw each area's regression with its coefficients shrunk together."""

    def __init__(self, layout: Layout, cells: int, rank: bool, flexible: bool) -> None:
        super().__init__(layout, cells, rank)
        records, self._size = self.records, layout.varying + layout.curves
        self.bands = shape.count_bands(records) * flexible
        self.working = ranks.working_values(records, self._size, layout.tolerance, rank=rank)
        self.regression = regression.Regression(layout, self.working.values)
        self._whole_gram = regression.statistics(records, np.zeros(len(records.y))).gram

    def _effects(
        self,
        shared: np.ndarray,
        gram: np.ndarray,
        scores: np.ndarray,
        draws: Draws,
        rng: np.random.Generator,
    ) -> np.ndarray:
        normals = rng.standard_normal((len(shared), self.records.areas, self._size))
        each = zip(self.regression.rows(shared, draws), normals, scores, strict=True)
        return np.array([mixed.effects(*row, z, gram, np.array(s)) for row, z, s in each])

    def draw(
        self, scores: np.ndarray, weight: np.ndarray | None, draws: Draws, rng: np.random.Generator
    ) -> Draws:
        """Impute and fit, for each draw of the propensity scores and of the hyperparameters."""
        records, seen, fitting = self.records, self.records.responded, self.regression
        shared, (gram, score, *_) = draws["basis_coefficient"], fitting.statistics
        by_draw = np.broadcast_to(score, (len(shared), *score.shape))
        effects = self._effects(shared, gram, by_draw, draws, rng)
        fitted = records.fitted(fitting.restored(regression.with_effects(shared, effects)))
        residuals, part = (records.y - fitted)[:, seen], {}
        if self.bands and fitting.unit:
            how = self.bands, (seen * records.worth).sum() / seen.sum(), self.working.score
            part = shape.Shape.draw(fitted[:, seen], residuals, *how, rng)._asdict()
        centre, spread = shape.centre_and_spread(part, slice(None), fitted)
        donors = (residuals - centre[:, seen]) / spread[:, seen]
        errors = centre[:, ~seen] + spread[:, ~seen] * self._impute(
            donors, scores, rng, plain=False
        )
        part["imputed"] = fitted[:, ~seen] + errors
        if weight is not None:
            part |= weights.Shifts(records, weight).draw(self.working.score(residuals), rng)
            del part["weight_sd_ratio"]  # The weighted kernel density carries the spread.

        if errors.size and fitting.unit:
            # One Gibbs sweep on the completed sample passes on what the cells have corrected.
            values = np.tile(self.working.values, (len(shared), 1))
            values[:, ~seen] = fitted[:, ~seen] + self.working.score(errors)
            noise = draws["residual_sd"][:, None] * rng.standard_normal(shared.shape)
            pull = (records.worth * (values - fitted)) @ records.x / fitting.unit
            root = np.linalg.inv(np.linalg.cholesky(self._whole_gram.sum(axis=0)))
            shared = shared + (pull @ root.T + noise) @ root
            values = records.worth * fitting.standardised(records, values)
            by_draw = np.stack([values[:, own] @ records.x[own] for own in records.members], axis=1)
            effects = self._effects(shared, self._whole_gram, by_draw, draws, rng)
        return part | fitting.coefficients(shared, effects, draws, rng)

    def unsampled(self, weight: np.ndarray | None, draws: Draws) -> SharedResiduals:
        """How the units outside the sample are distributed."""
        return SharedResiduals(self.layout, weight, draws, self.working)
