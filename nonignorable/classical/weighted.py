"""Each area's survey-weighted estimate from its own respondents alone."""

import numpy as np
import pandas as pd

from nonignorable.classical.direct import wilson
from nonignorable.common.arguments import check_prob
from nonignorable.common.errors import DataError, DataWarning, listing, warn
from nonignorable.data import access
from nonignorable.data.units import Units


def _pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Number the distinct pairs of codes as they appear, and give each pair's two codes."""
    width = int(second.max()) + 1
    codes, distinct = pd.factorize(first * width + second)
    return codes, distinct // width, distinct % width


def _domains(units: Units) -> np.ndarray:
    """Each record's row in ``units.counts()``."""
    if units.period is None:
        return access.codes(units)
    return _pairs(access.codes(units), pd.factorize(units.period)[0])[0]


def _variance(units: Units, domain: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, ...]:
    """The variance of each domain's total score, and how many clusters hold its respondents."""
    stratum, strata = np.zeros(len(units), dtype=np.int64), None
    if units.stratum is not None:
        stratum, strata = pd.factorize(units.stratum)
    label = np.arange(len(units)) if units.cluster is None else pd.factorize(units.cluster)[0]
    cluster, stratum_of_cluster, _ = _pairs(stratum, label)
    clusters = np.bincount(stratum_of_cluster)
    if strata is not None and (clusters == 1).any():
        warn(
            f"Strata {listing(strata[clusters == 1])} have only one "
            f"{'record' if units.cluster is None else 'cluster'} each. It is compared with the "
            "whole sample, which errs towards larger standard errors. To avoid that, merge strata.",
            DataWarning,
        )

    piece, domain_of_piece, cluster_of_piece = _pairs(domain, cluster)
    totals = np.bincount(piece, scores)
    block, domain_of_block, stratum_of_block = _pairs(
        domain_of_piece, stratum_of_cluster[cluster_of_piece]
    )
    count = clusters[stratum_of_block]
    squares, sums = np.bincount(block, totals**2), np.bincount(block, totals)
    spread = np.where(count > 1, (count * squares - sums**2) / np.maximum(count - 1, 1), squares)
    occupied = np.bincount(domain_of_piece, np.bincount(piece, units.responded) > 0)
    return np.maximum(np.bincount(domain_of_block, spread), 0), occupied


def hajek(units: Units) -> np.ndarray:
    """The weighted share of positives among each area's respondents."""
    domain = _domains(units)
    weight = units.responded * (1.0 if units.weight is None else units.weight)
    total = np.bincount(domain, weight)
    return np.bincount(domain, weight * (access.binary(units) == 1)) / np.where(
        total, total, np.nan
    )


def weighted_direct(units: Units, *, prob: float = 0.95) -> pd.DataFrame:
    """The weighted (Hajek) share of positives among each area's respondents.

    The standard error is by linearisation, with each area a domain of the whole design. Clusters
    are nested in strata and taken as drawn with replacement. Without clusters each record is its
    own; without weights all weigh the same. Records with no outcome stay in the design.

    Returns
    -------
    pandas.DataFrame
        By area: ``estimate``, ``se``, and Wilson's interval ``lower`` to ``upper`` at the
        ``effective_size``; then the numbers who ``responded`` and who are ``missing``. The
        effective size is the simple random sample with the same standard error, and at most the
        respondents. Where the design shows no variation it is Kish's, from the weights alone.
        An area with no respondents is blank, as is ``se`` if both outcomes lie in one cluster.

    Warns
    -----
    DataWarning
        If a stratum has one cluster.

    Examples
    --------
    >>> import nonignorable as ni
    >>> records = {"area": ["N"] * 3, "outcome": [1, 0, 0], "wt": [30, 10, 10]}
    >>> print(ni.weighted_direct(ni.Units(records, weight="wt")).loc["N", "estimate"])
    0.6
    """
    check_prob(prob)
    if not isinstance(units, Units):
        raise DataError(
            f"weighted_direct needs unit records (ni.Units), not {type(units).__name__}. "
            "For counts, use ni.direct."
        )
    counts, domain, share = units.counts(), _domains(units), hajek(units)
    weight = units.responded * (1.0 if units.weight is None else units.weight)
    total = np.bincount(domain, weight)
    part = weight / np.where(total, total, 1)[domain]
    variance, clusters = _variance(
        units, domain, np.nan_to_num(part * (units.outcome - share[domain]))
    )

    spread = share * (1 - share)
    kish = 1 / np.where(total, np.bincount(domain, part**2), np.nan)
    varies = variance > 1e-12 * spread / kish
    size = np.minimum(np.divide(spread, variance, out=kish, where=varies), counts.responded)
    lower, upper = wilson(share, size, prob)
    blank = (clusters == 0) | ((clusters == 1) & (spread > 0))
    columns = {
        "estimate": share,
        "se": np.where(blank, np.nan, np.sqrt(variance)),
        "lower": lower,
        "upper": upper,
        "effective_size": size,
        "responded": counts.responded,
        "missing": counts.sampled - counts.responded,
    }
    return pd.DataFrame(columns, index=counts.index)
