import io
import json
import sys

import numpy as np
import pandas as pd
import pytest
from support.analysis import KNOWN, failed
from support.shapes import squares

import nonignorable as ni
from nonignorable.cli.geography import Adjoining

CODES = ["01", "02", "03", "04"]
FIXED = [part for name, value in KNOWN.items() for part in ("--fix", f"{name}={value}")]
FIT = ["fit", "survey.csv", "--area", "fips", "--model", "ignorable", "--seed", 1, *FIXED]
SHAPES = ["--boundaries", "shapes.geojson"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = {"sampled": 50, "responded": 40, "positive": [8, 12, 14, 16], "N": [1, 3, 2, 2]}
    pd.DataFrame({"fips": CODES, **counts, "side": list("wwee")}).to_csv("survey.csv", index=False)
    shapes = squares({code: (x, 0) for code, x in zip(CODES, (0, 1, 2, 4), strict=True)})
    shapes.rename(columns={"area": "fips"}).to_file("shapes.geojson")
    shapes.rename(columns={"area": "GEOID"}).to_file("other.gpkg")
    return tmp_path


def test_a_fit_is_benchmarked_drawn_saved_and_written_with_its_outlines(cli, folder):
    totals = ["--benchmark", "w=0.3", "--benchmark", "e=0.35", "--benchmark-by", "side"]
    written = ["--map", "map.svg", "--threshold", 0.3, "--save", "a.nc", "-o", "out.geojson"]
    code, _, said = cli(*FIT, *SHAPES, *totals, "--benchmark-weights", "N", *written)
    assert code == 0 and "Benchmarked to 0.3 for 'w'" in said and "Warning" not in said
    found = [f["properties"] for f in json.loads((folder / "out.geojson").read_text())["features"]]
    assert [row["area"] for row in found] == CODES
    means = np.array([row["mean"] for row in found])
    assert [means[:2] @ [0.25, 0.75], means[2:].mean()] == pytest.approx([0.3, 0.35])
    assert "Probability of lying above 30%" in (folder / "map.svg").read_text()

    failed(ni.load("a.nc")).save("b.nc")
    other = ["--boundaries", "other.gpkg", "--boundary-area", "GEOID"]
    assert cli("map", "a.nc", *SHAPES, "-o", "one.png")[0] == 0
    assert cli("map", "a.nc", "b.nc", *other, "-o", "both.svg")[0] == 3
    assert (folder / "one.png").read_bytes().startswith(b"\x89PNG")
    assert "these results for b" in (folder / "both.svg").read_text()


def test_guesses_and_unused_options_are_said(cli):
    code, out, said = cli(*FIT, *SHAPES, "--benchmark", 0.3, "--format", "csv")
    assert code == 0 and pd.read_csv(io.StringIO(out))["mean"].mean() == pytest.approx(0.3)
    assert said.count("size with --benchmark-weights") == 1 and "--boundaries was not used" in said


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n01,02\n03,02\n04,04\n",
        "fips,01,02,03,04\n01,0,1,0,0\n02,1,0,1,0\n03,0,1,0,0\n04,0,0,0,0\n",
        None,
    ],
    ids=["pairs", "matrix", "boundaries"],
)
def test_neighbours_come_from_any_kind_of_file(folder, text):
    (folder / "near.csv").write_text(text or "")
    option = Adjoining(
        area=["fips"], neighbours=folder / ("near.csv" if text else "shapes.geojson")
    )
    found = option.graph(ni.read_counts("survey.csv", area="fips"))
    assert found == ni.Neighbours([("01", "02"), ("02", "03")], areas=CODES)


@pytest.mark.parametrize(
    ("arguments", "pairs", "words"),
    [
        (["-o", "out.gpkg"], "", "give them with --boundaries"),
        (["--map", "map.png"], "", "--boundaries"),
        (["--map", "map.doc", *SHAPES], "", "'.png'"),
        (["--map", "map.png", *SHAPES, "--show", "exceedance"], "", "threshold"),
        (["--threshold", 0.3], "", "need --map"),
        (["-o", "shapes.geojson", *SHAPES], "", "is the input file"),
        (["-o", "out.gpkg", "--boundaries", "other.gpkg"], "", "with --boundary-area"),
        (["--benchmark", "a lot"], "", "takes a value and its sd"),
        (["--benchmark", 0.3, "--benchmark-weights", "size"], "", "no column 'size'"),
        (["--neighbours", "shapes.geojson"], "", "takes no --neighbours"),
        (["--neighbours", "near.csv"], "a,b\n1,2\n3,4\n", "leading zeros"),
        (["--neighbours", "near.csv"], "a,b\n01,02\n02,03\n", "paired with itself"),
        (["--neighbours", "near.csv"], "01,02\n02,03\n01,04\n", "Add a first row"),
    ],
)
def test_bad_input_is_refused_before_fitting(cli, folder, arguments, pairs, words):
    (folder / "near.csv").write_text(pairs)
    code, out, said = cli(*FIT, *arguments)
    assert (code, out) == (2, "") and words in said and "Diagnostics" not in said


def test_without_the_extra_the_error_says_how_to_get_it(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "geopandas", None)
    code, _, said = cli("report", "survey.csv", "--area", "fips", *SHAPES, "-o", "page.html")
    assert code == 2 and "extra 'maps'" in said
