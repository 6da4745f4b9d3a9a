"""A validated table of sampled, responding and positive counts by area."""

from typing import Any, Self

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError
from nonignorable.data.answers import Missing
from nonignorable.data.base import AreaTable, free_name
from nonignorable.data.columns import AreaColumns, Rows, read_only
from nonignorable.data.limits import MOST
from nonignorable.data.totals import counts_without_totals


class Counts(AreaTable):
    """Counts by area, or by area and period.

    Parameters
    ----------
    frame
        A pandas or Polars frame, or a dict of columns. Columns given no role stay as covariates.
    area
        The column of labels, or a list of columns that key an area together.
    sampled, responded, positive
        Columns counting those sampled, those of them who responded, and the respondents who have
        the outcome. ``responded=None`` says that everyone responded.
    nonresponded
        A column counting those who did not respond, to use in place of `responded`.
    population
        A column of population sizes, the sampled included.
    period
        A column of periods, for repeated surveys.
    followed_up, followed_up_positive
        Columns counting the nonrespondents reached in a random follow-up, and its positives.
    keep_total
        Treat every row as an area, even one that looks like the total of the others.
    missing
        Codes that stand for a gap in a covariate: a list for all of them, or lists by column, as
        in ``{"income": [-666666666]}``.

    Attributes
    ----------
    areas : pandas.Index
        The distinct areas, in input order.
    index : pandas.Index
        One entry for each row: its area, and its period if there are periods.
    sampled, responded, positive : numpy.ndarray
        One count for each row.
    population, period, followed_up, followed_up_positive
        Likewise, or None.
    covariates : pandas.DataFrame
        The other columns.
    notes : tuple of str
        What was set aside on the way in.

    Examples
    --------
    >>> Counts({"area": ["N", "S"], "sampled": [9, 8], "responded": [7, 8], "positive": [2, 3]})
    Counts: 2 areas, 17 sampled, 15 responded, 5 positive
    """

    def __init__(
        self,
        frame: Any,
        area: AreaColumns = "area",
        sampled: str = "sampled",
        responded: str | None = "responded",
        positive: str = "positive",
        *,
        nonresponded: str | None = None,
        population: str | None = None,
        period: str | None = None,
        followed_up: str | None = None,
        followed_up_positive: str | None = None,
        keep_total: bool = False,
        missing: Missing = (),
    ) -> None:
        if nonresponded is not None and responded not in (None, "responded"):
            raise DataError("Give either responded or nonresponded, not both.")
        if (followed_up is None) != (followed_up_positive is None):
            raise DataError("Give followed_up and followed_up_positive together.")
        rows, roles = self._open(
            frame,
            area,
            None if keep_total else counts_without_totals,
            missing,
            sampled=sampled,
            responded=responded if nonresponded is None else None,
            positive=positive,
            nonresponded=nonresponded,
            population=population,
            period=period,
            followed_up=followed_up,
            followed_up_positive=followed_up_positive,
        )
        advice = "Add them together" + ", or name the period column" * (period is None)
        self.index = self._row_index(rows, advice)

        given = {role: rows.counts(name) for role, name in roles.items() if role != "period"}
        checked = {role: read_only(v) for role, v in _consistent(rows, roles, given).items()}
        self.sampled = checked["sampled"]
        self.responded = checked["responded"]
        self.positive = checked["positive"]
        self.population = checked.get("population")
        self.followed_up = checked.get("followed_up")
        self.followed_up_positive = checked.get("followed_up_positive")
        self._close(rows, roles, given, self.index, responded=None)

    def to_frame(self) -> pd.DataFrame:
        """The counts under their standard names, and the covariates, indexed by area."""
        names = ["sampled", "responded", "positive", "population"]
        names += ["followed_up", "followed_up_positive"]
        given = {name: values for name in names if (values := getattr(self, name)) is not None}
        others = self.covariates.drop(columns=list(given), errors="ignore")
        return pd.concat([pd.DataFrame(given, index=self.index), others], axis="columns")

    def _with(self, **values: np.ndarray) -> Self:
        """The same table with other numbers in the given roles."""
        options = dict(self._options)
        frame = self._frame.copy()
        if "responded" in values and "nonresponded" in options:
            frame = frame.drop(columns=options["nonresponded"])
            options["nonresponded"] = None
        for role, numbers in values.items():
            taken = [name for other, name in options.items() if other != role]
            name = options.get(role)
            if name is None or name in taken:
                name = free_name(role, frame)
            options[role] = name
            frame[name] = numbers
        return self._remade(frame, **options)

    def _without_roles(self, *roles: str) -> Self:
        """The same table, with these columns as plain covariates."""
        return self._remade(self._frame, **dict.fromkeys(roles))._noted(*self.notes)

    def __repr__(self) -> str:
        periods = "" if self.period is None else f" in {self.period.nunique()} periods"
        return (
            f"Counts: {self._area_count()}{periods}, "
            f"{self.sampled.sum():,} sampled, {self.responded.sum():,} responded, "
            f"{self.positive.sum():,} positive"
        )

    def _repr_html_(self) -> str:
        return self._html(self.to_frame())


def _consistent(
    rows: Rows, roles: dict[str, str], given: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Check that each count fits inside the one it is part of, and fill in `responded`."""
    counts = dict(given)

    def within(part: str, whole: np.ndarray, words: str) -> None:
        if part in given:
            over = given[part] > whole
            rows.refuse(over, roles[part], f"is more than the {whole[over.argmax()]} {words}")

    sampled, most = given["sampled"], MOST["sampled in an area"]
    rows.refuse(sampled > most, roles["sampled"], f"is over the limit of {most:,} in an area")
    within("responded", sampled, "sampled")
    within("nonresponded", sampled, "sampled")
    counts.setdefault("responded", sampled - given.get("nonresponded", 0))
    within("positive", counts["responded"], "who responded")
    if "population" in given:
        within("sampled", given["population"], f"in column {roles['population']!r}")
    if "followed_up" in given:
        within("followed_up", sampled - counts["responded"], "who did not respond")
        within("followed_up_positive", given["followed_up"], "followed up")
    return counts
