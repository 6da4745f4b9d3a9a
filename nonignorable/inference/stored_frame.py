"""A user's table as netCDF variables, with its labels and types intact and nothing pickled."""

import datetime
import decimal
import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_PARSERS: dict[str, Callable[..., Any]] = {
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "period": pd.Period,
    "timedelta": pd.Timedelta,
    "decimal": decimal.Decimal,
    "interval": pd.Interval,
}


def _encode(value: Any) -> Any:
    """A cell as JSON: itself, or a list of a type's name and what rebuilds the value."""
    match value:
        case datetime.datetime():
            return ["timestamp", value.isoformat()]
        case datetime.date():
            return ["date", value.isoformat()]
        case datetime.timedelta():
            return ["timedelta", pd.Timedelta(value).isoformat()]
        case pd.Period():
            return ["period", str(value), value.freqstr]
        case pd.Interval():
            return ["interval", _encode(value.left), _encode(value.right), value.closed]
        case decimal.Decimal():
            return ["decimal", str(value)]
        case np.generic():
            return value.item()
    return value if isinstance(value, str | int | float) else str(value)


def _decode(value: Any) -> Any:
    return _PARSERS[value[0]](*map(_decode, value[1:])) if isinstance(value, list) else value


def frame_to_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """Numbers are stored as they are; anything else as codes into a JSON list of its values."""
    variables, columns = {}, []
    for at, (name, values) in enumerate(frame.items()):
        column: dict[str, Any] = {"name": name, "dtype": str(values.dtype)}
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
            stored = values.to_numpy()
        elif isinstance(values.dtype, pd.CategoricalDtype):
            stored = values.cat.codes.to_numpy()
            column |= {
                "values": [*map(_encode, values.cat.categories)],
                "ordered": values.cat.ordered,
            }
        else:
            try:
                stored, distinct = pd.factorize(values)
            except TypeError:  # Cells such as lists, which no model reads, are kept as text.
                stored, distinct = pd.factorize(values.astype(str))
                column["dtype"] = "object"
            column["values"] = [*map(_encode, distinct)]
        variables[f"column_{at}"] = ("row", stored)
        columns.append(column)
    return xr.Dataset(variables, attrs={"columns": json.dumps(columns)})


def dataset_to_frame(dataset: xr.Dataset) -> pd.DataFrame:
    """The inverse of `frame_to_dataset`."""
    columns = {}
    for at, column in enumerate(json.loads(dataset.attrs["columns"])):
        values = dataset[f"column_{at}"].values
        if "values" in column:
            distinct = [*map(_decode, column["values"])]
            if column["dtype"] == "category":
                values = pd.Categorical.from_codes(values, distinct, ordered=column["ordered"])
            else:
                # A gap has code -1, which picks the None at the end.
                values = pd.Series(np.array([*distinct, None], dtype=object)[values], dtype=object)
                try:
                    values = values.astype(column["dtype"])
                except (TypeError, NotImplementedError):  # Some Arrow types have no parsable name.
                    values = values.infer_objects()
        columns[column["name"]] = values
    return pd.DataFrame(columns)
