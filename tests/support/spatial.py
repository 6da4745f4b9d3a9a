"""A small awkward map, and the spatial field written out with dense matrices."""

import numpy as np
from scipy.sparse.csgraph import connected_components

import nonignorable as ni
from nonignorable.data.neighbours import adjacency


def lattice(rows, columns):
    """The pairs of a grid whose areas are labelled like "r1c2"."""
    cells = [(r, c) for r in range(rows) for c in range(columns)]
    near = [(a, b) for a in cells for b in ((a[0] + 1, a[1]), (a[0], a[1] + 1)) if b in cells]
    return [tuple("r{}c{}".format(*cell) for cell in pair) for pair in near]


def archipelago():
    """A mainland of 20 areas, a chain of three, a pair, and two islands."""
    pairs = [*lattice(4, 5), ("a", "b"), ("b", "z"), ("m", "n")]
    return ni.Neighbours(pairs, areas=[*sorted({a for pair in pairs for a in pair}), "i", "y"])


def dense_covariance(neighbours):
    """The covariance of the scaled field, from each component's pseudo-inverse."""
    links = adjacency(neighbours).toarray()
    count, component = connected_components(links)
    covariance = np.eye(len(links))
    for members in (np.flatnonzero(component == k) for k in range(count)):
        if len(members) > 1:
            block = links[np.ix_(members, members)]
            inverse = np.linalg.pinv(np.diag(block.sum(axis=1)) - block, rcond=1e-10)
            covariance[np.ix_(members, members)] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return covariance
