"""A PyMC model's density and variables, evaluated at many unconstrained points at once."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile import Mode
from pytensor.graph import rewrite_graph, vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from nonignorable.common.errors import listing
from nonignorable.common.threads import pieces
from nonignorable.inference.graphs import compile_once

# Batches make NumPy's overhead negligible, and interpreting the graph takes no compiler.
_INTERPRETED = Mode(linker="py", optimizer="merge")


def without_checks(outputs: list[Any]) -> list[Any]:
    """Make invalid parameters give a density of zero, and simplify for numerical safety."""
    outputs = rewrite_graph(
        outputs, include=(), custom_rewrite=in2out(local_check_parameter_to_ninf_switch)
    )
    return rewrite_graph(outputs, include=("canonicalize", "stabilize"))


@node_rewriter([pt.softplus])
def _softplus_by_ufuncs(_: Any, node: Any) -> list[Any]:
    """Interpreted, PyTensor's softplus makes one Python call for each element."""
    (x,) = node.inputs
    return [(pt.maximum(x, 0) + pt.log1p(pt.exp(-pt.abs(x)))).astype(node.outputs[0].dtype)]


def _plain(inputs: list[Any], data: list[Any], outputs: list[Any]) -> Any:
    return pytensor.function([*inputs, *data], outputs, _INTERPRETED, on_unused_input="ignore")


def _batched(inputs: list[Any], data: list[Any], outputs: list[Any]) -> Any:
    batches = [pt.tensor(shape=(None, *value.type.shape), dtype=value.dtype) for value in inputs]
    replaced = dict(zip(inputs, batches, strict=True))
    vectorised = vectorize_graph(without_checks(outputs), replaced)
    whole = [
        pt.broadcast_to(new, (batches[0].shape[0], *new.shape)) if new.ndim == old.ndim else new
        for old, new in zip(outputs, vectorised, strict=True)
    ]
    whole = rewrite_graph(whole, include=(), custom_rewrite=in2out(_softplus_by_ufuncs))
    return _plain(batches, data, whole)


class Density:
    """The free variables of a model laid end to end, on their unconstrained scales."""

    def __init__(self, model: pm.Model) -> None:
        if model.discrete_value_vars:
            names = listing(variable.name for variable in model.discrete_value_vars)
            raise ValueError(f"These samplers need continuous variables: sum out {names}.")
        self.model = model
        self.names = [variable.name for variable in model.free_RVs]
        self.inputs = [model.rvs_to_values[variable] for variable in model.free_RVs]
        graphs = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
        function, data = compile_once(_plain, [], graphs)
        starts = function(*data)
        self.shapes = [np.shape(start) for start in starts]
        self.start = np.concatenate([np.ravel(start) for start in starts]).astype(float)
        self.size = len(self.start)
        self.offsets = np.cumsum([0, *(np.size(start) for start in starts)])

    def _run(self, compiled: tuple[Any, list[np.ndarray]], points: np.ndarray) -> list[np.ndarray]:
        function, data = compiled
        width = max([self.size, *(np.size(array) for array in data)])
        parts = []
        for rows in pieces(len(points), width, 2_000_000):
            columns = np.split(points[rows], self.offsets[1:-1], axis=1)
            values = [v.reshape(len(v), *s) for v, s in zip(columns, self.shapes, strict=True)]
            with np.errstate(all="ignore"):  # Proposals stray far, and get a density of zero.
                parts.append(function(*values, *data))
        return [np.concatenate(output) for output in zip(*parts, strict=True)]

    def _compile(self, outputs: Sequence[Any]) -> tuple[Any, list[np.ndarray]]:
        return compile_once(_batched, self.inputs, outputs)

    @cached_property
    def _logp(self) -> tuple[Any, list[np.ndarray]]:
        return self._compile([self.model.logp()])

    @cached_property
    def _log_prior(self) -> tuple[Any, list[np.ndarray]]:
        terms = [*self.model.free_RVs, *self.model.potentials]
        return self._compile([self.model.logp(terms, jacobian=False)])

    @cached_property
    def _log_likelihood(self) -> tuple[Any, list[np.ndarray]]:
        return self._compile([self.model.logp(self.model.observed_RVs)])

    @cached_property
    def _variables(self) -> tuple[Any, list[np.ndarray]]:
        named = [*self.model.free_RVs, *self.model.deterministics]
        return self._compile(self.model.replace_rvs_by_values(named))

    def logp(self, points: np.ndarray) -> np.ndarray:
        """The log posterior density on the unconstrained scale, up to the evidence."""
        return _finite(self._run(self._logp, points)[0])

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """The log prior density on the variables' own scales, potentials included."""
        return _finite(self._run(self._log_prior, points)[0])

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """The log likelihood."""
        return _finite(self._run(self._log_likelihood, points)[0])

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The free and deterministic variables, on their own scales."""
        names = [*self.names, *(variable.name for variable in self.model.deterministics)]
        return dict(zip(names, self._run(self._variables, points), strict=True))

    def point(self, values: Mapping[str, Any]) -> np.ndarray:
        """The unconstrained point with these values, or the default start where one won't do."""
        point = self.start.copy()
        for at, variable in enumerate(self.model.free_RVs):
            if variable.name not in values:
                continue
            value = np.asarray(values[variable.name], dtype=float)
            if (transform := self.model.rvs_to_transforms[variable]) is not None:
                given = self.inputs[at].type()
                graph = transform.forward(given, *variable.owner.inputs)
                function, data = compile_once(_plain, [given], [graph])
                with np.errstate(all="ignore"):
                    value = function(value, *data)[0]
            if np.isfinite(value).all():
                point[self.offsets[at] : self.offsets[at + 1]] = np.ravel(value)
        return point

    def dataset(self, points: np.ndarray) -> xr.Dataset:
        """Label the variables at points arranged by chain and draw."""
        variables = {}
        for name, draws in self.values(points.reshape(-1, self.size)).items():
            dims = self.model.named_vars_to_dims.get(name) or [None] * (draws.ndim - 1)
            labels = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(dims)]
            shaped = draws.reshape(*points.shape[:2], *draws.shape[1:])
            variables[name] = (("chain", "draw", *labels), shaped)
        return xr.Dataset(variables)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, -np.inf)
