"""A spatial fit to the 3,142 US counties, beside one to a tenth of them. The data are synthetic.

    NONIGNORABLE_DATA=folder python benchmarks/counties.py [fay-herriot | shift] [--areas N ...]

Times are processor seconds on one core, after a small fit has done the compiling.
"""

import argparse
import json
import os
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import nonignorable as ni

TRUTH = {"intercept": -1.0, "coefficients": 0.3, "area_sd": 0.5, "spatial_share": 0.7}
RESPONSE = {"response_intercept": 1.0, "response_sd": 0.4, "shift": 0.0, "deviation_sd": 0.2}


def counties(count):
    """The map of the `count` counties that are the fewest steps from St Louis."""
    folder = Path(os.environ["NONIGNORABLE_DATA"])
    pairs = pd.read_csv(folder / "us_county_neighbours.csv", dtype=str)
    features = json.loads((folder / "us_counties.geojson").read_text())["features"]
    labels = ["29510"]
    while more := {*pairs[pairs.isin(labels).any(axis=1)].to_numpy().ravel()} - {*labels}:
        labels += sorted(more)
    labels += sorted({each["properties"]["fips"] for each in features} - {*labels})
    return ni.Neighbours(pairs[pairs.isin(labels[:count]).all(axis=1)], areas=labels[:count])


def problem(name, count):
    """A model, and data drawn from it. Samples range from a few people to a few thousand."""
    near, rng = counties(count), np.random.default_rng(count)
    size = np.ceil(rng.lognormal(3.5, 1.2, len(near)))
    table = {"area": near.areas, "x": rng.normal(size=len(near))}
    if name == "shift":
        model, values = ni.models.Shift("x", neighbours=near), TRUTH | RESPONSE
        design = ni.Counts(table | {"sampled": size, "responded": 0, "positive": 0})
    else:
        model, values = ni.models.FayHerriot("x", neighbours=near), TRUTH
        design = ni.Estimates(table | {"estimate": 0, "se": 2.3 / np.sqrt(size)})
    return model, model.simulate(design, hyperparameters=values, seed=1).data


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", nargs="?", choices=["fay-herriot", "shift"], default="fay-herriot")
    parser.add_argument("--areas", type=int, nargs="+", default=[314, 3142])
    given = parser.parse_args()
    with warnings.catch_warnings(action="ignore", category=ni.ConvergenceWarning):
        ni.fit(*problem(given.model, 30), seed=1, draws=20, cores=1)
    times = []
    for count in given.areas:
        model, data = problem(given.model, count)
        started = time.process_time()
        fit = ni.fit(model, data, seed=1, cores=1)
        times.append(time.process_time() - started)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{model.neighbours!r}\n  {times[-1]:.1f} s, {peak:.2f} GiB at most so far")
        print(f"  {fit.diagnostics!r}\n  { ({name: fit.hyperparameters[name] for name in TRUTH}) }")
        print(*(f"  {note}" for note in fit.notes if "sampler" in note), flush=True)
    print(f"The last took {times[-1] / times[0]:.1f} times as long as the first.")


if __name__ == "__main__":
    main()
