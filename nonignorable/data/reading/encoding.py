"""Which encoding a text file is in."""

import codecs
import re
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nonignorable.common.errors import DataError
from nonignorable.common.threads import pieces
from nonignorable.data.cells import as_one, shared
from nonignorable.data.reading.stored import Bytes

_PIECE = 1 << 22
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "gbk", "cp932", "cp949")
_ASCII = bytes(range(128))
_WESTERN = _ASCII + bytes(range(0xC0, 0x100))
_WESTERN += "ŠšŽžŒœ\u00a0\u2018\u2019“”\u2013—…€£°§µ²©®«»·ºª±½\u00b4†‡".encode("cp1252")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def check_encoding(encoding: str) -> None:
    """Refuse a name that is not that of a text encoding."""
    try:
        "a".encode(encoding)
    except (LookupError, ValueError, TypeError):
        raise DataError(
            f"There is no encoding {encoding!r}. Try 'utf-8', 'cp1252' or another code page."
        ) from None


def to_utf8(raw: Bytes, encoding: str | None) -> tuple[Bytes, list[str]]:
    """A file's text as UTF-8, perhaps with its mark, and a note if the encoding was assumed."""
    marked = next((name for mark, name in _MARKS.items() if raw[:4].startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(raw[:1000])
    start = raw[:4000].decode(known or "latin-1", errors="replace")
    if len(_CONTROL.findall(start)) > max(8, len(start) / 20):
        raise DataError(
            "This is not a text table, nor an Excel, Parquet, SPSS, Stata or SAS file. "
            "Save it as one of those."
        )
    if (known is None or codecs.lookup(known).name.startswith("utf-8")) and _is_utf8(raw):
        return raw, []
    raw = raw[:]
    try:
        return raw.decode(known or "utf-8").encode(), []
    except UnicodeDecodeError as error:
        at = error.start + len(raw) - len(error.object)
    before = raw[:at].decode(known or "utf-8", errors="replace")
    line = 1 + before.count("\n") + before.count("\r") - before.count("\r\n")
    if known:
        raise DataError(
            f"Line {line} is not valid {known}. The file is damaged, cut short, or in another "
            "encoding. Save it again as UTF-8."
        )
    sample = re.split(rb"[,;\t\r\n]", raw[max(0, at - 20) : at])[-1]
    sample += re.split(rb"[,;\t\r\n]", raw[at : at + 20])[0]
    foreign = _beyond_ascii(raw)
    valid = foreign.decode("utf-8", errors="ignore").encode()
    in_utf8 = len(valid.translate(None, _ASCII))
    if in_utf8 > 3 * (len(foreign) - len(valid)):
        raise DataError(
            f"The file is UTF-8, but line {line} has a character in another encoding, or is cut "
            f"short: {sample.decode(errors='replace')!r}. Type it again."
        )
    if not (in_utf8 or foreign.translate(None, _WESTERN) or _is_other_script(foreign)):
        note = (
            f"The file is not UTF-8, so it was read as Western European (cp1252): line {line} has "
            f"{sample.decode('cp1252')!r}. If that is wrong, name the code page, as in "
            "encoding='cp1250'."
        )
        # Latin-1 differs only in a few signs, and is decoded thirty times as fast.
        alike = foreign.decode("cp1252") == foreign.decode("latin-1")
        return raw.decode("latin-1" if alike else "cp1252").encode(), [note]
    readings = []
    for page in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            word = sample.decode(page)
            if all(letter.isascii() or letter.isalpha() for letter in word):
                readings.append(f"{word!r} with encoding={page!r}")
    raise DataError(
        f"Line {line} is not UTF-8, and the file does not say which encoding it is in. Save it as "
        "UTF-8, or name its encoding"
        + (f": it reads {', or '.join(readings)}." if readings else ", as in encoding='cp1252'.")
    )


def _is_utf8(raw: Bytes) -> bool:
    # A character has at most four bytes, and only its first lies outside 80 to BF.
    starts = range(_PIECE, len(raw) - 4, _PIECE)
    cuts = [at + int(np.argmax([byte >> 6 != 2 for byte in raw[at : at + 4]])) for at in starts]
    parts = [slice(*ends) for ends in pairwise([0, *cuts, len(raw)])]
    try:
        shared(lambda part: as_one(raw[part]).validate(full=True), parts)
    except pa.ArrowInvalid:
        return False
    return True


def _beyond_ascii(raw: bytes) -> bytes:
    """The runs of bytes that are not ASCII, each with the byte that ends it."""
    data = np.frombuffer(raw, np.uint8)

    def squeezed(part: slice) -> bytes:
        return data[1:][part][(data[1:][part] | data[part]) > 127].tobytes()

    return b"".join([raw[:1], *shared(squeezed, pieces(len(raw) - 1, 1, _PIECE))])


def _is_other_script(raw: bytes) -> bool:
    """Western words have an accent here and there. Other scripts are made of nothing else."""
    binary = as_one(raw).view(pa.large_binary())
    return pc.match_substring_regex(binary, r"[\x80-\xff]{4}|[\xc0-\xff]{3}")[0].as_py()


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
