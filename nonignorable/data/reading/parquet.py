"""Parquet files, measured before they are unpacked."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow.parquet import ParquetFile

from nonignorable.data.cells import TEXT, shared, tidy, to_text
from nonignorable.data.columns import as_frame
from nonignorable.data.limits import check_limit, check_shape
from nonignorable.data.reading.source import opening
from nonignorable.data.table import Table, Wanted

_TEXTS = (pa.string(), TEXT, pa.string_view())


def read_parquet(file: Path, wanted: Wanted) -> Table:
    """Read a Parquet file, with any named index as columns."""
    with opening("a Parquet file"):
        with ParquetFile(file) as source:
            schema, repeating = source.schema_arrow, _check_declared(source)
        # A long text that is stored once and repeated stays so, until its size is known.
        with ParquetFile(
            file, read_dictionary=repeating, page_checksum_verification=True
        ) as source:
            packed = source.read()
        packed.validate(full=True)
        check_limit(sum(_size(chunk) for column in packed for chunk in column.chunks), "bytes")
        columns = [_plain(column, own.type) for column, own in zip(packed, schema, strict=True)]
        whole = pa.Table.from_arrays(columns, schema.names, metadata=schema.metadata)
        frame = whole.to_pandas(split_blocks=True)
    table = Table(as_frame(frame).reset_index(drop=True))
    for name in wanted.spelled_as(table.frame).labels:
        if (
            name in repeating
            and schema.field(name).type in _TEXTS
            and (coded := _coded(packed[name]))
        ):
            table.origin.coded[name] = coded
    return table


def _coded(column: pa.ChunkedArray) -> tuple[np.ndarray, pd.Index] | None:
    """Factorize a column of labels by its dictionary, if that needs no tidying."""
    whole = column.combine_chunks()
    words = whole.dictionary.cast(TEXT)
    if whole.null_count or not tidy(words).equals(words) or len(words.unique()) < len(words):
        return None
    codes = whole.indices.cast(pa.int64()).to_numpy()
    # Most writers list the words as they appear, which shows once the last has appeared.
    seen = pd.unique(codes[: 30 * len(words)])
    if not np.array_equal(seen, np.arange(len(words))):
        codes, seen = pd.factorize(codes, size_hint=len(words))
    return codes, pd.Index(to_text(words.take(seen)))


def _check_declared(source: ParquetFile) -> list[str]:
    """Apply the limits to what the file declares. Returns the columns stored as dictionaries."""
    about = source.metadata
    check_shape(about.num_rows, about.num_columns)
    size = cells = 0
    repeating, prefixed = {}, {}
    for at in range(about.num_columns):
        width = about.schema.column(at).length
        for group in range(about.num_row_groups):
            chunk = about.row_group(group).column(at)
            cells += chunk.num_values
            size += max(chunk.total_uncompressed_size, chunk.num_values * width)
            if chunk.physical_type == "BYTE_ARRAY" and "DELTA_BYTE_ARRAY" in chunk.encodings:
                prefixed[chunk.path_in_schema] = True
            elif chunk.physical_type == "BYTE_ARRAY" and "DICTIONARY" in "".join(chunk.encodings):
                repeating[chunk.path_in_schema] = True
    check_limit(cells, "cells")
    check_limit(size, "bytes")
    # Texts stored as changes to the one before can be measured only by unpacking a few at a time.
    for batch in source.iter_batches(128, columns=list(prefixed)) if prefixed else ():
        size += batch.nbytes
        check_limit(size, "bytes")
    return [name for name in repeating if name not in prefixed]


def _size(values: Any) -> int:
    """The bytes that an array will take once its dictionaries are spelled out."""
    if isinstance(values, pa.ExtensionArray):
        return _size(values.storage)
    if isinstance(values, pa.StructArray):
        return sum(map(_size, values.flatten()))
    if pa.types.is_nested(values.type):
        return _size(values.values)
    if not pa.types.is_dictionary(values.type) or pa.types.is_primitive(values.type.value_type):
        return values.nbytes
    return pc.sum(pc.binary_length(values.dictionary).take(values.indices)).as_py() or 0


def _plain(column: pa.ChunkedArray, declared: pa.DataType) -> Any:
    """A column of its declared type, with its text as a text file would give it."""
    if declared in _TEXTS and pa.types.is_dictionary(column.type):
        texts = shared(lambda p: tidy(p.dictionary.cast(TEXT)).take(p.indices), column.chunks)
        return pa.chunked_array(texts, TEXT)
    if declared in _TEXTS:
        return tidy(column.cast(TEXT).combine_chunks())
    if pa.types.is_decimal(declared):
        return column.cast(pa.string()).cast(pa.float64())
    return (
        column if column.type == declared or pa.types.is_nested(declared) else column.cast(declared)
    )
