"""Everything that a report computes. Nothing here knows of the page."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.analysis.by_area import AreaDraws, positions
from nonignorable.analysis.checks import Check, posterior_check
from nonignorable.analysis.comparison import Comparison, ranked
from nonignorable.analysis.residuals import deleted_residuals
from nonignorable.analysis.sensitivity import tipping_points
from nonignorable.classical.combine import combine_surveys
from nonignorable.classical.direct import direct
from nonignorable.classical.effective import as_counts
from nonignorable.common.errors import ConvergenceWarning, DataWarning, EstimateWarning
from nonignorable.common.progress import Report
from nonignorable.data import access, design
from nonignorable.data.counts import Counts
from nonignorable.data.effective import EffectiveCounts
from nonignorable.data.units import Units
from nonignorable.inference.fitting import fit
from nonignorable.inference.result import Fit
from nonignorable.inference.summary import summarise
from nonignorable.models.base import Model
from nonignorable.models.counts.repeated import Repeated
from nonignorable.models.parts.shift import sources
from nonignorable.models.records.multilevel import Multilevel
from nonignorable.output._limits import limits
from nonignorable.output.page import published
from nonignorable.output.page.plan import Plan, plain_counts

BASES = ("data", "every_model", "depends", "unclear", "failed_fit")

_MOST_COMPARED = 500
_MOST_FOR_RESIDUALS = 100
_MOST_REPLICATED_ROWS = 100_000
_REPLICATES = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """A report's results. Tables are by area, and of the latest period unless they say otherwise.

    `observed` has the counts, the ``direct`` share, and the columns of `limits`; `size` is what
    each area counts for across the sample. `overall` is by model, and `sides` by area and model.
    """

    plan: Plan
    prob: float
    threshold: float
    threshold_given: bool
    observed: pd.DataFrame
    size: np.ndarray
    fits: dict[str, Fit]
    retried: tuple[str, ...]
    estimates: dict[str, pd.DataFrame]
    overall: pd.DataFrame
    sides: pd.DataFrame
    conclusions: pd.DataFrame
    tipping: pd.DataFrame | None
    combined: pd.DataFrame | None
    comparisons: list[Comparison]
    check: Check | None
    residuals: pd.DataFrame | None
    problems: tuple[str, ...]
    left_out: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def lead(self) -> str:
        return next(iter(self.fits))


def find(
    plan: Plan, threshold: float | None, prob: float, settings: Mapping[str, Any], report: Report
) -> Findings:
    """Fit and check the planned models. What would have been warnings is kept for the page."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", ConvergenceWarning)
        for category in (DataWarning, EstimateWarning):
            warnings.simplefilter("always", category)
        found = _find(plan, threshold, prob, settings, report)
    ours = [each for each in caught if each.category in (DataWarning, EstimateWarning)]
    for each in caught:
        if each not in ours:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    designed = next(iter(found["fits"].values())).data.notes
    notes = dict.fromkeys([*plan.data.notes, *designed, *(str(each.message) for each in ours)])
    return Findings(plan=plan, prob=prob, notes=tuple(notes), **found)


def _find(
    plan: Plan, threshold: float | None, prob: float, settings: Mapping[str, Any], report: Report
) -> dict[str, Any]:
    observed, size = _observed(plan, prob)
    mean = respondents_share(plan)
    level = _round_share(mean) if plan.proportion else float(f"{mean:.3g}")
    level = level if threshold is None else float(threshold)
    fits, retried, steps = {}, [], len(plan.models) + 2
    for done, (label, model) in enumerate(plan.models.items()):
        report(f"Fitting {label}", done / steps)
        fits[label], again = _fit(model, plan, settings)
        retried += [label] * again
    summaries = {label: _summaries(each, plan, size, prob) for label, each in fits.items()}
    estimates = {label: by_area for label, (by_area, _) in summaries.items()}
    sides = pd.DataFrame({label: side(table, level) for label, table in estimates.items()})
    sound = np.array([each.diagnostics.ok for each in fits.values()])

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

    shifted = sources(lead.model, lead.data) is not None
    shifted &= plan.refusals_unrecorded or (observed["missing"] > 0).any()
    tipping = tipping_points(lead, level, prob=prob) if shifted and plan.proportion else None
    return {
        "threshold": level,
        "threshold_given": threshold is not None,
        "observed": observed,
        "size": size,
        "fits": fits,
        "retried": tuple(retried),
        "estimates": estimates,
        "overall": pd.concat([whole for _, whole in summaries.values()]).set_axis(list(fits)),
        "sides": sides,
        "conclusions": conclude(side(observed, level), sides, sound),
        "tipping": None if tipping is None else _on(tipping, plan),
        "combined": None if plan.periods is None else _combined(plan, prob, left_out),
        "comparisons": comparisons,
        "check": check,
        "residuals": residuals,
        "problems": tuple(problems),
        "left_out": tuple(left_out),
    }


