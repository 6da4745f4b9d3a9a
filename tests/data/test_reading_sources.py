"""Archives, streams, the other workbooks, and long files. All data here are synthetic."""

import bz2
import gzip
import io
import lzma
import struct
import sys
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
import xlwt
from support.reading import saying, triple

import nonignorable as ni
from nonignorable.data import access, limits
from nonignorable.data.reading import delimited

ROWS = [["area", "sampled", "responded", "positive"], ["007", 90, 60, 18], ["NA", 12, 10, 2]]
TEXT = "".join(",".join(map(str, row)) + "\n" for row in ROWS).encode()


def same(counts):
    assert list(counts.areas) == ["007", "NA"] and triple(counts) == (102, 70, 20)


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def write_xlsx(path, rows):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for at, row in enumerate(rows):
            for column, cell in enumerate(row):
                if isinstance(cell, tuple):
                    sheet.write_formula(at, column, cell[0], None, cell[1])
                else:
                    sheet.write(at, column, cell)
    return path


def write_xls(path, rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for at, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(at, column, cell)
    book.save(path)
    return path


def write_ods(path, rows):
    def cell(value):
        if isinstance(value, bytes):
            return value.decode()
        kind = 'string"' if isinstance(value, str) else f'float" office:value="{value}"'
        text = f"<text:p>{value}</text:p>"
        return f'<table:table-cell office:value-type="{kind}>{text}</table:table-cell>'

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    spaces = " ".join(
        f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext")
    )
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="data">{body}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped(path, {"mimetype": kind, "META-INF/manifest.xml": "<m/>", "content.xml": content})


def write_xlsb(path, rows):
    """The least that makes a binary workbook: each record is its kind, length and content."""

    def record(kind, content=b""):
        number = bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7])
        return number + bytes([len(content)]) + content

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    sheet = record(129) + record(148, struct.pack("<4I", 0, len(rows) - 1, 0, 3)) + record(145)
    for at, row in enumerate(rows):
        sheet += record(0, struct.pack("<I", at) + bytes(13))
        for column, cell in enumerate(row):
            kind, value = (6, wide(cell)) if isinstance(cell, str) else (5, struct.pack("<d", cell))
            sheet += record(kind, struct.pack("<2I", column, 0) + value)
    entry = record(156, struct.pack("<2I", 0, 1) + wide("rId1") + wide("data"))
    link = '<Relationships><Relationship Id="{}" Type="{}" Target="{}"/></Relationships>'
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
    members = {
        "_rels/.rels": link.format("rId1", kinds + "officeDocument", "xl/workbook.bin"),
        "xl/workbook.bin": record(131) + record(143) + entry + record(144) + record(132),
        "xl/_rels/workbook.bin.rels": link.format("rId1", kinds + "worksheet", "worksheets/s.bin"),
        "xl/worksheets/s.bin": sheet + record(146) + record(130),
    }
    return zipped(path, members)


@pytest.mark.parametrize("write", [write_xlsx, write_xls, write_ods, write_xlsb])
def test_each_kind_of_workbook(tmp_path, write):
    rows = [["Table 1"], *ROWS, ["Total", 102, 70, 20], ["Source: made up"]]
    counts, _ = saying(ni.read_counts, write(tmp_path / "book", rows))
    same(counts)
    assert len(counts.notes) == 3


def test_what_a_binary_workbook_hides_is_said(tmp_path):
    file = write_xls(tmp_path / "units.xls", [["area", "outcome"], [7, 1], [7, ""], [12, 0]])
    said = saying(ni.read_units, file)[1]
    assert "cannot be told from an empty cell" in said and "leading zeros" in said


