"""One table in several forms."""

import pandas as pd
import pytest
from support.reading import saying, text_file

import nonignorable as ni


@pytest.fixture(params=["csv", "frame", "xlsx", "parquet"])
def read(request, tmp_path):
    """Read CSV text as a file, or by way of pandas in another form."""

    def run(kind, text, **options):
        file = text_file(tmp_path, text)
        frame = pd.read_csv(file, dtype=str, keep_default_na=False, na_values=[""])
        if request.param == "frame":
            return saying(kind, frame, **options)
        if request.param != "csv":
            file = file.with_suffix(f".{request.param}")
            getattr(frame, f"to_{request.param.replace('xlsx', 'excel')}")(file, index=False)
        return saying(ni.read_counts if kind is ni.Counts else ni.read_units, file, **options)

    return run
