"""A study's folder: what the study is, in `study.json`, and a line for each fit in `fits.jsonl`.

docs/studies.md describes the format. To change it, raise FORMAT and migrate older folders here.
"""

import json
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from nonignorable.common.errors import DataError
from nonignorable.common.files import PathLike, replacing

type Record = dict[str, Any]
"""One method's result on one replicate."""

type Key = tuple[str, int, str]

FORMAT = 1

_HEADER, _FITS, _LOCK = "study.json", "fits.jsonl", ".lock"


def key_of(record: Record) -> Key:
    """The scenario, replicate and method."""
    return record["scenario"], record["replicate"], record["method"]


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity: write null, "inf" and "-inf"."""
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def read(folder: PathLike) -> tuple[dict[str, Any], dict[Key, Record]]:
    """The header, and the latest record of each fit. A last line cut short by a kill is ignored."""
    place = Path(folder).expanduser()
    if not (place / _HEADER).is_file():
        raise DataError(f"{os.fspath(folder)!r} holds no study: it has no {_HEADER}.")
    try:
        header = json.loads((place / _HEADER).read_bytes())
        newer = header["format"] > FORMAT
    except (ValueError, KeyError, TypeError) as error:
        raise DataError(f"{str(place / _HEADER)!r} is damaged, or is not a study's.") from error
    if newer:
        raise DataError(
            f"The study in {os.fspath(folder)!r} has format {header['format']}, and this release "
            f"reads up to {FORMAT}. Upgrade nonignorable."
        )
    records = {}
    content = (place / _FITS).read_bytes() if (place / _FITS).exists() else b""
    for number, line in enumerate(content.split(b"\n")[:-1], start=1):
        try:
            if line.strip():
                record = json.loads(line)
                records[key_of(record)] = record
        except (ValueError, KeyError, TypeError) as error:
            raise DataError(
                f"Line {number} of {str(place / _FITS)!r} is damaged. Delete that line, and "
                "running the study again will repeat its fit."
            ) from error
    return header, records


class Store:
    """The records of a running study, kept in a folder if it has one."""

    def __init__(self, place: Path | None, header: dict[str, Any]) -> None:
        self.place = place
        self.header: dict[str, Any] = {"format": FORMAT, **header}
        self.records: dict[Key, Record] = {}
        if place is not None and (place / _HEADER).exists():
            before, self.records = read(place)
            self.header = self._merged(before, header)

    def refuse(self, difference: str, remedy: str = "") -> DataError:
        """The error for a folder that a different study made."""
        return DataError(
            f"{str(self.place)!r} holds a different study: {difference}. {remedy or 'Use'} "
            "another folder. ni.studies.load reads the results that are there."
        )

    def _merged(self, before: dict[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
        """The header of both studies together, if they agree wherever they overlap."""
        if difference := _difference(before["settings"], now["settings"]):
            raise self.refuse(difference)
        rename = "Give it a new name, or use"
        for name, digest in now["scenarios"].items():
            if self._has(0, name) and before["scenarios"][name] != digest:
                raise self.refuse(f"the scenario {name!r} gave other data there", rename)
        for name, method in now["methods"].items():
            if self._has(2, name) and (difference := _changed(before["methods"][name], method)):
                raise self.refuse(f"for the method {name!r}, {difference}", rename)
        return before | {part: before[part] | now[part] for part in ("scenarios", "methods")}

    def _has(self, position: int, name: str) -> bool:
        """Whether a scenario or method has results. Until then it may be corrected freely."""
        return any(k[position] == name and r["tables"] for k, r in self.records.items())

    @contextmanager
    def appending(self) -> Iterator[Callable[[list[Record]], None]]:
        """Write the header, and yield a function that keeps records."""
        if self.place is None:
            yield lambda new: self.records.update({key_of(r): r for r in _strict(new)})
            return
        with replacing(self.place / _HEADER) as scratch:
            scratch.write_text(json.dumps(self.header, indent=1) + "\n", encoding="utf-8")
        with (self.place / _FITS).open("a+b") as file:
            file.seek(0)
            file.truncate(file.read().rfind(b"\n") + 1)

            def keep(new: list[Record]) -> None:
                for record in _strict(new):
                    file.write(json.dumps(record, separators=(",", ":")).encode() + b"\n")
                    self.records[key_of(record)] = record
                file.flush()

            yield keep
            os.fsync(file.fileno())


def _changed(before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """How a method differs. An option that an older folder cannot mention had its default."""
    for option in now.get("chosen", ()):
        if before["name"] == now["name"] and option not in before["options"]:
            return f"{option} had its default and is now {now['options'][option]!r}"
    return _difference({k: v for k, v in before.items() if k != "chosen"}, now)


def _difference(before: Any, now: Any, name: str = "") -> str:
    """The first way in which two descriptions differ, or nothing."""
    if not (isinstance(before, dict) and isinstance(now, dict)):
        return "" if repr(before) == repr(now) or before == now else _was(name, before, now)
    # A later release may add options and settings, which an older folder cannot mention.
    if name not in ("", "options", "settings") and before.keys() != now.keys():
        return _was(name, before, now)
    shared = (key for key in now if key in before)
    return next(filter(None, (_difference(before[key], now[key], key) for key in shared)), "")


def _was(name: str, before: Any, now: Any) -> str:
    return f"{name} was {before!r} and is now {now!r}"


@contextmanager
def opened(folder: PathLike | None, header: dict[str, Any]) -> Iterator[Store]:
    """Take sole charge of a folder that is new, empty, or this study's own."""
    if folder is None:
        yield Store(None, header)
        return
    place = Path(folder).expanduser()
    if place.exists() and not place.is_dir():
        raise NotADirectoryError(f"Cannot keep a study in {os.fspath(folder)!r}: it is a file.")
    place.mkdir(parents=True, exist_ok=True)
    visible = [path for path in place.iterdir() if not path.name.startswith(".")]
    if visible and not (place / _HEADER).exists():
        raise DataError(
            f"{os.fspath(folder)!r} holds other files and no study. Use a new or empty folder."
        )
    lock = FileLock(place / _LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise DataError(f"A study is still running in {os.fspath(folder)!r}.") from None
    try:
        yield Store(place, header)
    finally:
        lock.release()
