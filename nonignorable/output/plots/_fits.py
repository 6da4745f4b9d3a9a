"""What the plots read from a fit, and what they must say of it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.analysis import benchmarking
from nonignorable.analysis.by_area import AreaDraws, check_fit, positions
from nonignorable.classical.periods import Panel
from nonignorable.common.errors import DataError
from nonignorable.data import access
from nonignorable.data.answers import as_list
from nonignorable.data.categories import Picked, contrast
from nonignorable.data.units import Data, Units
from nonignorable.inference.result import Fit, tabulate
from nonignorable.inference.summary import summarise
from nonignorable.models import traits
from nonignorable.models.counts.shift import Shift
from nonignorable.output.plots._canvas import FAILED, name

type Areas = Iterable[Any] | str | int | None

PROPORTIONS = {
    "p": "Proportion positive",
    "p_sample": "Proportion positive among everyone sampled",
    "p_population": "Proportion positive in the population",
    "p_respondents": "Proportion positive among those like the respondents",
    "p_surrogate": "Proportion positive in a surrogate population",
    "q": "Chance that a sampled record is positive",
    "response_rate": "Response rate",
    "response_positive": "Response rate of positives",
    "response_negative": "Response rate of negatives",
}


def picked(index: pd.Index, areas: Areas) -> np.ndarray:
    """The positions of the chosen areas, or of all."""
    if areas is None:
        return np.arange(len(index))
    one = not isinstance(areas, Iterable) or isinstance(areas, str)
    one |= isinstance(areas, tuple) and index.nlevels > 1 and areas in index
    labels = list(areas) if isinstance(areas, Iterable) and not one else [areas]
    if not labels:
        raise ValueError("areas is empty. Leave it out to draw them all.")
    return pd.unique(positions(index, labels))


def by_area(
    fit: Fit,
    var: str | None,
    prob: float,
    period: Any = None,
    category: Picked = None,
    over: Picked = None,
) -> tuple[str, pd.DataFrame, Any]:
    """A variable's name, its summary with one row for each area, and the period if any."""
    check_fit(fit)
    var = traits.variable(fit.model, var)
    draws = AreaDraws.of(fit, var, category, over)
    others = draws.variable.dims[3:]
    if others == ("category",):
        contrast(fit.data.categories, None, None)  # Raises, to ask for one.
    if others not in ((), ("period",)):
        raise ValueError(f"{var!r} has several values in each area, so it cannot be drawn here.")
    table = tabulate(fit, var, prob)
    if category is not None:
        signs, whole = contrast(fit.data.categories, category, over), table
        table = summarise(draws.values[:, :, 0], fit.data.areas, prob, "eti")
        table["unsampled"] = whole["unsampled"].to_numpy()[:: len(signs)]
        if "direct" in whole:
            table["direct"] = whole["direct"].to_numpy().reshape(-1, len(signs)) @ signs
    if not others:
        if period is not None:
            raise ValueError(f"period applies only to a variable with periods, and not to {var!r}.")
        return var, table, None
    panel = Panel(fit.model.prepare(fit.data))
    at = len(panel.periods) - 1 if period is None else panel.locate(period)[1]
    if at is None:
        raise DataError(f"The table has no period {str(period)!r}.")
    return var, table.iloc[at :: len(panel.periods)].set_axis(fit.data.areas), panel.periods[at]


def over_periods(data: Data) -> Data:
    """The data without their periods if they are records, whose models average over those."""
    if isinstance(data, Units) and data.period is not None:
        return access.remade(data, access.frame(data), period=None)
    return data


def answer_name(category: Picked, over: Picked) -> str:
    """A share or a lead in words."""
    first, second = (" and ".join(map(name, as_list(side))) for side in (category, over))
    return f"Share of {first}" if over is None else f"Lead of {first} over {second}"


def axis_name(fit: Fit, var: str, category: Picked = None, over: Picked = None) -> str:
    """A variable in words."""
    if category is not None:
        return answer_name(category, over) + f" ({name(var)})" * (var != "p")
    if var == "mean_sample":
        return f"Mean of {name(access.options(fit.data)['outcome'])} among everyone sampled"
    if var == "area_mean":
        return name(access.options(fit.data)["estimate"])
    return PROPORTIONS.get(var, name(var))


def interval_name(prob: float) -> str:
    """An interval in words."""
    return f"{100 * prob:g}% interval"


def failure(ok: Any) -> str:
    """The warning for a figure, unless every one of `ok` is true."""
    return "" if np.all(ok) else FAILED


def origin(data: Data) -> list[str]:
    """The note that data are synthetic, if they carry one."""
    return [note for note in data.notes if "synthetic" in note]


def footnotes(fit: Fit) -> list[str]:
    """What the estimates rest on."""
    notes = [f"{type(fit.model).__name__} assumes: {fit.model.assumption}"]
    if isinstance(fit.model, Shift) or "area_shift" in fit.idata["posterior"]:
        notes += fit.notes[:1]
    if fit.optimum is not None:
        notes.append("Empirical Bayes: the intervals leave out the hyperparameters' uncertainty.")
    notes += [note for note in fit.notes if note.startswith(benchmarking.NOTE)]
    return notes + origin(fit.data)
