"""Covariate formulas that are data, never code.

formulaic evaluates a term such as ``log(x)`` as Python. Each term is therefore checked first: it
may hold only columns, constants, arithmetic, comparisons, and calls to the functions below.
"""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from nonignorable.common.errors import DataError, listing, unknown
from nonignorable.data.columns import MISSING_WORDS, Rows, distinct_words


def hinge(values: Any, knot: float) -> Any:
    """How far each value lies above the knot: one piece of a linear spline."""
    return np.maximum(values - knot, 0)


_OURS = {"hinge": hinge, "sqrt": np.sqrt, "abs": np.abs}
_FUNCTIONS = (*_OURS, "log", "log10", "log2", "exp", "center", "scale", "poly", "bs", "C", "I")
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.UnaryOp, ast.USub, ast.UAdd),
    *(ast.Compare, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq),
)


def _columns_in(code: str, formula: str) -> list[str]:
    """The columns that a Python term reads, if the term is harmless."""
    quoted: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        quoted.append(match[1])
        return f"_quoted_{len(quoted) - 1}"

    refusal = ValueError(
        f"The formula {formula!r} may not contain {code!r}. A term can use columns, numbers, "
        f"arithmetic, comparisons, and the functions {listing(_FUNCTIONS, 20)}."
    )
    # Backticks within quotes, or the reverse, could be split differently here and in formulaic.
    if "`" in code and re.search(r"""['"\\#]""", code):
        raise refusal
    try:
        nodes = list(ast.walk(ast.parse(re.sub(r"`([^`]*)`", stand_in, code), mode="eval")))
    except SyntaxError:
        raise refusal from None
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    allowed = all(isinstance(node, _SYNTAX) for node in nodes)
    if not allowed or not all(isinstance(f, ast.Name) and f.id in _FUNCTIONS for f in called):
        raise refusal
    for node in nodes:
        # Arithmetic on constants alone, such as 9**9**9, is no covariate and may never finish.
        if isinstance(node, ast.BinOp) and not any(isinstance(n, ast.Name) for n in ast.walk(node)):
            raise refusal
    names = {f"_quoted_{at}": name for at, name in enumerate(quoted)}
    return [names.get(n.id, n.id) for n in nodes if isinstance(n, ast.Name) and n not in called]


def check_formula(formula: str) -> list[str]:
    """Refuse a formula that is malformed or could run code. Returns the columns it reads."""
    if not isinstance(formula, str):
        raise ValueError(f"A formula must be text, such as 'age + sex', not {formula!r}.")
    try:
        parsed = Formula(formula)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"Cannot read the formula {formula!r}: {error}".splitlines()[0]) from None
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(f"Give only a formula's right-hand side, with no ~ or |: {formula!r}.")
    columns = []
    for factor in (factor for term in parsed for factor in term.factors):
        if factor.eval_method.value == "python":
            columns += _columns_in(factor.expr, formula)
        elif factor.eval_method.value == "lookup":
            columns.append(factor.expr)
    return list(dict.fromkeys(columns))


def term_key(term: Any) -> frozenset[str]:
    """A term as its factors, so that ``a:b`` and ``b:a`` are the same. The intercept is "1"."""
    return frozenset(factor.expr for factor in term.factors)


def formula_terms(formula: str) -> list[frozenset[str]]:
    """The terms of a formula, once it has been checked."""
    check_formula(formula)
    parsed: Any = Formula(formula)
    return [term_key(term) for term in parsed]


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
    """

    def __init__(self, formula: str, rows: Rows) -> None:
        self.formula = formula
        self.columns = check_formula(formula)
        self._numeric: dict[str, bool] = {}
        self._levels: dict[str, set[Any]] = {}
        built = self._evaluate(Formula(formula), rows)
        self._spec = built.model_spec
        self.names = [str(name) for name in self._spec.column_names]
        self.matrix = self._finite(built, rows)
        self.terms = {term_key(term): list(at) for term, at in self._spec.term_indices.items()}
        self.refuse_collinear(self.matrix)

    def transform(self, rows: Rows) -> np.ndarray:
        """The matrix for other rows, with the levels, centres and knots found in the data."""
        return self._finite(self._evaluate(self._spec, rows), rows)

    def _covariate(self, rows: Rows, name: str) -> Any:
        if name not in rows.frame.columns:
            raise DataError(f"In {self.formula!r}: {unknown('column', name, rows.frame.columns)}")
        values = rows.frame[name]
        codes, words = distinct_words(values)
        if name not in self._numeric:
            read = pd.to_numeric(words, errors="coerce").notna() | words.isin(MISSING_WORDS)
            categorical = isinstance(values.dtype, pd.CategoricalDtype)
            numbers = pd.api.types.is_numeric_dtype(values) or read.all()
            self._numeric[name] = bool(numbers and not categorical)
        gaps = words.isin(MISSING_WORDS if self._numeric[name] else [""]).to_numpy()
        rows.refuse(gaps[codes], name, "leaves a gap in a covariate. Fill it in, or drop the row")
        if self._numeric[name]:
            covariate = rows.numbers(name)
        else:
            covariate = values.astype(str).str.strip().to_numpy(dtype=object)
        as_category = re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", self.formula)
        if as_category or not self._numeric[name]:
            levels = self._levels.setdefault(name, set(pd.unique(covariate)))
            unseen = ~pd.Series(covariate).isin(levels)
            rows.refuse(unseen, name, "is a level that the sample does not have")
            if self._numeric[name] and all(abs(v) < 2**31 and v == int(v) for v in levels):
                covariate = covariate.astype(np.int64)  # So that a level is named 2, not 2.0.
        return covariate

    def _evaluate(self, source: Any, rows: Rows) -> Any:
        columns = {name: self._covariate(rows, name) for name in self.columns}
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(rows.frame)))
        try:
            with np.errstate(all="ignore"):  # What is not finite is refused below, by row.
                return source.get_model_matrix(frame, context=_OURS, na_action="ignore")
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
