"""The shares of several categories, side by side."""

import pandas as pd
from matplotlib.figure import Figure

from nonignorable.inference.result import Fit, tabulate
from nonignorable.output._limits import limits
from nonignorable.output.plots._canvas import (
    CROSS,
    PALE,
    RED,
    Canvas,
    Rows,
    as_percent,
    name,
    series,
)
from nonignorable.output.plots._fits import (
    Areas,
    failure,
    footnotes,
    interval_name,
    over_periods,
    picked,
)


def shares(
    fit: Fit, var: str, prob: float, areas: Areas, sort: bool, bounds: bool, threshold: float | None
) -> Figure:
    """`estimates`, with a panel for each category. They share one scale."""
    table, labels = tabulate(fit, var, prob), pd.Index(fit.data.categories)
    if bounds := bounds and "direct" in table:
        table = table.assign(**limits(over_periods(fit.data))[["least", "most"]])
    chosen = picked(fit.data.areas, areas)
    if sort:
        chosen = chosen[(-table["mean"].to_numpy()[chosen * len(labels)]).argsort(kind="stable")]
    rows, bands = Rows(fit.data.areas[chosen]), -(-len(labels) // 5)
    columns = -(-len(labels) // bands)
    canvas = Canvas(rows.height() * bands, len(labels), columns, sharex=True, sharey=True)
    canvas.key(f"Estimate, {interval_name(prob)}", **series(0))
    order = f"by their share of {name(labels[0])}" if sort else "in the order given"
    for at, axes in enumerate(canvas.axes):
        own = table.iloc[chosen * len(labels) + at]
        rows.intervals(axes, own, **series(0))
        if "direct" in own:
            rows.crosses(axes, own["direct"])
            canvas.key("Respondents only", **CROSS)
        if bounds and (own["most"] > own["least"]).any():
            rows.bands(axes, own["least"], own["most"])
            canvas.key_band("If none to all of the missing gave this answer", color=PALE)
        if threshold is not None:
            axes.axvline(threshold, color=RED, ls="--", lw=1.2)
        axes.set_title(name(labels[at], 80 // columns), fontsize=9, loc="left")
        rows.frame(axes, f"{len(chosen):,} areas, {order}" * (at % columns == 0), 24)
        if "direct" in own:
            as_percent(axes.xaxis, 3)
    canvas.label("Share" if "direct" in table else name(var))
    title = f"Each answer by area: {type(fit.model).__name__}"
    return canvas.finish(title, footnotes(fit), failure(fit.diagnostics.ok))
