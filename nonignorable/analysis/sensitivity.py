"""What the estimates would be at other shifts, from one fit of a model that has one.

Respondents say nothing about the shift, so their part of the posterior is the same at every
value of it. Replacing the shift in each draw therefore gives the posterior under that value.
"""

from collections.abc import Callable, Sequence
from itertools import batched
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize.elementwise import find_root
from scipy.special import logit

from nonignorable.analysis.category_shifts import Varied
from nonignorable.common import threads
from nonignorable.common.arguments import check_prob
from nonignorable.common.errors import DataWarning, unknown, warn
from nonignorable.data import access
from nonignorable.data.categories import Picked, categories_of, contrast, interleaved
from nonignorable.data.estimates import Estimates
from nonignorable.data.units import Data, Units
from nonignorable.inference import fitting
from nonignorable.inference.diagnostics import warn_if_failed
from nonignorable.inference.idata import all_draws
from nonignorable.inference.result import Fit
from nonignorable.inference.summary import summarise
from nonignorable.models import traits
from nonignorable.models.counts.shift import Shift
from nonignorable.models.estimates.fay_herriot import FayHerriot
from nonignorable.models.estimates.workings.scales import SCALES, usual_transform
from nonignorable.models.parts.draws import flatten
from nonignorable.models.parts.shift import Mixture, Shifted, mixtures, moved_to, sources

SHIFTS = (-2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2)
_VARIABLES = ("p", "p_sample", "p_population")
_FAR = 100.0
"""A shift at which every nonrespondent is, in effect, positive."""


def sensitivity(
    data: Data | Estimates | Fit,
    shifts: Sequence[float] = SHIFTS,
    *,
    var: str = "p",
    prob: float = 0.95,
    formula: str | None = None,
    category: Picked = None,
    over: Picked = None,
    **settings: Any,
) -> pd.DataFrame:
    """Estimate each area at each of a range of shifts, from one fit.

    Parameters
    ----------
    data
        Counts or units, to which `Shift` is fitted, or an existing fit of it or of `Multilevel`.
        Or `Estimates` with response rates, or their fit by `FayHerriot`, whose units shifts take.
        If a fit learned its shift, all else is held as fitted and only the shift is replaced.
    shifts
        Nonrespondents' log odds minus respondents'. Zero is ignorable nonresponse, on average.
    var
        ``"p"``, ``"p_sample"`` or ``"p_population"``.
    prob
        The probability of the equal-tailed intervals.
    category, over
        With categories: the answer, or list of them, whose share is wanted, less that of any in
        `over`. A shift is then in the log odds of `category` against `over`, or against all the
        rest. A fit with ``ordered=True`` varies its one shift, and needs no `category`.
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
    check_categories(data, category, over)
    fit = _as_fit(data, formula, settings)
    posterior = all_draws(fit.idata)
    if isinstance(fit.data, Estimates) and var != "p" and var not in posterior:
        raise ValueError(f"This fit to estimates has no {var}. Leave var out.")
    if var != "p" and var not in posterior:
        raise ValueError("p_population needs population sizes: name their column with population=.")
    if categories_of(fit.data) is None:
        tables = _curves(fit, values, var, prob)
    else:
        tables = Varied(fit, category, over).curves(values, var, prob)
    table = pd.concat(tables).drop(columns="cv")
    table = table.set_index(pd.Index(values.repeat(len(tables[0])), name="shift"), append=True)
    return interleaved(table, len(values)).assign(diagnostics_ok=fit.diagnostics.ok)


def _curves(fit: Fit, values: np.ndarray, var: str, prob: float) -> list[pd.DataFrame]:
    parts = _by_part(fit, lambda part: [part.at(shift) for shift in values])
    posterior, own = all_draws(fit.idata), _own_mixture(fit)
    tables = []
    for at, shift in enumerate(values):
        share = np.hstack([part[at] for part in parts])
        if var != "p":
            moved = moved_to(fit.model, posterior, shift)  # type: ignore[arg-type]
            moved["p"] = posterior["p"].copy(data=share.reshape(posterior["p"].shape))
            rng = np.random.default_rng(fit.settings["seed"])
            share = flatten(fit.model.derive(fit.data, moved, rng))[var]
        tables.append(summarise(share, fit.data.areas, prob, "eti"))
        tables[-1].insert(0, "plug_in", own.at(shift))
    return tables


def check_categories(data: Any, category: Picked, over: Picked) -> None:
    """Refuse a bad choice of categories before any time is spent on a fit."""
    categories = categories_of(data.data if isinstance(data, Fit) else data)
    needed = categories is not None and not isinstance(data, Fit)
    if needed or category is not None or over is not None:
        contrast(categories, category, over)


def tipping_points(
    data: Data | Estimates | Fit,
    threshold: float,
    *,
    prob: float = 0.95,
    formula: str | None = None,
    category: Picked = None,
    over: Picked = None,
    **settings: Any,
) -> pd.DataFrame:
    """Find the shift at which each area's p crosses a threshold.

    The other parameters are those of `sensitivity`. With `category` and `over`, a threshold of 0
    finds the shift that reverses the lead.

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
    check_threshold(threshold, is_proportion(data) and over is None)
    if over is not None and abs(threshold) >= 1:
        raise ValueError(f"The threshold of a lead must lie between -1 and 1, not {threshold!r}.")
    check_categories(data, category, over)
    fit = _as_fit(data, formula, settings)
    if categories_of(fit.data) is not None:
        table = Varied(fit, category, over).tipping_points(threshold, prob)
        return table.assign(diagnostics_ok=fit.diagnostics.ok)
    found = _by_part(fit, lambda part: _crossings(part, threshold, prob))
    table = pd.DataFrame(np.vstack(found), fit.data.areas, ["estimate", "shift", "lower", "upper"])
    own = _own_mixture(fit)
    needed = own._replace(odds=np.where(np.isinf(own.odds), 0, own.odds)).reaching(threshold)
    plug_in = np.where(
        np.isinf(own.odds[0]), -own.odds[0], needed
    )  # No shift moves a share of 0 or 1.
    return table.assign(plug_in=plug_in, diagnostics_ok=fit.diagnostics.ok)


