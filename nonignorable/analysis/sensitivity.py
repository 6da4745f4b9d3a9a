"""What the estimates would be at other shifts, from one fit of `Shift`.

Respondents say nothing about the shift, so their part of the posterior is the same at every
value of it. Replacing the shift in each draw therefore gives the posterior under that value.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize.elementwise import find_root
from scipy.special import expit, logit

from nonignorable.classical.direct import direct
from nonignorable.common.arguments import check_prob
from nonignorable.common.errors import unknown
from nonignorable.common.threads import pieces
from nonignorable.data import access
from nonignorable.data.counts import Counts
from nonignorable.data.units import Data
from nonignorable.inference import fitting
from nonignorable.inference.diagnostics import warn_if_failed
from nonignorable.inference.idata import all_draws
from nonignorable.inference.result import Fit
from nonignorable.inference.summary import summarise
from nonignorable.models.counts.shift import Shift
from nonignorable.models.parts.finite import draw_unseen

SHIFTS = (-2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2)
_VARIABLES = ("p", "p_sample", "p_population")
_FAR = 100.0
"""A shift at which every nonrespondent is, in effect, positive."""


def sensitivity(
    data: Data | Fit,
    shifts: Sequence[float] = SHIFTS,
    *,
    var: str = "p",
    prob: float = 0.95,
    formula: str | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Estimate each area at each of a range of shifts, from one fit.

    Parameters
    ----------
    data
        Counts or units, to which `Shift` is fitted, or an existing fit of it. If that fit learned
        its shift, everything else is held as fitted and only the shift is replaced.
    shifts
        Nonrespondents' log odds minus respondents'. Zero is ignorable nonresponse, on average.
    var
        ``"p"``, ``"p_sample"`` or ``"p_population"``.
    prob
        The probability of the equal-tailed intervals.
    formula, **settings
        When fitting: `Shift`'s covariates, and keywords of `fit` such as ``seed``.

    Returns
    -------
    pandas.DataFrame
        By area and ``shift``: ``plug_in`` (from the area's own counts alone), the posterior
        ``mean``, ``sd``, ``lower`` and ``upper``, and ``diagnostics_ok``.

    Examples
    --------
    >>> import nonignorable as ni
    >>> table = ni.sensitivity(ni.datasets.ncs(), [0, 2], seed=1)
    >>> table.loc["UCL", "plug_in"].round(2).tolist()
    [0.22, 0.28]
    """
    check_prob(prob)
    values = checked_shifts(shifts)
    if var not in _VARIABLES:
        raise ValueError(unknown("variable", var, _VARIABLES))
    fit = _as_fit(data, formula, settings)
    counts, draws = fit.model.prepare(fit.data), _Draws.of(fit)
    if var == "p_population" and counts.population is None:
        raise ValueError("p_population needs population sizes: name their column with population=.")
    tables = []
    for shift in values:
        others = expit(draws.unshifted + shift)
        share = draws.seen + draws.missed * others
        if var != "p":
            rng = np.random.default_rng(fit.settings["seed"])
            share = draw_unseen(counts, share[None], others[None], rng)[var].values[0]
        table = summarise(share, counts.areas, prob, "eti").drop(columns="cv")
        table.insert(0, "plug_in", _plug_in(counts, shift))
        tables.append(table.set_index(pd.Index([shift] * len(table), name="shift"), append=True))
    by_area = np.arange(len(values) * len(counts)).reshape(len(values), -1).T.ravel()
    return pd.concat(tables).iloc[by_area].assign(diagnostics_ok=fit.diagnostics.ok)


