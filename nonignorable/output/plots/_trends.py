"""A repeated survey's estimates over time."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from nonignorable.analysis.by_area import AreaDraws
from nonignorable.classical.periods import Panel
from nonignorable.data import access
from nonignorable.inference.result import Fit, tabulate
from nonignorable.output.plots._canvas import (
    BLUE,
    CROSS,
    MOST_PANELS,
    RED,
    Canvas,
    as_percent,
    faint,
    name,
)
from nonignorable.output.plots._fits import (
    Areas,
    axis_name,
    failure,
    footnotes,
    interval_name,
    picked,
)


def trends(fit: Fit, var: str = "p", *, prob: float = 0.95, areas: Areas = None) -> Figure:
    """Draw each area's estimates over time, beside the direct values.

    Parameters
    ----------
    fit
        A fit of `Repeated`.
    var, prob
        As in `Fit.summary`.
    areas
        The areas to draw; by default all. Up to 12 have a panel each.
    """
    if AreaDraws.of(fit, var).variable.dims[3:] != ("period",):
        raise ValueError(
            f"{var!r} has no periods in this fit. Fit ni.models.Repeated, and use 'p'."
        )
    panel, chosen = Panel(fit.model.prepare(fit.data)), picked(fit.data.areas, areas)
    table, times = tabulate(fit, var, prob), panel.times
    mean, lower, upper, direct = (
        table[column].to_numpy().reshape(panel.shape)[chosen]
        for column in ("mean", "lower", "upper", "direct")
    )
    if len(chosen) <= MOST_PANELS:
        canvas = Canvas.of_panels(list(fit.data.areas[chosen]), sharex=True, sharey=True)
        for row, axes in enumerate(canvas.axes):
            axes.fill_between(times, lower[row], upper[row], fc=BLUE, alpha=0.2)
            axes.plot(times, mean[row], color=BLUE)
            axes.plot(times, direct[row], **CROSS)
        canvas.key("Estimate", color=BLUE)
        canvas.key_band(interval_name(prob), color=BLUE, alpha=0.2)
        canvas.key("That period's respondents only", **CROSS)
    else:
        canvas = Canvas(3.8)
        (axes,) = canvas.axes
        lines = [np.column_stack([times, each]) for each in mean]
        style: dict[str, Any] = {"color": BLUE, "lw": 0.6, "alpha": faint(4 * len(mean))}
        axes.add_collection(LineCollection(lines, rasterized=True, **style))
        axes.plot(times, np.median(mean, axis=0), color="black", lw=2)
        counts = access.exact(fit.model.prepare(fit.data))
        positive, size = (panel.grid(v)[chosen].sum(0) for v in (counts.positive, counts.responded))
        pooled: dict[str, Any] = CROSS | {"color": RED, "markersize": 8, "mew": 2}
        axes.plot(times, positive / np.where(size > 0, size, np.nan), **pooled)
        canvas.key(f"Estimates in each of {len(mean):,} areas", color=BLUE, lw=0.8)
        canvas.key("Their median", color="black", lw=2)
        canvas.key("All their respondents together", **pooled)

    labels = [name(period, 20).removesuffix(" 00:00:00") for period in panel.periods]
    # Uneven periods can crowd, so labels are kept apart by distance rather than by count.
    gap = np.ptp(times) * (max(map(len, labels)) + 2) * canvas.columns / 72
    shown = [0]
    for at, time in enumerate(times):
        if time - times[shown[-1]] >= gap:
            shown.append(at)
    for axes in canvas.axes:
        axes.set_xticks(times[shown], [labels[at] for at in shown])
        as_percent(axes.yaxis, 7 if len(canvas.axes) == 1 else 4)
    canvas.label(y=axis_name(fit, var))
    together = [note for note in fit.notes if note.startswith("The areas moved together")]
    return canvas.finish(
        "Estimates over time", footnotes(fit) + together, failure(fit.diagnostics.ok)
    )
