"""Each area's estimate from its own respondents alone."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from nonignorable.classical.by_category import by_category
from nonignorable.classical.effective import as_counts
from nonignorable.common.arguments import check_prob
from nonignorable.data import access
from nonignorable.data.categories import categories_of
from nonignorable.data.estimates import Estimates
from nonignorable.data.units import Data


def wilson(share: np.ndarray, size: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's score interval, which keeps a width when none or all are positive."""
    pull = ndtri(0.5 + prob / 2) ** 2 / size
    centre = (share + pull / 2) / (1 + pull)
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return np.where(share == 0, 0, centre - half), np.where(share == 1, 1, centre + half)


def direct(data: Data | Estimates, *, prob: float = 0.95) -> pd.DataFrame:
    """The share of positives among each area's respondents, which ignores nonresponse.

    Records with a design give weighted shares, at the sizes of `effective_counts`. `Estimates`
    are given back as they are, with Student's intervals if their sample sizes are known.

    Returns
    -------
    pandas.DataFrame
        By area, and by any category: ``estimate``, its standard error ``se``, and Wilson's interval
        ``lower`` to ``upper``. All are blank for an area with no respondents.
    """
    check_prob(prob)
    if categories_of(data) is not None:
        return by_category(lambda each: direct(each, prob=prob), data)
    if isinstance(data, Estimates):
        df: Any = np.inf if data.sample_size is None else data.sample_size - 1
        df = df if data.df is None else data.df
        half, table = stdtrit(df, 0.5 + prob / 2) * data.se, data.to_frame()[["estimate", "se"]]
        return table.assign(lower=data.estimate - half, upper=data.estimate + half)
    counts = access.exact(as_counts(data, "direct", follow_up=False))
    size = np.where(counts.responded > 0, counts.responded, np.nan)
    share = counts.positive / size
    lower, upper = wilson(share, size, prob)
    se = np.sqrt(share * (1 - share) / size)
    columns = {"estimate": share, "se": se, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=counts.index)
