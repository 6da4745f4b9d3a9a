"""One column of text as numbers, whichever of point and comma is the decimal mark."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nonignorable.data.cells import (
    TEXT,
    blanked,
    by_column,
    chunks,
    content,
    edges_of,
    joined,
    truths,
)
from nonignorable.data.columns import MISSING_WORDS

OTHER_MARK = {".": ",", ",": "."}
IDENTIFIER = r"0[0-9]+|[0-9]{16,}"

_GROUPED = r"[0-9]+|[1-9][0-9]{0,2}(?:(?: [0-9]{3})+|(?:'[0-9]{3})+|(?:[%s][0-9]{3})+)"
_LAKHS = r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_NUMERAL = {
    ".": rf"[+-]?(?:(?:{_GROUPED % ','}|{_LAKHS})(?:\.[0-9]*)?|\.[0-9]+){_EXPONENT}",
    ",": rf"[+-]?(?:(?:{_GROUPED % '.'})(?:,[0-9]+)?|,[0-9]+){_EXPONENT}",
}
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN = re.compile(r"-?[0-9]*[.,]?[0-9]+" + _EXPONENT)
_TO_ASCII = {0x2212: "-", 0x2013: "-", 0x2019: "'"}
_TO_ASCII |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF05, 0xFF1A)}
_GAPS = pa.array(sorted(MISSING_WORDS), TEXT)
_MARGIN = r"^(?:±|\+/?-) ?"
_MONEY = re.compile(
    r"(?:US|NZ|HK|MX|[ACRS])?\$|[€£¥₹₩₪₦₱₽₺₫฿₴₡₵₸৳元円]|\b(?:USD|EUR|GBP|CAD|AUD|NZD|CHF|INR|JPY|CNY"
    r"|BRL|MXN|ZAR|SEK|NOK|DKK|PLN|kr|Rs|zł|Kč|Ft)\b"
)
_DIGITS = np.array([np.nan] * ord("0") + [*range(10)])
_SAMPLE = 50


class Plain(NamedTuple):
    """A column's numbers, any decimal mark in them, and whether its first cells prove that mark."""

    values: np.ndarray
    mark: str | None
    proved: bool


def plain_numbers(cells: pa.Array, exact: np.ndarray | None, codes: bool) -> Plain | None:
    """Convert a column of bare numbers straight away, where `Numerals` would do the same.

    `codes` says that the column may hold identifiers such as 007, which are no numbers.
    """
    first = cells[:2000].drop_null()[:_SAMPLE].to_pylist()
    gaps = {cell for cell in first if cell.lower() in MISSING_WORDS}
    if not all(cell in gaps or _PLAIN.fullmatch(cell) for cell in first):
        return None
    pieces, points, commas, powers = [], 0, 0, 0
    for piece in filter(len, chunks(cells)):
        for gap in gaps | {"NA"} if content(piece).max(initial=0) > ord("9") else gaps & {"."}:
            piece = blanked(piece, pc.equal(piece, gap))
        if (data := content(piece)).max(initial=0) > ord("9"):
            powers += int(np.count_nonzero(letters := data > ord("9")))
            if data[letters].tobytes().translate(None, b"eE"):
                return None
        if (least := data.min(initial=255)) < ord("+"):
            return None
        own = [int(np.count_nonzero(data == mark)) if least <= mark else 0 for mark in b".,"]
        # An identifier has no mark, so there is none if every cell has one, as a gap may.
        if sum(own) < len(piece) and _has_identifiers(piece, codes):
            return None
        points, commas = points + own[0], commas + own[1]
        pieces.append(piece)
    empty = sum(piece.null_count for piece in pieces)
    if (points and commas) or empty == len(cells):
        return None
    whole = not (points or commas or powers)
    values = np.empty(len(cells), np.int64 if whole and not empty else float)
    places = np.split(values, np.cumsum([len(piece) for piece in pieces[:-1]], dtype=int))

    def parse(at: int) -> None:
        _parse(_with_points(pieces[at]) if commas else pieces[at], whole, places[at])

    try:  # Fractions are slow enough to share out within a column.
        by_column(parse, range(len(pieces)), 0 if whole else len(cells))
    except pa.ArrowInvalid:
        return None
    mark = "," if commas else "." if points > (0 if exact is None else exact.sum()) else None
    proofs = (mark in cell and not (cell in gaps or _EITHER.fullmatch(cell)) for cell in first)
    return Plain(values, mark, mark is None or any(proofs))


def _with_points(cells: pa.Array) -> pa.Array:
    *others, data = cells.buffers()
    text = np.frombuffer(data or b"", np.uint8)
    data = pa.py_buffer(text + (text == ord(",")) * np.uint8(ord(".") - ord(",")))
    return pa.Array.from_buffers(TEXT, len(cells), [*others, data], offset=cells.offset)


def _parse(cells: pa.Array, whole: bool, out: np.ndarray) -> None:
    data = content(cells)
    if not (whole and 0 < len(data) == len(cells) - cells.null_count and data.min() >= ord("0")):
        out[:] = cells.cast(pa.int64() if whole else pa.float64()).to_numpy(zero_copy_only=False)
    elif cells.null_count:  # Most of a survey's columns hold single digits, which need no parsing.
        edges = edges_of(cells)
        digits = np.frombuffer(cells.buffers()[2], np.uint8).take(edges[:-1], mode="clip")
        _DIGITS.take(digits * (edges[1:] != edges[:-1]), out=out, mode="clip")
    else:
        out[:] = data - ord("0")


