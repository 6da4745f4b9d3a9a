"""What calamine does not tell of a sheet: its size, errors, unsaved results and leading zeros.

The sheet's XML is searched with patterns, since parsing it as openpyxl does takes several times as
long as all the rest of reading.
"""

import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

from nonignorable.common.errors import DataError
from nonignorable.data.limits import MOST, check_limit

UNCOMPUTED = "\ue000formula in "
"""Begins the text of a cell whose formula has no result. The cell's reference follows."""

_LAST_ROW = 1_048_576
_FAR_ROW = rb"(?!10\d{5}\D)\d{7}"  # From 1,100,000. Until then, columns A to Z are within limits.
_STRAY = "Delete any stray cells far from the table, or save the sheet as CSV."
_XLSB_EXTENT = re.compile(rb"(?s)\x94\x01\x10(.{16})")
_ODS_SPECIAL = re.compile(rb'table:formula=|value-type="error"|<text:p>0\d+</text:p>')


@dataclass
class Details:
    """The text to put in some cells, by row and column from 0, and what that says of formulas."""

    shown: dict[tuple[int, int], str] = field(default_factory=dict)
    uncomputed: bool = False
    doubt: str | None = None

    def mark_uncomputed(self, row: int, column: int) -> None:
        self.shown[row, column] = UNCOMPUTED + _reference(row, column)
        self.uncomputed = True


def check_archive(file: Path, kind: str) -> None:
    """Refuse a workbook that unpacks too large."""
    with zipfile.ZipFile(file) as archive:
        size = sum(part.file_size for part in archive.infolist())
        check_limit(size, "bytes in an unpacked workbook", "Save the sheet as CSV.")
        for name in archive.namelist():
            with archive.open(name) as part:
                start = part.read(1 << 16)
                # Reading to the end checks a part's size and sum. A sheet's XML is read later.
                while not re.search(r"/worksheets/.*\.xml$", name) and part.read(1 << 20):
                    pass
            if re.match(rb"(?s)[^<]{0,9}<.*<!ENTITY", start):
                raise DataError(
                    "The workbook declares XML entities, which can unpack without end and which "
                    "no spreadsheet writes. Save the sheet as CSV."
                )
            if kind == "xlsb" and (extent := _XLSB_EXTENT.search(start[:400])):
                _, row, _, column = struct.unpack("<4I", extent[1])
                _check_extent(row + 1, column + 1)


def inspect_sheet(file: Path, kind: str, title: str) -> Details:
    """The details of one sheet. Those of the binary formats cannot be had."""
    if kind not in ("xlsx", "ods"):
        return Details()
    with zipfile.ZipFile(file) as archive:
        return _xlsx(archive, title) if kind == "xlsx" else _ods(archive, title)


def _check_extent(rows: int, columns: int) -> None:
    """Calamine fills the rectangle up to the farthest cell, and ends the process if it cannot."""
    if rows > _LAST_ROW:
        raise ValueError(f"a sheet has at most {_LAST_ROW:,} rows")
    check_limit(columns, "columns")
    check_limit(rows * columns, "cells in a sheet", _STRAY)


def _reference(row: int, column: int) -> str:
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return f"{letters}{row + 1}"


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters.upper():
        number = 26 * number + letter - ord("A") + 1
    return number - 1


def _named(element: ElementTree.Element) -> dict[str, str]:
    """An element's attributes without their namespaces."""
    return {name.rpartition("}")[2]: value for name, value in element.attrib.items()}


def _xlsx(archive: zipfile.ZipFile, title: str) -> Details:
    main = next(n for n in archive.namelist() if re.fullmatch(r"xl/workbook\d*\.xml", n))
    book = ElementTree.fromstring(archive.read(main))
    links = ElementTree.fromstring(archive.read(f"xl/_rels/{posixpath.basename(main)}.rels"))
    link = next(_named(s)["id"] for s in book.iterfind(".//{*}sheet") if s.get("name") == title)
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    parts = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
    path = (
        target[1:]
        if target.startswith("/")
        else target
        if target.startswith("xl/")
        else f"xl/{target}"
    )
    sheet = _Sheet(archive.read(parts[posixpath.normpath(path).lower()]))
    sheet.check_extent()
    details = Details()
    for style, digits in _padded_styles(archive).items():
        for place, _, value in sheet.cells(rb"""\ss=["']%d["']""" % style, not_text=True):
            if value and value.removesuffix(b".0").isdigit():
                details.shown[place] = f"{int(float(value)):0{digits}d}"
    for place, _, value in sheet.cells(rb"""\st=["']e["']"""):
        details.shown[place] = (value or b"#VALUE!").decode()
    zeros, results = [], 0
    for place, tag, value in sheet.cells(rb"<%sf[\s>/]" % sheet.prefix):
        if not value and not re.search(rb"""\st=["'](str|inlineStr)""", tag):
            details.mark_uncomputed(*place)
        elif value == b"0":
            zeros.append(place)
        else:
            results += 1
    # XlsxWriter stores 0 for a result that it does not know, and asks for a recalculation.
    stale = any(c.get("fullCalcOnLoad") in ("1", "true") for c in book.iterfind("{*}calcPr"))
    if stale and zeros and results:
        details.doubt = (
            f"The workbook was saved without working out its formulas, and cell "
            f"{_reference(*zeros[0])} has 0 as its result. If that is wrong, open the workbook in "
            "a spreadsheet, recalculate it, and save it again."
        )
    for place in zeros if stale and not results else ():
        details.mark_uncomputed(*place)
    return details


