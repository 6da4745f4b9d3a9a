"""Ranking fits of the same data by how well they predict an area that they have not seen."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from nonignorable.analysis import leave_out, scores
from nonignorable.analysis.by_area import check_fit, label_key
from nonignorable.analysis.display import as_html, as_text
from nonignorable.analysis.leave_out import Refit
from nonignorable.analysis.scores import Lift, Score
from nonignorable.common.errors import (
    ConvergenceWarning,
    DataError,
    EstimateWarning,
    listing,
    unknown,
    warn,
)
from nonignorable.common.progress import Report, progress_bar
from nonignorable.common.threads import using_cores
from nonignorable.data import access
from nonignorable.data.categories import categories_of
from nonignorable.data.columns import label_list, label_text
from nonignorable.data.effective import EffectiveCounts
from nonignorable.data.estimates import Estimates
from nonignorable.data.units import Data, Units
from nonignorable.inference.fitting import run
from nonignorable.inference.result import Fit
from nonignorable.models import traits
from nonignorable.models.records.binned.base import SelectionModel

_SMALL_DIFFERENCE = 4.0
"""Models this close predict much alike, and the standard error of their difference is too small."""


class Comparison(pd.DataFrame):
    """The table that `compare` returns, which prints with what a reader must know of it."""

    _metadata: ClassVar = ["criterion", "notes", "scores", "pointwise"]

    criterion: str = ""
    notes: tuple[str, ...] = ()
    scores: Mapping[Any, Score] | None = None
    pointwise: pd.DataFrame | None = None

    @property
    def _constructor(self) -> type["Comparison"]:
        return Comparison

    def __repr__(self) -> str:
        return as_text([pd.DataFrame(self), *self.notes])

    def _repr_html_(self) -> str:
        return as_html([pd.DataFrame(self), *self.notes])


def compare(
    fits: Mapping[str, Fit] | Iterable[Fit],
    *,
    criterion: str = "loo",
    refit: Refit = True,
    cores: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Rank fits of the same data by their predictions of each area from the others.

    A better score cannot establish the missingness mechanism: it judges only what was observed.

    Parameters
    ----------
    fits
        Fits by name, or a list of fits of different models. Their rows may be in any order.
    criterion
        ``"loo"`` or ``"waic"``.
    refit, cores, progress
        As in `loo`.

    Returns
    -------
    pandas.DataFrame
        By model, best first: ``elpd`` and its ``se``; ``elpd_diff``, the difference from the best
        (zero or negative), and its ``diff_se``; ``effective_parameters``; the numbers of areas
        ``refitted`` and ``unreliable``; and ``diagnostics_ok``. The table also has the attributes
        ``criterion``, ``notes``, ``scores`` (each fit's `Score`) and ``pointwise`` (elpd by area
        and model).

    Raises
    ------
    DataError
        If the fits are of different data.
    ValueError
        If the models' likelihoods are of different things.

    Examples
    --------
    >>> import nonignorable as ni
    >>> fits = [ni.fit(name, ni.datasets.ncs(), seed=1) for name in ("stasny", "ignorable")]
    >>> list(ni.compare(fits).index)
    ['ignorable', 'stasny']
    """
    with using_cores(cores), progress_bar(progress) as report:
        table = ranked(fits, criterion, refit, report)
    for name, score in (table.scores or {}).items():
        for problem in score.problems:
            warn(f"{name}: {problem}", ConvergenceWarning)
        for caution in score.cautions:
            warn(f"{name}: {caution}", EstimateWarning)
    return table


