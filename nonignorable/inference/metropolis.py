"""Independence Metropolis chains on a learned proposal.

A rejected proposal repeats the current point, as in any Markov chain, so R-hat and ESS see every
duplicate. Where the modes must be searched for, two proposals are learned separately and alternate
between the chains: if one has lost a mode, the chains disagree and R-hat says so.

PyMC's own steps evaluate one point at a time, and NUTS loses a mode of Stasny's posterior.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp, softmax

from nonignorable.common.progress import Report
from nonignorable.common.threads import pieces
from nonignorable.inference import proposal
from nonignorable.inference.density import Density

MOST_DIMENSIONS = 24
"""Past this, no independence proposal is accepted often enough."""

_MOST_STEPS_PER_DRAW = 20
_MOST_REPAIRS = 4
_LONGEST_STAY = 10  # In draws.


def sample(
    density: Density,
    draws: int,
    chains: int,
    tune: int | None,
    rng: np.random.Generator,
    report: Report,
    rough: Mapping[str, Any],
) -> tuple[np.ndarray, xr.Dataset]:
    """Return unconstrained points by chain and draw, and the sampler's statistics.

    If there are `rough` values, climbs from them and from the priors' centre replace the search.
    """
    if density.size > MOST_DIMENSIONS:
        raise ValueError(
            f"The Metropolis sampler handles up to {MOST_DIMENSIONS} parameters, and this model "
            f"has {density.size} that cannot be summed out. Use sampler='nuts'."
        )
    origins = [density.point(rough), density.start] if rough else []
    teams, tune = 1 if rough else min(chains, 2), 100 if tune is None else tune
    runs: dict[int, tuple[Any, ...]] = {}
    for team, own in enumerate(rng.spawn(teams)):

        def advance(done: float, team: int = team) -> None:
            report("Sampling", (team + done) / teams)

        members = range(team, chains, teams)
        found = _team(density, origins, len(members), draws, tune, own, advance)
        runs.update(zip(members, found, strict=True))
    ordered = (runs[chain] for chain in range(chains))
    points, logp, accepted, steps, evidence = map(np.array, zip(*ordered, strict=True))
    statistics = {"lp": logp, "acceptance_rate": accepted, "n_steps": steps}
    return points, xr.Dataset(
        {name: (("chain", "draw"), values) for name, values in statistics.items()},
        attrs={"log_evidence": float(logsumexp(evidence) - np.log(chains))},
    )


def _team(
    density: Density,
    origins: list[np.ndarray],
    chains: int,
    draws: int,
    tune: int,
    rng: np.random.Generator,
    report: Callable[[float], None],
) -> list[tuple[Any, ...]]:
    """Run chains on one proposal, which does not depend on their states and so comes in batches.

    If a batch shows a place where a chain would stick, it becomes warm-up: the proposal is mended
    there, and the chains start afresh on a new batch.
    """
    learner = proposal.Learner(density.logp, density.start, rng, lambda x: report(x / 2), origins)
    # R-hat needs some 450 effective draws a chain. Beside the cost of a search, more come cheap.
    steps = _steps_per_draw(learner.efficiency(), np.clip(draws / 450, 1, 2.2) if origins else 1)
    for repairs in range(_MOST_REPAIRS + 1):
        count = chains * (1 + tune + draws * steps)
        points, logp = np.empty((count, density.size)), np.empty(count)
        for rows in pieces(count, 1, 2500):
            report((1 + rows.start / count) / 2)
            points[rows] = learner.proposal.draw(rows.stop - rows.start, rng)
            logp[rows] = density.logp(points[rows])
        log_weights = logp - learner.proposal.log_density(points)
        # A chain stays at a point for about as many steps as its weight is above the mean.
        longest_stay = softmax(log_weights).max() * len(points) / steps
        if longest_stay < max(_LONGEST_STAY, draws / 100) or repairs == _MOST_REPAIRS:
            break
        learner.repair(points, logp)
        steps = max(steps + 1, _steps_per_draw(learner.efficiency(), 1))
    batches = (np.split(values, chains) for values in (points, logp, log_weights))
    return [_chain(x, lp, w, tune, steps, rng) for x, lp, w in zip(*batches, strict=True)]


def _steps_per_draw(efficiency: float, lag: float) -> int:
    """Enough steps for an effective draw in every `lag`. One takes about 2 / e - 1 steps."""
    return min(int(np.ceil((2 / efficiency - 1) / lag)), _MOST_STEPS_PER_DRAW)


def _chain(
    points: np.ndarray,
    logp: np.ndarray,
    log_weights: np.ndarray,
    tune: int,
    steps: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """Accept or reject each of a batch of proposals in turn."""
    hurdles = (log_weights + rng.standard_exponential(len(points))).tolist()
    weights, states, state = log_weights.tolist(), np.empty(len(points), dtype=int), 0
    for at, hurdle in enumerate(hurdles):
        if hurdle > weights[state]:
            state = at
        states[at] = state
    accepted = (states == np.arange(len(points)))[1 + tune :].reshape(-1, steps).mean(axis=1)
    kept = states[tune + steps :: steps]
    evidence = float(logsumexp(log_weights) - np.log(len(points)))
    return points[kept], logp[kept], accepted, np.full(len(kept), steps), evidence
