"""A PyMC model's density and variables, evaluated at many unconstrained points at once."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph import graph_replace, rewrite_graph, vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter, out2in
from pytensor.tensor.basic import Join
from pytensor.tensor.blockwise import Blockwise

from nonignorable.common.errors import listing
from nonignorable.common.threads import EXCLUSIVE, pieces
from nonignorable.inference.graphs import compile_once, interpreted
from nonignorable.models.coordinates import attached, carry

type Compiled = tuple[Any, list[np.ndarray]]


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


@node_rewriter([pt.add])
def _long_sum_in_two(_: Any, node: Any) -> list[Any] | None:
    """NumPy takes at most 32 operands."""
    terms = node.inputs
    return [pt.add(*terms[:16]) + pt.add(*terms[16:])] if len(terms) > 30 else None


@node_rewriter([Blockwise])
def _join_at_once(_: Any, node: Any) -> list[Any] | None:
    """Joining a batch to a constant otherwise makes one Python call for each point."""
    batches = [part for part in node.inputs if not any(part.type.broadcastable[:1])]
    if not (isinstance(node.op.core_op, Join) and node.op.batch_ndim(node) == 1 and batches):
        return None
    size = batches[0].shape[0]
    parts = [pt.broadcast_to(part, (size, *tuple(part.shape)[1:])) for part in node.inputs]
    return [pt.concatenate(parts, axis=node.op.core_op.axis + 1)]


def batched(inputs: list[Any], data: list[Any], outputs: list[Any]) -> Any:
    """Compile the outputs for a batch of each input."""
    batches = [pt.tensor(shape=(None, *value.type.shape), dtype=value.dtype) for value in inputs]
    replaced = dict(zip(inputs, batches, strict=True))
    vectorised = vectorize_graph(without_checks(outputs), replaced)
    whole = [
        pt.broadcast_to(new, (batches[0].shape[0], *new.shape)) if new.ndim == old.ndim else new
        for old, new in zip(outputs, vectorised, strict=True)
    ]
    for_numpy = out2in(_softplus_by_ufuncs, _long_sum_in_two, _join_at_once)
    return interpreted(batches, data, rewrite_graph(whole, include=(), custom_rewrite=for_numpy))


def fixing(declared: pm.Model, fixed: Mapping[str, Any]) -> pm.Model:
    """The PyMC model with the fixed hyperparameters turned into data."""
    if not fixed:
        return declared
    values = {}
    for name, value in fixed.items():
        if name not in declared:
            raise ValueError(f"{name} plays no part with these data, so it cannot be fixed.")
        dims = declared.named_vars_to_dims.get(name, ())
        shape = tuple(len(declared.coords[dim]) for dim in dims)
        if np.shape(value) not in ((), shape):
            raise ValueError(f"{name} takes {int(np.prod(shape))} value(s), not {value}.")
        values[name] = np.broadcast_to(value, shape).astype(float)
        shares = isinstance(declared[name].owner and declared[name].owner.op, pm.Dirichlet)
        if shares and abs(values[name].sum() - 1) > 1e-6:
            raise ValueError(f"{name} must add to one over the categories: {value}.")
    held = pm.do(declared, values)
    carry(declared, held)
    return held


def _untransformed(model: pm.Model, variables: list[Any]) -> pm.Model:
    """The same model and variables, with no transforms of these. PyMC's copy would clone them."""
    view = object.__new__(type(model))
    vars(view).update(vars(model))
    view.rvs_to_transforms = dict(model.rvs_to_transforms) | dict.fromkeys(variables)
    view.rvs_to_values, view.values_to_rvs = dict(model.rvs_to_values), dict(model.values_to_rvs)
    for variable in variables:
        if getattr(model.rvs_to_transforms[variable], "ndim_supp", 0):  # It changed the length.
            del view.values_to_rvs[view.rvs_to_values[variable]]
            value = view.rvs_to_values[variable] = variable.type(variable.name)
            view.values_to_rvs[value] = variable
    return view if variables else model


