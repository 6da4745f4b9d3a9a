"""Joining two sets of areas by label. Nothing is matched by guess or by position."""

import difflib
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from nonignorable.common.errors import DataError
from nonignorable.data.columns import label_list, label_text

type Key = tuple[str, ...]

_MOST_LISTED = 10


def key(label: Hashable) -> Key:
    """A label as it is written: 7 and "7" are one area, and "07" is another."""
    return tuple(map(_written, label if isinstance(label, tuple) else (label,)))


def _written(part: Hashable) -> str:
    if isinstance(part, float | np.floating) and float(part).is_integer():
        part = int(part)
    return unicodedata.normalize("NFC", str(part)).strip()


def positions(labels: Iterable[Hashable], where: str) -> dict[Key, int]:
    """Each label's position, refusing a label that occurs twice in `where`."""
    found: dict[Key, int] = {}
    repeated = [k for at, k in enumerate(map(key, labels)) if found.setdefault(k, at) != at]
    if repeated:
        raise DataError(
            f"In {where}, more than one area is labelled {label_list(dict.fromkeys(repeated))}. "
            "Give each area once, or key the areas by two columns, such as state and county."
        )
    return found


def join(
    wanted: Iterable[Hashable], known: Iterable[Hashable], source: str, target: str
) -> np.ndarray:
    """The position among `known` of each label in `wanted`, which may repeat.

    `source` and `target` name the two sides in the error, as "the data" and "the boundaries".
    Known labels that nobody wants are no error.
    """
    places = positions(known, target)
    keys = [key(label) for label in wanted]
    absent = [k for k in dict.fromkeys(keys) if k not in places]
    if absent:
        taken = set(keys)
        spare = [k for k in places if k not in taken] or list(places)
        raise DataError(_mismatch(absent, spare, source, target))
    return np.array([places[k] for k in keys], dtype=np.int64)


def _mismatch(absent: Sequence[Key], spare: Sequence[Key], source: str, target: str) -> str:
    """List the first few absent labels, each with the unmatched labels that are most like it."""
    loose: dict[str, list[Key]] = {}
    for candidate in spare:
        loose.setdefault(_loose(candidate), []).append(candidate)
    count = "1 area" if len(absent) == 1 else f"{len(absent):,} areas"
    lines = [f"{count} of {source} cannot be found in {target}:"]
    zeros = lost = False
    for label in absent[:_MOST_LISTED]:
        near = _nearest(_loose(label), loose)
        hint = f"nearest: {label_list(near)}" if near else "nothing like it"
        lines.append(f"  {label_text(label)!r} ({hint})")
        lost |= not near
        zeros |= any([p.lstrip("0") for p in k] == [p.lstrip("0") for p in label] for k in near)
    if len(absent) > _MOST_LISTED:
        lines.append(f"  and {len(absent) - _MOST_LISTED:,} more")
    if spare and len(spare[0]) != len(absent[0]):
        lines.append(
            f"Areas are keyed by {len(absent[0])} column(s) in {source} and by {len(spare[0])} "
            f"in {target}."
        )
    if zeros:
        lines.append("Codes lose their leading zeros when read as numbers: read them as text.")
    if lost and spare:
        lines.append(f"Labels in {target} look like {label_list(spare[:3])}.")
    lines.append("Areas are joined by their exact labels, so write them alike in both.")
    return "\n".join(lines)


def _loose(label: Key) -> str:
    """A label's words in order, without case, accents, punctuation or leading zeros."""
    letters = unicodedata.normalize("NFKD", " ".join(label).casefold())
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(sorted(word.lstrip("0") or "0" for word in re.findall(r"[^\W_]+", bare)))


def _nearest(text: str, loose: dict[str, list[Key]]) -> list[Key]:
    if text in loose:
        return loose[text][:3]
    words = set(text.split())
    nested = [
        other
        for other in loose
        if words and other and (words <= (theirs := set(other.split())) or theirs <= words)
    ]
    nested.sort(key=lambda other: abs(len(other) - len(text)))
    found = nested or difflib.get_close_matches(text, loose, n=2, cutoff=0.6)
    return [label for other in found for label in loose[other]][:2]
