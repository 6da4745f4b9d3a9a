"""Selection bias, with one distribution of selection probabilities for all areas."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from nonignorable.models.records.selection_model import SelectionModel

_MOST_SHARE_BETWEEN = 0.2


@dataclass(frozen=True, kw_only=True)
class HomogeneousSelection(SelectionModel):
    """Corrects for informative sampling, with the same bins and theta in every area.

    The records are sorted into bins by weight, and ``chance`` is 1 / a bin's weight::

        q ~ Beta(q_mean, q_concentration)                   in each area
        positive ~ Binomial(responded, q)
        bin counts given outcome y ~ Multinomial(chance * theta[y] / a[y])
        a[y] = sum(chance * theta[y])
        p = a0 q / (a0 q + a1 (1 - q))

    Given the outcome, the weights are assumed to be distributed alike in every area, and to
    account for all that makes the sample unlike the population.

    Parameters
    ----------
    bins, theta_prior, midpoints, population, shift
        As in `HeterogeneousSelection`, but the bins are cut from all the records together.
    priors
        ``q_mean`` is uniform, and each concentration t has density 1 / (1 + t)^2.
        ``selection_mean``, the log odds ratio of the outcome between the heaviest bin and the
        lightest, is Normal(0, 10). The ``"mle"`` prior has ``theta_concentration`` in its place.

    References
    ----------
    Choi, Nandram and Kim, "Bayesian predictive inference of small area proportions under selection
    bias", section 2.2.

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

    _pool = "pool"

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        found = super().notes(data, posterior)
        # The share of the variance of bin numbers, within outcomes, that lies between areas.
        counts = self._theta_prior(data).bins.counts[:, :2]
        sizes, at = counts.sum(axis=-1), np.arange(counts.shape[-1])
        away = at - (counts @ at).sum(axis=0)[:, None] / np.maximum(sizes.sum(axis=0), 1)[:, None]
        total = (counts * away**2).sum()
        between = ((counts * away).sum(axis=-1) ** 2 / np.maximum(sizes, 1)).sum()
        by_chance = np.count_nonzero(sizes) / max(sizes.sum(), 1)
        if between > (by_chance + _MOST_SHARE_BETWEEN) * total + 1e-9:
            found.append(
                "The weights are distributed very differently from area to area, against this "
                "model's assumption, so its correction may be far out. Use HeterogeneousSelection."
            )
        return found
