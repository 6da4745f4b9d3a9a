"""What a map shows: a value for each area, and the colours that stand for the values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize, to_rgba_array

from nonignorable.analysis.comparison import by_name
from nonignorable.analysis.derived import exceedance, ranks
from nonignorable.analysis.sensitivity import check_threshold, tipping_points
from nonignorable.common.errors import listing
from nonignorable.data.categories import Picked, categories_of
from nonignorable.inference.result import Fit
from nonignorable.output.plots._canvas import BLUE, GREEN, ORANGE, PINK, RED, SKY, name
from nonignorable.output.plots._fits import PROPORTIONS, axis_name, by_area, interval_name

# No scale has grey or white in it, which are kept for areas with no estimate.
_DIVERGING = ["#313695", "#4575b4", "#91bfdb", "#fff3b0", "#fdae61", "#d73027", "#7f0020"]
_CATEGORIES = [BLUE, ORANGE, GREEN, PINK, SKY, RED, "#f0e442", "#332288", "#882255", "#999933"]
TOO_CLOSE = "Too close to call"
_CHANCES = [0, 0.025, 0.1, 0.25, 0.75, 0.9, 0.975, 1]
_SHIFTS = [-2, -1, -0.5, 0.5, 1, 2]


@dataclass(frozen=True)
class Source:
    """A fit or a table, as one row for each area."""

    table: pd.DataFrame
    label: str
    fit: Fit | None = None
    var: str = ""
    period: Any = None
    asked: dict[str, Any] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        return bool(np.all(self.table.get("diagnostics_ok", True)))

    @property
    def proportion(self) -> bool:
        return self.var in PROPORTIONS

    def values(self, show: str, threshold: Any, prob: float) -> pd.Series:
        """What to colour each area by."""
        if show == "estimate":
            return self.table["mean"]
        if show == "uncertainty" and {"lower", "upper"} <= set(self.table):
            return self.table["upper"] - self.table["lower"]
        if self.fit is None:
            raise ValueError(f"A table or a column has no {show} to map. Give a fit.")
        if show == "leader":
            return _leaders(self.fit, self.var, prob)
        if show == "exceedance":
            chances = exceedance(self.fit, threshold, var=self.var, **self.asked)["prob_above"]
            return chances if self.period is None else chances.xs(self.period, level=-1)
        check_threshold(threshold, self.asked.get("over") is None)
        if self.var != "p" or not hasattr(self.fit.model, "shift"):
            raise ValueError(
                f"Tipping points are those of p in a model with a shift, such as Shift, and not "
                f"of {self.var} in {type(self.fit.model).__name__}."
            )
        return tipping_points(self.fit, threshold, prob=prob, **self.asked)["shift"]


def _leaders(fit: Fit, var: str, prob: float) -> pd.Series:
    """Each area's commonest answer, where that has at least this probability."""
    first = ranks(fit, var=var, among="categories")["prob_first"].to_numpy()
    labels, chances = (
        list(pd.Index(fit.data.categories).astype(str)),
        first.reshape(len(fit.data.areas), -1),
    )
    codes = np.where(chances.max(axis=1) >= prob, chances.argmax(axis=1), len(labels))
    leaders = pd.Categorical.from_codes(codes, [*labels, TOO_CLOSE])
    return pd.Series(
        leaders.remove_unused_categories() if len(labels) >= len(_CATEGORIES) else leaders,
        fit.data.areas,
    )


def sources(
    given: Any,
    var: str | None,
    prob: float,
    period: Any,
    asked: dict[str, Picked],
    shows: Sequence[str],
) -> dict[str, Source]:
    """Whatever was given to be mapped, by name. `asked` holds `category` and `over`."""
    if isinstance(given, list | tuple):
        given = by_name(given) if len(given) != 1 else given[0]
    named = {str(k): v for k, v in given.items()} if isinstance(given, Mapping) else {"": given}
    if not named:
        raise ValueError("There is nothing to map.")
    fits = [each for each in named.values() if isinstance(each, Fit)]
    if not fits and (var is not None or period is not None):
        raise ValueError("var and period apply only to a fit. Pick the table's rows and column.")
    if not fits and any(side is not None for side in asked.values()):
        raise ValueError("category and over apply only to a fit. Pick the table's rows.")
    if list(shows) == ["leader"] and fits and asked["category"] is None:
        if (labels := categories_of(fits[0].data)) is None:
            raise ValueError("A map of the leader needs a fit with categories.")
        asked = asked | {"category": labels[0]}  # Any one gives the table of areas.
    timed = [fit for fit in fits if "period" in fit.idata["posterior"].dims] or fits
    return {
        label: _of_fit(each, var, prob, period if each in timed else None, asked)
        if isinstance(each, Fit)
        else _of_table(each)
        for label, each in named.items()
    }


