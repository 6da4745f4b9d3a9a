"""What both response models start from: a plain logistic regression, and area intercepts."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from nonignorable.models.records.continuous.records import Records, area_sums


def _logistic(u: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """The maximum likelihood estimate, its information, and whether it is finite."""
    estimate = np.zeros(u.shape[1])
    for _ in range(100):
        chance = expit(u @ estimate)
        information = (u.T * (chance * (1 - chance) + 1e-12)) @ u
        step = np.linalg.solve(information, u.T @ (share - chance))
        move = np.abs(u @ step).max()
        estimate = estimate + step / max(1.0, move / 3)
        if move < 1e-8:
            return estimate, information, bool(np.linalg.eigvalsh(information)[0] > 1e-4)
    return estimate, information, False


class Pilot:
    """A logistic regression of response on the covariates, which centres and scales the sampler.

    Attributes
    ----------
    estimate, root
        The coefficients, and an upper triangular root of their covariance.
    separated
        Whether some kind of unit always responded, or never did. The estimate would be infinite,
        so half a respondent and half a nonrespondent for each coefficient are spread over them all.
    used
        The units from which response is learned: nobody, if everyone responded.
    log_odds
        Each unit's fitted log odds, with a rough effect of its area.
    """

    def __init__(self, records: Records) -> None:
        u, area, areas = records.u, records.area, records.areas
        share, width = records.responded.astype(float), u.shape[1]
        self.used = np.full(len(u), not records.responded.all())
        self.estimate, information, finite = _logistic(u, share)
        self.separated = not finite
        if self.separated:
            extra = width / len(u)
            self.estimate, information, _ = _logistic(u, (share + extra / 2) / (1 + extra))
        self.root = np.linalg.inv(np.linalg.cholesky(information).T)

        effect = np.zeros(areas)
        for _ in range(30):
            self.log_odds = u @ self.estimate + effect[area]
            chance = expit(self.log_odds)
            weight = chance * (1 - chance) + 1e-12
            known = area_sums(weight, area, areas)
            score = area_sums(share - chance, area, areas)
            effect += np.clip((score - effect) / (known + 1), -1, 1)
        self._information = known * self.used.any()
        self._own = effect * (1 + 1 / known)
        self._means = area_sums(u * weight[:, None], area, areas) / known[:, None]

    def rough_information(self, records: Records, columns: np.ndarray) -> np.ndarray:
        """By area, the information about coefficients of these columns, at the pooled fit."""
        chance = expit(records.u @ self.estimate)
        weighted = columns * (chance * (1 - chance) * self.used.any())[:, None]
        return area_sums(weighted[:, :, None] * columns[:, None], records.area, records.areas)

    def declare(self, width: np.ndarray, area_sd: Any, *, centred: bool) -> tuple[Any, ...]:
        """Add the coefficients and the area effects to the enclosing model.

        The coefficients are ``estimate + root @ z`` with ``z ~ Normal(0, width)``, and the effects
        are ``Normal(0, area_sd)``. Each is sampled in rough conditional sds, which suits small
        and large areas alike. If nothing else enters the log odds, the effects can also be
        `centred` on rough conditional means. Returns z, the coefficients and the effects.
        """
        prior_sd = pm.Data("response_width", width, dims="response_basis")
        # Other terms take up some information, and overstating it would bring back the funnel.
        known = self._information if centred else self._information / 4
        information = pm.Data("response_information", known, dims="area")
        first = pm.Data("response_first", np.eye(len(width))[0], dims="response_basis")
        variance = area_sd**2
        between = first * variance * information.mean()
        error = (1 / (1 + between) + prior_sd**-2) ** -0.5
        z = error * pm.Normal("response_raw", 0, prior_sd / error, dims="response_basis")
        moved = (pm.Data("response_root", self.root) * z).sum(axis=1)
        narrowing, centre = pt.sqrt(1 + variance * information), 0.0
        if centred:
            gap = pm.Data("response_own", self._own, dims="area")
            gap -= (pm.Data("response_means", self._means) * moved).sum(axis=1)
            centre = area_sd * information * gap / narrowing
        raw = pm.Normal("response_effect_raw", -centre, narrowing, dims="area")
        estimate = pm.Data("response_estimate", self.estimate, dims="response_basis")
        return z, estimate + moved, area_sd * (raw + centre) / narrowing
