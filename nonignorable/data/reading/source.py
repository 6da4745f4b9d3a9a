"""From what the user named to a plain file of a known kind, unpacking it if need be."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import IO, Any

from nonignorable.common.errors import DataError, listing
from nonignorable.common.files import PathLike
from nonignorable.data.columns import folded
from nonignorable.data.limits import check_limit
from nonignorable.data.reading.delimited import best_dialect
from nonignorable.data.table import Wanted

type File = PathLike | IO[Any]

_PACKED: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_SIGNATURES = {
    rb"PK\x03\x04": "zip",
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9]1AY&SY": "bzip2",
    rb"\xfd7zXZ\x00": "xz",
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"PAR1\x15": "parquet",
    rb"\$FL[23]": "sav",
    rb"<stata_dta>|[n-s][\x01\x02]\x01\x00": "dta",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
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
_TEXT_ENDINGS = (".csv", ".tsv", ".tab", ".txt", ".dat")
_TABLE_ENDINGS = (*_TEXT_ENDINGS, *_ENDINGS, ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".gz")
_UNREADABLE = {
    rb"%PDF": "a PDF. Save the table as CSV",
    rb"\x89HDF": "a netCDF or HDF5 file. If it is a saved fit, open it with ni.load",
    rb"RD[AXB]\d\n|X\n\x00\x00\x00": "an R data file. Save the table from R as CSV or Parquet",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html|table|\?xml)": "a web page or XML, whatever its "
    "name ends in. Open it in a spreadsheet and save it as .xlsx or CSV",
}
_MOST_LAYERS = 3


@dataclass
class Source:
    """A file on disk, its format, the sheet still to be chosen, and notes on how it was reached."""

    file: Path
    kind: str
    sheet: str | None
    notes: list[str] = field(default_factory=list)


def name_of(path: File) -> str:
    if isinstance(path, str | os.PathLike):
        return "standard input" if os.fspath(path) == "-" else os.fspath(path)
    return str(getattr(path, "name", "the open file"))


@contextmanager
def citing(path: File) -> Iterator[None]:
    """Name the file in any refusal."""
    if not isinstance(path, str | os.PathLike | io.IOBase):
        raise DataError(
            f"Expected a file's path, not {type(path).__name__}. For a frame, use Counts or Units."
        )
    try:
        yield
    except DataError as error:
        raise DataError(f"{name_of(path)}: {error}") from error.__cause__
    except OSError as error:
        raise DataError(f"Cannot read {name_of(path)!r}: {error.strerror or error}.") from error


@contextmanager
def opening(kind: str) -> Iterator[None]:
    """Turn whatever a damaged file makes a format's library raise into one clear error."""
    try:
        yield
    except (DataError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in a library written in Rust is no Exception.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise DataError(
            f"The file is truncated, damaged, or not {kind} ({cause}). "
            "Save or copy it again from its source."
        ) from error


@contextmanager
def opened(path: File, wanted: Wanted, sheet: str | None) -> Iterator[Source]:
    """The file itself, or a temporary copy of what a stream or an archive holds."""
    with ExitStack() as stack:

        def scratch(name: str) -> Path:
            return Path(stack.enter_context(tempfile.TemporaryDirectory()), name or "table")

        source = Source(_on_disk(path, scratch), "", sheet)
        member = None
        for _ in range(_MOST_LAYERS):
            source.kind = _kind(source.file)
            if source.kind in _PACKED:
                with opening(f"compressed with {source.kind}"):
                    packed = stack.enter_context(_PACKED[source.kind](source.file))
                    source.file = _copy(packed, scratch(source.file.stem))
            elif source.kind == "zip":
                with opening("a zip archive"), zipfile.ZipFile(source.file) as archive:
                    member = _extract(archive, source, wanted, scratch)
            else:
                break
        else:
            raise DataError("The file is an archive within archives. Unpack it.")
        try:
            yield source
        except DataError as error:
            if member is None:
                raise
            raise DataError(f"In {member!r} of the zip archive: {error}") from error.__cause__


def _on_disk(path: File, scratch: Callable[[str], Path]) -> Path:
    if not isinstance(path, str | os.PathLike):
        return _copy(getattr(path, "buffer", path), scratch(Path(name_of(path)).name))
    file = Path(os.path.expanduser(path))
    if os.fspath(path) == "-" and not file.is_file():
        if sys.stdin is None or sys.stdin.isatty():
            raise DataError("Nothing is piped in. Name a file, or send one to the command.")
        return _copy(getattr(sys.stdin, "buffer", sys.stdin), scratch(""))
    if file.is_fifo():
        with file.open("rb") as pipe:
            return _copy(pipe, scratch(file.name))
    check_limit(file.stat().st_size, "bytes")
    if not file.is_file():
        raise DataError(f"This is {'a folder' if file.is_dir() else 'not an ordinary file'}.")
    return file


def _copy(stream: Any, target: Path) -> Path:
    """Write a stream to disk, stopping as soon as it passes the limit."""
    size = 0
    with target.open("wb") as copy:
        while piece := stream.read(1 << 20):
            size += len(piece)
            check_limit(size, "bytes")
            copy.write(piece.encode() if isinstance(piece, str) else piece)
    return target


def _kind(file: Path) -> str:
    """A file's format by what it holds, or failing that by its ending."""
    with file.open("rb") as stream:
        start = stream.read(64)
    if not start:
        raise DataError("The file is empty.")
    for signature, what in _UNREADABLE.items():
        if re.match(signature, start):
            raise DataError(f"The file is {what}.")
    kinds = (kind for signature, kind in _SIGNATURES.items() if re.match(signature, start))
    kind = next(kinds, _ENDINGS.get(file.suffix.lower(), "text"))
    if kind == "zip":
        with opening("a workbook or a zip archive"), zipfile.ZipFile(file) as archive:
            names = set(archive.namelist())
        if any(re.fullmatch(r"xl/workbook\d*\.xml", name) for name in names):
            return "xlsx"
        if "xl/workbook.bin" in names:
            return "xlsb"
        if {"content.xml", "META-INF/manifest.xml"} <= names:
            return "ods"
    return kind


def _extract(
    archive: zipfile.ZipFile, source: Source, wanted: Wanted, scratch: Callable[[str], Path]
) -> str:
    """Unpack the one table of an archive, or the one with the wanted columns. Returns its name."""
    files = {
        name: PurePosixPath(name)
        for name in archive.namelist()
        if not re.search(r"/$|(^|/)(\.|__MACOSX/)", name)
    }
    tables = [name for name in files if files[name].suffix.lower().strip() in _TABLE_ENDINGS]
    tables = tables or list(files) * (len(files) == 1)
    if not tables:
        raise DataError(f"This zip archive holds no table, only {listing(files) or 'folders'}.")
    best = [n for n in files if folded(source.sheet) in (folded(n), folded(files[n].name))]
    if best:
        source.sheet = None
    elif len(best := tables) > 1:
        scores = {name: _score(archive, name, wanted) for name in tables}
        best = [name for name in tables if scores[name] == max(scores.values())]
        others = listing(name for name in tables if name != best[0])
        source.notes.append(f"Read {best[0]!r} from the zip archive, not {others}.")
    if len(best) > 1:
        raise DataError(
            f"The table could be any of the files {listing(best)} in this zip archive. "
            f"Choose one, as in sheet={best[0]!r}."
        )
    chosen = files[best[0]]
    if archive.getinfo(best[0]).flag_bits & 1:
        raise DataError("The zip archive has a password. Unpack it first.")
    source.file = scratch(chosen.name)
    catalogs = [
        n for n in files if files[n].suffix == ".sas7bcat" and files[n].parent == chosen.parent
    ]
    members = [best[0], *catalogs * (chosen.suffix == ".sas7bdat")]
    check_limit(sum(archive.getinfo(name).file_size for name in members), "bytes")
    for name in members:
        with archive.open(name) as packed:
            _copy(packed, source.file.with_name(files[name].name))
    return best[0]


def _score(archive: zipfile.ZipFile, name: str, wanted: Wanted) -> bool:
    """Whether a member may have the wanted columns. Only text can be judged by its beginning."""
    if not name.lower().endswith(_TEXT_ENDINGS):
        return True
    with archive.open(name) as packed:
        start = packed.read(1 << 18).replace(b"\0", b"")
    return best_dialect(start, wanted)[1].score >= len(wanted.required)