def test_a_formula_that_xlsxwriter_stored_as_zero(tmp_path):
    file = write_xlsx(tmp_path / "book.xlsx", [ROWS[0], ["a", 90, 60, "=E2+F2", 10, 8]])
    with pytest.raises(ni.DataError, match="Cell D2 holds a formula whose result was never saved"):
        ni.read_counts(file)
    write_xlsx(file, [[*ROWS[0], "rate"], ["a", 90, 60, 18, "=D2/C2"]])
    counts, said = saying(ni.read_counts, file)
    assert counts.covariates["rate"].isna().all() and "Cell E2" in said
    write_xlsx(file, [ROWS[0], ["a", 90, 60, ("=9+9", 18)], ["b", 9, 6, "=1+1"]])
    counts, said = saying(ni.read_counts, file)
    assert counts.positive[0] == 18 and "cell D3 has 0 as its result" in said


def test_error_cells_and_escapes(tmp_path):
    header = ["area", "outcome"]
    file = write_xlsx(tmp_path / "book.xlsx", [header, ["a_x0041_b", 1], ["b", ("=NA()", "#N/A")]])
    units = ni.read_units(file)
    assert list(units.areas) == ["a_x0041_b", "b"] and triple(units) == (2, 1, 1)
    for row, cause in [
        ([("=NA()", "#N/A"), 1], "'#N/A' is a spreadsheet's error"),
        (["b", ("=1/0", "#DIV/0!")], "'#DIV/0!' is neither"),
    ]:
        with pytest.raises(ni.DataError, match=f"Line 4.*{cause}"):
            ni.read_units(write_xlsx(file, [header, ["a", 1], ["a", 0], row]))


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        (b'<table:table-cell table:formula="of:=1+0"/>', "Cell B4 holds a formula"),
        (
            b'<table:table-cell table:formula="of:=1/0" office:value-type="string" '
            b'office:string-value="" calcext:value-type="error"><text:p>#DIV/0!</text:p>'
            b"</table:table-cell>",
            "'#DIV/0!' is neither",
        ),
    ],
)
def test_details_of_an_opendocument_sheet(tmp_path, cell, cause):
    padded = (
        b'<table:table-cell office:value-type="float" office:value="7"><text:p>007</text:p>'
        b"</table:table-cell>"
    )
    rows = [["area", "outcome"], [padded, 1], [7, 0]]
    assert list(ni.read_units(write_ods(tmp_path / "a.ods", rows)).areas) == ["007", "7"]
    with pytest.raises(ni.DataError, match=cause):
        ni.read_units(write_ods(tmp_path / "a.ods", [*rows, ["b", cell]]))


def test_a_stray_cell_far_from_the_table_is_refused_but_far_formats_are_not(tmp_path):
    for value in (None, 1):
        with xlsxwriter.Workbook(tmp_path / f"{value}.xlsx") as book:
            sheet = book.add_worksheet()
            for at, row in enumerate(ROWS):
                sheet.write_row(at, 0, row)
            sheet.write("XFD1048576", value, book.add_format({"bold": True}))
    same(ni.read_counts(tmp_path / "None.xlsx"))
    with pytest.raises(ni.DataError, match="stray cells"):
        ni.read_counts(tmp_path / "1.xlsx")


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_files_and_their_limit(tmp_path, monkeypatch, pack):
    (file := tmp_path / "counts.csv.packed").write_bytes(pack(TEXT))
    same(ni.read_counts(file))
    file.write_bytes(pack(TEXT)[:-9])
    with pytest.raises(ni.DataError, match="truncated"):
        ni.read_counts(file)
    file.write_bytes(pack(TEXT + b"\n" * 3_000_000))
    monkeypatch.setitem(limits.MOST, "bytes", 1_000_000)
    with pytest.raises(ni.DataError, match="at least 1,048,576 bytes"):
        ni.read_counts(file)


