"""A validated table of direct estimates by area, with their sampling errors."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from nonignorable.common.arguments import check_prob
from nonignorable.common.errors import DataError, listing
from nonignorable.data.base import AreaTable, Roles, free_name
from nonignorable.data.columns import (
    MISSING_WORDS,
    AreaColumns,
    Rows,
    distinct_words,
    folded,
    read_only,
)
from nonignorable.data.doubts import LONG_CODE, PLACEHOLDER, code_note
from nonignorable.data.table import as_table
from nonignorable.data.totals.tables import estimates_without_totals

ERRORS = (("se",), ("variance",), ("moe",), ("lower", "upper"))
"""The ways to state a sampling error, in the order in which columns are looked for."""

OPTIONAL = ("response_rate", "population", "sample_size", "df")

NEGLIGIBLE = 1e-6
"""The standard error given to an exact estimate, as a share of it. Zero would mean unknown."""

_CONTROLLED = ("*****", "-555555555", "-555555555.0")
"""The US Census Bureau's signs that an estimate has no sampling error."""

_WITHHELD = r"-(2{9}|3{9}|6{9}|8{9}|9{9})(\.0)?"

_WEIGHTED_DIRECT = {"estimate", "se", "effective_size", "responded", "missing"}


class Estimates(AreaTable):
    """Direct estimates by area, as published tables give them.

    Parameters
    ----------
    frame
        A pandas or Polars frame, or a dict of columns. Columns given no role stay as covariates.
        A result of `weighted_direct` needs no other arguments: its numbers of respondents become
        `sample_size`, and if anyone is missing, the share who responded becomes `response_rate`.
    area
        The column of labels, or a list of columns that key an area together.
    estimate
        The column of estimates. A blank marks an unsampled area, which a model will predict.
    se, variance, moe, lower, upper
        One column of standard errors, variances or margins of error, or two of interval limits.
        By default, the first of these names that the table has. A blank or a zero says that the
        error could not be estimated.
    prob
        The probability of `moe` or of the interval. By default it is 0.9 for a margin of error,
        as in the American Community Survey, and 0.95 for an interval.
    response_rate
        A column of the shares of the sample that responded.
    population
        A column of population sizes.
    sample_size, df
        Columns of the number of respondents behind each estimate, and of its variance's degrees
        of freedom if those are not one fewer. They let a model smooth the variances.
    missing
        Codes that stand for a gap, by column, as in ``{"income": [-9]}``.
    keep_total
        Treat every row as an area, even one that is labelled as a total or whose population or
        sample size is the sum of others'.

    Attributes
    ----------
    areas : pandas.Index
        The areas, in input order.
    estimate, se : numpy.ndarray
        One value for each area, or NaN.
    sampled : numpy.ndarray
        Whether each area has an estimate.
    response_rate, population, sample_size, df
        One value for each area, or None.
    covariates : pandas.DataFrame
        The other columns.
    notes : tuple of str
        What was assumed on the way in.

    Examples
    --------
    >>> Estimates({"area": ["N", "S", "W"], "estimate": [4.1, 3.2, None], "se": [0.5, 0.2, None]})
    Estimates: 3 areas, 1 unsampled, from 3.2 to 4.1
    """

    def __init__(
        self,
        frame: Any,
        area: AreaColumns = "area",
        estimate: str = "estimate",
        *,
        se: str | None = None,
        variance: str | None = None,
        moe: str | None = None,
        lower: str | None = None,
        upper: str | None = None,
        prob: float | None = None,
        response_rate: str | None = None,
        population: str | None = None,
        sample_size: str | None = None,
        df: str | None = None,
        missing: Any = (),
        keep_total: bool = False,
    ) -> None:
        table = as_table(frame)
        frame = table.frame
        named = {"se": se, "variance": variance, "moe": moe, "lower": lower, "upper": upper}
        errors = _error_columns(frame, named)
        more = dict(zip(OPTIONAL, (response_rate, population, sample_size, df), strict=True))
        said: list[str] = []
        if _WEIGHTED_DIRECT.issubset(frame.columns) and not any(named.values()):
            table.frame, more, said = _from_weighted_direct(frame, more)
            keep_total = True  # Its rows are the records' areas.
        drop = None if keep_total else estimates_without_totals
        rows, roles = self._open(table, area, drop, missing, estimate=estimate, **errors, **more)
        self.index = self._row_index(rows, "Keep one row for each area")

        given = {role: read_only(values) for role, values in _numbers(rows, roles, said).items()}
        self.estimate = given["estimate"]
        self.sampled = read_only(~np.isnan(self.estimate))
        if not self.sampled.any():
            raise DataError(f"Column {roles['estimate']!r} has no estimates.")
        prob, assumed = _probability(prob, roles)
        error = _standard_errors(rows, roles, given, prob)
        self.se = read_only(np.where(self.sampled, error, np.nan))
        _check_optional(rows, roles, given, self.sampled)
        self.response_rate, self.population, self.sample_size, self.df = map(given.get, OPTIONAL)
        self.notes += (*said, *assumed)
        self._close(rows, roles, given, self.index, prob=prob)

    def to_frame(self) -> pd.DataFrame:
        """The values under their standard names, and the covariates, indexed by area."""
        names = ("estimate", "se", *OPTIONAL)
        given = {name: values for name in names if (values := getattr(self, name)) is not None}
        others = self.covariates.drop(columns=list(given), errors="ignore")
        return pd.concat([pd.DataFrame(given, index=self.index), others], axis="columns")

    def _with(self, estimate: np.ndarray, se: np.ndarray) -> "Estimates":
        """The same table with other estimates and standard errors."""
        names = {role: free_name(role, self._frame) for role in ("estimate", "se")}
        frame = self._frame.assign(**{names["estimate"]: estimate, names["se"]: se})
        unused = dict.fromkeys(("variance", "moe", "lower", "upper", "prob"))
        return self._remade(frame, **unused, **names)

    def __repr__(self) -> str:
        unsampled = int((~self.sampled).sum())
        return (
            f"Estimates: {self._area_count()}{f', {unsampled:,} unsampled' * bool(unsampled)}, "
            f"from {np.nanmin(self.estimate):,.6g} to {np.nanmax(self.estimate):,.6g}"
        )

    def _repr_html_(self) -> str:
        return self._html(self.to_frame())


