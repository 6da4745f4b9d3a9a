"""Nandram and Choi's checks: deleted residuals, and whether they go with ignorability."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import CubicSpline
from scipy.special import expit, logit, logsumexp, softmax
from scipy.stats import fisher_exact

from nonignorable.analysis import leave_out
from nonignorable.analysis.by_area import check_fit
from nonignorable.analysis.display import Shown
from nonignorable.analysis.leave_out import Refit
from nonignorable.common.errors import ConvergenceWarning, warn
from nonignorable.common.progress import Report, progress_bar
from nonignorable.common.threads import using_cores
from nonignorable.data import access
from nonignorable.data.categories import refuse_categories
from nonignorable.data.counts import Counts
from nonignorable.inference.idata import all_draws
from nonignorable.inference.result import Fit
from nonignorable.models import traits

_MOST_DRAWS = 600
_FIRST_SHARES = np.sin(np.linspace(0, np.pi / 2, 9)) ** 2
_REFINEMENTS = ((0.002, 0.1, 0.5, 0.9, 0.998), (0.02, 0.3, 0.7, 0.98), (1e-4, 0.2, 0.8, 0.9999))
"""The quantiles of the latest estimate at which each further round evaluates the likelihood."""


def deleted_residuals(
    fit: Fit, *, refit: Refit = True, cores: int | None = None, progress: bool | None = None
) -> pd.DataFrame:
    """How far each area's respondents lie from what the other areas predict of them.

    The prediction is of the share of positives, given how many were sampled and how many
    responded. The area is left out as in `loo`, with its own parameters integrated out.

    Parameters
    ----------
    fit
        A fit to counts of one period.
    refit, cores, progress
        As in `loo`.

    Returns
    -------
    pandas.DataFrame
        By area: the share ``direct``, its ``expected`` value and ``sd``, the standardised
        ``residual``, ``pit`` (the chance of a lower share, with half of the chance of the same),
        ``pareto_k``, ``refitted`` and ``diagnostics_ok``. An area with no respondents is blank.

    References
    ----------
    Nandram and Choi, "Bayes empirical Bayes estimation of a proportion under nonignorable
    nonresponse", section 4.1.
    """
    return _residuals(fit, refit, cores, progress)[0]


def _residuals(
    fit: Fit, refit: Refit, cores: int | None, progress: bool | None
) -> tuple[pd.DataFrame, list[str]]:
    log_likelihood = leave_out.area_log_likelihood(fit)
    refuse_categories(fit.data)
    counts = fit.data
    if not isinstance(counts, Counts) or len(counts) != len(counts.areas):
        raise ValueError(
            f"Deleted residuals need a model of one row of counts for each area, which "
            f"{type(fit.model).__name__} is not. See ni.loo(fit).pointwise or ni.posterior_check."
        )
    heard = counts.responded > 0
    weights = [leave_out.weigh(area) for area in log_likelihood * heard[:, None, None]]
    areas = [area for area in leave_out.to_refit(fit, weights, refit) if heard[area]]
    refitted, unsound = np.isin(np.arange(len(counts)), areas), np.zeros(len(counts), dtype=bool)
    moments = np.full((len(counts), 3), np.nan)
    with using_cores(cores), progress_bar(progress) as report:
        if (rest := np.flatnonzero(heard & ~refitted)).size:
            log_weights = np.array([weights[area].log for area in rest])
            moments[rest] = _reweighted(fit, counts, rest, log_weights, report)
        for area in areas:
            step = leave_out.step(report, fit, areas, area)
            without, sound = leave_out.refit_without(fit, area, step)
            moments[area], unsound[area] = _refitted(fit, counts, area, without, step), not sound

    high = ~refitted & ~np.array([area.reliable for area in weights])
    problems = leave_out.problems(fit, unsound, high)
    for problem in problems:
        warn(problem, ConvergenceWarning)
    direct = counts.positive / np.where(heard, counts.responded, np.nan)
    expected, sd, pit = moments.T
    with np.errstate(divide="ignore", invalid="ignore"):
        residual = np.where(direct == expected, 0.0, (direct - expected) / sd)
    columns = {
        "direct": direct,
        "expected": expected,
        "sd": sd,
        "residual": residual,
        "pit": pit,
        "pareto_k": [area.pareto_k for area in weights],
        "refitted": refitted,
        "diagnostics_ok": ~(unsound | high) & fit.diagnostics.ok,
    }
    return pd.DataFrame(columns, index=counts.areas), problems


def _thinned(fit: Fit, log_weights: np.ndarray) -> tuple[xr.Dataset, np.ndarray]:
    """Fewer draws, as one chain, that keep those heavy in any row of weights; and their weights."""
    draws = all_draws(fit.idata)
    chances = softmax(log_weights.max(axis=0))
    points = (np.arange(_MOST_DRAWS) + 0.5) / _MOST_DRAWS
    kept, times = np.unique(np.searchsorted(np.cumsum(chances), points), return_counts=True)
    return leave_out.take(draws, kept), log_weights[:, kept] + np.log(times / chances[kept])


def _reweighted(
    fit: Fit, counts: Counts, areas: np.ndarray, log_weights: np.ndarray, report: Report
) -> np.ndarray:
    draws, kept_weights = _thinned(fit, log_weights)

    def log_chance(other: Counts) -> np.ndarray:
        values = fit.model.log_likelihood(other, draws)
        assert values is not None
        return logsumexp(values.transpose("area", ...).values[areas, 0] + kept_weights, axis=1)

    return _predict(counts, areas, log_chance, report)


def _refitted(fit: Fit, counts: Counts, area: int, without: Fit, report: Report) -> np.ndarray:
    sizes = without.idata["posterior"].sizes
    draws, log_weights = _thinned(without, np.zeros((1, sizes["chain"] * sizes["draw"])))

    def log_chance(other: Counts) -> np.ndarray:
        values = traits.scoring(fit.model).held_out(other, area, draws)
        assert values is not None
        return logsumexp(values.values.ravel() + log_weights, axis=1)

    return _predict(counts, np.array([area]), log_chance, report)[0]


def _predict(
    counts: Counts, areas: np.ndarray, log_chance: Callable[[Counts], np.ndarray], report: Report
) -> np.ndarray:
    """By area, the mean and sd of the predicted share, and the observed share's place in it.

    `log_chance` gives each area's predictive probability had it other counts. Its log is smooth
    in the number of positives, so some two dozen values of that number trace the whole curve.
    """
    responded, seen = counts.responded[areas], counts.positive[areas]
    if counts.followed_up is not None:  # It would tell of the area's own parameters.
        counts = access.with_counts(
            counts, followed_up=0 * counts.sampled, followed_up_positive=0 * counts.sampled
        )
    tried: list[np.ndarray] = []
    found: list[np.ndarray] = []
    ends = np.minimum(responded, [np.full(len(areas), 2), np.sqrt(responded)])
    first = np.round([seen, *np.outer(_FIRST_SHARES, responded), *ends, *(responded - ends)])
    total = len(first) + sum(map(len, _REFINEMENTS))

    def curves(candidates: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        for candidate in candidates.astype(np.int64):
            report("Predicting each area", len(tried) / total)
            positive = counts.positive.copy()
            positive[areas] = candidate
            tried.append(candidate)
            found.append(log_chance(access.with_counts(counts, positive=positive)))
        return list(map(_distribution, np.transpose(tried), np.transpose(found), responded))

    latest = curves(first)
    for probs in _REFINEMENTS:
        quantiles = [at[np.searchsorted(np.cumsum(mass), probs)] for at, mass in latest]
        latest = curves(np.transpose(quantiles))

    moments = []
    for (at, mass), size, observed in zip(latest, responded, seen, strict=True):
        mean = mass @ at
        pit = mass[at < observed].sum() + mass[at == observed].sum() / 2
        moments.append((mean / size, np.sqrt(mass @ (at - mean) ** 2) / size, pit))
    return np.array(moments)


def _distribution(
    tried: np.ndarray, log_chances: np.ndarray, responded: int
) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers of positives, and the probability that each stands for."""
    possible = np.isfinite(log_chances)
    nodes, first = np.unique(tried[possible], return_index=True)
    if len(nodes) == 1:
        return nodes, np.ones(1)
    # On the logit scale the curve has straight tails, and even steps resolve a spike at either end.
    knots = logit((nodes + 0.5) / (responded + 1))
    at = np.unique(np.round(expit(np.linspace(knots[:-1], knots[1:], 200)) * (responded + 1) - 0.5))
    widths = np.diff(np.concatenate([[at[0] - 0.5], (at[1:] + at[:-1]) / 2, [at[-1] + 0.5]]))
    curve = CubicSpline(knots, log_chances[possible][first])
    return at, softmax(curve(logit((at + 0.5) / (responded + 1))) + np.log(widths))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IgnorabilityTest(Shown):
    """What `ignorability_test` returns.

    Attributes
    ----------
    table
        The numbers of areas, by whether they are flagged as nonignorable and by their fit.
    p_value, p_greater, p_less
        Fisher's exact test: two-sided, and for flagged areas fitting worse, or better.
    areas
        By area: the ``residual``, ``prob_below_one`` (that positives respond less often than
        negatives), and the flags ``poor_fit`` and ``nonignorable``.
    diagnostics_ok, problems, notes
        As in `Score`.
    """

    table: pd.DataFrame
    p_value: float
    p_greater: float
    p_less: float
    areas: pd.DataFrame
    problems: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def diagnostics_ok(self) -> bool:
        return not self.problems

    def _parts(self) -> list[str | pd.DataFrame]:
        heading = (
            f"Fisher's exact test of fit against ignorability: p = {self.p_value:.3f} (two-sided), "
            f"{self.p_greater:.3f} (flagged areas fit worse)"
        )
        return [heading, *self.problems, self.table, *(f"Note: {note}" for note in self.notes)]


