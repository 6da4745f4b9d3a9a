"""How well a model predicts an area that it has not seen: leave-one-out and WAIC."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from nonignorable.analysis import leave_out
from nonignorable.analysis.by_area import named, sample_sizes
from nonignorable.analysis.display import Shown
from nonignorable.analysis.leave_out import Refit
from nonignorable.common.errors import ConvergenceWarning, EstimateWarning, warn
from nonignorable.common.progress import Report, progress_bar
from nonignorable.common.threads import using_cores
from nonignorable.inference.idata import all_draws
from nonignorable.inference.result import Fit
from nonignorable.models import traits

type Lift = Callable[[xr.Dataset], np.ndarray]
"""From draws, what to add to the log likelihood by area, chain and draw, to match another's."""

CAVEAT = (
    "A better score cannot establish the missingness mechanism: scores judge only what was "
    "observed, and models that predict it equally well can disagree about the people missed."
)
CRITERIA = {"loo": "Leave-one-area-out", "waic": "WAIC by area"}

_MOST_WAIC_PENALTY = 0.4
_MOST_REFIT_ERROR = 0.3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Score(Shown):
    """What `loo` and `waic` return.

    Attributes
    ----------
    criterion
        ``"loo"`` or ``"waic"``.
    elpd, se
        The expected log predictive density summed over the areas (higher is better), and its
        standard error from the spread between areas.
    effective_parameters
        How much better the areas score in the sample than out of it.
    pointwise
        By area: ``elpd``, ``effective_parameters`` and whether they are ``reliable``. `loo` adds
        the Monte Carlo error ``mcse``, ``pareto_k``, and whether the area was ``refitted``.
        An unsampled area has no score.
    diagnostics_ok, problems
        Whether the fit, any refits and the importance weights passed their checks, and what failed.
    cautions
        Why the approximation may be poor although the draws are sound.
    notes
        What else a reader should know.
    """

    criterion: str
    pointwise: pd.DataFrame
    problems: tuple[str, ...]
    cautions: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def elpd(self) -> float:
        return float(self.pointwise["elpd"].sum())

    @property
    def se(self) -> float:
        return total_error(self.pointwise["elpd"])

    @property
    def effective_parameters(self) -> float:
        return float(self.pointwise["effective_parameters"].sum())

    @property
    def diagnostics_ok(self) -> bool:
        return not self.problems

    def _parts(self) -> list[str | pd.DataFrame]:
        heading = (
            f"{CRITERIA[self.criterion]}: elpd {self.elpd:.2f} (se {self.se:.2f}), "
            f"{self.effective_parameters:.1f} effective parameters"
        )
        notes = (f"Note: {note}" for note in (*self.cautions, *self.notes))
        return [heading, *self.problems, self.pointwise, *notes, CAVEAT]


def total_error(by_area: pd.Series) -> float:
    """The standard error of a sum over the areas that have a value."""
    return float(np.sqrt(by_area.count() * by_area.var(ddof=1)))


def loo(
    fit: Fit, *, refit: Refit = True, cores: int | None = None, progress: bool | None = None
) -> Score:
    """Score each area's data by what the other areas predict of them.

    The area's own parameters are integrated out, and Pareto-smoothed importance sampling removes
    its influence on the rest. An empirical Bayes fit is estimated again without each area.

    Parameters
    ----------
    fit
        The result of `fit` or `load`.
    refit
        Whether to refit without each area whose Pareto k is too high (above 0.7, or less with
        fewer than 2,200 draws). ``"all"`` refits without every area.
    cores, progress
        As in `fit`, for the refits.

    Warns
    -----
    ConvergenceWarning
        If the fit or a refit failed its diagnostics, or an area with a high k was not refitted.
    EstimateWarning
        If an area is so unlike the others that even a refit scores it only roughly.

    Examples
    --------
    >>> import nonignorable as ni
    >>> round(ni.loo(ni.fit("stasny", ni.datasets.ncs(), seed=1)).elpd)
    -81
    """
    with using_cores(cores), progress_bar(progress) as report:
        return _warned(leave_one_out(fit, refit, report))


def waic(fit: Fit) -> Score:
    """The widely applicable information criterion, on the same scale and likelihood as `loo`.

    Each area's log mean likelihood is charged the posterior variance of its log likelihood. That
    misses what empirical Bayes fixed, so each estimated hyperparameter is charged 1, as in AIC.

    Warns
    -----
    ConvergenceWarning
        If the fit failed its diagnostics.
    EstimateWarning
        If an area's charge is above 0.4, where WAIC is unreliable and `loo` is to be preferred.
    """
    return _warned(widely_applicable(fit))


def _warned(score: Score) -> Score:
    for problem in score.problems:
        warn(problem, ConvergenceWarning)
    for caution in score.cautions:
        warn(caution, EstimateWarning)
    return score


def _log_mean(log_likelihood: np.ndarray) -> np.ndarray:
    return logsumexp(log_likelihood, axis=(-2, -1)) - np.log(np.prod(log_likelihood.shape[-2:]))


