"""Reading users' files: one way in for every function and command."""

import inspect
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, DataWarning, warn
from nonignorable.common.files import PathLike
from nonignorable.data.columns import find_column, find_roles, folded
from nonignorable.data.counts import Counts
from nonignorable.data.formats import labels as labelling
from nonignorable.data.formats.delimited import read_delimited
from nonignorable.data.formats.encoding import check_encoding
from nonignorable.data.formats.numerals import Numerals, read_numbers
from nonignorable.data.formats.table import Table, Wanted
from nonignorable.data.formats.typed import read_package, read_parquet
from nonignorable.data.limits import check_limit
from nonignorable.data.units import Units

_SIGNATURES = {
    b"PK\x03\x04": "workbook",
    b"PAR1\x15": "parquet",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"<stata_dta>": "dta",
    b"HEADER RECORD*******LIB": "xport",
}
_ENDINGS = {
    ".parquet": "parquet",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".dta": "dta",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as .xlsx without "
    "a password, or as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it or, if it is an R data file, save it as CSV",
    b"%PDF": "a PDF. Save the table as CSV",
    b"\x89HDF": "a netCDF or HDF5 file. If it is a saved fit, open it with ni.load",
}


def read_counts(
    path: PathLike,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **columns: Any,
) -> Counts:
    """Read counts by area from a CSV, TSV, Excel, Parquet, SPSS, Stata or SAS file.

    Titles, empty rows and footnotes are skipped, and labels are text, as typed. What was set aside
    or assumed is given as a `DataWarning` and kept in the result's ``notes``. What is ambiguous
    raises `DataError`.

    Parameters
    ----------
    path
        The file.
    sheet
        The name of a workbook's sheet. Needed only when several have the columns.
    encoding
        The code page of a file that is neither Unicode nor Western European, such as ``"cp1251"``.
    decimal
        ``"."`` or ``","``. Needed only when nothing in the file settles what 1,234 means.
    **columns
        The keywords of `Counts`.
    """
    given = _arguments(Counts, columns)
    if given["nonresponded"] is not None:
        given["responded"] = None
    counted = "sampled responded positive nonresponded population followed_up followed_up_positive"
    roles = {role: given[role] for role in ("period", *counted.split())}
    wanted = Wanted(_named(given, "area period"), counts=_named(given, counted))
    with _citing(path):
        table = _open(path, wanted, sheet, encoding)
        keys, _ = find_roles(table.frame, given["area"], **roles)
        _interpret(table, wanted, keys, decimal)
        return _noted(Counts(table.frame, **columns), table)


def read_units(
    path: PathLike,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **columns: Any,
) -> Units:
    """Read unit records from a CSV, TSV, Excel, Parquet, SPSS, Stata or SAS file.

    Values that an SPSS, Stata or SAS file declares missing are missing, and where it has value
    labels, ``positive`` and ``missing`` take either codes or labels.

    Parameters
    ----------
    path, sheet, encoding, decimal
        As for `read_counts`.
    **columns
        The keywords of `Units`.
    """
    given = _arguments(Units, columns)
    labels, numbers = "stratum cluster period", "outcome weight probability"
    roles = {role: given[role] for role in f"{numbers} {labels}".split()}
    wanted = Wanted(_named(given, f"area {labels}"), numbers=_named(given, numbers))
    missing = list(np.ravel(np.array(given["missing"], dtype=object)))
    with _citing(path):
        table = _open(path, wanted, sheet, encoding)
        keys, found = find_roles(table.frame, given["area"], **roles)
        outcome = found["outcome"]
        if outcome in table.value_labels:
            given["positive"] = labelling.label_outcome(table, outcome, given["positive"], missing)
        mark = _interpret(table, wanted, keys, decimal).get(outcome, ".")
        # A code such as 99,9 is spelled as the column's numbers were.
        codes = pd.Series([code for code in missing if "," in str(code)], dtype="str")
        missing += list(Numerals(codes).values(mark)) if len(codes) else []
        return _noted(Units(table.frame, **{**given, "missing": missing}), table)


