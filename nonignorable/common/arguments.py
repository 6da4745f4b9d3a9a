"""Checks on arguments that many functions take."""

from typing import Any

import numpy as np


def check_prob(prob: float, name: str = "prob") -> None:
    """Refuse an interval's probability unless it is strictly between 0 and 1."""
    if not 0 < prob < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95, not {prob!r}.")


def whole_number(name: str, value: Any, least: int) -> int:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def finite_numbers(name: str, given: Any) -> np.ndarray:
    """One finite number or several, as a vector."""
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a number or a list of numbers, not {given!r}.")
    return values
