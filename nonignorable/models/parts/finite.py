"""From an area's underlying proportion to its sample's and its population's."""

from typing import Any

import numpy as np
import xarray as xr

from nonignorable.data import access
from nonignorable.data.counts import Counts
from nonignorable.data.effective import EffectiveCounts
from nonignorable.models.base import BY_AREA
from nonignorable.models.by_category import BY_CATEGORY


def draw_unseen(
    counts: Counts, p: np.ndarray, missing_p: np.ndarray, rng: np.random.Generator
) -> xr.Dataset:
    """Draw the positives among the nonrespondents, and among those never sampled.

    `missing_p` is a nonrespondent's chance of being positive. The follow-up, if any, is known.
    """
    # Effective counts were rounded, which must not move what the sample is known to hold.
    exact = access.exact(counts)
    (known, unknown), (exact_known, exact_unknown) = _follow_up(counts), _follow_up(exact)
    trials = np.maximum(unknown, exact_unknown > 0)
    drawn = rng.binomial(trials, missing_p)
    hidden = known + np.minimum(drawn, unknown)
    in_sample = exact.positive + exact_known + drawn * (exact_unknown / np.maximum(trials, 1))
    # An area with nobody sampled has no sample proportion; what a sample would show is p.
    share = np.where(counts.sampled > 0, in_sample / np.maximum(exact.sampled, 0.5), p)
    draws = {"nonrespondent_positive": hidden, "p_sample": share}
    if isinstance(counts, EffectiveCounts):
        if (seen := access.sampled_share(counts)) is not None:
            # Those never sampled are clustered as the sample is, so they count for as little.
            others = np.maximum(np.round(exact.sampled * (1 / np.where(seen, seen, 1) - 1)), 1)
            rest = rng.binomial(others.astype(np.int64), p) / others
            draws["p_population"] = np.where(
                counts.sampled > 0, seen * share + (1 - seen) * rest, p
            )
    elif counts.population is not None:
        size = counts.population
        draws["p_population"] = draw_population(in_sample, size - counts.sampled, size, p, rng)
    return xr.Dataset({name: (BY_AREA, values) for name, values in draws.items()})


def draw_unseen_categories(
    counts: Counts, p: np.ndarray, missing_p: np.ndarray, rng: np.random.Generator
) -> xr.Dataset:
    """`draw_unseen` for shares along a last axis of categories."""
    exact, known = access.exact(counts), []
    for table in (counts, exact):
        late = 0 * table.answers if table.followed_up_answers is None else table.followed_up_answers
        known.append((late, table.sampled - table.responded - late.sum(axis=1)))
    (late, unknown), (exact_late, exact_unknown) = known
    trials = np.maximum(unknown, exact_unknown > 1e-9)
    drawn = rng.multinomial(trials, missing_p)
    scale = exact_unknown / np.maximum(trials, 1)
    in_sample = exact.answers + exact_late + drawn * scale[:, None]
    any_sampled = (counts.sampled > 0)[:, None]
    share = np.where(any_sampled, in_sample / np.maximum(exact.sampled, 1e-9)[:, None], p)
    draws = {"nonrespondent_positive": late + drawn * (unknown > 0)[:, None], "p_sample": share}
    if (seen := access.sampled_share(counts)) is not None:
        others = np.maximum(np.round(exact.sampled * (1 / np.where(seen, seen, 1) - 1)), 1)
        if not isinstance(counts, EffectiveCounts) and counts.population is not None:
            others = counts.population - counts.sampled
        draws["p_population"] = draw_shares(seen[:, None] * share, 1 - seen, others, p, rng)
    return xr.Dataset({name: (BY_CATEGORY, values) for name, values in draws.items()})


def draw_shares(seen: Any, rest: Any, trials: np.ndarray, p: np.ndarray, rng: Any) -> np.ndarray:
    """The shares `seen`, and the `rest` of each area as the mean of some draws with chances p."""
    trials = np.ceil(trials).astype(np.int64)
    drawn = rng.multinomial(trials, p) / np.maximum(trials, 1)[:, None]
    return seen + rest[:, None] * np.where(trials[:, None] > 0, drawn, p)


def draw_population(
    seen: Any, unsampled: np.ndarray, size: np.ndarray, p: np.ndarray, rng: Any, effect: Any = 1
) -> np.ndarray:
    """The finite population's proportion: the positives `seen`, and the unsampled with chance p.

    The unsampled are clustered as the sample is, so a design `effect` makes them count for less.
    """
    trials = np.ceil(unsampled / effect).astype(np.int64)
    total = seen + rng.binomial(trials, p) * (unsampled / np.maximum(trials, 1))
    return np.where(size > 0, total / np.maximum(size, 1), p)


def _follow_up(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    """Among the nonrespondents, the positives that are known and the outcomes that are not."""
    missing = counts.sampled - counts.responded
    if counts.followed_up is None or counts.followed_up_positive is None:
        return 0 * missing, missing
    return counts.followed_up_positive, missing - counts.followed_up
