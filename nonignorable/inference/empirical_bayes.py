"""Estimating the hyperparameters of a collapsed model, and judging the estimate."""

from typing import Any

import numpy as np

from nonignorable.common.errors import listing
from nonignorable.common.progress import Report
from nonignorable.inference import em, newton
from nonignorable.inference.density import Density
from nonignorable.inference.newton import EDGE, Objective
from nonignorable.inference.optimum import Optimum
from nonignorable.models.base import CollapsibleModel, Values

_FLAT_ERROR = 2.0
"""A standard error on the log or logit scale that leaves a 95% range of over 2,500-fold."""

_TIE = 1e-4


def estimate(
    model: CollapsibleModel,
    data: Any,
    density: Density,
    fixed: Values,
    *,
    optimizer: str,
    objective: str,
    report: Report,
) -> Optimum:
    """Maximise over the free variables of `density`, the collapsed model with `fixed` held."""

    def log_prior(points: np.ndarray) -> Any:
        return density.log_prior(points) if objective == "posterior" else 0.0

    def target(points: np.ndarray) -> np.ndarray:
        return density.log_likelihood(points) + log_prior(points)

    def values(points: np.ndarray) -> Values:
        return {k: np.full(len(points), v) for k, v in fixed.items()} | density.values(points)

    def e_step(point: np.ndarray) -> Objective:
        expected = model._e_step(data, values(point[None]))
        return lambda points: expected(values(points)) + log_prior(points)

    start = np.clip(density.point(model._moment_start(data)), -EDGE, EDGE)
    starts = _scattered(start)
    climbs = []
    for number, origin in enumerate(starts):
        report("Maximising", number / len(starts))
        climbs.append(newton.maximise(target, origin))
    point, trace = max(climbs, key=lambda climb: climb[1][-1])
    direct = trace[-1]
    if optimizer == "em":
        point, trace = em.climb(target, e_step, start, lambda done: report("Running EM", done))
    if not np.isfinite(trace[-1]):
        raise ValueError("The data are impossible under these priors and fixed hyperparameters.")

    point, on_edge = _to_edges(target, point, start)
    maximum = float(target(point[None])[0])
    flat = _flat(target, point, on_edge)
    names, found = np.repeat(density.names, np.diff(density.offsets)), density.values(point[None])
    return Optimum(
        values={name: found[name][0].tolist() for name in density.names},
        objective=objective,
        optimizer=optimizer,
        maximum=maximum,
        trace=tuple(trace),
        boundary=tuple(dict.fromkeys(names[on_edge].tolist())),
        flat=tuple(dict.fromkeys(names[flat].tolist())),
        shortfall=max(direct - maximum, 0.0) if optimizer == "em" else 0.0,
    )


def _scattered(start: np.ndarray) -> np.ndarray:
    """The start, and a fixed spread around it: a likelihood may have several maxima."""
    moves = np.random.default_rng(0).normal(size=(3, len(start)))
    return start + np.concatenate([np.zeros((1, len(start))), moves, -moves])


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


def cautions(optimum: Optimum) -> list[str]:
    """What is wrong with this optimum, in plain words."""
    found = []
    ends = {name: np.abs(optimum.values[name]).max() for name in optimum.boundary}
    infinite = [name for name, end in ends.items() if "concentration" in name and end > 1e5]
    zero = [name for name, end in ends.items() if name.endswith("_sd") and end < 1e-5]
    pooled = infinite + zero
    for names, limit in ((infinite, "infinity"), (zero, "zero")):
        if names:
            found.append(
                f"The optimum is on the boundary: {listing(names)} ran to {limit}, which is "
                "complete pooling (no variation of that kind is left). Intervals that rest on "
                "this are too narrow. Use method='bayes'."
            )
    if others := [name for name in optimum.boundary if name not in pooled]:
        found.append(
            f"The optimum is on the boundary: {listing(others)} ran to an end of the range, so the "
            "intervals are too narrow. Use method='bayes'."
        )
    if optimum.flat:
        found.append(
            f"The {optimum.objective} is nearly flat in {listing(optimum.flat)}: very different "
            "values fit about as well, and the intervals leave that out. Use method='bayes'."
        )
    if optimum.shortfall > 0.01:
        found.append(
            f"EM stopped {optimum.shortfall:.3g} below the log {optimum.objective} that direct "
            "maximisation reached. Use optimizer='direct'."
        )
    return found
