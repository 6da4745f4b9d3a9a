"""The options `shift` and `overall` when they are given by category.

They are kept as nested tuples, which can be hashed and saved: ``(((label, mean), ...), sd)`` and
``((label, share, sd), ...)``. A label is None where the values came as a list, in order.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, listing
from nonignorable.data.categories import position

_LISTS = tuple | list | np.ndarray


def _number(value: Any) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))


def _items(given: Any) -> list[tuple[Any, Any]] | None:
    """Labels with values, from a mapping, a series, pairs or a plain list."""
    if isinstance(given, Mapping | pd.Series):
        return [(k.item() if isinstance(k, np.generic) else k, v) for k, v in given.items()]
    if not isinstance(given, _LISTS):
        return None
    return [tuple(v) if isinstance(v, _LISTS) and len(v) == 2 else (None, v) for v in given]


def by_category(option: Any) -> bool:
    """Whether a settled option is given by category."""
    return isinstance(option, tuple) and isinstance(option[0], tuple)


def split_shift(given: Any) -> tuple[Any, Any]:
    """Any means by category, and the option as it would be without them."""
    means, sd = given, 0
    if not isinstance(given, Mapping | pd.Series):
        if not (isinstance(given, tuple | list) and len(given) == 2 and _items(given[0])):
            return None, given
        means, sd = given
    items = _items(means)
    if not (items and _number(sd) and all(_number(value) for _, value in items)):
        raise ValueError(
            "By category, shift takes means and one sd, as in ({'yes': -0.5}, 0.25), "
            f"not {given!r}."
        )
    return tuple((label, float(value)) for label, value in items), (0, sd)


def totals(given: Any) -> tuple[tuple[Any, float, float], ...] | None:
    """The known shares, if they are given by category."""
    rows: list[Any]
    if isinstance(given, Mapping | pd.Series):
        rows = [(k, *v) if isinstance(v, _LISTS) else (k, v) for k, v in _items(given) or ()]
    elif not (isinstance(given, tuple | list) and given and _items(given[0])):
        return None
    elif len(given) == 2 and _number(given[1]):
        rows = [(label, value, given[1]) for label, value in _items(given[0]) or ()]
    else:
        rows = list(given)
    usable = all(isinstance(r, _LISTS) and len(r) == 3 and all(map(_number, r[1:])) for r in rows)
    if not (rows and usable and all(0 <= value < 1 and sd > 0 for _, value, sd in rows)):
        raise ValueError(
            "By category, overall takes shares below 1 and an sd above zero, as in "
            f"({{'yes': 0.5, 'no': 0.3}}, 0.002) or {{'yes': (0.5, 0.002)}}, not {given!r}."
        )
    return tuple((label, float(value), float(sd)) for label, value, sd in rows)


def places(name: str, rows: Any, categories: pd.Index) -> list[int]:
    """The position of each row's category."""
    if rows[0][0] is None:
        if len(rows) != len(categories):
            raise DataError(f"{name} has {len(rows)} values for {listing(categories)}.")
        return list(range(len(rows)))
    found = [position(categories, row[0]) for row in rows]
    if len(set(found)) < len(found):
        raise DataError(f"{name} names a category twice.")
    return found


def check_with(model: Any, categories: pd.Index | None) -> None:
    """Refuse options that do not suit the outcome."""
    if categories is None:
        if given := [name for name in ("shift", "overall") if by_category(getattr(model, name))]:
            raise DataError(f"{given[0]} is given by category, but the outcome is yes/no.")
        return
    first = categories.tolist()[0]
    if model.neighbours is not None:
        raise DataError(f"neighbours needs a yes/no outcome, such as data.binary({first!r}).")
    if model.overall and not by_category(model.overall):
        raise DataError(f"Say whose share is known, as in overall={{{first!r}: {model.overall}}}.")
    if not model.ordered and model.shift and not by_category(model.shift) and model.shift[0]:
        raise DataError(
            f"A shift of {model.shift[0]:g} has no direction among unordered categories. Name one, "
            f"as in shift=({{{first!r}: {model.shift[0]:g}}}, {model.shift[1]:g}), or use "
            "ordered=True."
        )


def check_ordered(ordered: Any, means: Any) -> None:
    """Refuse what is not a flag, and shifts by category on an ordered scale."""
    if ordered not in (True, False):
        raise ValueError(f"ordered must be True or False, not {ordered!r}.")
    if ordered and means:
        raise ValueError("ordered=True has one shift for the whole scale, such as shift=(0, 1).")
