"""The likelihood of Choi, Nandram and Kim, in full and with q and theta summed out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from nonignorable.models.base import Values
from nonignorable.models.records.binned.shares import ThetaPrior, normalised
from nonignorable.numerics.curves import normal_mixture
from nonignorable.numerics.op import sloped

_MOST_CONCENTRATION = 1e8  # Far past this, differences of log gammas drown in rounding error.


def beta_shapes(values: Values) -> list[Any]:
    """The shapes of q's prior, from numbers, arrays or PyMC variables."""
    mean, concentration = values["q_mean"], values["q_concentration"]
    return [mean * concentration, (1 - mean) * concentration]


def log_ways(zeros: np.ndarray, ones: np.ndarray) -> np.ndarray:
    """The log binomial coefficient."""
    return -np.log1p(zeros + ones) - special.betaln(zeros + 1, ones + 1)


def log_sequence(a: Any, b: Any, zeros: Any, ones: Any, library: Any = special) -> Any:
    """log E[q^ones (1 - q)^zeros] for q ~ Beta(a, b), with SciPy or PyTensor as the `library`."""
    scale, log = (1 + ((a + b) / _MOST_CONCENTRATION) ** 4) ** -0.25, library.gammaln
    a, b = a * scale, b * scale
    return log(a + ones) - log(a) + log(b + zeros) - log(b) - log(a + b + ones + zeros) + log(a + b)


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
    pm.Binomial("positive", responded, q, observed=positive, dims="area")
    pm.Multinomial("bin_counts", sizes, normalised(masses), observed=counts, dims=dims)


def observe_collapsed(prior: ThetaPrior, values: Values, pooled: bool) -> None:
    """The same data given the hyperparameters. They reach the densities through tables."""
    positive, counts, dims = _observed(prior)
    tallies = np.column_stack([*prior.bins.outcomes, log_ways(*prior.bins.outcomes)])
    pm.CustomDist(
        "positive",
        *beta_shapes(values),
        pm.Data("tallies", tallies, dims=("area", "tally")),
        logp=lambda _, a, b, t: t[:, 2] + log_sequence(a, b, t[:, 0], t[:, 1], pt),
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
