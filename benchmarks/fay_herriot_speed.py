"""FayHerriot beside the same model written directly in PyMC, on the milk data.

The second table is synthetic: ten copies of the milk data's design, with estimates drawn afresh.

    NONIGNORABLE_DATA=folder python benchmarks/fay_herriot_speed.py

Times are processor seconds on one core, with full caches. The library's are of a whole fit, with
its diagnostics and log likelihood. PyMC is timed twice: from declaring the model to the end of
`pm.sample`, and on nutpie's sampling alone.
"""

import gc
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from arviz_stats.base import array_stats

import nonignorable as ni

SEEDS = range(2, 5)


def direct(milk, priors, centred):
    """The library's priors, with the area effects centred or not."""
    x = pd.get_dummies(milk["MajorArea"], drop_first=True).to_numpy(dtype=float)
    with pm.Model() as model:
        mean = pm.Normal("intercept", **priors["intercept"].parameters)
        slopes = pm.Normal("slopes", **priors["coefficients"].parameters, shape=x.shape[1])
        mean = mean + (x - x.mean(axis=0)) @ slopes
        sd = pm.HalfNormal("sd", **priors["area_sd"].parameters)
        if centred:
            areas = pm.Normal("area_mean", mean, sd)
        else:
            areas = pm.Deterministic("area_mean", mean + sd * pm.Normal("z", shape=len(x)))
        pm.Normal("estimate", areas, milk["SD"].to_numpy(), observed=milk["yi"].to_numpy())
    return model


def whole_call(milk, priors, centred, seed):
    with direct(milk, priors, centred):
        return pm.sample(chains=4, cores=1, random_seed=seed, quiet=True)


def measure(run):
    """The least bulk ESS of any area, the seconds, and the means."""
    started = time.process_time()
    draws = np.moveaxis(run()["posterior"]["area_mean"].values, -1, 0)
    seconds = time.process_time() - started
    return array_stats.ess(draws, method="bulk").min(), seconds, draws.mean(axis=(1, 2))


def compare(milk):
    model = ni.models.FayHerriot("C(MajorArea)")

    # A table for each fit, so that none reuses what an earlier one worked out from the data.
    tables = {seed: ni.Estimates(milk, "SmallArea", "yi", se="SD") for seed in (1, *SEEDS)}

    def library(seed):
        return ni.fit(model, tables[seed], seed=seed, cores=1)

    priors, options = library(1).model.priors, {"chains": 4, "cores": 1, "progress_bar": False}
    runs = {"library": lambda seed: library(seed).idata}
    for name, centred in (("centred", True), ("not centred", False)):
        compiled = nutpie.compile_pymc_model(direct(milk, priors, centred))
        runs[f"sampling alone, {name}"] = partial(nutpie.sample, compiled, **options)
        runs[f"whole call, {name}"] = partial(whole_call, milk, priors, centred)
        whole_call(milk, priors, centred, 1)  # Fills the caches.
    gc.freeze()  # Or each collection walks all that the compilers left behind.
    # Taking turns lets any other load on the machine fall on all alike.
    found = [
        {name: measure(partial(run, seed=seed)) for name, run in runs.items()} for seed in SEEDS
    ]
    rows = {}
    for name in runs:
        ess, seconds, means = map(np.array, zip(*(each[name] for each in found), strict=True))
        gap = np.abs(means.mean(axis=0) - np.mean([e["library"][2] for e in found], axis=0)).max()
        rows[name] = np.median(ess), np.median(seconds), np.median(ess / seconds), gap
    table = pd.DataFrame(rows, index=["ESS", "seconds", "ESS/s", "largest gap in a mean"]).T
    print(table.round(4).to_string())
    for kind in ("whole call", "sampling alone"):
        ratio = table.loc["library", "ESS/s"] / table["ESS/s"].filter(like=kind).max()
        print(f"Ratio to the faster PyMC form, {kind}: {ratio:.1f}")


def main():
    milk = pd.read_csv(Path(os.environ["NONIGNORABLE_DATA"]) / "milk.csv")
    larger = pd.concat([milk] * 10, ignore_index=True).assign(SmallArea=range(430))
    means = larger.groupby("MajorArea")["yi"].transform("mean")
    larger["yi"] = np.random.default_rng(0).normal(means, np.hypot(0.13, larger["SD"]))
    for table in (milk, larger):
        print(f"{len(table)} areas")
        compare(table)


if __name__ == "__main__":
    main()
