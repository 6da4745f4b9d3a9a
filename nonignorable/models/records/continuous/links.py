"""Response through a logistic link, or through a mixture of Student-t links summed out.

Links with different tails need different coefficients to give the same response rates, so the
summed posterior has a mode for each. The sampler therefore works with a common predictor v, which
link r reads as ``offset[r] + stretch[r] * v``. That change of variables lays the modes on top of
each other, and `Propensity.link_weights` corrects the prior for it.

On 6,791 units, `mixture` is 80 times as fast as SciPy's distribution functions for the six links.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit

from nonignorable.models.parts.anchored import add_up
from nonignorable.models.parts.terms import group
from nonignorable.models.records.continuous import observed
from nonignorable.models.records.continuous.records import Records, area_bounds
from nonignorable.numerics import op
from nonignorable.numerics.special import kernel

T_SCALE = np.pi * np.sqrt(7 / 27)
"""With this scale and 9 degrees of freedom, Student's t has the logistic's first four moments."""

_REACH, _STEPS = 48.0, 16.0  # The table spans this far each way, with this many pieces to a unit.


class Links:
    """Each link's log chances of response and of nonresponse, as cubic pieces in the predictor."""

    def __init__(self, degrees: Sequence[float] | None, log_odds: np.ndarray) -> None:
        self.degrees = degrees
        links = [stats.t(df, scale=T_SCALE) for df in degrees] if degrees else [stats.logistic()]
        typical = np.quantile(log_odds, np.linspace(0.01, 0.99, 50)).clip(-12, 12)
        typical = np.concatenate([typical - 0.2, typical + 0.2])
        chance = expit(typical)
        weight = np.sqrt(chance * (1 - chance))
        lines = [np.polyfit(typical, link.ppf(chance), 1, w=weight) for link in links]
        fitted = np.array(lines if degrees else [[1.0, 0.0]])
        self.stretch, self.offset = fitted[:, 0].copy(), fitted[:, 1].copy()
        grid = np.arange(-_REACH * _STEPS, _REACH * _STEPS + 1) / _STEPS
        self.table = np.zeros((2, len(grid) + 1, len(links), 4))
        for at, link in enumerate(links):
            for side, sign in enumerate((1, -1)):
                v = sign * (self.offset[at] + self.stretch[at] * grid)
                value = link.logcdf(v)
                slope = sign * self.stretch[at] * np.exp(link.logpdf(v) - value) / _STEPS
                rise, left, right = np.diff(value), slope[:-1], slope[1:]
                pieces = self.table[side, :, at]
                cubic = [value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
                pieces[1:-1] = np.transpose(cubic)
                # Beyond the table, the likely side is flat and the unlikely side falls straight.
                below, beyond = slope[0] * (sign > 0), slope[-1] * (sign < 0)
                pieces[0, :2], pieces[-1, :2] = (value[0] - below, below), (value[-1], beyond)

    def chance(self, link: int, predictor: np.ndarray) -> np.ndarray:
        """One link's chance of response."""
        place = (predictor + _REACH) * _STEPS + 1
        piece = place.clip(0, self.table.shape[1] - 1).astype(np.intp)
        (a, b, c, d), t = self.table[0, :, link].take(piece, axis=0).T, place - piece
        return np.exp(a + t * (b + t * (c + t * d)))

    def observe(self, name: str, records: Records, used: np.ndarray, *parameters: Any) -> Any:
        """Declare who responded, given the coefficients, area effects and links' weights."""
        arranged, cell = _merged(records, used)
        u, bounds, row, cell, worth, table = observed.held([*arranged[:3], cell, used, self.table])

        def draw(coefficients: Any, effects: Any, log_weights: Any) -> Any:
            link = pm.Categorical.dist(logit_p=log_weights)
            offset, stretch = (pt.as_tensor(v)[link] for v in (self.offset, self.stretch))
            v = offset + stretch * (records.u @ coefficients + effects[records.area])
            if self.degrees is None:
                return (pm.Logistic.dist(v, 1) > 0).astype("int64")
            df = pt.as_tensor(np.array(self.degrees, dtype=float))[link]
            return (pm.StudentT.dist(df, mu=v, sigma=T_SCALE) > 0).astype("int64")

        def logp(value: Any, *parameters: Any) -> Any:
            sizes = add_up(worth[:, None] * pt.stack([value, 1 - value], 1), cell, row.shape[0])
            return op.total(mixture, parameters, [u, bounds, row, sizes, table])

        values = records.responded.astype(np.int64)
        return observed.observe(name, "LinkMixture", parameters, draw, logp, values, "unit")


class Cells(NamedTuple):
    """Units alike in area and covariates. `size` counts respondents, and then nonrespondents."""

    u: np.ndarray
    bounds: np.ndarray
    row: np.ndarray
    size: np.ndarray


def cells(records: Records, used: np.ndarray) -> Cells:
    """Merge the units, each of which counts for `used`."""
    return _merged(records, used)[0]


def _merged(records: Records, used: np.ndarray) -> tuple[Cells, np.ndarray]:
    row, first = group(*records.u.T)
    keys, cell = np.unique(records.area * len(first) + row, return_inverse=True)
    size = np.column_stack([np.bincount(cell, used * (records.responded == k)) for k in (1, 0)])
    bounds = area_bounds(keys // len(first), records.areas)
    return Cells(records.u[first], bounds, (keys % len(first)).astype(np.int32), size), cell


@kernel
def _locate(
    response: np.ndarray,
    effects: np.ndarray,
    u: np.ndarray,
    bounds: np.ndarray,
    row: np.ndarray,
    last: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's piece of the table, and its place within that piece."""
    offset, piece, within = np.zeros(len(u)), np.zeros(len(row), np.int64), np.zeros(len(row))
    for at in range(len(u)):
        for j in range(len(response)):
            offset[at] += u[at, j] * response[j]
    for area in range(len(effects)):
        for i in range(bounds[area], bounds[area + 1]):
            place = (offset[row[i]] + effects[area] + _REACH) * _STEPS + 1
            if place > 0:
                piece[i] = int(place) if place < last else last
            within[i] = place - piece[i]
    return piece, within


@kernel
def mixture(
    response: np.ndarray,
    effects: np.ndarray,
    log_prior: np.ndarray,
    u: np.ndarray,
    bounds: np.ndarray,
    row: np.ndarray,
    size: np.ndarray,
    table: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The log likelihood summed over links, and its gradients. The last is their posterior."""
    links, low, high = len(log_prior), table.shape[1] - 1, 0
    piece, within = _locate(response, effects, u, bounds, row, low)
    for at in piece:
        low, high = min(low, at), max(high, at)
    # Sums of powers within each piece serve every link, so six links cost little more than one.
    span = max(high - low + 1, 0)
    powers, blend = np.zeros((2, span, 4)), np.zeros((2, span, 4))
    for i in range(len(row)):
        term = 1.0
        for k in range(4):
            powers[0, piece[i] - low, k] += size[i, 0] * term
            powers[1, piece[i] - low, k] += size[i, 1] * term
            term *= within[i]
    share, value, top, whole = np.zeros(links), np.zeros(1), -np.inf, 0.0
    for link in range(links):
        term = log_prior[link]
        for s in range(2):
            for at in range(span):
                for k in range(4):
                    term += powers[s, at, k] * table[s, low + at, link, k]
        share[link], top = term, max(top, term)
    for link in range(links):
        share[link] = np.exp(share[link] - top)
        whole += share[link]
    value[0] = top + np.log(whole)
    for link in range(links):
        share[link] /= whole
        for s in range(2):
            for at in range(span):
                for k in range(1, 4):
                    blend[s, at, k] += share[link] * k * table[s, low + at, link, k]

    by_row, by_effect = np.zeros(len(u)), np.zeros(len(effects))
    for area in range(len(effects)):
        for i in range(bounds[area], bounds[area + 1]):
            at, t, term = piece[i] - low, within[i], 0.0
            for s in range(2):
                slope = blend[s, at, 1] + t * (blend[s, at, 2] + t * blend[s, at, 3])
                term += size[i, s] * _STEPS * slope
            by_row[row[i]] += term
            by_effect[area] += term
    by_response = np.zeros(len(response))
    for at in range(len(u)):
        for j in range(len(response)):
            by_response[j] += u[at, j] * by_row[at]
    return value, by_response, by_effect, share


@kernel
def one_link(
    response: np.ndarray,
    effects: np.ndarray,
    link: int,
    u: np.ndarray,
    bounds: np.ndarray,
    row: np.ndarray,
    size: np.ndarray,
    table: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each area's log likelihood under one link, and its slope in the area's effect."""
    piece, within = _locate(response, effects, u, bounds, row, table.shape[1] - 1)
    values, slopes = np.zeros(len(effects)), np.zeros(len(effects))
    for area in range(len(effects)):
        for i in range(bounds[area], bounds[area + 1]):
            at, t = piece[i], within[i]
            for s in range(2):
                b, c, d = table[s, at, link, 1], table[s, at, link, 2], table[s, at, link, 3]
                values[area] += size[i, s] * (table[s, at, link, 0] + t * (b + t * (c + t * d)))
                slopes[area] += size[i, s] * _STEPS * (b + t * (2 * c + 3 * t * d))
    return values, slopes
