"""Predictive checks: do data drawn from the model look like the real data?"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.analysis import replicates
from nonignorable.analysis.by_area import check_fit, label_key
from nonignorable.analysis.display import Shown
from nonignorable.common.arguments import check_prob, whole_number
from nonignorable.common.errors import ConvergenceWarning, unknown, warn
from nonignorable.common.progress import progress_bar
from nonignorable.data import access
from nonignorable.data.categories import interleaved
from nonignorable.data.counts import Counts
from nonignorable.data.estimates import Estimates
from nonignorable.data.units import Data
from nonignorable.inference.result import Fit
from nonignorable.models.base import Model
from nonignorable.models.records.continuous.base import UnitModel
from nonignorable.models.registry import as_model

type Statistics = Mapping[str, Callable[[Any], float]]

_LEAST_DRAWS = 20
_BORROWED = (
    "This model's priors are centred and scaled by the data's own regressions, so the replicates "
    "borrow those coefficients, and resemble the data more than the priors alone would make them."
)
_CAVEAT = (
    "Passing cannot establish the missingness mechanism: only what was observed is checked. "
    "Some values fall outside their intervals by chance."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Check(Shown):
    """What `prior_check` and `posterior_check` return.

    Attributes
    ----------
    title
        What was replicated, from which model.
    statistics
        By statistic of the whole data set: its ``observed`` value; the replicates' ``mean`` and
        interval ``lower`` to ``upper``; ``p_value``, the share of them above the observed value,
        with ties counted half; whether that value is ``outside`` the interval; and
        ``diagnostics_ok``.
    replicated_statistics
        The statistics of each replicate, a row for each.
    observed
        By area, and by any period: the quantities that are checked, for any category in turn.
    replicated
        For each of those quantities, a table with a row for each replicate and a column for each
        area. It is blank where a replicate had no respondents.
    prob
        The intervals' probability.
    diagnostics_ok, problems, notes
        As in `Score`.
    """

    title: str
    statistics: pd.DataFrame
    replicated_statistics: pd.DataFrame
    observed: pd.DataFrame
    replicated: dict[str, pd.DataFrame]
    prob: float
    problems: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def diagnostics_ok(self) -> bool:
        return not self.problems

    def summary(self, quantity: str = "direct") -> pd.DataFrame:
        """One of the quantities in `observed`, by area, with the columns of `statistics`."""
        prefix = f"{quantity} "
        if parts := {n.removeprefix(prefix): n for n in self.replicated if n.startswith(prefix)}:
            tables = pd.concat({k: self.summary(n) for k, n in parts.items()}, names=["category"])
            levels = [*range(1, tables.index.nlevels), 0]
            return interleaved(tables, len(parts)).reorder_levels(levels)
        if quantity not in self.replicated:
            raise ValueError(unknown("quantity", quantity, self.replicated))
        table = _against(self.observed[quantity], self.replicated[quantity], self.prob)
        return table.assign(diagnostics_ok=self.diagnostics_ok)

    def _parts(self) -> list[str | pd.DataFrame]:
        tallies = []
        for quantity in self.replicated:
            table = self.summary(quantity)
            tallies.append(f"{quantity} {table['outside'].sum()} of {table['p_value'].count()}")
        return [
            f"{self.title}: {len(self.replicated_statistics):,} replicates, "
            f"{100 * self.prob:g}% intervals",
            *self.problems,
            self.statistics.drop(columns="diagnostics_ok"),
            f"Areas outside their intervals: {', '.join(tallies) or 'nothing varies'}.",
            *(f"Note: {note}" for note in self.notes),
        ]


def prior_check(
    model: Model | str | Fit,
    data: Data | None = None,
    *,
    hyperparameters: Mapping[str, Any] | None = None,
    statistics: Statistics | None = None,
    draws: int = 500,
    prob: float = 0.95,
    seed: int | None = None,
    progress: bool | None = None,
) -> Check:
    """Set the data beside data sets drawn from the priors alone. Nothing is fitted.

    Parameters
    ----------
    model, data
        As in `fit`; the data give the areas, sample sizes and covariates. A fit may stand for
        both, and brings any hyperparameters that were fixed by hand.
    hyperparameters
        Values at which to fix any of the hyperparameters.
    statistics, draws, prob, seed, progress
        As in `posterior_check`.
    """
    fixed = dict(hyperparameters or {})
    if isinstance(model, Fit):
        fixed = {**model.settings["hyperparameters"], **fixed}
        data = model.data if data is None else data
        model = model.model
    elif data is None:
        raise TypeError("Give the data too, as in prior_check(model, counts).")
    model = as_model(model)
    prepared = model.prepare(data)
    _check_options(statistics, draws, prob)
    made = replicates.from_prior(model, prepared, fixed, draws, np.random.default_rng(seed))
    title = f"Prior predictive check of {type(model).__name__}"
    notes = (_BORROWED,) * isinstance(model, UnitModel)
    return _check(title, prepared, made, statistics, draws, prob, progress, (), notes)


def posterior_check(
    fit: Fit,
    *,
    new_areas: bool = True,
    statistics: Statistics | None = None,
    draws: int = 500,
    prob: float = 0.95,
    seed: int | None = None,
    progress: bool | None = None,
) -> Check:
    """Set the data beside data sets drawn from the fitted model.

    Parameters
    ----------
    fit
        The result of `fit` or `load`.
    new_areas
        Whether each replicate draws the areas' own parameters afresh from the fitted hierarchy.
        ``False``, for models of counts, keeps them at their posterior draws. That is a far weaker
        check, since an area's own parameters can follow its counts wherever they lie.
    statistics
        More statistics by name, each a function from `Counts` or `Units` to a number.
    draws
        The number of replicates.
    prob
        The intervals' probability.
    seed, progress
        As in `fit`.

    Examples
    --------
    >>> import nonignorable as ni
    >>> fit = ni.fit("ignorable", ni.datasets.ncs(), seed=1)
    >>> bool(ni.posterior_check(fit, seed=1).statistics.loc["sd of direct", "outside"])
    False
    """
    check_fit(fit)
    _check_options(statistics, draws, prob)
    source = replicates.of_new_areas if new_areas else replicates.of_same_areas
    made = source(fit, draws, np.random.default_rng(seed))
    problems = () if fit.diagnostics.ok else (repr(fit.diagnostics),)
    title = (
        f"Posterior predictive check of {type(fit.model).__name__}, on "
        f"{'new' if new_areas else 'the same'} areas"
    )
    notes = (*(replicates.limits_of_new_areas(fit) if new_areas else ()), _CAVEAT)
    check = _check(title, fit.data, made, statistics, draws, prob, progress, problems, notes)
    for problem in problems:
        warn(problem, ConvergenceWarning)
    return check


def _check_options(statistics: Statistics | None, draws: int, prob: float) -> None:
    check_prob(prob)
    whole_number("draws", draws, _LEAST_DRAWS)
    if statistics is not None and not (
        isinstance(statistics, Mapping) and all(map(callable, statistics.values()))
    ):
        raise TypeError("statistics takes functions by name, as in {'zeros': count_zeros}.")


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)


def _rows(data: Data) -> pd.Index:
    return data.index if isinstance(data, Counts) else data.areas


def _quantities(data: Data) -> dict[str, np.ndarray]:
    """What a survey shows of each area, or of each area and period."""
    if isinstance(data, Estimates):
        return {"direct": data.estimate}
    if data.categories is not None:
        shares: dict[str, np.ndarray] = {}
        for label in data.categories.tolist():
            one = _quantities(data.binary(label))
            shares |= {
                name + (f" {label}" if name != "response_rate" else ""): v
                for name, v in one.items()
            }
        return shares
    if isinstance(data, Counts):
        found = {
            "direct": _ratio(data.positive, data.responded),
            "response_rate": _ratio(data.responded, data.sampled),
        }
        if data.followed_up is not None and data.followed_up_positive is not None:
            found["follow_up"] = _ratio(data.followed_up_positive, data.followed_up)
        return found

    codes, outcome = access.codes(data)[data.responded], data.outcome[data.responded]

    def total(values: np.ndarray | None) -> np.ndarray:
        return np.bincount(codes, values, len(data.areas))

    mean = _ratio(total(outcome), total(None))
    found = {"direct": mean, "response_rate": _ratio(total(None), np.bincount(access.codes(data)))}
    if data.weight is not None:
        weight = data.weight[data.responded]
        found["weighted_direct"] = _ratio(total(weight * outcome), total(weight))
    if not np.isin(outcome, (0, 1)).all():
        centred = outcome - mean[codes]
        found["within_sd"] = np.sqrt(_ratio(total(centred**2), total(None) - 1))
        cubes = _ratio(total(centred**3), total(None))
        found["skewness"] = _ratio(cubes, found["within_sd"] ** 3)
    return found


def _overall(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Statistics across the areas, for each row of the tables."""
    found = {}
    for name, table in tables.items():
        for word, method in (("mean", "mean"), ("sd", "std"), ("least", "min"), ("most", "max")):
            found[f"{word} of {name}"] = getattr(table, method)(axis="columns")
    if "direct" in tables and "response_rate" in tables:
        pair = np.array([tables["direct"], tables["response_rate"]])
        both = np.isfinite(pair).all(axis=0)
        pair = np.where(both, pair, 0)
        centred = both * (pair - _ratio(pair.sum(axis=2), both.sum(axis=1))[..., None])
        scale = np.sqrt((centred**2).sum(axis=2).prod(axis=0))
        correlation = _ratio(centred.prod(axis=0).sum(axis=1), np.where(scale > 1e-12, scale, 0))
        found["correlation of direct and response_rate"] = pd.Series(correlation)
    return pd.DataFrame(found)


