"""Our prior on theta: the positives' shares of the bins are the negatives', tilted."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, gammaln

from nonignorable.data.bins import Bins
from nonignorable.models.base import Values
from nonignorable.models.priors import Prior
from nonignorable.models.records.binned import simplex
from nonignorable.models.records.binned.shares import (
    DIGITS,
    Guide,
    ThetaPrior,
    dirichlet_guide,
    normalised,
    pairs,
)
from nonignorable.numerics.curves import draw_mixture, fit_curves
from nonignorable.numerics.intercept import draw_shares, family_of, tabulate

PRIOR_RECORDS = 1.0
"""The prior is worth this many records of each outcome."""

_REACH, _PIECES = 80.0, 40


class Tilted(ThetaPrior):
    """The odds of a positive rise by exp(selection) from the lightest bin to the heaviest.

    The sample's shares are phi1 = phi0 exp(selection * position), normalised, with the conjugate
    prior prod((phi0 phi1)^prior_counts / phi0). It treats the two outcomes alike.
    """

    def __init__(self, bins: Bins, common: bool = False) -> None:
        super().__init__(bins, common)
        rise = bins.weight - bins.weight[:, :1]
        self.position = (rise / np.where(rise[:, -1:] > 0, rise[:, -1:], 1)).round(DIGITS)
        self.prior_counts = PRIOR_RECORDS * bins.share

    @staticmethod
    def hyperpriors(common: bool) -> dict[str, Prior]:
        spread = {} if common else {"selection_concentration": Prior("UniformShrinkage")}
        return {"selection_mean": Prior("Normal", mu=0, sigma=10), **spread}

    def declare(self, values: Values, weight: Any) -> Any:
        pool, (mean, sd) = self.pool, self.normal(values)
        selection = mean[None] if self.common else pm.Normal("selection", mean, sd, dims=pool)
        position = pm.Data("position", self.position, dims=(pool, "bin"))
        counts = pm.Data("prior_counts", self.prior_counts, dims=(pool, "bin"))
        normalisers = pm.Data("prior_curves", self._prior_curves, dims=(pool, "coefficient"))
        negative = simplex.tilted("shares", counts, selection, position, normalisers, pool=pool)
        logs = simplex.logs(negative, counts) + pt.log(weight)
        theta0, theta1 = logs, logs + selection[:, None] * position
        return simplex.from_logs(pt.stack([theta0, theta1], axis=1), counts[:, None])

    def normal(self, values: Values) -> list[Any]:
        sd = 0.0 if self.common else values["selection_concentration"] ** -0.5
        return [values["selection_mean"], sd]

    def _family(self, counts: np.ndarray) -> np.ndarray:
        zeros, ones = counts.swapaxes(0, 1)
        return family_of(ones.shape, ones=ones, zeros=zeros, more_offsets=self.position)

    def _log_normaliser(self, counts: np.ndarray, selection: np.ndarray) -> np.ndarray:
        """That of the shares' density, once these counts have been seen."""
        counts = counts + self.prior_counts[:, None]
        zeros = counts[:, 0]
        log_beta = gammaln(np.where(zeros > 0, zeros, 1)).sum(axis=1) - gammaln(zeros.sum(axis=1))
        return tabulate(self._family(counts), selection) + log_beta

    def _likeliest(self, counts: np.ndarray) -> np.ndarray:
        """Roughly where each row's likelihood peaks, by logistic regression."""
        zeros, ones = counts.swapaxes(0, 1) + self.prior_counts
        both, slope = ones + zeros, np.zeros((len(counts), 1))
        logit = np.log(ones.sum(axis=1) / zeros.sum(axis=1))[:, None]
        for _ in range(25):
            chance = expit(logit)
            residual, variance = ones - both * chance, both * chance * (1 - chance) + 1e-12
            x = self.position - (normalised(variance) * self.position).sum(axis=1, keepdims=True)
            turn = (residual * x).sum(axis=1) / ((variance * x**2).sum(axis=1) + 1e-3)
            move = (residual.sum(axis=1) / variance.sum(axis=1))[:, None] + turn[:, None] * x
            part = 1 / np.maximum(np.abs(move).max(axis=1, keepdims=True) / 1.5, 1)
            logit, slope = logit + part * move, slope + part * turn[:, None]
        return slope[:, 0].round(4)

    @cached_property
    def curves(self) -> np.ndarray:
        def height(at: np.ndarray) -> np.ndarray:
            after, before = (self._log_normaliser(seen * self.counts, at) for seen in (1, 0))
            return self.orderings + after - before

        return fit_curves(height, self._likeliest(self.counts), _REACH, _PIECES)

    @cached_property
    def _prior_curves(self) -> np.ndarray:
        none, centres = 0 * self.counts, np.zeros(len(self.counts))
        return fit_curves(lambda at: self._log_normaliser(none, at), centres, _REACH, _PIECES)

    @cached_property
    def arrangement_curves(self) -> np.ndarray:
        counts, effect = self.bins.counts[:, :2], self.bins.effect
        family, centres = self._family(counts), self._likeliest(counts)
        return fit_curves(lambda at: tabulate(family, at, True) / effect, centres, _REACH, _PIECES)

    def draw(self, values: Values, seen: bool, rng: np.random.Generator) -> dict[str, np.ndarray]:
        normals = pairs(*self.normal(values))
        if self.common:
            return {"theta": self.theta(normals[:, :1], self.counts * seen, rng)}
        if seen:
            selection = draw_mixture(normals, self.curves, rng)
        else:
            selection = rng.normal(normals[:, :1], normals[:, 1:], (len(normals), len(self.counts)))
        return {"selection": selection, "theta": self.theta(selection, self.counts * seen, rng)}

    def theta(self, selection: np.ndarray, counts: np.ndarray, rng: Any) -> np.ndarray:
        """Draw theta (n, pool, outcome, bin), given the effect (n, pool) and the pools' counts."""
        weight = self.bins.weight[:, None] / self.bins.weight[:, None, :1]
        family = self._family(counts + self.prior_counts[:, None])
        return draw_shares(family, selection, rng, lambda masses: normalised(masses * weight))

    def shares(self, theta: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        return (self.pool, "bin"), normalised(theta[..., 0, :] / self.bins.weight)

    def guides(self) -> dict[str, Guide]:
        zeros, ones = self.counts.swapaxes(0, 1) + self.prior_counts
        # Each curve is taken for a parabola, with the slope and the bend that it has at its centre.
        middle = 2 + (self.curves.shape[1] - 2) // 2
        centre, bend, slope = self.curves[:, [0, middle + 1, middle + 2]].T
        information = np.maximum(-2 * bend, 0)

        def selection(values: Values) -> Any:
            mean, sd = self.normal(values)
            precision = information + sd**-2
            return (information * centre + slope + mean / sd**2) / precision, precision**-0.5

        def shares(values: Values) -> Any:
            effect = values["selection_mean" if self.common else "selection"]
            return dirichlet_guide(ones, zeros, effect[..., None] * self.position)

        return {"shares": shares} if self.common else {"selection": selection, "shares": shares}
