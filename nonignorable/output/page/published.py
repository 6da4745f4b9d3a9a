"""Where a report on `Estimates` differs from one on counts or records."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.analysis.sensitivity import for_estimates, is_proportion
from nonignorable.classical.direct import direct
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
        lower, upper = rate * ends["lower"].clip(0), rate * ends["upper"].clip(upper=1) + 1 - rate
    else:  # Nothing limits the nonrespondents' mean.
        lower, upper = (ends[end].where(rate == 1) for end in ends)
    columns = {"direct": data.estimate, "se": data.se, "sampled": data.sampled, "missing": 1 - rate}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index=data.areas)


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
