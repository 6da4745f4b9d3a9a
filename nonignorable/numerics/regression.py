"""A normal regression with known error variances and BYM2 effects, all summed out exactly.

The coefficients and the field are normal too, so what is left depends on two numbers. Written in
PyTensor, with the coefficients sampled, a spatial fit of 58 areas took three times as long.

A *setting* holds the log of the effects' sd, the log odds of the spatial share, and the means of
the coefficients. `spreads` are their sds, with 0 for one that is given. A row of the `table` holds
a value, its error's variance, its position on the map, and its covariates. The last arguments are
those of `graph_arrays`.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import _vectorize_node

from nonignorable.numerics.cholesky import factor_kernel, solve_kernel, totals_kernel
from nonignorable.numerics.icar import JITTER, Graph
from nonignorable.numerics.op import Kernel
from nonignorable.numerics.special import inner, kernel

_STEP = 1e-5


def graph_arrays(graph: Graph | None) -> tuple[Any, ...]:
    """What the kernels read of a map. With none, the effects are independent."""
    if graph is None:
        none, empty = np.zeros(0, dtype=np.uint32), np.zeros(0)
        return empty, none, none, none, none.reshape(0, 2), none, empty, empty, np.zeros(1)
    constant = np.array(
        [graph.log_determinant / 2 + graph.root @ np.log(graph.unit(graph.tied)[1])]
    )
    return graph.entries, *graph.pattern, graph.component, graph.tied, graph.root, constant


@inner
def _without_sum(values: Any, unit: Any, component: Any) -> None:
    along = totals_kernel(unit * values, component)
    for at in range(len(values)):
        values[at] -= unit[at] * along[at]


@inner
def _eliminate(setting: Any, table: Any, spreads: Any, graph: Any) -> Any:
    """The log likelihood, and the factors of the field's and the coefficients' precisions.

    The columns worked on are the covariates times their `spreads`, and last the residuals.
    """
    entries, starts, rows, firsts, updates, component, tied, root, constant = graph
    count, nodes, variance = len(spreads), len(tied), np.exp(2 * setting[0])
    loading = np.sqrt(variance / (1 + np.exp(-setting[1]))) if nodes else 0.0
    rest = variance / (1 + np.exp(setting[1])) if nodes else variance
    gram, columns = np.zeros((count + 1, count + 1)), np.empty(count + 1)
    pulls, added, logp = np.zeros((count + 1, nodes)), np.full(nodes, JITTER), constant[0]
    for row in table:
        precision, columns[count] = 1 / (rest + row[1]), row[0]
        logp += np.log(precision / (2 * np.pi)) / 2
        for j in range(count):
            columns[count] -= row[3 + j] * setting[2 + j]
            columns[j] = row[3 + j] * spreads[j]
        for j in range(count + 1):
            for k in range(j + 1):
                gram[j, k] += precision * columns[j] * columns[k]
            if nodes:
                pulls[j, int(row[2])] = loading * precision * columns[j]
        if nodes:
            added[int(row[2])] += loading**2 * precision

    lower, unit = np.empty(0), np.empty(0)
    if nodes:  # As in `icar.Conditional`.
        lower = factor_kernel(added, entries, starts, rows, firsts, updates)
        unit = solve_kernel(lower, tied, starts, rows, False)
        squares = totals_kernel(unit * unit, component)
        for at in range(nodes):
            length = np.sqrt(squares[at] + 1 - tied[at])
            unit[at] /= length
            logp -= np.log(lower[starts[at]]) + (np.log(length) if root[at] else 0.0)
        for j in range(count + 1):
            whitened = solve_kernel(lower, pulls[j], starts, rows, False)
            _without_sum(whitened, unit, component)
            for at in range(nodes):
                pulls[j, at] = whitened[at]
                for k in range(j + 1):
                    gram[j, k] -= whitened[at] * pulls[k, at]

    for j in range(count):
        gram[j, j] = np.sqrt(gram[j, j] + 1)
        logp -= np.log(gram[j, j])
        for i in range(j + 1, count + 1):
            gram[i, j] /= gram[j, j]
            for k in range(j + 1, i + 1):
                gram[i, k] -= gram[i, j] * gram[k, j]
    return logp - gram[count, count] / 2, gram, pulls, lower, unit


@kernel
def _log_likelihood(settings: Any, table: Any, spreads: Any, *graph: Any) -> Any:
    found = np.empty(len(settings))
    for at in range(len(settings)):
        found[at] = _eliminate(settings[at], table, spreads, graph)[0]
    return found


@kernel
def draw(noise: Any, settings: Any, table: Any, spreads: Any, *graph: Any) -> None:
    """Turn each row of standard normal `noise`, in place, into coefficients and then a field."""
    count, (_, starts, rows, _, _, component, _, _, _) = len(spreads), graph
    for at in range(len(settings)):
        _, gram, pulls, lower, unit = _eliminate(settings[at], table, spreads, graph)
        drawn, field = noise[at, :count], noise[at, count:].copy()
        for j in range(count - 1, -1, -1):
            drawn[j] += gram[count, j]
            for k in range(j + 1, count):
                drawn[j] -= gram[k, j] * drawn[k]
            drawn[j] /= gram[j, j]
        if len(field):
            for j in range(count + 1):
                for node in range(len(field)):
                    field[node] += pulls[j, node] * (-drawn[j] if j < count else 1.0)
            _without_sum(field, unit, component)
            for node, value in enumerate(solve_kernel(lower, field, starts, rows, True)):
                noise[at, count + node] = value
        for j in range(count):
            drawn[j] = settings[at, 2 + j] + spreads[j] * drawn[j]


class _BySetting(Kernel):
    """Takes a batch of settings in one call."""


@_vectorize_node.register(_BySetting)
def _vectorize(op: Kernel, node: Any, settings: Any, *data: Any) -> list[Any]:
    values = op(settings.reshape((-1, settings.shape[-1])), *data)
    return [values.reshape(tuple(settings.shape)[:-1])]


def _central_differences(op: Kernel, inputs: Any, outputs: Any, cotangent: Any) -> list[Any]:
    settings, *data = inputs
    steps = _STEP * pt.eye(settings.shape[1])
    change = op(settings + steps, *data) - op(settings - steps, *data)
    return [cotangent[:, None] * change / (2 * _STEP)]


def log_likelihood(setting: Any, *data: Any) -> Any:
    """The log likelihood at one setting, as a PyTensor graph."""
    ranks = [2, *(value.ndim for value in data)]
    return _BySetting(_log_likelihood, ranks, [1], 1, _central_differences)(setting[None], *data)[0]
