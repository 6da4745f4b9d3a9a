"""A formula's covariates and groups, read from a table."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError
from nonignorable.data.columns import Rows, find_column
from nonignorable.data.formula import Design, check_formula

_NAME = r"(?:`[^`]+`|[^\s`():|/*+]+)"
_GROUP = re.compile(rf"(^|\+)\s*\(\s*1\s*\|\s*({_NAME}(?:\s*:\s*{_NAME})*)\s*\)\s*(?=\+|$)")


def split_formula(formula: str) -> tuple[str, dict[str, list[str]]]:
    """The ordinary part of a formula, and the columns of each ``(1|group)`` by the group's name."""
    if not isinstance(formula, str):
        check_formula(formula)
    groups = {}
    for found in _GROUP.finditer(formula.strip()):
        columns = [name.strip("`") for name in re.findall(_NAME, found[2])]
        groups[re.sub(r"\W+", "_", "_".join(columns))] = columns
    ordinary = _GROUP.sub("", formula.strip()).strip().removeprefix("+").strip() or "1"
    if "|" in re.sub(r"`[^`]*`", "", ordinary):
        raise ValueError(
            f"Cannot read the groups in {formula!r}. Add each as '+ (1|column)', or as "
            "'+ (1|a:b)' for two columns together. Slopes cannot vary by group."
        )
    check_formula(ordinary)
    return ordinary, groups


def group(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows in order of appearance: each row's number, and the first of each."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        own, distinct = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


class Group(NamedTuple):
    """Each row's position among the levels, and their labels."""

    codes: np.ndarray
    labels: pd.Index

    @classmethod
    def of(cls, rows: Rows, columns: Sequence[str]) -> "Group":
        """The distinct values of some columns taken together, in order of appearance."""
        levels = [rows.labels(find_column(rows.frame, name, "a group")) for name in columns]
        codes, firsts = group(*levels)
        labels = [level.take(firsts) for level in levels]
        return cls(codes, labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels))

    @classmethod
    def each(cls, labels: pd.Index) -> "Group":
        """One row for each label."""
        return cls(np.arange(len(labels)), labels)


class Covariates:
    """A formula's columns after the intercept: centred and, unless they are 0/1, scaled to sd 1.

    A formula that may lack its intercept, and does, is not centred.
    """

    def __init__(self, formula: str, rows: Rows, *, needs_intercept: bool = True) -> None:
        self.design = design = Design(formula, rows)
        self._first = int(design.names[:1] == ["Intercept"])
        if needs_intercept and not self._first:
            raise ValueError(f"The model needs an intercept: take the 0 or -1 out of {formula!r}.")
        if design.columns and len(design.names) == self._first:
            raise DataError(
                f"Nothing in {formula!r} differs between areas or within them. Use formula='1'."
            )
        raw, self.names = design.matrix[:, self._first :], design.names[self._first :]
        self._centres = self._first * raw.mean(axis=0)
        sizes = np.sqrt(((raw - self._centres) ** 2).mean(axis=0))
        # Scaling a rare level's indicator by its sd would make its prior enormously wide.
        self.scales = np.where(((raw == 0) | (raw == 1)).all(axis=0), 1.0, sizes)

    def matrix(self, rows: Rows | np.ndarray | slice = slice(None)) -> np.ndarray:
        """The columns for the table's own rows at these positions, or for other rows."""
        raw = self.design.transform(rows) if isinstance(rows, Rows) else self.design.matrix[rows]
        return (raw[:, self._first :] - self._centres) / self.scales
