"""Maps of estimates, of their uncertainty, and of how firmly they lie beside a threshold."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter

from nonignorable.analysis import benchmarking
from nonignorable.common.arguments import check_prob, finite_numbers
from nonignorable.common.errors import DataError
from nonignorable.data import access
from nonignorable.data.boundaries import read_boundaries
from nonignorable.data.categories import Picked, categories_of
from nonignorable.data.columns import AreaColumns
from nonignorable.data.joining import join, positions
from nonignorable.output.map_kinds import SHOWN, checked_shows
from nonignorable.output.plots._canvas import FAILED, Canvas, as_percent, name
from nonignorable.output.plots._fits import Areas, footnotes, origin, picked
from nonignorable.output.plots._layers import Scale, Source, leading, scale, sources
from nonignorable.output.plots._projection import Layout, lay_out

_BLANK: dict[str, Any] = {"facecolor": "#ededed", "hatch": "/////", "edgecolor": "#8c8c8c"}
_PREDICTED: dict[str, Any] = {"facecolor": "none", "hatch": "...."}
_MOST_DRAWN_AS_LINES = 15_000
"""Beyond this many corners, an SVG or a PDF is smaller with the map as an image."""


def map(
    fit: Any,
    boundaries: Any,
    area: AreaColumns | None = None,
    *,
    show: str | Sequence[str] = "estimate",
    threshold: Any = None,
    var: str | None = None,
    prob: float = 0.95,
    period: Any = None,
    category: Picked = None,
    over: Picked = None,
    areas: Areas = None,
    limits: tuple[float, float] | None = None,
    crs: Any = None,
) -> Figure:
    """Draw estimates on a map. This needs the extra ``maps``.

    An area with no estimate is grey and hatched. One whose estimate is a pure prediction is dotted.

    Parameters
    ----------
    fit
        A fit; a table of estimates by area, such as that of `direct`; or a Series by area, of
        numbers or of categories. A dict of these by name is drawn side by side, on one scale.
    boundaries
        A GeoDataFrame, or a GeoJSON file, shapefile or GeoPackage. It is joined by label, and
        must have every area of the data.
    area
        The boundaries' column of labels, or a list of columns. By default the column that is
        named like the data's, or else ``"area"``.
    show
        ``"estimate"``, ``"uncertainty"`` (the interval's width), ``"exceedance"`` (the probability
        of lying above `threshold`), ``"tipping_point"`` (the shift at which the estimate crosses
        `threshold`), ``"leader"`` (the commonest of several categories, where that has at least
        the probability `prob`), or a list of these.
    threshold
        As in `exceedance` and `tipping_points`.
    var, prob
        As in `Fit.summary`.
    period
        For a repeated survey; by default the latest.
    category, over
        With categories, the share or the lead to map, as in `exceedance`. By default, the leader.
    areas
        The areas to draw; by default all that the boundaries have.
    limits
        The two ends of the estimates' colour scale; by default their range.
    crs
        A projection, such as ``"EPSG:5070"``. By default an equal-area one is centred on the map,
        and remote areas are moved into insets. Boundaries that are already projected stay so,
        unless by Mercator's projection.
    """
    shows = checked_shows(show, threshold)
    if (
        show == "estimate"
        and category is None
        and categories_of(getattr(fit, "data", None)) is not None
    ):
        shows = ["leader"]
    check_prob(prob)
    ends = None if limits is None else finite_numbers("limits", limits)
    if ends is not None and (len(ends) != 2 or ends[0] >= ends[1]):
        raise ValueError(f"limits takes a lower and a higher value, not {limits!r}.")
    found = sources(fit, var, prob, period, {"category": category, "over": over}, shows)
    lead = leading(list(found.values()))
    columns = access.options(lead.fit.data)["area"] if lead.fit else lead.table.index.names
    outlines = read_boundaries(boundaries, area, columns)
    drawn = picked(outlines.areas, areas)

    def on_map(values: pd.Series) -> pd.Series:
        positions(values.index, "what is to be mapped")
        places = join(values.index, outlines.areas, "the data", "the boundaries")
        return values.set_axis(places).reindex(drawn)

    layers = {
        kind: [on_map(source.values(kind, threshold, prob)) for source in found.values()]
        for kind in shows
    }
    predicted = [on_map(_unsampled(source)).eq(True).to_numpy() for source in found.values()]
    sheet = _Sheet(lay_out(outlines.shapes.iloc[drawn], crs), len(found), len(shows))
    notes = []
    for block, (kind, panels) in zip(sheet.blocks, layers.items(), strict=True):
        known = pd.concat([values.dropna() for values in panels])
        if known.empty:
            raise DataError("None of the areas on the map has an estimate.")
        colours = scale(kind, list(found.values()), known, threshold, prob, limits)
        for axes, values, guessed, label in zip(block, panels, predicted, found, strict=True):
            sheet.paint(axes, values, guessed, colours)
            if len(found) > 1:
                title = name(label, 70 // sheet.columns) + _when(found[label])
                axes.set_title(title, fontsize=10)
        sheet.explain(block, colours)
        if kind == "estimate" and ends is not None and not known.between(*ends).all():
            notes.append("An estimate beyond the scale has the colour of its end.")
    if "leader" in shows:
        notes.append(f"An answer is named where it leads with a probability of {prob:g} or more.")
    notes += _notes(found, shows) + sheet.notes
    bad = [name(label) for label, source in found.items() if not source.ok]
    failed = FAILED + f" for {', '.join(bad)}" * (len(found) > 1) if bad else ""
    return sheet.canvas.finish(_title(found, shows), notes, failed)


def _unsampled(source: Source) -> pd.Series:
    return source.table.get("unsampled", pd.Series(False, source.table.index))


def _when(source: Source) -> str:
    return "" if source.period is None else f" in {name(source.period).removesuffix(' 00:00:00')}"


def _title(found: dict[str, Source], shows: list[str]) -> str:
    *others, last = (SHOWN[kind] for kind in shows)
    what = (f"{', '.join(others)} and {last}" if others else last).capitalize()
    first = next(iter(found.values()))
    if len(found) > 1:
        return f"{what} side by side"
    if first.fit is None:
        return first.label if first.label not in ("", "Estimate") else f"{what} by area"
    return f"{what} by area{_when(first)}: {type(first.fit.model).__name__}"


def _notes(found: dict[str, Source], shows: list[str]) -> list[str]:
    fits = {label: source.fit for label, source in found.items() if source.fit is not None}
    marks = [
        f"{name(label)}: {note}"
        for label, fit in fits.items()
        for note in fit.notes
        if note.startswith(benchmarking.NOTE)
    ]
    notes = []
    if "tipping_point" in shows:
        notes.append(
            "The shift is nonrespondents' log odds minus respondents'. The paler an area, the less "
            "it takes to put it on the other side of the threshold."
            + " Tipping points are from before benchmarking."
            * bool(marks)
        )
    if len(found) == 1 or not fits:
        return notes + [note for fit in fits.values() for note in footnotes(fit)]
    notes.append("Each model's map holds only if its assumption about the missing does.")
    return notes + marks + origin(next(iter(fits.values())).data)


class _Sheet:
    """Panels of one map. Each block of them shares a colour scale."""

    def __init__(self, layout: Layout, panels: int, blocks: int) -> None:
        self.layout, self.paths, self.notes = layout, layout.paths(), list(layout.notes)
        self.extent = layout.extent
        width, height = self.extent[2:] - self.extent[:2]
        across = panels if panels > 1 else blocks
        self.columns = min(across, 3 if height > 0.9 * width and across != 4 else 2)
        slots = 1 if panels == 1 else self.columns * -(-panels // self.columns)
        rows = -(-slots * blocks // self.columns)
        inches = min(6.7 / self.columns * height / width, 5.0 if rows == 1 else 3.6)
        bars = rows if panels == 1 else blocks
        self.canvas = Canvas(
            rows * (inches + 0.1 + 0.25 * (panels > 1)) + 0.62 * bars, slots * blocks, self.columns
        )
        for axes in self.canvas.axes:
            axes.set_axis_off()
        self.blocks = [self.canvas.axes[at * slots :][:panels] for at in range(blocks)]
        self.image = panels * blocks * sum(len(p) for p in self.paths) > _MOST_DRAWN_AS_LINES
        self.line = float(np.clip(4 / np.sqrt(len(self.paths) * self.columns), 0.05, 0.5))
        corners = [np.asarray(path.vertices) for path in self.paths]
        self.sizes = np.array([np.ptp(each, axis=0).max() for each in corners])
        self._enlarge_specks(corners)

    def _enlarge_specks(self, corners: list[np.ndarray]) -> None:
        """Draw a tiny area as a disc, unless there are so many that discs would hide the map."""
        radius = 0.006 * self.layout.breadth * np.sqrt(self.columns)
        specks = np.flatnonzero(self.sizes < radius)
        if 0 < len(specks) <= 5:
            for at in specks:
                self.paths[at] = Path.circle(tuple(corners[at].mean(axis=0)), radius)
            self.notes.append("A disc stands for an area too small to see.")

    def paint(self, axes: Axes, values: pd.Series, predicted: np.ndarray, scale: Scale) -> None:
        """Fill the areas, the small ones over the large."""
        known, order = values.notna().to_numpy(), np.argsort(-self.sizes, kind="stable")

        def fill(gid: str, which: np.ndarray, **style: Any) -> None:
            paths = [self.paths[at] for at in order[which[order]]]
            shapes = PathCollection(paths, gid=gid, lw=self.line, rasterized=self.image, **style)
            axes.add_collection(shapes, autolim=False)

        if not known.all():
            fill("no-estimate", ~known, hatch_linewidth=0.5, **_BLANK)
            self.canvas.key_band("No estimate", **_BLANK)
        colours = np.zeros((len(values), 4))
        if known.any():
            colours[known] = scale.colours(values[known].to_numpy())
            fill("values", known, facecolors=colours[order[known[order]]], edgecolor="#404040")
        dark = colours[:, :3] @ [0.3, 0.59, 0.11] < 0.5
        for ink, which in (("white", dark), ("black", ~dark)):
            if (dotted := which & predicted & known).any():
                fill("predicted", dotted, edgecolor=ink, hatch_linewidth=0.2, **_PREDICTED)
                self.canvas.key_band("Predicted: nobody was sampled", ec="black", **_PREDICTED)
        for _, (left, bottom, right, top) in self.layout.insets:
            frame = Rectangle((left, bottom), right - left, top - bottom, fill=False)
            axes.add_patch(frame).set(edgecolor="#a6a6a6", linewidth=0.5)
        pad = 0.01 * self.layout.breadth * np.array([-1, 1])
        axes.set(xlim=self.extent[::2] + pad, ylim=self.extent[1::2] + pad, aspect="equal")

    def explain(self, block: list[Axes], scale: Scale) -> None:
        """Add the scale's bar under its panels, and its keys to the legend."""
        for label, colour in scale.keys.items():
            self.canvas.key_band(label, color=colour)
        if scale.bar is None:
            return
        whole = len(block) > 1 or self.columns == 1
        bar = self.canvas.figure.colorbar(
            scale.bar,
            ax=block,
            location="bottom",
            shrink=0.6 if whole else 0.92,
            aspect=32 if whole else 24,
            pad=0.02,
            ticks=scale.ticks,
        )
        bar.set_label(scale.label, size=9 if whole or self.columns < 3 else 7)
        bar.ax.tick_params(labelsize=8 if whole or self.columns < 3 else 6)
        bar.outline.set_linewidth(0.4)
        if scale.percent:
            as_percent(bar.ax.xaxis, 8 if whole else 6)
        else:
            bar.ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value + 0:,.10g}"))
        if scale.ticks is not None:
            bar.set_ticks(list(scale.ticks))
