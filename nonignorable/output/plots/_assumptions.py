"""What the data say of the nonignorability parameter, and what follows if it is otherwise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from nonignorable.analysis import sensitivity as analysis
from nonignorable.analysis.by_area import check_fit
from nonignorable.common.errors import listing, unknown
from nonignorable.data.categories import Picked, categories_of, contrast
from nonignorable.inference.idata import all_draws
from nonignorable.inference.result import Fit
from nonignorable.models.counts.workings.beta_family import CountModel, prior_rates, shape_rows
from nonignorable.models.priors import draw_prior
from nonignorable.output.plots._canvas import (
    BLUE,
    GREY,
    MOST_PANELS,
    RED,
    Canvas,
    as_percent,
    faint,
    name,
)
from nonignorable.output.plots._fits import (
    PROPORTIONS,
    Areas,
    answer_name,
    failure,
    footnotes,
    interval_name,
    origin,
    picked,
)

_SHIFT = "Shift: nonrespondents' log odds minus respondents'"
_PARAMETERS = {
    "shift": _SHIFT,
    "selection_mean": "selection_mean: log odds in the heaviest bin of weights minus the lightest",
    "response_slope": "response_slope: change in the log odds of responding for each sd of outcome",
}
_SHIFTS = tuple(np.linspace(-2, 2, 17))
_PRIOR_DRAWS = 200_000


def prior_posterior(fit: Fit, var: str | None = None, *, areas: Areas = None) -> Figure:
    """Draw the prior against the posterior of the parameter that makes nonresponse nonignorable.

    Where the two agree, the data have added nothing.

    Parameters
    ----------
    fit
        The result of `fit` or `load`.
    var
        Any hyperparameter that is one number. By default ``shift`` for `Shift`, ``selection_mean``
        for the selection models and ``response_slope`` for `SplineSelection`; for `Stasny` and
        `Expansion`, an area's response rate of positives over that of negatives.
    areas
        For that ratio, the areas whose draws are pooled; by default all.
    """
    check_fit(fit)
    draws, rng, model = all_draws(fit.idata), np.random.default_rng(0), fit.model
    scalars = [n for n in (*model.priors, "shift") if n in draws and draws[n].ndim == 2]
    ratio = var is None and isinstance(model, CountModel) and "response_negative" in draws
    notes = footnotes(fit)
    if ratio:
        chosen = draws.isel(area=picked(fit.data.areas, areas))
        after = _log_ratio(chosen["response_positive"].values, chosen["response_negative"].values)
        before, label = _prior_ratios(fit, rng), "Response rate of positives over that of negatives"
        notes[:0] = [
            f"The posterior pools {chosen.sizes['area']:,} of {draws.sizes['area']:,} areas. What "
            "it has learned comes through the model's form: nonrespondents' outcomes were not seen."
        ]
    else:
        var = var or next((each for each in _PARAMETERS if each in scalars), None)
        if var is None:
            raise ValueError(
                f"This {type(model).__name__} has no one parameter for nonignorability. Name a "
                f"hyperparameter with var=: {listing(scalars, 20) or 'this fit has none'}."
            )
        if var not in scalars:
            raise ValueError(unknown("scalar hyperparameter", var, dict.fromkeys(scalars)))
        if areas is not None:
            raise ValueError(f"{var} is shared by all areas, so areas does not apply.")
        after, label = draws[var].values.ravel(), _PARAMETERS.get(var, name(var))
        before = draw_prior(model.priors[var], rng, _PRIOR_DRAWS) if var in model.priors else after
    logged = ratio or str(var).endswith("_concentration")
    if logged and not ratio:
        before, after = np.log(np.maximum(before, 1e-300)), np.log(np.maximum(after, 1e-300))

    canvas = Canvas(2.9)
    (axes,) = canvas.axes
    has_null = ratio or var in _PARAMETERS
    edges = _window(before, after, has_null)
    curves: list[tuple[np.ndarray, str, dict[str, Any]]] = [
        (before, "prior", {"color": GREY, "ls": "--"}),
        (after, "posterior", {"color": BLUE, "ls": "-"}),
    ]
    for values, which, style in curves:
        if np.ptp(values) == 0:
            if which == "posterior":
                axes.axvline(values[0], lw=2, **style)
                canvas.key("Fixed", **style)
            continue
        heights = np.histogram(values, edges)[0] / len(values)
        axes.stairs(heights / np.diff(edges), edges, lw=1.4, **style)
        if which == "posterior":
            axes.stairs(heights / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.2, lw=0)
        canvas.key(which.capitalize(), **style)
        if heights.sum() < 0.98:
            notes.insert(0, f"{1 - heights.sum():.0%} of the {which} lies beyond the axis.")
    if has_null:
        axes.axvline(0, color=RED, ls=":", lw=1.4)
        canvas.key("Ignorable", color=RED, ls=":")
    if logged:
        _log_ticks(axes, edges[0], edges[-1])
    axes.set(xlim=(edges[0], edges[-1]), yticks=[])
    canvas.label(label + " (log scale)" * logged, "Density")
    title = f"Before and after seeing the data: {type(model).__name__}"
    return canvas.finish(title, notes, failure(fit.diagnostics.ok))


def _log_ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(top, 1e-300) / np.maximum(bottom, 1e-300)).ravel()


def _prior_ratios(fit: Fit, rng: np.random.Generator) -> np.ndarray:
    """New areas' log ratios, with the hyperparameters drawn from their priors unless fixed."""
    model, settings = fit.model, 3000
    assert isinstance(model, CountModel)
    fixed = fit.settings["hyperparameters"] | (fit.optimum.values if fit.optimum else {})
    values = {
        each: np.full(settings, fixed[each]) if each in fixed else draw_prior(prior, rng, settings)
        for each, prior in model.priors.items()
    }
    rates = (prior_rates(model, shapes, 20, rng) for shapes in shape_rows(model, values))
    return np.concatenate([_log_ratio(*each) for each in rates])


