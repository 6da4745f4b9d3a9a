"""Independence Metropolis chains on a learned proposal.

A rejected proposal repeats the current point, as in any Markov chain, so R-hat and ESS see every
duplicate. Two proposals are learned separately and alternate between the chains: if one has lost
a mode, the chains disagree and R-hat says so.
"""

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from nonignorable._progress import Report
from nonignorable._threads import pieces
from nonignorable.inference import proposal
from nonignorable.inference.density import Density
from nonignorable.inference.mixture import Mixture

MOST_DIMENSIONS = 12
"""Past this, no independence proposal is accepted often enough."""

_MOST_STEPS_PER_DRAW = 40


def sample(
    density: Density,
    *,
    draws: int,
    chains: int,
    tune: int | None,
    rng: np.random.Generator,
    report: Report,
) -> tuple[np.ndarray, xr.Dataset]:
    """Return unconstrained points by chain and draw, and the sampler's statistics."""
    if density.size > MOST_DIMENSIONS:
        raise ValueError(
            f"The Metropolis sampler handles up to {MOST_DIMENSIONS} parameters, and this model "
            f"has {density.size} that cannot be summed out. Use sampler='nuts'."
        )
    teams = min(chains, 2)
    proposals = [
        proposal.learn(
            density.logp,
            density.start,
            own,
            lambda done, team=team: report("Learning the proposal", (team + done) / teams),
        )
        for team, own in enumerate(rng.spawn(teams))
    ]
    runs = [
        _chain(
            density,
            proposals[chain % teams],
            draws,
            100 if tune is None else tune,
            own,
            lambda _, done, chain=chain: report("Sampling", (chain + done) / chains),
        )
        for chain, own in enumerate(rng.spawn(chains))
    ]
    points, logp, accepted, steps, evidence = map(np.array, zip(*runs, strict=True))
    statistics = {"lp": logp, "acceptance_rate": accepted, "n_steps": steps}
    return points, xr.Dataset(
        {name: (("chain", "draw"), values) for name, values in statistics.items()},
        attrs={"log_evidence": float(logsumexp(evidence) - np.log(chains))},
    )


def _steps_per_draw(log_weights: np.ndarray) -> int:
    """Enough steps that most of the draws are effective.

    A chain's autocorrelation time is near 2 / efficiency - 1.
    """
    time = 2 / proposal.efficiency(log_weights) - 1
    return min(int(np.ceil(time / 1.3)), _MOST_STEPS_PER_DRAW)


def _chain(
    density: Density,
    mixture: Mixture,
    draws: int,
    tune: int,
    rng: np.random.Generator,
    report: Report,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """Run one chain. Proposals do not depend on its state, so they are scored in batches."""
    points, logp, log_weights = np.empty((0, density.size)), np.empty(0), np.empty(0)
    steps = 1
    while len(points) < (wanted := 1 + tune + draws * steps):
        more = mixture.draw(wanted - len(points), rng)
        for rows in pieces(len(more), 1, 2500):
            report("Sampling", len(logp) / max(wanted, 2 * draws))
            logp = np.append(logp, density.logp(more[rows]))
        log_weights = np.append(log_weights, logp[len(points) :] - mixture.log_density(more))
        points = np.concatenate([points, more])
        steps = max(steps, _steps_per_draw(log_weights))

    hurdles = (log_weights + rng.standard_exponential(wanted)).tolist()
    weights, states, state = log_weights.tolist(), np.empty(wanted, dtype=int), 0
    for at, hurdle in enumerate(hurdles):
        if hurdle > weights[state]:
            state = at
        states[at] = state
    accepted = (states == np.arange(wanted))[1 + tune :].reshape(draws, steps).mean(axis=1)
    kept = states[tune + steps :: steps]
    evidence = float(logsumexp(log_weights) - np.log(wanted))
    return points[kept], logp[kept], accepted, np.full(draws, steps), evidence
