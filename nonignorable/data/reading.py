"""Reading users' files."""

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from nonignorable._errors import DataError
from nonignorable._files import PathLike
from nonignorable.data.columns import LINE, Rows
from nonignorable.data.counts import Counts
from nonignorable.data.units import Units


def read_table(path: PathLike) -> pd.DataFrame:
    """Read a UTF-8 CSV file with every cell as text, so that labels stay as typed."""
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            frame = pd.read_csv(file, dtype=str, keep_default_na=False, index_col=False)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {os.fspath(path)!r} as UTF-8 CSV: {error}") from error
    return frame.set_axis(pd.RangeIndex(2, len(frame) + 2, name=LINE))


def read_frame(
    path: PathLike, labels: Sequence[str] = (), *, expected: Sequence[str] = ()
) -> pd.DataFrame:
    """Read a file as a plain frame, indexed by line so that `Rows` cites lines in errors.

    The columns named in `labels` stay text, and others become numbers if they hold numbers.
    Those in `labels` and `expected` take the spelling given there, if the file has them.
    """
    frame = read_table(path)
    wanted = {" ".join(name.split()).casefold(): name for name in (*labels, *expected)}
    frame = frame.rename(columns=lambda name: wanted.get(" ".join(name.split()).casefold(), name))
    for name in frame.columns.difference(list(labels)):
        with suppress(DataError):
            frame[name] = Rows(frame, ()).numbers(name)
    return frame


def read_counts(path: PathLike, **columns: Any) -> Counts:
    """Read counts by area from a file. The keywords are those of `Counts`."""
    return Counts(read_table(path), **columns)


def read_units(path: PathLike, **columns: Any) -> Units:
    """Read unit records from a file. The keywords are those of `Units`."""
    return Units(read_table(path), **columns)
