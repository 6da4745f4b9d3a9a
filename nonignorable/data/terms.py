"""Checking a formula before it is expanded or evaluated, so that it is data and never code.

formulaic evaluates a term such as ``log(x)`` as Python. Each term may therefore hold only columns,
constants, arithmetic, comparisons, and calls to the functions below, within the limits on size.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from nonignorable.common.errors import listing
from nonignorable.data.limits import MOST


def hinge(values: Any, knot: float) -> Any:
    """How far each value lies above the knot: one piece of a linear spline."""
    return np.maximum(values - knot, 0)


OURS = {"hinge": hinge, "sqrt": np.sqrt, "abs": np.abs}

_FUNCTIONS = (*OURS, "log", "log10", "log2", "exp", "center", "scale", "poly", "bs", "C", "I")
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.UnaryOp, ast.USub, ast.UAdd),
    *(ast.Compare, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq),
)
_ON_CONSTANTS: dict[Any, Callable[..., float]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.Pow: math.pow, ast.USub: operator.neg},
    **{name: getattr(math, name) for name in ("sqrt", "log", "log10", "log2", "exp")},
    **{"I": float, "abs": abs, "hinge": hinge, ast.UAdd: operator.pos},
}


class Factor(NamedTuple):
    """What one factor of a term does.

    Attributes
    ----------
    columns, multiplied, categories
        The columns that it reads, those that it multiplies, and those that it wraps in ``C``.
    width
        How many columns of the matrix it makes of numbers.
    """

    columns: tuple[str, ...] = ()
    multiplied: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    width: int = 1


class Checked(NamedTuple):
    """A formula's terms, each as its factors by their text."""

    terms: tuple[Mapping[str, Factor], ...]

    def factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor in term.values()]


def _shown(formula: str) -> str:
    return repr(formula if len(formula) <= 200 else formula[:197] + "...")


def within(found: float, what: str, formula: str, words: str = "") -> None:
    """Refuse a formula that passes one of the limits."""
    if found > MOST[what]:
        raise ValueError(
            f"The formula {_shown(formula)} is too large: {words or f'the {what} are'} limited to "
            f"{MOST[what]:,}, and it has {f'{found:,.0f}' if found < 1e15 else 'far more'}."
        )


def checked(formula: str) -> Checked:
    """Refuse a formula that is malformed, is too large, or could run code."""
    if not isinstance(formula, str):
        raise ValueError(f"A formula must be text, such as 'age + sex', not {formula!r}.")
    return _checked(formula)


