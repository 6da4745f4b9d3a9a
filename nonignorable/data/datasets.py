"""Tables printed in the papers."""

from pathlib import Path as _Path

from nonignorable.data.counts import Counts as _Counts
from nonignorable.data.reading import read_counts as _read_counts

__all__ = ["ncs"]

_TABLES = _Path(__file__).with_name("tables")


def ncs() -> _Counts:
    """Households reporting a crime in the US National Crime Survey, January to June 1975.

    A domain's three letters say urban (U) or rural (R); central city (C), other incorporated
    place (I) or neither (N); and low (L) or high (H) poverty. The counts are from Stasny (1991),
    as printed in Table 1 of Omar and Augustin (2019).
    """
    return _read_counts(_TABLES / "ncs.csv")
