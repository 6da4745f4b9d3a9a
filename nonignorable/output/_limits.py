"""What a survey establishes of each area with no assumption about nonrespondents."""

import warnings
from typing import Any

import pandas as pd

from nonignorable.classical.bounds import bounds, cautious_intervals
from nonignorable.classical.effective import as_counts
from nonignorable.common.errors import DataWarning
from nonignorable.data.categories import Picked
from nonignorable.data.units import Data


def limits(
    data: Data, prob: float = 0.95, category: Picked = None, over: Picked = None
) -> pd.DataFrame:
    """By area, the share if no nonrespondent is positive (``least``), and if all are (``most``).

    ``lower`` and ``upper`` add sampling error. Records count by their design, if they have one.
    """
    with warnings.catch_warnings():
        # The design is that of the fits beside these limits, which have their own say about it.
        warnings.simplefilter("ignore", DataWarning)
        counts = as_counts(data, "Bounding", cautious=True)
    asked: dict[str, Any] = {"category": category, "over": over}
    worst, cautious = bounds(counts, 0, **asked), cautious_intervals(counts, prob=prob, **asked)
    ends = [worst["lower"], worst["upper"], cautious["lower"], cautious["upper"]]
    return pd.DataFrame(dict(zip(("least", "most", "lower", "upper"), ends, strict=True)))
