"""What every figure shares: colours, headings, and rows of areas that are named or ranked."""

import io
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator, ScalarFormatter
from matplotlib.transforms import ScaledTranslation

from nonignorable.common.text import visible
from nonignorable.data.columns import label_text

# Okabe and Ito's colours. No two series differ by colour alone.
BLUE, RED, GREEN = "#0072b2", "#d55e00", "#009e73"
ORANGE, PINK, SKY = "#e69f00", "#cc79a7", "#56b4e9"
GREY, PALE = "#595959", "#dcdcdc"
_COLOURS, _MARKERS = (BLUE, RED, GREEN, PINK, ORANGE, SKY), "osD^vPX"
CROSS: dict[str, Any] = {"color": "#222222", "marker": "x", "ls": "", "markersize": 5, "mew": 1.1}

MOST_NAMED = 60
MOST_PANELS = 12
FAILED = "DIAGNOSTICS FAILED: do not rely on these results"

_WIDTH, _MARGIN = 7.0, 0.1


class Plot(Figure):
    """A figure that a notebook can show without pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def name(label: Any, most: int = 36) -> str:
    """A label as typed. A long one loses its middle, since names often differ at either end."""
    text = visible(label_text(label))
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"


def series(number: int) -> dict[str, Any]:
    """The colour and marker of one series among several."""
    return {"color": _COLOURS[number % len(_COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]}


class Canvas:
    """A grid of panels, which `finish` puts between a heading and footnotes."""

    def __init__(self, height: float, panels: int = 1, columns: int = 1, **grid: Any) -> None:
        self.figure = Plot(figsize=(_WIDTH, height), dpi=120, layout="constrained")
        self.columns = min(columns, panels)
        rows = -(-panels // self.columns)
        cells = self.figure.subplots(rows, self.columns, squeeze=False, **grid)
        self.axes: list[Axes] = list(cells.flat[:panels])
        for at, spare in enumerate(cells.flat[panels:], panels):
            spare.remove()
            self.axes[at - self.columns].tick_params(labelbottom=True)
        for axes in self.axes:
            tidy(axes)
        self._keys: dict[str, Any] = {}
        self._under = ""

    @classmethod
    def of_panels(cls, titles: Sequence[Any], **grid: Any) -> "Canvas":
        """Small multiples, one for each title."""
        columns = (
            len(titles) if len(titles) <= 3 else 2 if len(titles) == 4 else 3 + (len(titles) > 9)
        )
        rows = -(-len(titles) // columns)
        canvas = cls(max(1.55 * rows + 0.5, 3), len(titles), columns, **grid)
        for axes, title in zip(canvas.axes, titles, strict=True):
            axes.set_title(name(title, 80 // columns), fontsize=9, loc="left")
        return canvas

    def key(self, label: str, **style: Any) -> None:
        """Add a line or a marker to the legend."""
        self._keys[label] = Line2D([], [], **{"markersize": 5, **style})

    def key_band(self, label: str, **style: Any) -> None:
        """Add a shaded band to the legend."""
        self._keys[label] = Patch(linewidth=0, **style)

    def label(self, x: str = "", y: str = "") -> None:
        """Name the axes that the panels share."""
        for at, axes in enumerate(self.axes):
            rows, row = -(-len(self.axes) // self.columns), at // self.columns
            if y and at % self.columns == 0 and row == (rows - 1) // 2:
                axes.set_ylabel(y)
        if x and self.columns == 1:
            self.axes[-1].set_xlabel(x)
        elif x:
            self._under = x

    def finish(self, title: str, notes: Iterable[str] = (), failed: str = "") -> Figure:
        """Add the heading, the legend, the footnotes and any warning, and make all text plain."""
        figure, top, bottom = self.figure, _MARGIN, _MARGIN

        def from_corner(x: float, y: float) -> Any:
            return figure.transFigure + ScaledTranslation(x, y, figure.dpi_scale_trans)

        def wrapped(text: str, width: int) -> list[str]:
            return textwrap.wrap(visible(text), width)

        lines = wrapped(title, 72)
        heading = figure.suptitle("\n".join(lines), x=0, y=1, ha="left", size=11, weight="bold")
        heading.set_transform(from_corner(_MARGIN, -top))
        top += 0.19 * len(lines) + 0.04
        if failed:
            lines = wrapped(failed, 70)
            box = {"facecolor": "#a63c00", "linewidth": 0, "pad": 3}
            style: dict[str, Any] = {"color": "white", "size": 10, "weight": "bold", "bbox": box}
            place = from_corner(_MARGIN + 0.04, -top - 0.05)
            figure.text(0, 1, "\n".join(lines), va="top", transform=place, **style)
            top += 0.17 * len(lines) + 0.13
        if self._keys:
            columns = _legend_columns(list(self._keys))
            figure.legend(
                list(self._keys.values()),
                list(self._keys),
                loc="upper left",
                bbox_to_anchor=(0, 1),
                bbox_transform=from_corner(_MARGIN, -top),
                ncols=columns,
                frameon=False,
                fontsize=9,
                borderaxespad=0,
                borderpad=0.2,
                columnspacing=1.4,
                handletextpad=0.5,
                labelspacing=0.4,
            ).set_in_layout(False)
            top += 0.19 * -(-len(self._keys) // columns) + 0.03
        if lines := [line for note in notes for line in wrapped(note, 112)]:
            place = from_corner(_MARGIN, bottom)
            figure.text(0, 0, "\n".join(lines), va="bottom", size=8, color=GREY, transform=place)
            bottom += 0.14 * len(lines) + 0.04
        if self._under:
            place = from_corner(0, bottom)
            figure.text(0.53, 0, self._under, ha="center", va="bottom", size=9, transform=place)
            bottom += 0.17

        height = figure.get_figheight() + top + bottom
        figure.set_figheight(height)
        figure.set_layout_engine(
            "constrained", rect=(0.005, bottom / height, 0.985, 1 - (top + bottom) / height)
        )
        for text in figure.findobj(Text):
            text.set(parse_math=False, usetex=False)
        return figure


def _legend_columns(labels: list[str]) -> int:
    """The most columns that fit across the figure."""
    for columns in range(len(labels), 1, -1):
        parts = np.array_split([len(label) + 7 for label in labels], columns)
        if sum(part.max() for part in parts) <= 104:
            return columns
    return 1


def tidy(axes: Axes) -> None:
    """Quiet the frame, and keep numbers from being typeset."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    for axis in (axes.xaxis, axes.yaxis):
        axis.label.set_fontsize(9)
        axis.set_major_formatter(ScalarFormatter(useOffset=False, useMathText=False, usetex=False))


