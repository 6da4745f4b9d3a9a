"""The outcome's normal regression, whose first columns vary by area."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from nonignorable.models.coordinates import attach
from nonignorable.models.parts.anchored import Anchored, add_up
from nonignorable.models.priors import Prior
from nonignorable.models.records.continuous.observed import held, observe
from nonignorable.models.records.continuous.records import Draws, Layout, Records
from nonignorable.numerics import mixed, op

PRIORS = {"residual_sd": Prior("HalfNormal", sigma=2), "area_sd": Prior("HalfNormal", sigma=0.5)}
_COEFFICIENT_SD = 10.0
_LEAST_VARIANCE = 1e-6  # Keeps the posterior proper when the area effects explain everything.


class Statistics(NamedTuple):
    """By area: X'X, X'y, y'y and the number of units, each discounted for clustering."""

    gram: np.ndarray
    score: np.ndarray
    squares: np.ndarray
    units: np.ndarray


def statistics(records: Records, values: np.ndarray) -> Statistics:
    """The statistics of the units whose value is not NaN."""
    parts, worth = [], np.broadcast_to(records.worth, values.shape)
    for members in records.members:
        kept = members[~np.isnan(values[members])]
        x, y, w = records.x[kept], values[kept], worth[kept]
        parts.append(((x.T * w) @ x, (w * y) @ x, w @ (y**2 + _LEAST_VARIANCE), w.sum()))
    return Statistics(*map(np.array, zip(*parts, strict=True)))


