"""exp and log in plain arithmetic, so that a loop over them can take several values at once.

A call into the C library would stop the compiler from doing that. Both are good to a few units in
the last place, and neither checks its argument.
"""

import math
from typing import Any

from numba import njit, types
from numba.extending import intrinsic

inlined = njit(error_model="numpy", forceinline=True, fastmath={"contract"})
"""Compiles a helper into the loop that calls it."""

BLOCK = 16
"""How many values a loop should take to keep the processor busy."""

_LOG_2 = math.log(2)
_ROUNDER = 1.5 * 2**52  # Added to a number, it leaves the nearest integer in the lowest bits.
_ROUNDER_BITS, _ONE_BITS, _ROOT_HALF_BITS = 0x4338 << 48, 0x3FF << 52, 0x3FE6A09E667F3BCD
_EXP_TERMS = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_ATANH_TERMS = tuple(2 / power for power in range(19, 0, -2))


def _reinterpreter(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda context, value: (target(source), generate))


_bits = _reinterpreter(types.float64, types.int64)
_float = _reinterpreter(types.int64, types.float64)


@inlined
def exp(x: float) -> float:
    """exp(x) for x up to 700. Anything below -700 counts as -700."""
    x = x if x > -700.0 else -700.0
    rounded = x * (1 / _LOG_2) + _ROUNDER
    rest, series = x - (rounded - _ROUNDER) * _LOG_2, 0.0
    for term in _EXP_TERMS:
        series = series * rest + term
    return series * _float((_bits(rounded) << 52) + _ONE_BITS)


@inlined
def log(x: float) -> float:
    """log(x) for a positive, finite x that is not subnormal."""
    power = (_bits(x) - _ROOT_HALF_BITS) >> 52
    near_one = _float(_bits(x) - (power << 52))
    ratio, series = (near_one - 1) / (near_one + 1), 0.0
    for term in _ATANH_TERMS:
        series = series * (ratio * ratio) + term
    return ratio * series + (_float(power + _ROUNDER_BITS) - _ROUNDER) * _LOG_2


@inlined
def log1p(x: float) -> float:
    """log(1 + x) for x of at least 0, with the rounding of the sum put back."""
    return log(1 + x) + (x - ((1 + x) - 1)) / (1 + x)
