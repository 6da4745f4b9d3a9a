"""Synthetic records for the tests of Multilevel."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import nonignorable as ni

SAVED = Path(__file__).parents[1] / "fixtures" / "format-1" / "multilevel.nc"


def records(seed=0, areas=5, clusters=4, size=12):
    """Whole clusters in each area, with weights, two covariates, and nonresponse."""
    rng, count = np.random.default_rng(seed), areas * clusters * size
    cluster = np.arange(count) // size
    frame = pd.DataFrame({"area": np.array(list("ABCDEFGH"))[cluster // clusters], "psu": cluster})
    frame = frame.assign(age=rng.choice([20, 40, 60], count), job=rng.choice(list("uvw"), count))
    odds = (frame["age"] - 45) / 25 + rng.normal(0, 0.5, areas * clusters)[cluster]
    y = rng.random(count) < expit(odds + rng.normal(0, 0.5, areas)[cluster // clusters])
    heard = rng.random(count) < expit(1.5 - y)
    weight = rng.choice([2.0, 3, 5], count) * (1 + cluster % 2)
    late = ~heard & (rng.random(count) < 0.4)
    columns = {"outcome": np.where(heard, y, np.nan), "later": np.where(heard | late, y, np.nan)}
    return frame.assign(wt=weight, late=late, year=2020 + np.arange(count) % 2, **columns)


def saved():
    """A fit of ``Multilevel("age + (1|job)")`` to `records`, with weights and clusters."""
    return ni.load(SAVED)