def _against(observed: pd.Series, replicated: pd.DataFrame, prob: float) -> pd.DataFrame:
    """Each observed value beside its column of replicates, leaving blanks out."""
    seen, values = observed.to_numpy(), replicated.to_numpy()
    tied = np.isclose(values, seen, rtol=1e-12, atol=0)
    above = ((values > seen) & ~tied).sum(axis=0) + tied.sum(axis=0) / 2
    lower = replicated.quantile((1 - prob) / 2, interpolation="lower").to_numpy()
    upper = replicated.quantile((1 + prob) / 2, interpolation="higher").to_numpy()
    columns = {
        "observed": seen,
        "mean": replicated.mean().to_numpy(),
        "lower": lower,
        "upper": upper,
        "p_value": _ratio(above, replicated.count().to_numpy() * ~np.isnan(seen)),
        "outside": (seen < lower) | (seen > upper),
    }
    return pd.DataFrame(columns, index=observed.index)


def _check(
    title: str,
    data: Data,
    made: Iterator[Data],
    statistics: Statistics | None,
    draws: int,
    prob: float,
    progress: bool | None,
    problems: tuple[str, ...],
    notes: tuple[str, ...],
) -> Check:
    def own(each: Data) -> dict[str, float]:
        return {name: float(function(each)) for name, function in (statistics or {}).items()}

    # The real data are the first row of each table, so they get just what the replicates get.
    rows, seen, extra = _rows(data), _quantities(data), [own(data)]
    stacks = {name: np.full((draws + 1, len(rows)), np.nan) for name in seen}
    places = {label_key(label): at for at, label in enumerate(rows)}
    with progress_bar(progress) as report:
        for number, replicate in enumerate(made, 1):
            report("Replicating", number / draws)
            columns: Any = slice(None)
            if not _rows(replicate).equals(rows):
                columns = [places[label_key(label)] for label in _rows(replicate)]
            for name, values in _quantities(replicate).items():
                if name in stacks:
                    stacks[name][number, columns] = values
            extra.append(own(replicate))

    tables = {}
    for name, stack in stacks.items():
        stack[0] = seen[name]
        # What the model takes as given, or does not replicate, would pass any check.
        if not ((stack == stack[0]) | np.isnan(stack)).all():
            tables[name] = pd.DataFrame(stack, columns=rows)
    overall = _overall(tables).reindex(range(draws + 1)).assign(**pd.DataFrame(extra))
    overall = overall.rename_axis(columns="statistic")

    def rest(table: pd.DataFrame) -> pd.DataFrame:
        return table.iloc[1:].set_axis(pd.RangeIndex(draws, name="replicate"))

    return Check(
        title=title,
        statistics=_against(overall.iloc[0], rest(overall), prob).assign(
            diagnostics_ok=not problems
        ),
        replicated_statistics=rest(overall),
        observed=pd.DataFrame({name: seen[name] for name in tables}, index=rows),
        replicated={name: rest(table) for name, table in tables.items()},
        prob=prob,
        problems=problems,
        notes=notes,
    )
