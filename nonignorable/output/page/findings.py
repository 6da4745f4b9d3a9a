"""Everything that a report computes. Nothing here knows of the page."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.analysis.by_area import AreaDraws, positions
from nonignorable.analysis.sensitivity import tipping_points
from nonignorable.classical.combine import combine_surveys
from nonignorable.classical.direct import direct
from nonignorable.classical.effective import as_counts
from nonignorable.common.progress import Report
from nonignorable.data import access, design
from nonignorable.data.counts import Counts
from nonignorable.data.units import Units
from nonignorable.inference.result import Fit
from nonignorable.inference.summary import summarise
from nonignorable.models.parts.shift import sources
from nonignorable.output._limits import limits
from nonignorable.output.page import published
from nonignorable.output.page.checking import Checked, fit_and_check, keeping_warnings
from nonignorable.output.page.plan import Plan, plain_counts

BASES = ("data", "every_model", "depends", "unclear", "failed_fit")


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings(Checked):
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
    estimates: dict[str, pd.DataFrame]
    overall: pd.DataFrame
    sides: pd.DataFrame
    conclusions: pd.DataFrame
    tipping: pd.DataFrame | None
    combined: pd.DataFrame | None
    notes: tuple[str, ...]


def find(
    plan: Plan, threshold: float | None, prob: float, settings: Mapping[str, Any], report: Report
) -> Findings:
    """Fit and check the planned models. What would have been warnings is kept for the page."""
    with keeping_warnings() as said:
        found = _find(plan, threshold, prob, settings, report)
    designed = next(iter(found["fits"].values())).data.notes
    notes = dict.fromkeys([*plan.data.notes, *designed, *said])
    return Findings(plan=plan, prob=prob, notes=tuple(notes), **found)


def _find(
    plan: Plan, threshold: float | None, prob: float, settings: Mapping[str, Any], report: Report
) -> dict[str, Any]:
    observed, size = _observed(plan, prob)
    mean = respondents_share(plan)
    level = _round_share(mean) if plan.proportion else float(f"{mean:.3g}")
    level = level if threshold is None else float(threshold)
    checked = fit_and_check(plan, settings, report)
    fits, left_out, lead = checked.fits, list(checked.left_out), checked.fits[checked.lead]
    summaries = {label: _summaries(each, plan, size, prob) for label, each in fits.items()}
    estimates = {label: by_area for label, (by_area, _) in summaries.items()}
    sides = pd.DataFrame({label: side(table, level) for label, table in estimates.items()})
    sound = np.array([each.diagnostics.ok for each in fits.values()])

    shifted = sources(lead.model, lead.data) is not None
    shifted &= plan.refusals_unrecorded or (observed["missing"] > 0).any()
    tipping = tipping_points(lead, level, prob=prob) if shifted and plan.proportion else None
    return vars(checked) | {
        "threshold": level,
        "threshold_given": threshold is not None,
        "observed": observed,
        "size": size,
        "estimates": estimates,
        "overall": pd.concat([whole for _, whole in summaries.values()]).set_axis(list(fits)),
        "sides": sides,
        "conclusions": conclude(side(observed, level), sides, sound),
        "tipping": None if tipping is None else _on(tipping, plan),
        "combined": None if plan.periods is None else _combined(plan, prob, left_out),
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


def _summaries(
    fitted: Fit, plan: Plan, size: np.ndarray, prob: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The latest period's p: by area, and across the sample."""
    draws, areas = AreaDraws.of(fitted, "p").values[:, :, -1], fitted.data.areas
    own = size[positions(plan.data.areas, list(areas))]
    whole = summarise(draws @ own[:, None] / own.sum(), pd.RangeIndex(1), prob, "eti")
    return _on(summarise(draws, areas, prob, "eti"), plan), whole


def _combined(plan: Plan, prob: float, left_out: list[str]) -> pd.DataFrame | None:
    try:
        return combine_surveys(as_counts(plan.data, "The report"), prob=prob)
    except ValueError as error:
        left_out.append(f"The periods could not be combined by the classical methods. {error}")
        return None
