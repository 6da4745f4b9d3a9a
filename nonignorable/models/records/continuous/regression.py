"""A normal regression whose first columns vary by area, through each area's sufficient statistics.

The area effects are summed out exactly. A model that needs them takes them from their normal
distribution given the respondents, so that the sampler sees standard normal variables whether
the areas are small or large. With G an area's Gram matrix over the varying columns and T the
effects' sds over the residual sd, everything follows from the Cholesky factor of I + T G T.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from nonignorable.models.priors import Prior
from nonignorable.models.records.continuous import ops
from nonignorable.models.records.continuous.records import Layout, Records
from nonignorable.numerics import op
from nonignorable.numerics.special import kernel

PRIORS = {"residual_sd": Prior("HalfNormal", sigma=2), "area_sd": Prior("HalfNormal", sigma=0.5)}
PERFECT_FIT = (
    "The regression fits every respondent exactly, so it predicts without error and the "
    "intervals have no width."
)
_COEFFICIENT_SD = 10.0
_LEAST_VARIANCE = 1e-6  # Keeps the posterior proper when the area effects explain everything.


class Statistics(NamedTuple):
    """By area: X'X, X'y, y'y and the number of units."""

    gram: np.ndarray
    score: np.ndarray
    squares: np.ndarray
    units: np.ndarray


def statistics(records: Records, values: np.ndarray) -> Statistics:
    """The statistics of the units whose value is not NaN."""
    parts = []
    for members in records.members:
        kept = members[~np.isnan(values[members])]
        x, y = records.x[kept], values[kept]
        parts.append((x.T @ x, x.T @ y, y @ y + _LEAST_VARIANCE * len(y), float(len(y))))
    return Statistics(*map(np.array, zip(*parts, strict=True)))


