"""Area effects whose spread differs by category, since a rare answer's log odds often vary most.

An area's effects are independent normals less their mean. Their variances add to what equal ones
would, so ``area_sd`` keeps its meaning, and ``area_variance_share`` deals that sum among them.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform

from nonignorable.models.base import Values

SHARE = "area_variance_share"
_EVENNESS = 2.0
"""The Dirichlet prior's shape. Above 1, it keeps any two answers from being locked together."""


def variances(values: Any, size: int) -> Any:
    """By category, from a PyMC model or from draws. Two categories cannot be told apart."""
    share = values[SHARE] if SHARE in values else np.full(size, 1 / size)
    return values["area_sd"][..., None] ** 2 * (size / 2) * share


def declare(size: int) -> Any:
    """Declare the effects in the enclosing model, which has `area_sd`. Returns `variances`."""
    if size > 2:
        pm.Dirichlet(SHARE, np.full(size, _EVENNESS), dims="category")
    found = variances(pm.modelcontext(None), size)
    pm.CustomDist(
        "area_effect",
        found,
        logp=_log_density,
        random=centred_normals,
        support_point=lambda _, size, found: pt.zeros((*tuple(size), found.shape[-1])),
        signature="(k)->(k)",
        class_name="CentredNormal",
        default_transform=ZeroSumTransform([-1]),
        dims=("area", "category"),
    )
    return found


def draw_shares(draws: int, size: int, rng: np.random.Generator) -> Values:
    """Draws from the prior of the categories' shares of the variance."""
    return {SHARE: rng.dirichlet(np.full(size, _EVENNESS), draws)} if size > 2 else {}


def centred_normals(variances: np.ndarray, rng: np.random.Generator, size: Any) -> np.ndarray:
    """Draw effects, of the shape `size` and then by category."""
    shape = variances.shape if size is None else (*size, variances.shape[-1])
    drawn = rng.normal(size=shape) * np.sqrt(variances)
    return drawn - drawn.mean(axis=-1, keepdims=True)


def _log_density(effects: Any, variances: Any) -> Any:
    """On the plane where the effects add to zero, with the mean that they lost integrated out."""
    size, precision = effects.shape[-1], (1 / variances).sum(axis=-1)
    lost = (effects / variances).sum(axis=-1) / precision
    squares = ((effects - lost[..., None]) ** 2 / variances).sum(axis=-1)
    volume = pt.log(2 * np.pi * variances).sum(axis=-1) + pt.log(precision / (2 * np.pi * size))
    return -(squares + volume) / 2