def _error_columns(frame: pd.DataFrame, named: dict[str, str | None]) -> Roles:
    """The one way in which the sampling errors are given."""
    given = {role: name for role, name in named.items() if name is not None}
    if given and tuple(given) not in ERRORS:
        raise DataError(
            "Give one of se, variance or moe, or else lower and upper together, not "
            f"{' and '.join(given)}{' alone' * (len(given) == 1)}."
        )
    present = set(map(folded, frame.columns))
    found = [{role: role for role in way} for way in ERRORS if present.issuperset(way)]
    if not (given or found):
        raise DataError(
            "Name the sampling errors with one of se, variance or moe, or with lower and upper. "
            f"The columns are {listing(frame.columns)}."
        )
    return given or found[0]


def _from_weighted_direct(
    frame: pd.DataFrame, given: dict[str, str | None]
) -> tuple[pd.DataFrame, dict[str, str | None], list[str]]:
    roles = given | {"sample_size": given["sample_size"] or "responded"}
    roles["df"] = given["df"] or ("df" if "df" in frame.columns else None)
    if given["response_rate"] is not None or not (frame["missing"] > 0).any():
        return frame, roles, []
    roles["response_rate"] = name = free_name("response_rate", frame)
    rate = frame["responded"] / (frame["responded"] + frame["missing"])
    note = (
        "Each area's response rate was taken as the unweighted share of its sample that answered."
    )
    return frame.assign(**{name: rate}), roles, [note]


