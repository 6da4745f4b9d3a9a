"""Selection bias, with each area's own distribution of selection probabilities."""

from dataclasses import dataclass
from typing import Any

import pymc as pm

from nonignorable.models.priors import Prior
from nonignorable.models.records.binned.base import THETA_PRIORS, SelectionModel
from nonignorable.models.records.binned.declare import observe
from nonignorable.models.records.binned.proportion import beta_shapes


@dataclass(frozen=True, kw_only=True)
class HeterogeneousSelection(SelectionModel):
    """Corrects for informative sampling, with bins and theta of each area's own.

    An area's records are sorted into bins by weight, and ``chance`` is 1 / a bin's weight.
    ``theta[y]`` holds the population's shares of the bins among those with outcome y::

        q ~ Beta(q_mean, q_concentration)
        positive ~ Binomial(responded, q)
        bin counts given outcome y ~ Multinomial(chance * theta[y] / a[y])
        a[y] = sum(chance * theta[y])
        p = a0 q / (a0 q + a1 (1 - q))

    By default the areas' selection effects are pooled. With ``position`` running in step with the
    weight, from 0 in the lightest bin to 1 in the heaviest::

        selection ~ Normal(selection_mean, variance 1 / selection_concentration)
        theta[1] is proportional to theta[0] * exp(selection * position)

    The weights are assumed to account for all that makes the sample unlike the population.

    Parameters
    ----------
    bins
        The number of quantile bins; tied weights may leave fewer. Or the weights that fixed bins
        stand for, in ascending order: each record goes to the nearest, as a ratio.
    theta_prior
        ``"tilted"``, as above; or the paper's ``"mle"``, a Dirichlet around each area's own
        estimate with concentration ``theta_concentration``, which uses the data twice.
    midpoints
        Whether a quantile bin stands for the midpoint of its probabilities, as in the paper,
        rather than for its mean weight.
    population
        A column that gives the size of each record's area, for ``p_population``. By default the
        sizes are estimated by the sums of the weights.
    shift
        The mean and sd of a normal shift in the log odds of records with no outcome, from those of
        respondents in the same bin. One number is a shift known exactly.
    clusters
        Whether to allow for any clusters that the records name, by dividing each area's log
        likelihood by a design effect. False takes the records as independent, as the paper does.
    pooled
        False fits each area alone, with no hyperparameters: q is uniform, and ``selection`` is
        Normal(0, 10) or the area has its own ``theta_concentration``.
    priors
        ``q_mean`` is uniform, ``selection_mean`` is Normal(0, 10), and each concentration t has
        density 1 / (1 + t)^2.

    References
    ----------
    Choi, Nandram and Kim, "Bayesian predictive inference of small area proportions under selection
    bias", section 3. The tilted prior, the shift and the allowance for clusters are ours.

    Examples
    --------
    >>> import nonignorable as ni
    >>> units = ni.studies.selection_sample(1, heterogeneous=True).data
    >>> fit = ni.fit(ni.models.HeterogeneousSelection(population="population"), units, seed=1)
    >>> bool((fit.summary("p")["mean"] < fit.summary("q")["mean"]).all())
    True
    """

    pooled: bool = True

    name = "heterogeneous-selection"
    assumption = "The weights account for all that makes an area's sample unlike its population."
    source = "Choi, Nandram and Kim. The default prior on theta is this library's."
    use = "For a binary outcome whose survey weights may be related to it."

    def default_priors(self) -> dict[str, Prior]:
        priors = {
            "q_mean": Prior("Beta", alpha=1, beta=1),
            "q_concentration": Prior("UniformShrinkage"),
            **THETA_PRIORS[self.theta_prior].hyperpriors(common=False),
        }
        return priors if self.pooled else {}

    def build(self, data: Any) -> pm.Model:
        model, prior, hyperparameters = self._begin(data)
        with model:
            weight = pm.Data("bin_weight", prior.bins.weight, dims=("area", "bin"))
            q = pm.Beta("q", *beta_shapes(hyperparameters), dims="area")
            theta = prior.declare(hyperparameters, weight)
            theta = pm.Deterministic("theta", theta, dims=("area", "outcome", "bin"))
            observe(prior, q, theta / weight[:, None])

            a0 = pm.Deterministic("a0", (theta[:, 0] / weight).sum(axis=-1), dims="area")
            a1 = pm.Deterministic("a1", (theta[:, 1] / weight).sum(axis=-1), dims="area")
            for name in prior.proportions:
                pm.Deterministic(name, a0 * q / (a0 * q + a1 * (1 - q)), dims="area")
        return model