def ranked(
    given: Mapping[str, Fit] | Iterable[Fit], criterion: str, refit: Refit, report: Report
) -> Comparison:
    """`compare`, without warning."""
    if criterion not in scores.CRITERIA:
        raise ValueError(unknown("criterion", criterion, scores.CRITERIA))
    fits, unclustered = _on_independent_records(by_name(given), report)
    fits, replaced = _on_plain_counts(fits, report)
    names = list(fits)
    for at, name in enumerate(names):
        leave_out.area_log_likelihood(fits[name])
        for earlier in names[:at]:
            if difference := _difference(fits[earlier].data, fits[name].data):
                raise DataError(
                    f"{earlier!r} and {name!r} were fitted to different data, so their scores "
                    f"cannot be compared: {difference}."
                )
    richest, lifts = _common_likelihood(fits)

    found = {
        name: scores.leave_one_out(fit, refit, report, lifts.get(name))
        if criterion == "loo"
        else scores.widely_applicable(fit, lifts.get(name))
        for name, fit in fits.items()
    }
    areas = fits[names[0]].data.areas
    columns = [
        _aligned(found[name].pointwise["elpd"].to_numpy(), fits[name].data.areas, areas)
        for name in names
    ]
    models = pd.Index(names, name="model", tupleize_cols=False)
    pointwise = pd.DataFrame(np.column_stack(columns), index=areas, columns=models)
    pointwise = pointwise.iloc[:, np.argsort(-pointwise.sum().to_numpy(), kind="stable")]
    gaps = pointwise.sub(pointwise.iloc[:, 0], axis="index")
    ordered = [found[name] for name in pointwise.columns]
    table = Comparison(
        {
            "elpd": pointwise.sum(),
            "se": pointwise.apply(scores.total_error),
            "elpd_diff": gaps.sum(),
            "diff_se": gaps.apply(scores.total_error),
            "effective_parameters": [score.effective_parameters for score in ordered],
            "refitted": [int(np.sum(score.pointwise.get("refitted", 0))) for score in ordered],
            "unreliable": [
                int((~score.pointwise["reliable"] & score.pointwise["elpd"].notna()).sum())
                for score in ordered
            ],
            "diagnostics_ok": [score.diagnostics_ok for score in ordered],
        },
        index=pointwise.columns,
    )
    table.criterion, table.scores, table.pointwise = criterion, found, pointwise
    table.notes = _notes(table, found, traits.scoring(fits[richest].model).what, list(lifts))
    if replaced:
        table.notes += (
            f"Effective counts cannot be scored against records or plain counts, so "
            f"{listing(replaced)} was fitted again to the plain counts, which ignore the design.",
        )
    if unclustered:
        table.notes += (
            f"Scores that a design effect divides cannot be set against others, so "
            f"{listing(unclustered)} was fitted again with clusters=False.",
        )
    return table


def _on_independent_records(
    fits: dict[str, Fit], report: Report
) -> tuple[dict[str, Fit], list[str]]:
    """The fits, with those that divide their scores for clusters made again, unless all do."""
    divided = {
        name: replace(fit.model, clusters=False)
        for name, fit in fits.items()
        if isinstance(fit.model, SelectionModel) and fit.model.clusters
        if isinstance(fit.data, Units) and fit.data.cluster is not None
    }
    names = list(divided) if len(divided) < len(fits) else []
    return fits | {k: run(divided[k], fits[k].data, fits[k].settings, report) for k in names}, names


def _on_plain_counts(fits: dict[str, Fit], report: Report) -> tuple[dict[str, Fit], list[str]]:
    """The fits, with any of effective counts made again if only its plain counts match the rest."""
    others = [fit.data for fit in fits.values() if not isinstance(fit.data, EffectiveCounts)]
    again = {
        name: run(fit.model, access.plain(fit.data), fit.settings, report)
        for name, fit in fits.items()
        if others
        and isinstance(fit.data, EffectiveCounts)
        and _difference(fit.data, others[0])
        and not _difference(access.plain(fit.data), others[0])
    }
    return fits | again, list(again)


def by_name(given: Mapping[str, Fit] | Iterable[Fit]) -> dict[str, Fit]:
    listed = [given] if isinstance(given, Fit) else list(given)
    for fit in given.values() if isinstance(given, Mapping) else listed:
        check_fit(fit)
    if len(listed) < 2:
        raise ValueError("Give at least two fits, as in compare({'a': fit_a, 'b': fit_b}).")
    if isinstance(given, Mapping):
        return dict(given)
    fits = {fit.model.name: fit for fit in listed if isinstance(fit, Fit)}
    if len(fits) < len(listed):
        raise ValueError("Two fits are of one model. Name them, as in {'a': fit_a, 'b': fit_b}.")
    return fits


def _aligned(values: np.ndarray, areas: pd.Index, wanted: pd.Index) -> np.ndarray:
    """The values in the order of `wanted`, blank for an unsampled area that `areas` lacks."""
    by_label = dict(zip(map(label_key, areas), values, strict=True))
    return np.array([by_label.get(label_key(label), np.nan) for label in wanted])


def _observations(data: Data, columns: list[np.ndarray]) -> dict[tuple[str, ...], np.ndarray]:
    """What was observed in each sampled area and period, in an order that ignores the rows'."""
    rows: dict[tuple[str, ...], list[int]] = {}
    keys = [label_key(label) for label in data.areas]
    periods = [()] * len(data) if data.period is None else list(map(label_key, data.period))
    for at in (
        range(len(data)) if isinstance(data, Units) else np.flatnonzero(data.sampled).tolist()
    ):
        rows.setdefault(keys[access.codes(data)[at]] + periods[at], []).append(at)
    table = np.column_stack(columns)
    return {key: table[at][np.lexsort(table[at].T[::-1])] for key, at in rows.items()}


