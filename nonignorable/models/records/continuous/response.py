"""What both response models start from: a plain logistic regression, and area intercepts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from nonignorable.models.coordinates import attach
from nonignorable.models.parts.anchored import Anchored, conditional
from nonignorable.models.records.continuous.observed import held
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
        What each unit's response counts for: its `worth`, or nothing if everyone responded.
    log_odds
        Each unit's fitted log odds, with a rough effect of its area.
    """

    def __init__(self, records: Records, worth: Any) -> None:
        u, area, areas = records.u, records.area, records.areas
        share, width = records.responded.astype(float), u.shape[1]
        self.used = np.full(len(u), float(not records.responded.all())) * worth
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
        self._information = area_sums(weight * self.used, area, areas)
        self._own = effect * (1 + 1 / known)
        self._means = area_sums(u * weight[:, None], area, areas) / known[:, None]

    def rough_information(self, records: Records, columns: np.ndarray) -> np.ndarray:
        """By area, the information about coefficients of these columns, at the pooled fit."""
        chance = expit(records.u @ self.estimate)
        weighted = columns * (chance * (1 - chance) * self.used.any())[:, None]
        return area_sums(weighted[:, :, None] * columns[:, None], records.area, records.areas)

    def declare(
        self, width: np.ndarray, area_sd: Any, *, shift: Any = 0.0, centred: bool
    ) -> tuple[Any, Any]:
        """Declare the coefficients, and the area effects, which are ``Normal(0, area_sd)``.

        The coefficients are ``estimate + shift + root @ z`` with ``z ~ Normal(0, width)``. Both are
        sampled in rough conditional sds, which suits small and large areas alike. If nothing else
        enters the log odds, the effects can also be `centred` on rough conditional means.
        """
        # Other terms take up some information, and overstating it would bring back the funnel.
        known = self._information if centred else self._information / 4
        estimate, root, prior_sd, information = held([self.estimate, self.root, width, known])
        covariance = (root * prior_sd**2) @ root.T
        name, mean = "response_basis_coefficient", estimate + shift
        coefficients = pm.MvNormal(name, mean, covariance, dims="response_basis")
        rough = Anchored(known * self._own * centred, known)
        effect = pm.Normal("response_effect", 0, area_sd, dims="area", default_transform=rough)
        first, own, means = held([np.eye(len(width))[0], self._own, self._means])

        def place(model: pm.Model, standard: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
            error = (1 / (1 + first * area_sd**2 * information.mean()) + prior_sd**-2) ** -0.5
            moved = (root * error * standard[name]).sum(axis=1)
            pull = information * (own - (means * moved).sum(axis=1)) if centred else 0.0
            centre, scale = conditional(0.0, area_sd, pull, information)
            values = {name: mean + moved, effect.name: centre + scale * standard[effect.name]}
            return values, pt.log(error * root.diagonal()).sum() + pt.log(scale).sum()

        attach(place)
        return coefficients, effect
