"""From the respondents' parameters to the population: selection, nonresponse, and the unsampled."""

from typing import Any

import numpy as np
from scipy.special import expit

from nonignorable.common.threads import pieces
from nonignorable.data import access
from nonignorable.data.bins import Bins
from nonignorable.data.columns import Rows, find_column
from nonignorable.data.units import Units
from nonignorable.models.parts.finite import draw_population
from nonignorable.models.records.binned.tilted import PRIOR_RECORDS

_TINY = 1e-300


def q_to_p(q: Any, a0: Any, a1: Any) -> Any:
    """The population's proportion, from the sample's and each outcome's chance of selection."""
    return a0 * q / (a0 * q + a1 * (1 - q))


def given_sizes(units: Units, column: str) -> np.ndarray:
    """Each area's population size, from a column that repeats it on every record."""
    column = find_column(access.frame(units), column, "population")
    rows = Rows(access.frame(units), access.options(units)["area"])
    values, sizes = rows.counts(column), np.zeros(len(units.areas), dtype=np.int64)
    area = access.codes(units)
    sizes[area[::-1]] = values[::-1]
    rows.refuse(values != sizes[area], column, "differs from the area's first population size")
    too_few = sizes < np.bincount(area)
    rows.refuse(too_few[area], column, "is less than the area's number of records")
    return sizes


def area_sizes(units: Units, bins: Bins, column: str | None) -> np.ndarray | None:
    """The given sizes, or else the sums of the weights, unless those cannot count people."""
    if column is not None:
        return given_sizes(units, column)
    assert units.weight is not None
    if units.weight.min() < 1 or units.weight.max() == 1 or bins.totals.sum() > 2**53:
        return None
    return np.rint(bins.totals.sum(axis=1)).astype(np.int64)


def _with_nonrespondents(
    bins: Bins, draws: dict[str, np.ndarray], shift: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """p and q over everyone, and the positives among the nonrespondents, by draw and area.

    A nonrespondent has the odds of the respondents in its bin, times exp(shift). How much of the
    area is like the nonrespondents, and in which bins, is drawn by the Bayesian bootstrap.
    """
    p, q = draws["p_respondents"].copy(), draws["q"].copy()
    hidden = np.zeros(p.shape, dtype=np.int64)
    lacking = np.flatnonzero(bins.counts[:, 2].any(axis=1))
    for part in pieces(len(lacking), len(p), 200_000):
        areas = lacking[part]
        pools = areas if len(bins.weight) > 1 else 0 * areas
        missing, own_p, own_q = bins.counts[areas, 2], p[:, areas], q[:, areas]
        theta = draws["theta"][:, pools]
        ones = np.log(own_p[..., None] * theta[:, :, 1] + _TINY)
        zeros = np.log((1 - own_p[..., None]) * theta[:, :, 0] + _TINY)
        chance = expit(ones - zeros + shift[:, None, None])
        hidden[:, areas] = rng.binomial(missing, chance).sum(axis=-1)

        effect = bins.effect[areas]
        answered = rng.standard_gamma(bins.outcomes.sum(axis=0)[areas] / effect, own_p.shape)
        silent = rng.standard_gamma(missing.sum(axis=1) / effect, own_p.shape)
        worth = missing / effect[:, None] + PRIOR_RECORDS * bins.share[pools]
        spread = rng.standard_gamma(worth, chance.shape)
        spread *= (silent / spread.sum(axis=-1))[..., None]
        q[:, areas] = (answered * own_q + (spread * chance).sum(axis=-1)) / (answered + silent)
        answered *= own_q / draws["a1"][:, pools] + (1 - own_q) / draws["a0"][:, pools]
        spread *= bins.weight[pools]
        positives = answered * own_p + (spread * chance).sum(axis=-1)
        p[:, areas] = positives / (answered + spread.sum(axis=-1))
    return p, q, hidden


def extend(
    bins: Bins,
    q: np.ndarray,
    theta: np.ndarray,
    shift: Any,
    sizes: np.ndarray | None,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Everything that follows from draws of q (n, area) and theta (n, pool, outcome, bin)."""
    a0, a1 = np.einsum("npyu,pu->ynp", theta, 1 / bins.weight)
    draws = {"a0": a0, "a1": a1, "p_respondents": q_to_p(q, a0, a1)}
    shifts = rng.normal(shift[0], shift[1], len(q))
    p, q, hidden = _with_nonrespondents(bins, {**draws, "q": q, "theta": theta}, shifts, rng)
    sampled = bins.counts.sum(axis=(1, 2))
    in_sample = bins.counts[:, 1].sum(axis=1) + hidden
    draws |= {"p": p, "p_sample": in_sample / sampled, "nonrespondent_positive": hidden}
    if sizes is not None:
        # Those left unsampled lack whatever the sample has too much of.
        rest = np.clip(p + (p - q) * sampled / np.maximum(sizes - sampled, 1), 0, 1)
        unsampled, effect = sizes - sampled, bins.effect
        draws["p_population"] = draw_population(in_sample, unsampled, sizes, rest, rng, effect)
        draws["p_surrogate"] = draw_population(0, sizes, sizes, np.minimum(p, 1), rng, effect)
    return draws
