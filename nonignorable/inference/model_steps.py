"""Metropolis steps within Gibbs, with Dirichlet proposals for shares, on a model's full form.

The density is the PyMC model's. The model adds a guide for each vector variable: a rough posterior
given its parents, as a centre and a scale on the unconstrained scale or, for shares, as Dirichlet
concentrations and factors by which to multiply the Dirichlet's draws. The chains hold each vector
standardised by its guide, so that it moves with its parents and no funnel can trap them.

Rows along a vector's first dimension must be independent given the scalars. Each row is then
accepted or rejected alone. All chains advance together, so arrays are by chain first.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from scipy.special import digamma

from nonignorable.common.progress import Report
from nonignorable.inference.density import Density, without_checks
from nonignorable.inference.graphs import compile_once

type Arrays = dict[str, np.ndarray]

_TUNE = 300
_SWEEPS_PER_DRAW = 2
_FREEDOM = 6.0
_OVERDISPERSION = 1.15
"""The paper's kappa: the proposal's concentrations are divided by this."""


def _compile(inputs: list[Any], data: list[Any], outputs: list[Any]) -> Any:
    arguments, options = [*inputs, *data], {"on_unused_input": "ignore", "trust_input": True}
    return pytensor.function(arguments, without_checks(outputs), mode="NUMBA", **options)


def _rows(values: np.ndarray) -> np.ndarray:
    """Sum over all but the chain and the row."""
    return values.reshape(*values.shape[:2], -1).sum(axis=-1)


def _choose(taken: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return np.where(taken.reshape(taken.shape + (1,) * (new.ndim - taken.ndim)), new, old)


def _frame(a: np.ndarray, factor: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """About the mean and sd of the log ratios of Dirichlet(a) times factors, if a is not 0."""
    mean, variance = digamma(a) + np.log(factor), 1 / a + 0.7 / a**2
    centre, scale = mean[..., 1:] - mean[..., :1], np.sqrt(variance[..., 1:] + variance[..., :1])
    return np.where(a[..., 1:] > 0, centre, 0), np.where(a[..., 1:] > 0, scale, 1)


class _Chains:
    """The chains' state, and moves that leave the posterior unchanged.

    `state` holds each variable standardised, its unconstrained value, and its guide's first part.
    `terms` holds the log density by row of each dimension, and under "" what belongs to no row.
    """

    def __init__(self, density: Density, guides: Mapping[str, Any], chains: int, rng: Any) -> None:
        model, self.names, self.guides, self.rng = density.model, density.names, guides, rng
        self.scalars = [name for name in self.names if name not in guides]
        if wide := [name for name in self.scalars if model[name].ndim]:
            raise ValueError(f"The model has no Metropolis step for {wide}. Use sampler='nuts'.")
        self.dims = {name: dims[0] for name, dims in model.named_vars_to_dims.items() if dims}
        self.shares = [name for name in guides if model[name].owner.op.ndim_supp]
        rows = [self.dims[name] for name in guides]
        sums = dict.fromkeys(["", *rows], pt.constant(0.0, dtype="float64"))
        terms = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        for term, logp in zip(terms, model.logp(terms, sum=False), strict=True):
            dim = self.dims[term.name] if self.dims.get(term.name) in rows else ""
            sums[dim] = sums[dim] + logp.sum(axis=tuple(range(bool(dim), logp.ndim)))
        self._sums = list(sums), *compile_once(_compile, density.inputs, list(sums.values()))
        known = [v for v in (*model.free_RVs, *model.data_vars) if not v.ndim]
        self._known = known, *density.batched(model.replace_rvs_by_values(known))

        shapes = zip(self.names, density.shapes, density.offsets, strict=False)
        start = {
            name: np.zeros((chains, *shape))
            if shape
            else density.start[at] + rng.uniform(-1, 1, chains)
            for name, shape, at in shapes
        }
        self.state, self.terms = self._evaluate(start)

    def _evaluate(self, standard: Arrays) -> tuple[dict[str, tuple[np.ndarray, ...]], Arrays]:
        known, function, data = self._known
        found = function(*(standard[name] for name in self.names), *data)
        values = {v.name: value[:, None] for v, value in zip(known, found, strict=True)}
        state: dict[str, Any] = {name: (standard[name],) * 2 for name in self.scalars}
        terms: dict[str, Any] = dict.fromkeys(self._sums[0], 0.0)
        for name, guide in self.guides.items():
            first, second = guide(values)
            centre, scale = _frame(first, second) if name in self.shares else (first, second)
            values[name] = centre + scale * standard[name]
            state[name] = standard[name], values[name], first
            terms[self.dims[name]] += _rows(np.log(scale))
        dims, function, data = self._sums
        points = [state[name][1] for name in self.names]
        chains = [
            function(*(x[at, ...].copy() for x in points), *data) for at in range(len(points[0]))
        ]
        for dim, sums in zip(dims, zip(*chains, strict=True), strict=True):
            total = terms[dim] + np.reshape(sums, (len(chains), -1))
            terms[dim] = np.where(np.isfinite(total), total, -np.inf)
        return state, terms

    def _move(self, proposed: Arrays, correction: Any = 0.0, dim: str = "") -> np.ndarray:
        """Accept or reject by row of `dim`, or else by chain, given log proposal(old / new)."""
        state, terms = self._evaluate({name: v[0] for name, v in self.state.items()} | proposed)
        gains = {d: terms[d] - self.terms[d] for d in ([dim] if dim else terms)}
        gain = gains[dim] if dim else np.hstack(list(gains.values())).sum(axis=1)
        taken = gain + correction > -self.rng.standard_exponential(gain.shape)
        for name in self.names:
            if dim in ("", self.dims.get(name)):
                both = zip(state[name], self.state[name], strict=True)
                self.state[name] = tuple(_choose(taken, new, old) for new, old in both)
        self.terms |= {d: _choose(taken, terms[d], self.terms[d]) for d in gains}
        return taken

    def _student(self, old: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A proposal from a standard multivariate Student-t over the last axis."""
        new = self.rng.standard_normal(old.shape)
        new *= np.sqrt(_FREEDOM / self.rng.chisquare(_FREEDOM, (*old.shape[:-1], 1)))
        fall = np.log((_FREEDOM + (new**2).sum(axis=-1)) / (_FREEDOM + (old**2).sum(axis=-1)))
        return new, fall * (_FREEDOM + old.shape[-1]) / 2

    def _dirichlet(self, old: np.ndarray, concentration: np.ndarray) -> tuple[Any, np.ndarray]:
        """Propose from an overdispersed Dirichlet(a), whose log ratios have density prod(x^a)."""
        a, (centre, scale) = concentration / _OVERDISPERSION, _frame(concentration)
        # A gamma variable's log, drawn so that a small shape cannot underflow.
        new = np.log(self.rng.standard_gamma(a + 1)) - self.rng.standard_exponential(a.shape) / a
        old = np.where(a > 0, np.insert(centre + scale * old, 0, 0, axis=-1), -np.inf)
        before, after = (x - np.logaddexp.reduce(x, axis=-1, keepdims=True) for x in (old, new))
        standard = np.where(a[..., 1:] > 0, (new[..., 1:] - new[..., :1] - centre) / scale, 0)
        return standard, np.where(a > 0, a * (before - after), 0)

    def sweep(self) -> np.ndarray:
        """Propose each vector afresh, and return the part of the Dirichlet proposals accepted."""
        accepted = []
        for name in self.guides:
            old, _, first = self.state[name]
            new, fall = (
                self._dirichlet(old, first)
                if name in self.shares
                else self._student(old[..., None])
            )
            taken = self._move({name: new.reshape(old.shape)}, _rows(fall), self.dims[name])
            accepted += [taken.mean(axis=1)] * (name in self.shares)
        return np.mean(accepted, axis=0)

    def walk(self, name: str, step: float) -> np.ndarray:
        """A random-walk step in one scalar, with which the vectors move."""
        return self._move({name: self.rng.normal(self.state[name][0], step)})

    def leap(self, centre: np.ndarray, factor: np.ndarray) -> None:
        """Propose all the scalars at once."""
        new, fall = self._student(np.linalg.solve(factor, (self.point(self.scalars) - centre).T).T)
        self._move(dict(zip(self.scalars, (centre + new @ factor.T).T, strict=True)), fall)

    def point(self, names: list[str]) -> np.ndarray:
        """These variables' unconstrained values, laid end to end."""
        size = len(self.terms[""])
        return np.hstack(
            [np.empty((size, 0)), *(self.state[n][1].reshape(size, -1) for n in names)]
        )