def has_digits(cells: pa.Array) -> bool:
    data = content(cells)
    # Full-width digits begin with the byte EF.
    return bool((data - ord("0") < 10).any() or data.max(initial=0) >= 0xEF)


def _has_identifiers(cells: pa.Array, zeros_too: bool) -> bool:
    edges = edges_of(cells)
    lengths = np.diff(edges)
    if lengths.max() <= (1 if zeros_too else 15):
        return False
    suspect = lengths > 15
    if zeros_too:
        firsts = np.frombuffer(cells.buffers()[2], np.uint8).take(edges[:-1], mode="clip")
        suspect |= (lengths > 1) & (firsts == ord("0"))
    return bool(suspect.any() and (suspect & truths(pc.ascii_is_decimal(cells))).any())


class Numerals:
    """A column of text, sorted by the decimal marks under which each distinct cell is a number.

    This works in Arrow, since the overhead of pandas adds up over thousands of columns.

    Attributes
    ----------
    number, stray, signed
        Which distinct cells are numbers, are neither numbers nor gaps, and had a sign such as %.
    money
        Whether that sign is the dollar's or the pound's.
    """

    def __init__(self, cells: pa.Array, exact: np.ndarray | None = None, signs: bool = False):
        self.cells = cells = joined(cells)
        self.exact = exact if exact is not None and exact.any() else None
        # A stored fraction says nothing of the decimal mark, so a plain number stands in for it.
        shown = cells if self.exact is None else pc.if_else(exact, pa.scalar("1", TEXT), cells)
        coded = shown.fill_null("").dictionary_encode()
        self.codes, self.typed = coded.indices.to_numpy(), coded.dictionary
        self.words = self.typed
        if not truths(pc.string_is_ascii(self.words)).all():
            plain = [word.translate(_TO_ASCII) for word in self.words.to_pylist()]
            self.words = pa.array(plain, TEXT)
        self._gap = truths(pc.is_in(pc.ascii_lower(self.words), _GAPS))
        self._sort()
        self.signed, self.money = np.zeros_like(self._gap), False
        if signs and self.stray.any():
            self._drop_signs()
        self.proves = {mark: self.fits[mark] & ~self.fits[OTHER_MARK[mark]] for mark in OTHER_MARK}
        self.marks = {mark for mark in OTHER_MARK if self.proves[mark].any()}
        self.whole_column = bool(self.number.any() and not self.stray.any())

    def _sort(self) -> None:
        digits = truths(pc.ascii_is_decimal(self.words))
        # Patterns are slow to compile, and most columns of a survey need none.
        if (digits | self._gap).all() or not has_digits(self.words):
            self.fits, self.either = dict.fromkeys(OTHER_MARK, digits), np.zeros_like(digits)
        else:
            self.fits = {mark: self.match(pattern) for mark, pattern in _NUMERAL.items()}
            self.either = self.match(_EITHER.pattern)
        self.number = self.fits["."] | self.fits[","]
        self.stray = ~self.number & ~self._gap

    def _drop_signs(self) -> None:
        """Read past ±, % and one currency's sign, unless only some of the numbers are per cent."""
        strays = " ".join(self.words.filter(self.stray)[:_SAMPLE].to_pylist())
        rules = [(_MARGIN, "")] * bool(re.search(r"±|\+/?-", strays))
        if rate := re.search("[%‰]", strays):
            rules.append((f" ?{rate[0]}$", ""))
        elif money := _MONEY.search(strays):
            self.money = money[0] in ("$", "US$", "£", "USD", "GBP")
            sign = re.escape(money[0]) if "$" in money[0] else money[0]
            rules += [(r"^\((.*)\)$", r"-\1"), (rf"^([+-]?){sign} ?| ?{sign}$", r"\1")]
        if not rules:
            return
        before, bare = self.words, self.number
        for pattern, replacement in rules:
            self.words = pc.replace_substring_regex(self.words, pattern, replacement)
        self._sort()
        self.signed = self.number & ~bare
        if rate:
            without = self.number & ~truths(pc.ends_with(before, rate[0]))
            if (without & ~self.match("[0.,]+")).any():
                self.words, self.signed = before, np.zeros_like(bare)
                self._sort()

    def match(self, pattern: str) -> np.ndarray:
        return truths(pc.match_substring_regex(self.words, f"^(?:{pattern})$"))

    def first(self, which: np.ndarray) -> int:
        """The position of the first row whose cell is among the distinct ones picked."""
        return int(np.argmax(which[self.codes]))

    def word(self, which: np.ndarray) -> str:
        """The first of the distinct cells picked, without any sign such as %."""
        return self.words[int(np.argmax(which))].as_py()

    def own_mark(self) -> str | None:
        """The mark that the cells prove first, or None if it matters and they prove none."""
        if self.marks:
            return min(self.marks, key=lambda mark: self.first(self.proves[mark]))
        return None if self.either.any() else "."

    def values(self, mark: str) -> np.ndarray:
        """Each row's number, or NaN."""
        words = pc.ascii_ltrim(self.words.filter(self.fits[mark]), "+")
        for old, new in ((" ", ""), ("'", ""), (OTHER_MARK[mark], ""), (",", ".")):
            words = pc.replace_substring(words, old, new)
        distinct = np.full(len(self.words), np.nan)
        distinct[self.fits[mark]] = words.cast(pa.float64())
        numbers = distinct[self.codes]
        if self.exact is not None:
            numbers[self.exact] = self.cells.filter(self.exact).cast(pa.float64())
        return numbers
