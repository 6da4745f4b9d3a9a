"""Coordinates for a hierarchy of log odds that suit NUTS, for groups of any size.

Centred coordinates form a funnel when groups are small, and non-centred ones when they are large.
Here the coefficients and effects are measured from their approximate posterior mean given the sds,
in approximate posterior sds, which covers both. The approximation replaces each row's likelihood
by a normal one, ``pull * x - precision * x**2 / 2``. It changes the coordinates, never the model.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import expit

from nonignorable.models.coordinates import Coordinates
from nonignorable.models.parts.spatial import Field
from nonignorable.numerics import op
from nonignorable.numerics.joint import placed

_PILOT_ROUNDS = 30
_LEAST_PILOT_VARIANCE = 0.1
_MOST_JOINT_LEVELS = 40
"""Each step factors a matrix with a row for each such level."""


class Pilot(NamedTuple):
    """A rough fit: by row, its log odds and the normal likelihood there; and the effects."""

    odds: np.ndarray
    pull: np.ndarray
    precision: np.ndarray
    effects: list[np.ndarray]

    @classmethod
    def of(
        cls,
        successes: np.ndarray,
        trials: np.ndarray,
        matrix: np.ndarray,
        groups: Sequence[tuple[np.ndarray, int]],
        offset: Any = 0.0,
    ) -> "Pilot":
        """Penalised Newton steps for a logistic regression with groups, given as codes and size."""
        rows, fixed = np.arange(len(trials)), np.column_stack([np.ones(len(trials)), matrix])
        blocks = [sparse.coo_array((rows * 0 + 1.0, (rows, c)), (len(rows), n)) for c, n in groups]
        design = sparse.hstack([sparse.coo_array(fixed), *blocks], format="csr")
        owner = np.repeat(np.arange(len(groups) + 1), [fixed.shape[1], *(n for _, n in groups)])
        values, variances = np.zeros(len(owner)), np.array([5.0, *[1.0] * len(groups)])
        for _ in range(_PILOT_ROUNDS):
            odds = offset + design @ values
            slope, precision = successes - trials * expit(odds), trials * expit(odds) * expit(-odds)
            penalty = sparse.diags_array(1 / variances[owner])
            bend = (design.T @ design.multiply(precision[:, None]) + penalty).tocsc()
            solver = splu(bend, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
            step = solver.solve(design.T @ slope - penalty @ values)
            if (reach := np.abs(design @ step).max()) < 0.01:
                break
            values = values + step * np.log1p(reach) / reach  # Damped, so that it cannot overshoot.
            spread = np.bincount(owner, values**2 + 1 / bend.diagonal()) / np.bincount(owner)
            variances[1:] = np.maximum(spread[1:], _LEAST_PILOT_VARIANCE)
        effects = [values[owner == at + 1] for at in range(len(groups))]
        return cls(odds, precision * odds + slope, precision, effects)


def conditional(mean: Any, sd: Any, pull: Any, precision: Any) -> tuple[Any, Any]:
    """The mean and sd of a normal variable, after a normal likelihood."""
    scale = sd / pt.sqrt(1 + sd**2 * precision)
    return mean + scale**2 * (pull - precision * mean), scale


class Anchored(Transform):
    """Anchors one normal variable on its own. This is what `pm.sample` works with."""

    name = "anchored"
    ndim_supp = 0

    def __init__(self, pull: np.ndarray, precision: np.ndarray) -> None:
        self.likelihood = pull, precision

    def forward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = conditional(inputs[-2], inputs[-1], *self.likelihood)
        # The slice hides the arrays' length, which would otherwise be compiled into the density.
        return (
            ((value - centre) / scale).ravel()[: value.size].reshape(value.shape, ndim=value.ndim)
        )

    def backward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = conditional(inputs[-2], inputs[-1], *self.likelihood)
        return centre + scale * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(conditional(inputs[-2], inputs[-1], *self.likelihood)[1])


def free_normal(variable: Any, standard: Mapping[str, Any]) -> tuple[Any, Any] | None:
    """The prior mean and sd of a variable, if it is normal and is being sampled."""
    if variable.name in standard and isinstance(variable.owner.op, pm.Normal):
        return variable.owner.inputs[-2], variable.owner.inputs[-1]
    return None


def add_up(values: Any, codes: Any, size: Any) -> Any:
    """Sum rows by their codes, in PyTensor."""
    return pt.zeros((size, *tuple(values.shape)[1:]))[codes].inc(values)


class Effect(NamedTuple):
    """A normal variable with a value for each level of a group, and each row's level.

    `alone` is the pull and precision of each level, with all else as in the pilot.
    """

    variable: Any
    codes: np.ndarray
    size: int
    alone: tuple[np.ndarray, ...]

    def parents(self, other: "Effect") -> np.ndarray | None:
        """The level of `other` in which each level lies, if it lies in only one."""
        found = np.zeros(self.size, dtype=np.int64)
        found[self.codes] = other.codes
        return found if (found[self.codes] == other.codes).all() else None


def _arranged(effects: list[Effect], keep_first: bool) -> tuple[list[Effect], ...]:
    """A nested chain, finest first; small groups, to join the coefficients; and the rest."""
    top, *others = effects
    by_size = sorted(others, key=lambda effect: -effect.size)
    inner = next((e for e in by_size if e.size >= top.size and e.parents(top) is not None), None)
    if by_size and not (inner or keep_first) and top.size <= _MOST_JOINT_LEVELS < by_size[0].size:
        top = by_size[0]
    chain = [inner, top] if inner else [top]
    rest = sorted((e for e in effects if not any(e is c for c in chain)), key=lambda e: e.size)
    few = int((np.cumsum([effect.size for effect in rest]) <= _MOST_JOINT_LEVELS).sum())
    return chain, rest[:few], rest[few:]


def jointly(mean: Any, sd: Any, z: Any, bend: Any, slope: Any) -> tuple[Any, Any]:
    """Independent normals after a joint normal likelihood: values, and the log Jacobian."""
    found = op.reversible(placed, [mean, sd, z, bend, slope], [], 1)
    return found[:-1], found[-1]


def _end_to_end(priors: list[Any], z: list[Any]) -> tuple[Any, Any, Any]:
    """The prior means and sds of several variables, and their standard values, as three vectors."""
    mean, sd = (
        pt.concatenate(
            [pt.full_like(part, prior[k]).ravel() for prior, part in zip(priors, z, strict=True)]
        )
        for k in (0, 1)
    )
    return mean, sd, pt.concatenate([part.ravel() for part in z])


def anchor(
    fixed: list[tuple[Any, np.ndarray]],
    effects: list[Effect],
    pilot: Pilot,
    field: Field | None = None,
) -> Coordinates:
    """Joint coordinates for variables with their columns, and for effects, the areas' first.

    The chain of large groups is summed out of the normal approximation, level by level. What is
    left is placed through one Cholesky factor, and then the chain is placed given that.
    """
    chain, small, large = _arranged(effects, keep_first=field is not None)
    blocks = [*fixed, *((e.variable, np.eye(e.size)[e.codes]) for e in small)]
    shared = pytensor.shared

    def place(model: pm.Model, standard: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
        joint = [block for block in blocks if free_normal(block[0], standard)]
        given = [shared(x) @ v.ravel() for v, x in blocks if not free_normal(v, standard)]
        values, log_jacobian = {}, 0.0
        for variable, codes, _, alone in large:
            mean, sd = variable.owner.inputs[-2:]
            centre, scale = conditional(mean, sd, *map(shared, alone))
            values[variable.name] = centre + scale * standard[variable.name]
            log_jacobian += pt.log(scale).sum()
            given.append(variable[shared(codes)])
        columns = shared(np.hstack([x for _, x in joint] or [np.zeros((len(pilot.pull), 1))]))
        precision = shared(pilot.precision)
        pull = shared(pilot.pull) - precision * sum(given)
        cross = precision[:, None] * columns
        bend, slope = columns.T @ cross, pull @ columns

        levels = []
        for effect, finer in zip(chain, [None, *chain], strict=False):
            codes = shared(finer.parents(effect) if finer else effect.codes)
            size = shared(np.int64(effect.size))
            pull, precision, cross = (add_up(v, codes, size) for v in (pull, precision, cross))
            sd = (
                model["area_sd"]
                if field and effect is chain[-1]
                else effect.variable.owner.inputs[-1]
            )
            kept = 1 / (1 + sd**2 * precision)
            weighted = cross.T * (sd**2 * kept)
            bend, slope = bend - weighted @ cross, slope - weighted @ pull
            levels.append((effect.variable, codes, pull, precision, cross))
            pull, precision, cross = pull * kept, precision * kept, cross * kept[:, None]

        together = pt.zeros(1)
        z = [standard[variable.name] for variable, _ in joint]
        priors: list[Any] = [free_normal(variable, standard) for variable, _ in joint]
        if [part.ndim for part in z] == [0]:  # An intercept alone needs no matrix algebra.
            centre, scale = conditional(priors[0][0], priors[0][1], slope[0], bend[0, 0])
            together, more = (centre + scale * z[0])[None], pt.log(scale)
        elif joint:
            together, more = jointly(*_end_to_end(priors, z), bend, slope)
        log_jacobian += more if joint else 0
        ends = np.cumsum([0, *(x.shape[1] for _, x in joint)])
        for (variable, _), first, last in zip(joint, ends, ends[1:], strict=False):
            part = shared(np.arange(first, last) if variable.ndim else first)
            values[variable.name] = together[part]

        above: Any = 0.0
        for variable, codes, pull, precision, cross in reversed(levels):
            pull = pull - (cross * together).sum(axis=1) - precision * above
            (mean, sd), centre = variable.owner.inputs[-2:], 0.0
            if field and variable is chain[-1].variable:
                values["spatial_field"], more = field.place(model, standard, pull, precision)
                centre, sd = field.parts(
                    model["spatial_field"], model["area_sd"], model["spatial_share"]
                )
                log_jacobian += more
            move, scale = conditional(0.0, sd, pull - precision * centre, precision)
            move += scale * standard[variable.name]
            values[variable.name], above = mean + move, (centre + move)[codes]
            log_jacobian += pt.log(scale).sum()
        return values, log_jacobian

    return place