def with_effects(coefficients: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Coefficients by draw and area, given effects on the first columns."""
    by_area = np.repeat(coefficients[:, None], effects.shape[1], axis=1)
    by_area[..., : effects.shape[2]] += effects
    return by_area


class Regression:
    """The respondents' values, measured from their pooled least-squares fit in its residual sds.

    If that fit is perfect the `unit` is zero, and nothing is left for the sampler to learn.
    """

    def __init__(self, layout: Layout, values: np.ndarray) -> None:
        self.layout, records = layout, layout.records
        self._x, self._y = records.x[records.responded], values[records.responded]
        self._area = records.area[records.responded]
        self.pooled = np.linalg.lstsq(self._x, self._y)[0]
        spread = float(np.sqrt(np.mean((self._y - self._x @ self.pooled) ** 2)))
        self.unit = spread if spread > layout.tolerance else 0.0
        self.statistics = statistics(records, self.standardised(records, values))

    def standardised(self, records: Records, values: np.ndarray) -> np.ndarray:
        """Values in the regression's own terms."""
        return (values - records.x @ self.pooled) / (self.unit or np.nan)

    def restored(self, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients on the outcome's scale."""
        return self.pooled + self.unit * coefficients

    def effects_of(self, gaps: np.ndarray) -> np.ndarray:
        """The area effects that move the formula's own coefficients by these amounts."""
        inverse = np.linalg.inv(self.layout.basis)[: self.layout.varying]
        return gaps @ inverse.T / (self.unit or 1.0)

    def effect_sds(self, values: Mapping[str, Any]) -> np.ndarray:
        """The sd of the effects on each column that varies, for one draw or several."""
        own = np.ones(self.layout.varying) * values["area_sd"]
        curves = np.ones(self.layout.curves) * np.expand_dims(values.get("curve_sd", 0), -1)
        return np.concatenate([own, curves], axis=-1) if self.layout.curves else own

    def rows(self, shared: np.ndarray, draws: Draws) -> list[tuple[np.ndarray, ...]]:
        """For each draw, the parameters that the kernels take."""
        sd = draws["residual_sd"][:, None]
        return list(zip(shared, self.effect_sds(draws) / sd, sd, strict=True))

    def coefficients(
        self, shared: np.ndarray, effects: np.ndarray, draws: Draws, rng: np.random.Generator
    ) -> Draws:
        """By draw: the mean coefficients, each area's, and those of an area never sampled."""
        new = rng.normal(0, self.effect_sds(draws))
        return {
            "coefficient": self.restored(shared),
            "area_coefficient": self.restored(with_effects(shared, effects)),
            "new_area_coefficient": self.restored(with_effects(shared, new[:, None]))[:, 0],
        }

    def simulate(
        self, values: Mapping[str, Any], rng: np.random.Generator
    ) -> tuple[np.ndarray, Draws]:
        """Outcomes about the pooled fit, and their coefficients as one draw."""
        records, sds = self.layout.records, self.effect_sds(values)
        effects = sds * rng.standard_normal((1, records.areas, len(sds)))
        by_area = self.restored(with_effects(np.zeros((1, len(self.pooled))), effects))
        noise = self.unit * values["residual_sd"] * rng.standard_normal(len(records.y))
        truth = {"coefficient": self.pooled[None], "area_coefficient": by_area}
        return records.fitted(by_area)[0] + noise, truth

    def declare(self, priors: Mapping[str, Prior], mean: Any = 0.0) -> tuple[Any, Any, Any]:
        """Declare the coefficients, the sds of their area effects, and the residual sd."""
        residual_sd = priors["residual_sd"].variable("residual_sd")
        sds = priors["area_sd"].variable("area_sd", "varying")
        if "curve_sd" in priors:
            (ones,) = held([np.ones(self.layout.curves)])
            sds = pt.concatenate([sds, priors["curve_sd"].variable("curve_sd") * ones])
        shared = pm.Normal("basis_coefficient", mean, _COEFFICIENT_SD, dims="basis")
        zeros, count = held([0 * self.pooled, self.statistics.units])

        def place(model: pm.Model, standard: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
            # Dividing by a rough standard error removes the funnel that few areas would give.
            between = zeros[: sds.shape[0]].set(sds**2 / count.shape[0])
            error = pt.sqrt(between + 1 / (count.sum() + 1))
            return {shared.name: mean + error * standard[shared.name]}, pt.log(error).sum()

        attach(place)
        return shared, sds, residual_sd

    def declare_effects(self, shared: Any, sds: Any, sd: Any) -> Any:
        """Declare the area effects, in coordinates that the respondents leave standard normal."""
        own, size = self.statistics, self.layout.varying
        rough = Anchored(own.score[:, :size], np.einsum("aii->ai", own.gram)[:, :size])
        effect = pm.Normal("area_effect", 0, sds, dims=("area", "varying"), default_transform=rough)
        gram, score, none, one = held([own.gram, own.score, 0 * own.units, np.ones(1)])

        def place(model: pm.Model, standard: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
            given = [shared, sds / sd, sd[None], standard[effect.name]]
            # With no outcomes to fit, only the determinant is left of the collapsed likelihood.
            empty = [gram, 0 * score, none, none]
            narrowing = op.total(mixed.collapsed, [0 * one, sds / sd, one], empty)
            placed = op.reversible(mixed.effects, given, [gram, score], 2)
            return {effect.name: placed}, gram.shape[0] * pt.log(sds).sum() + narrowing

        attach(place)
        return effect

    def observe(self, name: str, shared: Any, effects: Any, sd: Any) -> Any:
        """Declare the respondents' values. Given only the effects' sds, it sums the effects out."""
        records, summed = self.layout.records, effects.ndim == 1
        size, centre = self.layout.varying + self.layout.curves, self._x @ self.pooled
        worth = np.broadcast_to(records.worth, len(records.y))[records.responded] * bool(self.unit)
        x, area, worth, middle, unit = held([self._x, self._area, worth, centre, self.unit or 1.0])
        gram, count = held([self.statistics.gram, self.statistics.units])

        def draw(shared: Any, effects: Any, sd: Any) -> Any:
            effects = pm.Normal.dist(0, effects, shape=(records.areas, size)) if summed else effects
            mean = self._x @ shared + (effects[self._area] * self._x[:, :size]).sum(axis=1)
            return centre + self.unit * pm.Normal.dist(mean, sd)

        def logp(value: Any, shared: Any, effects: Any, sd: Any) -> Any:
            y = (value - middle) / unit
            score = add_up(x * (worth * y)[:, None], area, count.shape[0])
            squares = add_up(worth * (y**2 + _LEAST_VARIANCE), area, count.shape[0])
            if summed:
                data = [gram, score, squares, count]
                total = op.total(mixed.collapsed, [shared, effects / sd, sd[None]], data)
            else:
                own = (pt.zeros_like(score) + shared)[:, : effects.shape[1]].inc(effects)
                misfit = squares.sum() + (own * ((gram * own[:, None]).sum(-1) - 2 * score)).sum()
                total = -misfit / (2 * sd**2) - count.sum() * pt.log(sd * np.sqrt(2 * np.pi))
            return total - count.sum() * pt.log(unit)

        kind = "MixedNormal" if summed else "NormalRegression"
        return observe(name, kind, [shared, effects, sd], draw, logp, self._y, "respondent")
