"""Recognising a graph that has been compiled before, whatever data it now holds."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from hashlib import sha256
from importlib.metadata import version
from typing import Any

import numpy as np
import pytensor
from pytensor.compile import Mode, SharedVariable
from pytensor.graph import Constant, clone_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorType

from nonignorable.common.threads import EXCLUSIVE
from nonignorable.numerics.op import Kernel

# Batches make NumPy's overhead negligible, and interpreting a graph takes no compiler.
_INTERPRETED = Mode(linker="py", optimizer="merge")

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
    """The data. A random starting point gets a fixed generator, to be repeatable."""
    value = shared.get_value()
    return np.random.default_rng(0) if isinstance(value, np.random.Generator) else value


def fingerprint(inputs: Sequence[Any], outputs: Sequence[Any]) -> str | None:
    """A graph's key across processes. None if it holds a user's operation, which may change."""
    numbers = {variable: str(at) for at, variable in enumerate(inputs)}
    lines = [*map(version, ("pymc", "pytensor")), *(str(variable.type) for variable in inputs)]
    for node in toposort(outputs):
        op, described = node.op, f"{type(node.op).__qualname__} {node.op}"
        if isinstance(op, Kernel):
            described = op.fingerprint()
        elif type(op).__module__.split(".")[0] not in ("pytensor", "pymc"):
            return None
        elif hasattr(op, "inner_outputs"):
            if not (inner := fingerprint(op.inner_inputs, op.inner_outputs)):
                return None
            described += inner
        given = [numbers.get(v) or f"{v.type} {np.asarray(v.data).tolist()}" for v in node.inputs]
        lines.append(f"{described} {given}")
        numbers |= {output: f"{len(lines)}.{at}" for at, output in enumerate(node.outputs)}
    lines.append(str([numbers.get(output) for output in outputs]))
    return sha256("\n".join(lines).encode()).hexdigest()


def interpreted(inputs: list[Any], data: list[Any], outputs: list[Any]) -> Any:
    """A function that runs the graph in NumPy."""
    return pytensor.function([*inputs, *data], outputs, _INTERPRETED, on_unused_input="ignore")


def _from_data_alone(data: Sequence[Any], outputs: Sequence[Any]) -> list[Any]:
    """The last arrays that follow from the data alone, such as binomial coefficients."""
    known, constant, used = set(data), set(), []
    for node in toposort(outputs):
        variable = [v for v in node.inputs if not (isinstance(v, Constant) or v in constant)]
        if not variable:
            constant.update(node.outputs)
        elif known.issuperset(variable) and all(type(v.type) is TensorType for v in node.outputs):
            known.update(node.outputs)
        else:
            used += variable
    return [variable for variable in dict.fromkeys([*used, *outputs]) if variable in known]


def _stood_in(variables: Sequence[Any], outputs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    stand_ins = [variable.type() for variable in variables]
    return stand_ins, clone_replace(list(outputs), dict(zip(variables, stand_ins, strict=True)))


def compile_once[F](
    compiler: Callable[[list[Any], list[Any], list[Any]], F],
    inputs: Sequence[Any],
    outputs: Sequence[Any],
) -> tuple[F, list[np.ndarray]]:
    """Return ``compiler(inputs, data inputs, outputs)``, cached, and the data to call it with.

    The graph's shared variables are `pm.Data` and the lengths of dimensions. Whatever follows from
    them alone is worked out here, once, and becomes an ordinary input. Anything else is part of
    the key, so a stale function is never served.
    """
    structure, shared = _structure(inputs, outputs)
    key = (compiler, structure)
    with EXCLUSIVE:
        if (found := _compiled.pop(key, None)) is None:
            data, graphs = _stood_in(shared, outputs)
            ready = _from_data_alone(data, graphs)
            found = interpreted([], data, ready), compiler(list(inputs), *_stood_in(ready, graphs))
        prepare, function = _compiled[key] = found
        if len(_compiled) > _KEPT:
            _compiled.popitem(last=False)
        with np.errstate(all="ignore"):
            arrays = prepare(*map(_value, shared))
    copies: list[Any] = [
        v if isinstance(v, np.random.Generator) else np.array(v, order="C") for v in arrays
    ]
    return function, copies