def test_choosing_in_a_zip_archive(tmp_path, monkeypatch):
    members = {"d/Data.csv": TEXT, "d/Columns.csv": "name,label\n", "__MACOSX/._Data.csv": TEXT}
    counts, said = saying(ni.read_counts, file := zipped(tmp_path / "a.zip", members))
    same(counts)
    assert "Read 'd/Data.csv' from the zip archive, not 'd/Columns.csv'" in said
    book = write_xlsx(tmp_path / "b.xlsx", ROWS).read_bytes()
    zipped(file, {"a.csv": TEXT[:-12], "b.xlsx": book})
    with pytest.raises(ni.DataError, match="any of the files"):
        ni.read_counts(file)
    same(ni.read_counts(file, sheet="b.xlsx"))
    assert len(ni.read_counts(file, sheet="a.csv")) == 1
    monkeypatch.setitem(limits.MOST, "bytes", 100_000)
    with pytest.raises(ni.DataError, match="bytes, and the limit"):
        ni.read_counts(zipped(file, {"a.csv": TEXT + b"\n" * 200_000}))


def test_standard_input_and_open_files(cli, monkeypatch):
    same(ni.read_counts(io.StringIO(TEXT.decode())))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TEXT))))
    assert cli("bounds", "-", "--format", "csv")[1].splitlines()[1].startswith("007,0.3,")
    assert "standard input: The file is empty" in cli("bounds", "-")[2]


@pytest.mark.parametrize("how", ["dictionary", "list", "prefix"])
def test_a_repeated_text_in_parquet_is_measured_before_it_is_unpacked(tmp_path, monkeypatch, how):
    texts = pa.DictionaryArray.from_arrays(np.zeros(4096, np.int32), ["x" * 900_000])
    options = {"store_schema": False}
    if how == "list":
        texts = pa.ListArray.from_arrays(np.arange(4097, dtype=np.int32), texts)
    elif how == "prefix":
        texts = pa.array(["x" * 2000] * 4096)
        options = {"use_dictionary": False, "column_encoding": {"area": "DELTA_BYTE_ARRAY"}}
        monkeypatch.setitem(limits.MOST, "bytes", 1_000_000)
    pq.write_table(pa.table({"area": texts}), file := tmp_path / "a.parquet", **options)
    with pytest.raises(ni.DataError, match="bytes, and the limit"):
        ni.read_units(file)
    assert pa.default_memory_pool().max_memory() < 1_000_000_000


LONG = "area,outcome,w,x\n" + "".join(f"a{at % 7},{at % 2},{at}.5,{at}\n" for at in range(900))
MIDDLE = "a2,0,450.5,450\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "line",
    [
        MIDDLE,
        "\n,,,\n \n" + MIDDLE,
        "\n\n" + MIDDLE + "b,1,-1,1\n",
        '"b\nc ""d""",1,2,"1\n\n2"\n' + "b,1,-1,1\n",
        ' é , NA ,"1,234.5",007\n',
        'b, "1",2,3\n',
        '"b"c,1,2,3\n',
        '"b,1,2,3\n"c",1,2,3\n',
        "5'10\",1,2,3\n",
        "b,1,2\n",
        "b,1,2,3,4\n",
        "b,1,1e3,12345678901234567\n",
        "b,inf,2,0x10\n",
    ],
)
def test_arrow_reads_the_bulk_as_the_standard_library_does(tmp_path, monkeypatch, line, end):
    text = "A title\n" + LONG.replace(MIDDLE, line) + '\n"Source: a\nsurvey"\n'
    (file := tmp_path / "long.csv").write_bytes(text.replace("\n", end).encode())
    found, used = [], []
    bulk = delimited._in_three_parts
    monkeypatch.setattr(delimited, "_in_three_parts", lambda *a: used.append(bulk(*a)) or used[-1])
    monkeypatch.setattr(delimited, "_BLOCK_FOR_A_COLUMN", 0)
    for least, block in ((0, 10**9), (0, 1), (10**9, 1)):  # One block, one to a line, and none.
        monkeypatch.setattr(delimited, "_LEAST_BULK", least)
        monkeypatch.setattr(delimited, "_LEAST_BLOCK", block)
        try:
            units, said = saying(ni.read_units, file, weight="w")
            found.append((access.frame(units).to_csv(), said))
        except ni.DataError as error:
            found.append(str(error))
    assert found[0] == found[1] == found[2]
    assert line != MIDDLE or len(used[0].lines) == len(used[1].lines) > 800
