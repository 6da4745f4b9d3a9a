"""The one way in which a Numba kernel becomes a PyTensor operation."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Op
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor.blockwise import vectorize_node_fallback

from nonignorable.common.threads import each, pieces

type Gradient = Callable[["Kernel", Sequence[Any], Sequence[Any], Any], Sequence[Any]]
"""From the operation, its inputs, its outputs and the first output's cotangent, to the parameters'
cotangents. It must be a module's own function, because it is part of the key of a cache."""


class Kernel(Op):
    """Calls a kernel, which returns one array for each of `ranks`: alone, or else in a tuple.

    The first `free` inputs are parameters and the rest are data. Only the first output has a
    gradient. `options` are constants that follow the inputs. A kernel `by_setting` takes a matrix
    with a row for each setting of the parameters and a table, and gives results by setting and row
    of the table. That lets a batch of settings be one call, spread over the cores.
    """

    __props__ = ("place", "ranks_in", "ranks", "free", "gradient", "options", "by_setting")

    def __init__(
        self,
        kernel: Any,
        ranks_in: Sequence[int],
        ranks: Sequence[int],
        free: int = 0,
        gradient: Gradient | None = None,
        options: tuple[Any, ...] = (),
        by_setting: bool = False,
    ) -> None:
        self.place = (kernel.__module__, kernel.__name__)
        self.ranks_in, self.ranks, self.free = tuple(ranks_in), tuple(ranks), free
        self.gradient, self.options, self.by_setting = gradient, options, by_setting

    @property
    def kernel(self) -> Any:
        return getattr(import_module(self.place[0]), self.place[1])

    @property
    def gufunc_signature(self) -> str:
        def side(letter: str, ranks: tuple[int, ...]) -> str:
            axes = ([f"{letter}{at}_{axis}" for axis in range(r)] for at, r in enumerate(ranks))
            return ",".join(f"({','.join(names)})" for names in axes)

        return f"{side('i', self.ranks_in)}->{side('o', self.ranks)}"

    def fingerprint(self) -> str:
        """What identifies the operation across processes. It changes with the kernels' source."""
        parts = [getattr(value, "__name__", value) for value in self._props()]
        return f"{parts} {_source_version(self.kernel.py_func.__code__.co_filename)}"

    def make_node(self, *inputs: Any) -> Apply:
        given = [pt.as_tensor(value) for value in inputs]
        given = [value.astype("float64") for value in given] if self.by_setting else given
        return Apply(self, given, [pt.tensor(shape=(None,) * rank) for rank in self.ranks])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[Any]) -> None:
        run = partial(evaluate, self.kernel) if self.by_setting else self.kernel
        results = run(*(np.array(value, order="C") for value in inputs), *self.options)
        for output, result in zip(outputs, results if outputs[1:] else [results], strict=True):
            output[0] = result

    def infer_shape(self, *arguments: Any) -> list[tuple[Any, ...]]:
        if not self.by_setting or self.ranks != (2,):
            raise NotImplementedError
        return [tuple(shape[0] for shape in arguments[-1])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        outputs = range(len(node.outputs))
        return [[at < self.free and not out for out in outputs] for at in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        slopes = self.gradient(self, inputs, outputs, cotangents[0]) if self.gradient else []
        return [*slopes, *(disconnected_type() for _ in inputs[self.free :])]


@_vectorize_node.register(Kernel)
def _vectorize(op: Kernel, node: Apply, *inputs: Any) -> Any:
    if not op.by_setting or inputs[1].ndim > 2:
        return vectorize_node_fallback(op, node, *inputs)
    settings, table = inputs
    values = op(settings.reshape((-1, settings.shape[-1])), table)
    return [values.reshape((*tuple(settings.shape)[:-1], *tuple(values.shape)[1:]))]


@cache
def _source_version(kernel_file: str) -> int:
    """Changes with the kernels, so that PyTensor's cache never serves an older one."""
    files = {Path(kernel_file), *Path(__file__).parent.rglob("*.py")}
    return int(sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()[:12], 16)


@register_funcify_default_op_cache_key(Kernel)
def _for_numba(op: Kernel, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], int]:
    run, options = op.kernel, op.options

    @numba_njit
    def as_given(*inputs: Any) -> Any:
        return run(*(inputs + options))

    @numba_njit
    def copied(settings: np.ndarray, table: np.ndarray) -> np.ndarray:
        return run(settings.copy(), table.copy(), *options)  # The types that `evaluate` compiles.

    return copied if op.by_setting else as_given, _source_version(run.py_func.__code__.co_filename)


def plain_arrays(*arrays: np.ndarray) -> list[np.ndarray]:
    """Copies of one type throughout, so that each kernel is compiled once."""
    return [np.array(array, dtype=float, order="C") for array in arrays]


def in_pieces(run: Callable[[slice], np.ndarray], parts: list[slice]) -> np.ndarray:
    """Join the results for slices of the settings, worked out on all the cores."""
    empty = run(slice(0))  # Any compiling happens here, where Ctrl-C can stop it.
    return np.concatenate([empty, *each(run, parts)])


def evaluate(kernel: Any, settings: np.ndarray, table: np.ndarray, *options: Any) -> np.ndarray:
    """Run a kernel by setting. Equal rows of a narrow table are computed once."""
    back: Any = slice(None)
    if 0 < table.size <= 16 * len(table):
        table, back = np.unique(table, axis=0, return_inverse=True)
    settings, table = plain_arrays(settings, table)
    # However many the rows, a quick kernel takes several settings at once.
    parts = pieces(len(settings), min(len(table), 312))
    return in_pieces(lambda rows: kernel(settings[rows], table, *options), parts)[:, back]


def draw(kernel: Any, settings: np.ndarray, table: np.ndarray, rng: Any) -> np.ndarray:
    """Run a kernel of draws by setting, with a generator for each piece."""
    settings, table = plain_arrays(settings, table)
    parts = pieces(len(settings), min(len(table), 312))
    own = dict(zip(parts, rng.spawn(len(parts)), strict=True))
    return in_pieces(lambda rows: kernel(settings[rows], table, own.get(rows, rng)), parts)


RELATIVE_STEP = 1e-4
"""The step of central differences, as a share of each parameter."""


def _central_differences(op: Kernel, inputs: Any, outputs: Any, cotangent: Any) -> list[Any]:
    settings, table = inputs
    count = settings.shape[1]
    steps = RELATIVE_STEP * pt.eye(count)
    moved = settings[None, :, None, :] * (1 + pt.stack([steps, -steps])[:, None])
    fine = Kernel(op.kernel, (2, 2), (2,), options=(True,), by_setting=True)
    values = fine(moved.reshape((-1, count)), table)
    values = values.reshape((2, settings.shape[0], count, table.shape[0]))
    change = ((values[0] - values[1]) * cotangent[:, None, :]).sum(axis=-1)
    return [change / (2 * RELATIVE_STEP * settings)]


def differenced(kernel: Any, positives: Any, table: Any, fine: bool = False) -> Any:
    """By row of the table, ``kernel(settings, table, fine)`` at one vector of positive numbers."""
    op = Kernel(kernel, (2, 2), (2,), 1, _central_differences, (fine,), by_setting=True)
    return op(positives[None, :], table)[0]


def _own_slopes(op: Kernel, inputs: Any, outputs: Any, cotangent: Any) -> list[Any]:
    return [(outputs[0][:, :, 1:] * cotangent[:, :, 0, None]).sum(axis=1)]


def sloped(kernel: Any, parameters: Any, table: Any) -> Any:
    """Likewise for a kernel whose last axis holds each value and then its slopes."""
    op = Kernel(kernel, (2, 2), (3,), 1, _own_slopes, by_setting=True)
    return op(parameters[None, :], table)[0, :, 0]


def _twins_slopes(op: Kernel, inputs: Any, outputs: Any, cotangent: Any) -> list[Any]:
    twin = getattr(import_module(op.place[0]), f"{op.place[1]}_sloped")
    found = Kernel(twin, (2, 2), (3,), by_setting=True)(*inputs)
    return _own_slopes(op, inputs, [found], cotangent[:, :, None])


def twinned(kernel: Any, positives: Any, table: Any, fine: bool = False) -> Any:
    """As `differenced`, but any gradient comes from the costlier twin, ``<name>_sloped``."""
    op = Kernel(kernel, (2, 2), (2,), 1, _twins_slopes, (fine,), by_setting=True)
    return op(positives[None, :], table)[0]


def _slopes_of_sum(op: Kernel, inputs: Any, outputs: Any, cotangent: Any) -> list[Any]:
    return [cotangent[0] * slope for slope in outputs[1:]]  # A sum's terms share one cotangent.


def total(kernel: Any, parameters: Sequence[Any], data: Sequence[Any]) -> Any:
    """The sum of a kernel's first result, a vector. Its other results are that sum's gradients."""
    inputs = [*parameters, *data]
    ranks = [1, *(value.ndim for value in parameters)]
    op = Kernel(kernel, [value.ndim for value in inputs], ranks, len(parameters), _slopes_of_sum)
    return op(*inputs)[0].sum()


def _reverse_pass(op: Kernel, inputs: Any, outputs: Any, cotangent: Any) -> list[Any]:
    backward = getattr(import_module(op.place[0]), f"{op.place[1]}_backward")
    reverse = Kernel(backward, (*op.ranks, *op.ranks_in), op.ranks_in[: op.free])
    return reverse(cotangent, *inputs, return_list=True)


def reversible(kernel: Any, parameters: Sequence[Any], data: Sequence[Any], rank: int) -> Any:
    """A kernel's one result. Its twin, ``<name>_backward``, takes the cotangent and the inputs."""
    inputs = [*parameters, *data]
    op = Kernel(kernel, [value.ndim for value in inputs], [rank], len(parameters), _reverse_pass)
    return op(*inputs)
