"""What a survey establishes of each area with no assumption about nonrespondents."""

import warnings

import numpy as np
import pandas as pd

from nonignorable.classical.bounds import bounds, cautious_intervals
from nonignorable.classical.weighted import weighted_direct
from nonignorable.common.errors import DataWarning
from nonignorable.data import access
from nonignorable.data.units import Data, Units


def limits(data: Data, prob: float = 0.95) -> pd.DataFrame:
    """By area, the share if no nonrespondent is positive (``least``), and if all are (``most``).

    ``lower`` and ``upper`` add sampling error. Records count by their weights, if they have any.
    """
    if isinstance(data, Units) and any(
        part is not None for part in (data.weight, data.stratum, data.cluster)
    ):
        with warnings.catch_warnings():
            # The design is that of the direct estimate, which has its own say about it.
            warnings.simplefilter("ignore", DataWarning)
            inner = outer = [weighted_direct(_filled(data, v), prob=prob) for v in (0, 1)]
        ends = [inner[0]["estimate"], inner[1]["estimate"], outer[0]["lower"], outer[1]["upper"]]
    else:
        worst, cautious = bounds(data, 0), cautious_intervals(data, prob=prob)
        ends = [worst["lower"], worst["upper"], cautious["lower"], cautious["upper"]]
    return pd.DataFrame(dict(zip(("least", "most", "lower", "upper"), ends, strict=True)))


def _filled(units: Units, value: int) -> Units:
    outcome = np.where(units.responded, access.binary(units), value)
    return Units(
        access.frame(units).assign(**{access.options(units)["outcome"]: outcome}),
        **access.options(units),
    )
