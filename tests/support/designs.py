"""Synthetic records from a cluster sample."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit


def clustered(
    seed,
    areas=20,
    clusters=5,
    size=10,
    correlation=0.1,
    mean=0.3,
    spread=0.4,
    response=0.8,
    follow_up=0,
):
    """Outcomes in a cluster have this correlation. The weights are unrelated to them."""
    rng = np.random.default_rng(seed)
    p = expit(rng.normal(logit(mean), spread, areas)).repeat(clusters)
    concentration = 1 / correlation - 1
    cluster = np.arange(areas * clusters).repeat(size)
    outcome = rng.binomial(1, rng.beta(p * concentration, (1 - p) * concentration)[cluster])
    missed = rng.random(len(cluster)) > response
    late = missed & (rng.random(len(cluster)) < follow_up)
    return pd.DataFrame(
        {
            "area": cluster // clusters,
            "cluster": cluster,
            "outcome": np.where(missed & ~late, np.nan, outcome),
            "p": p[cluster],
            "late": late,
            "w": 1 + rng.lognormal(3, 0.5, len(cluster)),
        }
    )