def ignorability_test(
    fit: Fit,
    *,
    limit: float = 2.0,
    level: float = 0.05,
    two_sided: bool = True,
    refit: Refit = True,
    cores: int | None = None,
    progress: bool | None = None,
) -> IgnorabilityTest:
    """Test whether the model fits worse in the areas where it finds nonresponse nonignorable.

    This is no test of whether nonresponse is ignorable, which respondents alone cannot tell.

    Parameters
    ----------
    fit
        A fit with separate response rates for positives and negatives in each area.
    limit
        An area fits poorly if its deleted residual is further than this from zero.
    level, two_sided
        An area is flagged if the probability that positives respond less often than negatives is
        at most `level` or, if `two_sided`, at least ``1 - level``. The paper's rule is one-sided.
    refit, cores, progress
        As in `loo`.

    References
    ----------
    Nandram and Choi, "Bayes empirical Bayes estimation of a proportion under nonignorable
    nonresponse", section 4.2.
    """
    check_fit(fit)
    refuse_categories(fit.data)
    if not 0 < level < 0.5:
        raise ValueError(f"level must lie between 0 and 0.5, such as 0.05, not {level!r}.")
    if not limit > 0:
        raise ValueError(f"limit must be positive, such as 2, not {limit!r}.")
    posterior = fit.idata["posterior"].to_dataset()
    if not {"response_positive", "response_negative"} <= set(posterior.data_vars):
        raise ValueError(
            f"{type(fit.model).__name__} gives no area its own response rates for positives and "
            "negatives, so it cannot flag one as nonignorable. Fit Expansion or Stasny."
        )
    residuals, problems = _residuals(fit, refit, cores, progress)
    below = posterior["response_positive"] < posterior["response_negative"]
    chance = below.mean(("chain", "draw")).values
    areas = residuals[["residual"]].assign(
        prob_below_one=chance,
        poor_fit=residuals["residual"].abs() > limit,
        nonignorable=(chance <= level) | (two_sided & (chance >= 1 - level)),
    )
    return _cross(areas, limit, problems)


def _cross(areas: pd.DataFrame, limit: float, problems: list[str]) -> IgnorabilityTest:
    used = areas[areas["residual"].notna()]
    cells = np.bincount(2 * used["nonignorable"] + used["poor_fit"], minlength=4).reshape(2, 2)
    notes = ["This does not test whether nonresponse is ignorable: respondents alone cannot tell."]
    if not (cells.sum(axis=0).all() and cells.sum(axis=1).all()):
        notes.append("A row or a column is empty, so the test could not have found anything.")
    if len(used) < len(areas):
        notes.append(f"Areas with no respondents are left out: {len(areas) - len(used)} of them.")
    p = {side: float(fisher_exact(cells, side).pvalue) for side in ("two-sided", "greater", "less")}
    return IgnorabilityTest(
        table=pd.DataFrame(
            cells,
            index=["not flagged", "flagged as nonignorable"],
            columns=[f"|residual| <= {limit:g}", f"|residual| > {limit:g}"],
        ),
        p_value=p["two-sided"],
        p_greater=p["greater"],
        p_less=p["less"],
        areas=areas,
        problems=tuple(problems),
        notes=tuple(notes),
    )
