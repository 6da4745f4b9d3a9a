"""Metropolis steps within Gibbs, with Dirichlet proposals for shares, on a model's full form.

The density is the PyMC model's. The model adds a guide for each vector variable: a rough posterior
given its parents, as a centre and a scale on the unconstrained scale or, for shares, as Dirichlet
concentrations and factors by which to multiply the Dirichlet's draws. The chains hold each vector
standardised by its guide, so that it moves with its parents and no funnel can trap them.

Rows along a vector's first dimension must be independent given the scalars. Each row is then
accepted or rejected alone. All chains advance together.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.transforms import SimplexTransform
from pytensor.compile import SharedVariable
from scipy.special import digamma

from nonignorable.common.progress import Report
from nonignorable.inference.density import Density, without_checks
from nonignorable.inference.graphs import compile_once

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


def _log_ratios(logs: np.ndarray) -> np.ndarray:
    """The logs of shares over the first share."""
    return logs[..., 1:] - logs[..., :1]


def _unconstrained(log_ratios: np.ndarray) -> np.ndarray:
    """PyMC's form of shares: their centred logs, but for the last. The Jacobian is constant."""
    logs = np.concatenate([np.zeros((*log_ratios.shape[:-1], 1)), log_ratios], axis=-1)
    return (logs - logs.mean(axis=-1, keepdims=True))[..., :-1]


@dataclass
class _State:
    """The chains' positions, and what follows from them. Arrays are by chain first."""

    scalars: np.ndarray
    standard: dict[str, np.ndarray]
    vectors: dict[str, np.ndarray]
    guides: dict[str, tuple[np.ndarray, np.ndarray]]
    by_row: dict[str, np.ndarray]
    """By dimension, each row's log density in the standardised variables."""
    rest: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return self.rest + sum(rows.sum(axis=1) for rows in self.by_row.values())


