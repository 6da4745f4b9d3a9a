"""Estimating the hyperparameters by their marginal likelihood, and judging the estimate."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nonignorable.common.progress import Report
from nonignorable.inference import em, newton
from nonignorable.inference.density import Density, fixing
from nonignorable.inference.laplace import Marginal
from nonignorable.inference.newton import EDGE, Objective
from nonignorable.inference.optimum import Optimum
from nonignorable.models import traits
from nonignorable.models.base import Values

_FLAT_ERROR = 2.0
"""A standard error on the log or logit scale that leaves a 95% range of over 2,500-fold."""

_TIE = 1e-4


def estimate(model: Any, data: Any, settings: Mapping[str, Any], report: Report) -> Optimum | None:
    """Maximise over the hyperparameters that the settings leave free, if there are any."""
    how, fixed = traits.fitting(model, data), settings["hyperparameters"]
    by_em, name = settings["optimizer"] == "em", type(model).__name__
    if how.settled(model.priors, fixed):
        return None
    if not (how.collapses or how.laplace):
        raise ValueError(
            f"{name} has no marginal likelihood to maximise. Use method='bayes', with "
            "hyperparameters={...} to fix values by hand."
        )
    if by_em and not (how.collapses and how.e_step):
        raise ValueError(f"{name} offers no EM. Use optimizer='direct'.")
    report("Maximising", 0.0)
    whole: Objective
    if how.collapses:
        density = Density(fixing(model.collapsed(data, precise=True), fixed))
        names, outer = density.names, np.arange(density.size)
        likelihood, whole = density.log_likelihood, np.asarray
    else:
        declared = fixing(model.build(data), fixed)
        names = [variable.name for variable in declared.free_RVs if variable.name in model.priors]
        likelihood = marginal = Marginal(declared, names)
        density, outer, whole = marginal.density, marginal.outer, marginal.whole

    def log_prior(points: np.ndarray) -> Any:
        wanted = settings["objective"] == "posterior"
        return density.log_prior(whole(points), tuple(names)) if wanted else 0.0

    def target(points: np.ndarray) -> np.ndarray:
        return likelihood(points) + log_prior(points)

    def values(points: np.ndarray) -> Values:
        held = {k: np.full(len(points), v) for k, v in fixed.items() if not np.ndim(v)}
        return held | density.values(whole(points))

    def e_step(point: np.ndarray) -> Objective:
        assert how.e_step
        expected = how.e_step(values(point[None]))
        return lambda points: expected(values(points)) + log_prior(points)

    start = np.clip(density.point(how.start)[outer], -EDGE, EDGE)
    point, trace = (_from_scattered if how.collapses else _along_axes)(target, start, report)
    direct = trace[-1]
    if by_em:
        point, trace = em.climb(target, e_step, start, lambda done: report("Running EM", done))
    if not np.isfinite(trace[-1]):
        raise ValueError(
            "The data are impossible under these priors and fixed hyperparameters."
            if how.collapses
            else "Laplace's approximation found no mode under these priors and fixed "
            "hyperparameters. Use method='bayes'."
        )

    point, on_edge = _to_edges(target, point, start)
    maximum, flat = float(target(point[None])[0]), _flat(target, point, on_edge)
    owners, found = np.repeat(density.names, np.diff(density.offsets))[outer], values(point[None])
    return Optimum(
        values={name: found[name][0].tolist() for name in names},
        objective=settings["objective"],
        optimizer=settings["optimizer"],
        maximum=maximum,
        trace=tuple(trace),
        boundary=tuple(dict.fromkeys(owners[on_edge].tolist())),
        flat=tuple(dict.fromkeys(owners[flat].tolist())),
        shortfall=max(direct - maximum, 0.0) if by_em else 0.0,
    )


def _from_scattered(
    target: Objective, start: np.ndarray, report: Report
) -> tuple[Any, list[float]]:
    """Climb from the start and a fixed spread around it: a likelihood may have several maxima."""
    moves = np.random.default_rng(0).normal(size=(3, len(start)))
    climbs: list[tuple[Any, list[float]]] = []
    for origin in (start, *(start + moves), *(start - moves)):
        report("Maximising", len(climbs) / 7)
        climbs.append(newton.maximise(target, origin))
    return max(climbs, key=lambda climb: climb[1][-1])


def _along_axes(target: Objective, start: np.ndarray, report: Report) -> tuple[Any, list[float]]:
    """Climb once, then probe each axis: a variance can have a maximum at zero and one inside."""
    point, trace = newton.maximise(target, start, tolerance=1e-6)
    report("Maximising", 0.7)
    axes = np.eye(len(start), dtype=bool)
    probes = np.concatenate([np.where(axes, start + move, point) for move in (-4, -2, -1, 1)])
    other, value = newton.best_of(target, probes, point, trace[-1])
    if value > trace[-1] + _TIE:
        point, more = newton.maximise(target, other, tolerance=1e-6)
        trace += more
    return point, trace


def _to_edges(target: Objective, point: np.ndarray, start: np.ndarray) -> tuple[Any, np.ndarray]:
    """Finish a climb that was only creeping towards an edge, and say which coordinates did."""
    on_edge = np.zeros(len(point), dtype=bool)
    for at in range(len(point)):
        moved = np.tile(point, (3, 1))
        moved[1:, at] = np.copysign(EDGE, point[at]), start[at]
        here, edge, back = target(moved)
        # A coordinate that makes no difference at all is flat, and stays where it is.
        if edge >= here - _TIE and (abs(edge - back) > _TIE or abs(point[at]) > EDGE / 2):
            point, on_edge[at] = moved[1], True
    return point, on_edge


def _flat(target: Objective, point: np.ndarray, on_edge: np.ndarray) -> np.ndarray:
    """Which of the other coordinates the objective barely determines."""
    flat = ~on_edge
    if flat.any():
        curvatures, axes = np.linalg.eigh(-newton.derivatives(target, point)[1][np.ix_(flat, flat)])
        flat[~on_edge] = np.sqrt(axes**2 @ (1 / np.maximum(curvatures, 1e-6))) > _FLAT_ERROR
    return flat
