"""The paper's "MLE" prior on theta."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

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
from nonignorable.numerics import op
from nonignorable.numerics.curves import fit_curves, normal_mixture
from nonignorable.numerics.intercept import draw_shares, family_of, tabulate


class Centred(ThetaPrior):
    """Each theta is Dirichlet around its own maximum likelihood estimate.

    One more record, spread as the pool's records are, keeps it proper when a bin is empty. Being
    made from an area's own outcomes, it cannot predict them, so it has no `arrangement_curves`.
    """

    notes = (
        "The 'mle' prior is centred on the data, which so count twice: intervals leave out most "
        "of the uncertainty in the selection correction.",
    )

    def __init__(self, bins: Bins, common: bool = False) -> None:
        super().__init__(bins, common)
        self.log_chance = np.log(bins.weight[:, None, :1] / bins.weight[:, None]).round(DIGITS)
        self.centre = normalised((self.counts + bins.share[:, None]) * np.exp(-self.log_chance))

    @staticmethod
    def hyperpriors(common: bool) -> dict[str, Prior]:
        return {"theta_concentration": Prior("UniformShrinkage")}

    def declare(self, values: Values, weight: Any) -> Any:
        concentration = values.get("theta_concentration")
        if concentration is None:  # Unpooled, each area has its own.
            own = Prior("UniformShrinkage").variable("theta_concentration", "area")
            concentration = own[:, None]
        centre = pm.Data("theta_centre", self.centre, dims=(self.pool, "outcome", "bin"))
        shares = simplex.dirichlet("shares", centre, concentration, pool=self.pool)
        return normalised(shares * (centre > 0))  # A saved fit may hold filler in unused bins.

    def normal(self, values: Values) -> list[Any]:
        return [np.log(values["theta_concentration"]), 0.0]

    def _family(self, counts: np.ndarray) -> np.ndarray:
        return family_of(counts.shape, ones=counts, more_zeros=self.centre, offsets=self.log_chance)

    @cached_property
    def curves(self) -> np.ndarray:
        def height(at: np.ndarray) -> np.ndarray:
            by_outcome = tabulate(self._family(self.counts), at.repeat(2, axis=1))
            return self.orderings + by_outcome[:, 0::2] + by_outcome[:, 1::2]

        return fit_curves(height, np.full(len(self.counts), 4.0), 20.0, 64)

    def draw(self, values: Values, seen: bool, rng: np.random.Generator) -> dict[str, np.ndarray]:
        if "theta_concentration" in values:
            at = self.normal(values)[0][:, None].repeat(len(self.counts), axis=1)
            return {"theta": self.theta(at, self.counts * seen, rng)}
        size = len(values["q_mean"])
        at = self._own_logs(size, rng) if seen else rng.logistic(size=(size, len(self.counts)))
        return {"theta_concentration": np.exp(at), "theta": self.theta(at, self.counts * seen, rng)}

    def _own_logs(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draw each pool's log concentration on a fine grid, under the prior 1 / (1 + t)^2."""
        grid, step = np.linspace(-16, 24, 2001, retstep=True)
        heights = op.evaluate(normal_mixture, pairs(grid, 0.0), self.curves)[..., 0]
        heights += (grid - 2 * np.logaddexp(0, grid))[:, None]
        chances = normalised(np.exp(heights - heights.max(axis=0)).T)
        drawn = np.column_stack([rng.choice(grid, size, p=own) for own in chances])
        return drawn + step * rng.uniform(-0.5, 0.5, drawn.shape)

    def theta(self, log_concentration: np.ndarray, counts: np.ndarray, rng: Any) -> np.ndarray:
        """Draw theta (n, pool, outcome, bin), given the values (n, pool) and the pools' counts."""

        def finish(masses: np.ndarray) -> np.ndarray:
            return normalised(masses[:, :, 0]).reshape(len(masses), *counts.shape)

        return draw_shares(self._family(counts), log_concentration.repeat(2, axis=1), rng, finish)

    def shares(self, theta: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        return (self.pool, "outcome", "bin"), theta

    def guides(self) -> dict[str, Guide]:
        def shares(values: Values) -> Any:
            zeros = values["theta_concentration"][..., None, None] * self.centre
            return dirichlet_guide(self.counts, zeros, self.log_chance)

        return {"shares": shares}
