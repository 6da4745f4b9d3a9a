"""The options that name an input file and the roles of its columns."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from nonignorable.cli.common import column, say

if TYPE_CHECKING:
    from nonignorable.data.counts import Counts
    from nonignorable.data.units import Units

_ERRORS = "se variance moe lower upper"
_DESIGN = "weight probability stratum cluster fpc replicates replicate_method fay"


def _numbers(text: str | None, flag: str) -> list[float] | None:
    try:
        return None if text is None else [float(item) for item in text.split(",")]
    except ValueError:
        raise ValueError(f"{flag} takes numbers separated by commas, not {text!r}.") from None


def _listed(text: str | None) -> list[str] | None:
    """Items between commas. One that holds a comma goes in double quotes."""
    return None if text is None else next(csv.reader([text], skipinitialspace=True), [])


@dataclass(frozen=True)
class Asked:
    """Which of several categories a result is about."""

    category: Annotated[
        list[str] | None, Option(help="The answer whose share is wanted. Repeat to add others.")
    ] = None
    over: Annotated[
        list[str] | None, Option(help="Take this answer's share from it, to give a lead.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """Those that were given."""
        return {name: value for name, value in vars(self).items() if value}


@dataclass(frozen=True)
class Input:
    """A file and the roles of its columns. Naming an outcome or an estimate says what rows are."""

    file: Annotated[
        Path, Argument(help="Counts, records or estimates; - for a pipe.", metavar="FILE")
    ]
    area: Annotated[list[str] | None, column("Areas; repeat for two keys. Default: area.")] = None
    sampled: Annotated[str, column("Number sampled.")] = "sampled"
    responded: Annotated[str, column("Number who responded.")] = "responded"
    positive: Annotated[str, column("Number of positive respondents.")] = "positive"
    nonresponded: Annotated[str | None, column("Number who did not respond.")] = None
    all_responded: Annotated[bool, Option("--all-responded", help="Everyone responded.")] = False
    population: Annotated[str | None, column("Population size.")] = None
    period: Annotated[str | None, column("Period of a repeated survey.")] = None
    followed_up: Annotated[str | None, column("Number followed up, or a unit's yes/no.")] = None
    followed_up_positive: Annotated[str | None, column("Positives among those.")] = None
    categories: Annotated[
        str | None,
        Option(
            help="Several answers: their columns of counts, or the outcome's values.",
            metavar="A,B,C",
        ),
    ] = None
    followed_up_categories: Annotated[
        str | None, Option(help="The follow-up's columns, in that order.", metavar="A,B,C")
    ] = None
    keep_total: Annotated[bool, Option("--keep-total", help="Keep a row like a total.")] = False
    outcome: Annotated[str | None, column("Outcome, in a file of unit records.")] = None
    weight: Annotated[str | None, column("Survey weight of a unit.")] = None
    probability: Annotated[str | None, column("Selection probability of a unit.")] = None
    stratum: Annotated[str | None, column("Stratum of a unit.")] = None
    cluster: Annotated[str | None, column("Cluster of a unit.")] = None
    fpc: Annotated[list[str] | None, column("Population size or share; repeat by stage.")] = None
    replicates: Annotated[list[str] | None, column("Replicate weights, as in 'rep*'.")] = None
    replicate_method: Annotated[
        str | None, Option(help="jk1, jkn, brr, fay, bootstrap or successive.", metavar="NAME")
    ] = None
    replicate_scale: Annotated[
        str | None, Option(help="One multiplier, or one each with commas.", metavar="LIST")
    ] = None
    fay: Annotated[float | None, Option(help="The factor of Fay's method.")] = None
    positive_value: Annotated[str | None, Option(help="The outcome's positive value.")] = None
    missing: Annotated[list[str] | None, Option(help="A code for a missing outcome.")] = None
    missing_in: Annotated[
        list[str] | None, Option(help="A code for a gap in a covariate.", metavar="COLUMN=CODE")
    ] = None
    estimate: Annotated[str | None, column("Estimate, in a file of direct estimates.")] = None
    se: Annotated[str | None, column("Its standard error.")] = None
    variance: Annotated[str | None, column("Or its variance.")] = None
    moe: Annotated[str | None, column("Or its margin of error.")] = None
    lower: Annotated[str | None, column("Or its interval's lower end.")] = None
    upper: Annotated[str | None, column("Its interval's upper end.")] = None
    error_prob: Annotated[float | None, Option(help="The margin's or interval's level.")] = None
    response_rate: Annotated[str | None, column("Share who responded, for an estimate.")] = None
    sample_size: Annotated[str | None, column("Respondents behind an estimate.")] = None
    df: Annotated[str | None, column("Degrees of freedom of its variance.")] = None
    sheet: Annotated[str | None, Option(help="The workbook's sheet.", metavar="NAME")] = None
    encoding: Annotated[str | None, Option(help="A code page, such as cp1251.")] = None
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,", metavar="MARK")] = None

    def read(self) -> Any:
        """The file as counts, units or estimates, whichever it holds."""
        from nonignorable.data.reading import read_counts, read_estimates

        if self.estimate is not None or any(getattr(self, name) for name in _ERRORS.split()):
            others = "outcome nonresponded all_responded period followed_up followed_up_positive"
            others += " categories followed_up_categories"
            self._refuse(f"{others} {_DESIGN} positive_value missing", "is not for estimates")
            names = f"{_ERRORS} response_rate sample_size df population keep_total"
            return read_estimates(
                self.file,
                area=self.area or "area",
                estimate=self.estimate or "estimate",
                prob=self.error_prob,
                missing=self._missing_by_column(),
                **{name: getattr(self, name) for name in f"{names} sheet encoding decimal".split()},
            )
        self._refuse("error_prob response_rate sample_size df", "needs --estimate")
        if self.outcome is not None:
            return self.units()
        self._refuse(f"{_DESIGN} replicate_scale positive_value missing", "needs --outcome")
        names = "sampled positive nonresponded population period followed_up followed_up_positive"
        names += " sheet encoding decimal"
        if self.all_responded and (self.nonresponded or self.responded != "responded"):
            raise ValueError("Give either --all-responded or a column of responses, not both.")
        return read_counts(
            self.file,
            area=self.area or "area",
            responded=None if self.all_responded else self.responded,
            keep_total=self.keep_total,
            categories=_listed(self.categories),
            followed_up_categories=_listed(self.followed_up_categories),
            missing=self._missing_by_column(),
            **{name: getattr(self, name) for name in names.split()},
        )

    def counts(self, who: str, **how: bool) -> "Counts":
        """The file as counts, tallying unit records by their design."""
        from nonignorable.classical.effective import as_counts
        from nonignorable.data.effective import EffectiveCounts

        self._refuse(f"estimate {_ERRORS}", "is for estimates, and this command needs counts")
        counts = as_counts(self.read(), who, **how)
        if isinstance(counts, EffectiveCounts):
            say(f"Note: {counts.notes[0]}")
        return counts

    def units(self) -> "Units":
        """The file as unit records."""
        from nonignorable.data.reading import read_units

        if self.positive != "positive":
            raise ValueError("--positive is for counts. Name a value with --positive-value.")
        for_counts = "nonresponded all_responded population followed_up_positive"
        for_counts += " followed_up_categories"
        self._refuse(for_counts, "is for counts")
        self._refuse(f"estimate {_ERRORS}", "is for estimates, and this command needs records")
        names = f"{_DESIGN} followed_up period keep_total sheet encoding decimal"
        outcome, missing = self.outcome or "outcome", self._missing_by_column()
        missing[outcome] = [*missing.get(outcome, ()), *(self.missing or ())]
        units = read_units(
            self.file,
            area=self.area or "area",
            outcome=outcome,
            positive=self.positive_value,
            categories=_listed(self.categories),
            missing=missing,
            replicate_scale=_numbers(self.replicate_scale, "--replicate-scale"),
            **{name: getattr(self, name) for name in names.split()},
        )
        tally = units.notes[-1]
        if "counted as " in tally and "counted as numbers" not in tally:
            say(f"Note: {tally}")
        return units

    def _missing_by_column(self) -> dict[str, list[str]]:
        codes: dict[str, list[str]] = {}
        for text in self.missing_in or ():
            column, equals, code = text.partition("=")
            if not equals:
                raise ValueError(f"--missing-in takes COLUMN=CODE, not {text!r}.")
            codes.setdefault(column.strip(), []).append(code)
        return codes

    def _refuse(self, names: str, why: str) -> None:
        for name in names.split():
            if getattr(self, name):
                raise ValueError(f"--{name.replace('_', '-')} {why}.")