@lru_cache(maxsize=64)
def _checked(formula: str) -> Checked:
    within(len(formula), "characters in a formula", formula)
    try:
        _count_terms(DefaultFormulaParser().get_ast(formula), formula)
        parsed = Formula(formula)
    except (FormulaicError, SyntaxError, RecursionError, StopIteration, TypeError) as error:
        raise ValueError(
            f"Cannot read the formula {_shown(formula)}: {error}".splitlines()[0]
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(f"Give only a formula's right-hand side, with no ~ or |: {formula!r}.")
    within(len(parsed), "terms in a formula", formula)
    factors = {each.expr: each for term in parsed for each in term.factors}
    known = {text: _factor(each, formula) for text, each in factors.items()}
    terms = tuple({each.expr: known[each.expr] for each in term.factors} for term in parsed)
    widths = (math.prod(factor.width for factor in term.values()) for term in terms)
    within(sum(widths), "columns in a model's matrix", formula)
    return Checked(terms)


def _count_terms(tree: Any, formula: str) -> None:
    """Bound the products that expanding would form, from the formula's tree alone."""
    order, products = [tree], 0
    for node in order:  # A long sum is too deep a tree to recurse on.
        order += getattr(node, "args", ())
    counts: dict[int, int] = {}
    names: dict[int, int] = {}
    for node in reversed(order):
        parts = [counts[id(part)] for part in getattr(node, "args", ())]
        names[id(node)] = sum(names[id(part)] for part in getattr(node, "args", ())) or 1
        symbol = node.operator.symbol if parts else ""
        count = sum(parts) or 1
        if symbol in ("**", "^"):
            power = str(getattr(node.args[1], "token", ""))
            if not power.isdecimal() or not float(power):
                raise ValueError(
                    f"In the formula {_shown(formula)}, a power of terms must be a positive whole "
                    "number. For a power of a column's values, write I(x**0.5)."
                )
            within(float(power), "power", formula, "a power is")
            count = parts[0] ** int(power)
        elif symbol in (":", "*"):
            count = parts[0] * parts[1] + sum(parts) * (symbol == "*")
        products += count * (symbol in ("**", "^", ":", "*"))
        within(
            min(products, 10**16),
            "products in a formula",
            formula,
            "the products that it expands to are",
        )
        counts[id(node)] = min(count, 2 ** min(names[id(node)], 60))


def _factor(factor: Any, formula: str) -> Factor:
    if factor.eval_method.value == "python":
        return _Code(factor.expr, formula).factor()
    return Factor((factor.expr,) * (factor.eval_method.value == "lookup"))


class _Code:
    """A factor that is Python, checked to be harmless."""

    def __init__(self, code: str, formula: str) -> None:
        self.formula = formula
        self.refusal = ValueError(
            f"The formula {_shown(formula)} may not contain {_shown(code)}. A term can use "
            "columns, numbers, arithmetic, comparisons, and the functions "
            f"{listing(_FUNCTIONS, 20)}."
        )
        self.quoted: dict[str, str] = {}
        # Backticks within quotes, or the reverse, could be split differently here and in formulaic.
        if "`" in code and re.search(r"""['"\\#]""", code):
            raise self.refusal
        try:
            self.tree = ast.parse(re.sub(r"`([^`]*)`", self._stand_in, code), mode="eval")
        except (SyntaxError, RecursionError, MemoryError):
            raise self.refusal from None
        self.nodes = list(ast.walk(self.tree))
        self.calls = [node for node in self.nodes if isinstance(node, ast.Call)]
        self.called = {id(call.func) for call in self.calls}
        known = all(getattr(call.func, "id", None) in _FUNCTIONS for call in self.calls)
        if (
            len(self.nodes) > 500
            or not known
            or not all(isinstance(n, _SYNTAX) for n in self.nodes)
        ):
            raise self.refusal

    def _stand_in(self, match: re.Match[str]) -> str:
        name = f"_quoted_{len(self.quoted)}"
        self.quoted[name] = match[1]
        return name

    def columns(self, tree: ast.AST, compared_too: bool = True) -> list[str]:
        if isinstance(tree, ast.Name):
            return [] if id(tree) in self.called else [self.quoted.get(tree.id, tree.id)]
        parts = (
            ast.iter_child_nodes(tree) if compared_too or not isinstance(tree, ast.Compare) else ()
        )
        return [name for part in parts for name in self.columns(part, compared_too)]

    def constant(self, node: ast.AST) -> float:
        """Work out arithmetic on constants in floats. In Python's integers it may never finish."""
        function: Callable[..., float]
        match node:
            case ast.Constant(value=int() | float() as value):
                function, parts = float, [value]
            case ast.BinOp(left, op, right):
                function, parts = _ON_CONSTANTS[type(op)], [*map(self.constant, (left, right))]
            case ast.UnaryOp(op, operand):
                function, parts = _ON_CONSTANTS[type(op)], [self.constant(operand)]
            case ast.Call(ast.Name(name), args, []) if name in _ON_CONSTANTS:
                function, parts = _ON_CONSTANTS[name], [*map(self.constant, args)]
            case _:
                raise self.refusal
        try:
            if math.isfinite(result := function(*parts)):
                return float(result)
        except (ArithmeticError, TypeError, ValueError):
            pass
        raise ValueError(
            f"In the formula {_shown(self.formula)}, {_shown(ast.unparse(node))} is too large or "
            f"is not a number. A power is limited to {MOST['power']}."
        )

    def _size(self, call: ast.Call, position: int, keyword: str, default: float) -> float:
        given = [
            *call.args[position : position + 1],
            *(k.value for k in call.keywords if k.arg == keyword),
        ]
        if not given or (isinstance(given[0], ast.Constant) and given[0].value is None):
            return default
        return (
            len(given[0].elts)
            if isinstance(given[0], ast.List | ast.Tuple)
            else self.constant(given[0])
        )

    def factor(self) -> Factor:
        multiplied, categories, width = [], [], 1.0
        for node in (node for node in self.nodes if isinstance(node, ast.BinOp)):
            for part in (node, node.left, node.right):
                listed = any(isinstance(n, ast.List | ast.Tuple) for n in _bare(part))
                text = isinstance(part, ast.Constant) and isinstance(node.op, ast.Add)
                if listed or not (self.columns(part) or text):
                    value = self.constant(part)
                    if isinstance(node.op, ast.Pow) and part is node.right:
                        within(abs(value), "power", self.formula, "a power is")
            if isinstance(node.op, ast.Mult):
                multiplied += self.columns(node, compared_too=False)
        for call in self.calls:
            name = getattr(call.func, "id", "")
            if name in ("poly", "bs"):
                degree = (
                    self._size(call, 1, "degree", 1)
                    if name == "poly"
                    else self._size(call, 3, "degree", 3)
                )
                within(degree, "power", self.formula, "a degree is")
                knots = self._size(call, 2, "knots", 0) if name == "bs" else 0
                width *= max(degree + knots, self._size(call, 1, "df", 0) if name == "bs" else 1, 1)
            elif name == "C" and call.args:
                categories += self.columns(call.args[0], compared_too=False)
        columns = self.columns(self.tree)
        return Factor(tuple(columns), tuple(multiplied), tuple(categories), int(min(width, 1e15)))


def _bare(node: ast.AST) -> list[ast.AST]:
    """A node, and what it holds if it merely passes that on."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("I", "C") and node.args:
        return [node, *_bare(node.args[0])]
    return [node]
