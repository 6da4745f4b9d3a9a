import json
import sqlite3
from contextlib import closing

import geopandas
import numpy as np
import pandas as pd
import pytest
from support.analysis import known_fit, table
from support.shapes import squares

import nonignorable as ni

SHAPES = squares({"=x": (2, 0), "spare": (3, 0), "007": (0, 0), "São": (1, 0)})
BOTH = pytest.mark.parametrize("name", ["out.geojson", "out.gpkg"])


@pytest.fixture(scope="module")
def fit():
    return known_fit(table([(200, 200, 90), (200, 150, 60), (0, 0, 0)], ["007", "São", "=x"]))


@BOTH
def test_each_area_keeps_its_own_outline_and_numbers(fit, name, tmp_path):
    with pytest.warns(ni.DataWarning, match="no result for 'spare'"):
        ni.export(fit, tmp_path / name, boundaries=SHAPES.to_crs(3857))
    back = geopandas.read_file(tmp_path / name)
    assert back.crs.to_epsg() == (4326 if name.endswith("json") else 3857)
    assert list(back["area"]) == ["007", "São", "=x", "spare"]
    np.testing.assert_allclose(back.to_crs(4326).bounds["minx"], range(4), atol=1e-9)
    np.testing.assert_array_equal(back["mean"], [*fit.summary()["mean"], np.nan])
    assert list(back["unreliable"]) == [False, False, True, True]
    assert back["unreliable_reason"].iloc[-1] == "no estimate"
    assert b"Assumption: " in (tmp_path / name).read_bytes()
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_geojson_is_strict_json_with_anticlockwise_shells(tmp_path):
    shifts = pd.DataFrame({"shift": [np.inf, np.nan, 1, 2]}, index=SHAPES["area"])
    ni.export(shifts, tmp_path / "out.geojson", boundaries=SHAPES)
    found = json.loads((tmp_path / "out.geojson").read_text(), parse_constant=pytest.fail)
    assert [f["properties"]["shift"] for f in found["features"]] == ["Infinity", None, 1, 2]
    x, y = np.transpose(found["features"][0]["geometry"]["coordinates"][0])
    assert x[:-1] @ y[1:] - x[1:] @ y[:-1] == 2


def test_a_geopackage_keeps_types_and_every_column(tmp_path):
    index = pd.MultiIndex.from_product([["007"], [2020, 2021]], names=["area", "period"])
    results = pd.DataFrame({"fid": [5, 5], "N": [np.inf, 1.0], "n": [True, False]}, index)
    with pytest.warns(ni.DataWarning):
        ni.export(results, tmp_path / "out.gpkg", boundaries=SHAPES)
    with closing(sqlite3.connect(tmp_path / "out.gpkg")) as file:
        rows = file.execute("select area, period, fid_, N, n_ from estimates").fetchall()
    assert rows[:2] == [("007", 2020, 5, np.inf, 1), ("007", 2021, 5, 1.0, 0)]
    assert rows[2] == ("=x", None, None, None, None)


@BOTH
def test_areas_keyed_by_two_columns(name, tmp_path):
    shapes = SHAPES.assign(state=list("NNSS"), county=[1, 2, 1, 2])
    results = shapes.bounds.set_axis(pd.MultiIndex.from_frame(shapes[["state", "county"]]))[::-1]
    ni.export(results, tmp_path / name, boundaries=shapes, area=["state", "county"])
    back = geopandas.read_file(tmp_path / name)
    assert list(back["minx"]) == list(back.bounds["minx"]) == [1, 0, 3, 2]


@pytest.mark.parametrize(
    ("name", "boundaries", "words"),
    [
        ("out.geojson", None, "boundaries="),
        ("out.csv", SHAPES, "cannot hold boundaries"),
        ("out.gpkg", SHAPES.replace("007", "7"), "nearest: '7'"),
        ("out.geojson", SHAPES.set_crs(None, allow_override=True), "set_crs"),
        ("out.geojson", "out.geojson", "is the boundary file"),
    ],
)
def test_a_refusal_leaves_the_old_file(fit, name, boundaries, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match=words):
        ni.export(fit, name, boundaries=boundaries)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
