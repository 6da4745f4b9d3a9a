"""From an area's underlying proportion to its sample's and its population's."""

import numpy as np
import xarray as xr

from nonignorable.data.counts import Counts
from nonignorable.models.base import BY_AREA


def draw_unseen(
    counts: Counts, p: np.ndarray, missing_p: np.ndarray, rng: np.random.Generator
) -> xr.Dataset:
    """Draw the positives among the nonrespondents, and among those never sampled.

    `missing_p` is a nonrespondent's chance of being positive. The follow-up, if any, is known.
    """
    known, unknown = 0 * counts.sampled, counts.sampled - counts.responded
    if counts.followed_up is not None and counts.followed_up_positive is not None:
        known, unknown = counts.followed_up_positive, unknown - counts.followed_up
    hidden = known + rng.binomial(unknown, missing_p)
    in_sample = counts.positive + hidden
    # An area with nobody sampled has no sample proportion; what a sample would show is p.
    share = np.where(counts.sampled > 0, in_sample / np.maximum(counts.sampled, 1), p)
    draws = {"nonrespondent_positive": hidden, "p_sample": share}
    if counts.population is not None:
        total = in_sample + rng.binomial(counts.population - counts.sampled, p)
        size = counts.population
        draws["p_population"] = np.where(size > 0, total / np.maximum(size, 1), p)
    return xr.Dataset({name: (BY_AREA, values) for name, values in draws.items()})
