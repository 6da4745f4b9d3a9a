"""What the counts alone allow: Omar and Augustin's (2019) imprecise beta bounds.

In an area with n sampled, r respondents and x positive respondents, the number y of positives
among all n is unknown. Everything here follows from the range of y that is left open. Equation
numbers are the paper's.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from nonignorable.classical.by_category import bounded
from nonignorable.classical.direct import direct
from nonignorable.classical.effective import as_counts
from nonignorable.common.arguments import check_prob
from nonignorable.common.errors import DataError, listing, unknown
from nonignorable.data import access
from nonignorable.data.categories import Picked, categories_of
from nonignorable.data.columns import Rows, label_text
from nonignorable.data.counts import Counts
from nonignorable.data.units import Data, Units

type Range = Sequence[float | str | None]
type Ratio = Range | Mapping[Any, Range] | None
type Strengths = float | Sequence[float] | None
type Ends = tuple[np.ndarray, np.ndarray]


def bounds(
    data: Data,
    strength: float = 1,
    *,
    ratio: Ratio = None,
    response_strength: Strengths = None,
    category: Picked = None,
    over: Picked = None,
) -> pd.DataFrame:
    """Bound each area's proportion, assuming nothing about nonrespondents or only a range.

    These are bounds on posterior means. They leave out sampling error, which
    `cautious_intervals` adds. Answers from a follow-up count as known.

    Parameters
    ----------
    data
        `Counts`, or `Units` that are not continuous. A design is used as in `effective_counts`.
    strength
        How many observations the imprecise prior is worth. Zero gives the worst-case bounds on
        the proportion among everyone sampled.
    ratio
        An assumed range ``(least, most)`` for the response rate of positives over that of
        negatives. An end is a number, None for no limit, or the name of a column with a limit for
        each area. A mapping gives ranges by area, and assumes nothing in the others.
    response_strength
        Likewise for the priors of the two response rates: a number, or a pair for positives and
        negatives. By default, `strength`.
    category, over
        With categories, each one's share is bounded by default. `category` picks one, or a list to
        take together, and `over` asks for its lead over another or others.

    Returns
    -------
    pandas.DataFrame
        By area: ``direct`` (the respondents' share), the bounds ``lower`` and ``upper``, and the
        response ratios that the data allow, ``ratio_lower`` to ``ratio_upper``.

    Raises
    ------
    DataError
        If an area's data rule out the whole of the assumed range.

    Examples
    --------
    >>> import nonignorable as ni
    >>> ni.bounds(ni.datasets.ncs()).loc["UCL", ["lower", "upper"]].round(3).tolist()
    [0.191, 0.32]
    >>> print(ni.bounds(ni.datasets.ncs(), ratio=(None, 1)).loc["UCL", "lower"].round(3))
    0.218
    """
    if _by_category(data, ratio, category, over):
        method = partial(bounds, strength=strength, response_strength=response_strength)
        return bounded(partial(method, ratio=ratio), data, category, over)
    areas = _Areas.of(data, strength, response_strength)
    lower, upper = areas.means(areas.positives(_assumed(areas.counts, ratio)), 0.0, 1.0)
    least, most = areas.ratios()
    return areas.table(lower=lower, upper=upper, ratio_lower=least, ratio_upper=most)


def common_ratio_bounds(data: Data, strength: Strengths = 1) -> tuple[float, float]:
    """The response ratios that every area's data allow, should all areas share one.

    `strength` is as `response_strength` in `bounds`. Sampling error is left out, so with many
    small areas the range closes in on 1 by chance alone.

    Examples
    --------
    >>> import nonignorable as ni
    >>> [round(end, 2) for end in ni.common_ratio_bounds(ni.datasets.ncs())]
    [0.66, 1.12]
    """
    areas = _Areas.of(data, 1, strength)
    least, most = areas.ratios()
    high, low = int(least.argmax()), int(most.argmin())
    if least[high] > most[low]:
        first, second = (label_text(areas.counts.index[at]) for at in (high, low))
        raise DataError(
            f"No response ratio suits every area: {first!r} needs at least {least[high]:.3g}, "
            f"and {second!r} at most {most[low]:.3g}."
        )
    return float(least[high]), float(most[low])


def joint_bounds(
    data: Data,
    strength: float = 1,
    *,
    prior_means: Sequence[float] = (0, 0.5, 1),
    ratio: Ratio = None,
    response_strength: Strengths = None,
) -> pd.DataFrame:
    """The joint set of estimates when all areas share one prior (equation 9).

    Each prior mean gives a box, with one side for each area, and the set is the union of the
    boxes for means from 0 to 1. It is smaller than the box from `bounds`: one area cannot be at
    its lower bound while another is at its upper. The other parameters are those of `bounds`.

    Returns
    -------
    pandas.DataFrame
        ``lower`` and ``upper``, by ``prior_mean`` and area.
    """
    areas = _Areas.of(data, strength, response_strength)
    positives = areas.positives(_assumed(areas.counts, ratio))
    means = np.unique(np.asarray(prior_means, dtype=float))
    if not (means.size and ((means >= 0) & (means <= 1)).all()):
        raise ValueError(f"prior_means must be numbers from 0 to 1, not {prior_means!r}.")
    boxes = {}
    for mean in means:
        lower, upper = areas.means(positives, mean, mean)
        boxes[mean] = pd.DataFrame({"lower": lower, "upper": upper}, index=areas.counts.index)
    return pd.concat(boxes, names=["prior_mean"])


def cautious_intervals(
    data: Data,
    strength: float = 1,
    *,
    ratio: Ratio = None,
    response_strength: Strengths = None,
    prob: float = 0.95,
    category: Picked = None,
    over: Picked = None,
) -> pd.DataFrame:
    """Add sampling error to `bounds`, whose parameters these are.

    The interval is the union of the equal-tailed credible intervals over every prior and every
    way of filling in the nonrespondents. With ``strength=1`` and no `ratio`, it covers the
    proportion at least `prob` of the time, whatever decides who responds.

    Returns
    -------
    pandas.DataFrame
        By area: ``direct``, the interval ``lower`` to ``upper``, and the bounds that it widens,
        ``bound_lower`` and ``bound_upper``.
    """
    check_prob(prob)
    if _by_category(data, ratio, category, over):
        each = prob if over is None else (1 + prob) / 2  # Either side of a lead may be missed.
        how: dict[str, Any] = {"ratio": ratio, "response_strength": response_strength, "prob": each}
        return bounded(partial(cautious_intervals, strength=strength, **how), data, category, over)
    areas = _Areas.of(data, strength, response_strength)
    if strength == 0:
        raise ValueError("Cautious intervals need a strength above zero, such as 1.")
    counts = areas.counts
    least, most = assumed = _assumed(counts, ratio)
    inner = areas.means(areas.positives(assumed), 0.0, 1.0)
    lower, upper = _credible(*areas.possible(), counts.sampled, strength, prob)
    # A ratio ties the proportion's odds to the respondents', and so to their sampling error.
    # Treating the nonrespondents that it imputes as observed would understate that error.
    low, high = _credible(counts.positive, counts.positive, counts.responded, strength, prob)
    with np.errstate(invalid="ignore"):
        lower = np.fmax(lower, low / (low + most * (1 - low)))
        upper = np.fmin(upper, high / (high + least * (1 - high)))
    return areas.table(
        lower=np.minimum(lower, inner[0]),
        upper=np.maximum(upper, inner[1]),
        bound_lower=inner[0],
        bound_upper=inner[1],
    )


def _by_category(data: Data, ratio: Ratio, category: Picked, over: Picked) -> bool:
    several = categories_of(data) is not None or category is not None or over is not None
    ends = np.ravel(np.array(ratio, dtype=object))
    assumes = isinstance(ratio, Mapping) or any(end is not None for end in ends)
    if several and assumes and (category is None or over is not None):
        raise ValueError("ratio sets some answers against the rest: give category, without over.")
    return several


def _credible(fewest: Any, most: Any, trials: Any, strength: float, prob: float) -> Ends:
    """The lowest and highest beta quantiles over the imprecise prior and a range of successes."""
    tail = (1 - prob) / 2
    lower = betaincinv(np.where(fewest > 0, fewest, 1), trials - fewest + strength, tail)
    upper = betaincinv(most + strength, np.where(most < trials, trials - most, 1), 1 - tail)
    return np.where(fewest > 0, lower, 0.0), np.where(most < trials, upper, 1.0)


def _divide(top: Any, bottom: Any, undefined: float) -> np.ndarray:
    """A quotient that may be infinite, with a stated value for 0 / 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        quotient = top / bottom
    return np.where(np.isnan(quotient), undefined, quotient)


@dataclass(frozen=True)
class _Areas:
    """The counts, with the strengths of the priors on the proportion and the response rates."""

    counts: Counts
    strength: float
    for_positives: float
    for_negatives: float

    @classmethod
    def of(cls, data: Data, strength: Any, response_strength: Any) -> "_Areas":
        if not isinstance(data, Counts | Units):
            raise DataError(
                f"Bounds need ni.Counts or ni.Units, not {type(data).__name__}. "
                "Wrap a data frame first, as in ni.Counts(frame)."
            )
        given = strength if response_strength is None else response_strength
        pair = list(given) if np.ndim(given) == 1 and len(given) == 2 else [given, given]
        for value in (strength, *pair):
            if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
                raise ValueError(f"A prior's strength must be zero or more, not {value!r}.")
        counts = access.exact(as_counts(data, "Bounding", cautious=True))
        return cls(counts, *map(float, (strength, *pair)))

    def table(self, **columns: np.ndarray) -> pd.DataFrame:
        shares = direct(self.counts)["estimate"].to_numpy()
        return pd.DataFrame({"direct": shares, **columns}, index=self.counts.index)

    def possible(self) -> Ends:
        """The fewest and most positives among everyone sampled (equation 7)."""
        counts = self.counts
        known, unseen = counts.positive.astype(float), counts.sampled - counts.responded
        if counts.followed_up is not None:
            known, unseen = known + counts.followed_up_positive, unseen - counts.followed_up
        return known, known + unseen

    def _odds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        positive = self.counts.positive.astype(float)
        return positive, self.counts.responded - positive, self.counts.sampled + self.for_negatives

    def ratios(self) -> Ends:
        """The least and greatest response ratios that the data allow (equations 13 and 14)."""
        (yes, no, size), (fewest, most) = self._odds(), self.possible()
        one, zero = self.for_positives, self.for_negatives
        return (
            _divide(yes * (size - most), (no + zero) * (most + one), 0.0),
            _divide((yes + one) * (size - fewest), no * (fewest + one), np.inf),
        )

    def positives(self, assumed: Ends) -> Ends:
        """The range of y for which equation 13's ratios meet the assumed ones."""
        low, high = assumed
        self._refuse_ruled_out(low, high)
        (yes, no, size), (fewest, most) = self._odds(), self.possible()
        one, zero = self.for_positives, self.for_negatives
        with np.errstate(invalid="ignore"):  # An infinite ratio gives NaN, which is no limit.
            least = _divide(yes * size - high * one * (no + zero), yes + high * (no + zero), 0.0)
        greatest = _divide((yes + one) * size - low * one * no, yes + one + low * no, np.inf)
        return np.clip(least, fewest, most), np.clip(greatest, fewest, most)

    def _refuse_ruled_out(self, low: np.ndarray, high: np.ndarray) -> None:
        least, most = self.ratios()
        out = np.flatnonzero((high < least * (1 - 1e-12)) | (low > most * (1 + 1e-12)))
        if out.size:
            at, labels = out[0], [label_text(label) for label in self.counts.index[out]]
            others = f" Likewise {listing(labels[1:])}." if out.size > 1 else ""
            raise DataError(
                f"The data rule out a response ratio from {low[at]:g} to {high[at]:g} in area "
                f"{labels[0]!r}, where it must lie between {least[at]:.3g} and {most[at]:.3g}."
                f"{others} Widen the range, or give those areas their own."
            )

    def means(self, positives: Ends, least_mean: float, most_mean: float) -> Ends:
        """The posterior means at the ends of y's range and of the prior mean's (equation 8)."""
        size = self.counts.sampled + self.strength
        return (
            _divide(positives[0] + least_mean * self.strength, size, 0.0),
            _divide(positives[1] + most_mean * self.strength, size, 1.0),
        )


def _assumed(counts: Counts, ratio: Ratio) -> Ends:
    """The least and greatest response ratio assumed for each row."""
    low, high = np.zeros(len(counts)), np.full(len(counts), np.inf)
    if isinstance(ratio, Mapping):
        places = {label: at for at, label in enumerate(counts.areas)}
        for label, pair in ratio.items():
            if label not in places:
                raise DataError(f"In ratio: {unknown('area', label, places)}")
            rows = access.codes(counts) == places[label]
            low[rows], high[rows] = (end[rows] for end in _ends(counts, pair))
    elif ratio is not None:
        low, high = _ends(counts, ratio)
    wrong = np.flatnonzero(~((low >= 0) & (low <= high) & (high > 0) & np.isfinite(low)))
    if wrong.size:
        at = wrong[0]
        raise ValueError(
            "A range of response ratios runs from zero or more up to a positive number, not from "
            f"{low[at]:g} to {high[at]:g} (area {label_text(counts.index[at])!r})."
        )
    return low, high


def _ends(counts: Counts, pair: Any) -> Ends:
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ValueError(f"ratio takes a pair (least, most), such as (None, 1), not {pair!r}.")

    def end(given: Any, no_limit: float) -> np.ndarray:
        if isinstance(given, str):
            if given not in access.frame(counts).columns:
                raise DataError(
                    f"In ratio: {unknown('column', given, access.frame(counts).columns)}"
                )
            numbers = Rows(access.frame(counts), access.options(counts)["area"]).numbers(given)
            return np.where(np.isnan(numbers), no_limit, numbers)
        if not (given is None or isinstance(given, Real)):
            raise ValueError(f"An end of ratio is a number, None or a column, not {given!r}.")
        return np.full(len(counts), no_limit if given is None else float(given))

    return end(pair[0], 0.0), end(pair[1], np.inf)
