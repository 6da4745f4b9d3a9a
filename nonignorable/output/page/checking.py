"""Fitting, scoring and checking a report's models, whatever the kind of outcome."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd

from nonignorable.analysis.checks import Check, posterior_check
from nonignorable.analysis.comparison import Comparison, ranked
from nonignorable.analysis.residuals import deleted_residuals
from nonignorable.common.errors import ConvergenceWarning, DataWarning, EstimateWarning
from nonignorable.common.progress import Report
from nonignorable.data.counts import Counts
from nonignorable.data.effective import EffectiveCounts
from nonignorable.data.units import Units
from nonignorable.inference.fitting import fit
from nonignorable.inference.result import Fit
from nonignorable.models.base import Model
from nonignorable.models.counts.repeated import Repeated
from nonignorable.models.records.multilevel import Multilevel
from nonignorable.output.page.plan import Plan

_MOST_COMPARED = 500
_MOST_FOR_RESIDUALS = 100
_MOST_REPLICATED_ROWS = 100_000
_REPLICATES = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Checked:
    """The fits by label with the main one first, and what speaks for or against them."""

    fits: dict[str, Fit]
    retried: tuple[str, ...]
    comparisons: list[Comparison]
    check: Check | None
    residuals: pd.DataFrame | None
    problems: tuple[str, ...]
    left_out: tuple[str, ...]

    @property
    def lead(self) -> str:
        return next(iter(self.fits))

    @property
    def failed(self) -> list[str]:
        return [label for label, each in self.fits.items() if not each.diagnostics.ok]

    @property
    def cautions(self) -> dict[str, list[str]]:
        """Each of the fits' notes once, with the models that make it."""
        notes: dict[str, list[str]] = {}
        for label, each in self.fits.items():
            for note in each.notes:
                notes.setdefault(note, []).append(label)
        return notes

    @property
    def misfits(self) -> list[str]:
        """Statistics of the data beyond every replicate from the main model."""
        if self.check is None:
            return []
        p_values = self.check.statistics["p_value"]
        return list(p_values.index[p_values.isin([0, 1])])


@contextmanager
def keeping_warnings() -> Iterator[list[str]]:
    """Gather the warnings that belong on the page. It has its own place for failed diagnostics."""
    kept: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", ConvergenceWarning)
        for category in (DataWarning, EstimateWarning):
            warnings.simplefilter("always", category)
        yield kept
    for each in caught:
        if each.category in (DataWarning, EstimateWarning):
            kept.append(str(each.message))
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def fit_and_check(plan: Plan, settings: Mapping[str, Any], report: Report) -> Checked:
    """Fit the planned models, score them against each other, and check the main one."""
    fits, retried, steps = {}, [], len(plan.models) + 2
    for done, (label, model) in enumerate(plan.models.items()):
        report(f"Fitting {label}", done / steps)
        fits[label], again = _fit(model, plan, settings)
        retried += [label] * again
    report("Comparing the models", (steps - 2) / steps)
    left_out, lead = list(plan.left_out), next(iter(fits.values()))
    comparisons = _comparisons(fits, left_out, report)
    report("Checking the fit", (steps - 1) / steps)
    check, residuals = _checks(lead, left_out)
    problems = [
        f"{label}: {problem}"
        for label, each in fits.items()
        for problem in each.diagnostics.problems
    ]
    problems += [
        f"Comparison, {label}: {problem}"
        for table in comparisons
        for label, score in (table.scores or {}).items()
        for problem in score.problems
        if fits[label].diagnostics.ok
    ]
    if residuals is not None and lead.diagnostics.ok and not residuals["diagnostics_ok"].all():
        problems.append("Deleted residuals: a refit without one area failed. Take more draws.")
    return Checked(
        fits=fits,
        retried=tuple(retried),
        comparisons=comparisons,
        check=check,
        residuals=residuals,
        problems=tuple(problems),
        left_out=tuple(left_out),
    )


def _fit(model: Model, plan: Plan, settings: Mapping[str, Any]) -> tuple[Fit, bool]:
    """Fit; and if that fails its checks though the user chose no length, once more at length."""
    data = plan.data_for(model)
    first = fit(model, data, **settings, progress=False)
    if first.diagnostics.ok or settings.keys() & {"draws", "chains"}:
        return first, False
    if len(data.areas) > _MOST_COMPARED:
        return first, False
    longer: dict[str, Any] = {"draws": 3 * first.settings["draws"]}
    if first.diagnostics.divergences:
        longer["target_accept"] = 0.99
    return fit(model, data, **(longer | dict(settings)), progress=False), True


def _comparisons(fits: dict[str, Fit], left_out: list[str], report: Report) -> list[Comparison]:
    """One for each set of fits of the same data: the latest period or all, records or counts."""
    tables = []
    groups: dict[tuple[bool, ...], dict[str, Fit]] = {}
    for label, each in fits.items():
        apart = isinstance(each.data, Units) and isinstance(
            next(iter(fits.values())).data, EffectiveCounts
        )
        kinds = (isinstance(each.model, kind) for kind in (Repeated, Multilevel))
        groups.setdefault((*kinds, apart), {})[label] = each
    for _, group in sorted(groups.items()):
        if len(group) < 2:
            continue
        if len(next(iter(group.values())).data.areas) > _MOST_COMPARED:
            left_out.append(f"Models are not scored beyond {_MOST_COMPARED} areas, for the cost.")
            continue
        try:
            tables.append(ranked(group, "loo", True, report))
        except ValueError as error:
            left_out.append(f"The models could not be scored. {error}")
    return tables


def _checks(lead: Fit, left_out: list[str]) -> tuple[Check | None, pd.DataFrame | None]:
    check = residuals = None
    if len(lead.data) > _MOST_REPLICATED_ROWS:
        left_out.append(f"No predictive check is made beyond {_MOST_REPLICATED_ROWS:,} records.")
    else:
        seed = lead.settings["seed"]
        check = posterior_check(lead, draws=_REPLICATES, seed=seed, progress=False)
    if isinstance(lead.data, Counts) and lead.data.period is None and lead.data.categories is None:
        if len(lead.data) > _MOST_FOR_RESIDUALS:
            left_out.append(f"Deleted residuals are left out beyond {_MOST_FOR_RESIDUALS} areas.")
        elif (lead.data.sampled > 0).sum() > 1:
            residuals = deleted_residuals(lead, progress=False)
    return check, residuals
