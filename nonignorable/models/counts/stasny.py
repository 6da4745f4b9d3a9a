"""Stasny's model: positives and negatives respond at separate rates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import betaincinv

from nonignorable.models.base import Fitting
from nonignorable.models.counts.workings.beta_family import CountModel
from nonignorable.models.counts.workings.dirichlet import StasnyForm
from nonignorable.numerics import marginals, op

_AREA_VARIABLES = ("p", "response_positive", "response_negative")


@dataclass(frozen=True)
class Stasny(CountModel):
    """Separate response rates for positives and negatives, each with a beta hierarchy.

    In each area, with each beta given by its mean and concentration::

        p ~ Beta(p_mean, p_concentration)
        response_positive ~ Beta(response_positive_mean, response_positive_concentration)
        response_negative ~ Beta(response_negative_mean, response_negative_concentration)
        (positive, negative, missing)
            ~ Multinomial(sampled; p * response_positive, (1 - p) * response_negative, the rest)

    Each answer may have its own response rate, and each rate is similar across areas.
    The data say little about which rate is higher, so the posterior can have a mode for each.
    With categories, ``p ~ Dirichlet(p_mean * p_concentration)``, and ``response_positive`` and its
    hyperparameters have a value for each category.

    Parameters
    ----------
    priors
        By default each mean is uniform, and each concentration t has density 1 / (1 + t)^2.

    References
    ----------
    Stasny (1991), as set out in section 2 of Omar and Augustin (2019), "Estimation of
    classification probabilities in small domains accounting for nonresponse relying on imprecise
    probability".

    Examples
    --------
    >>> import nonignorable as ni
    >>> fit = ni.fit(ni.models.Stasny(), ni.datasets.ncs(), seed=1)
    >>> print(fit.summary().loc["UCH", "mean"].round(2))
    0.28
    """

    name = "stasny"
    assumption = (
        "Each answer may have its own response rate, and each rate is similar across areas."
    )
    source = "Stasny (1991), as set out by Omar and Augustin (2019)"
    use = "To follow those papers, knowing that the hierarchy alone decides the correction."

    _betas = _AREA_VARIABLES
    _kernel = "stasny"
    _by_category = StasnyForm

    def build(self, data: Any) -> pm.Model:
        model, (a, b, c1, d1, c0, d0) = self._begin(self.prepare(data))
        with model:
            p = pm.Beta("p", a, b, dims="area")
            positive_rate = pm.Beta("response_positive", c1, d1, dims="area")
            negative_rate = pm.Beta("response_negative", c0, d0, dims="area")
            self._observe(model, p, positive_rate, negative_rate)
        return model

    def _fitting(self, data: Any) -> Fitting:
        return replace(super()._fitting(data), multimodal=True)

    def _kernels(self, table: np.ndarray) -> dict[Any, Any]:
        large = marginals.is_large(table)[:, None]
        both = {marginals.stasny: ~large, marginals.along_ridge: large}
        return both if large.any() else super()._kernels(table)

    def _draw_areas(self, shapes: np.ndarray, table: np.ndarray, rng: Any) -> dict[str, np.ndarray]:
        large = marginals.is_large(table)
        positive, negative, missing = table.T
        a, b, c1, d1, c0, d0 = shapes.T[:, :, None]
        # With the hyperparameters fixed, stratifying removes most of the Monte Carlo error of p.
        stratify = bool((shapes == shapes[0]).all() and shapes[0, :2].sum() < 1e6)
        size = (len(shapes), len(table))
        uniforms = _stratified(size, rng) if stratify else rng.random(size)
        hidden = marginals.latent_quantiles(shapes, np.where(large[:, None], 0, table), uniforms)
        a, b = a + (positive + hidden), b + (negative + missing - hidden)
        areas = {
            "p": betaincinv(a, b, _stratified(size, rng)) if stratify else rng.beta(a, b),
            "response_positive": rng.beta(c1 + positive, d1 + hidden),
            "response_negative": rng.beta(c0 + negative, d0 + (missing - hidden)),
        }
        if large.any():
            draws = op.draw(marginals.ridge_draws, shapes, table[large], rng)
            for at, name in enumerate(_AREA_VARIABLES):
                areas[name][:, large] = draws[..., at]
        return areas


def _stratified(size: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Uniform draws that put one in each equal slice of (0, 1), shuffled within each column."""
    return rng.permuted((np.arange(size[0])[:, None] + rng.random(size)) / size[0], axis=0)
