import sys

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from support.analysis import failed, known_fit, table
from support.shapes import squares

import nonignorable as ni
from nonignorable.output.plots._projection import lay_out

CORNERS = {"c": (2, 0), "d": (3, 0), "a": (0, 0), "e": (4, 0), "b": (1, 0)}
GRID = {f"{x}/{y}": (x - 100, y + 35) for x in range(8) for y in range(5)}


@pytest.fixture(scope="module")
def fit():
    return known_fit(table([(200, 200, 10), (200, 200, 180), (200, 150, 60), (0, 0, 0)]))


def panels(figure):
    return [axes for axes in figure.axes if axes.collections and not axes.axison]


def layer(axes, gid):
    """The colours of a layer's shapes, from west to east, and how far east each lies."""
    (shapes,) = [each for each in axes.collections if each.get_gid() == gid]
    east = np.array([path.vertices[:, 0].min() for path in shapes.get_paths()])
    colours = shapes.get_facecolor()
    return colours[np.argsort(east)] if len(colours) == len(east) else None, np.sort(east)


def words(figure):
    texts = [*figure.texts, *(text for legend in figure.legends for text in legend.get_texts())]
    return " ".join(" ".join(text.get_text() for text in texts).split())


def test_areas_are_coloured_by_label_and_one_with_no_estimate_is_hatched(fit):
    figure = ni.plots.map(fit, squares(CORNERS, crs=None))
    (axes,), mean = panels(figure), fit.summary()["mean"]
    colours, east = layer(axes, "values")
    expected = colormaps["viridis"]((mean - mean.min()) / np.ptp(mean))
    np.testing.assert_allclose(colours, expected)
    assert (list(east), *layer(axes, "no-estimate")[1], *layer(axes, "predicted")[1]) == (
        [0, 1, 2, 3],
        4,
        3,
    )
    assert [bool(each.get_hatch()) for each in axes.collections] == [True, False, True]
    for said in ("No estimate", "nobody was sampled", "unprojected", "Ignorable assumes"):
        assert said in words(figure)


def test_sources_share_one_scale(fit):
    truth = pd.Series({"a": 0.0, "b": 1.0})
    given = {"Truth": truth, "Direct": ni.direct(fit.data), "Model": failed(fit)}
    figure = ni.plots.map(given, squares(CORNERS))
    for axes, values in zip(
        panels(figure), (truth, [0.05, 0.9, 0.4], fit.summary()["mean"]), strict=True
    ):
        np.testing.assert_allclose(layer(axes, "values")[0], colormaps["viridis"](values))
    assert "do not rely on these results for Model" in words(figure)


def test_uncertainty_and_exceedance(fit):
    figure = ni.plots.map(fit, squares(CORNERS), show=["uncertainty", "exceedance"], threshold=0.3)
    widths, chances = (layer(axes, "values")[0] for axes in panels(figure))
    summary = fit.summary()
    darkness = -widths[:, :3].sum(axis=1)
    assert list(np.argsort(darkness)) == list(np.argsort(summary["upper"] - summary["lower"]))
    assert list(chances[:2, 0] > chances[:2, 2]) == [False, True]
    assert chances[3, :3].min() > 0.6  # With no sample, it is pale: about as likely either way.


def test_tipping_points_set_apart_the_areas_that_no_shift_moves(fit):
    known = {"intercept": 0, "area_sd": 2, "response_intercept": 2, "response_sd": 2}
    shifted = ni.fit(ni.models.Shift(), fit.data, hyperparameters=known, seed=1)
    figure = ni.plots.map(shifted, squares(CORNERS), show="tipping_point", threshold=0.4)
    colours = layer(panels(figure)[0], "values")[0]
    assert colours[:2, :3].max() < 0.3 and colours[2, :3].min() > 0.6
    assert "Above 40% at any shift Below 40% at any shift" in words(figure)


