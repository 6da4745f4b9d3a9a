"""A validated table of sampled, responding and positive counts by area."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, listing
from nonignorable.data.answers import Missing
from nonignorable.data.base import AreaTable, free_name
from nonignorable.data.categories import FIRST, LATE, Picked, labelled_columns, needs_two, picked
from nonignorable.data.columns import AreaColumns, Rows, folded, read_only
from nonignorable.data.doubts import LONG_CODE, code_note
from nonignorable.data.limits import MOST
from nonignorable.data.table import Table
from nonignorable.data.totals.tables import counts_without_totals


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
    categories
        For a question with several answers, a column of counts for each, in place of `positive`.
        A dict gives each answer's label and its column. The respondents are their sum, so a
        column for `responded` is optional, and is only checked.
    followed_up_categories
        Likewise for a follow-up, in the same order.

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
    categories : pandas.Index or None
        The answers' labels.
    answers, followed_up_answers : numpy.ndarray or None
        The counts by row and category.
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
        categories: Sequence[str] | Mapping[Any, str] | None = None,
        followed_up_categories: Sequence[str] | None = None,
    ) -> None:
        if nonresponded is not None and responded not in (None, "responded"):
            raise DataError("Give either responded or nonresponded, not both.")
        by_answer: dict[str, Any] = {"positive": positive}
        if categories is not None:
            if positive not in (None, "positive") or followed_up_positive is not None:
                raise DataError("categories takes the place of positive. Give only one of them.")
            self.categories, columns = labelled_columns(categories)
            by_answer = _answer_roles(columns, followed_up, followed_up_categories)
            if responded == "responded" and not _has(frame, responded):
                responded = None
        elif followed_up_categories is not None:
            raise DataError("followed_up_categories needs categories.")
        elif (followed_up is None) != (followed_up_positive is None):
            raise DataError("Give followed_up and followed_up_positive together.")
        rows, roles = self._open(
            frame,
            area,
            None if keep_total else counts_without_totals,
            missing,
            sampled=sampled,
            responded=responded if nonresponded is None else None,
            **by_answer,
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
        if self.categories is None:
            self.positive = checked["positive"]
        self.answers, self.followed_up_answers = stacked(checked, FIRST), stacked(checked, LATE)
        self.population = checked.get("population")
        if self.population is not None and not rows.origin.checked:
            self.notes += tuple(code_note(roles["population"], self.population, None, LONG_CODE))
        self.followed_up = checked.get("followed_up")
        self.followed_up_positive = checked.get("followed_up_positive")
        self._close(rows, roles, given, self.index, responded=None)
        if self.categories is not None:
            named, size = [self._options.pop(role) for role in by_answer], len(self.categories)
            self._options["categories"] = list(zip(self.categories.tolist(), named, strict=False))
            self._options["followed_up_categories"] = named[size:] or None

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            # Whatever was written for two answers then fails with a reason.
            if name == "positive" and self.categories is not None:
                raise needs_two(self.categories)
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def binary(self, category: Picked) -> Self:
        """The same table as a yes/no outcome, with one category, or a list of them, positive."""
        if self.categories is None:
            raise DataError("These counts have no categories: they are yes/no already.")
        chosen, frame = picked(self.categories, category), self._frame
        options: dict[str, Any] = {"categories": None, "followed_up_categories": None}
        options["nonresponded"] = None
        sums = {"answers": ("responded", "positive")}
        sums["followed_up_answers"] = ("followed_up", "followed_up_positive")
        for role, columns in self._answer_columns().items():
            for name, parts in zip(sums[role], (columns, np.array(columns)[chosen]), strict=True):
                options[name] = self._options.get(name) or free_name(name, frame)
                for prefix in self._prefixes:
                    total = frame[[prefix + part for part in parts]].sum(axis=1)
                    frame = frame.assign(**{prefix + options[name]: total})
            frame = frame.drop(columns=[p + name for p in self._prefixes for name in columns])
        return self._remade(frame, **options)._noted(*self.notes)

    @property
    def _prefixes(self) -> list[str]:
        """What starts the name of each version of a column of counts."""
        return [""]

    def _answer_columns(self) -> dict[str, list[str]]:
        found = {"answers": [column for _, column in self._options.get("categories", ())]}
        found["followed_up_answers"] = self._options.get("followed_up_categories", [])
        return {role: columns for role, columns in found.items() if columns}

    def to_frame(self) -> pd.DataFrame:
        """The counts under their standard names, and the covariates, indexed by area."""
        names = ["sampled", "responded", "positive", "population"]
        names += ["followed_up", "followed_up_positive"]
        given = {name: values for name in names if (values := vars(self).get(name)) is not None}
        for role in self._answer_columns():
            lead = "followed_up " * (role != "answers")
            for label, values in zip(list(self.categories), getattr(self, role).T, strict=True):  # type: ignore[arg-type]
                given[f"{lead}{label}" + "_" * (label in names)] = values
        others = self.covariates.drop(columns=list(given), errors="ignore")
        return pd.concat([pd.DataFrame(given, index=self.index), others], axis="columns")

    def _with(self, **values: np.ndarray) -> Self:
        """The same table with other numbers in the given roles."""
        options = dict(self._options)
        frame = self._frame.copy()
        for role, columns in self._answer_columns().items():
            if role in values:
                frame[columns] = table = values.pop(role)
                values["responded" if role == "answers" else "followed_up"] = table.sum(axis=1)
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
        late = ["followed_up_categories"] * ("followed_up" in roles)
        return self._remade(self._frame, **dict.fromkeys([*roles, *late]))._noted(*self.notes)

    def __repr__(self) -> str:
        periods = "" if self.period is None else f" in {self.period.nunique()} periods"
        return (
            f"Counts: {self._area_count()}{periods}, "
            f"{self.sampled.sum():,} sampled, {self.responded.sum():,} responded, "
            + (
                f"{self.positive.sum():,} positive"
                if self.categories is None
                else f"categories {listing(self.categories)}"
            )
        )

    def _repr_html_(self) -> str:
        return self._html(self.to_frame())


def stacked(counts: Mapping[str, np.ndarray], prefix: str) -> Any:
    """The counts whose roles start so, by row and category. None if there are none."""
    columns = [values for role, values in counts.items() if role.startswith(prefix)]
    return read_only(np.column_stack(columns)) if columns else None


def _has(frame: Any, column: str) -> bool:
    table = frame.frame if isinstance(frame, Table) else frame
    names = getattr(table, "columns", table if isinstance(table, Mapping) else ())
    return column in map(folded, names)


def _answer_roles(columns: list[str], followed_up: str | None, late: Any) -> dict[str, str]:
    """Each category's column, and then its column in any follow-up."""
    late = [] if late is None else [str(name) for name in np.ravel(late)]
    if (late or followed_up) and len(late) != len(columns):
        raise DataError(f"followed_up_categories takes a column for each of {listing(columns)}.")
    if len({*map(folded, columns + late)}) < len(columns + late):
        raise DataError(f"A column is named twice in {listing(columns + late)}.")
    roles = {f"{FIRST}{at}": name for at, name in enumerate(columns)}
    return roles | {f"{LATE}{at}": name for at, name in enumerate(late)}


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
    if (answers := stacked(given, FIRST)) is not None:
        heard, named = answers.sum(axis=1), [r for r in ("responded", "nonresponded") if r in given]
        rows.refuse(heard > sampled, roles["sampled"], "is less than the sum of the categories")
        for role in named:
            advice = "Name every answer, and count the rest as nonrespondents"
            advice += ", or pass responded=None" * (role == "responded")
            problem = f"does not agree with the sum of the categories. {advice}"
            rows.refuse(counts["responded"] != heard, roles[role], problem)
        counts["responded"] = heard
    if (late := stacked(given, LATE)) is not None:
        counts["followed_up"] = reached = late.sum(axis=1)
        problem = "and the follow-up's other answers come to more than those who did not respond"
        rows.refuse(reached > sampled - counts["responded"], roles[f"{LATE}0"], problem)
        if "followed_up" in given:
            problem = "is not the sum of followed_up_categories"
            rows.refuse(reached != given["followed_up"], roles["followed_up"], problem)
    within("positive", counts["responded"], "who responded")
    if "population" in given:
        within("sampled", given["population"], f"in column {roles['population']!r}")
    if "followed_up" in given:
        within("followed_up", sampled - counts["responded"], "who did not respond")
        within("followed_up_positive", given["followed_up"], "followed up")
    return counts