def _window(before: np.ndarray, after: np.ndarray, with_zero: bool) -> np.ndarray:
    """Bin edges that hold the posterior, and as much of the prior as leaves it visible."""
    low, high = np.quantile(after, [0.002, 0.998])
    reach = 1.5 * (high - low) or np.inf
    least, most = np.quantile(before, [0.002, 0.998])
    low, high = min(low, max(least, low - reach)), max(high, min(most, high + reach))
    if with_zero:
        low, high = min(low, -0.05 * high), max(high, -0.05 * low)
    return np.linspace(low, high, 51) if high > low else np.linspace(low - 1, low + 1, 51)


def _log_ticks(axes: Axes, low: float, high: float) -> None:
    """Round numbers on an axis that holds their logs."""
    ticks = MaxNLocator(7).tick_values(max(low, -600), min(high, 600))
    digits = 1 if high - low > 2.5 else 2 if high - low > 0.5 else 4
    values = sorted({float(f"{np.exp(tick):.{digits}g}") for tick in ticks})
    axes.set_xticks(np.log(values), [f"{value:g}" for value in values])


def sensitivity(
    fit: Fit,
    threshold: float | None = None,
    *,
    shifts: Sequence[float] = _SHIFTS,
    prob: float = 0.95,
    areas: Areas = None,
    category: Picked = None,
    over: Picked = None,
) -> Figure:
    """Draw each area's estimate against the shift, and the point at which it crosses a threshold.

    Parameters
    ----------
    fit
        A fit of a proportion, by a model with a shift.
    threshold
        A proportion, as in `tipping_points`.
    shifts, prob, category, over
        As in `sensitivity`. By default, the shifts run from -2 to 2.
    areas
        The areas to draw; by default all. Up to 12 have a panel each.
    """
    check_fit(fit)
    if not analysis.is_proportion(fit):
        raise ValueError("This figure is for a proportion. For a mean, see ni.sensitivity's table.")
    at, chosen = analysis.checked_shifts(shifts), picked(fit.data.areas, areas)
    if len(at) < 2:
        raise ValueError("A curve needs at least two shifts, such as [-1, 0, 1].")
    asked: dict[str, Any] = {"prob": prob, "category": category, "over": over}
    if categories_of(fit.data) is not None:
        contrast(fit.data.categories, category, over)
    tips = None if threshold is None else analysis.tipping_points(fit, threshold, **asked)
    return with_tipping_points(fit, threshold, tips, at, chosen, **asked)


