"""Each area's survey-weighted estimate from its own respondents alone."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from nonignorable.classical.by_category import by_category
from nonignorable.classical.direct import wilson
from nonignorable.classical.variance import Means, Pieces, replicate_freedom, replicate_variance
from nonignorable.common.arguments import check_prob
from nonignorable.common.errors import DataError, DataWarning, listing, warn
from nonignorable.data import access, design
from nonignorable.data.categories import categories_of
from nonignorable.data.columns import label_list
from nonignorable.data.units import Units

_MOST_CODES = 10


def hajek(units: Units) -> np.ndarray:
    """The weighted share of positives among each area's respondents."""
    return Means.of(access.binary(units), units.weight, design.domains(units)).mean


def weighted_direct(
    units: Units, *, prob: float = 0.95, by_area: bool = True, mse: bool | None = None
) -> pd.DataFrame:
    """The weighted (Hajek) proportion or mean among each area's respondents.

    Each area is a domain of the whole design, in which records with no outcome or no weight keep
    their place. The standard error comes from the replicate weights if there are any, and otherwise
    from linearisation with the strata, clusters and finite-population corrections.

    Parameters
    ----------
    units
        Records with a binary or a continuous outcome, or with categories.
    prob
        The intervals' probability.
    by_area
        False takes all the records together, in one row.
    mse
        Whether replicates are compared with the full sample's estimate, instead of their own mean.
        By default they are for successive differences, and not for the other methods.

    Returns
    -------
    pandas.DataFrame
        By area: ``estimate``, ``se``, and the interval ``lower`` to ``upper``; the
        ``effective_size``, which is the simple random sample with the same standard error; the
        numbers who ``responded`` and who are ``missing``; and the degrees of freedom, ``df``.
        A mean has Student's interval. A proportion has Wilson's, at an effective size reduced for
        the degrees of freedom. An area with no respondents is blank, as is ``se`` where all of
        them lie in one cluster.

    Warns
    -----
    DataWarning
        If a stratum has one cluster, or a replicate leaves an area empty.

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
    if categories_of(units) is not None:
        return by_category(lambda u: weighted_direct(u, prob=prob, by_area=by_area, mse=mse), units)
    if mse is not None and access.replicates(units) is None:
        raise ValueError("mse applies only to replicate weights.")
    design.unused(units, "weighted_direct", set(design.PARTS) - {"followed_up"})
    index, domain = access.domain_index(units), design.domains(units)
    if not by_area:
        index, domain = pd.Index(["all"], name="area"), 0 * domain
    binary = _is_binary(units)
    means = Means.of(design.first_round(units), units.weight, domain)
    variance, freedom = _variance(units, means, index, mse)

    unseen = _unseen(units, means)
    with np.errstate(divide="ignore", invalid="ignore"):
        varies = (variance > 1e-12 * means.spread / means.kish) & (means.spread > 0)
        size = np.where(varies, means.spread / variance, means.kish / unseen)
        alone = (freedom == 0) & (unseen > 0) & ~varies
        size = np.where(alone, np.minimum(size, 1), size)
        t = stdtrit(np.maximum(freedom, 1), 0.5 + prob / 2)
        if binary:
            size = np.minimum(size, means.count / unseen)
            # Korn and Graubard's allowance for a variance that rests on few clusters.
            shrink = (stdtrit(np.maximum(means.count - 1, 1), 0.5 + prob / 2) / t) ** 2
            lower, upper = wilson(means.mean, np.where(alone, size, size * shrink), prob)
        else:
            half = np.where(alone, np.nan, t * np.sqrt(means.spread / size))
            lower, upper = means.mean - half, means.mean + half
    blank = (means.count == 0) | (alone & ((means.spread > 0) | (not binary)))
    sampled = means.sum(np.ones(len(units)) if units.weight is None else units.weight > 0)
    columns = {
        "estimate": means.mean,
        "se": np.where(blank, np.nan, np.sqrt(variance)),
        "lower": lower,
        "upper": upper,
        "effective_size": size,
        "responded": means.count,
        "missing": sampled.astype(np.int64) - means.count,
        "df": freedom.astype(np.int64),
    }
    return pd.DataFrame(columns, index=index)


def _is_binary(units: Units) -> bool:
    """Whether the outcome is 1/0. Two other whole numbers are codes, and a few more may be."""
    values = np.unique(units.outcome[units.responded])
    if len(values) > _MOST_CODES or (values % 1).any():
        return False
    if len(values) <= 2:
        access.binary(units)
        return True
    warn(
        f"Column {access.options(units)['outcome']!r} holds only "
        f"{listing((f'{value:g}' for value in values), _MOST_CODES)}, which were averaged as "
        "numbers. If they are codes, declare them with positive= and missing=[...].",
        DataWarning,
    )
    return False


def _variance(
    units: Units, means: Means, index: pd.Index, mse: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each mean's variance, and its degrees of freedom."""
    if (replicates := access.replicates(units)) is not None:
        if others := [p for p in design.parts(units) if p in ("stratum", "cluster", "fpc")]:
            warn(
                f"The standard errors come from the replicate weights, and not from "
                f"{listing(others)}. Name no replicates to get them by linearisation.",
                DataWarning,
            )
        variance, empty = replicate_variance(means, replicates, mse)
        if (short := (empty > 0) & (means.count > 0)).any():
            warn(
                f"Some replicates give no weight to the respondents in {label_list(index[short])}. "
                "They were left out there, so those standard errors may be too small.",
                DataWarning,
            )
        return variance, replicate_freedom(means, replicates)
    pieces, fractions = Pieces(units, means.domain), access.fractions(units)
    if units.stratum is not None and (lonely := pieces.lonely(units)).any():
        warn(
            f"Strata {listing(units.stratum.unique()[lonely])} have only one "
            f"{'record' if units.cluster is None else 'cluster'} each. It is compared with the "
            "whole sample, which errs towards larger standard errors. To avoid that, merge strata.",
            DataWarning,
        )
    return pieces.variance(means, fractions), pieces.freedom(means, fractions)


def _unseen(units: Units, means: Means) -> np.ndarray:
    """The share of each area's population whose outcome is unknown; 1 without an fpc."""
    fractions = access.fractions(units)
    if fractions is None or access.replicates(units) is not None:
        return np.ones(len(means.mean))
    known = (means.share > 0) * fractions.prod(axis=0)
    return np.nan_to_num(Means.of(1 - known, units.weight, means.domain).mean, nan=1.0)
