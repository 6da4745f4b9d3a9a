"""Estimates by area: beside the direct values and bounds, as shrunk, and across models."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nonignorable.analysis.by_area import AreaDraws, check_fit, label_key
from nonignorable.analysis.comparison import by_name
from nonignorable.common.errors import DataError, listing
from nonignorable.data import access
from nonignorable.data.categories import Picked
from nonignorable.data.estimates import Estimates
from nonignorable.data.units import Units
from nonignorable.inference.result import Fit
from nonignorable.models import traits
from nonignorable.output._limits import limits
from nonignorable.output.plots._canvas import (
    BLUE,
    CROSS,
    FAILED,
    MOST_NAMED,
    PALE,
    RED,
    Canvas,
    Rows,
    as_log,
    as_percent,
    faint,
    name,
    series,
)
from nonignorable.output.plots._fits import (
    PROPORTIONS,
    Areas,
    axis_name,
    by_area,
    failure,
    footnotes,
    interval_name,
    origin,
    over_periods,
    picked,
)
from nonignorable.output.plots._shares import shares


def estimates(
    fit: Fit,
    var: str | None = None,
    *,
    prob: float = 0.95,
    areas: Areas = None,
    sort: bool = True,
    bounds: bool = True,
    threshold: float | None = None,
    period: Any = None,
    category: Picked = None,
    over: Picked = None,
) -> Figure:
    """Draw each area's estimate and interval, beside its direct value and worst-case bounds.

    Parameters
    ----------
    fit
        The result of `fit` or `load`.
    var, prob
        As in `Fit.summary`.
    areas
        The areas to draw; by default all. Up to 60 are named.
    sort
        Whether to put the highest estimate first, rather than keep the order given.
    bounds
        Whether to shade the range from no nonrespondent being positive to all being so. It leaves
        out sampling error, so an estimate of ``p`` may lie outside it.
    threshold
        A value to mark with a line.
    period
        For a repeated survey; by default the latest.
    category, over
        One share or lead, as in `exceedance`. By default each category has a panel.
    """
    check_fit(fit)
    drawn = AreaDraws.of(fit, traits.variable(fit.model, var), category, over).variable
    if "category" in drawn.dims and period is None:
        return shares(fit, str(drawn.name), prob, areas, sort, bounds, threshold)
    var, table, period = by_area(fit, var, prob, period, category, over)
    if bounds and not isinstance(fit.data, Estimates) and var in ("p", "p_sample", "p_population"):
        table = table.assign(**_bounds(fit, var, period, category, over))
    table = _ordered(table.iloc[picked(table.index, areas)], sort)
    rows = Rows(table.index)
    canvas = Canvas(rows.height())
    (axes,) = canvas.axes
    rows.intervals(axes, table, **series(0))
    canvas.key(f"Estimate, {interval_name(prob)}", **series(0))
    if "direct" in table:
        rows.crosses(axes, table["direct"])
        canvas.key("Respondents only", **CROSS)
    if "least" in table and (table["most"] > table["least"]).any():
        rows.bands(axes, table["least"], table["most"])
        extremes = "If none to all of the missing are positive"
        canvas.key_band(extremes if category is None else "Whatever the missing are", color=PALE)
    if threshold is not None:
        axes.axvline(threshold, color=RED, ls="--", lw=1.2)
        shown = f"{100 * threshold:.4g}%" if var in PROPORTIONS else f"{threshold:g}"
        canvas.key(shown, color=RED, ls="--")
    rows.frame(axes, _ranked(len(table), sort))
    _scale(canvas, fit, var, category, over)
    title = f"Estimates by area{_when(period)}: {type(fit.model).__name__}"
    return canvas.finish(title, footnotes(fit), failure(fit.diagnostics.ok))


def shrinkage(
    fit: Fit,
    var: str | None = None,
    *,
    areas: Areas = None,
    period: Any = None,
    category: Picked = None,
    over: Picked = None,
) -> Figure:
    """Draw how far the model moves each area from its direct value, by number of respondents.

    The move is the sum of borrowing from other areas and of any correction for those missed. The
    parameters are those of `estimates`.
    """
    var, table, period = by_area(fit, var, 0.95, period, category, over)
    if "direct" not in table:
        raise ValueError(f"{var!r} has no direct estimate to be shrunk from. Try var='p'.")
    errors = isinstance(fit.data, Estimates)
    what, form = ("standard error", ",.4g") if errors else ("respondents", ",")
    table = table.assign(size=_sizes(fit, period)).iloc[picked(table.index, areas)]
    table = table.sort_values("size", kind="stable", ascending=not errors, na_position="first")
    notes = [
        "A move is the sum of borrowing from other areas and of any correction for the missed."
    ]
    sizes = zip(table.index, table["size"], strict=True)
    rows = Rows(
        [f"{name(label, 28)} ({size:{form}})".replace("(nan)", "(none)") for label, size in sizes]
    )
    if rows.named:
        canvas = Canvas(rows.height())
        (axes,) = canvas.axes
        axes.hlines(rows.y, table["direct"], table["mean"], BLUE, lw=1, alpha=0.6)
        axes.plot(table["mean"], rows.y, ls="", ms=5, **series(0))
        rows.crosses(axes, table["direct"])
        rows.frame(axes, most=42)
        axes.set_ylabel(f"Area ({what})")
        _scale(canvas, fit, var, category, over)
    else:
        canvas, heard = Canvas(3.6, 2, 2, sharex=True, sharey=True), table[table["size"] > 0]
        dots: dict[str, Any] = {
            "ls": "",
            "markersize": 3,
            "alpha": min(3 * faint(len(heard)), 0.9),
            "rasterized": True,
        }
        crosses: dict[str, Any] = CROSS | dots | {"mew": 0.6}
        canvas.axes[0].plot(heard["size"], heard["direct"], **crosses)
        canvas.axes[1].plot(heard["size"], heard["mean"], mew=0, **dots, **series(0))
        for axes in canvas.axes:
            as_log(axes)
            if var in PROPORTIONS:
                as_percent(axes.yaxis)
        across = f"{what.capitalize()} in each of {len(heard):,} areas"
        canvas.label(across, axis_name(fit, var, category, over))
        if len(heard) < len(table):
            notes.append(f"Areas with no {what} are left out: {len(table) - len(heard):,}.")
    canvas.key("Respondents only", **CROSS)
    canvas.key("Estimate", ls="", **series(0))
    title = f"From direct values to estimates{_when(period)}: {type(fit.model).__name__}"
    return canvas.finish(title, notes + footnotes(fit), failure(fit.diagnostics.ok))


def models(
    fits: Mapping[str, Fit] | Iterable[Fit],
    var: str | None = None,
    *,
    prob: float = 0.95,
    areas: Areas = None,
    sort: bool = True,
    period: Any = None,
    category: Picked = None,
    over: Picked = None,
) -> Figure:
    """Draw several fits' estimates of the same areas side by side.

    `fits` is as in `compare`, and the rest as in `estimates`. The first fit gives the order and
    the direct values. Beyond 30 areas each fit has a panel.
    """
    named = by_name(fits)
    first = next(iter(named.values()))
    timed = [fit for fit in named.values() if "period" in fit.idata["posterior"].dims]
    var = traits.variable(first.model, var)
    found = {
        label: by_area(
            fit, var, prob, period if fit in timed or not timed else None, category, over
        )
        for label, fit in named.items()
    }
    if len(periods := {str(when): when for _, _, when in found.values() if when is not None}) > 1:
        raise ValueError(f"The fits end in different periods, {listing(periods)}. Give period=.")
    lead, period = next(iter(found.values()))[1], next(iter(periods.values()), None)
    lead = _ordered(lead.iloc[picked(lead.index, areas)], sort)
    tables = {label: _like(table, lead, label) for label, (_, table, _) in found.items()}
    rows, together = Rows(lead.index), len(lead) <= MOST_NAMED // 2
    if together:
        canvas = Canvas(rows.height(len(tables)))
    else:
        bands = -(-len(tables) // 4)
        columns = -(-len(tables) // bands)
        canvas = Canvas(rows.height() * bands, len(tables), columns, sharex=True, sharey=True)
    for at, (label, table) in enumerate(tables.items()):
        if together:
            offset = 0.76 * ((at + 0.5) / len(tables) - 0.5)
            rows.intervals(canvas.axes[0], table, offset, **series(at))
            canvas.key(name(label, 60), **series(at))
        else:
            rows.intervals(canvas.axes[at], table, **series(at))
            canvas.axes[at].set_title(name(label, 80 // canvas.columns), fontsize=9, loc="left")
    notes = [f"Lines are {interval_name(prob)}s. Each holds only if its model's assumption does."]
    for at, axes in enumerate(canvas.axes):
        rows.frame(axes, _ranked(len(lead), sort) if at % canvas.columns == 0 else "", 24)
        if together and "direct" in lead:
            axes.vlines(lead["direct"], rows.y - 0.42, rows.y + 0.42, CROSS["color"], lw=1)
            canvas.key("Respondents only", color=CROSS["color"], marker="|", ls="", markersize=10)
        if together:
            for y in rows.y[1::2]:
                axes.axhspan(y - 0.5, y + 0.5, color=PALE, alpha=0.3, lw=0, zorder=0)
    if sort and not together:
        notes.append("Every panel has the areas in the order of the first.")
    _scale(canvas, first, var, category, over)
    bad = [name(label) for label, fit in named.items() if not fit.diagnostics.ok]
    failed = f"{FAILED} for {', '.join(bad)}" if bad else ""
    return canvas.finish(f"Models side by side{_when(period)}", notes + origin(first.data), failed)


def _like(table: pd.DataFrame, lead: pd.DataFrame, label: str) -> pd.DataFrame:
    """The table's rows for the areas of `lead`, matched by label."""
    found = {label_key(area): at for at, area in enumerate(table.index)}
    if absent := [name(area) for area in lead.index if label_key(area) not in found]:
        raise DataError(f"The fit {str(label)!r} has no estimate for {listing(absent)}.")
    return table.iloc[[found[label_key(area)] for area in lead.index]]


