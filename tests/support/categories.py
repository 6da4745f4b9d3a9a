"""Synthetic surveys with three answers."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
from scipy import stats

import nonignorable as ni

LABELS = ["good", "fair", "poor"]
RESPONSE = np.array([0.8, 0.7, 0.5])


def table(areas=8):
    rng = np.random.default_rng(5)
    sampled = rng.integers(40, 160, areas)
    everyone = rng.multinomial(sampled, rng.dirichlet([8, 6, 3], areas))
    seen = rng.binomial(everyone, RESPONSE)
    late = rng.binomial(everyone - seen, 0.3)
    frame = pd.DataFrame(np.hstack([seen, late]), columns=[*LABELS, *(f"late_{k}" for k in LABELS)])
    return frame.assign(area=[f"A{at}" for at in range(areas)], sampled=sampled, N=20 * sampled)


def counts(labels=LABELS, **roles):
    return ni.Counts(table(), categories=labels, **roles)


def records():
    rng = np.random.default_rng(6)
    area, old = rng.integers(0, 6, 600), rng.integers(0, 2, 600)
    shares = rng.dirichlet([8, 6, 3], 6)[area] * np.where(old[:, None], [1, 1, 3], 1)
    answer = rng.multinomial(1, shares / shares.sum(axis=1, keepdims=True)).argmax(axis=1)
    said = np.where(rng.random(600) < RESPONSE[answer], np.array(LABELS)[answer], "don't know")
    return pd.DataFrame({"area": area, "old": old, "health": said}).sort_values("area")


def units(labels=LABELS):
    return ni.Units(records(), outcome="health", categories=labels, missing=["don't know"])


@cache
def fitted(name):
    """A default fit, made once in each process."""
    if name == "multilevel":
        return ni.fit(ni.models.Multilevel("old"), units(), seed=1)
    return ni.fit(name, counts(population="N"), seed=1)


def draws(fit, var="p"):
    values = fit.idata["posterior"][var].values
    return values.reshape(-1, *values.shape[2:])


def assert_alike(first, second):
    """Means and sds within Monte Carlo error. A correct pair fails once in a thousand."""
    assert first.shape[2:] == second.shape[2:]
    limit = stats.norm.isf(0.001 / (4 * first[0, 0].size))
    for method, figure in (("mean", "mean"), ("sd", "std")):
        values = [getattr(d, figure)(("chain", "draw")).values for d in (first, second)]
        errors = [az.mcse(d.rename("v"), method=method).values for d in (first, second)]
        assert (np.abs(values[0] - values[1]) / np.hypot(*errors)).max() < limit
