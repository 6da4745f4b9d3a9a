"""Special functions that stay accurate when a concentration is huge."""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import binding
from numba import njit, types
from numba.extending import get_cython_function_address

inner = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
"""Compiles a helper, which is cached as part of each kernel that calls it."""


def cached(compiler: Any, *signature: Any, **options: Any) -> Callable[[Any], Any]:
    """A Numba decorator that keeps its work on disk, if any folder for that can be written."""

    def decorate(function: Any) -> Any:
        try:
            return compiler(*signature, cache=True, **options)(function)
        except RuntimeError:
            return compiler(*signature, **options)(function)

    return decorate


kernel = cached(njit, error_model="numpy", nogil=True, no_cfunc_wrapper=True)
"""Compiles an entry point, once per machine."""

fast_kernel = cached(njit, error_model="numpy", nogil=True, fastmath={"contract", "reassoc"})
"""Likewise, but sums may be reordered, so that the processor can take several terms at once."""

# Linking SciPy's function by name, not by address, is what lets Numba cache its callers.
binding.add_symbol(
    "nonignorable_gammainc", get_cython_function_address("scipy.special.cython_special", "gammainc")
)
gammainc = types.ExternalFunction(
    "nonignorable_gammainc", types.float64(types.float64, types.float64, types.intc)
)


@inner
def _stirling_remainder(x: float) -> float:
    inverse_square = 1 / (x * x)
    return (1 / 12 - (1 / 360 - inverse_square / 1260) * inverse_square) / x


@inner
def log_rising(base: float, steps: float) -> float:
    """log(Gamma(base + steps) / Gamma(base)), without the cancellation of two log-gammas."""
    if steps == 0:
        return 0.0
    if base < 20:
        return math.lgamma(base + steps) - math.lgamma(base)
    end = base + steps
    leading = (base - 0.5) * math.log1p(steps / base) + steps * (math.log(end) - 1)
    return leading + _stirling_remainder(end) - _stirling_remainder(base)


@inner
def rising_slope(base: float, steps: float) -> float:
    """The slope of `log_rising` in its base, which is a difference of two digammas."""
    total = 0.0
    while base < 10:
        total, base = total + steps / (base * (base + steps)), base + 1
    for x, sign in ((base, 1.0), (base + steps, -1.0)):
        square = 1 / (x * x)
        total += sign * (0.5 / x + square * (1 / 12 - square * (1 / 120 - square / 252)))
    return total + math.log1p(steps / base)


@inner
def log_beta(a: float, b: float) -> float:
    """The log of the beta function."""
    return math.lgamma(min(a, b)) - log_rising(max(a, b), min(a, b))


@inner
def log_gamma_scale(nu: float) -> float:
    """log(nu^nu exp(-nu) / Gamma(nu)): the Gamma(nu, nu) density at 1."""
    if nu < 20:
        return nu * (math.log(nu) - 1) - math.lgamma(nu)
    return 0.5 * math.log(nu / (2 * math.pi)) - _stirling_remainder(nu)


@inner
def log_multinomial(first: float, second: float, third: float) -> float:
    """The log of the trinomial coefficient."""
    cells = math.lgamma(first + 1) + math.lgamma(second + 1) + math.lgamma(third + 1)
    return math.lgamma(first + second + third + 1) - cells


@inner
def log_add(a: float, b: float) -> float:
    """log(exp(a) + exp(b))."""
    high = max(a, b)
    return high if high == -math.inf else high + math.log1p(math.exp(min(a, b) - high))


@inner
def expit(x: float) -> float:
    """The logistic function."""
    return 1 / (1 + math.exp(-x))