def _padded_styles(archive: zipfile.ZipFile) -> dict[int, int]:
    """The styles that show 7 as 007, with their numbers of digits."""
    if "xl/styles.xml" not in archive.namelist():
        return {}
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    digits = {
        form.get("numFmtId"): len(code)
        for form in styles.iterfind("{*}numFmts/{*}numFmt")
        if re.fullmatch("00+", code := form.get("formatCode", "").removesuffix(";@"))
    }
    used = enumerate(each.get("numFmtId") for each in styles.iterfind("{*}cellXfs/{*}xf"))
    return {style: digits[form] for style, form in used if form in digits}


class _Sheet:
    """The XML of a sheet of an .xlsx workbook."""

    def __init__(self, xml: bytes) -> None:
        found = re.search(rb"<(\w+:|)sheetData[^>]*>", xml)
        self.prefix = prefix = found[1] if found else b""
        self.xml, self.start = xml, found.start() if found else len(xml)
        self.end = xml.rfind(b"</%ssheetData>" % prefix)
        if found and self.end < 0 and not found[0].endswith(b"/>"):
            raise ValueError("a sheet has no end")
        self._cell = re.compile(rb"(?s)<%sc(\s[^>]*?)?(?:/>|>(.*?)</%sc>)" % (prefix, prefix))
        self._value = re.compile(rb"<%sv(?:\s[^>/]*)?>([^<]*)" % prefix)
        self._openings = b"<%sc " % prefix, b"<%sc>" % prefix

    def check_extent(self) -> None:
        rows = re.findall(rb"""<%srow\s(?:[^>]*?\s)??r=["'](\d+)""" % self.prefix, self.xml)
        height = max(map(int, rows), default=0)
        # Formatted but empty cells often reach far, so only a sheet that seems large is measured.
        far = rb"""r=(?<=\sr=)["'][A-Za-z](?:[A-Za-z]|%s)""" % _FAR_ROW
        _check_extent(height, 1)
        if not re.search(far, self.xml):
            return
        cells = rb"""<%sc\s(?:[^>]*?\s)??r=["']%s["'][^>]*(?<!/)>"""
        columns = set(re.findall(cells % (self.prefix, rb"([A-Za-z]+)\d+"), self.xml))
        width = max(map(_column_number, columns), default=0) + 1
        if not rows or height * width > MOST["cells in a sheet"] or self._strays_from_its_row():
            filled = re.findall(cells % (self.prefix, rb"[A-Za-z]+(\d+)"), self.xml)
            _check_extent(max(map(int, filled), default=0), width)

    def _strays_from_its_row(self) -> bool:
        return bool(re.search(rb"""r=["'][A-Za-z]+%s""" % _FAR_ROW, self.xml))

    def cells(
        self, pattern: bytes, not_text: bool = False
    ) -> Iterator[tuple[tuple[int, int], bytes, bytes | None]]:
        """The place, the attributes and the value of each cell in which a pattern occurs."""
        row, counted = -1, self.start
        for found in re.compile(pattern).finditer(self.xml, self.start, max(self.end, 0)):
            near = max(self.start, found.start() - 500)
            at = max(self.xml.rfind(opening, near, found.end()) for opening in self._openings)
            cell = self._cell.match(self.xml, at) if at >= 0 else None
            if cell is None or cell.end() < found.end():
                continue
            tag = cell[1] or b""
            if not_text and re.search(rb"""\st=["'][^n]""", tag):
                continue
            if named := re.search(rb"""\sr=["']([A-Za-z]+)(\d+)""", tag):
                place = int(named[2]) - 1, _column_number(named[1])
            else:  # A cell without a reference follows the one before it, and so does a row.
                for line in re.finditer(
                    rb"<%srow([\s>/][^<]*)" % self.prefix, self.xml[counted:at]
                ):
                    number = re.search(rb"""\sr=["'](\d+)""", line[1])
                    row, column = int(number[1]) - 1 if number else row + 1, 0
                    begins = counted + line.end()
                counted, column = at, 0
                for before in self._cell.finditer(self.xml, begins, at):
                    own = re.search(rb"""\sr=["']([A-Za-z]+)""", before[1] or b"")
                    column = (_column_number(own[1]) if own else column) + 1
                place = row, column
            value = self._value.search(cell[2] or b"")
            if cell[2]:
                _check_extent(place[0] + 1, place[1] + 1)
            yield place, tag, value[1].strip() if value else None


def _ods(archive: zipfile.ZipFile, title: str) -> Details:
    details, xml = Details(), archive.read("content.xml")
    if not _ODS_SPECIAL.search(xml):
        return details
    tables = ElementTree.fromstring(xml).iterfind(".//{*}spreadsheet/{*}table")
    row = 0
    for line in next(t for t in tables if _named(t).get("name") == title).iterfind(
        ".//{*}table-row"
    ):
        column, height = 0, int(_named(line).get("number-rows-repeated", 1))
        for cell in line:
            about = _named(cell)
            width = int(about.get("number-columns-repeated", 1))
            text = "".join("".join(part.itertext()) for part in cell.iterfind("{*}p"))
            kinds = {v for name, v in cell.attrib.items() if name.endswith("}value-type")}
            failed = "error" in kinds or (
                "formula" in about and re.fullmatch(r"#\S+|Err:\d+", text)
            )
            padded = "float" in kinds and re.fullmatch(r"0\d+", text)
            unsaved = "formula" in about and not kinds and not len(cell)
            if failed or padded or unsaved:
                _check_extent(row + height, column + width)
                for place in ((row + i, column + j) for i in range(height) for j in range(width)):
                    details.shown[place] = text if padded or text.startswith("#") else "#VALUE!"
                    if unsaved:
                        details.mark_uncomputed(*place)
            column += width
        row += height
    return details
