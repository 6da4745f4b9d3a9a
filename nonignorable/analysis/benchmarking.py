"""Making a fit's areas add up to a published figure, draw by draw."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize.elementwise import find_root
from scipy.special import expit, logit

from nonignorable.analysis.by_area import AreaDraws, check_fit
from nonignorable.analysis.derived import ByArea, _regions, _sizes
from nonignorable.common.errors import DataError, DataWarning, EstimateWarning, unknown, warn
from nonignorable.common.threads import pieces
from nonignorable.data import access
from nonignorable.data.categories import refuse_categories
from nonignorable.data.columns import label_list, label_text
from nonignorable.data.counts import Counts
from nonignorable.data.joining import join, positions
from nonignorable.inference.idata import BEFORE_BENCHMARK, unbenchmarked
from nonignorable.inference.result import Fit
from nonignorable.models import traits

type Total = float | tuple[float, float]

NOTE = "Benchmarked"
"""The first word of the notes that say how a fit was benchmarked."""

_MOVES = {
    "logit": "the same amount on the log-odds scale",
    "difference": "the same amount",
    "ratio": "the same factor",
}
_FAR = 60.0


def benchmark(
    fit: Fit,
    total: Total | Mapping[Any, Total] | pd.Series,
    *,
    by: ByArea | list[str] | None = None,
    weights: ByArea | None = None,
    var: str | None = None,
    method: str | None = None,
) -> Fit:
    """Adjust a fit so that its areas add up to a published national or regional figure.

    In each draw, all areas of a region move alike until their mean, weighted by size, equals the
    figure. This forces agreement and learns nothing. If the figure differs because of
    nonresponse, use the model's ``overall=``, which learns the shift from it, and moves an area
    by more if more of its people are missing.

    Parameters
    ----------
    fit
        The result of `fit` or `load`. It is left as it is.
    total
        The published proportion or mean of all the fit's areas together, or a pair of it and its
        standard error. With `by`, or with periods, a dict or Series of these by region, by period,
        or by region and period.
    by
        Each area's region, as in `aggregate`.
    weights
        Each area's size: a column, or a dict or Series by area. By default its population, else
        the sum of its survey weights, else (with a warning) its sample size.
    var
        The variable to adjust. By default the one that `Fit.summary` shows, and also
        ``p_population`` if the fit has it.
    method
        ``"logit"`` adds one amount to the log odds, so that proportions stay within 0 and 1.
        ``"difference"`` adds one amount, and ``"ratio"`` multiplies by one factor. By default
        ``"logit"`` if every draw lies within 0 and 1, else ``"ratio"`` for a model on the log
        scale, else ``"difference"``.

    Returns
    -------
    Fit
        A new fit, to summarise, map, export or save. Its notes say what was done, and the draws
        from before are kept under a name such as ``p_unbenchmarked``.

    Warns
    -----
    EstimateWarning
        If the figure is far from what the fit itself says.

    Examples
    --------
    >>> import nonignorable as ni
    >>> fit = ni.fit(ni.models.Ignorable(), ni.datasets.ncs(), seed=1)
    >>> sizes = dict.fromkeys(fit.data.areas, 1000)
    >>> agreed = ni.benchmark(fit, 0.17, weights=sizes)
    >>> print(agreed.summary()["mean"].mean().round(6))
    0.17
    """
    check_fit(fit)
    refuse_categories(fit.data)
    if method is not None and method not in _MOVES:
        raise ValueError(unknown("method", method, _MOVES))
    posterior = unbenchmarked(fit.idata["posterior"].to_dataset())
    notes = [note for note in fit.notes if not note.startswith(NOTE)]
    fit = _with(fit, posterior, notes)
    first = AreaDraws.of(fit, var or traits.headline(fit.model))
    names = [str(first.variable.name)]
    names += ["p_population"] * (names == ["p"] and not var and "p_population" in posterior)
    if first.variable.dims[3:] not in ((), ("period",)):
        raise ValueError(
            f"{names[0]!r} has several values in each area, which cannot be benchmarked one by one."
        )
    method = _method(first, method)
    codes, regions = _regions(fit, by)
    sizes, source = _sizes(fit, names[0], weights)
    sizes = np.broadcast_to(sizes, first.values.shape[1:])
    groups = first.index(regions)
    groups = groups.droplevel(0) if by is None and groups.nlevels > 1 else groups
    totals = _totals(total, groups, method)

    rng = np.random.default_rng([fit.settings["seed"], len(groups)])
    moved = {name: AreaDraws.of(fit, name).values.astype(float) for name in names}
    limits = {name: _limits(fit, name) for name in names}
    said, far = [], []
    for group, (value, sd) in totals.items():
        region, period = divmod(group, sizes.shape[1])
        inside, where = codes == region, f" for {label_text(groups[group])!r}" * (len(groups) > 1)
        if not sizes[inside, period].any():
            raise DataError(f"By {source}, the areas{where} have no size. Give it with weights=.")
        shares = sizes[inside, period] / sizes[inside, period].sum()
        own = first.values[:, inside, period] @ shares
        targets = _targets(value, sd, method, len(own), rng)
        for name, values in moved.items():
            low, high = limits[name][:, inside]
            new = _moved(values[:, inside, period], shares, targets, method, low, high)
            if np.isnan(new).any():
                raise DataError(
                    f"{name} cannot be brought to {value:g}{where} in every draw: what was "
                    "observed rules that out. Check that the figure is for the same people."
                    + " To adjust p alone, give var='p'."
                    * (name != names[0])
                )
            values[:, inside, period] = new
        said.append(f"{value:g}{f' (sd {sd:g})' * (sd > 0)}{where} from {own.mean():.4g}")
        if abs(value - own.mean()) > 3 * np.hypot(own.std(), sd):
            far.append(f"{own.mean():.4g} (sd {own.std():.2g}){where}, against {value:g}")

    shown = ", ".join(said[:4]) + f" and {len(said) - 4:,} more" * (len(said) > 4)
    exact = not any(sd for _, sd in totals.values())
    notes.append(
        f"{NOTE} to {shown}, weighting the areas by {source} and moving them by {_MOVES[method]}. "
        f"Only {' and '.join(names)} changed."
        + " The intervals take what was published as exact."
        * exact
    )
    cautions = _cautions(fit, source, names[0], groups.delete(list(totals)), far)
    if _proportion(first.values) and not _proportion(moved[names[0]]):
        cautions.append(("beyond 0 or 1. For a proportion, use method='logit'.", EstimateWarning))
    for caution, category in cautions:
        notes.append(f"{NOTE} {caution}")
        warn(notes[-1], category)
    for name, values in moved.items():
        before = posterior[name].transpose(*first.variable.dims)
        posterior[name + BEFORE_BENCHMARK] = posterior[name]
        posterior[name] = before.copy(data=values.reshape(before.shape))
    return _with(fit, posterior, notes)


def _with(fit: Fit, posterior: Any, notes: list[str]) -> Fit:
    idata = fit.idata.copy()
    idata["posterior"] = posterior
    return replace(fit, idata=idata, notes=tuple(notes))


def _proportion(values: np.ndarray) -> bool:
    return bool(values.min() >= 0 and values.max() <= 1)


def _method(draws: AreaDraws, given: str | None) -> str:
    least, most = draws.values.min(), draws.values.max()
    proportion = _proportion(draws.values)
    if (given == "logit" and not proportion) or (given == "ratio" and least < 0):
        raise ValueError(
            f"{draws.variable.name} has draws from {least:.3g} to {most:.3g}, which the method "
            f"{given!r} cannot move. Use method='difference'."
        )
    logged = getattr(draws.fit.model, "transform", None) == "log" and least >= 0
    return given or ("logit" if proportion else "ratio" if logged else "difference")


def _totals(total: Any, groups: pd.Index, method: str) -> dict[int, tuple[float, float]]:
    """Each figure and its standard error, by the position of its region and period."""
    if not isinstance(total, Mapping | pd.Series):
        if len(groups) > 1:
            raise ValueError(
                f"Give a figure for each of {label_list(groups)}, as a dict or a Series."
            )
        return {0: _figure(total, method)}
    if list(groups) == ["all"] and list(total.keys()) != ["all"]:
        raise ValueError("total has figures by region, so name each area's region with by=.")
    if not len(total):
        raise ValueError("total is empty.")
    positions(total.keys(), "total")
    places = join(total.keys(), groups, "total", "the fit's regions or periods")
    figures = (_figure(figure, method) for _, figure in total.items())
    return dict(sorted(zip(places.tolist(), figures, strict=True)))


def _figure(given: Any, method: str) -> tuple[float, float]:
    try:
        value, sd = map(float, given if np.ndim(given) else (given, 0))
    except (TypeError, ValueError):
        value = sd = np.nan
    if not (np.isfinite([value, sd]).all() and sd >= 0):
        raise ValueError(
            f"A total is a number, or a pair of a number and its standard error, not {given!r}."
        )
    if method == "logit" and not 0 < value < 1:
        raise ValueError(
            f"The estimates are proportions, so the total must lie between 0 and 1, not {value:g}. "
            "Divide a percentage by 100, and a count by the population. If the estimates are "
            "means, give method='difference'."
        )
    if method == "logit" and sd >= min(value, 1 - value):
        raise ValueError(f"A standard error of {sd:g} is too large for a proportion of {value:g}.")
    if method == "ratio" and value <= 0:
        raise ValueError(f"The method 'ratio' needs a total above 0, not {value:g}.")
    return value, sd


def _targets(
    value: float, sd: float, method: str, size: int, rng: np.random.Generator
) -> np.ndarray:
    """A figure for each draw, with this mean and sd, and within the method's range."""
    if sd == 0:
        return np.full(size, value)
    if method == "logit":
        count = value * (1 - value) / sd**2 - 1
        return rng.beta(value * count, (1 - value) * count, size)
    if method == "ratio":
        return rng.gamma((value / sd) ** 2, sd**2 / value, size)
    return rng.normal(value, sd, size)