def side(table: pd.DataFrame, threshold: float) -> pd.Series:
    """1 where the whole interval is above the threshold, -1 where it is below, and else 0."""
    return (table["lower"] > threshold).astype(int) - (table["upper"] < threshold).astype(int)


def conclude(alone: pd.Series, sides: pd.DataFrame, sound: np.ndarray) -> pd.DataFrame:
    """By area, its ``side`` of the threshold where that is settled, and the ``basis`` for it.

    A fit that is not `sound` supports nothing, and the rest cannot speak for it.
    """
    votes = sides.to_numpy()[:, sound]
    low, high = votes.min(axis=1, initial=1), votes.max(axis=1, initial=-1)
    basis = np.select(
        [alone != 0, low < high, np.full(len(alone), not sound.all()), low != 0],
        ["data", "depends", "failed_fit", "every_model"],
        "unclear",
    )
    settled = np.select([basis == "data", basis == "every_model"], [alone, low], 0)
    words = np.array(["below", "", "above"])[settled + 1]
    return pd.DataFrame({"side": words, "basis": basis}, index=alone.index)


def respondents_share(plan: Plan) -> float:
    """The share of positives among all of the latest period's respondents, by any weights."""
    data = plan.latest
    if plan.published:
        return published.average(data)
    if isinstance(data, Counts):
        return float(data.positive.sum() / data.responded.sum())
    heard = ~np.isnan(design.first_round(data))
    weights = None if data.weight is None else data.weight[heard]
    return float(np.average(data.outcome[heard], weights=weights))


def _round_share(share: float) -> float:
    """Two figures of the share or of its complement. With nothing to go on, a half."""
    rarer = float(f"{min(share, 1 - share):.2g}")
    return 0.5 if rarer == 0 else rarer if share < 0.5 else round(1 - rarer, 12)


def _on(table: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    """A table by area, with a blank row for any area that it lacks."""
    rows = positions(plan.data.areas, list(table.index))
    return table.set_axis(rows).reindex(range(len(plan.data.areas))).set_axis(plan.data.areas)


def _observed(plan: Plan, prob: float) -> tuple[pd.DataFrame, np.ndarray]:
    if plan.published:
        return published.observed(plan.data, prob), published.sizes(plan.data)[0]
    data, counts = plan.latest, plain_counts(plan.latest)
    shares = direct(as_counts(data, "The report"))
    weight = data.weight if isinstance(data, Units) else None
    table = limits(data, prob).assign(
        sampled=counts.sampled,
        missing=counts.sampled - counts.responded,
        positive=counts.positive,
        direct=shares["estimate"],
        size=counts.sampled if weight is None else np.bincount(access.codes(data), weight),
    )
    if plan.refusals_unrecorded:  # Any number may be missing, so the data alone rule out nothing.
        table = table.assign(least=0.0, lower=0.0, most=1.0, upper=1.0)
    nobody = dict.fromkeys(["sampled", "missing", "positive", "size", "least", "lower"], 0)
    table = _on(table, plan).fillna(nobody | {"most": 1, "upper": 1})
    table = table.astype(dict.fromkeys(["sampled", "missing", "positive"], "int64"))
    return table.drop(columns="size"), table["size"].to_numpy(dtype=float)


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


def _summaries(
    fitted: Fit, plan: Plan, size: np.ndarray, prob: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The latest period's p: by area, and across the sample."""
    draws, areas = AreaDraws.of(fitted, "p").values[:, :, -1], fitted.data.areas
    own = size[positions(plan.data.areas, list(areas))]
    whole = summarise(draws @ own[:, None] / own.sum(), pd.RangeIndex(1), prob, "eti")
    return _on(summarise(draws, areas, prob, "eti"), plan), whole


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
    if isinstance(lead.data, Counts) and lead.data.period is None:
        if len(lead.data) > _MOST_FOR_RESIDUALS:
            left_out.append(f"Deleted residuals are left out beyond {_MOST_FOR_RESIDUALS} areas.")
        elif (lead.data.sampled > 0).sum() > 1:
            residuals = deleted_residuals(lead, progress=False)
    return check, residuals


def _combined(plan: Plan, prob: float, left_out: list[str]) -> pd.DataFrame | None:
    try:
        return combine_surveys(as_counts(plan.data, "The report"), prob=prob)
    except ValueError as error:
        left_out.append(f"The periods could not be combined by the classical methods. {error}")
        return None
