"""Tables for the tests of Shift, and its posterior by plain importance sampling from the prior."""

import arviz_stats
import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import nonignorable as ni

AWKWARD = [(10, 0, 0), (0, 0, 0), (1, 1, 1), (8, 8, 0), (8, 8, 8), (40, 31, 12), (60, 41, 9)]
SMALL = [(12, 8, 2), (9, 4, 3), (15, 12, 0), (0, 0, 0)]


def table(rows, **more):
    frame = pd.DataFrame(rows, columns=["sampled", "responded", "positive"])
    roles = {name: name for name in more if name.startswith(("followed_up", "population"))}
    return ni.Counts(frame.assign(**{"area": range(len(frame)), **more}), keep_total=True, **roles)


def assert_matches_importance_sampling(fit, shift=(0, 1), overall=None, covariate=None):
    counts, rng, size = fit.data, np.random.default_rng(0), 600_000
    shape = (size, len(counts))

    def normal(sd):
        return rng.normal(0, sd, (size, 1))

    drawn = {"intercept": normal(2.5), "area_sd": abs(normal(1)), "response_sd": abs(normal(1))}
    drawn |= {"shift": shift[0] + normal(shift[1]), "deviation_sd": abs(normal(0.3))}
    odds = drawn["intercept"] + drawn["area_sd"] * rng.normal(size=shape)
    if covariate is not None:
        drawn["slopes"] = normal(1) / np.std(covariate)
        odds += drawn["slopes"] * (covariate - np.mean(covariate))
    seen = expit(odds)
    missed = expit(odds + drawn["shift"] + drawn["deviation_sd"] * rng.normal(size=shape))
    rate = drawn["response_rate"] = expit(
        normal(2.5) + drawn["response_sd"] * rng.normal(size=shape)
    )
    drawn["p"] = rate * seen + (1 - rate) * missed

    binomials = [
        (counts.responded, counts.sampled, rate),
        (counts.positive, counts.responded, seen),
    ]
    if counts.followed_up is not None:
        binomials.append((counts.followed_up_positive, counts.followed_up, missed))
    logs = sum(np.log(q) @ k + np.log1p(-q) @ (n - k) for k, n, q in binomials)
    if overall:
        sizes = counts.sampled if counts.population is None else counts.population
        logs -= ((drawn["p"] @ sizes / sizes.sum() - overall[0]) / overall[1]) ** 2 / 2
    weights = softmax(logs)
    assert 1 / (weights @ weights) > 300

    for name, values in drawn.items():
        for power in (1, 2):
            ours = fit.idata["posterior"][name] ** power
            expected = weights @ values**power
            error = np.sqrt(weights**2 @ (values**power - expected) ** 2)
            error = np.hypot(error, arviz_stats.mcse(ours).values.ravel())
            miss = ours.mean(("chain", "draw")).values.ravel() - expected
            assert (np.abs(miss) < 4 * error).all(), (name, power, miss / error)
