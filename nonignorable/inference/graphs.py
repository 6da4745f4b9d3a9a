"""Recognising a graph that has been compiled before, whatever data it now holds."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, clone_replace
from pytensor.graph.traversal import toposort

from nonignorable.common.threads import EXCLUSIVE

_KEPT = 64
_compiled: OrderedDict[Hashable, Any] = OrderedDict()


def _structure(inputs: Sequence[Any], outputs: Sequence[Any]) -> tuple[Hashable, list[Any]]:
    """A key that two graphs share exactly when only their data differ, and those data."""
    numbers = {variable: at for at, variable in enumerate(inputs)}
    key: list[Hashable] = [variable.type for variable in inputs]
    shared = []

    def number(variable: Any) -> int:
        if variable not in numbers:
            numbers[variable] = len(numbers)
            if isinstance(variable, SharedVariable):
                shared.append(variable)
            key.append(variable.signature() if isinstance(variable, Constant) else variable.type)
        return numbers[variable]

    for node in toposort(outputs):
        key.append((node.op, *map(number, node.inputs)))
        for output in node.outputs:
            number(output)
    key.append(tuple(map(number, outputs)))
    return tuple(key), shared


def _value(shared: Any) -> Any:
    """A copy of the data. A random starting point gets a fixed generator, to be repeatable."""
    value = shared.get_value()
    if isinstance(value, np.random.Generator):
        return np.random.default_rng(0)
    return np.array(value, order="C")


def compile_once[F](
    compiler: Callable[[list[Any], list[Any], list[Any]], F],
    inputs: Sequence[Any],
    outputs: Sequence[Any],
) -> tuple[F, list[np.ndarray]]:
    """Return ``compiler(inputs, data inputs, outputs)``, cached, and the data to call it with.

    The graph's shared variables, which are `pm.Data` and the lengths of dimensions, become
    ordinary inputs. Anything else is part of the key, so a stale function is never served.
    """
    structure, shared = _structure(inputs, outputs)
    key = (compiler, structure)
    with EXCLUSIVE:
        function = _compiled.pop(key, None)
        if function is None:
            stand_ins = [variable.type() for variable in shared]
            detached = clone_replace(list(outputs), dict(zip(shared, stand_ins, strict=True)))
            function = compiler(list(inputs), stand_ins, detached)
        _compiled[key] = function
        if len(_compiled) > _KEPT:
            _compiled.popitem(last=False)
    return function, [_value(variable) for variable in shared]
