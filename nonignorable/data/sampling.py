"""Reading and checking the columns that say how records were sampled."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, listing, unknown
from nonignorable.data.columns import (
    MISSING_WORDS,
    YES_NO,
    Rows,
    distinct_words,
    find_column,
    folded,
    read_only,
)

METHODS = ("jk1", "jkn", "brr", "fay", "bootstrap", "successive")


def pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Number the distinct pairs of codes as they appear, and give each pair's two codes."""
    width = int(second.max()) + 1
    codes, distinct = pd.factorize(first.astype(np.int64) * width + second)
    return codes, distinct // width, distinct % width


def nest(stratum: pd.Index | None, cluster: pd.Index | None, size: int) -> tuple[np.ndarray, ...]:
    """Codes of each record's stratum and cluster. Without clusters, each record is its own."""
    strata = np.zeros(size, dtype=np.int64) if stratum is None else pd.factorize(stratum)[0]
    if cluster is None:
        return strata, np.arange(size)
    return strata, pairs(strata, pd.factorize(cluster)[0])[0]


def read_weights(rows: Rows, roles: dict[str, str]) -> np.ndarray | None:
    """The survey weights, given as such or as selection probabilities."""
    if "weight" in roles:
        weight = _weight(rows, roles["weight"])
        if not (weight[0] or weight.any()):
            raise DataError(f"Every weight in column {roles['weight']!r} is zero.")
        return read_only(weight)
    if "probability" in roles:
        chance = rows.numbers(roles["probability"])
        problem = "is not a probability above 0 and at most 1"
        rows.refuse(~((chance > 0) & (chance <= 1)), roles["probability"], problem)
        return read_only(1 / chance)
    return None


def _weight(rows: Rows, column: str) -> np.ndarray:
    weight = rows.numbers(column)
    rows.refuse(~(weight >= 0), column, "is not a weight, which must be zero or more")
    return weight


def read_follow_up(rows: Rows, column: str, observed: np.ndarray) -> np.ndarray:
    """Which records' outcomes came from the follow-up. An empty cell means no."""
    codes, words = distinct_words(rows.frame[column])
    known = {**YES_NO, **dict.fromkeys(MISSING_WORDS, 0.0)}
    marks = words.map(known).fillna(pd.to_numeric(words, errors="coerce")).to_numpy(float)[codes]
    rows.refuse(~np.isin(marks, (0, 1)), column, "is not yes/no or 1/0")
    problem = "marks a record with no outcome. Mark only those whose outcome the follow-up obtained"
    rows.refuse((marks == 1) & ~observed, column, problem)
    return read_only(marks == 1)


def read_fractions(
    rows: Rows, columns: list[str], strata: np.ndarray, clusters: np.ndarray, clustered: bool
) -> np.ndarray:
    """The share sampled at each stage, as (stages, records), from population sizes or shares."""
    if not 1 <= len(columns) <= 1 + clustered:
        raise DataError(
            "fpc takes one column, or two if there are clusters: the number of clusters in the "
            "stratum's population, and the number of units in the cluster."
        )
    first = np.unique(clusters, return_index=True)[1]
    stages = [
        (strata, np.bincount(strata[first]), "stratum", "clusters" if clustered else "records"),
        (clusters, np.bincount(clusters), "cluster", "records"),
    ]
    fractions = []
    for column, (group, sampled, where, what) in zip(columns, stages, strict=False):
        given = rows.numbers(column)
        rows.refuse(~(given > 0), column, "is neither a population size nor a sampling fraction")
        leading = given[np.unique(group, return_index=True)[1]][group]
        problem = f"differs from the first value in its {where}. It must be the same throughout one"
        advice = ", and without stratum= the whole sample is one" * (not group.any())
        rows.refuse(~np.isclose(given, leading, rtol=1e-6), column, problem + advice)
        if given.max() > 1:
            problem = f"is fewer than the {what} sampled in its {where}"
            rows.refuse(given < sampled[group], column, problem)
            given = sampled[group] / given
        fractions.append(given)
    return read_only(np.array(fractions))


def matching(frame: pd.DataFrame, names: str | Sequence[str], role: str) -> list[str]:
    """The columns named, where ``*`` in a name stands for any characters."""
    found = []
    for name in [names] if isinstance(names, str) else names:
        if "*" not in name or name in frame.columns:
            found.append(find_column(frame, name, role))
            continue
        alike = [column for column in frame.columns if fnmatchcase(folded(column), folded(name))]
        if not alike:
            raise DataError(f"For {role}: no column matches {name!r}: {listing(frame.columns)}.")
        found += alike
    return list(dict.fromkeys(found))


@dataclass(frozen=True)
class Replicates:
    """Replicate weights. A variance is the sum of `scale` times each replicate's squared change."""

    weights: np.ndarray  # (replicates, records)
    scale: np.ndarray
    method: str


def read_replicates(
    rows: Rows, columns: list[str], weight: np.ndarray, method: Any, scale: Any, fay: Any
) -> Replicates:
    """Check the replicate weights, and work out each one's multiplier."""
    count = len(columns)
    if count < 2:
        raise DataError(f"replicates needs at least two columns, not {listing(columns) or 'none'}.")
    if method is None:
        raise DataError(
            "Say how the replicate weights were made, as the survey's documentation does, with "
            f"replicate_method= one of {listing(METHODS)}."
        )
    if method not in METHODS:
        raise DataError(unknown("replicate_method", method, METHODS))
    if (method == "fay") != (fay is not None) or not (
        fay is None or (isinstance(fay, int | float | np.floating) and 0 <= fay < 1)
    ):
        raise DataError(
            "replicate_method='fay' goes together with fay=, the factor from 0 to below 1 by which "
            "the half left out is multiplied, such as 0.5."
        )
    if scale is None and method == "jkn":
        raise DataError(
            "A stratified jackknife needs replicate_scale=, one number or one for each replicate: "
            "(n - 1) / n for a replicate that drops one of its stratum's n clusters, or 1 for the "
            "paired jackknife (JK2)."
        )
    usual = {"jk1": (count - 1) / count, "bootstrap": 1 / (count - 1), "successive": 4 / count}
    try:
        scale = usual.get(method, 1 / (count * (1 - (fay or 0)) ** 2)) if scale is None else scale
        scales = np.broadcast_to(np.asarray(scale, dtype=float), count)
        valid = np.isfinite(scales).all() and scales.min() >= 0 and scales.any()
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise DataError(
            f"replicate_scale must be a positive number, or one for each of the {count} replicates."
        )
    # Successive differences and calibration can make a replicate weight negative.
    weights = np.array([rows.numbers(column) for column in columns])
    for column, values in zip(columns, weights, strict=True):
        rows.refuse(np.isnan(values), column, "is not a replicate weight")
    ratio = weights.sum(axis=1).mean() / weight.sum()
    if not 2 / 3 < ratio < 3 / 2:
        raise DataError(
            f"The replicate weights add up to {ratio:.3g} times the weights, on average. If they "
            "are factors, multiply each column by the weight first."
        )
    return Replicates(read_only(weights), scales, method)
