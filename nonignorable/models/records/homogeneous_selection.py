"""Selection bias, with one distribution of selection probabilities for all areas."""

from dataclasses import dataclass
from typing import Any

import pymc as pm

from nonignorable.models.priors import Prior
from nonignorable.models.records.binned.base import THETA_PRIORS, SelectionModel
from nonignorable.models.records.binned.declare import observe
from nonignorable.models.records.binned.proportion import beta_shapes


@dataclass(frozen=True, kw_only=True)
class HomogeneousSelection(SelectionModel):
    """Corrects for informative sampling, with the same bins and theta in every area.

    The records are sorted into bins by weight, and ``chance`` is 1 / a bin's weight::

        q ~ Beta(q_mean, q_concentration)                   in each area
        positive ~ Binomial(responded, q)
        bin counts given outcome y ~ Multinomial(chance * theta[y] / a[y])
        a[y] = sum(chance * theta[y])
        p = a0 q / (a0 q + a1 (1 - q))

    ``theta[y]`` holds the population's shares of the bins among those with outcome y. Given the
    outcome, the weights are assumed to be distributed alike in every area, and to account for all
    that makes the sample unlike the population.

    Parameters
    ----------
    bins, theta_prior, midpoints, population, shift, clusters
        As in `HeterogeneousSelection`, but the bins are cut from all the records together.
    priors
        ``q_mean`` is uniform, and each concentration t has density 1 / (1 + t)^2.
        ``selection_mean``, the log odds ratio of the outcome between the heaviest bin and the
        lightest, is Normal(0, 10). The ``"mle"`` prior has ``theta_concentration`` in its place.

    References
    ----------
    Choi, Nandram and Kim, "Bayesian predictive inference of small area proportions under selection
    bias", section 2.2, which reviews their model of 2017. The tilted prior, the shift and the
    allowance for clusters are ours.

    Examples
    --------
    >>> import nonignorable as ni
    >>> units = ni.studies.selection_sample(1).data
    >>> fit = ni.fit(ni.models.HomogeneousSelection(), units, seed=1)
    >>> fit.hyperparameters["selection_mean"] < 0  # Positives have the lighter weights.
    True
    """

    name = "homogeneous-selection"
    assumption = (
        "The weights account for all that makes the sample unlike the population and, given the "
        "outcome, are distributed alike in every area."
    )
    source = "Choi, Nandram and Kim. The default prior on theta is this library's."
    use = "As the heterogeneous model, if one sampling design holds in all the areas."

    _common = True

    def default_priors(self) -> dict[str, Prior]:
        return {
            "q_mean": Prior("Beta", alpha=1, beta=1),
            "q_concentration": Prior("UniformShrinkage"),
            **THETA_PRIORS[self.theta_prior].hyperpriors(common=True),
        }

    def build(self, data: Any) -> pm.Model:
        model, prior, hyperparameters = self._begin(data)
        with model:
            weight = pm.Data("bin_weight", prior.bins.weight, dims=("pool", "bin"))
            q = pm.Beta("q", *beta_shapes(hyperparameters), dims="area")
            theta = prior.declare(hyperparameters, weight)[0]  # All the areas are one pool.
            theta = pm.Deterministic("theta", theta, dims=("outcome", "bin"))
            observe(prior, q, theta / weight[:, None])

            a0 = pm.Deterministic("a0", (theta[0] / weight).sum())
            a1 = pm.Deterministic("a1", (theta[1] / weight).sum())
            for name in prior.proportions:
                pm.Deterministic(name, a0 * q / (a0 * q + a1 * (1 - q)), dims="area")
        return model
