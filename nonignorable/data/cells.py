"""Columns of text, held in Arrow so that no cell needs a Python string. A gap is a null."""

import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nonignorable.common.threads import cores, each, pieces

TEXT = pa.large_string()

_WORTH_THREADS = 100_000
_MOST_THREADS = 4  # Each reserves memory, which a shared server may cap.
_PADDING = " \t\r\n\x00\x1a\u3000"
_INVISIBLE = str.maketrans("\u00a0\u2007\u2009\u202f", "    ", "\ufeff\u200b")
_STR = pd.StringDtype("pyarrow", na_value=np.nan)


def edges_of(cells: pa.Array) -> np.ndarray:
    """Where each cell begins among the bytes, and where the last ends."""
    return np.frombuffer(cells.buffers()[1], np.int64, len(cells) + 1, 8 * cells.offset)


def content(cells: pa.Array) -> np.ndarray:
    """The bytes of all the cells, end to end."""
    data = cells.buffers()[2]
    if not len(cells) or data is None:
        return np.zeros(0, np.uint8)
    edges = edges_of(cells)
    return np.frombuffer(data, np.uint8)[edges[0] : edges[-1]]


def shared[T, R](work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map `work` over items on several cores."""
    return each(work, items, _MOST_THREADS)


def by_column[T, R](work: Callable[[T], R], columns: Sequence[T], rows: int) -> list[R]:
    """Map `work` over columns, on several cores if they are long enough to repay it."""
    return shared(work, columns) if rows >= _WORTH_THREADS else [*map(work, columns)]


def long_parts(rows: int) -> list[slice]:
    """Rows cut into a part for each core, unless they are few."""
    return pieces(rows, 1, max(_WORTH_THREADS, rows // min(cores(), _MOST_THREADS) + 1))


def as_one(data: bytes | np.ndarray) -> pa.Array:
    """Bytes as a single cell, without copying or checking them."""
    edges = pa.py_buffer(np.array([0, len(data)], np.int64))
    return pa.Array.from_buffers(TEXT, 1, [None, edges, pa.py_buffer(data)])


def tidy(cells: pa.Array) -> pa.Array:
    """Remove the differences that nobody can see: padding, odd spaces, how accents are stored."""
    data = content(cells)
    # Below U+0300, only the no-break space (C2 A0) is ever changed.
    if (most := data.max(initial=0)) >= 0xCC or (most > 127 and (data == 0xC2).any()):
        cells = _in_one_form(cells)
    elif data.min(initial=255) <= ord(" ") and _may_be_padded(cells):
        cells = pc.ascii_trim(cells, _PADDING[:-1])
    edges = edges_of(cells)
    filled = edges[1:] != edges[:-1]
    if cells.null_count:
        filled &= truths(cells.is_valid())
    elif filled.all():
        return cells
    marks = pa.py_buffer(np.packbits(filled, bitorder="little"))
    return pa.Array.from_buffers(TEXT, len(cells), [marks, pa.py_buffer(edges), cells.buffers()[2]])


def _may_be_padded(cells: pa.Array) -> bool:
    data, edges = np.frombuffer(cells.buffers()[2], np.uint8), edges_of(cells)
    return any(data.take(at, mode="clip").min() <= ord(" ") for at in (edges[:-1], edges[1:] - 1))


def _in_one_form(cells: pa.Array) -> pa.Array:
    foreign = pc.invert(pc.string_is_ascii(cells)).fill_null(False)
    coded = cells.filter(foreign).dictionary_encode()
    text = content(coded.dictionary).tobytes().decode()
    if any(chr(code) in text for code in _INVISIBLE) or not unicodedata.is_normalized("NFC", text):
        words = [
            unicodedata.normalize("NFC", word.translate(_INVISIBLE))
            for word in coded.dictionary.to_pylist()
        ]
        cells = pc.replace_with_mask(cells, foreign, pa.array(words, TEXT).take(coded.indices))
    return pc.utf8_trim(cells, _PADDING)


def blanked(cells: pa.Array, which: np.ndarray | pa.Array) -> pa.Array:
    """The cells, with gaps in place of some."""
    return pc.if_else(which, pa.scalar(None, TEXT), cells)


def to_text(cells: pa.Array) -> pd.api.extensions.ExtensionArray:
    """Cells as the values of a pandas column."""
    return pd.arrays.ArrowStringArray(cells, dtype=_STR)


def in_pieces(values: pd.Series) -> pa.ChunkedArray:
    """A pandas column of text as cells, without copying them."""
    cells = pa.array(values.array, TEXT)
    return cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])


def to_cells(values: pd.Series) -> pa.Array:
    """A pandas column of text as cells in one piece."""
    return joined(pa.array(values.array, TEXT))


def as_text(values: pd.Series) -> pd.Series:
    """A column of any type as text. Bytes that are not UTF-8 are escaped, and so stay distinct."""
    with suppress(UnicodeError):  # pandas.read_sas gives bytes, in whatever code page.
        return values.astype("str")
    words = [None if gap else _escaped(x) for x, gap in zip(values, values.isna(), strict=True)]
    return pd.Series(words, values.index, "str", values.name)


def _escaped(value: object) -> str:
    data = value if isinstance(value, bytes) else str(value).encode(errors="backslashreplace")
    return data.decode(errors="backslashreplace")


def spelled(labels: pd.Index | pd.Series) -> pa.Array:
    """Labels of any type as cells."""
    return to_cells(as_text(pd.Series(labels, dtype=labels.dtype, copy=False)))


def chunks(cells: pa.Array | pa.ChunkedArray) -> list[pa.Array]:
    return cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]


def joined(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(cells, pa.ChunkedArray):
        return cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
    return cells


def encoded(cells: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    """Each cell's position among the distinct ones, or -1 for a gap, and those as they appear."""
    parts = long_parts(len(cells))
    found = shared(lambda part: cells[part].dictionary_encode(), parts)
    words = [part.chunks[-1].dictionary for part in found]
    merged = pa.concat_arrays(words).dictionary_encode() if len(parts) > 1 else None
    codes, ends = np.empty(len(cells), np.int64), np.cumsum([0, *map(len, words)])

    def fill(at: int) -> None:
        """Write a part's codes, renumbered from its own words to those of the whole."""
        places = np.arange(ends[1]) if merged is None else merged.indices[ends[at] : ends[at + 1]]
        places, start = np.append(places, -1), parts[at].start
        for chunk in found[at].chunks:
            own = chunk.indices.fill_null(len(places) - 1).to_numpy()
            places.take(own, out=codes[start : (start := start + len(own))], mode="clip")

    shared(fill, range(len(parts)))
    return codes, words[0] if merged is None else merged.dictionary


def mentions(cells: pa.Array, words: str, alone: bool = False) -> np.ndarray:
    """Which cells hold words that fit a pattern, in any case, or hold these `alone`."""
    # One search of all the bytes is several times quicker than a search of each cell.
    if not pc.match_substring_regex(as_one(content(cells)), words, ignore_case=True)[0].as_py():
        return np.zeros(len(cells), dtype=bool)
    pattern = rf"^\s*(?:{words})\s*$" if alone else rf"\b(?:{words})\b"
    return truths(pc.match_substring_regex(cells, pattern, ignore_case=True))


def places_of(cells: pa.ChunkedArray, word: str) -> np.ndarray:
    """The positions of the cells that are a word. A column of numbers is not even searched."""
    highest = max(word.encode(), default=0)
    if all(content(chunk).max(initial=0) < highest for chunk in cells.chunks):
        return np.zeros(0, np.int64)
    return np.flatnonzero(truths(pc.equal(cells, word)))


def is_blank(cells: pa.Array) -> np.ndarray:
    return truths(pc.utf8_is_space(cells)) | (np.diff(edges_of(cells)) == 0)


def is_text(values: pd.Series | pd.Index) -> bool:
    return isinstance(values.dtype, pd.StringDtype)


def truths(which: pa.Array) -> np.ndarray:
    """Arrow's booleans as NumPy's, with False for a gap."""
    return (which.fill_null(False) if which.null_count else which).to_numpy(zero_copy_only=False)
