"""Nandram and Choi's expansion model: nonignorable, but centred on ignorable."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import digamma, gammainc, gammaincinv, gammaln

from nonignorable.models.base import Fitting
from nonignorable.models.counts.beta_family import CountModel
from nonignorable.models.counts.beta_hierarchy import central_slope
from nonignorable.models.priors import Prior
from nonignorable.numerics import marginals, op

_ONE_AREA = np.zeros((1, 3))


@dataclass(frozen=True)
class Expansion(CountModel):
    """Positives respond gamma times as often as negatives, with gamma centred on one.

    In each area, with each beta given by its mean and concentration::

        p ~ Beta(p_mean, p_concentration)
        pi ~ Beta(response_negative_mean, response_negative_concentration)
        gamma ~ Gamma(nu, nu),  jointly with pi truncated to gamma * pi < 1
        (positive, negative, missing) ~ Multinomial(sampled; p * phi, (1 - p) * pi, the rest)

    Here pi is ``response_negative``, phi = gamma * pi is ``response_positive``, and nu is
    ``gamma_concentration``. The truncation's normaliser depends on the hyperparameters and enters
    once for each area. ``fit.summary("gamma")`` includes Pr(gamma < 1).

    Positives may respond more or less often than negatives in an area, but not on average.

    Parameters
    ----------
    priors
        By default each mean is uniform, and each concentration t has density 1 / (1 + t)^2.

    References
    ----------
    Nandram and Choi, "Bayes empirical Bayes estimation of a proportion under nonignorable
    nonresponse", section 3.1.

    Examples
    --------
    >>> import nonignorable as ni
    >>> fit = ni.fit(ni.models.Expansion(), ni.datasets.ncs(), seed=1)
    >>> print(fit.summary("gamma").loc["UCL", "prob_below_one"].round(1))
    0.7
    """

    name = "expansion"
    assumption = (
        "Positives may respond more or less often than negatives in an area, but not on average."
    )

    _betas = ("p", "response_negative")
    _kernel = "along_ridge"

    def default_priors(self) -> dict[str, Prior]:
        return {**super().default_priors(), "gamma_concentration": Prior("UniformShrinkage")}

    def _shapes(self, values: Any) -> list[Any]:
        return [*super()._shapes(values), values["gamma_concentration"]]

    def build(self, data: Any) -> pm.Model:
        model, (a, b, c, d, nu) = self._begin(self.prepare(data))
        with model:
            p = pm.Beta("p", a, b, dims="area")
            # The truncated prior is the product of these two densities and the potential. Forward
            # sampling cannot see a potential, so the two variables draw from that whole product.
            pi = _rate("response_negative", c, d, nu, logp=_beta_logp, random=_draw_pi)
            phi = _rate("response_positive", pi, nu, logp=_flat_logp, random=_draw_phi)
            gamma = pm.Deterministic("gamma", phi / pi, dims="area")
            kept = op.differenced(marginals.expansion_normaliser, pt.stack([c, d, nu]), _ONE_AREA)
            jacobian = -pt.log(pi)
            pm.Potential("gamma_prior", _gamma_logp(gamma, nu) + jacobian - kept[0], dims="area")
            self._observe(model, p, phi, pi)
        return model

    def _fitting(self, data: Any) -> Fitting:
        # The collapsed likelihood's gradient takes eleven quadratures for each area.
        return replace(super()._fitting(data), nuts_collapses=False, nuts={"target_accept": 0.99})

    def _draw_areas(self, shapes: np.ndarray, table: np.ndarray, rng: Any) -> dict[str, np.ndarray]:
        draws = op.draw(marginals.ridge_draws, shapes, table, rng)
        names = ("p", "response_positive", "response_negative", "gamma")
        return {name: draws[..., at].copy() for at, name in enumerate(names)}

    def _draw_prior(self, shapes: np.ndarray, size: int, rng: Any) -> dict[str, np.ndarray]:
        a, b, c, d, nu = np.maximum(shapes, 1e-300)
        pi, gamma = _draw_truncated(c, d, nu, rng, size)
        rates = {"response_positive": gamma * pi, "response_negative": pi}
        return {"p": rng.beta(a, b, size), **rates, "gamma": gamma}

    def _context(self, data: Any, posterior: xr.Dataset, var: str) -> pd.DataFrame:
        table = super()._context(data, posterior, var)
        if var == "gamma":
            table["prob_below_one"] = (posterior["gamma"] < 1).mean(("chain", "draw")).values
        return table

    def _moment_start(self, data: Any) -> dict[str, float]:
        # A gamma that varied as much as the response rates do would have this concentration.
        start = super()._moment_start(data)
        mean, concentration = (start[f"response_negative_{x}"] for x in ("mean", "concentration"))
        return {**start, "gamma_concentration": min(mean * (concentration + 1) / (1 - mean), 1e3)}

    def _log_partition(self, shapes: np.ndarray) -> np.ndarray:
        # nu's statistic is log(gamma) - gamma + 1.
        nu = shapes[:, 4]
        scale = np.where(nu < 1e3, nu * (np.log(nu) - 1) - gammaln(nu), _stirling(nu, np))
        return super()._log_partition(shapes[:, :4]) - scale + _log_kept(shapes)

    def _prior_statistics(self, shapes: np.ndarray) -> np.ndarray:
        untruncated = [
            *super()._prior_statistics(shapes[:4]),
            digamma(shapes[4]) - np.log(shapes[4]),
        ]
        return untruncated + central_slope(_log_kept, shapes)


def _log_kept(shapes: np.ndarray) -> np.ndarray:
    return op.evaluate(marginals.expansion_normaliser, shapes[:, 2:], _ONE_AREA, False)[:, 0]


def _stirling(nu: Any, module: Any) -> Any:
    """The log of the Gamma(nu, nu) density at 1, for a nu so large that log-gammas cancel."""
    return 0.5 * module.log(nu / (2 * np.pi)) - 1 / (12 * nu)


def _gamma_logp(gamma: Any, nu: Any) -> Any:
    scale = pt.switch(nu < 1e3, nu * (pt.log(nu) - 1) - pt.gammaln(nu), _stirling(nu, pt))
    return scale + nu * (pt.log(gamma) - (gamma - 1)) - pt.log(gamma)


def _rate(name: str, *parameters: Any, **functions: Any) -> Any:
    return pm.CustomDist(
        name,
        *parameters,
        **functions,
        support_point=lambda variable, size, *_: pt.full(size, 0.8),
        default_transform=pm.distributions.transforms.logodds,
        dims="area",
    )


def _beta_logp(pi: Any, c: Any, d: Any, nu: Any) -> Any:
    return pm.logp(pm.Beta.dist(c, d), pi)


def _flat_logp(phi: Any, pi: Any, nu: Any) -> Any:
    return pt.switch((phi >= 0) & (phi <= 1), 0.0, -np.inf)


def _draw_truncated(c: Any, d: Any, nu: Any, rng: Any, size: Any) -> tuple[np.ndarray, np.ndarray]:
    """Draw pi and gamma by rejection, which keeps at least half: gamma's median is below 1."""
    pi, gamma = np.ones(size), np.full(size, np.inf)
    while (redo := gamma * pi >= 1).any():
        pi = np.where(redo, rng.beta(c, d, size), pi)
        gamma = np.where(redo, rng.gamma(nu, 1 / nu, size), gamma)
    return pi, gamma


def _draw_pi(c: Any, d: Any, nu: Any, rng: Any, size: Any) -> np.ndarray:
    return _draw_truncated(c, d, nu, rng, size)[0]


def _draw_phi(pi: Any, nu: Any, rng: Any, size: Any) -> np.ndarray:
    kept = gammainc(nu, nu / np.maximum(pi, 1e-250))
    return np.minimum(pi * gammaincinv(nu, kept * rng.random(size)) / nu, 1.0)
