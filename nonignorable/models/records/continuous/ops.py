"""Numba kernels that carry their own gradients, as PyTensor operations."""

from collections.abc import Callable, Sequence
from functools import cache
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key


class _Call(Op):
    """Calls a kernel. Its first `free` inputs are parameters, and the rest are data."""

    __props__ = ("module", "kernel", "free", "ranks_in", "ranks_out", "backward")

    def __init__(
        self,
        kernel: Any,
        free: int,
        inputs: Sequence[Any],
        ranks_out: Sequence[int],
        backward: str | None = None,
    ) -> None:
        self.module, self.kernel = kernel.__module__, kernel.__name__
        self.free, self.backward = free, backward
        self.ranks_in, self.ranks_out = tuple(v.ndim for v in inputs), tuple(ranks_out)

    def find(self, name: str) -> Any:
        return getattr(import_module(self.module), name)

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * rank) for rank in self.ranks_out]
        return Apply(self, [pt.as_tensor(value) for value in inputs], outputs)

    @property
    def gufunc_signature(self) -> str:
        def side(letter: str, ranks: tuple[int, ...]) -> str:
            axes = ([f"{letter}{at}_{axis}" for axis in range(r)] for at, r in enumerate(ranks))
            return ",".join(f"({','.join(names)})" for names in axes)

        return f"{side('i', self.ranks_in)}->{side('o', self.ranks_out)}"

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[Any]) -> None:
        results = self.find(self.kernel)(*(np.array(value, order="C") for value in inputs))
        for output, result in zip(outputs, results, strict=True):
            output[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [
            [at < self.free and out == 0 for out in range(len(node.outputs))]
            for at in range(len(node.inputs))
        ]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if self.backward is None:
            # Only `total` makes such a node, and its sum gives every term the same cotangent.
            slopes = [cotangents[0][0] * slope for slope in outputs[1:]]
        else:
            given = [cotangents[0], *inputs]
            slopes = _Call(self.find(self.backward), 0, given, self.ranks_in[: self.free])(*given)
        return [*slopes, *(disconnected_type() for _ in inputs[self.free :])]


@cache
def _source_version(kernels: str) -> int:
    """Changes with the kernels, so that PyTensor's cache never serves an older one."""
    sources = Path(__file__).read_bytes() + Path(kernels).read_bytes()
    return int(sha256(sources).hexdigest()[:12], 16)


@register_funcify_default_op_cache_key(_Call)
def _numba_call(op: _Call, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], int]:
    run, single = op.find(op.kernel), len(op.ranks_out) == 1

    @numba_njit
    def several(*inputs: Any) -> Any:
        return run(*inputs)

    @numba_njit
    def one(*inputs: Any) -> Any:
        return run(*inputs)[0]

    return one if single else several, _source_version(run.py_func.__code__.co_filename)


def total(kernel: Any, parameters: Sequence[Any], data: Sequence[Any]) -> Any:
    """The sum of a kernel's first result. Its other results are that sum's gradients."""
    inputs = [*parameters, *data]
    ranks = [1, *(value.ndim for value in parameters)]
    return _Call(kernel, len(parameters), inputs, ranks)(*inputs)[0].sum()


def matrix(kernel: Any, backward: Any, parameters: Sequence[Any], data: Sequence[Any]) -> Any:
    """A kernel's one result. `backward` takes that result's cotangent, then the same inputs."""
    inputs = [*parameters, *data]
    return _Call(kernel, len(parameters), inputs, [2], backward.__name__)(*inputs)


def held(prefix: str, arrays: Any) -> list[Any]:
    """Put each field of a named tuple of arrays in the enclosing PyMC model, as data."""
    return [pm.Data(f"{prefix}_{name}", values) for name, values in arrays._asdict().items()]
