"""The page's tables, as text with a key to sort each cell by."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.analysis.comparison import Comparison
from nonignorable.classical.periods import Panel
from nonignorable.data import access, design
from nonignorable.data.columns import label_text
from nonignorable.data.units import Units
from nonignorable.inference.result import Fit
from nonignorable.output.export import flagged
from nonignorable.output.page import words
from nonignorable.output.page.findings import BASES, Findings, respondents_share
from nonignorable.output.page.plan import plain_counts

BASIS = {
    "data": "from the data alone",
    "every_model": "under every model here",
    "depends": "Depends on the assumption",
    "unclear": "Cannot tell",
    "failed_fit": "Not judged: a fit failed",
}
_METHODS = {
    "direct": "Latest period alone",
    "trend": "Trend",
    "variance_components": "Average of periods",
    "empirical_bayes": "Latest, shrunk to the average",
}


@dataclass(frozen=True)
class Cell:
    """Text, a smaller line under it, and a style. With a `key` it sorts as a number."""

    text: str
    key: float | None = None
    under: str = ""
    style: str = ""

    @property
    def sort(self) -> str:
        """The key as JavaScript reads it. A blank sorts last."""
        if self.key is None or math.isnan(self.key):
            return ""
        return f"{np.clip(self.key, -1e300, 1e300):.10g}"


@dataclass(frozen=True)
class Table:
    """Columns by heading. The first names the rows."""

    name: str
    columns: list[tuple[str, list[Cell]]]

    @property
    def rows(self) -> list[tuple[Cell, ...]]:
        return list(zip(*(cells for _, cells in self.columns), strict=True))


def _texts(labels: Iterable[Any]) -> list[Cell]:
    return [Cell(label_text(label)) for label in labels]


def _numbers(values: Iterable[float | None], form: str = ",.0f") -> list[Cell]:
    numbers = (math.nan if value is None else float(value) for value in values)
    return [Cell(words.BLANK if math.isnan(v) else format(v, form), v) for v in numbers]


class Tables:
    """Each of the page's tables, from one set of findings."""

    def __init__(self, found: Findings) -> None:
        self.found, self.digits = found, words.digits_for(respondents_share(found.plan))
        self.threshold = f"{100 * found.threshold:.10g}%"
        if not found.plan.proportion:
            typical = found.estimates[found.lead]["sd"].median()
            self.digits = max(1 - math.floor(math.log10(typical)), 0)
            self.threshold = f"{found.threshold:,.10g}"
        self.level = f"{100 * found.prob:g}%"
        self._areas = ("Area", _texts(found.observed.index))

    def percent(self, share: float) -> str:
        """A proportion as a percentage, and a mean as it is."""
        if self.found.plan.proportion or math.isnan(share):
            return words.percent(share, self.digits)
        return f"{share:,.{self.digits}f}"

    def span(self, low: float, high: float) -> str:
        return "" if math.isnan(low) else f"{self.percent(low)} to {self.percent(high)}"

    def _shares(self, values: Iterable[float]) -> list[Cell]:
        return [Cell(self.percent(value), value) for value in values]

    def _estimates(self, table: pd.DataFrame, ok: bool = True) -> list[Cell]:
        """Estimates over their intervals, marked by the rule that exports use."""
        centre = table["mean" if "mean" in table else "estimate"]
        weak = flagged(table, ok=ok)["unreliable"] & centre.notna()
        return [
            Cell("\N{DAGGER} " * flag + self.percent(v), v, self.span(low, high), "void" * (not ok))
            for v, low, high, flag in zip(centre, table["lower"], table["upper"], weak, strict=True)
        ]

    def _model(self, label: str) -> tuple[str, list[Cell]]:
        found, ok = self.found, self.found.fits[label].diagnostics.ok
        table = found.estimates[label].assign(unsampled=found.observed["sampled"] == 0)
        return label + " (FAILED)" * (not ok), self._estimates(table, ok)

    def by_area(self) -> Table:
        found, seen = self.found, self.found.observed
        lost = seen["missing"] / seen["sampled"].where(seen["sampled"] > 0)
        missing = [
            Cell(words.percent(share), share, f"{gone:,} of {size:,}" * (not found.plan.published))
            for share, gone, size in zip(lost, seen["missing"], seen["sampled"], strict=True)
        ]
        alone = [
            Cell(self.span(low, high), low)
            for low, high in zip(seen["lower"], seen["upper"], strict=True)
        ]
        verdicts = [
            Cell(
                side.capitalize() or BASIS[basis],
                2 * BASES.index(basis) + (side == "below"),
                BASIS[basis] if side else "",
                f"words {basis}",
            )
            for side, basis in found.conclusions.itertuples(index=False)
        ]
        label, estimates = self._model(found.lead)
        columns = [
            self._areas,
            (f"Estimate: {label}", estimates),
            (f"Against {self.threshold}", verdicts),
            ("Data alone", alone),
            ("Respondents only", self._shares(seen["direct"])),
            ("Missing", missing),
        ]
        if found.plan.published and found.plan.data.response_rate is None:
            columns.pop()
        return Table("areas", columns)

    def by_model(self) -> Table:
        return Table("models", [self._areas, *map(self._model, self.found.fits)])

    def tipping(self) -> Table | None:
        if (table := self.found.tipping) is None:
            return None

        failed = " (FAILED)" * (not self.found.fits[self.found.lead].diagnostics.ok)

        def cell(shift: float) -> Cell:
            if math.isnan(shift):
                return Cell(words.BLANK, shift)
            if math.isinf(shift):
                return Cell("never", shift, f"stays {'below' if shift > 0 else 'above'}")
            return Cell(f"{words.odds(shift)} times", shift, f"shift {shift:+.2f}")

        columns = [
            self._areas,
            (f"Estimate at equal odds{failed}", self._shares(table["estimate"])),
            (f"Tipping point{failed}", [cell(v) for v in table["shift"]]),
        ]
        return Table("tipping", columns)

    def by_period(self) -> Table | None:
        if self.found.plan.periods is None:
            return None
        data = self.found.plan.data
        counts = plain_counts(data)
        panel = Panel(counts)
        sampled, responded, positive = (
            panel.grid(v).sum(axis=0) for v in (counts.sampled, counts.responded, counts.positive)
        )
        lost = 1 - responded / np.where(sampled > 0, sampled, np.nan)
        periods = [Cell(period(v), at, style="words") for at, v in enumerate(panel.periods)]
        if isinstance(data, Units) and data.weight is not None:
            responded, positive = (
                panel.grid(
                    np.bincount(design.domains(data), data.weight * access.kinds(data)[role])
                ).sum(axis=0)
                for role in ("responded", "positive")
            )
        shares = positive / np.where(responded > 0, responded, np.nan)
        columns = [
            ("Period", periods),
            ("Sampled", _numbers(sampled)),
            ("Missing", [Cell(words.percent(share), share) for share in lost]),
            ("Positive among respondents", self._shares(shares)),
        ]
        return Table("periods", columns)

    def combined(self) -> Table | None:
        if (table := self.found.combined) is None:
            return None
        methods = [(v, self._estimates(table.xs(k, level="method"))) for k, v in _METHODS.items()]
        return Table("combined", [self._areas, *methods])