def tipping_points(
    data: Data | Fit,
    threshold: float,
    *,
    prob: float = 0.95,
    formula: str | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Find the shift at which each area's p crosses a threshold.

    The other parameters are those of `sensitivity`.

    Returns
    -------
    pandas.DataFrame
        By area: ``estimate``, the posterior mean of p at a shift of zero; ``shift``, at which that
        mean reaches the threshold; ``lower`` and ``upper``, the shifts between which p's interval
        holds the threshold; ``plug_in``, the tipping point of the area's own counts; and
        ``diagnostics_ok``. Infinity says that no shift raises the value to the threshold, and
        minus infinity that none lowers it that far.

    Examples
    --------
    >>> import nonignorable as ni
    >>> table = ni.tipping_points(ni.datasets.ncs(), threshold=0.25, seed=1)
    >>> print(table.loc["UCL", "plug_in"].round(2))
    1.11
    """
    check_prob(prob)
    check_threshold(threshold)
    fit = _as_fit(data, formula, settings)
    counts, draws = fit.model.prepare(fit.data), _Draws.of(fit)
    each = _needed_log_odds(threshold, draws.seen, draws.missed) - draws.unshifted
    # Interpolating between draws would turn two infinite ones into NaN.
    lower = np.quantile(each, (1 - prob) / 2, axis=0, method="lower")
    upper = np.quantile(each, (1 + prob) / 2, axis=0, method="higher")
    areas = np.arange(len(counts))
    parts = [areas[part] for part in pieces(len(areas), len(each), 1_000_000)]
    columns = {
        "estimate": draws.mean(0.0, areas),
        "shift": np.concatenate([draws.crossing(threshold, part) for part in parts]),
        "lower": lower,
        "upper": upper,
        "plug_in": _plug_in_crossing(counts, threshold),
        "diagnostics_ok": fit.diagnostics.ok,
    }
    return pd.DataFrame(columns, index=counts.areas)


def checked_shifts(shifts: Any) -> np.ndarray:
    """The distinct shifts, in order."""
    try:
        values = np.unique(np.asarray(shifts, dtype=float))
    except (TypeError, ValueError):
        values = np.array([])
    if not (values.size and np.isfinite(values).all()):
        raise ValueError(f"shifts must be finite numbers, such as [-1, 0, 1], not {shifts!r}.")
    return values


def check_threshold(threshold: Any) -> None:
    """Refuse a threshold that is not a proportion."""
    if not (isinstance(threshold, Real) and 0 < float(threshold) < 1):
        raise ValueError(f"threshold must lie between 0 and 1, such as 0.25, not {threshold!r}.")


def _as_fit(data: Data | Fit, formula: str | None, settings: dict[str, Any]) -> Fit:
    if not isinstance(data, Fit):
        return fitting.fit(Shift(formula or "1"), data, **settings)
    if not isinstance(data.model, Shift):
        raise ValueError(
            f"Only Shift has a shift to vary, and this is a fit of {type(data.model).__name__}. "
            "Pass fit.data instead."
        )
    if given := ["formula"] * (formula is not None) + list(settings):
        raise ValueError(f"{given[0]} applies only when fitting: pass data, not a fit.")
    warn_if_failed(data.diagnostics)
    return data


@dataclass(frozen=True)
class _Draws:
    """By draw and area, the parts of p = seen + missed * expit(unshifted + shift)."""

    seen: np.ndarray
    missed: np.ndarray
    unshifted: np.ndarray

    @classmethod
    def of(cls, fit: Fit) -> "_Draws":
        posterior = all_draws(fit.idata)
        size = posterior.sizes["chain"] * posterior.sizes["draw"]
        names = ("response_rate", "respondent_log_odds", "nonrespondent_log_odds", "shift")
        rate, respondents, others, shift = (posterior[n].values.reshape(size, -1) for n in names)
        return cls(rate * expit(respondents), 1 - rate, others - shift)

    def mean(self, shift: Any, areas: np.ndarray) -> np.ndarray:
        others = expit(self.unshifted[:, areas] + shift)
        return (self.seen[:, areas] + self.missed[:, areas] * others).mean(axis=0)

    def crossing(self, threshold: float, areas: np.ndarray) -> np.ndarray:
        def excess(shift: Any, at: np.ndarray) -> np.ndarray:
            return self.mean(shift, at.astype(int)) - threshold

        found = find_root(excess, (-_FAR, _FAR), args=(areas,), tolerances={"xatol": 1e-8})
        return np.where(found.success, found.x, np.copysign(np.inf, -excess(0.0, areas)))


def _needed_log_odds(threshold: float, seen: np.ndarray, missed: np.ndarray) -> np.ndarray:
    """The nonrespondents' log odds that put the proportion at the threshold."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return logit(np.clip((threshold - seen) / missed, 0, 1))


def _own_counts(counts: Counts) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parts of p as in `_Draws`, from each area's counts. Blank if nobody responded."""
    counts = access.exact(counts)
    size = np.where(counts.responded > 0, counts.sampled, np.nan)
    odds = logit(direct(counts)["estimate"].to_numpy())
    return counts.positive / size, (counts.sampled - counts.responded) / size, odds


def _plug_in(counts: Counts, shift: float) -> np.ndarray:
    seen, missed, odds = _own_counts(counts)
    return seen + missed * expit(odds + shift)


def _plug_in_crossing(counts: Counts, threshold: float) -> np.ndarray:
    seen, missed, odds = _own_counts(counts)
    # No shift moves a share of 0 or 1.
    return np.where(
        np.isinf(odds),
        -odds,
        _needed_log_odds(threshold, seen, missed) - np.where(np.isinf(odds), 0, odds),
    )
