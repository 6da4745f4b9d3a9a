"""Normal kernel densities: bandwidths, imputation within cells, and distribution functions."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from nonignorable.numerics.special import kernel

_PER_BANDWIDTH, _RADIUS = 4, 18  # Lattice points to a bandwidth, and to the kernel's end.


class Errors(NamedTuple):
    """A distribution for each draw, with a piecewise linear distribution function.

    That of draw d passes through ``scale[d] * knots[i], cdf[i]`` for ``start[d] <= i < stop[d]``.
    """

    knots: np.ndarray
    cdf: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    scale: np.ndarray


def normal_errors(sd: np.ndarray) -> Errors:
    """Normal distributions, to within 1e-5 in probability."""
    knots = np.linspace(-8, 8, 1025)
    cdf = np.concatenate([[0], ndtr(knots[1:-1]), [1]])
    start = np.zeros(len(sd), dtype=np.int64)
    return Errors(knots, cdf, start, start + len(knots), np.array(sd, dtype=float))


def bandwidth(sd: np.ndarray, quartile_range: np.ndarray, size: np.ndarray | float) -> np.ndarray:
    """Silverman's rule. If ties leave nothing between the quartiles, the sd stands alone."""
    tied = quartile_range <= 1e-9 * sd
    return 1.06 * size**-0.2 * np.where(tied, sd, np.minimum(sd, quartile_range / 1.34))


def pool_bandwidths(values: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, ...]:
    """The bandwidth, mean and sd of each of several sorted pools, which are laid end to end."""
    start = np.cumsum(size) - size
    middle = values[start + size // 2]
    centred = values - np.repeat(middle, size)
    total, squares = np.add.reduceat(centred, start), np.add.reduceat(centred**2, start)
    sd = np.sqrt(np.maximum(squares - total**2 / size, 0) / np.maximum(size - 1, 1))
    quartile_range = values[start + 3 * size // 4] - values[start + (size - 1) // 4]
    return bandwidth(sd, quartile_range, size), middle + total / size, sd


def propensity_cells(score: np.ndarray, cells: int) -> np.ndarray:
    """Cut each row of scores at its quantiles. Equal scores share a cell, so one may be empty."""
    cell, places = np.zeros(score.shape, np.int16), np.arange(1, cells) * score.shape[-1] - 1
    for cut in np.sort(score)[..., places // cells].T:
        cell += score > cut[..., None]
    return cell


def impute(
    donors: np.ndarray,
    donor_cell: np.ndarray,
    cell: np.ndarray,
    rng: np.random.Generator,
    *,
    plain: bool,
) -> np.ndarray:
    """Draw a value for each entry of `cell` from the kernel density of that cell's donors.

    Each row is one draw. A cell short of donors takes in its neighbours. Unless `plain`, the donors
    are resampled first, to carry the uncertainty of their distribution, and the kernel adds nothing
    to their variance.
    """
    order = np.argsort(np.atleast_2d(donors))
    donors, donor_cell = (
        np.take_along_axis(np.atleast_2d(v), order, 1) for v in (donors, donor_cell)
    )
    drawn, least = np.empty(cell.shape), min(1 if plain else 10, donors.shape[1])
    for which in np.flatnonzero(np.bincount(cell.ravel())):
        gap = np.abs(donor_cell - int(which))
        inside = gap == 0
        short = inside.sum(axis=1) < least
        inside[short] = gap[short] <= np.sort(gap[short])[:, least - 1, None]
        pool, size, row = (
            donors[inside],
            inside.sum(axis=1),
            np.atleast_2d(cell == which).nonzero()[0],
        )
        width, mean, sd = (v[row] for v in pool_bandwidths(pool, size))
        start, size = (np.cumsum(size) - size)[row], size[row]
        picks = rng.integers(size)
        if not plain:
            picks = (rng.random(len(pool))[start + picks] * size).astype(np.intp)
        values = pool[start + picks] + width * rng.standard_normal(len(row))
        if not plain:
            values = mean + (values - mean) * sd / np.maximum(np.hypot(sd, width), 1e-300)
        drawn[cell == which] = values
    return drawn


def kernel_errors(
    atoms: np.ndarray, weights: np.ndarray, size: float, least: float, *, keep_variance: bool
) -> Errors:
    """The kernel density of each row of weighted atoms, which stand for `size` observations."""
    order = np.argsort(atoms, axis=1)
    atoms, weights = (np.take_along_axis(v, order, axis=1) for v in (atoms, weights))
    weights = weights / weights.sum(axis=1, keepdims=True)
    mean = np.sum(weights * atoms, axis=1, keepdims=True)
    sd = np.sqrt(np.sum(weights * (atoms - mean) ** 2, axis=1))
    below, rows = np.cumsum(weights, axis=1), np.arange(len(atoms))
    low, high = (atoms[rows, (below < share).sum(axis=1)] for share in (0.25, 0.75))
    width = np.maximum(bandwidth(sd, high - low, size), least)
    if keep_variance:
        shrink = np.maximum(sd, least) / np.hypot(np.maximum(sd, least), width)
        atoms, width = mean + (atoms - mean) * shrink[:, None], width * shrink
    step = width / _PER_BANDWIDTH
    # Binning, and then joining the knots by lines, add a quarter of a squared step of variance.
    kernel = np.exp(-0.5 * np.arange(-_RADIUS, _RADIUS + 1) ** 2 / (_PER_BANDWIDTH**2 - 0.25))
    places = np.ascontiguousarray(atoms / step[:, None])
    # The lattice skips what lies between distant atoms, so an outlier costs no resolution.
    jumps = np.minimum(np.diff(np.floor(places), axis=1), 2 * _RADIUS + 3).sum(axis=1)
    lengths = jumps.astype(np.int64) + 2 * _RADIUS + 3
    stop = np.cumsum(lengths)
    knots, cdf = np.zeros((2, stop[-1]))
    _tabulate(places, np.ascontiguousarray(weights), kernel, stop - lengths, stop, knots, cdf)
    return Errors(knots, cdf, stop - lengths, stop, step)


@kernel
def _tabulate(
    places: np.ndarray,
    weights: np.ndarray,
    kernel: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    knots: np.ndarray,
    cdf: np.ndarray,
) -> None:
    """Bin each row's atoms on the lattice, spread the bins by the kernel, and accumulate.

    With 250 atoms, summing SciPy's normal distribution functions took 37 times as long.
    """
    span = 2 * _RADIUS + 3
    for draw in range(len(places)):
        first, bins = start[draw], np.zeros(stop[draw] - start[draw])
        at, written, previous = 0, 0, np.floor(places[draw, 0])
        for i in range(places.shape[1]):
            point = np.floor(places[draw, i])
            at += int(min(point - previous, span))
            previous = point
            for k in range(written, at + span):
                knots[first + k] = point + (k - at) - _RADIUS - 0.5
            written = at + span
            bins[at] += weights[draw, i] * (1 - (places[draw, i] - point))
            bins[at + 1] += weights[draw, i] * (places[draw, i] - point)
        for k in range(at + 2):
            if bins[k] > 0:
                for j in range(len(kernel)):
                    cdf[first + k + j + 1] += bins[k] * kernel[j]
        for k in range(first + 1, stop[draw]):
            cdf[k] += cdf[k - 1]
        for k in range(first, stop[draw]):
            cdf[k] /= cdf[stop[draw] - 1]