def _numbers(rows: Rows, roles: Roles, notes: list[str]) -> dict[str, np.ndarray]:
    """Each role's column, with the signs that agencies print in place of numbers read as gaps."""
    found: dict[str, np.ndarray] = {}
    for role, name in roles.items():
        codes, words = distinct_words(rows.frame[name])
        signs = words.str.fullmatch(f"{PLACEHOLDER.pattern}|{_WITHHELD}") & ~words.isin(
            MISSING_WORDS
        )
        exact = words.isin(_CONTROLLED).to_numpy()[codes] & (role in ("se", "variance", "moe"))
        gaps = signs.to_numpy()[codes] & ~exact
        values = rows.part(
            rows.frame.assign(**{name: rows.frame[name].mask(gaps | exact)})
        ).numbers(name)
        if exact.any():
            negligible = (NEGLIGIBLE * np.abs(found["estimate"])) ** (1 + (role == "variance"))
            values = np.where(exact, negligible, values)
        for which, meaning in ((gaps, "a gap"), (exact, "an estimate with no sampling error")):
            if which.any():
                shown = listing(pd.unique(words.to_numpy()[codes[which]]))
                notes.append(f"In column {name!r}, {shown} was taken to mark {meaning}.")
        if role == "estimate" or not rows.origin.checked:
            least = 0 if role == "estimate" else LONG_CODE
            notes += code_note(name, values, f"missing={{{name!r}: [...]}}", least)
        found[role] = values
    return found


def _probability(prob: float | None, roles: Roles) -> tuple[float | None, list[str]]:
    """The probability of the margins or intervals, and a note if it was assumed."""
    if not roles.keys() & {"moe", "lower"}:
        if prob is not None:
            raise DataError("prob applies only to moe, or to lower and upper.")
        return None, []
    if prob is not None:
        check_prob(prob)
        return float(prob), []
    prob, what = (0.9, "margins of error") if "moe" in roles else (0.95, "intervals")
    return prob, [f"The {what} were taken to be at {prob:.0%}. If they are not, give prob=."]


def _standard_errors(
    rows: Rows, roles: Roles, given: dict[str, np.ndarray], prob: float | None
) -> np.ndarray:
    quantile = 1.0 if prob is None else ndtri(0.5 + prob / 2)
    if "lower" in given:
        estimate, lower, upper = given["estimate"], given["lower"], given["upper"]
        slack = 1e-9 * np.abs(upper - lower)
        rows.refuse(lower > estimate + slack, roles["lower"], "is above the estimate")
        rows.refuse(upper < estimate - slack, roles["upper"], "is below the estimate")
        return (upper - lower) / (2 * quantile)
    (role,) = given.keys() & {"se", "variance", "moe"}
    problem = "is negative. If it is a code for a value that was withheld, leave the cell blank"
    rows.refuse(given[role] < 0, roles[role], problem)
    return np.sqrt(given[role]) if role == "variance" else given[role] / quantile


def _check_optional(
    rows: Rows, roles: Roles, given: dict[str, np.ndarray], sampled: np.ndarray
) -> None:
    for role in (role for role in OPTIONAL if role in given):
        values, name = given[role], roles[role]
        rows.refuse(values < 0, name, "is negative")
        if role == "population":
            rows.refuse(np.isnan(values), name, "is not a population. Every area needs one")
        elif role != "df":
            rows.refuse(sampled & ~(values > 0), name, "will not do for an area with an estimate")
    if "response_rate" in given:
        problem = "is above 1. Divide percentages by 100"
        rows.refuse(given["response_rate"] > 1, roles["response_rate"], problem)
    if "population" in given and "sample_size" in given:
        problem = f"is more than the population in column {roles['population']!r}"
        rows.refuse(given["sample_size"] > given["population"], roles["sample_size"], problem)
