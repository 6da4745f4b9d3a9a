"""The largest input accepted. docs/input.md states the same figures."""

from nonignorable.common.errors import DataError

MOST = {
    "areas": 100_000,
    "sampled in an area": 1_000_000_000,
    "rows": 10_000_000,
    "columns": 16_384,
    "cells": 250_000_000,
    "bytes": 2_000_000_000,
    "bytes in an unpacked workbook": 500_000_000,
    "cells in a sheet": 40_000_000,
    "characters in a formula": 20_000,
    "terms in a formula": 2_000,
    "products in a formula": 50_000,
    "columns in a model's matrix": 5_000,
    "power": 100,
}


def check_limit(found: int, what: str, advice: str = "Keep only what the analysis needs.") -> None:
    """Refuse more of something than `MOST` allows."""
    if found > MOST[what]:
        raise DataError(
            f"There are at least {found:,} {what}, and the limit is {MOST[what]:,}. {advice}"
        )


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table that is too long, too wide or too large."""
    check_limit(rows, "rows", "Tally the records into counts by area, or split the table.")
    check_limit(columns, "columns")
    check_limit(rows * columns, "cells")
