"""Everything that leans on nutpie's private class, and on PyTensor's cache of Numba code.

nutpie's own compiler fixes the number of parameters, so it recompiles for each new number of
areas, and in each new process. A Python callback avoids that, but is five times slower. Here one C
callback reads every address and shape from a table at run time, and is kept on disk.
"""

import ctypes
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import numba
import numpy as np
import nutpie
import pytensor
import pytensor.tensor as pt
from nutpie.compile_pymc import CompiledPyMCModel, address_as_void_pointer
from pymc.logprob.utils import ParameterValueError
from pytensor.compile import In, get_mode
from pytensor.compile.aliasing import add_supervisor_to_fgraph
from pytensor.graph import FunctionGraph
from pytensor.link.numba.cache import compile_numba_function_src

from nonignorable.inference.density import Density, without_checks
from nonignorable.inference.graphs import compile_once, fingerprint, interpreted
from nonignorable.numerics.special import cached

KNOWN_RELEASES = ("0.16.",)
"""A callback of the wrong signature would crash Python, so no other nutpie is handed one."""

_DOUBLES = numba.types.CPointer(numba.float64)
_SIGNATURE = numba.int64(numba.uint64, _DOUBLES, _DOUBLES, _DOUBLES, numba.types.voidptr)


def _callback_source(inputs: list[Any], data: list[Any]) -> str:
    """Source that holds only indices and dtypes. The table has each array's place and shape."""
    lines, slot = [], 0
    for at, variable in enumerate([*inputs, *data]):
        shape = "".join(f"table[{slot + 1 + axis}], " for axis in range(variable.ndim))
        if at < len(inputs):
            lines.append(f"start{at} = table[{slot}]")
            place = f"pointer(origin + 8 * start{at})"
            lines.append(f"a{at} = carray({place}, ({shape}), np.float64)")
        else:
            dtype = variable.dtype.replace("bool", "bool_")
            lines.append(f"a{at} = carray(pointer(table[{slot}]), ({shape}), np.{dtype})")
        slot += 1 + variable.ndim
    # Python builds a tuple of over 30 items in a way that Numba does not always follow.
    names = [f"a{at}, " for at in range(len(inputs) + len(data))]
    arguments = " + ".join(f"({''.join(names[at : at + 20])})" for at in range(0, len(names), 20))
    stores = [f"store(result[{at + 1}], gradient, start{at})" for at in range(len(inputs))]
    # The `try` holds one call alone: Numba's time to compile one grows with the square of its size.
    return f"""
def callback(size, point_, gradient_, logp_, table_):
    table = carray(table_, {slot}, np.int64)
    origin, gradient = np.int64(carray(point_, size).ctypes.data), carray(gradient_, size)
    {"; ".join(lines)}
    arguments = {arguments}
    try:
        result = function(*arguments)
    except Exception:
        return 1
    {"; ".join(stores)}
    logp_[0] = result[0].item()
    if not np.isfinite(logp_[0]):
        return 4
    for value in gradient:
        if not np.isfinite(value):
            return 3
    return 0
"""


@numba.njit
def _store(values: np.ndarray, target: np.ndarray, start: int) -> None:
    for at, value in enumerate(values):
        target[start + at] = value


def _with_gradient(inputs: list[Any], data: list[Any], outputs: list[Any]) -> Any:
    """The bare Numba function. Each of PyTensor's wrappers would compile it all over again."""
    from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

    (logp,) = without_checks(outputs)
    gradients = [g.ravel().astype("float64") for g in pt.grad(logp, inputs)]
    graph = FunctionGraph([*inputs, *data], [logp, *gradients])
    add_supervisor_to_fgraph(graph, [In(v, mutable=False) for v in graph.inputs])
    # The interpreted density makes the assertions once, before any sampling.
    get_mode("NUMBA").including("local_remove_all_assert").optimizer.rewrite(graph)
    return numba_funcify_and_cache_key(graph)[0]


def _compile(inputs: list[Any], data: list[Any], outputs: list[Any]) -> tuple[Any, Any]:
    """The callback, and the same density interpreted, to check it by."""
    source, key = _callback_source(inputs, data), fingerprint([*inputs, *data], outputs)
    scope = {"__name__": __name__, "np": np, "carray": numba.carray, "store": _store}
    scope["pointer"] = address_as_void_pointer
    callback = compile_numba_function_src(source, "callback", scope, cache_key=key)
    check = interpreted(inputs, data, outputs)
    keep = key is not None and pytensor.config.numba__cache
    if keep:
        # `function` is not defined yet, so this succeeds only by finding the callback on disk.
        with suppress(numba.TypingError):
            return numba.cfunc(_SIGNATURE, cache=True)(callback), check
    scope["function"] = _with_gradient(inputs, data, outputs)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cannot cache compiled function", numba.NumbaWarning)
        return numba.cfunc(_SIGNATURE, cache=keep)(callback), check


def _copy(size: int, stored: int, point: Any, target: Any, table: Any) -> int:
    for at in range(size):
        target[at] = point[at]
    return 0


@cache
def _keep_point() -> Any:
    """nutpie stores only the unconstrained point; `Density` computes the variables from it."""
    signature = numba.int64(numba.uint64, numba.uint64, _DOUBLES, _DOUBLES, numba.types.voidptr)
    return cached(numba.cfunc, signature)(_copy)


def _call(callback: Any, point: np.ndarray, table: np.ndarray) -> float:
    arrays = point, np.zeros_like(point), np.full(1, np.nan)
    pointers = [array.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for array in arrays]
    callback.ctypes(len(point), *pointers, table.ctypes.data)
    return float(arrays[2][0])


def compiled(density: Density) -> Any:
    """The density as nutpie samples it, with one variable called ``point``.

    Raises NotImplementedError where nutpie's own compiler must be used.
    """
    if not nutpie.__version__.startswith(KNOWN_RELEASES):
        raise NotImplementedError(f"nutpie {nutpie.__version__} is newer than the adapter")
    (callback, check), data = compile_once(_compile, density.inputs, [density.graph()])
    places = [*density.offsets[:-1], *(array.ctypes.data for array in data)]
    shapes = [*density.shapes, *(array.shape for array in data)]
    rows = zip(places, shapes, strict=True)
    table = np.array([n for place, shape in rows for n in (place, *shape)], dtype=np.int64)

    def start(seed: int) -> np.ndarray:
        return density.start + np.random.default_rng(seed).uniform(-1, 1, density.size)

    # Code found on disk is trusted only if it gives this model's density.
    with np.errstate(all="ignore"), suppress(ParameterValueError):
        expected = check(*density.split(start(0)), *data)[0]
        found = _call(callback, start(0), table)
        if np.isfinite(expected) and not np.isclose(found, expected, rtol=1e-6, atol=1e-6):
            raise NotImplementedError("the compiled density differs from the declared one")

    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=callback,
        compiled_expand_func=_keep_point(),
        initial_point_func=start,
        shared_data={str(at): array for at, array in enumerate(data)},  # Keeps them alive.
        shared_var_keys={},
        user_data=table,
        n_expanded=density.size,
        shape_info=(["point"], [slice(density.size)], [(density.size,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=density.size,
        _shapes={"point": (density.size,)},
        _coords={},
    )