def with_tipping_points(
    fit: Fit,
    threshold: float | None,
    tips: pd.DataFrame | None,
    shifts: Any = _SHIFTS,
    chosen: np.ndarray | None = None,
    *,
    prob: float,
    category: Picked = None,
    over: Picked = None,
) -> Figure:
    """`sensitivity` of the areas at the `chosen` positions, from tipping points already found."""
    at, chosen = np.asarray(shifts), picked(fit.data.areas, None) if chosen is None else chosen
    several = categories_of(fit.data) is not None
    crossing = np.full(len(chosen), np.nan) if tips is None else tips["shift"].to_numpy()[chosen]
    if len(chosen) <= MOST_PANELS or several or category is not None:
        table = analysis.sensitivity(fit, at.tolist(), prob=prob, category=category, over=over)
        curves = {
            k: table[k].to_numpy().reshape(-1, len(at))[chosen] for k in ("mean", "lower", "upper")
        }
    else:
        curves = {"mean": analysis.mean_curves(fit, at)[chosen]}
    if len(chosen) <= MOST_PANELS:
        canvas = _each_curve(fit.data.areas[chosen], at, curves, threshold, crossing, prob)
    else:
        canvas = _all_curves(at, curves["mean"], threshold, crossing)
    event = "being positive"
    if several:
        event = (
            "lying higher on the scale" if getattr(fit.model, "ordered", False) else "that answer"
        )
        next(a for a in canvas.axes if a.get_ylabel()).set_ylabel(answer_name(category, over))
    notes = [
        f"At 0, nonrespondents are like respondents; at 1, their odds of {event} are 2.7 "
        "times as high. Respondents cannot tell which shift is right."
    ]
    title = "If nonrespondents differ: estimates at each shift"
    return canvas.finish(title, notes + origin(fit.data), failure(fit.diagnostics.ok))


def _threshold(canvas: Canvas, axes: Axes, threshold: float | None) -> None:
    if threshold is not None:
        axes.axhline(threshold, color=RED, ls="--", lw=1.1)
        canvas.key(f"{100 * threshold:.4g}%", color=RED, ls="--")


def _each_curve(
    labels: pd.Index,
    at: np.ndarray,
    curves: dict[str, np.ndarray],
    threshold: float | None,
    crossing: np.ndarray,
    prob: float,
) -> Canvas:
    canvas = Canvas.of_panels(list(labels), sharex=True, sharey=True)
    canvas.key("Estimate", color=BLUE)
    canvas.key_band(interval_name(prob), color=BLUE, alpha=0.2)
    tip: dict[str, Any] = {"color": RED, "marker": "D", "ls": "", "markersize": 5}
    for row, axes in enumerate(canvas.axes):
        axes.fill_between(at, curves["lower"][row], curves["upper"][row], fc=BLUE, alpha=0.2)
        axes.plot(at, curves["mean"][row], color=BLUE)
        as_percent(axes.yaxis, 4)
        _threshold(canvas, axes, threshold)
        if threshold is not None:
            if at[0] <= crossing[row] <= at[-1]:
                axes.plot(crossing[row], threshold, **tip)
                canvas.key("Tipping point", **tip)
            words = f"tips at {crossing[row]:+.2f}" if np.isfinite(crossing[row]) else "never tips"
            axes.text(0.04, 0.98, words, size=8, va="top", transform=axes.transAxes)
    canvas.label(_SHIFT, PROPORTIONS["p"])
    return canvas


def _all_curves(
    at: np.ndarray, means: np.ndarray, threshold: float | None, crossing: np.ndarray
) -> Canvas:
    canvas = Canvas(3.6, 1 + (threshold is not None), 2, sharex=True)
    axes = canvas.axes[0]
    lines = [np.column_stack([at, mean]) for mean in means]
    style: dict[str, Any] = {"color": BLUE, "lw": 0.6, "alpha": faint(4 * len(means))}
    axes.add_collection(LineCollection(lines, rasterized=True, **style))
    axes.plot(at, np.median(means, axis=0), color="black", lw=2)
    canvas.key(f"Each of {len(means):,} areas", color=BLUE, lw=0.8)
    canvas.key("Their median", color="black", lw=2)
    as_percent(axes.yaxis)
    _threshold(canvas, axes, threshold)
    canvas.label(_SHIFT, PROPORTIONS["p"])
    if threshold is not None:
        steps = np.unique(np.clip([*crossing, at[0], at[-1]], at[0], at[-1]))
        above = np.searchsorted(np.sort(crossing), steps, side="right")
        counted = canvas.axes[1]
        counted.step(steps, above, where="post", color=RED)
        canvas.key("Each step is a tipping point", color=RED)
        counted.set_ylim(-0.02 * len(means), 1.02 * len(means))
        counted.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        counted.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
        counted.set_ylabel(f"Areas with an estimate above {100 * threshold:.4g}%")
    return canvas
