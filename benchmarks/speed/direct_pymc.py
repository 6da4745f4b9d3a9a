"""Ignorable and Stasny, written directly in PyMC as a careful user would write them.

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


def beta_hierarchy(name: str) -> object:
    mean = pm.Uniform(f"{name}_mean")
    # A standard logistic on the log scale is the density 1 / (1 + t)^2.
    concentration = pm.math.exp(pm.Logistic(f"{name}_log_concentration"))
    return pm.Beta(name, mean * concentration, (1 - mean) * concentration, dims="area")


def declare(table: pd.DataFrame, name: str) -> pm.Model:
    n, r, x = (table[column].to_numpy() for column in ("sampled", "responded", "positive"))
    with pm.Model(coords={"area": range(len(table))}) as model:
        p = beta_hierarchy("p")
        if name == "ignorable":
            pm.Binomial("responded", n, beta_hierarchy("response"), observed=r)
            pm.Binomial("positive", r, p, observed=x)
        else:
            positive, negative = p * beta_hierarchy("pi1"), (1 - p) * beta_hierarchy("pi0")
            chances = pm.math.stack([positive, negative, 1 - positive - negative], axis=-1)
            pm.Multinomial("counts", n, chances, observed=np.column_stack([x, r - x, n - r]))
    return model


if __name__ == "__main__":
    with declare(pd.read_csv(sys.argv[1]), sys.argv[2]):
        idata = pm.sample(chains=4, target_accept=TARGET_ACCEPT, random_seed=1, progressbar=False)
    print(az.summary(idata, var_names="p", ci_prob=0.95).to_csv())
