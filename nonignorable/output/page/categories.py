"""The report on an outcome with several categories."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.analysis.derived import aggregate, ranks
from nonignorable.analysis.sensitivity import tipping_points
from nonignorable.common.errors import ConvergenceWarning, DataError
from nonignorable.common.progress import Report
from nonignorable.data.boundaries import Boundaries
from nonignorable.data.categories import Picked, contrast
from nonignorable.data.columns import label_text
from nonignorable.data.units import Units
from nonignorable.models.counts.ignorable import Ignorable
from nonignorable.models.counts.shift import Shift
from nonignorable.models.parts.shift import sources
from nonignorable.models.records.multilevel import Multilevel
from nonignorable.output import plots
from nonignorable.output._limits import limits
from nonignorable.output.page import figures, words
from nonignorable.output.page.checking import Checked, fit_and_check, keeping_warnings
from nonignorable.output.page.findings import conclude, side
from nonignorable.output.page.page import filled, fingerprint
from nonignorable.output.page.plan import Models, Plan, completed, plain_counts
from nonignorable.output.page.tables import BASIS, Cell, Table
from nonignorable.output.plots._fits import answer_name, by_area


def plan(data: Any, options: dict[str, Any], formula: str | None, others: Models) -> Plan:
    """The main model, which takes these options, and those beside it."""
    if data.period is not None:
        raise DataError("A report on categories cannot take periods. Keep the rows of one.")
    counts = plain_counts(data)
    if not counts.responded.any():
        raise DataError("Nobody responded, so there is nothing to report.")
    missing = bool((counts.responded < counts.sampled).any())
    asked = any(options.get(name) is not None for name in ("shift", "overall"))
    lead: Any = Ignorable()
    usual: dict[str, Any] = {"Ignorable": lead}
    if isinstance(data, Units) and formula is not None:
        lead = Multilevel(formula, **options)
        if not missing and options["shift"] is not None:
            lead = replace(lead, respondents_only=True)
        if missing or asked:
            usual = {"Multilevel, no shift": Multilevel(formula, ignorable=True)} | usual
    elif missing or asked or formula is not None or options["neighbours"] is not None:
        lead = Shift(formula or "1", **options)
    return completed(Plan(data, data, None, {type(lead).__name__: lead}, ()), usual, others)


@dataclass(frozen=True, eq=False, kw_only=True)
class Found(Checked):
    """The fits, and what they say of one share or lead."""

    plan: Plan
    asked: dict[str, Any]
    threshold: float
    prob: float
    observed: pd.DataFrame
    estimates: dict[str, pd.DataFrame]
    conclusions: pd.DataFrame
    notes: tuple[str, ...]


def find(
    plan: Plan,
    asked: tuple[Picked, Picked],
    threshold: float | None,
    prob: float,
    settings: Mapping[str, Any],
    report: Report,
) -> Found:
    """Fit the models. Unless told otherwise, ask if the commonest answer leads the next."""
    (category, over), labels = asked, plan.data.categories
    with keeping_warnings() as said:
        totals = Ignorable().prepare(plan.data).answers.sum(axis=0)
        if category is None and over is None:
            category, over = labels[np.argsort(-totals, kind="stable")[:2]].tolist()
        signs = contrast(labels, category, over)
        if threshold is None:
            threshold = 0.0 if over is not None else round(totals @ signs / totals.sum(), 2)
            threshold = threshold if over is not None else float(np.clip(threshold, 0.01, 0.99))
        checked = fit_and_check(plan, settings, report)
        fits = checked.fits
        estimates = {k: by_area(f, "p", prob, None, category, over)[1] for k, f in fits.items()}
        observed = limits(plan.data, prob, category, over)
    if plan.refusals_unrecorded:  # Any number may be missing, so the data alone rule out nothing.
        observed = observed.assign(lower=signs.min(), upper=1.0)
    sides = pd.DataFrame({label: side(table, threshold) for label, table in estimates.items()})
    sound = np.array([each.diagnostics.ok for each in fits.values()])
    return Found(
        **vars(checked),
        plan=plan,
        asked={"category": category, "over": over},
        threshold=threshold,
        prob=prob,
        observed=observed,
        estimates=estimates,
        conclusions=conclude(side(observed, threshold), sides, sound),
        notes=tuple(dict.fromkeys([*plan.data.notes, *fits[checked.lead].data.notes, *said])),
    )


def _cells(table: pd.DataFrame, ok: bool = True) -> list[Cell]:
    return [
        Cell(f"{mean:.1%}", mean, f"{low:.1%} to {high:.1%}", "void" * (not ok))
        for mean, low, high in table[["mean", "lower", "upper"]].to_numpy()
    ]


def _tables(found: Found, tipping: pd.DataFrame | None) -> dict[str, Table]:
    lead, labels = next(iter(found.fits.values())), found.plan.data.categories
    areas = "Area", [Cell(label_text(area)) for area in lead.data.areas]
    named = {k: k + " (FAILED)" * (not f.diagnostics.ok) for k, f in found.fits.items()}
    overall = [("Answer", [Cell(str(label)) for label in labels])]
    judged = [areas, ("Data alone", [])]
    for low, high in found.observed[["lower", "upper"]].to_numpy():
        judged[1][1].append(Cell(f"{low:.1%} to {high:.1%}", low))
    for label, each in found.fits.items():
        whole = aggregate(each, var="p", prob=found.prob)
        overall.append((named[label], _cells(whole, each.diagnostics.ok)))
        judged.append((named[label], _cells(found.estimates[label], each.diagnostics.ok)))
    verdicts = found.conclusions.to_numpy()
    said = [f"{where.capitalize()} {BASIS[basis]}".strip() for where, basis in verdicts]
    judged.append(("Conclusion", [Cell(text) for text in said]))
    if tipping is not None:
        judged.append(("Tipping point", [Cell(words.odds(v), v) for v in tipping["shift"]]))
    shares, first = (
        lead.summary("p", prob=found.prob),
        ranks(lead, among="categories")["prob_first"],
    )
    chances, size = first.to_numpy().reshape(-1, len(labels)), len(labels)
    each_share = [
        (str(label), _cells(shares.iloc[at::size], lead.diagnostics.ok))
        for at, label in enumerate(labels)
    ]
    leaders = [
        Cell(
            str(labels[row.argmax()]),
            None,
            f"{min(row.max(), 0.99):.0%}{'+' * bool(row.max() > 0.99)} likely",
        )
        for row in chances
    ]
    return {
        "overall": Table("overall", overall),
        "judged": Table("judged", judged),
        "shares": Table("shares", [areas, *each_share, ("Commonest", leaders)]),
    }


def render(found: Found, title: str, boundaries: Boundaries | None) -> str:
    """The whole page."""
    lead, asked, prob = next(iter(found.fits.values())), found.asked, found.prob
    wanted: dict[str, Callable[[], Any]] = {
        "shares": partial(plots.estimates, lead, "p", prob=prob),
        "models": partial(plots.models, found.fits, "p", prob=prob, **asked),
    }
    if found.check is not None:
        labels = found.plan.data.categories
        first = labels[contrast(labels, **asked).argmax()]
        wanted["check"] = partial(plots.predictive_check, found.check, f"direct {first}")
    if boundaries is not None:
        wanted["map"] = partial(plots.map, lead, boundaries, show="leader", prob=prob)
    counts, tipping = plain_counts(found.plan.data), None
    missing = int((counts.sampled - counts.responded).sum())
    steps = np.diff(contrast(counts.categories, **asked))
    turns = getattr(lead.model, "ordered", False) and steps.min() < 0 < steps.max()
    shifted = sources(lead.model, lead.data) is not None
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # The page says so.
        if shifted and (missing or found.plan.refusals_unrecorded) and not turns:
            tipping = tipping_points(lead, found.threshold, prob=prob, **asked)
        tables = _tables(found, tipping)
    return filled(
        "categories",
        title=title,
        found=found,
        tables=tables,
        images=figures.rendered(wanted),
        what=answer_name(**asked),
        labels=", ".join(map(str, found.plan.data.categories)),
        sampled=int(counts.sampled.sum()),
        missing=missing,
        tipping=tipping is not None,
        ordered=getattr(lead.model, "ordered", False),
        tally=found.conclusions["basis"].value_counts().to_dict(),
        call=words.call,
        fingerprint=fingerprint(found.plan.data),
        versions=lead.versions,
    )