def _labels(data: Data) -> list[str]:
    return [] if (categories := categories_of(data)) is None else list(map(str, categories))


def _difference(first: Data, second: Data) -> str | None:
    """How the observations differ, if they do.

    Covariates may differ, and one side may lack weights or a follow-up: using those is a choice.
    """
    if isinstance(first, Estimates) != isinstance(second, Estimates):
        return "only one of them is a table of estimates"
    if isinstance(first, Estimates) and isinstance(second, Estimates):
        what, roles = "estimates", ["estimate", "se", "sample_size", "df"]
        one, other = (
            _observations(data, [getattr(data, r) for r in roles if getattr(data, r) is not None])
            for data in (first, second)
        )
    elif _labels(first) != _labels(second):
        return "their categories are not the same, in the same order"
    elif isinstance(first, Units) and isinstance(second, Units):
        what, mine, theirs = "records", [first.outcome], [second.outcome]
        if first.weight is not None and second.weight is not None:
            mine.append(first.weight / first.weight.max())
            theirs.append(second.weight / second.weight.max())
        one, other = _observations(first, mine), _observations(second, theirs)
    else:
        tables = [data.counts() if isinstance(data, Units) else data for data in (first, second)]
        answers = "positive" if tables[0].categories is None else "answers"
        what, roles = "counts", ["sampled", "responded", answers]
        if all(counts.followed_up is not None for counts in tables):
            roles += ["followed_up", f"followed_up_{answers}"]
        columns = [np.column_stack([getattr(c, role) for role in roles]) for c in tables]
        one, other = (_observations(c, list(v.T)) for c, v in zip(tables, columns, strict=True))
    if alone := sorted(one.keys() ^ other.keys()):
        return f"only one of them has {label_list(alone)}"
    tolerance = 0.0 if what == "counts" else 1e-9
    changed = [
        label_text(key)
        for key, values in one.items()
        if values.shape != other[key].shape
        or not np.allclose(values, other[key], rtol=tolerance, atol=0, equal_nan=True)
    ]
    return f"the {what} differ in {listing(changed)}" if changed else None


def _common_likelihood(fits: dict[str, Fit]) -> tuple[str, dict[str, Lift]]:
    """The fit whose likelihood all can be put on, and what that adds to each simpler one."""
    for name, fit in fits.items():
        others = {
            k: v
            for k, v in fits.items()
            if traits.scoring(v.model).what != traits.scoring(fit.model).what
        }
        lifts = {k: lift for k, other in others.items() if (lift := _lift(fit, other))}
        if len(lifts) == len(others):
            return name, lifts
    told = "; ".join(
        f"{name!r} scores {traits.scoring(fit.model).what}" for name, fit in fits.items()
    )
    raise ValueError(f"These likelihoods are of different things, and cannot be compared: {told}.")


def _lift(richer: Fit, simpler: Fit) -> Lift | None:
    """Add what only the richer model scores, and take away what only the simpler one does."""
    added = traits.scoring(richer.model).lift(richer.data, simpler.model, simpler.data)
    if added is None:
        return None
    constant = np.nan_to_num(_aligned(added, richer.data.areas, simpler.data.areas))[:, None, None]

    def lift(draws: xr.Dataset) -> np.ndarray:
        unscored = traits.scoring(richer.model).unscored(simpler.model, simpler.data, draws)
        if unscored is None:
            return constant
        return constant - unscored.transpose("area", "chain", "draw").values

    return lift


def _notes(
    table: Comparison, found: dict[str, Score], scored: str, lifted: list[str]
) -> tuple[str, ...]:
    notes = [f"{scores.CRITERIA[table.criterion]}, scoring {scored}. Higher is better."]
    if lifted:
        notes.append(
            f"The score of {listing(lifted)} was put on that likelihood, so it differs from "
            "the score of the fit alone."
        )
    rest = table.iloc[1:]
    close = rest.index[-rest["elpd_diff"] < np.maximum(2 * rest["diff_se"], _SMALL_DIFFERENCE)]
    if len(close):
        notes.append(
            f"These data do not separate {listing(close)} from {str(table.index[0])!r}: the "
            f"difference is under {_SMALL_DIFFERENCE:g}, or under two standard errors."
        )
    remarks: dict[str, list[str]] = {}
    for name, score in found.items():
        for remark in (*score.problems, *score.cautions, *score.notes):
            remarks.setdefault(remark, []).append(str(name))
    notes += [f"{', '.join(names)}: {remark}" for remark, names in remarks.items()]
    return (*notes, scores.CAVEAT)
