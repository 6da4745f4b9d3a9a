"""Empirical Bayes for a model whose areas cannot be summed out exactly.

The variables named in ``model.priors`` are the hyperparameters. All other free variables are
latent, and are integrated out by Laplace's approximation about their joint mode.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from nonignorable.common.threads import pieces
from nonignorable.inference.density import Density, batched, without_checks
from nonignorable.inference.graphs import compile_once

_STEP = 1e-4
_SETTLED = 1e-18
"""The squared Newton decrement at a mode. Tiny, since the outer search takes second differences."""

_MOST_STEPS = 60
_MOST_DENSE = 2000


def _with_gradient(inputs: list[Any], data: list[Any], outputs: list[Any]) -> Any:
    """Compile the first output, and its gradient in the inputs that the others name."""
    (logp,) = without_checks(outputs[:1])
    slopes = pt.grad(logp, outputs[1:], disconnected_inputs="ignore")
    return batched(inputs, data, [logp, *slopes])


class Marginal:
    """The approximate log marginal likelihood, at batches of unconstrained hyperparameters.

    Where the areas are independent given the hyperparameters, the Hessian has one small block for
    each, and the work is proportional to the number of areas.
    """

    def __init__(self, declared: pm.Model, hyperparameters: list[str]) -> None:
        self.density = density = Density(declared)
        spans = np.split(np.arange(density.size), density.offsets[1:-1])
        self.places = dict(zip(density.names, spans, strict=True))
        latent = [name for name in density.names if name not in hyperparameters]
        self.outer = np.concatenate([self.places[name] for name in hyperparameters])
        self._inner = np.setdiff1d(np.arange(density.size), self.outer)
        terms = [*(declared[name] for name in latent), *declared.observed_RVs, *declared.potentials]
        wanted = [declared.rvs_to_values[declared[name]] for name in latent]
        outputs = [declared.logp(terms), *wanted]
        self._compiled = compile_once(_with_gradient, density.inputs, outputs)
        self._best, self._anchor = -np.inf, density.start.copy()
        self._blocks = self._find_blocks(latent)
        self._inverse: np.ndarray | None = None

    def whole(self, points: np.ndarray) -> np.ndarray:
        """Complete points, whose latent variables are at the best mode so far."""
        whole = np.tile(self._anchor, (len(points), 1))
        whole[:, self.outer] = points
        return whole

    def _evaluate(self, whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The joint log density given the hyperparameters, and its gradient."""
        value, *slopes = self.density.run(self._compiled, whole)
        gradient = np.zeros_like(whole)
        if slopes:
            gradient[:, self._inner] = np.hstack([s.reshape(len(whole), -1) for s in slopes])
        usable = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
        return np.where(usable, value, -np.inf), np.where(usable[:, None], gradient, 0)

    def _find_blocks(self, latent: list[str]) -> np.ndarray:
        """The latent coordinates, in rows that do not interact: by area, or else all in one."""
        dims = [self.density.model.named_vars_to_dims.get(name, ()) for name in latent]
        if latent and all(dim[:1] == ("area",) for dim in dims):
            areas = self.density.shapes[self.density.names.index(latent[0])][0]
            blocks = np.hstack([self.places[name].reshape(areas, -1) for name in latent])
            # Any two areas differ in some bit of their positions, so one probe separates them.
            rng = np.random.default_rng(0)
            base = self._anchor + rng.normal(0, 0.1, self.density.size)
            for bit in range(areas.bit_length()):
                chosen = np.arange(areas) >> bit & 1 == 1
                moved = base.copy()
                moved[blocks[chosen]] += rng.normal(0, 0.1, blocks[chosen].shape)
                before, after = self._evaluate(np.array([base, moved]))[1][:, blocks[~chosen]]
                if not np.allclose(before, after, rtol=1e-9, atol=1e-9):
                    break
            else:
                return blocks
        if len(self._inner) > _MOST_DENSE:
            raise ValueError(
                f"Empirical Bayes would have to integrate over {len(self._inner):,} linked "
                "variables at once. Use method='bayes'."
            )
        return self._inner[None]

    def _curvature(self, whole: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The negative Hessian's blocks, by moving one coordinate of every block at a time."""
        columns = []
        for coordinates in self._blocks.T:
            moved = whole.copy()
            moved[:, coordinates] += _STEP
            columns.append((gradient - self._evaluate(moved)[1])[:, self._blocks] / _STEP)
        blocks = np.stack(columns, axis=-1)
        return (blocks + blocks.swapaxes(-1, -2)) / 2

    def _modes(self, whole: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Move `whole` to its modes by Newton's method, reusing a Hessian while it serves."""
        value, gradient = self._evaluate(whole)
        count, blocks = len(whole), self._blocks
        inverse = np.zeros((count, *blocks.shape, blocks.shape[1]))
        stale = np.full(count, self._inverse is None)
        inverse[:] = 0 if self._inverse is None else self._inverse
        length, previous = np.ones(count), np.full(count, np.inf)
        active, settled = np.isfinite(value), np.zeros(count, dtype=bool)
        for _ in range(_MOST_STEPS):
            if (renew := stale & active).any():
                inverse[renew] = _positive_inverse(self._curvature(whole[renew], gradient[renew]))
            slopes = gradient[:, blocks]
            step = (inverse @ slopes[..., None])[..., 0]
            decrement = (step * slopes).sum(axis=(1, 2))
            # Rounding stops the decrement from falling when the counts are very large.
            stalled = stale & (decrement < 1e-10) & (decrement > previous / 4)
            settled |= active & ((decrement < _SETTLED * blocks.size) | stalled)
            active &= ~settled & (length > 1e-12)
            if not (rows := np.flatnonzero(active)).size:
                break
            trial = whole[rows]
            trial[:, blocks] += length[rows, None, None] * step[rows]
            new_value, new_gradient = self._evaluate(trial)
            better = new_value > value[rows] - 1e-9 * (1 + np.abs(value[rows]))
            kept = rows[better]
            whole[kept], value[kept] = trial[better], new_value[better]
            gradient[kept] = new_gradient[better]
            slopes = gradient[:, blocks]
            left = ((inverse @ slopes[..., None])[..., 0] * slopes).sum(axis=(1, 2))
            length[rows] = np.where(better, np.minimum(4 * length[rows], 1), length[rows] / 4)
            stale, previous = left > decrement / 30, decrement
        return value, gradient, settled

    def _batch(self, whole: np.ndarray) -> np.ndarray:
        if not self._inner.size:
            return self._evaluate(whole)[0]
        value, gradient, settled = self._modes(whole)
        curvature = self._curvature(whole, gradient)
        scales = np.linalg.eigvalsh(curvature).reshape(len(whole), -1)
        settled &= (scales > 0).all(axis=1)
        volume = np.log(2 * np.pi / np.where(scales > 0, scales, 1)).sum(axis=1) / 2
        result = np.where(settled, value + volume, -np.inf)
        if result[best := int(result.argmax())] > self._best:
            self._best, self._anchor = result[best], whole[best].copy()
            self._inverse = _positive_inverse(curvature[best])
        return result

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Where no mode is found, the likelihood counts as zero."""
        width = max(self._blocks.size * self._blocks.shape[1], 1)
        with np.errstate(all="ignore"):
            parts = [
                self._batch(self.whole(points[r])) for r in pieces(len(points), width, 4_000_000)
            ]
        return np.concatenate(parts)


def _positive_inverse(blocks: np.ndarray) -> np.ndarray:
    """Invert with the curvatures made positive, so that a step always leads uphill."""
    scales, axes = np.linalg.eigh(blocks)
    return axes / np.maximum(np.abs(scales), 1e-10)[..., None, :] @ axes.swapaxes(-1, -2)
