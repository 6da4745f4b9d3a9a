"""A formula's matrix of covariates."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from nonignorable.common.errors import DataError, DataWarning, listing, unknown, warn
from nonignorable.data.cells import as_text
from nonignorable.data.columns import MISSING_WORDS, Rows, distinct_words
from nonignorable.data.doubts import FLAGGED, code_note
from nonignorable.data.limits import check_limit
from nonignorable.data.terms import OURS, checked


def check_formula(formula: str) -> list[str]:
    """Refuse a formula that is malformed, too large or could run code. Returns its columns."""
    factors = checked(formula).factors()
    return list(dict.fromkeys(column for factor in factors for column in factor.columns))


def holds_numbers(values: pd.Series) -> bool:
    """Whether a column enters a formula as numbers, and not as categories."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return False
    if pd.api.types.is_numeric_dtype(values):
        return True
    words = distinct_words(values)[1]
    return bool((pd.to_numeric(words, errors="coerce").notna() | words.isin(MISSING_WORDS)).all())


def term_key(term: Any) -> frozenset[str]:
    """A term as its factors, so that ``a:b`` and ``b:a`` are the same. The intercept is "1"."""
    return frozenset(factor.expr for factor in term.factors)


def formula_terms(formula: str) -> list[frozenset[str]]:
    """The terms of a formula, once it has been checked."""
    return [frozenset(term) for term in checked(formula).terms]