def _limits(fit: Fit, name: str) -> np.ndarray:
    """By area, the least and the most that a proportion can be, given those who were seen."""
    data, areas = fit.data, len(fit.data.areas)
    if not (
        name in ("p_population", "p_sample") and isinstance(data, Counts) and data.period is None
    ):
        return np.array([np.zeros(areas), np.ones(areas)])
    data = access.exact(data)
    seen, positive = data.responded, data.positive
    if data.followed_up is not None and data.followed_up_positive is not None:
        seen, positive = seen + data.followed_up, positive + data.followed_up_positive
    sampled = access.sampled_share(data) if name == "p_population" else None
    each = (1 if sampled is None else sampled) / np.maximum(data.sampled, 0.5)
    return np.array([positive * each, 1 - (seen - positive) * each])


def _moved(
    values: np.ndarray, shares: np.ndarray, targets: np.ndarray, method: str, low: Any, high: Any
) -> np.ndarray:
    """The draws by area, moved to their targets. A draw that cannot reach its target is blank."""
    if method == "difference":
        return values + (targets - values @ shares)[:, None]
    if method == "ratio":
        return values * (targets / np.where(values.any(axis=1), values @ shares, np.nan))[:, None]
    span = np.maximum(high - low, 0)
    log_odds = logit(np.clip((values - low) / np.where(span > 0, span, 1), 0, 1))
    needed, pull = targets - low @ shares, span * shares

    def excess(shift: np.ndarray, draws: np.ndarray) -> np.ndarray:
        at = draws.astype(int)
        return expit(log_odds[at] + shift[..., None]) @ pull - needed[at]

    shifts = np.empty(len(values))
    for part in pieces(len(values), len(shares), 1_000_000):
        draws = np.arange(len(values))[part]
        found = find_root(excess, (-_FAR, _FAR), args=(draws,), tolerances={"xatol": 1e-12})
        shifts[part] = np.where(found.success, found.x, np.nan)
    return low + span * expit(log_odds + shifts[:, None])


def _cautions(
    fit: Fit, source: str, name: str, untouched: pd.Index, far: list[str]
) -> list[tuple[str, type[Warning]]]:
    found: list[tuple[str, type[Warning]]] = []
    if source == "sample size" and name != "p_sample":
        text = (
            "with sample sizes standing in for populations, which is right only if every area was "
            "sampled at the same rate. Give each area's size with weights=."
        )
        found.append((text, DataWarning))
    if len(untouched):
        text = f"only in part: there is no figure for {label_list(untouched)}."
        found.append((text, DataWarning))
    neighbours = getattr(fit.model, "neighbours", None)
    if neighbours is not None and len(neighbours) > len(fit.data.areas):
        text = (
            f"over the data's {len(fit.data.areas):,} areas, though the map has "
            f"{len(neighbours):,}. If the figure covers the others, add them to the data."
        )
        found.append((text, DataWarning))
    if far:
        text = (
            f"far from the fit, which says {'; '.join(far[:4])}. The intervals hold only if every "
            "area is off by as much. If nonresponse is the cause, fit with overall= instead."
        )
        found.append((text, EstimateWarning))
    return found
