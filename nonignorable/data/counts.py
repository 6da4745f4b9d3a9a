"""A validated table of sampled, responding and positive counts by area."""

from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, DataWarning, listing, warn
from nonignorable.data.columns import (
    AreaColumns,
    Rows,
    as_frame,
    find_roles,
    label_text,
    read_only,
)
from nonignorable.data.limits import MOST
from nonignorable.data.totals import counts_without_totals


class Counts:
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
    ) -> None:
        if nonresponded is not None and responded not in (None, "responded"):
            raise DataError("Give either responded or nonresponded, not both.")
        if (followed_up is None) != (followed_up_positive is None):
            raise DataError("Give followed_up and followed_up_positive together.")
        frame = as_frame(frame)
        keys, roles = find_roles(
            frame,
            area,
            sampled=sampled,
            responded=responded if nonresponded is None else None,
            positive=positive,
            nonresponded=nonresponded,
            population=population,
            period=period,
            followed_up=followed_up,
            followed_up_positive=followed_up_positive,
        )
        self.notes: tuple[str, ...] = ()
        if not keep_total:
            frame, self.notes = counts_without_totals(Rows(frame, keys), roles)
        rows = Rows(frame, keys)
        self.areas, codes = rows.areas()
        self._codes = read_only(codes)
        self.period = rows.labels(roles["period"]).rename("period") if "period" in roles else None
        self.index = _row_index(rows, self.areas.take(codes), self.period)

        given = {role: rows.counts(name) for role, name in roles.items() if role != "period"}
        checked = {role: read_only(v) for role, v in _consistent(rows, roles, given).items()}
        self.sampled = checked["sampled"]
        self.responded = checked["responded"]
        self.positive = checked["positive"]
        self.population = checked.get("population")
        self.followed_up = checked.get("followed_up")
        self.followed_up_positive = checked.get("followed_up_positive")

        self.covariates = frame.drop(columns=[*keys, *roles.values()]).set_axis(self.index)
        self._frame = frame.assign(**{roles[role]: values for role, values in given.items()})
        self._options: dict[str, Any] = {
            "area": keys,
            "responded": None,
            **roles,
            "keep_total": True,
        }
        for note in self.notes:
            warn(note, DataWarning)

    def to_frame(self) -> pd.DataFrame:
        """The counts under their standard names, and the covariates, indexed by area."""
        names = ["sampled", "responded", "positive", "population"]
        names += ["followed_up", "followed_up_positive"]
        given = {name: values for name in names if (values := getattr(self, name)) is not None}
        others = self.covariates.drop(columns=list(given), errors="ignore")
        return pd.concat([pd.DataFrame(given, index=self.index), others], axis="columns")

    def _take(self, rows: np.ndarray) -> "Counts":
        """The table of the rows picked by position or by a mask."""
        return Counts(self._frame.iloc[rows], **self._options)

    def _with(self, **values: np.ndarray) -> "Counts":
        """The same table with other numbers in the given roles."""
        options = dict(self._options)
        frame = self._frame.copy()
        if "responded" in values and "nonresponded" in options:
            frame = frame.drop(columns=options.pop("nonresponded"))
        for role, numbers in values.items():
            taken = [name for other, name in options.items() if other != role]
            name = options.get(role)
            if name is None or name in taken:
                name = role
                while name in frame.columns:
                    name += "_"
            options[role] = name
            frame[name] = numbers
        return Counts(frame, **options)

    def _without_roles(self, *roles: str) -> "Counts":
        """The same table, with these columns as plain covariates."""
        return Counts(self._frame, **{**self._options, **dict.fromkeys(roles)})

    def __len__(self) -> int:
        return len(self.index)

    def __repr__(self) -> str:
        periods = "" if self.period is None else f" in {self.period.nunique()} periods"
        return (
            f"Counts: {len(self.areas):,} area{'s' * (len(self.areas) != 1)}{periods}, "
            f"{self.sampled.sum():,} sampled, {self.responded.sum():,} responded, "
            f"{self.positive.sum():,} positive"
        )

    def _repr_html_(self) -> str:
        table = self.to_frame().to_html(max_rows=20, border=0)
        # These classes stop Jupyter from typesetting an area name that has dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{self!r}</p>{table}</div>'


def _row_index(rows: Rows, areas: pd.Index, period: pd.Index | None) -> pd.Index:
    index = areas
    if period is not None:
        levels = [areas.get_level_values(level) for level in range(areas.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, period])
    repeats = np.flatnonzero(index.duplicated())
    if repeats.size:
        again = int(repeats[0])
        first = int(index.get_indexer_for([index[again]])[0])
        advice = "Add them together" + (", or name the period column" if period is None else "")
        raise DataError(
            f"{rows.name(again).capitalize()} (area {label_text(index[again])!r}), column "
            f"{listing(rows.area)}: this repeats {rows.name(first)}. {advice}."
        )
    return index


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
