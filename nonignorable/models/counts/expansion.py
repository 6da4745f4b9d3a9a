"""Nandram and Choi's expansion model: nonignorable, and expanded about ignorable."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import digamma, gammainc, gammaincinv, gammaln

from nonignorable.models.base import Fitting
from nonignorable.models.counts.workings.beta_family import CountModel
from nonignorable.models.counts.workings.beta_hierarchy import central_slope
from nonignorable.models.priors import Prior
from nonignorable.numerics import marginals, op

_ONE_AREA = np.zeros((1, 3))


@dataclass(frozen=True)
class Expansion(CountModel):
    """Positives respond gamma times as often as negatives, with gamma near or below one.

    In each area, with each beta given by its mean and concentration::

        p ~ Beta(p_mean, p_concentration)
        pi ~ Beta(response_negative_mean, response_negative_concentration)
        gamma ~ Gamma(nu, nu),  jointly with pi truncated to gamma * pi < 1
        (positive, negative, missing) ~ Multinomial(sampled; p * phi, (1 - p) * pi, the rest)

    Here pi is ``response_negative``, phi = gamma * pi is ``response_positive``, and nu is
    ``gamma_concentration``. The truncation's normaliser depends on the hyperparameters and enters
    once for each area. ``fit.summary("gamma")`` includes Pr(gamma < 1).

    Positives probably respond less often than negatives. Gamma(nu, nu) has mean 1, but the
    truncation cuts off only its high values, so gamma's mean is below 1 (0.69 under the default
    priors) and p tends to lie above the respondents' share, whichever outcome is called positive.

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
        "Positives probably respond less often than negatives, which tends to raise the estimates: "
        "the ratio of their rates varies about one, but is cut off where a rate would pass 100%."
    )
    source = "Nandram and Choi, Bayes empirical Bayes estimation under nonignorable nonresponse"
    use = "To follow that paper, knowing that its prior leans towards higher estimates."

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
            # The joint prior is the product of these two densities. The second holds the gamma
            # density, the Jacobian and the normaliser: forward sampling cannot see a potential.
            pi = _rate("response_negative", "TiltedBeta", (c, d, nu), _beta_logp, _draw_pi)
            phi = _rate("response_positive", "TruncatedGamma", (pi, c, d, nu), _phi_logp, _draw_phi)
            pm.Deterministic("gamma", phi / pi, dims="area")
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

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        lean = (
            f"In this fit positives respond {float(posterior['gamma'].mean()):.2f} times as often "
            "as negatives, on average over the areas. The prior leans below 1, since it cuts off "
            "only high ratios. That tends to raise the estimates, whichever outcome is called "
            "positive."
        )
        return [*super().notes(data, posterior), lean]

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


def _rate(name: str, shown_as: str, parameters: Any, logp: Any, random: Any) -> Any:
    return pm.CustomDist(
        name,
        *parameters,
        logp=logp,
        random=random,
        class_name=shown_as,
        support_point=lambda variable, size, *_: pt.full(size, 0.8),
        default_transform=pm.distributions.transforms.logodds,
        dims="area",
    )


def _beta_logp(pi: Any, c: Any, d: Any, nu: Any) -> Any:
    return pm.logp(pm.Beta.dist(c, d), pi)


def _phi_logp(phi: Any, pi: Any, c: Any, d: Any, nu: Any) -> Any:
    shapes = pt.stack([c, d, nu]).ravel()
    kept = op.differenced(marginals.expansion_normaliser, shapes, _ONE_AREA)[0]
    jacobian = -pt.log(pi)
    return pt.switch((phi >= 0) & (phi <= 1), _gamma_logp(phi / pi, nu) + jacobian - kept, -np.inf)


def _draw_truncated(c: Any, d: Any, nu: Any, rng: Any, size: Any) -> tuple[np.ndarray, np.ndarray]:
    """Draw pi and gamma by rejection, which keeps at least half: gamma's median is below 1."""
    pi, gamma = np.ones(size), np.full(size, np.inf)
    while (redo := gamma * pi >= 1).any():
        pi = np.where(redo, rng.beta(c, d, size), pi)
        gamma = np.where(redo, rng.gamma(nu, 1 / nu, size), gamma)
    return pi, gamma


def _draw_pi(c: Any, d: Any, nu: Any, rng: Any, size: Any) -> np.ndarray:
    return np.maximum(_draw_truncated(c, d, nu, rng, size)[0], 1e-250)  # Gamma is phi / pi.


def _draw_phi(pi: Any, c: Any, d: Any, nu: Any, rng: Any, size: Any) -> np.ndarray:
    kept = gammainc(nu, nu / np.maximum(pi, 1e-250))
    return np.minimum(pi * gammaincinv(nu, kept * rng.random(size)) / nu, 1.0)
