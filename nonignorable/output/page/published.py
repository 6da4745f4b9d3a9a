"""Where a report on `Estimates` differs from one on counts or records."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.analysis.sensitivity import for_estimates, is_proportion
from nonignorable.classical.direct import direct, wilson
from nonignorable.data.estimates import Estimates
from nonignorable.models.base import Model


def models(
    data: Estimates, shift: Any, overall: Any, formula: str | None, neighbours: Any
) -> tuple[dict[str, Model], dict[str, Model]]:
    """The main model, and those that each drop one of its assumptions."""
    if overall is not None:
        raise ValueError("overall does not apply to estimates. See ni.benchmark.")
    shifted = data.response_rate is not None or shift is not None
    lead = for_estimates(data, formula, neighbours=neighbours, shift=shift, ignorable=not shifted)
    usual: dict[str, Model] = {}
    if shifted:
        usual["Ignorable"] = replace(lead, shift=None, ignorable=True)
    if neighbours is not None:
        usual["No neighbours"] = replace(lead, neighbours=None)
    if formula not in (None, "1"):
        usual["No covariates"] = replace(lead, formula="1")
    return {"FayHerriot": lead}, usual


def sizes(data: Estimates) -> tuple[np.ndarray, str]:
    """What each area counts for in an overall figure, and that in words."""
    if data.population is not None:
        return data.population, "by its population"
    if data.sample_size is not None:
        return np.nan_to_num(data.sample_size), "by the size of its sample, not of its population"
    return np.ones(len(data)), "alike, since their sizes are not known"


def average(data: Estimates) -> float:
    """The mean of the direct estimates."""
    weights = sizes(data)[0][data.sampled]
    return float(
        np.average(data.estimate[data.sampled], weights=weights if weights.any() else None)
    )


def observed(data: Estimates, prob: float) -> pd.DataFrame:
    """Each area's ``direct`` estimate, and an interval that assumes nothing about the missing."""
    table, bounded = direct(data, prob=prob), is_proportion(data)
    rate = np.where(data.sampled, 1.0 if data.response_rate is None else data.response_rate, np.nan)
    ends = table[["lower", "upper"]].where(table["se"] > 0, axis="index")
    if bounded:
        low, high = _wilson(data, prob)
        lower = rate * ends["lower"].clip(upper=low).clip(0)
        upper = rate * ends["upper"].clip(high).clip(upper=1) + 1 - rate
    else:  # Nothing limits the nonrespondents' mean.
        lower, upper = (ends[end].where(rate == 1) for end in ends)
    columns = {"direct": data.estimate, "se": data.se, "sampled": data.sampled, "missing": 1 - rate}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index=data.areas)


def _wilson(data: Estimates, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """The interval at each effective size. Near 0 or 1, a symmetric one is far too short."""
    share = data.estimate
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.where(share % 1 > 0, share * (1 - share) / data.se**2, np.nan)
        most = np.inf if data.sample_size is None else data.sample_size
        return wilson(share, np.fmin(size, most), prob)


def whole(data: Estimates, seen: pd.DataFrame) -> dict[str, Any]:
    """The table as a whole, for the page's summary."""
    return {
        "direct": average(data),
        "missing": seen["missing"].mean(),
        "rates": data.response_rate is not None,
        "unsampled": int((~data.sampled).sum()),
        "least": seen["direct"].min(),
        "most": seen["direct"].max(),
        "width": (seen["upper"] - seen["lower"]).median(),
        "counted": sizes(data)[1],
    }
