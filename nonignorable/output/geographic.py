"""Tables joined to their areas' outlines, and written as GeoJSON or as a GeoPackage."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, DataWarning, warn
from nonignorable.data.boundaries import Boundaries, geopandas, in_degrees
from nonignorable.data.columns import label_list
from nonignorable.data.joining import join

FORMATS = ("geojson", "gpkg")


def check_format(form: str, boundaries: Boundaries | None) -> None:
    """Refuse a format that does not go with these boundaries, or with none."""
    if form in FORMATS and boundaries is None:
        raise ValueError(f"A {form} file needs the areas' outlines: give them with boundaries=.")
    if form == "geojson" and boundaries and in_degrees(boundaries.shapes) is None:
        raise DataError(
            "GeoJSON is in longitude and latitude, but the boundaries do not say where on Earth "
            "they lie. State their system with GeoPandas' set_crs, or write a .gpkg file."
        )


def with_outlines(table: pd.DataFrame, boundaries: Boundaries) -> tuple[pd.DataFrame, Any]:
    """The table, with a blank row for each area that it lacks, and each row's outline."""
    index, keys = table.index, boundaries.areas.nlevels
    if isinstance(index, pd.RangeIndex) and index.name is None:
        raise DataError("Put the areas' labels in the index: nothing is joined by position.")
    labels = index.droplevel(list(range(keys, index.nlevels)))
    places = join(labels, boundaries.areas, "the results", "the boundaries")
    spare = np.setdiff1d(np.arange(len(boundaries.areas)), places)
    if len(spare):
        warn(
            f"There is no result for {label_list(boundaries.areas[spare])} of the boundaries. "
            "Each is written with blank values.",
            DataWarning,
        )
    # Labels are written as the boundaries have them, so that the file joins back to those.
    places = np.r_[places, spare]
    rest = [
        [*index.get_level_values(at), *[None] * len(spare)] for at in range(keys, index.nlevels)
    ]
    levels = [boundaries.areas[places].get_level_values(at) for at in range(keys)]
    levels += [pd.Index(values, dtype=object) for values in rest]
    names = [name or own for name, own in zip(index.names, boundaries.areas.names, strict=False)]
    whole = table.astype(object).reset_index(drop=True).reindex(range(len(places)))
    whole.index = pd.MultiIndex.from_arrays(levels, names=[*names, *index.names[keys:]])
    if "unreliable" in whole and len(spare):
        flags = [whole.columns.get_loc(name) for name in ("unreliable", "unreliable_reason")]
        whole.iloc[len(table) :, flags] = [True, "no estimate"]
    return whole, boundaries.shapes.iloc[places].reset_index(drop=True)


def geojson(records: Sequence[dict[str, Any]], shapes: Any, notes: Sequence[str]) -> str:
    """A feature for each record, as RFC 7946 has it: in degrees, with shells anticlockwise."""
    import shapely

    outlines = shapely.to_geojson(shapely.reverse(shapely.normalize(in_degrees(shapes).to_numpy())))
    features = ",\n".join(
        f'{{"type":"Feature","properties":{json.dumps(record)},"geometry":{outline}}}'
        for record, outline in zip(records, outlines, strict=True)
    )
    about = json.dumps("\n".join(notes))
    return f'{{"type":"FeatureCollection","description":{about},"features":[\n{features}\n]}}\n'


def write_geopackage(
    path: Path, names: Sequence[str], rows: Sequence[Any], shapes: Any, notes: Sequence[str]
) -> None:
    """One layer, ``estimates``, in the boundaries' own coordinate system."""
    # A GeoPackage has the columns fid and geom of its own, and ignores case in names.
    taken, columns = {"fid", "geom", "geometry"}, {}
    for name, values in zip(names, zip(*rows, strict=True), strict=True):
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        real = any(isinstance(value, float) for value in values)
        columns[name] = (
            pd.Series(values) if real else pd.Series(values, dtype=object).convert_dtypes()
        )
    layer = geopandas().GeoDataFrame(columns, geometry=shapes)
    try:
        layer.to_file(
            path, driver="GPKG", layer="estimates", layer_options={"DESCRIPTION": "\n".join(notes)}
        )
    except RuntimeError as error:
        raise OSError(f"The GeoPackage could not be written ({error}).") from error
