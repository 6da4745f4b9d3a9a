import copy
import itertools
import json
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support.shapes import squares

import nonignorable as ni
from nonignorable.data import neighbours as graphs
from nonignorable.data.joining import join

PAIRS = [("a", "b"), ("b", "c"), ("d", "e")]
AREAS = list("abcdef")


def matrix():
    table = pd.DataFrame(0, index=AREAS, columns=AREAS)
    for a, b in PAIRS:
        table.loc[a, b] = table.loc[b, a] = 1
    return table


def pair_set(near):
    return {frozenset(pair) for pair in near.pairs.itertuples(index=False)}


def test_islands_and_components():
    near = ni.Neighbours(PAIRS, areas=AREAS)
    assert list(near.islands) == ["f"]
    assert near.components.to_dict() == dict(a=0, b=0, c=0, d=1, e=1, f=2)
    assert np.array_equal(graphs.adjacency(near).toarray(), matrix())
    assert graphs.locate(near, ["f", "b"]).tolist() == [5, 1]
    assert list(ni.Neighbours([], areas=["x", "y"]).islands) == ["x", "y"]


def test_every_form_and_order_gives_the_same_graph():
    near = ni.Neighbours(PAIRS, areas=AREAS)
    both_ways = [(b, a) for a, b in PAIRS] + PAIRS
    for other in (
        ni.Neighbours(both_ways, areas=AREAS[::-1]),
        ni.Neighbours([*PAIRS, ("f", "f")]),
        ni.Neighbours(pd.DataFrame([*PAIRS, ("f", None)])),
        ni.Neighbours(pd.DataFrame(PAIRS).astype("category"), areas=pd.Series(AREAS * 2)),
        ni.Neighbours(near.pairs, areas=near.areas),
        ni.Neighbours(matrix().iloc[::-1, [2, 0, 1, 5, 4, 3]]),
        ni.Neighbours(matrix() > 0),
        ni.Neighbours(matrix().reset_index()),
        pickle.loads(pickle.dumps(near)),
        copy.deepcopy(near),
    ):
        assert other == near and hash(other) == hash(near)
    assert near != ni.Neighbours(PAIRS) and near != ni.Neighbours(PAIRS[1:], areas=AREAS)
    with pytest.raises(AttributeError):
        near.areas = []


@pytest.mark.parametrize(
    "labels",
    [["NA", "007", "07", "7", "São Tomé"], [3, 10, 2, -1], [("WA", 1), ("OR", 1), ("WA", 2)]],
)
def test_labels_survive_json(labels):
    near = ni.Neighbours([labels[:2]], areas=labels)
    again = graphs.from_plain(json.loads(json.dumps(graphs.to_plain(near))))
    assert again == near
    assert list(again.areas[graphs.locate(again, labels)]) == labels


def test_pairs_keyed_by_two_columns():
    areas = pd.DataFrame({"state": ["WA", "OR", "OR"], "county": ["Lake", "Lake", "Polk"]})
    near = ni.Neighbours(pd.DataFrame([["WA", "Lake", "OR", "Polk"]]), areas=areas)
    assert list(near.islands) == [("OR", "Lake")]


def test_a_matrix_given_one_way_is_said():
    with pytest.warns(ni.DataWarning, match="3 pair.*one direction"):
        near = ni.Neighbours(matrix() * np.tri(6, dtype=int))
    assert near == ni.Neighbours(matrix())


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (matrix().to_numpy(), {}, "without labels"),
        (pd.DataFrame(matrix().to_numpy()), {}, "never joined by position"),
        (matrix() / 2, {}, "'0.5' for 'b', 'a'"),
        (matrix().rename(columns={"a": "A"}), {}, r"'a' \(nearest: 'A'\)"),
        (pd.DataFrame(PAIRS * 2).assign(graph="x"), {}, "two columns"),
        (PAIRS, {"areas": list("abcd")}, "'e'"),
        (PAIRS, {"areas": "county"}, "use area="),
        ([], {}, "no areas"),
    ],
)
def test_bad_graphs_are_refused(source, options, message):
    with pytest.raises(ni.DataError, match=message):
        ni.Neighbours(source, **options)