class Regression:
    """The respondents' values, measured from their pooled least-squares fit in its residual sds.

    If that fit is perfect the `unit` is zero, and nothing is left for the sampler to learn.
    """

    def __init__(self, records: Records, values: np.ndarray, tolerance: float) -> None:
        x, y = records.x[records.responded], values[records.responded]
        self.pooled = np.linalg.lstsq(x, y)[0]
        spread = float(np.sqrt(np.mean((y - x @ self.pooled) ** 2)))
        self.unit = spread if spread > tolerance else 0.0
        self.statistics = statistics(records, self.standardised(records, values))

    def standardised(self, records: Records, values: np.ndarray) -> np.ndarray:
        """Values in the regression's own terms."""
        return (values - records.x @ self.pooled) / (self.unit or np.nan)

    def restored(self, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients on the outcome's scale."""
        return self.pooled + self.unit * coefficients

    def coefficients(
        self, shared: np.ndarray, effects: np.ndarray, draws: Mapping[str, Any], rng: Any
    ) -> dict[str, np.ndarray]:
        """By draw: the mean coefficients, each area's, and those of an area never sampled."""
        new = draws["area_sd"] * rng.standard_normal(draws["area_sd"].shape)
        return {
            "coefficient": self.restored(shared),
            "area_coefficient": self.restored(with_effects(shared, effects)),
            "new_area_coefficient": self.restored(with_effects(shared, new[:, None]))[:, 0],
        }

    def simulate(
        self, layout: Layout, values: Mapping[str, Any], rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Outcomes about the pooled fit, and their coefficients as one draw."""
        records = layout.records
        effects = values["area_sd"] * rng.standard_normal((1, records.areas, layout.varying))
        by_area = self.restored(with_effects(np.zeros((1, len(self.pooled))), effects))
        noise = self.unit * values["residual_sd"] * rng.standard_normal(len(records.y))
        truth = {"coefficient": self.pooled[None], "area_coefficient": by_area}
        return records.fitted(by_area)[0] + noise, truth

    def declare(self, priors: Mapping[str, Prior], shift: Any = 0.0) -> tuple[list[Any], list[Any]]:
        """Add the regression to the enclosing model. Returns the kernels' parameters and data."""
        data = ops.held("regression", self.statistics)
        count = data[-1]
        residual_sd = priors["residual_sd"].variable("residual_sd")
        area_sd = priors["area_sd"].variable("area_sd", "varying")
        # Dividing by a rough standard error removes the funnel that few areas would give.
        between = pt.zeros_like(data[1][0])[: area_sd.shape[0]].set(area_sd**2 / count.shape[0])
        error = pt.sqrt(between + 1 / (count.sum() + 1))
        raw = pm.Normal("coefficient_raw", 0, _COEFFICIENT_SD / error, dims="basis")
        coefficients = pm.Deterministic("basis_coefficient", error * raw + shift, dims="basis")
        parameters = [coefficients, area_sd / residual_sd, residual_sd[None]]
        pm.Potential("outcomes", op.total(collapsed, parameters, data))
        return parameters, data


def with_effects(coefficients: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Coefficients by draw and area, given effects on the first columns."""
    by_area = np.repeat(coefficients[:, None], effects.shape[1], axis=1)
    by_area[..., : effects.shape[2]] += effects
    return by_area


@kernel
def _factor(
    gram: np.ndarray,
    score: np.ndarray,
    area: int,
    coefficients: np.ndarray,
    ratio: np.ndarray,
    lower: np.ndarray,
    inverse: np.ndarray,
    half: np.ndarray,
    mean: np.ndarray,
) -> None:
    """Fill in L, its inverse, half = inv(L) T X'(y - Xc), and the effects' mean over T."""
    size = len(ratio)
    for i in range(size):
        for j in range(i + 1):
            value = ratio[i] * ratio[j] * gram[area, i, j] + (1.0 if i == j else 0.0)
            for k in range(j):
                value -= lower[i, k] * lower[j, k]
            lower[i, j] = np.sqrt(value) if i == j else value * inverse[j, j]
        inverse[i, i] = 1 / lower[i, i]
        for j in range(i):
            value = 0.0
            for k in range(j, i):
                value -= lower[i, k] * inverse[k, j]
            inverse[i, j] = value * inverse[i, i]
        value = score[area, i]
        for j in range(len(coefficients)):
            value -= gram[area, i, j] * coefficients[j]
        value *= ratio[i]
        for j in range(i):
            value -= lower[i, j] * half[j]
        half[i] = value * inverse[i, i]
    for i in range(size):
        value = 0.0
        for k in range(i, size):
            value += inverse[k, i] * half[k]
        mean[i] = value


@kernel
def collapsed(
    coefficients: np.ndarray,
    ratio: np.ndarray,
    sd: np.ndarray,
    gram: np.ndarray,
    score: np.ndarray,
    squares: np.ndarray,
    count: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each area's log likelihood with its effects summed out, and the gradients of the sum."""
    size, width, precision = len(ratio), len(coefficients), 1 / sd[0] ** 2
    lower, inverse = np.zeros((size, size)), np.zeros((size, size))
    half, mean, values = np.zeros(size), np.zeros(size), np.zeros(len(count))
    by_coefficient, by_ratio, by_sd = np.zeros(width), np.zeros(size), np.zeros(1)
    constant = np.log(sd[0]) + 0.5 * np.log(2 * np.pi)
    for area in range(len(count)):
        _factor(gram, score, area, coefficients, ratio, lower, inverse, half, mean)
        misfit, determinant = squares[area], 1.0
        for i in range(width):
            left = score[area, i]
            for j in range(width):
                left -= gram[area, i, j] * coefficients[j]
            misfit -= coefficients[i] * (left + score[area, i])
            for j in range(size):
                left -= gram[area, i, j] * ratio[j] * mean[j]
            by_coefficient[i] += left * precision
        for i in range(size):
            misfit -= half[i] ** 2
            determinant *= lower[i, i]
            variance = 0.0
            for k in range(i, size):
                variance += inverse[k, i] ** 2
            by_ratio[i] += (variance - 1 + mean[i] ** 2 * precision) / ratio[i]
        values[area] = -count[area] * constant - np.log(determinant) - 0.5 * misfit * precision
        by_sd[0] += (misfit * precision - count[area]) / sd[0]
    return values, by_coefficient, by_ratio, by_sd


@kernel
def effects(
    coefficients: np.ndarray,
    ratio: np.ndarray,
    sd: np.ndarray,
    normals: np.ndarray,
    gram: np.ndarray,
    score: np.ndarray,
) -> tuple[np.ndarray]:
    """Turn standard normals into draws of the area effects, given the statistics."""
    areas, size = normals.shape
    lower, inverse = np.zeros((size, size)), np.zeros((size, size))
    half, mean, drawn = np.zeros(size), np.zeros(size), np.zeros((areas, size))
    for area in range(areas):
        _factor(gram, score, area, coefficients, ratio, lower, inverse, half, mean)
        for i in range(size):
            noise = 0.0
            for k in range(i, size):
                noise += inverse[k, i] * normals[area, k]
            drawn[area, i] = ratio[i] * (mean[i] + sd[0] * noise)
    return drawn


@kernel
def effects_backward(
    cotangent: np.ndarray,
    coefficients: np.ndarray,
    ratio: np.ndarray,
    sd: np.ndarray,
    normals: np.ndarray,
    gram: np.ndarray,
    score: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The gradients of ``(cotangent * effects(...)).sum()``."""
    areas, size = normals.shape
    lower, inverse = np.zeros((size, size)), np.zeros((size, size))
    half, mean, pulled = np.zeros(size), np.zeros(size), np.zeros(size)
    by_coefficient, by_ratio = np.zeros(len(coefficients)), np.zeros(size)
    by_sd, by_normal = np.zeros(1), np.zeros((areas, size))
    for area in range(areas):
        _factor(gram, score, area, coefficients, ratio, lower, inverse, half, mean)
        for i in range(size):
            pulled[i] = 0.0
            for k in range(i + 1):
                pulled[i] += inverse[i, k] * ratio[k] * cotangent[area, k]
            by_normal[area, i] = sd[0] * pulled[i]
            by_sd[0] += pulled[i] * normals[area, i]
        for k in range(size):
            solved, noise = 0.0, 0.0
            for i in range(k, size):
                solved += inverse[i, k] * pulled[i]
                noise += inverse[i, k] * normals[area, i]
            for j in range(len(coefficients)):
                by_coefficient[j] -= gram[area, k, j] * ratio[k] * solved
            # The factor's derivative is L times the lower half of inv(L) dM inv(L)'.
            turned = 0.0
            for i in range(size):
                for j in range(i + 1):
                    change = inverse[i, k] * (lower[k, j] - 2 * inverse[j, k])
                    change += lower[k, i] * inverse[j, k]
                    turned += (0.5 if i == j else 1.0) * change * normals[area, i] * pulled[j]
            by_ratio[k] += (2 * solved * mean[k] - sd[0] * turned) / ratio[k]
            by_ratio[k] += sd[0] * noise * cotangent[area, k]
    return by_coefficient, by_ratio, by_sd, by_normal
