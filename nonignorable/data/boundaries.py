"""Areas' outlines, from a GeoDataFrame or a boundary file. This needs the extra `maps`."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, listing
from nonignorable.data.columns import AreaColumns, Rows, as_frame, find_roles, folded, label_list
from nonignorable.data.joining import key

ENDINGS = (".geojson", ".json", ".shp", ".zip", ".gpkg")


@dataclass(frozen=True, eq=False)
class Boundaries:
    """Distinct labels, and a GeoSeries that has one polygon or multipolygon for each."""

    areas: pd.Index
    shapes: Any


def geopandas() -> ModuleType:
    """GeoPandas, or an error that says how to get it."""
    try:
        return import_module("geopandas")
    except ImportError as error:
        raise ImportError(
            "Boundaries need GeoPandas, which comes with the extra 'maps'. In the folder that you "
            "cloned, run: python -m pip install '.[maps]'"
        ) from error


def holds_boundaries(source: Any) -> bool:
    """Whether this is a GeoDataFrame, a GeoSeries, or the path of a boundary file."""
    if isinstance(source, Boundaries):
        return True
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() in ENDINGS
    loaded = sys.modules.get("geopandas")
    return loaded is not None and isinstance(source, loaded.GeoDataFrame | loaded.GeoSeries)


def read_boundaries(source: Any, area: AreaColumns | None, like: Sequence[Any] = ()) -> Boundaries:
    """Read and check outlines whose labels are in the column or columns `area`.

    Without `area`, they are in the columns named `like` the data's, or else in ``"area"``.
    """
    if isinstance(source, Boundaries):
        return source
    if not holds_boundaries(source):
        given = repr(os.fspath(source)) if isinstance(source, str | os.PathLike) else None
        raise DataError(
            f"Boundaries must be a GeoDataFrame or a file that ends in {listing(ENDINGS)}, "
            f"not {given or type(source).__name__}."
        )
    table = _read(source) if isinstance(source, str | os.PathLike) else source
    try:
        if isinstance(table, geopandas().GeoSeries):
            table = table.to_frame("geometry")
        if table.active_geometry_name is None:
            raise DataError("No column holds the outlines.")
        shapes = table.geometry.reset_index(drop=True)
        frame = as_frame(pd.DataFrame(table.drop(columns=table.active_geometry_name)))
        shared = len(like) and {*map(folded, like)} <= {*map(folded, frame.columns)}
        if not (area or shared or "area" in map(folded, frame.columns)):
            raise DataError(
                "Name the column that holds the areas' labels with area=. Choose from: "
                f"{listing(frame.columns, 40)}."
            )
        areas = _labels(frame, area or (list(map(str, like)) if shared else "area"))
        return Boundaries(areas, _polygons(shapes, areas))
    except DataError as error:
        raise DataError(f"In the boundaries: {error}") from None


def _read(path: Any) -> Any:
    file, name = Path(path).expanduser().resolve(), repr(os.fspath(path))
    library = geopandas()
    if not file.is_file():
        raise FileNotFoundError(f"There is no boundary file at {name}.")
    # Left to itself, the reader of GeoJSON turns a label such as 2020-01-01 into a date.
    options = {"DATE_AS_STRING": "YES"} if file.suffix.lower() == ".geojson" else {}
    try:
        layers = library.list_layers(file).dropna(subset="geometry_type")["name"].tolist()
        if len(layers) == 1:
            return library.read_file(file, layer=layers[0], **options)
    except (RuntimeError, ValueError, OSError) as error:
        beside = " A shapefile needs its .shx and .dbf files beside it." * (file.suffix == ".shp")
        cause = " ".join(str(error).split(";")[0].split())[:200]
        raise DataError(
            f"{name} is truncated, damaged, or not a boundary file ({cause}).{beside}"
        ) from error
    if not layers:
        raise DataError(f"{name} holds no outlines.")
    raise DataError(
        f"{name} has the layers {listing(layers)}. Save the one with the areas by itself, or "
        "pass geopandas.read_file(path, layer=...)."
    )


def _labels(frame: pd.DataFrame, area: AreaColumns) -> pd.Index:
    keys, _ = find_roles(frame, area)
    rows = Rows(frame, keys)
    for column in keys:
        rows.refuse(frame[column].isna(), column, "is not a label. Label the shape, or remove it")
    distinct, codes = rows.areas()
    areas = distinct.take(codes)
    repeated = pd.Series([key(label) for label in areas]).duplicated().to_numpy()
    if repeated.any():
        raise DataError(
            f"More than one shape is labelled {label_list(areas[repeated].unique())}. If they are "
            "different areas, key the areas by two columns, such as state and county. If they are "
            "parts of one area, merge them with GeoPandas' dissolve."
        )
    return areas


def _polygons(shapes: Any, areas: pd.Index) -> Any:
    """The outlines in two dimensions, with any that crosses itself redrawn so that it does not."""
    shapes = shapes.force_2d()
    kinds = ["Polygon", "MultiPolygon", "GeometryCollection"]
    mend = shapes.geom_type.isin(kinds) & (~shapes.is_valid | (shapes.geom_type == kinds[2]))
    if mend.any():
        # A buffer of nothing drops the stray lines and points that mending leaves.
        shapes[mend] = [shape.buffer(0) for shape in shapes[mend].make_valid()]
    bad = np.asarray(~shapes.geom_type.isin(kinds) | shapes.is_empty)
    if bad.any():
        raise DataError(
            f"There is no outline for {label_list(areas[bad])}. Each area needs a polygon, not a "
            "point, a line or an empty shape."
        )
    return shapes


def in_degrees(shapes: Any) -> Any:
    """A GeoSeries in longitude and latitude, or None if it does not say where it lies."""
    crs = shapes.crs
    if crs is None or not (crs.is_geographic or crs.is_projected):
        return None
    # A GeoJSON file is taken to be in degrees, whatever its numbers are.
    if crs.is_geographic and (np.abs(shapes.total_bounds) > [360.01, 90.01] * 2).any():
        return None
    return shapes.to_crs(4326)


def touching(boundaries: Boundaries) -> np.ndarray:
    """The pairs of positions whose outlines share at least a point."""
    pairs = boundaries.shapes.sindex.query(boundaries.shapes, predicate="intersects").T
    return pairs[pairs[:, 0] < pairs[:, 1]]
