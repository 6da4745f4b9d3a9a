"""Counts of clustered records, which are worth fewer independent ones by a design effect.

The log likelihood is that of independent records over the effect, so it is a pseudo-likelihood.
Predictions are beta-binomial or Dirichlet-multinomial, with the variance multiplied by the effect.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from nonignorable.models.records.binned.simplex import from_logs, log_gammas


def _scattered(size: Any, chances: Any, effect: Any) -> Any:
    concentration = pt.maximum(size - effect, 1e-3) / pt.maximum(effect - 1, 1e-9)
    return from_logs(log_gammas(chances * concentration[..., None]), chances)


def binomial(name: str, *parameters: Any, **options: Any) -> Any:
    """Declare a count, given its size, chance and design effect."""

    def logp(value: Any, n: Any, q: Any, effect: Any) -> Any:
        return pm.logp(pm.Binomial.dist(n, q), value) / effect

    def dist(n: Any, q: Any, effect: Any, size: Any) -> Any:
        return pm.Binomial.dist(n, _scattered(n, pt.stack([q, 1 - q], axis=-1), effect)[..., 0])

    definition = {"logp": logp, "dist": dist, "class_name": "ClusteredBinomial"}
    return pm.CustomDist(name, *parameters, **definition, **options)


def multinomial(name: str, *parameters: Any, **options: Any) -> Any:
    """Declare counts, given their total, chances and design effect."""

    def logp(value: Any, n: Any, chances: Any, effect: Any) -> Any:
        return pm.logp(pm.Multinomial.dist(n, chances), value) / effect

    def dist(n: Any, chances: Any, effect: Any, size: Any) -> Any:
        return pm.Multinomial.dist(n, _scattered(n, chances, effect))

    definition = {"logp": logp, "dist": dist, "class_name": "ClusteredMultinomial"}
    return pm.CustomDist(name, *parameters, signature="(),(u),()->(u)", **definition, **options)