def _average(log_likelihood: np.ndarray, weights: leave_out.Weights) -> tuple[float, float]:
    """The log of the weighted mean likelihood, and its Monte Carlo error."""
    terms = weights.log + log_likelihood.ravel()
    value = float(logsumexp(terms))
    if not np.isfinite(value):
        return -np.inf, np.inf
    errors = np.exp(terms - value) - np.exp(weights.log)
    return value, float(np.sqrt(errors @ errors / weights.efficiency))


def _lifted(fit: Fit, lift: Lift | None) -> np.ndarray:
    own = leave_out.area_log_likelihood(fit)
    return own + lift(all_draws(fit.idata)) if lift else own


def _held_out(fit: Fit, area: int, refitted: Fit, lift: Lift | None) -> tuple[float, float]:
    draws = all_draws(refitted.idata)
    held_out = traits.scoring(fit.model).held_out(fit.data, area, draws)
    if held_out is None or np.isnan(held_out.values).any():
        raise ValueError(
            f"{type(fit.model).__name__} cannot score {named(fit.data, [area])} from a fit "
            "without it. Use refit=False."
        )
    values = held_out.transpose("chain", "draw").values + (lift(draws)[area] if lift else 0.0)
    even = np.full(values.size, -np.log(values.size))
    return _average(values, leave_out.Weights(even, np.nan, leave_out.efficiency(values)))


def leave_one_out(fit: Fit, refit: Refit, report: Report, lift: Lift | None = None) -> Score:
    """`loo`, without warning."""
    log_likelihood = _lifted(fit, lift)
    sampled = sample_sizes(fit.data) > 0
    weights = [leave_out.weigh(area) for area in log_likelihood * sampled[:, None, None]]
    elpd, mcse = np.array(list(map(_average, log_likelihood, weights))).T
    refitted, unsound = np.zeros((2, len(sampled)), dtype=bool)
    areas = leave_out.to_refit(fit, weights, refit)
    for area in areas:
        without, sound = leave_out.refit_without(
            fit, area, leave_out.step(report, fit, areas, area)
        )
        elpd[area], mcse[area] = _held_out(fit, area, without, lift)
        refitted[area], unsound[area] = True, not sound

    high = ~refitted & ~np.array([area.reliable for area in weights])
    rough = refitted & (mcse > _MOST_REFIT_ERROR)
    cautions, notes = [], _notes(fit, sampled)
    if rough.any():
        cautions.append(
            f"Very few draws of the refit predict {named(fit.data, rough)}, so the score there "
            "is rough and probably too low. Check those data, or fit with more draws."
        )
    if fit.optimum is not None:
        notes.append(
            "The hyperparameters were estimated again without each area, and then taken as known."
        )
    numbers = {
        "elpd": elpd,
        "mcse": mcse,
        "effective_parameters": _log_mean(log_likelihood) - elpd,
        "pareto_k": np.array([area.pareto_k for area in weights]),
    }
    return Score(
        criterion="loo",
        pointwise=_table(fit, sampled, numbers).assign(
            refitted=refitted, reliable=~(high | unsound | rough) & fit.diagnostics.ok
        ),
        problems=tuple(leave_out.problems(fit, unsound, high)),
        cautions=tuple(cautions),
        notes=tuple(notes),
    )


def widely_applicable(fit: Fit, lift: Lift | None = None) -> Score:
    """`waic`, without warning."""
    log_likelihood = _lifted(fit, lift)
    sampled = sample_sizes(fit.data) > 0
    penalty = log_likelihood.var(axis=(1, 2), ddof=1)
    doubtful = sampled & (penalty > _MOST_WAIC_PENALTY)
    cautions, notes = [], _notes(fit, sampled)
    if doubtful.any():
        cautions.append(
            f"WAIC is unreliable in {named(fit.data, doubtful)}, where the log likelihood has a "
            f"variance above {_MOST_WAIC_PENALTY}. Use loo."
        )
    if fit.optimum is not None:
        estimated = sum(np.size(value) for value in fit.optimum.values.values())
        penalty = penalty + estimated / sampled.sum()
        doubtful = sampled
        cautions.append(
            f"WAIC cannot see what empirical Bayes estimated, so each of the {estimated} values is "
            "charged 1, shared evenly between the areas, as in AIC. That is rough with few areas. "
            "Use loo, which estimates them again without each area."
        )
    numbers = {"elpd": _log_mean(log_likelihood) - penalty, "effective_parameters": penalty}
    return Score(
        criterion="waic",
        pointwise=_table(fit, sampled, numbers).assign(reliable=~doubtful & fit.diagnostics.ok),
        problems=() if fit.diagnostics.ok else (repr(fit.diagnostics),),
        cautions=tuple(cautions),
        notes=tuple(notes),
    )


def _table(fit: Fit, sampled: np.ndarray, numbers: dict[str, np.ndarray]) -> pd.DataFrame:
    blanked = {name: np.where(sampled, values, np.nan) for name, values in numbers.items()}
    return pd.DataFrame(blanked, index=fit.data.areas)


def _notes(fit: Fit, sampled: np.ndarray) -> list[str]:
    notes = []
    if not sampled.all():
        notes.append(
            f"Nobody was sampled in {named(fit.data, ~sampled)}, so nothing there is scored."
        )
    if fixed := fit.settings["hyperparameters"]:
        notes.append(
            f"The values fixed for {', '.join(fixed)} are taken as known. If they came from these "
            "data, the score is too good."
        )
    return notes