class Design:
    """A formula's matrix on the data, and the same columns for other rows.

    Attributes
    ----------
    matrix, names
        One row for each row of the data, and a name for each column.
    columns
        The covariates that the formula reads.
    terms
        The positions of each term's columns in the matrix.
    notes
        Doubts about the covariates, which were also given as warnings.
    """

    def __init__(self, formula: str, rows: Rows) -> None:
        self.formula = formula
        self.columns = check_formula(formula)
        self._numeric: dict[str, bool] = {}
        self._levels: dict[str, set[Any]] = {}
        columns = self._covariates(rows)
        self.notes = tuple(
            note for name in columns for note in self._doubts(rows, name, columns[name])
        )
        for note in self.notes:
            warn(note, DataWarning)
        self._check_size(columns, len(rows.frame))
        built = self._evaluate(Formula(formula), columns, rows)
        self._spec = built.model_spec
        self.names = [str(name) for name in self._spec.column_names]
        self.matrix = self._finite(built, rows)
        self.terms = {term_key(term): list(at) for term, at in self._spec.term_indices.items()}
        self.refuse_collinear(self.matrix)

    def transform(self, rows: Rows) -> np.ndarray:
        """The matrix for other rows, with the levels, centres and knots found in the data."""
        return self._finite(self._evaluate(self._spec, self._covariates(rows), rows), rows)

    def _covariate(self, rows: Rows, name: str) -> Any:
        if name not in rows.frame.columns:
            raise DataError(f"In {self.formula!r}: {unknown('column', name, rows.frame.columns)}")
        values = rows.frame[name]
        if name not in self._numeric:
            self._numeric[name] = holds_numbers(values)
        if pd.api.types.is_numeric_dtype(values):
            gaps = np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
        else:
            codes, words = distinct_words(values)
            gaps = words.isin(MISSING_WORDS if self._numeric[name] else [""]).to_numpy()[codes]
        rows.refuse(gaps, name, "leaves a gap in a covariate. Fill it in, or drop the row")
        if self._numeric[name]:
            covariate = rows.numbers(name)
        else:
            covariate = as_text(values).str.strip().to_numpy(dtype=object)
        as_category = re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", self.formula)
        if as_category or not self._numeric[name]:
            levels = self._levels.setdefault(name, set(pd.unique(covariate)))
            unseen = ~pd.Series(covariate).isin(levels)
            rows.refuse(unseen, name, "is a level that the sample does not have")
            if self._numeric[name] and all(abs(v) < 2**31 and v == int(v) for v in levels):
                covariate = covariate.astype(np.int64)  # So that a level is named 2, not 2.0.
        return covariate

    def _covariates(self, rows: Rows) -> dict[str, Any]:
        return {name: self._covariate(rows, name) for name in self.columns}

    def _doubts(self, rows: Rows, name: str, covariate: np.ndarray) -> list[str]:
        """Notes on a covariate whose codes may have passed for numbers, or its numbers for text."""
        if name not in self._levels:
            notes = code_note(name, covariate, f"missing={{{name!r}: [...]}}")
            values = rows.frame[name]
            if values.dtype.kind == "O" and values.astype(str).str.fullmatch(r"0\d+").any():
                notes.append(
                    f"Column {name!r} has codes with leading zeros, but was used as a number. For "
                    f"categories, write C({name})."
                )
            return notes
        levels = self._levels[name]
        begins = f"Column {name!r} enters the formula as {len(levels):,} categories"
        notes = []
        if not self._numeric[name] and not isinstance(rows.frame[name].dtype, pd.CategoricalDtype):
            words = sorted(word for word in levels if not re.fullmatch(r"-?[\d.,]*\d", word))
            numbers = sum(bool(FLAGGED.fullmatch(word.lower())) for word in levels)
            if words and numbers > max(5, len(levels) / 2):
                notes.append(
                    f"{begins}, because of cells such as {listing(words, 5)}. If it holds numbers, "
                    "correct those cells."
                )
        if name in rows.area or len(levels) < 4:
            return notes
        areas = rows.frame[rows.area].assign(**{name: covariate})
        count = len(areas.drop_duplicates(rows.area)) if rows.area else len(areas)
        what = "areas" if len(areas.drop_duplicates()) <= 1.2 * count else "rows"
        count = count if what == "areas" else len(areas)
        if len(levels) >= 0.7 * count:
            notes.append(
                f"{begins}, for only {count:,} {what}, so it leaves almost nothing to pool. If it "
                "holds numbers, write them as plain numbers; otherwise merge its levels or drop it."
            )
        return notes

    def _check_size(self, columns: dict[str, Any], rows: int) -> None:
        """Refuse, before it is built, a matrix too large to hold."""
        width = 0
        for term in checked(self.formula).terms:
            own = []
            for code, factor in term.items():
                if text := [name for name in factor.multiplied if not self._numeric[name]]:
                    raise DataError(f"{self.formula!r} multiplies {listing(text)}, which is text.")
                names = {*factor.categories, *(n for n in factor.columns if not self._numeric[n])}
                compared = re.search("[!=]=|[<>]", code)
                own += [factor.width, *(len(pd.unique(columns[n])) for n in names if not compared)]
            width += math.prod(own)
        advice = f"Simplify {self.formula!r}, or merge the levels of its categories."
        check_limit(width, "columns in a model's matrix", advice)
        check_limit(width * rows, "cells", advice)

    def _evaluate(self, source: Any, columns: dict[str, Any], rows: Rows) -> Any:
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(rows.frame)))
        try:
            with np.errstate(all="ignore"):  # What is not finite is refused below, by row.
                return source.get_model_matrix(frame, context=OURS, na_action="ignore")
        except (FormulaicError, ValueError, TypeError) as error:
            raise DataError(f"Cannot evaluate {self.formula!r}: {error}") from error

    def _finite(self, built: Any, rows: Rows) -> np.ndarray:
        matrix = np.array(built, dtype=float, order="C")
        bad = np.argwhere(~np.isfinite(matrix))
        if bad.size:
            row, column = bad[0]
            raise DataError(f"{self.names[column]!r} is not finite in {rows.name(int(row))}.")
        return matrix

    def refuse_collinear(self, matrix: np.ndarray, among: str = "") -> None:
        """Refuse rows of the matrix that cannot tell its columns apart."""
        rows, count = matrix.shape
        if count == 0:
            return
        if rows < count:
            raise DataError(f"{self.formula!r} has {count} terms, but there are only {rows} rows.")
        lengths = np.linalg.norm(matrix, axis=0)
        reduced = np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1), mode="r")
        _, sizes, directions = np.linalg.svd(reduced)
        involved = (np.abs(directions[sizes < 1e-9]) > 1e-6).any(axis=0)
        if involved.any():
            raise DataError(
                f"In {self.formula!r}, the columns {listing(np.array(self.names)[involved])} carry "
                f"the same information (or are always zero){among}, so their effects cannot be "
                "told apart. Drop one."
            )
