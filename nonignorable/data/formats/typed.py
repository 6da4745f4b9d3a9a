"""Files whose columns have names and types of their own: Parquet, SPSS, Stata and SAS."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from nonignorable.common.errors import DataError
from nonignorable.data.columns import as_frame
from nonignorable.data.formats.table import Table, as_text, opening, tidy
from nonignorable.data.limits import check_limit, check_shape

PACKAGES = {
    "sav": "an SPSS file",
    "por": "an SPSS portable file",
    "dta": "a Stata file",
    "sas7bdat": "a SAS data set",
    "xport": "a SAS transport file",
}


def read_parquet(file: Path) -> Table:
    """Read a Parquet file."""
    from pyarrow.parquet import ParquetFile

    with opening("a Parquet file"), ParquetFile(file, page_checksum_verification=True) as source:
        about = source.metadata
        check_shape(about.num_rows, about.num_columns)
        groups = range(about.num_row_groups)
        check_limit(sum(about.row_group(at).total_byte_size for at in groups), "bytes")
        batches, size = [], 0
        # A long text that is stored once and repeated shows its size only as it is unpacked.
        for batch in source.iter_batches(batch_size=4096):
            size += batch.nbytes
            check_limit(size, "bytes")
            batches.append(batch)
        whole = pa.Table.from_batches(batches, source.schema_arrow)
        whole.validate(full=True)
        for at, column in enumerate(whole.schema):
            if pa.types.is_decimal(column.type):
                whole = whole.set_column(
                    at, column.name, whole[at].cast(pa.string()).cast(pa.float64())
                )
        return Table(_tidied(whole.to_pandas()))


def read_package(file: Path, kind: str, encoding: str | None) -> Table:
    """Read a statistical package's file. The values that it declares missing become gaps."""
    try:
        import pyreadstat
    except ImportError:
        raise DataError(
            f"Reading {PACKAGES[kind]} needs pyreadstat: pip install 'nonignorable[stats-files]'."
        ) from None

    read = getattr(pyreadstat, f"read_{kind}")
    options: dict[str, Any] = {"encoding": encoding} if encoding and kind != "por" else {}
    with opening(PACKAGES[kind]):
        # A transport file does not state its length, but is written in whole 80-byte records.
        if kind == "xport" and file.stat().st_size % 80:
            raise ValueError("it ends in the middle of a record")
        _, about = read(str(file), metadataonly=True, **options)
        promised = about.number_rows or 0
        check_shape(promised, about.number_columns)
        frame, about = read(str(file), **options)
        if len(frame) < promised:
            raise ValueError(f"it has {len(frame):,} of its {promised:,} rows")
        check_shape(*frame.shape)
        table = Table(_tidied(frame), value_labels=dict(about.variable_value_labels))
    if kind == "sas7bdat":
        beside = (file.with_suffix(".sas7bcat"), file.with_name("formats.sas7bcat"))
        if catalog := next((path for path in beside if path.is_file()), None):
            with opening(f"matched by a sound catalog in {catalog.name!r}"):
                formats = pyreadstat.read_sas7bcat(str(catalog), **options)[1].value_labels
            used = about.variable_to_label.items()
            table.value_labels = {name: formats[form] for name, form in used if form in formats}
            if table.value_labels:
                table.notes.append(f"Took value labels from {catalog.name!r}.")
    return table


def _tidied(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its text as a text file would give it."""
    frame = as_frame(frame).reset_index(drop=True)
    for name, values in frame.items():
        if pd.api.types.infer_dtype(values, skipna=True) == "string":
            cells = pa.chunked_array(pa.table({"text": values})[0]).combine_chunks()
            frame[name] = as_text(tidy(cells.cast(pa.large_string()).fill_null("")), frame.index)
    return frame
