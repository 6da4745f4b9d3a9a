"""Observed variables whose density is quicker to work out for all units at once."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt


def held(arrays: Iterable[Any]) -> list[Any]:
    """Arrays that can change without recompiling, and that the model's graph does not show."""
    return [pytensor.shared(np.array(array, order="C")) for array in arrays]


def observe(
    name: str,
    kind: str,
    parameters: Sequence[Any],
    draw: Callable[..., Any],
    logp: Callable[..., Any],
    values: np.ndarray,
    dims: str,
) -> Any:
    """Declare a vector that ``draw(*parameters)`` draws, with ``logp(value, *parameters)``.

    The first may close over NumPy's arrays, and the second over `held` ones. PyMC prints the
    distribution as `kind`.
    """

    def of_any_length(*given: Any) -> Any:
        # A mask hides the vector's length, which would otherwise be compiled into the density.
        drawn = draw(*given[:-1])
        return drawn[pt.ones_like(drawn, dtype="bool")]

    axes = (",".join(f"i{at}_{k}" for k in range(v.ndim)) for at, v in enumerate(parameters))
    return pm.CustomDist(
        name,
        *parameters,
        dist=of_any_length,
        logp=logp,
        signature=f"({'),('.join(axes)})->(n)",
        class_name=kind,
        observed=pytensor.shared(values),
        dims=dims,
    )
