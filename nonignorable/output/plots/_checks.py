"""Whether a model fits what was observed, and whether its sampler is calibrated."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nonignorable.analysis.checks import Check, posterior_check
from nonignorable.analysis.residuals import deleted_residuals
from nonignorable.common.errors import unknown
from nonignorable.inference.result import Fit
from nonignorable.output.plots._canvas import (
    BLUE,
    GREY,
    MOST_PANELS,
    PALE,
    RED,
    Canvas,
    Rows,
    as_percent,
    faint,
    name,
    tidy,
)
from nonignorable.output.plots._fits import Areas, failure, interval_name, picked
from nonignorable.studies.calibration import Calibration, verdict

_MOST_CHECKED = 40
_INSIDE: dict[str, Any] = {"color": BLUE, "marker": "o", "ls": ""}
_OUTSIDE: dict[str, Any] = {"color": RED, "marker": "D", "ls": ""}
_OBSERVED_ONLY = "Only what was observed is checked: a good fit cannot show how the missing differ."


def residuals(result: Fit | pd.DataFrame, *, areas: Areas = None) -> Figure:
    """Draw each area's standardised deleted residual.

    `result` is what `deleted_residuals` returns, or a fit to pass to it. Beyond 60 areas, the
    residuals are drawn against the predictions, beside a histogram of their ``pit`` values.
    """
    table = deleted_residuals(result) if isinstance(result, Fit) else result
    if not (isinstance(table, pd.DataFrame) and {"residual", "expected", "pit"} <= set(table)):
        raise TypeError("Expected a fit, or the table that ni.deleted_residuals returns.")
    table = table.iloc[picked(table.index, areas)]
    seen = table.dropna(subset="residual").sort_values("residual", ascending=False, kind="stable")
    if seen.empty:
        raise ValueError("None of these areas has respondents, so none has a residual.")
    value, far = seen["residual"].to_numpy(), seen["residual"].abs().to_numpy() > 2
    notes = [f"{far.sum():,} of {len(seen):,} areas lie beyond 2; by chance, about 1 in 20 would."]
    rows, label = Rows(seen.index), "Standardised deleted residual"
    if rows.named:
        canvas = Canvas(rows.height())
        (axes,) = canvas.axes
        axes.axvspan(-2, 2, color=PALE, alpha=0.5, lw=0)
        axes.axvline(0, color=GREY, lw=0.8)
        axes.hlines(rows.y, 0, value, GREY, lw=0.8)
        for which, style in ((~far, _INSIDE), (far, _OUTSIDE)):
            axes.plot(value[which], rows.y[which], ms=5, **style)
        rows.frame(axes)
        canvas.label(label)
    else:
        canvas = Canvas(3.6, 2, 2, width_ratios=[2, 1])
        axes, spread = canvas.axes
        axes.axhspan(-2, 2, color=PALE, alpha=0.5, lw=0)
        x, alpha = seen["expected"].to_numpy(), min(3 * faint(len(seen)), 0.9)
        if np.ptp(x) < 0.2 * seen["sd"].median():  # Without covariates, all are predicted alike.
            x = seen["sd"].to_numpy()
            axes.set_xlabel("Standard deviation of the predicted share")
        else:
            axes.set_xlabel("Share predicted from the other areas")
        for which, style in ((~far, _INSIDE), (far, _OUTSIDE)):
            axes.plot(x[which], value[which], ms=3, mew=0, alpha=alpha, rasterized=True, **style)
        as_percent(axes.xaxis)
        axes.set_ylabel(label)
        spread.hist(seen["pit"], bins=10, range=(0, 1), color=BLUE, alpha=0.6)
        spread.axhline(len(seen) / 10, color="black", ls="--", lw=1)
        spread.set(xlabel="Place in the prediction (pit)", ylabel="Areas")
        canvas.key("Even spread", color="black", ls="--", lw=1)
        worst = [
            f"{name(seen.index[i], 24)} ({value[i]:+.1f})" for i in np.argsort(-abs(value))[:5]
        ]
        notes.append(f"Furthest out: {', '.join(worst)}.")
    canvas.key("Within 2", **_INSIDE)
    canvas.key("Beyond 2", **_OUTSIDE)
    if len(seen) < len(table):
        notes.append(f"Areas with no respondents are left out: {len(table) - len(seen):,}.")
    title = "Each area against what the other areas predict of it"
    return canvas.finish(
        title, [*notes, _OBSERVED_ONLY], failure(table.get("diagnostics_ok", True))
    )


def predictive_check(
    result: Check | Fit,
    quantity: str = "direct",
    *,
    statistics: Sequence[str] | str | None = None,
) -> Figure:
    """Draw the data beside data sets replicated from a model: by area, and as a whole.

    Parameters
    ----------
    result
        What `prior_check` or `posterior_check` returns, or a fit to pass to the latter.
    quantity
        A column of the check's ``observed``, such as ``"direct"`` or ``"response_rate"``.
    statistics
        Rows of the check's ``statistics``. By default, those of the quantity.
    """
    if isinstance(result, Fit):
        result = posterior_check(result, seed=result.settings["seed"])
    if not isinstance(result, Check):
        raise TypeError("Expected a fit, or the result of ni.prior_check or ni.posterior_check.")
    table = result.summary(quantity).dropna(subset="observed")
    # Among many areas, sorting by what was observed would make a sound model look biased.
    many = len(table) > _MOST_CHECKED
    order = table["upper"] - table["lower"] if many else -table["observed"]
    table = table.iloc[np.argsort(order.to_numpy(), kind="stable")]
    known = result.statistics.dropna(subset="p_value").index
    if statistics is None:
        statistics = [each for each in known if each.endswith(f" of {quantity}")]
    statistics = [statistics] if isinstance(statistics, str) else list(statistics)
    for each in statistics:
        if each not in known:
            raise ValueError(unknown("statistic", each, known))

    rows, bands = Rows(table.index, _MOST_CHECKED), -(-len(statistics) // 4)
    canvas = Canvas(rows.height() + 1.4 * bands)
    (axes,), outside = canvas.axes, table["outside"].to_numpy()
    rows.bands(axes, table["lower"], table["upper"])
    for which, style in ((~outside, _INSIDE), (outside, _OUTSIDE)):
        size = {"ms": 5} if rows.named else {"ms": 2.5, "mew": 0, "rasterized": True}
        axes.plot(table["observed"].to_numpy()[which], rows.y[which], **size, **style)
    rows.frame(axes, f"{len(table):,} rows, from the narrowest interval down")
    axes.set_xlabel(f"{quantity}, by area")
    canvas.key_band(f"Replicates ({interval_name(result.prob)} by area)", color=PALE)
    canvas.key("Observed", **_INSIDE)
    canvas.key("Observed, outside the interval", **_OUTSIDE)
    if statistics:
        grid = canvas.figure.add_gridspec(2, 1, height_ratios=[rows.height(), 1.4 * bands])
        axes.set_subplotspec(grid[0])
        cells = grid[1].subgridspec(bands, min(len(statistics), 4))
        for at, each in enumerate(statistics):
            _statistic(canvas.figure.add_subplot(cells[at]), result, each)
    notes = [f"{outside.sum():,} of {len(table):,} lie outside their intervals.", *result.notes]
    return canvas.finish(result.title, notes, failure(result.diagnostics_ok))


def _statistic(axes: Any, check: Check, statistic: str) -> None:
    row, values = check.statistics.loc[statistic], check.replicated_statistics[statistic]
    tidy(axes)
    axes.hist(values[np.isfinite(values)], 20, color="#bbbbbb")
    style = _OUTSIDE if row["outside"] else _INSIDE
    axes.axvline(row["observed"], color=style["color"], lw=1.4)
    axes.plot(
        row["observed"], 1, ms=5, transform=axes.get_xaxis_transform(), clip_on=False, **style
    )
    axes.set_xlabel(f"{name(statistic, 24)}\np = {row['p_value']:.2f}", fontsize=8)
    axes.set_yticks([])
    axes.tick_params(labelsize=8)
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(2))


def calibration(result: Calibration, quantities: Sequence[str] | str | None = None) -> Figure:
    """Draw the ECDF of each quantity's ranks, less the uniform's, inside its simultaneous band.

    `result` is what `studies.calibrate` returns, and `quantities` are rows of its ``table``: by
    default all, or the 12 with the lowest p-values.
    """
    if not isinstance(result, Calibration):
        raise TypeError(
            f"Expected the result of ni.studies.calibrate, not {type(result).__name__}."
        )
    table, notes = result.table, verdict(result)
    if quantities is None:
        worst = table.sort_values("p_value", kind="stable").index[:MOST_PANELS]
        quantities = [each for each in table.index if each in worst]
        if len(worst) < len(table):
            notes.append(f"These {len(worst)} have the lowest p-values.")
    quantities = [quantities] if isinstance(quantities, str) else list(quantities)
    if not quantities:
        raise ValueError(f"There is no quantity to draw. {notes[0]}")
    for each in quantities:
        if each not in table.index:
            raise ValueError(unknown("quantity", each, table.index))
    canvas = Canvas.of_panels(quantities, sharex=True, sharey=True)
    canvas.key_band(f"{100 * result.prob:g}% simultaneous band", color=PALE)
    for axes, each in zip(canvas.axes, quantities, strict=True):
        curve, inside = result.ecdf.loc[[each]], table.loc[each, "inside"]
        x = curve["fraction"].to_numpy()
        axes.fill_between(x, curve["lower"] - x, curve["upper"] - x, fc=PALE)
        style: dict[str, Any] = {"color": BLUE, "lw": 1.2} if inside else {"color": RED, "lw": 2.4}
        axes.plot(x, curve["ecdf"] - x, **style)
        canvas.key("Stays inside" if inside else "Leaves the band", **style)
    canvas.label("Rank of the true value, as a fraction of the draws", "ECDF minus uniform")
    failed = "" if result.ok else "CALIBRATION FAILED"
    return canvas.finish("Simulation-based calibration", notes, failed)