def leading(found: Sequence[Source]) -> Source:
    """The source that best knows what is mapped: the first fit, if there is one."""
    return next((source for source in found if source.fit), found[0])


def _of_fit(
    fit: Fit, var: str | None, prob: float, period: Any, asked: dict[str, Picked]
) -> Source:
    var, table, period = by_area(fit, var, prob, period, **asked)
    return Source(table, axis_name(fit, var, **asked), fit, var, period, asked)


def _of_table(table: Any) -> Source:
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise TypeError(
            "A map shows a fit, a table or a Series by area, or a dict of them by name, not "
            f"{type(table).__name__}."
        )
    if isinstance(table.index, pd.RangeIndex) and table.index.name is None:
        raise ValueError("Put the areas' labels in the index: nothing is joined by position.")
    if isinstance(table, pd.Series):
        return Source(table.to_frame("mean"), "" if table.name is None else name(table.name, 60))
    if not (centre := [column for column in ("mean", "estimate") if column in table]):
        raise ValueError(
            "The table has no column 'mean' or 'estimate'. Pick one column to map, from "
            f"{listing(table.columns)}."
        )
    return Source(table.assign(mean=table[centre[0]]), "Estimate")


@dataclass(frozen=True)
class Scale:
    """From values to colours. It is explained by a `bar`, by `keys` in the legend, or by both."""

    label: str
    colours: Callable[[np.ndarray], np.ndarray]
    bar: ScalarMappable | None = None
    percent: bool = False
    ticks: Sequence[float] | None = None
    keys: dict[str, Any] = field(default_factory=dict)


def scale(
    show: str,
    found: Sequence[Source],
    values: pd.Series,
    threshold: Any,
    prob: float,
    limits: tuple[float, float] | None,
) -> Scale:
    """One scale for the `values` of all the sources, which have no gaps."""
    lead = leading(found)
    if values.dtype.kind not in "fiu":
        return _categorical("Commonest answer" if show == "leader" else lead.label, values)
    percent = any(source.proportion for source in found)
    level = "its own threshold"
    if isinstance(threshold, int | float | np.number):
        level = f"{100 * threshold:.4g}%" if percent else f"{threshold:g}"
    if show == "exceedance":
        bar = ScalarMappable(BoundaryNorm(_CHANCES, 7, clip=True), ListedColormap(_DIVERGING))
        return Scale(f"Probability of lying above {level}", bar.to_rgba, bar, True, _CHANCES)
    if show == "tipping_point":
        return _tipping(level, values)
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0, 1)
    if show == "estimate" and limits is not None:
        low, high = limits
    elif high - low < 1e-9 * max(abs(high), 1e-3):
        pad = 0.05 * abs(high) or 0.01
        low, high = low - pad * (low != 0), high + pad
    norm = Normalize(low, high)
    if show == "estimate":
        label, bar = lead.label, ScalarMappable(norm, "viridis")
    else:
        label = f"Width of the {interval_name(prob) if lead.fit else 'interval'}"
        bar = ScalarMappable(norm, ListedColormap(colormaps["RdPu"](np.linspace(0.15, 1, 256))))
    return Scale(label, lambda x: bar.to_rgba(np.clip(x, low, high)), bar, percent)


def _tipping(level: str, values: pd.Series) -> Scale:
    """An area that a negative shift would tip is above the threshold, so it is warm."""
    colours = ListedColormap(_DIVERGING[::-1])
    bar = ScalarMappable(BoundaryNorm(_SHIFTS, 7, extend="both"), colours)
    never = {-np.inf: ("Above", "#38000f"), np.inf: ("Below", "#0d1040")}

    def paint(shifts: np.ndarray) -> np.ndarray:
        painted = bar.to_rgba(np.clip(shifts, -9, 9))
        for end, (_, colour) in never.items():
            painted[shifts == end] = to_rgba_array(colour)
        return painted

    keys = {
        f"{side} {level} at any shift": colour
        for end, (side, colour) in never.items()
        if (values == end).any()
    }
    return Scale(f"Shift at which the estimate crosses {level}", paint, bar, False, _SHIFTS, keys)


def _categorical(label: str, values: pd.Series) -> Scale:
    kinds = list(values.astype("category").cat.categories)
    if len(kinds) > len(_CATEGORIES):
        raise ValueError(
            f"A map can tell {len(_CATEGORIES)} categories apart, and there are {len(kinds)}. "
            "If these are numbers, convert them with pandas.to_numeric."
        )
    colours = dict(zip(kinds, _CATEGORIES, strict=False))
    colours |= {TOO_CLOSE: "#fff3b0"} if TOO_CLOSE in colours else {}
    keys = {name(kind): colour for kind, colour in colours.items()}
    return Scale(label, lambda found: to_rgba_array([colours[kind] for kind in found]), keys=keys)