def mean_curves(fit: Fit, shifts: np.ndarray) -> np.ndarray:
    """The ``mean`` of `sensitivity` by area and shift, without the cost of its intervals."""
    fit = _as_fit(fit, None, {})
    return np.hstack(_by_part(fit, lambda part: [part.at(s).mean(axis=0) for s in shifts])).T


def checked_shifts(shifts: Any) -> np.ndarray:
    """The distinct shifts, in order."""
    try:
        values = np.unique(np.asarray(shifts, dtype=float))
    except (TypeError, ValueError):
        values = np.array([])
    if not (values.size and np.isfinite(values).all()):
        raise ValueError(f"shifts must be finite numbers, such as [-1, 0, 1], not {shifts!r}.")
    return values


def is_proportion(data: Any) -> bool:
    """Whether these data, or this fit, are taken to be about a proportion."""
    if isinstance(data, Fit):
        return traits.variable(data.model, "p") == "p"
    return not isinstance(data, Estimates) or bool(usual_transform(data.estimate))


def check_threshold(threshold: Any, proportion: bool = True) -> None:
    """Refuse a threshold that is not a number, or not a proportion where one is needed."""
    if not proportion:
        if not (isinstance(threshold, Real) and np.isfinite(float(threshold))):
            raise ValueError(f"threshold must be a number, not {threshold!r}.")
    elif not (isinstance(threshold, Real) and 0 < float(threshold) < 1):
        raise ValueError(f"threshold must lie between 0 and 1, such as 0.25, not {threshold!r}.")


def for_estimates(data: Estimates, formula: str | None, **options: Any) -> FayHerriot:
    """The model for a caller that offers no choice of transform."""
    if transform := usual_transform(data.estimate):
        note = "The estimates all lie between 0 and 1, so they were taken to be proportions."
        warn(note, DataWarning)
    return FayHerriot(formula or "1", transform, **options)