class Density:
    """The free variables of a model laid end to end, on their unconstrained scales.

    If `anchored`, those scales are the coordinates attached to the model, where it has any.
    """

    def __init__(self, model: pm.Model, anchored: bool = False) -> None:
        if model.discrete_value_vars:
            names = listing(variable.name for variable in model.discrete_value_vars)
            raise ValueError(f"These samplers need continuous variables: sum out {names}.")
        self.names = [variable.name for variable in model.free_RVs]
        self.inputs = [model.rvs_to_values[variable] for variable in model.free_RVs]
        standard = {name: value.type() for name, value in zip(self.names, self.inputs, strict=True)}
        maps = [coordinates(model, standard) for coordinates in attached(model) if anchored]
        placed = [model[name] for values, _ in maps for name in values]
        self.model = _untransformed(model, placed)
        # A transform of a whole vector may shorten it, and the standard vector has that length.
        whole = [v for v in placed if getattr(model.rvs_to_transforms[v], "ndim_supp", 0)]
        graphs = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=self.model.rvs_to_transforms
            | {v: model.rvs_to_transforms[v] for v in whole},
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
        function, data = compile_once(interpreted, [], graphs)
        with EXCLUSIVE:
            starts = function(*data)
        self.shapes = [np.shape(start) for start in starts]
        self.start = np.concatenate([np.ravel(start) for start in starts]).astype(float)
        self.size = len(self.start)
        self.offsets = np.cumsum([0, *(np.size(start) for start in starts)])
        self._placed: dict[Any, Any] = {}
        self._log_jacobian: Any = 0.0
        self._functions: dict[Any, Compiled] = {}
        for values, log_jacobian in maps:
            self._move_to(values, log_jacobian, standard)

    def _move_to(self, values: dict[str, Any], log_jacobian: Any, standard: dict[str, Any]) -> None:
        model = self.model
        graphs = model.replace_rvs_by_values([*values.values(), pt.as_tensor(log_jacobian)])
        olds = [model.rvs_to_values[model[name]] for name in values]
        for old, name, at in zip(olds, values, range(len(olds)), strict=True):
            # One at a time, because a variable's transform may read another of them.
            graphs = self._in_coordinates(graphs)
            self._placed[old] = old.type.filter_variable(graphs[at])
            place = self.names.index(name)
            self.inputs[place] = standard[name]
            self.start[self.offsets[place] : self.offsets[place + 1]] = 0
        self._log_jacobian = self._log_jacobian + self._in_coordinates(graphs)[-1]

    def _in_coordinates(self, graphs: Sequence[Any]) -> list[Any]:
        if not self._placed:
            return list(graphs)
        return graph_replace(list(graphs), self._placed, strict=False)

    def graph(self) -> Any:
        """The log posterior density, in terms of `inputs`."""
        logp = self._in_coordinates([self.model.logp()])[0]
        return logp + self._log_jacobian if self._placed else logp

    def batched(self, outputs: Sequence[Any]) -> Compiled:
        """Compile graphs of the model's value variables, for `run`."""
        return compile_once(batched, self.inputs, self._in_coordinates(outputs))

    def split(self, points: Any) -> list[Any]:
        """Cut the last axis of an array or a graph into the `inputs`."""
        parts = zip(self.offsets[:-1], self.offsets[1:], self.shapes, strict=True)
        batch = tuple(points.shape)[:-1]
        return [points[..., first:last].reshape((*batch, *shape)) for first, last, shape in parts]

    def run(self, compiled: Compiled, points: np.ndarray) -> list[np.ndarray]:
        """Evaluate compiled graphs at each row of `points`."""
        function, data = compiled
        width = max([self.size, *(np.size(array) for array in data)])
        parts = []
        for rows in pieces(len(points), width, 2_000_000):
            with EXCLUSIVE, np.errstate(all="ignore"):  # Stray proposals get a density of zero.
                parts.append(function(*self.split(points[rows]), *data))
        return [np.concatenate(output) for output in zip(*parts, strict=True)]

    def _sum(self, key: Any, graph: Callable[[], Any], points: np.ndarray) -> np.ndarray:
        if key not in self._functions:
            self._functions[key] = self.batched([graph()])
        values = self.run(self._functions[key], points)[0]
        return np.where(np.isfinite(values), values, -np.inf)

    def logp(self, points: np.ndarray) -> np.ndarray:
        """The log posterior density on the unconstrained scale, up to the evidence."""
        return self._sum("posterior", self.graph, points)

    def log_prior(self, points: np.ndarray, names: tuple[str, ...] = ()) -> np.ndarray:
        """The log prior density of the named variables, or else of all with the potentials."""
        model = self.model
        terms = [model[name] for name in names] or [*model.free_RVs, *model.potentials]
        return self._sum(names, lambda: model.logp(terms, jacobian=False), points)

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """The log likelihood."""
        return self._sum("likelihood", lambda: self.model.logp(self.model.observed_RVs), points)

    @cached_property
    def _variables(self) -> Compiled:
        named = [*self.model.free_RVs, *self.model.deterministics]
        return self.batched(self.model.replace_rvs_by_values(named))

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The free and deterministic variables, on their own scales."""
        names = [*self.names, *(variable.name for variable in self.model.deterministics)]
        return dict(zip(names, self.run(self._variables, points), strict=True))

    def point(self, values: Mapping[str, Any]) -> np.ndarray:
        """The unconstrained point with these values, or the default start where one won't do."""
        point = self.start.copy()
        for at, variable in enumerate(self.model.free_RVs):
            if variable.name not in values:
                continue
            value = np.asarray(values[variable.name], dtype=float)
            if (transform := self.model.rvs_to_transforms[variable]) is not None:
                given = variable.type()
                graph = transform.forward(given, *variable.owner.inputs)
                function, data = compile_once(interpreted, [given], [graph])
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
