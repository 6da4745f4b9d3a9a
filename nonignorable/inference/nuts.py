"""NUTS through nutpie, compiled once for each model structure.

nutpie's own compiler fixes the number of parameters, so it would recompile for each new number of
areas. Here the compiled density reads every address and shape from a table at run time.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numba
import numpy as np
import nutpie
import pytensor
import pytensor.tensor as pt
import xarray as xr
from nutpie.compile_pymc import CompiledPyMCModel, address_as_void_pointer

from nonignorable.common.progress import Report
from nonignorable.common.threads import cores
from nonignorable.inference.density import Density, without_checks
from nonignorable.inference.graphs import compile_once
from nonignorable.numerics.special import cached

DEFAULTS = {"tune": 600, "target_accept": 0.9}

_DOUBLES = numba.types.CPointer(numba.float64)
_STATISTICS = {
    "diverging": "diverging",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "mean_tree_accept": "acceptance_rate",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "step_size": "step_size",
}


def _callback_source(inputs: list[Any], data: list[Any]) -> str:
    """Source for nutpie's C callback. The table holds each array's place and then its shape."""
    lines, slot = [], 0
    for at, variable in enumerate([*inputs, *data]):
        shape = "".join(f"table[{slot + 1 + axis}], " for axis in range(variable.ndim))
        if at < len(inputs):
            lines.append(f"start{at} = table[{slot}]")
            place = f"pointer(origin + 8 * start{at})"
            lines.append(f"a{at} = carray({place}, ({shape}), np.float64)")
        else:
            lines.append(f"a{at} = carray(pointer(table[{slot}]), ({shape}), np.{variable.dtype})")
        slot += 1 + variable.ndim
    # Python compiles a call of over 30 arguments to bytecode that Numba cannot take in a `try`.
    names = [f"a{at}, " for at in range(len(inputs) + len(data))]
    arguments = " + ".join(f"({''.join(names[at : at + 20])})" for at in range(0, len(names), 20))
    lines.append(f"result = function(*({arguments}))")
    lines += [f"store(result[{at + 1}], gradient, start{at})" for at in range(len(inputs))]
    body = "\n        ".join(lines)
    return f"""
def callback(size, point_, gradient_, logp_, table_):
    try:
        table = carray(table_, {slot}, np.int64)
        origin, gradient = np.int64(carray(point_, size).ctypes.data), carray(gradient_, size)
        {body}
        logp_[0] = result[0].item()
        if not np.isfinite(logp_[0]):
            return 4
        for value in gradient:
            if not np.isfinite(value):
                return 3
    except Exception:
        return 1
    return 0
"""


@numba.njit
def _store(values: np.ndarray, target: np.ndarray, start: int) -> None:
    for at, value in enumerate(values):
        target[start + at] = value


def _compile(inputs: list[Any], data: list[Any], outputs: list[Any]) -> Any:
    (logp,) = without_checks(outputs)
    gradients = [g.ravel().astype("float64") for g in pt.grad(logp, inputs)]
    function = pytensor.function(
        [*inputs, *data], [logp, *gradients], mode="NUMBA", on_unused_input="ignore"
    )
    scope = {"np": np, "carray": numba.carray, "pointer": address_as_void_pointer}
    scope |= {"function": function.vm.jit_fn, "store": _store}
    exec(_callback_source(inputs, data), scope)  # The source holds only indices and dtype names.
    signature = numba.int64(numba.uint64, _DOUBLES, _DOUBLES, _DOUBLES, numba.types.voidptr)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cannot cache compiled function", numba.NumbaWarning)
        return numba.cfunc(signature)(scope["callback"])


def _copy(size: int, stored: int, point: Any, target: Any, table: Any) -> int:
    for at in range(size):
        target[at] = point[at]
    return 0


@cache
def _keep_point() -> Any:
    """nutpie stores only the unconstrained point; `Density` computes the variables from it."""
    signature = numba.int64(numba.uint64, numba.uint64, _DOUBLES, _DOUBLES, numba.types.voidptr)
    return cached(numba.cfunc, signature)(_copy)


def _for_nutpie(density: Density) -> CompiledPyMCModel:
    callback, data = compile_once(_compile, density.inputs, [density.graph()])
    table: list[int] = []
    for offset, shape in zip(density.offsets[:-1], density.shapes, strict=True):
        table += [offset, *shape]
    for array in data:
        table += [array.ctypes.data, *array.shape]

    def start(seed: int) -> np.ndarray:
        return density.start + np.random.default_rng(seed).uniform(-1, 1, density.size)

    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=callback,
        compiled_expand_func=_keep_point(),
        initial_point_func=start,
        shared_data={str(at): array for at, array in enumerate(data)},  # Keeps them alive.
        shared_var_keys={},
        user_data=np.array(table, dtype=np.int64),
        n_expanded=density.size,
        shape_info=(["point"], [slice(density.size)], [(density.size,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=density.size,
        _shapes={"point": (density.size,)},
        _coords={},
    )


def sample(
    density: Density,
    draws: int,
    chains: int,
    options: Mapping[str, Any],
    rng: np.random.Generator,
    report: Report,
) -> tuple[np.ndarray, xr.Dataset]:
    """Return unconstrained points by chain and draw, and the sampler's statistics."""
    report("Compiling", 0.0)
    done = [0.0]

    def note(states: list[Any]) -> None:
        done[0] = sum(s.finished_draws for s in states) / sum(s.total_draws for s in states)

    running = nutpie.sample(
        _for_nutpie(density),
        draws=draws,
        chains=chains,
        cores=min(cores(), chains),
        seed=int(rng.integers(2**63)),
        save_warmup=False,
        progress_bar=False,
        progress_callback=note,
        blocking=False,
        **options,
    )
    trace = None
    try:
        while trace is None:
            with suppress(TimeoutError):
                trace = running.wait(timeout=0.2)
            report("Sampling", done[0])
    except KeyboardInterrupt:
        running.cancel()
        raise
    statistics = {
        ours: (("chain", "draw"), trace["sample_stats"][theirs].values)
        for theirs, ours in _STATISTICS.items()
    }
    return trace["posterior"]["point"].values, xr.Dataset(statistics)
