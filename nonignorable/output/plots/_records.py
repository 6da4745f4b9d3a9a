"""Plots for unit records: survey weights by outcome, and percentiles by domain."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nonignorable.common.errors import DataError, unknown
from nonignorable.data import access
from nonignorable.data.units import Units
from nonignorable.inference.result import Fit
from nonignorable.output.plots._canvas import (
    BLUE,
    CROSS,
    GREY,
    MOST_NAMED,
    RED,
    Canvas,
    Rows,
    as_log,
    as_percent,
    name,
    series,
)
from nonignorable.output.plots._fits import Areas, failure, origin, picked

_MOST_DOMAIN_PANELS = 16


def weights(data: Units | Fit, *, areas: Areas = None) -> Figure:
    """Draw the distribution of survey weights for each outcome, and each area's difference.

    If the curves part, the chance of selection goes with the outcome, and unweighted shares are
    biased. `data` are weighted records with a binary outcome, or a fit to them.
    """
    units = data.data if isinstance(data, Fit) else data
    if not isinstance(units, Units) or units.weight is None:
        raise DataError("This plot needs unit records with weights, as in ni.Units(..., weight=).")
    outcome, codes, chosen = access.binary(units), access.codes(units), picked(units.areas, areas)

    def mean_weight(which: np.ndarray) -> np.ndarray:
        count = np.bincount(codes, which)
        return np.bincount(codes, which * units.weight) / np.where(count > 0, count, np.nan)

    ratio = pd.Series(mean_weight(outcome == 1) / mean_weight(outcome == 0), units.areas)
    ratio = ratio.iloc[chosen].dropna().sort_values(ascending=False, kind="stable")
    rows = Rows(ratio.index, 30)
    canvas = Canvas(max(min(rows.height(), 5.6), 3.2), 2, 2)
    curves, by_area = canvas.axes
    # Areas are sampled at different rates, which says nothing of selection within one.
    relative = units.weight / mean_weight(np.ones(len(units)))[codes]
    groups: list[tuple[str, np.ndarray, dict[str, Any]]] = [
        ("Positive", outcome == 1, {"color": RED, "ls": "-"}),
        ("Negative", outcome == 0, {"color": BLUE, "ls": "--"}),
        ("No outcome", np.isnan(outcome), {"color": GREY, "ls": ":"}),
    ]
    for label, which, style in groups:
        if (values := relative[which & np.isin(codes, chosen)]).size:
            shares = np.linspace(0, 1, min(len(values), 1000) + 1)
            points = np.quantile(values, shares, method="closest_observation")
            curves.step(points, shares, where="post", lw=1.6, **style)
            canvas.key(f"{label} ({len(values):,})", **style)
    as_log(curves)
    as_percent(curves.yaxis)
    curves.set(xlabel="Weight over its area's mean weight", ylabel="Records at or below")

    by_area.axvline(1, color=GREY, lw=0.8)
    by_area.plot(ratio.to_numpy(), rows.y, "o", color="black", ms=4.5 if rows.named else 1.5)
    rows.frame(by_area, f"{len(ratio):,} areas, from the highest ratio down", 20)
    as_log(by_area)
    by_area.set_xlabel("Mean weight: positives over negatives")
    notes = ["Where positives weigh more, the sample has too few of them; where less, too many."]
    if lacking := len(chosen) - len(ratio):
        notes.append(f"Areas that lack positives or negatives have no ratio: {lacking:,}.")
    return canvas.finish("Survey weights by outcome", notes + origin(units))


def percentiles(
    table: pd.DataFrame, *, by: str | Sequence[str] | None = None, sort: bool = True
) -> Figure:
    """Draw predicted percentiles and their intervals by domain, beside the direct values.

    Parameters
    ----------
    table
        What `predict_quantiles` returns, or some of its rows.
    by
        Columns whose values get a panel each, 16 at most. By default, those after the first if
        they cross it; ``[]`` puts every domain in one panel.
    sort
        Whether to put the highest estimates first, rather than keep the table's order.
    """
    if not (isinstance(table, pd.DataFrame) and {"prob", "mean", "lower", "upper"} <= set(table)):
        raise TypeError("Expected the table that ni.predict_quantiles returns.")
    keys = list(table.columns[: table.columns.get_loc("prob")])
    if table.empty or not keys or table.duplicated([*keys, "prob"]).any():
        raise ValueError("The table needs its columns of areas and domains, and a row for each.")
    split = _panel_columns(table, keys, by)
    row, labels = _groups(table, [key for key in keys if key not in split])
    panel, titles = _groups(table, split)
    order = np.arange(len(labels))
    if sort:
        order = np.argsort(-table["mean"].groupby(row).mean().to_numpy(), kind="stable")
    probs = np.unique(table["prob"])
    bands = -(-len(titles) // 4)
    rows = Rows([labels[at] for at in order], MOST_NAMED if bands == 1 else MOST_NAMED // bands)
    height = rows.height(1 + (len(probs) > 1)) if rows.named or bands == 1 else 2.0
    canvas = Canvas(height * bands, len(titles), -(-len(titles) // bands), sharex=True, sharey=True)
    for at, axes in enumerate(canvas.axes):
        for lane, prob in enumerate(probs):
            which = (panel == at) & (table["prob"] == prob).to_numpy()
            part = table[which].set_axis(row[which]).reindex(order)
            offset = 0.6 * ((lane + 0.5) / len(probs) - 0.5) * rows.named
            rows.intervals(axes, part, offset, **series(lane))
            canvas.key(f"Percentile {100 * prob:g}, with interval", **series(lane))
            if "direct" in part and rows.named:
                rows.crosses(axes, part["direct"], offset)
        ranked = f"{len(labels):,} {'areas' if split or len(keys) == 1 else 'domains'}"
        ranked += ", highest first" * sort
        rows.frame(axes, ranked if at % canvas.columns == 0 else "", 24 if split else 36)
        axes.xaxis.set_major_locator(MaxNLocator(8 if canvas.columns == 1 else 4))
        if split:
            axes.set_title(name(titles[at], 90 // canvas.columns), fontsize=8.5, loc="left")
    if "direct" in table and rows.named:
        canvas.key("Respondents only", **CROSS)
    canvas.label("Outcome")
    title = f"Percentiles by {', '.join(map(name, keys))}"
    notes = ["The estimates hold only if the model's assumption about the missing does."]
    return canvas.finish(title, notes, failure(table.get("diagnostics_ok", True)))


def _groups(table: pd.DataFrame, columns: list[Any]) -> tuple[np.ndarray, list[Any]]:
    """Each row's group, and the groups' labels in order of appearance."""
    if not columns:
        return np.zeros(len(table), dtype=int), ["all"]
    codes, labels = pd.MultiIndex.from_frame(table[columns]).factorize()
    return codes, list(labels)


def _panel_columns(table: pd.DataFrame, keys: list[Any], by: Any) -> list[Any]:
    if by is None:
        panels, areas = len(_groups(table, keys[1:])[1]), table[keys[0]].nunique()
        crossed = len(_groups(table, keys)[1]) > 0.6 * panels * areas
        return keys[1:] if crossed and areas > 1 and panels <= _MOST_DOMAIN_PANELS else []
    split = [by] if isinstance(by, str) else list(by)
    for column in split:
        if column not in keys:
            raise ValueError(unknown("column of domains", column, keys))
    if (panels := len(_groups(table, split)[1])) > _MOST_DOMAIN_PANELS:
        raise ValueError(
            f"That would make {panels:,} panels, and {_MOST_DOMAIN_PANELS} fit. Choose fewer "
            "columns, or some of the table's rows."
        )
    return split