def as_percent(axis: Any, most: int = 7) -> None:
    """Label an axis of proportions."""
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(100 * value, 8) + 0:g}%"))


def as_log(axes: Axes) -> None:
    """Put the horizontal axis, once drawn on, on a log scale with plain numbers."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    steps = (1.0,) if high > 300 * low else (1.0, 2.0, 5.0)
    narrow = high < 6 * low
    axes.xaxis.set_major_locator(MaxNLocator(5) if narrow else LogLocator(subs=steps, numticks=8))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))


def faint(count: int) -> float:
    """An opacity at which this many overlapping marks still show where they are dense."""
    return float(np.clip(6 / np.sqrt(max(count, 1)), 0.08, 0.8))


class Rows:
    """Areas from top to bottom: by name if there is room, and otherwise by rank."""

    def __init__(self, labels: Sequence[Any], most_named: int = MOST_NAMED) -> None:
        self.labels, self.named = labels, len(labels) <= most_named
        self.y = np.arange(1, len(labels) + 1)

    def height(self, lanes: int = 1) -> float:
        """The inches needed, with this many series side by side in each row."""
        if not self.named:
            return 4.4
        row = (0.25 if len(self.y) <= 20 else 0.165) if lanes == 1 else 0.06 + 0.1 * lanes
        return max(0.6 + row * len(self.y), 1.6)

    def frame(self, axes: Axes, ranked: str = "", most: int = 36) -> None:
        """Label the rows. `ranked` describes them when they have no names."""
        pad = 0.6 if self.named else 0.015 * len(self.y)
        axes.set_ylim(len(self.y) + pad, 1 - pad)
        axes.grid(axis="x", color=PALE, linewidth=0.5)
        axes.set_axisbelow(True)
        if self.named:
            axes.set_yticks(self.y, [name(label, most) for label in self.labels])
            axes.tick_params(axis="y", length=0)
            axes.spines["left"].set_visible(False)
        else:
            axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
            axes.set_ylabel(ranked)

    def bands(self, axes: Axes, lower: Any, upper: Any, color: str = PALE) -> None:
        """A broad bar in each row."""
        if self.named:
            # The edge keeps a bar of no width visible.
            width = np.asarray(upper) - np.asarray(lower)
            axes.barh(self.y, width, 0.66, np.asarray(lower), color=color, edgecolor=color, lw=0.8)
            axes.use_sticky_edges = False
        else:
            axes.hlines(self.y, lower, upper, color, lw=self._thickness, zorder=1, rasterized=True)

    def intervals(self, axes: Axes, table: Any, offset: float = 0.0, **style: Any) -> None:
        """The ``mean``, and the interval from ``lower`` to ``upper``."""
        y, ends = self.y + offset, (table["lower"], table["upper"])
        if self.named:
            axes.hlines(y, *ends, style["color"], lw=1.6, zorder=3)
            axes.plot(table["mean"], y, ls="", ms=4.8, zorder=4, **style)
        else:
            width = 0.6 * self._thickness
            axes.hlines(y, *ends, style["color"], lw=width, alpha=0.3, zorder=2, rasterized=True)
            axes.plot(table["mean"], y, ls="", ms=2.2, mew=0, zorder=4, rasterized=True, **style)

    def crosses(self, axes: Axes, x: Any, offset: float = 0.0) -> None:
        """Direct values."""
        if self.named:
            axes.plot(np.asarray(x), self.y + offset, zorder=5, **CROSS)
        else:
            small = {**CROSS, "markersize": 2.2, "mew": 0.5, "alpha": min(4 * faint(len(x)), 0.9)}
            axes.plot(np.asarray(x), self.y, zorder=3, rasterized=True, **small)

    @property
    def _thickness(self) -> float:
        return max(270 / len(self.y), 0.3)
