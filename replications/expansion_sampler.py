"""The sampling algorithm in section 3.2 of Nandram and Choi's expansion paper, in its symbols.

It follows the text with three misprints corrected: x counts positives among the respondents,
C = r - x + mu2 tau2, and gamma = phi / pi. It is here to be studied; `ni.fit` does not use it.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import betaln, gammaln, logsumexp, softmax


def sample_state(
    n: int,
    r: int,
    x: int,
    hyperparameters: Mapping[str, float],
    rng: np.random.Generator,
    *,
    draws: int = 1000,
    steps: int = 100,
    integral_draws: int = 1000,
) -> dict[str, np.ndarray]:
    """Draw a state's ``p`` and ``gamma``, and say how many proposals each chain ``accepted``.

    The defaults of `draws` and `steps` are the paper's. It does not say how it finds the integral
    in each weight of z, so `integral_draws` from the proposal are our reading. Nor does it say
    where a chain starts: here, at a draw from the proposal.
    """
    mu1, tau1 = hyperparameters["p_mean"], hyperparameters["p_concentration"]
    mu2 = hyperparameters["response_negative_mean"]
    tau2 = hyperparameters["response_negative_concentration"]
    nu = hyperparameters["gamma_concentration"]

    z = np.arange(n - r + 1)
    a, b = x + z + mu1 * tau1, n - x - z + (1 - mu1) * tau1
    c, d = r - x + mu2 * tau2, n - r - z + (1 - mu2) * tau2

    def propose(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A gamma for each value of z, and its log psi."""
        phi, pi = rng.beta(x + nu, at + 1), rng.beta(c, d[at])
        return phi / pi, -nu * (np.log(pi) + phi / pi)

    integrals = logsumexp(propose(z[:, None].repeat(integral_draws, axis=1))[1], axis=1)
    log_weights = integrals - gammaln(z + 1) - gammaln(n - r - z + 1)
    log_weights += betaln(a, b) + betaln(x + nu, z + 1) + betaln(c, d)
    hidden = rng.choice(z, draws, p=softmax(log_weights))

    gamma, log_psi = propose(hidden)
    accepted = np.zeros(draws)
    for _ in range(steps):
        new_gamma, new_log_psi = propose(hidden)
        moves = new_log_psi - log_psi > -rng.standard_exponential(draws)
        gamma, log_psi = np.where(moves, new_gamma, gamma), np.where(moves, new_log_psi, log_psi)
        accepted += moves
    return {"p": rng.beta(a[hidden], b[hidden]), "gamma": gamma, "accepted": accepted}