def sample(
    density: Density,
    guides: Mapping[str, Any],
    draws: int,
    chains: int,
    tune: int | None,
    rng: np.random.Generator,
    report: Report,
) -> tuple[np.ndarray, xr.Dataset]:
    """Return unconstrained points by chain and draw, and the Dirichlet step's acceptance rate."""
    report("Compiling", 0.0)
    points, accepted = np.empty((chains, draws, density.size)), np.zeros((chains, draws))
    with np.errstate(all="ignore"):  # Proposals stray far, and are rejected.
        run, tune, history = _Chains(density, guides, chains, rng), tune or _TUNE, []
        steps = np.ones(size := len(run.scalars))
        for sweep in range(tune):
            report("Tuning", sweep / tune)
            run.sweep()
            rates = np.array(
                [run.walk(name, steps[at]).mean() for at, name in enumerate(run.scalars)]
            )
            steps *= np.exp((rates - 0.44) / np.sqrt(1 + sweep / 4))
            history.append(run.point(run.scalars))
        settled = np.concatenate(history[tune // 4 :])
        centre = settled.mean(axis=0)
        covariance = (settled - centre).T @ (settled - centre) / len(settled)
        factor = np.linalg.cholesky(covariance + np.diag((steps / 20) ** 2))
        for draw in range(draws):
            report("Sampling", draw / draws)
            for _ in range(_SWEEPS_PER_DRAW):
                accepted[:, draw] += run.sweep() / _SWEEPS_PER_DRAW
                run.leap(centre, factor)
            if size:
                run.walk(run.scalars[draw % size], steps[draw % size])
            points[:, draw] = run.point(density.names)
    return points, xr.Dataset({"acceptance_rate": (("chain", "draw"), accepted)})
