"""How the residuals' centre and spread change with the fitted value.

Near a floor or a ceiling, residuals shrink and are skewed away from it. One distribution for them
all would then misplace the percentiles of any area that lies high or low, however large its sample.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nonignorable.models.parts.terms import group
from nonignorable.models.records.continuous.records import Draws, Records

_LEAST_IN_BAND, _MOST_BANDS, _TAIL = 70, 10, 0.12


def count_bands(records: Records) -> int:
    """How many bands of fitted values the respondents can fill: at least three, or else none."""
    # With few kinds of unit, bands would only repeat what the areas' own residuals show.
    kinds = len(group(*records.x[records.responded].T)[1])
    bands = min(
        int((records.responded * records.worth).sum()) // _LEAST_IN_BAND, kinds, _MOST_BANDS
    )
    return bands if bands >= 3 else 0


class Shape(NamedTuple):
    """By draw and band: the mean fitted value, and the residuals' centre and relative spread."""

    band_fitted: np.ndarray
    band_centre: np.ndarray
    band_spread: np.ndarray

    @classmethod
    def draw(
        cls,
        fitted: np.ndarray,
        residuals: np.ndarray,
        bands: int,
        worth: float,
        score: Callable[[np.ndarray], np.ndarray],
        rng: np.random.Generator,
    ) -> "Shape":
        """From the quantiles of a bootstrap sample of each band, of its effective size."""
        (draws, size), rows = fitted.shape, np.arange(len(fitted))[:, None, None]
        places = np.arange(bands)[:, None] + rng.random((draws, bands, int(size * worth) // bands))
        picks = np.argsort(fitted)[rows, (places * size / bands).astype(np.intp).clip(max=size - 1)]
        # A draw's error in the overall level must stay in the predictions, not be corrected here.
        residuals = residuals - score(residuals).mean(axis=1, keepdims=True)
        low, centre, high = np.quantile(residuals[rows, picks], [_TAIL, 0.5, 1 - _TAIL], axis=2)
        spread = high - low + 1e-300
        spread = np.maximum(spread / spread.mean(axis=1, keepdims=True), 0.1)
        knots = np.maximum.accumulate(fitted[rows, picks].mean(axis=2), axis=1)
        middle, stretch = cls(knots, centre, spread).at(fitted)
        level = score((residuals - middle) / stretch).mean(axis=1, keepdims=True)
        return cls(knots, centre + spread * level, spread)

    def at(self, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre and spread by draw and unit: linear between the bands, and level outside."""
        first, last = self.band_fitted[:, :1], self.band_fitted[:, -1:]
        apart, span = 2 * np.arange(len(first))[:, None], np.maximum(last - first, 1e-300)
        # Laying the draws end to end lets one interpolation serve them all.
        at, knots = (
            apart + (v.clip(first, last) - first) / span for v in (fitted, self.band_fitted)
        )
        both = np.interp(at, knots.ravel(), (self.band_centre + 1j * self.band_spread).ravel())
        return both.real, both.imag


def centre_and_spread(draws: Draws, rows: slice, fitted: np.ndarray) -> tuple[np.ndarray, ...]:
    """`Shape.at` for some draws. Without bands, the centre is 0 and the spread is 1."""
    if "band_fitted" not in draws:
        return np.zeros(fitted.shape), np.ones(fitted.shape)
    return Shape(*(draws[name][rows] for name in Shape._fields)).at(fitted)
