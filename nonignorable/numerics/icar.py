"""The scaled intrinsic conditional autoregression on a graph, by sparse algebra alone.

The field sums to zero in each component, and each component is scaled so that the geometric mean
of its variances is 1. An island is standard normal (Freni-Sterrantino, Ventrucci and Rue, 2018).
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from nonignorable.numerics import cholesky
from nonignorable.numerics.cholesky import Pattern, half_log_determinant, solve, totals

JITTER = 1e-9  # Lets a component without data be factorised. The constraint removes its effect.


class Graph(NamedTuple):
    """A graph made ready for the algebra, as NumPy arrays or as PyTensor variables."""

    pattern: Pattern
    entries: Any
    """The precision matrix, laid out in `pattern`."""
    ends: Any
    """The two nodes of each edge, in two rows."""
    component: Any
    scaling: Any
    """Each node's scaling factor, which is that of its component."""
    variances: Any
    tied: Any
    """1 for a node that has a neighbour, and 0 for an island."""
    root: Any
    """1 for the one node of each component whose value follows from the sum."""
    free: Any
    """The positions of the other nodes."""
    slots: Any
    """Each of those nodes' place in `free`."""
    log_determinant: Any
    """Of the precision, over the fields that sum to zero."""

    @classmethod
    def of(cls, adjacency: sparse.csr_array) -> "Graph":
        """Work out the scaling factors, and plan the factorisations."""
        degree = adjacency.sum(axis=1)
        tied = (degree > 0).astype(float)
        component = connected_components(adjacency, directed=False)[1].astype(np.uint32)
        size = totals(np.ones(len(tied)), component)
        laplacian = sparse.diags_array(degree + 1 - tied) - adjacency
        pattern, entries = cholesky.analyse(laplacian.tocsr())
        last_first = pattern.rows[pattern.starts[:-1]][::-1]
        root = np.zeros(len(tied))
        root[last_first[np.unique(component[last_first], return_index=True)[1]]] = 1
        root *= tied

        # Give each root a prior of its own, which makes the field proper, and then centre it.
        lower = cholesky.factor(entries, root, pattern)
        with_mean = solve(lower, solve(lower, tied / size, pattern), pattern, transposed=True)
        variances = cholesky.inverse_diagonal(lower, pattern)
        variances += totals(with_mean, component) / size - 2 * with_mean
        scaling = np.exp(totals(np.log(variances), component) / size)
        log_determinant = 2 * half_log_determinant(lower, pattern) + root @ np.log(size)
        return cls(
            pattern=pattern,
            entries=entries * scaling[pattern.rows],
            ends=np.array(sparse.triu(adjacency, format="coo").coords, dtype=np.int64),
            component=component,
            scaling=scaling,
            variances=variances / scaling,
            tied=tied,
            root=root,
            free=np.flatnonzero(root == 0),
            slots=np.maximum(np.cumsum(root == 0) - 1, 0),
            log_determinant=np.array(log_determinant + (1 - root) @ np.log(scaling)),
        )

    def shared(self) -> "Graph":
        """The same graph as data, so that one compiled function serves every graph."""
        pattern = Pattern(*map(pytensor.shared, self.pattern))
        return Graph(pattern, *map(pytensor.shared, self[1:]))

    def log_density(self, field: Any) -> Any:
        """The log density of a field that sums to zero in each component."""
        first, second = self.ends[0], self.ends[1]
        squares = (self.scaling[first] * (field[first] - field[second]) ** 2).sum()
        squares += ((1 - self.tied) * field**2).sum()
        return (self.log_determinant - (1 - self.root).sum() * np.log(2 * np.pi) - squares) / 2

    def unit(self, direction: Any) -> tuple[Any, Any]:
        """A vector scaled to length 1 in each component, and those lengths."""
        length = np.sqrt(totals(direction**2, self.component) + 1 - self.tied)
        return direction / length, length

    def _reflect(self, values: Any, unit: Any) -> Any:
        """The reflection that swaps each component's root with minus its part of `unit`."""
        mirror = unit + self.root
        along = totals(mirror * values, self.component)
        return values - mirror * along / (1 + totals(self.root * unit, self.component))

    def spread(self, values: Any, unit: Any) -> Any:
        """Rotate a value for each free node into a vector at right angles to `unit`."""
        return self._reflect(values[self.slots] * (1 - self.root), unit)

    def gather(self, field: Any, unit: Any) -> Any:
        """The inverse of `spread`."""
        return self._reflect(field, unit)[self.free]

    def distances(self, shares: np.ndarray) -> np.ndarray:
        """How far a mixture with each share of this field lies from independent effects.

        The distance is the square root of twice the Kullback-Leibler divergence, over the fields
        that sum to zero.
        """
        found = np.zeros(len(shares))
        for at, share in enumerate(shares):
            if share > 0:
                added = np.full(len(self.tied), share)
                lower = cholesky.factor((1 - share) * self.entries, added, self.pattern)
                logs = 2 * half_log_determinant(lower, self.pattern) - self.log_determinant
                trace = share * (self.variances.sum() - len(self.free))
                found[at] = np.sqrt(max(trace - logs + self.root.sum() * np.log(share), 0))
        return found


class Conditional:
    """The field given a log likelihood ``pull * x - precision * x**2 / 2`` at each node."""

    def __init__(self, graph: Graph, pull: Any, precision: Any) -> None:
        self._graph = graph
        self._lower = cholesky.factor(graph.entries, precision + JITTER, graph.pattern)
        self._unit, length = graph.unit(solve(self._lower, graph.tied, graph.pattern))
        whitened = solve(self._lower, pull, graph.pattern)
        self._centre = whitened - self._unit * totals(self._unit * whitened, graph.component)
        lengths = (graph.root * np.log(length / graph.unit(graph.tied)[1])).sum()
        self.log_jacobian = -half_log_determinant(self._lower, graph.pattern) - lengths
        """The log Jacobian of `field`."""

    def field(self, standard: Any) -> Any:
        """Turn a standard normal value for each free node into a draw."""
        whitened = self._centre + self._graph.spread(standard, self._unit)
        return solve(self._lower, whitened, self._graph.pattern, transposed=True)