def _ordered(table: pd.DataFrame, sort: bool) -> pd.DataFrame:
    return table.sort_values("mean", ascending=False, kind="stable") if sort else table


def _ranked(count: int, sort: bool) -> str:
    return f"{count:,} areas, {'from the highest estimate down' if sort else 'in the order given'}"


def _when(period: Any) -> str:
    return "" if period is None else f" in {name(period).removesuffix(' 00:00:00')}"


def _scale(canvas: Canvas, fit: Fit, var: str, *asked: Picked) -> None:
    if var in PROPORTIONS:
        for axes in canvas.axes:
            as_percent(axes.xaxis, 7 if canvas.columns == 1 else 3)
    canvas.label(axis_name(fit, var, *asked))


def _in_period(fit: Fit, values: Any, period: Any, gap: float) -> np.ndarray:
    """One value for each area, from one for each row of the counts."""
    if period is None:
        return np.asarray(values)
    laid, rows = np.full(len(fit.data.areas), gap), np.asarray(fit.data.period == period)
    laid[access.codes(fit.data)[rows]] = np.asarray(values)[rows]
    return laid


def _bounds(fit: Fit, var: str, period: Any, *asked: Picked) -> dict[str, np.ndarray]:
    data = over_periods(fit.data)
    found = limits(
        data.counts() if isinstance(data, Units) and var == "p_sample" else data, 0.95, *asked
    )
    return {end: _in_period(fit, found[end], period, np.nan) for end in ("least", "most")}


def _sizes(fit: Fit, period: Any) -> np.ndarray:
    """Each area's respondents, or else the standard error of its direct estimate."""
    if isinstance(fit.data, Estimates):
        return fit.data.se
    if isinstance(fit.data, Units):
        return np.bincount(access.codes(fit.data), fit.data.responded).astype(int)
    return _in_period(fit, fit.data.responded, period, 0)