def test_categories_get_a_legend_and_no_bar():
    answers = pd.Series(pd.Categorical(["poor", "good", "poor"], ["poor", "good"]), list("abc"))
    figure = ni.plots.map(answers, squares(CORNERS))
    first, second, third = map(tuple, layer(figure.axes[0], "values")[0])
    assert len(figure.axes) == 1 and first == third != second
    assert "poor good" in words(figure)


def test_a_hole_stays_empty():
    ring = shapely.Polygon(shapely.box(0, 0, 3, 3).exterior, [shapely.box(1, 1, 2, 2).exterior])
    shapes = geopandas.GeoDataFrame({"area": ["a"]}, geometry=[ring])
    figure = ni.plots.map(pd.Series({"a": 1.0}), shapes)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    hole, land = figure.axes[0].transData.transform([(1.5, 1.5), (0.5, 0.5)]).astype(int)
    assert pixels[hole[1], hole[0]].min() == 255 > pixels[land[1], land[0]].min()


@pytest.mark.parametrize("crs", [4326, 3857])
@pytest.mark.parametrize(
    "corners",
    [
        [(10, y) for y in range(40, 70)],
        [(178, -17), (179, -17), (-180, -17), (-179, -17)],
        [(x, x // 4) for x in range(-180, 180, 10)],
    ],
    ids=["north", "date line", "world"],
)
def test_the_projection_keeps_areas_true(corners, crs):
    shapes = squares(dict(enumerate(corners))).geometry
    globe = pyproj.Geod(ellps="WGS84")
    true = [abs(globe.geometry_area_perimeter(shape)[0]) for shape in shapes]
    layout = lay_out(shapes.to_crs(crs))
    np.testing.assert_allclose(shapely.area(layout.shapes), true, rtol=1e-3)
    assert not layout.insets
    assert len(corners) > 4 or layout.breadth < 450_000


def test_remote_areas_get_insets_that_cover_nothing():
    shapes = squares(GRID | {"near": (-90.5, 35), "far": (179, 52), "other": (-157, 20)}).geometry
    layout = lay_out(shapes)
    assert sorted(group.tolist() for group, _ in layout.insets) == [[41], [42]]
    for group, frame in layout.insets:
        assert list(np.flatnonzero(shapely.intersects(layout.shapes, shapely.box(*frame)))) == [
            *group
        ]
    assert not lay_out(shapes, "EPSG:5070").insets


def test_alaska_and_hawaii_are_the_insets_of_the_states(real_data):
    states = geopandas.read_file(real_data / "us_states.geojson")
    layout = lay_out(states.geometry)
    assert [states["state"][group].item() for group, _ in layout.insets] == ["Alaska", "Hawaii"]
    assert layout.breadth < 5_000_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"boundaries": squares({"A": (0, 0), "b": (1, 0)})}, "'a' \\(nearest: 'A'\\)"),
        ({"boundaries": squares(CORNERS).rename(columns={"area": "n"})}, "area=. Choose from: 'n'"),
        ({"show": "exceedence"}, "Did you mean 'exceedance'"),
        ({"show": "exceedance"}, "threshold"),
        ({"threshold": 0.3}, "threshold"),
        ({"show": "tipping_point", "threshold": 0.3}, "not of p in Ignorable"),
        ({"fit": pd.Series([0.1, 0.2])}, "by position"),
        ({"fit": pd.Series([0.1, 0.2], ["a", "a"])}, "more than one area"),
        ({"areas": ["e"]}, "None of the areas"),
        ({"limits": (1, 0)}, "limits"),
        ({"crs": "flat"}, "crs must be"),
    ],
)
def test_bad_input_is_explained(fit, options, message):
    with pytest.raises(ValueError, match=message):
        ni.plots.map(**{"fit": fit, "boundaries": squares(CORNERS)} | options)


def test_without_the_extra_the_error_says_how_to_get_it(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(ImportError, match="extra 'maps'"):
        ni.plots.map(fit, "counties.geojson")
