"""Ignorable, Stasny and Shift, written directly in PyMC as a careful user would write them.

The latent counts are summed out, and the hyperpriors are the library's defaults. Run as a script,
this is the whole job that `nonignorable fit` is timed against:

    python benchmarks/speed/direct_pymc.py counts.csv stasny
"""

import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

TARGET_ACCEPT = 0.9
MODELS = ("ignorable", "stasny", "shift")


def beta_hierarchy(name: str) -> object:
    mean = pm.Uniform(f"{name}_mean")
    # A standard logistic on the log scale is the density 1 / (1 + t)^2.
    concentration = pm.math.exp(pm.Logistic(f"{name}_log_concentration"))
    return pm.Beta(name, mean * concentration, (1 - mean) * concentration, dims="area")


def log_odds_hierarchy(name: str, centred: bool) -> object:
    mean, sd = pm.Normal(f"{name}_intercept", 0, 2.5), pm.HalfNormal(f"{name}_sd", 1)
    if centred:
        return pm.Normal(name, mean, sd, dims="area")
    return mean + sd * pm.Normal(name, dims="area")


def declare_shift(n: np.ndarray, r: np.ndarray, x: np.ndarray) -> None:
    # Centred effects suit NUTS where the areas are large, and the others where they are not.
    centred = np.median(r) > 500
    response, outcome = (log_odds_hierarchy(name, centred) for name in ("response", "outcome"))
    pm.Binomial("responded", n, logit_p=response, observed=r)
    pm.Binomial("positive", r, logit_p=outcome, observed=x)
    deviation = pm.HalfNormal("deviation_sd", 0.3) * pm.Normal("deviation", dims="area")
    others, rate = outcome + pm.Normal("shift") + deviation, pm.math.sigmoid(response)
    p = rate * pm.math.sigmoid(outcome) + (1 - rate) * pm.math.sigmoid(others)
    pm.Deterministic("p", p, dims="area")


def declare(table: pd.DataFrame, name: str) -> pm.Model:
    n, r, x = (table[column].to_numpy() for column in ("sampled", "responded", "positive"))
    with pm.Model(coords={"area": range(len(table))}) as model:
        if name == "shift":
            declare_shift(n, r, x)
        elif name == "ignorable":
            pm.Binomial("responded", n, beta_hierarchy("response"), observed=r)
            pm.Binomial("positive", r, beta_hierarchy("p"), observed=x)
        else:
            p = beta_hierarchy("p")
            positive, negative = p * beta_hierarchy("pi1"), (1 - p) * beta_hierarchy("pi0")
            chances = pm.math.stack([positive, negative, 1 - positive - negative], axis=-1)
            pm.Multinomial("counts", n, chances, observed=np.column_stack([x, r - x, n - r]))
    return model


if __name__ == "__main__":
    with declare(pd.read_csv(sys.argv[1]), sys.argv[2]):
        idata = pm.sample(chains=4, target_accept=TARGET_ACCEPT, random_seed=1, progressbar=False)
    print(az.summary(idata, var_names="p", ci_prob=0.95).to_csv())