def _choose(taken: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return np.where(taken.reshape(taken.shape + (1,) * (new.ndim - taken.ndim)), new, old)


class _Target:
    """The model's density, row by row, at scalars and standardised vectors."""

    def __init__(self, density: Density, guides: Mapping[str, Any], fixed: dict[str, Any]) -> None:
        model = density.model
        self.density, self.guides, self.fixed = density, guides, fixed
        self.scalars = [name for name in density.names if name not in guides]
        self.shapes = dict(zip(density.names, density.shapes, strict=True))
        if wide := [name for name in self.scalars if self.shapes[name]]:
            raise ValueError(f"The model has no Metropolis step for {wide}. Use sampler='nuts'.")
        self.dims = {name: dims[0] for name, dims in model.named_vars_to_dims.items() if dims}
        self.shares = [
            name
            for name in guides
            if isinstance(model.rvs_to_transforms[model[name]], SimplexTransform)
        ]
        self.row_dims = list(dict.fromkeys(self.dims[name] for name in guides))
        terms = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        sums = dict.fromkeys([*self.row_dims, ""], pt.constant(0.0, dtype="float64"))
        for term, logp in zip(terms, model.logp(terms, sum=False), strict=True):
            dim = self.dims[term.name] if self.dims.get(term.name) in self.row_dims else ""
            sums[dim] = sums[dim] + logp.sum(axis=tuple(range(bool(dim), logp.ndim)))
        self._sums = compile_once(_compile, density.inputs, list(sums.values()))
        if self.scalars:
            self._values = density.batched(
                model.replace_rvs_by_values([model[name] for name in self.scalars])
            )

    def _inputs(self, scalars: np.ndarray, vectors: dict[str, np.ndarray]) -> list[np.ndarray]:
        given = dict(zip(self.scalars, scalars.T, strict=True)) | vectors
        return [given[name] for name in self.density.names]

    def points(self, state: _State) -> np.ndarray:
        inputs = self._inputs(state.scalars, state.vectors)
        return np.column_stack([values.reshape(len(values), -1) for values in inputs])

    def frame(self, name: str, guide: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, ...]:
        """The centre and scale that standardise a vector, or the log ratios of shares."""
        if name not in self.shares:
            return guide
        concentration, factor = guide
        variance = 1 / concentration + 0.7 / concentration**2  # Close to a log gamma's.
        centre = _log_ratios(digamma(concentration) + np.log(factor))
        return centre, np.sqrt(variance[..., 1:] + variance[..., :1])

    def __call__(self, scalars: np.ndarray, standard: dict[str, np.ndarray]) -> _State:
        values = {name: np.full((len(scalars), 1), value) for name, value in self.fixed.items()}
        if self.scalars:
            function, data = self._values
            found = function(*self._inputs(scalars, standard), *data)
            values |= {name: v[:, None] for name, v in zip(self.scalars, found, strict=True)}
        state = _State(scalars, standard, {}, {}, {}, np.zeros(len(scalars)))
        for name, guide in self.guides.items():
            state.guides[name] = guide(values)
            centre, scale = self.frame(name, state.guides[name])
            vector = centre + scale * standard[name]
            vector = _unconstrained(vector) if name in self.shares else vector
            values[name] = state.vectors[name] = vector
            stretch = _rows(np.broadcast_to(np.log(scale), values[name].shape))
            state.by_row[self.dims[name]] = state.by_row.get(self.dims[name], 0) + stretch
        function, data = self._sums
        inputs = self._inputs(scalars, state.vectors)
        chains = [
            function(*(x[at, ...].copy() for x in inputs), *data) for at in range(len(scalars))
        ]
        *rows, state.rest = (np.array(sums) for sums in zip(*chains, strict=True))
        for dim, sums in zip(self.row_dims, rows, strict=True):
            sums += state.by_row[dim]
            state.by_row[dim] = np.where(np.isfinite(sums), sums, -np.inf)
        return state


class _Chains:
    """The moves, each of which leaves the posterior unchanged."""

    def __init__(self, target: _Target, chains: int, rng: np.random.Generator) -> None:
        self.target, self.rng, density = target, rng, target.density
        start = [density.start[density.offsets[density.names.index(n)]] for n in target.scalars]
        standard = {name: np.zeros((chains, *target.shapes[name])) for name in target.guides}
        self.state = target(start + rng.uniform(-1, 1, (chains, len(start))), standard)

    def _accept(self, log_ratio: np.ndarray) -> np.ndarray:
        return log_ratio > -self.rng.standard_exponential(log_ratio.shape)

    def _keep(self, new: _State, taken: dict[str, np.ndarray]) -> None:
        """Take the new state in the accepted chains or rows, given by dimension."""
        old = self.state
        for name in old.standard:
            which = taken[self.target.dims[name]]
            old.standard[name] = _choose(which, new.standard[name], old.standard[name])
            old.vectors[name] = _choose(which, new.vectors[name], old.vectors[name])
            first, second = (
                _choose(which, a, b)
                for a, b in zip(new.guides[name], old.guides[name], strict=True)
            )
            old.guides[name] = first, second
        old.by_row = {d: _choose(taken[d], new.by_row[d], rows) for d, rows in old.by_row.items()}

    def move_scalars(self, proposed: np.ndarray, correction: Any = 0.0) -> np.ndarray:
        """Accept or reject new scalars, with which the vectors move."""
        old, new = self.state, self.target(proposed, self.state.standard)
        taken = self._accept(new.total - old.total + correction)
        self._keep(new, dict.fromkeys(old.by_row, taken))
        old.scalars, old.rest = (
            _choose(taken, proposed, old.scalars),
            _choose(taken, new.rest, old.rest),
        )
        return taken

    def _move_rows(self, proposals: dict[str, tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """Accept or reject rows, given new values and log proposal(old) - log proposal(new)."""
        old = self.state
        new = self.target(old.scalars, old.standard | {k: v for k, (v, _) in proposals.items()})
        ratios = {dim: new.by_row[dim] - rows for dim, rows in old.by_row.items()}
        for name, (_, correction) in proposals.items():
            ratios[self.target.dims[name]] += correction
        taken = {dim: self._accept(ratio) for dim, ratio in ratios.items()}
        self._keep(new, taken)
        return np.mean([taken[self.target.dims[name]].mean(axis=1) for name in proposals], axis=0)

    def move_vectors(self) -> None:
        """Propose every vector but the shares from a Student-t around its guide."""
        proposals = {}
        for name, old in self.state.standard.items():
            if name not in self.target.shares:
                new = self.rng.standard_t(_FREEDOM, old.shape)
                fall = np.log((_FREEDOM + new**2) / (_FREEDOM + old**2))
                proposals[name] = new, _rows(fall) * (_FREEDOM + 1) / 2
        if proposals:
            self._move_rows(proposals)

    def move_shares(self) -> np.ndarray:
        """Propose shares from an overdispersed Dirichlet, and return the share accepted.

        On the unconstrained scale, Dirichlet(a) has the density prod(share^a), up to a constant,
        and multiplying the shares by factors only moves them. The chance of acceptance is the
        posterior over the proposal at the new shares, divided by the same at the old.
        """
        proposals = {}
        for name in self.target.shares:
            concentration, factor = guide = self.state.guides[name]
            a = concentration / _OVERDISPERSION
            # A gamma variable's log, drawn so that a small shape cannot underflow.
            new = (
                np.log(self.rng.standard_gamma(a + 1)) - self.rng.standard_exponential(a.shape) / a
            )
            old = self.state.vectors[name]
            old = np.concatenate([old, -old.sum(axis=-1, keepdims=True)], axis=-1) - np.log(factor)
            before, after = (x - np.logaddexp.reduce(x, axis=-1, keepdims=True) for x in (old, new))
            centre, scale = self.target.frame(name, guide)
            standard = (_log_ratios(new + np.log(factor)) - centre) / scale
            proposals[name] = standard, _rows(a * (before - after))
        return self._move_rows(proposals)

    def walk(self, at: int, step: float) -> np.ndarray:
        """A random-walk step in one scalar."""
        proposed = self.state.scalars.copy()
        proposed[:, at] += step * self.rng.standard_normal(len(proposed))
        return self.move_scalars(proposed)

    def leap(self, centre: np.ndarray, factor: np.ndarray) -> None:
        """Propose all the scalars at once, from a multivariate Student-t."""
        old = np.linalg.solve(factor, (self.state.scalars - centre).T).T
        new = self.rng.standard_normal((len(old), len(centre)))
        new *= np.sqrt(_FREEDOM / self.rng.chisquare(_FREEDOM, (len(old), 1)))
        fall = np.log((_FREEDOM + (new**2).sum(axis=1)) / (_FREEDOM + (old**2).sum(axis=1)))
        self.move_scalars(centre + new @ factor.T, fall * (_FREEDOM + len(centre)) / 2)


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
    named = density.model.named_vars.items()
    fixed = {k: v.get_value() for k, v in named if isinstance(v, SharedVariable) and not v.ndim}
    target, tune = _Target(density, guides, fixed), tune or _TUNE
    size, history = len(target.scalars), []
    steps = np.ones(size)
    points, accepted = np.empty((chains, draws, density.size)), np.zeros((chains, draws))
    with np.errstate(all="ignore"):  # Proposals stray far, and are rejected.
        run = _Chains(target, chains, rng)
        for sweep in range(tune):
            report("Tuning", sweep / tune)
            run.move_shares()
            run.move_vectors()
            for at in range(size):
                steps[at] *= np.exp(
                    (run.walk(at, steps[at]).mean() - 0.44) / np.sqrt(1 + sweep / 4)
                )
            history.append(run.state.scalars)
        settled = np.concatenate(history[tune // 4 :])
        centre = settled.mean(axis=0)
        covariance = (settled - centre).T @ (settled - centre) / len(settled)
        factor = np.linalg.cholesky(covariance + np.diag((steps / 20) ** 2))
        for draw in range(draws):
            report("Sampling", draw / draws)
            for _ in range(_SWEEPS_PER_DRAW):
                accepted[:, draw] += run.move_shares() / _SWEEPS_PER_DRAW
                run.move_vectors()
                if size:
                    run.leap(centre, factor)
            if size:
                run.walk(draw % size, steps[draw % size])
            points[:, draw] = target.points(run.state)
    return points, xr.Dataset({"acceptance_rate": (("chain", "draw"), accepted)})
