"""Tables printed in the papers."""

from pathlib import Path as _Path

import pandas as _pd

from nonignorable.common.errors import unknown as _unknown
from nonignorable.data.counts import Counts as _Counts
from nonignorable.data.reading import read_counts as _read_counts

__all__ = ["hospitals", "ncs"]

_TABLES = _Path(__file__).with_name("tables")


def ncs() -> _Counts:
    """Households reporting a crime in the US National Crime Survey, January to June 1975.

    A domain's three letters say urban (U) or rural (R); central city (C), other incorporated
    place (I) or neither (N); and low (L) or high (H) poverty. The counts are from Stasny (1991),
    as printed in Table 1 of Omar and Augustin (2019).
    """
    return _read_counts(_TABLES / "ncs.csv")


def hospitals(outcome: str = "ami") -> _Counts:
    """Discharges sampled from three US hospitals in each year from 1977 to 1986.

    The population is the hospital's discharges in that year. The counts are from the National
    Center for Health Statistics' discharge survey, as printed in Table 1 of Rao and Shimizu,
    "Combining estimates from surveys".

    Parameters
    ----------
    outcome
        ``"ami"`` for acute myocardial infarction, or ``"mds"`` for mental disorders.
    """
    others = {"ami": "mds", "mds": "ami"}
    column = str(outcome).casefold()
    if column not in others:
        raise ValueError(_unknown("outcome", outcome, others))
    return _Counts(
        _pd.read_csv(_TABLES / "hospitals.csv").drop(columns=others[column]),
        area="hospital",
        responded=None,
        positive=column,
        population="discharges",
        period="year",
    )
