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

from nonignorable.numerics import lanes
from nonignorable.numerics.cholesky import factor_kernel, solve_kernel, totals_kernel
from nonignorable.numerics.icar import JITTER, Graph
from nonignorable.numerics.op import Kernel
from nonignorable.numerics.special import fast_kernel, inner, kernel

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


@fast_kernel
def _weigh(setting: Any, table: Any, spreads: Any, rest: float, work: Any, gram: Any) -> float:
    """Fill in `gram`, and return the sum of the logs of the variances.

    The `table` is by column here. The rows of `work` get the covariates times their `spreads`, then
    the residuals, and last the precisions.
    """
    count, size, logs = len(spreads), table.shape[1], 0.0
    residuals, precisions = work[count], work[count + 1]
    for i in range(size):
        residuals[i], precisions[i] = table[0, i], 1 / (rest + table[1, i])
        logs += lanes.log(rest + table[1, i])
    for j in range(count):
        mean, spread, given, scaled = setting[2 + j], spreads[j], table[3 + j], work[j]
        for i in range(size):
            residuals[i] -= given[i] * mean
            scaled[i] = given[i] * spread
    for j in range(count + 1):
        for k in range(j + 1):
            total, first, second = 0.0, work[j], work[k]
            for i in range(size):
                total += precisions[i] * first[i] * second[i]
            gram[j, k] = total
    return logs if rest < np.inf else np.inf


@inner
def _room(table: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count = table.shape[1] - 3
    return table.T.copy(), np.empty((count + 2, len(table))), np.empty((count + 1, count + 1))


@inner
def _eliminate(setting: Any, room: Any, spreads: Any, graph: Any) -> Any:
    """The log likelihood, and the factors of the field's and the coefficients' precisions."""
    entries, starts, rows, firsts, updates, component, tied, root, constant = graph
    count, nodes, variance = len(spreads), len(tied), np.exp(2 * setting[0])
    loading = np.sqrt(variance / (1 + np.exp(-setting[1]))) if nodes else 0.0
    rest = variance / (1 + np.exp(setting[1])) if nodes else variance
    (table, work, gram), pulls = room, np.zeros((count + 1, nodes))
    logs = _weigh(setting, table, spreads, rest, work, gram)
    logp = constant[0] - (logs + table.shape[1] * np.log(2 * np.pi)) / 2

    lower = unit = pulls[0]
    if nodes:  # As in `icar.Conditional`.
        added = np.full(nodes, JITTER)
        for i, place in enumerate(table[2]):
            added[int(place)] += loading**2 * work[-1, i]
            for j in range(count + 1):
                pulls[j, int(place)] = loading * work[-1, i] * work[j, i]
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
    found, room = np.empty(len(settings)), _room(table)
    for at in range(len(settings)):
        found[at] = _eliminate(settings[at], room, spreads, graph)[0]
    return found


@kernel
def draw(noise: Any, settings: Any, table: Any, spreads: Any, *graph: Any) -> None:
    """Turn each row of standard normal `noise`, in place, into coefficients and then a field."""
    count, (_, starts, rows, _, _, component, _, _, _) = len(spreads), graph
    room = _room(table)
    for at in range(len(settings)):
        _, gram, pulls, lower, unit = _eliminate(settings[at], room, spreads, graph)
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