def read_frame(
    path: PathLike,
    labels: Sequence[str] = (),
    *,
    expected: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a file as a plain frame, indexed by line so that `Rows` cites lines in errors.

    The columns named in `labels` stay text, and others become numbers if they hold numbers.
    Those in `labels` and `expected` take the spelling given there, if the file has them.
    """
    wanted = Wanted(tuple(labels), others=tuple(name for name in expected if name not in labels))
    with _citing(path):
        table = _open(path, wanted, sheet, encoding)
        _interpret(table, wanted, [], decimal)
        for note in table.all_notes():
            warn(f"{os.fspath(path)}: {note}", DataWarning)
        return table.frame.rename(columns=_spellings(table.frame, wanted.names))


def _arguments(kind: type, columns: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `Counts` or `Units` with their defaults, checked before time is spent."""
    bound = inspect.signature(kind).bind(None, **columns)
    bound.apply_defaults()
    return {name: value for name, value in bound.arguments.items() if name != "frame"}


def _named(given: dict[str, Any], roles: str) -> tuple[str, ...]:
    names = [given[role] for role in roles.split() if given[role] is not None]
    return tuple(str(name) for entry in names for name in np.ravel(entry))


@contextmanager
def _citing(path: PathLike) -> Iterator[None]:
    """Name the file in any refusal."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(
            f"Expected a file's path, not {type(path).__name__}. For a frame, use Counts or Units."
        )
    try:
        yield
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error}") from error.__cause__
    except OSError as error:
        raise DataError(f"Cannot read {os.fspath(path)!r}: {error.strerror or error}.") from error


def _open(path: PathLike, wanted: Wanted, sheet: str | None, encoding: str | None) -> Table:
    """Read a file by what it holds, or failing that by its ending."""
    file = Path(os.path.expanduser(path))
    size = file.stat().st_size
    if not file.is_file():
        raise DataError(f"This is {'a folder' if file.is_dir() else 'not an ordinary file'}.")
    if not size:
        raise DataError("The file is empty.")
    check_limit(size, "bytes")
    if encoding is not None:
        check_encoding(encoding)
    with file.open("rb") as stream:
        start = stream.read(32)
    for signature, what in _UNREADABLE.items():
        if start.startswith(signature):
            raise DataError(f"The file is {what}.")
    kinds = (kind for signature, kind in _SIGNATURES.items() if start.startswith(signature))
    kind = next(kinds, _ENDINGS.get(file.suffix.lower(), "text"))
    if kind == "workbook":
        from nonignorable.data.formats.workbook import read_workbook

        return read_workbook(file, wanted, None if sheet is None else str(sheet))
    if sheet is not None:
        raise DataError(f"This is not a workbook, so it has no sheet {sheet!r}.")
    if kind == "text":
        return read_delimited(file, wanted, encoding)
    return read_parquet(file) if kind == "parquet" else read_package(file, kind, encoding)


def _spellings(frame: pd.DataFrame, names: Sequence[str]) -> dict[str, str]:
    """The frame's own name for each of the names that it has, mapped to that name."""
    present = set(map(folded, frame.columns))
    return {find_column(frame, name, name): name for name in names if folded(name) in present}


def _interpret(
    table: Table, wanted: Wanted, area: Sequence[str], decimal: str | None
) -> dict[str, str]:
    """Make labels text and numerals numbers. Returns the decimal mark of each column converted."""
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    frame = table.frame
    wanted = Wanted(*(tuple(_spellings(frame, names)) for names in astuple(wanted)))
    for name in wanted.labels:
        frame[name] = labelling.as_labels(frame[name], table.value_labels.get(name, {}))
    labelling.label_covariates(table, skip=replace(wanted, others=()).names)
    marks = read_numbers(table, wanted, area, decimal)
    for name, values in table.frame.items():
        if name not in wanted.labels and isinstance(values.dtype, pd.StringDtype):
            table.frame[name] = values.mask(values == "")
    labelling.note_lookalikes(table, wanted.labels, skip=wanted.numbers)
    return marks


def _noted[T: Counts | Units](data: T, table: Table) -> T:
    notes = table.all_notes()
    data.notes = (*notes, *data.notes)
    for note in notes:
        warn(note, DataWarning)
    return data
