"""What neighbours add in repeated samples from California's schools, and what wrong ones cost.

    NONIGNORABLE_DATA=folder python benchmarks/schools_neighbours.py high

Each sample takes a tenth of every county's schools, and at least two. `score` is a county's mean
test score, and `high` its share of schools above the state's median. Shuffled neighbours are the
real map with its labels dealt out afresh for each sample. `Shift` needs a yes/no outcome, so
with `score`, name the other methods with `--methods`.
"""

import os
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import schools

import nonignorable as ni


def tenth(seed, outcome):
    rng, table = np.random.default_rng(seed), schools.schools(outcome)
    size = table.groupby("county")["y"].transform("size")
    wanted = np.maximum(np.round(size / 10), 2)
    order = pd.Series(rng.random(len(table))).groupby(table["county"]).rank()
    records = table.assign(weight=size / wanted, stratum=table["county"], size=size)
    return schools._sample(table, records[order <= wanted], fpc="size")


@cache
def california():
    path = Path(os.environ["NONIGNORABLE_DATA"]) / "california_counties.geojson"
    return ni.Neighbours(path, area="county")


def shuffled(seed):
    near = california()
    labels = dict(zip(near.areas, np.random.default_rng(seed).permutation(near.areas), strict=True))
    return ni.Neighbours(near.pairs.map(labels.get), areas=near.areas)


def fay_herriot(neighbours, sample, seed, var="p_population", **options):
    binary = sample.population["y"].isin([0, 1]).all()
    options = {"transform": "logit" if binary else None} | options
    model = ni.models.FayHerriot(neighbours=neighbours(seed), **options)
    table = ni.weighted_direct(sample.units).join(sample.population["county"].value_counts())
    fit = ni.fit(model, ni.Estimates(table, population="count"), seed=seed)
    return fit.summary(var if binary else None)


def shift(neighbours, sample, seed):
    model = ni.models.Shift(neighbours=neighbours(seed))
    return ni.fit(model, sample.units, seed=seed).summary("p_population")


MAPS = {"": lambda seed: None, "_neighbours": lambda seed: california(), "_shuffled": shuffled}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ni.DataWarning)
    schools.DESIGNS = {
        "score": partial(tenth, outcome="api00"),
        "high": partial(tenth, outcome="high"),
    }
    schools.METHODS = {
        "weighted_direct": schools.METHODS["weighted_direct"],
        **{
            f"{f.__name__}{k}": partial(f, v) for f in (fay_herriot, shift) for k, v in MAPS.items()
        },
        "fay_herriot_unsmoothed": partial(fay_herriot, MAPS[""], smooth=False),
        "fay_herriot_p": partial(fay_herriot, MAPS[""], var="p"),
        "fay_herriot_arcsine": partial(fay_herriot, MAPS[""], transform="arcsine"),
    }
    schools.main()