def test_mismatches_come_with_their_nearest_candidates():
    known = ["06001", "16001", "King County", "Kings County", "São Tomé", "Spokane", "7"]
    with pytest.raises(ni.DataError) as refused:
        join([6001, "King", "sao tome", "Spokanne", "zzz", 7], known, "the data", "the map")
    for line in (
        "5 areas of the data cannot be found in the map",
        "'6001' (nearest: '06001')",
        "'King' (nearest: 'King County')",
        "'sao tome' (nearest: 'São Tomé')",
        "'Spokanne' (nearest: 'Spokane')",
        "'zzz' (nothing like it)",
        "leading zeros",
    ):
        assert line in str(refused.value)


def test_thousands_of_areas_need_no_dense_matrix():
    labels = [f"{at:05}" for at in range(6000)]
    tracemalloc.start()
    near = ni.Neighbours(itertools.pairwise(labels))
    assert near.components.max() == 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(labels) ** 2 / 4
    with pytest.raises(ni.DataError, match=r"(?s)'3' \(nearest: '00003'\).*5,990 more"):
        graphs.locate(near, range(6000))


@pytest.mark.parametrize("ending", ["geojson", "shp", "gpkg"])
def test_boundary_files(tmp_path, ending):
    shapes = squares({"007": (0, 0), "NA": (1, 0), "São Tomé": (2, 1), "7": (5, 5)})
    shapes.to_file(tmp_path / f"map.{ending}")
    near = ni.Neighbours(tmp_path / f"map.{ending}")
    assert near == ni.Neighbours(shapes) == ni.Neighbours(shapes.set_index("area").geometry)
    assert pair_set(near) == {frozenset(["007", "NA"]), frozenset(["NA", "São Tomé"])}
    assert list(near.islands) == ["7"]


def test_bad_boundaries_are_refused(tmp_path):
    shapes = squares({"a": (0, 0), "b": (1, 0)})
    with pytest.raises(ni.DataError, match="More than one shape is labelled 'x'"):
        ni.Neighbours(shapes.assign(area="x"))
    assert len(ni.Neighbours(shapes.assign(name="x"), area=["name", "area"]).pairs) == 1
    with pytest.raises(ni.DataError, match=r"boundaries.*no column 'county'"):
        ni.Neighbours(shapes, area="county")
    with pytest.raises(ni.DataError, match="no outline for 'a', 'b'"):
        ni.Neighbours(shapes.set_geometry(shapes.representative_point()))
    (tmp_path / "cut.geojson").write_text(shapes.to_json()[:150])
    with pytest.raises(ni.DataError, match="truncated"):
        ni.Neighbours(tmp_path / "cut.geojson")
    with pytest.raises(FileNotFoundError):
        ni.Neighbours(tmp_path / "absent.gpkg")
    for layer in "one", "two":
        shapes.to_file(tmp_path / "layers.gpkg", layer=layer)
    with pytest.raises(ni.DataError, match="layers 'one', 'two'"):
        ni.Neighbours(tmp_path / "layers.gpkg")


def test_pairs_need_no_extra_and_boundaries_say_how_to_get_it():
    program = """
import sys
sys.modules.update(dict.fromkeys(["geopandas", "libpysal", "shapely", "pyproj", "pyogrio"]))
import nonignorable as ni
print(ni.Neighbours([("a", "b")]))
ni.Neighbours("map.geojson")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "2 areas, 1 pair" in done.stdout
    assert "pip install '.[maps]'" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "area", "islands"),
    [
        ("california_counties", "county", []),
        ("us_states", "state", ["Alaska", "Hawaii"]),
        ("king_county_hra", "area", ["Vashon Island"]),
    ],
)
def test_real_boundaries_agree_with_libpysal(real_data, name, area, islands):
    import geopandas
    from libpysal.graph import Graph

    path = real_data / f"{name}.geojson"
    near = ni.Neighbours(path, area=area)
    assert list(near.islands) == islands
    queen = Graph.build_contiguity(geopandas.read_file(path).set_index(area), rook=False)
    assert pair_set(near) == pair_set(ni.Neighbours(queen))


def test_us_counties_from_pairs(real_data):
    pairs = pd.read_csv(real_data / "us_county_neighbours.csv", dtype=str)
    features = json.loads((real_data / "us_counties.geojson").read_text())["features"]
    near = ni.Neighbours(pairs, areas=[feature["properties"]["fips"] for feature in features])
    assert repr(near) == "Neighbours: 3,142 areas, 9,122 pairs, 10 components, 7 islands"
