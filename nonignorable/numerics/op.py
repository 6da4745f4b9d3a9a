"""The compiled kernels as PyTensor operations, and as threaded NumPy functions."""

from collections.abc import Callable, Sequence
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph import Apply, Op
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor.blockwise import vectorize_node_fallback

from nonignorable.common.threads import each, pieces
from nonignorable.numerics import logit_normal, marginals

RELATIVE_STEP = 1e-4
"""The step of central differences, as a share of each shape."""


def _settings(shapes: np.ndarray, cells: np.ndarray) -> list[slice]:
    """Pieces of the settings. However many the areas, a quick kernel takes several at once."""
    return pieces(len(shapes), min(len(cells), 312))


def _kernel(name: str) -> Any:
    return getattr(logit_normal if name.startswith("logit_normal") else marginals, name)


def _arguments(*arrays: np.ndarray) -> list[np.ndarray]:
    # One array type throughout means one compilation of each kernel.
    return [np.array(array, dtype=float, order="C") for array in arrays]


def evaluate(name: str, shapes: np.ndarray, cells: np.ndarray, fine: bool = False) -> np.ndarray:
    """Run the named kernel. Areas with the same counts are computed once."""
    if not cells.size:
        return np.empty((len(shapes), 0))
    distinct, back = np.unique(cells, axis=0, return_inverse=True)
    shapes, distinct = _arguments(shapes, distinct)
    run = _kernel(name)
    run(shapes[:0], distinct, fine)  # Any compiling happens here, where Ctrl-C can stop it.
    parts = each(lambda rows: run(shapes[rows], distinct, fine), _settings(shapes, distinct))
    return np.concatenate(parts)[:, back]


def draw(name: str, shapes: np.ndarray, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Run the named kernel of draws."""
    shapes, cells = _arguments(shapes, cells)
    run = _kernel(name)
    run(shapes[:0], cells, rng)
    parts = pieces(len(shapes), len(cells))
    jobs = list(zip(parts, rng.spawn(len(parts)), strict=True))
    return np.concatenate(each(lambda job: run(shapes[job[0]], cells, job[1]), jobs))


def latent_quantiles(shapes: np.ndarray, cells: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Run `marginals.stasny_latent`."""
    shapes, cells, uniforms = _arguments(shapes, cells, uniforms)
    run = marginals.stasny_latent
    run(shapes[:0], cells, uniforms[:0])
    parts = _settings(shapes, cells)
    return np.concatenate(each(lambda rows: run(shapes[rows], cells, uniforms[rows]), parts))


class _Kernel(Op):
    """Maps shapes (settings, k) and cells (areas, 3) to log values (settings, areas)."""

    __props__ = ("kernel", "fine")
    gufunc_signature = "(n,k),(a,c)->(n,a)"

    def __init__(self, kernel: str, fine: bool) -> None:
        self.kernel, self.fine = kernel, fine

    def make_node(self, *inputs: Any) -> Apply:
        matrices = [pt.as_tensor(matrix).astype("float64") for matrix in inputs]
        return Apply(self, matrices, [pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[Any]) -> None:
        outputs[0][0] = evaluate(self.kernel, inputs[0], inputs[1], self.fine)

    def infer_shape(self, *arguments: Any) -> list[tuple[Any, Any]]:
        shapes, cells = arguments[-1]
        return [(shapes[0], cells[0])]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        shapes, cells = inputs
        count = shapes.shape[1]
        steps = RELATIVE_STEP * pt.eye(count)
        moved = shapes[None, :, None, :] * (1 + pt.stack([steps, -steps])[:, None])
        values = _Kernel(self.kernel, True)(moved.reshape((-1, count)), cells)
        values = values.reshape((2, shapes.shape[0], count, cells.shape[0]))
        change = ((values[0] - values[1]) * cotangents[0][:, None, :]).sum(axis=-1)
        return [change / (2 * RELATIVE_STEP * shapes), grad_undefined(self, 1, cells)]


@_vectorize_node.register(_Kernel)
def _vectorize(op: _Kernel, node: Apply, shapes: Any, cells: Any) -> Any:
    if cells.ndim > 2:
        return vectorize_node_fallback(op, node, shapes, cells)
    values = op(shapes.reshape((-1, shapes.shape[-1])), cells)
    return [values.reshape((*tuple(shapes.shape)[:-1], cells.shape[0]))]


@cache
def _source_version() -> int:
    """Changes with the kernels, so that PyTensor's cache never serves an older one."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return int(sha256(sources).hexdigest()[:12], 16)


@register_funcify_default_op_cache_key(_Kernel)
def _numba_kernel(op: _Kernel, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], int]:
    run, fine = _kernel(op.kernel), op.fine

    @numba_njit
    def call(shapes: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return run(shapes.copy(), cells.copy(), np.bool_(fine))

    return call, _source_version()


def symbolic(name: str, shapes: Any, cells: Any, fine: bool = False) -> Any:
    """The named kernel's value for each area, at one vector of shapes, as a PyTensor variable."""
    return _Kernel(name, fine)(shapes[None, :], cells)[0]