def _as_fit(data: Any, formula: str | None, settings: dict[str, Any]) -> Fit:
    if isinstance(data, Estimates):
        return fitting.fit(for_estimates(data, formula, shift=0), data, **settings)
    if not isinstance(data, Fit):
        return fitting.fit(Shift(formula or "1"), data, **settings)
    if not isinstance(data.model, Shifted):
        raise ValueError(
            "Only Shift, Multilevel and FayHerriot have a shift to vary, and this is a fit of "
            f"{type(data.model).__name__}. Pass fit.data instead."
        )
    if isinstance(data.data, Estimates) and sources(data.model, data.data) is None:
        raise ValueError(
            "This fit has no shift to vary. It needs Estimates with response_rate=, and a model "
            "that is not ignorable."
        )
    if sources(data.model, data.data) is None:
        raise ValueError(
            "This fit has no shift to vary: it took nonresponse to be ignorable, or its records "
            "hold no nonrespondents. If they were left out of the file, use respondents_only=True."
        )
    if given := ["formula"] * (formula is not None) + list(settings):
        raise ValueError(f"{given[0]} applies only when fitting: pass data, not a fit.")
    warn_if_failed(data.diagnostics)
    return data


def _by_part[T](fit: Any, work: Callable[[Mixture], T]) -> list[T]:
    """The results for each run of areas, of which only a few are in memory at once."""
    parts = mixtures(fit.model, fit.data, flatten(all_draws(fit.idata)))
    return [found for some in batched(parts, 8) for found in threads.each(work, some)]


def _crossings(part: Mixture, threshold: float, prob: float) -> np.ndarray:
    """By area: the mean at no shift, the shift at which it crosses, and the draws' interval."""

    def excess(shift: Any, at: np.ndarray) -> np.ndarray:
        rows = at.astype(int) if len(at) < len(areas) else slice(None)
        chosen = type(part)(*(values[..., rows] for values in part))
        return chosen.at(shift).mean(axis=0) - threshold

    areas, each = np.arange(part.seen.shape[1]), part.reaching(threshold)
    far = max(_FAR, 2 * np.abs(each[np.isfinite(each)]).max(initial=0))  # A mean may be in dollars.
    # The mean crosses after the first draw does and before the last.
    ends = np.array([each.min(axis=0) - 0.01, each.max(axis=0) + 0.01])
    ends = np.where(np.abs(ends) < far, ends, [[-far], [far]])
    found = find_root(excess, tuple(ends), args=(areas,), tolerances={"xatol": 1e-8})
    estimate = part.at(0.0).mean(axis=0)
    crossing = np.where(found.success, found.x, np.copysign(np.inf, threshold - estimate))
    # Interpolating between draws would turn two infinite ones into NaN.
    lower = np.quantile(each, (1 - prob) / 2, axis=0, method="lower")
    upper = np.quantile(each, (1 + prob) / 2, axis=0, method="higher")
    return np.column_stack([estimate, crossing, lower, upper])


def _own_mixture(fit: Any) -> Mixture:
    """Each area from its own data alone."""
    data = fit.data
    if isinstance(data, Estimates):
        return SCALES[fit.model.transform].mixture(data.estimate, data.response_rate)
    if isinstance(data, Units):
        first = data.responded & (True if data.followed_up is None else ~data.followed_up)
        weight = np.ones(len(data)) if data.weight is None else data.weight
        kinds = True, first, first & (data.outcome == 1)
        sampled, responded, positive = (np.bincount(access.codes(data), weight * k) for k in kinds)
    else:
        data = access.exact(data)
        sampled, responded, positive = data.sampled, data.responded, data.positive
    share = positive / np.where(responded > 0, responded, np.nan)
    rate = responded / np.where(sampled > 0, sampled, np.nan)
    if "response_rate" not in fit.idata["posterior"]:  # The shift moves everyone.
        rate = 0 * rate
    return Mixture(rate * share, 1 - rate[None], logit(share)[None])