def comparison(table: Comparison, number: int) -> Table:
    columns = [
        ("Model", _texts(table.index)),
        ("Score (elpd)", _numbers(table["elpd"], ",.1f")),
        ("Behind the best", _numbers(table["elpd_diff"].abs(), ",.1f")),
        ("Standard error of that", _numbers(table["diff_se"], ",.1f")),
        ("Areas refitted", _numbers(table["refitted"])),
        ("Checks", _passed(table["diagnostics_ok"])),
    ]
    return Table(f"comparison-{number}", columns)


def diagnostics(fits: dict[str, Fit]) -> Table:
    checks = [fit.diagnostics for fit in fits.values()]
    columns = [
        ("Model", _texts(fits)),
        ("Checks", _passed(each.ok for each in checks)),
        ("R-hat", _numbers((each.rhat for each in checks), ".3f")),
        ("Bulk ESS", _numbers(each.ess_bulk for each in checks)),
        ("Tail ESS", _numbers(each.ess_tail for each in checks)),
        ("Divergences", _numbers(each.divergences for each in checks)),
    ]
    return Table("diagnostics", columns)


def period(label: Any) -> str:
    """A period as typed, without the midnight that a date gains."""
    return label_text(label).removesuffix(" 00:00:00")


def _passed(verdicts: Iterable[bool]) -> list[Cell]:
    return [Cell("passed") if ok else Cell("FAILED", style="failed_fit") for ok in verdicts]
