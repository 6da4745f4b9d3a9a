"""The likelihood of Choi, Nandram and Kim, in full and with q and theta summed out."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from nonignorable.models.base import Values
from nonignorable.models.records.binned import clustered
from nonignorable.models.records.binned.proportion import beta_binomial, beta_shapes, tallies
from nonignorable.models.records.binned.shares import ThetaPrior, normalised
from nonignorable.numerics.curves import normal_mixture
from nonignorable.numerics.op import sloped


def _observed(prior: ThetaPrior) -> tuple[Any, Any, tuple[str, ...]]:
    """The positives, the bin counts, and the dimensions of those."""
    dims = (prior.pool, "outcome", "bin")
    positive = pm.Data("observed_positive", prior.bins.outcomes[1], dims="area")
    return positive, pm.Data("observed_bin_counts", prior.bins.pooled_counts, dims=dims), dims


def observe(prior: ThetaPrior, q: Any, masses: Any) -> None:
    """The positives are binomial. Given its outcome, a record's bin has a chance like `masses`."""
    positive, counts, dims = _observed(prior)
    responded = pm.Data("responded", prior.bins.outcomes.sum(axis=0), dims="area")
    sizes = pm.Data("outcome_counts", prior.bins.pooled_counts.sum(axis=-1), dims=dims[:-1])
    if (prior.bins.effect == 1).all():
        pm.Binomial("positive", responded, q, observed=positive, dims="area")
        pm.Multinomial("bin_counts", sizes, normalised(masses), observed=counts, dims=dims)
    else:
        effect = pm.Data("design_effect", prior.bins.effect, dims="area")
        clustered.binomial("positive", responded, q, effect, observed=positive, dims="area")
        if prior.common:
            effect = pm.Data("pool_design_effect", prior.bins.pooled_effect, dims="pool")
        chances, effect = normalised(masses), effect[:, None]
        clustered.multinomial("bin_counts", sizes, chances, effect, observed=counts, dims=dims)


def observe_collapsed(prior: ThetaPrior, values: Values, pooled: bool) -> None:
    """The same data given the hyperparameters. They reach the densities through tables."""
    positive, counts, dims = _observed(prior)
    pm.CustomDist(
        "positive",
        *beta_shapes(values),
        pm.Data("tallies", tallies(prior.bins.outcomes, prior.bins.effect), dims=("area", "tally")),
        logp=lambda _, a, b, table: beta_binomial(a, b, table, pt),
        signature="(),(),(c)->()",
        dtype="int64",
        observed=positive,
        dims="area",
    )
    if pooled:
        pm.CustomDist(
            "bin_counts",
            pt.stack(prior.normal(values)),
            pm.Data("curves", prior.curves, dims=(prior.pool, "coefficient")),
            counts,  # Only tells PyMC the shape of a pool's counts.
            logp=lambda _, pair, table, __: sloped(normal_mixture, pair.ravel(), table),
            signature="(k),(c),(y,u)->(y,u)",
            dtype="int64",
            observed=counts,
            dims=dims,
        )
