"""The baseline: nonrespondents are like respondents."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from nonignorable.models.counts.workings.beta_family import CountModel
from nonignorable.models.counts.workings.dirichlet import DirichletForm


@dataclass(frozen=True)
class Ignorable(CountModel):
    """Beta-binomial hierarchies for the proportion and for the response rate.

    In each area, with each beta given by its mean and concentration::

        p ~ Beta(p_mean, p_concentration)
        response_rate ~ Beta(response_mean, response_concentration)
        responded ~ Binomial(sampled, response_rate)
        positive ~ Binomial(responded, p)

    Within an area, those who did not respond are assumed to be like those who did. With
    categories, ``p ~ Dirichlet(p_mean * p_concentration)`` and the answers are multinomial.

    Parameters
    ----------
    priors
        By default each mean is uniform, and each concentration t has density 1 / (1 + t)^2.

    References
    ----------
    Nandram and Choi, "Bayes empirical Bayes estimation of a proportion under nonignorable
    nonresponse", section 3.1, with gamma = 1.

    Examples
    --------
    >>> import nonignorable as ni
    >>> fit = ni.fit(ni.models.Ignorable(), ni.datasets.ncs(), seed=1)
    >>> print(fit.summary().loc["UCL", "mean"].round(2))
    0.22
    """

    name = "ignorable"
    assumption = "Within an area, those who did not respond are like those who did."
    source = "Nandram and Choi's expansion model, with gamma = 1"
    use = "As a baseline, or when there is good reason to think nonresponse harmless."

    _betas = ("p", "response")
    _kernel = "ignorable"
    _by_category = DirichletForm

    def build(self, data: Any) -> pm.Model:
        model, (a, b, c, d) = self._begin(self.prepare(data))
        with model:
            p = pm.Beta("p", a, b, dims="area")
            rate = pm.Beta("response_rate", c, d, dims="area")
            self._observe(model, p, rate, rate)
        return model

    @staticmethod
    def _rates(areas: Any) -> tuple[Any, Any]:
        return areas["response_rate"], areas["response_rate"]

    def _draw_areas(self, shapes: np.ndarray, table: np.ndarray, rng: Any) -> dict[str, np.ndarray]:
        a, b, c, d = shapes.T[:, :, None]
        positive, negative, missing = table.T
        return {
            "p": rng.beta(a + positive, b + negative),
            "response_rate": rng.beta(c + positive + negative, d + missing),
        }
