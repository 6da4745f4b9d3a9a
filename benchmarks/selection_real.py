"""The selection models on real data, and two checks of their bins and priors on synthetic data.

    python benchmarks/selection_real.py FOLDER

FOLDER holds nhis2003_persons.csv and pop_california_schools.csv.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import nonignorable as ni


def nhis(folder):
    persons = pd.read_csv(folder / "nhis2003_persons.csv").dropna(subset="educ")
    units = ni.Units(persons, area=["educ", "sex", "race"], outcome="limited", weight="svywt")
    names = ("ignorable", "homogeneous-selection", "heterogeneous-selection")
    fits = {
        name: ni.fit(name, units.counts() if name == "ignorable" else units, seed=1)
        for name in names
    }
    print(units)
    for name, fit in fits.items():
        print(name, fit.diagnostics, *fit.notes, sep="\n  ")
    print(ni.compare(fits))


def school_sample(schools, seed):
    """A fifth of each county's schools, at least 2, favouring those with high scores.

    The chance of selection is proportional to exp(api00 / 200 + awards / 2), by systematic
    sampling in random order. The outcome is `awards`.
    """
    rng, parts = np.random.default_rng(seed), []
    for _, county in schools.groupby("county"):
        county = county.sample(frac=1, random_state=rng)
        sampled = max(round(len(county) / 5), 2)
        size = np.exp(county["api00"] / 200 + county["awards"] / 2).to_numpy()
        chance = sampled * size / size.sum()
        while (chance > 1).any():
            free = chance < 1
            chance = np.where(free, (sampled - (~free).sum()) * size / size[free].sum(), 1)
        chosen = np.searchsorted(np.cumsum(chance)[:-1], rng.random() + np.arange(sampled), "right")
        parts.append(county.assign(chance=chance, schools=len(county)).iloc[chosen])
    units = ni.Units(pd.concat(parts), area="county", outcome="awards", probability="chance")
    truth = schools.groupby("county")["awards"].mean()
    return ni.models.Simulation(
        units, xr.Dataset({"p_population": ("area", truth.to_numpy())}, {"area": list(truth.index)})
    )


def schools(folder, replicates):
    population = pd.read_csv(folder / "pop_california_schools.csv")
    study = ni.studies.run(
        {"schools": partial(school_sample, population)},
        {
            "HeS": ni.models.HeterogeneousSelection(population="schools"),
            "weighted direct": ni.weighted_direct,
            "unweighted direct": lambda units: ni.direct(units.counts()),
        },
        replicates=replicates,
        var="p_population",
        workers=1,
    )
    print(study.scores().to_string(float_format="{:.4f}".format))
    rows = study.estimates
    large = rows["area"].map(population["county"].value_counts()) >= 100
    errors = (rows["estimate"] - rows["truth"])[large].groupby(rows["method"])
    print("Counties of 100 schools or more:")
    print(errors.agg(bias="mean", rmse=lambda e: np.sqrt((e**2).mean())).round(4))


def binning():
    units = ni.studies.selection_sample(
        1, strength="high", areas=1, sampled=20_000, population=400_000
    ).data
    exact = ni.weighted_direct(units)["estimate"].item()
    for bins in (5, 10, 20):
        table = ni.models.HeterogeneousSelection(bins=bins).bin_table(units)
        negative, positive = table["weight"] @ table[["negative", "positive"]]
        print(
            f"{bins} bins move the weighted share by {positive / (positive + negative) - exact:.4f}"
        )


def doubt_in_the_correction():
    """The posterior sd of log(a0 / a1) under each prior, and the sd of its estimate in fact."""
    draw = partial(ni.studies.selection_sample, strength="high")

    def correction(units):
        frame = pd.DataFrame({"y": units.outcome, "w": units.weight})
        return np.log(frame.groupby("y")["w"].mean()).diff().iloc[1]

    repeated = [correction(draw(seed, areas=1).data) for seed in range(400)]
    print(f"From one area's sample to the next, the correction has sd {np.std(repeated):.3f}")
    model = ni.models.HeterogeneousSelection(bins=5, theta_prior="mle", midpoints=True)
    draws = ni.fit(model, draw(1).data, seed=1).idata["posterior"]
    sd = np.log(draws["a0"] / draws["a1"]).std(("chain", "draw")).mean()
    print(f"Under the paper's prior, its posterior sd is {sd:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replicates", type=int, default=30)
    given = parser.parse_args()
    binning()
    doubt_in_the_correction()
    nhis(given.folder)
    schools(given.folder, given.replicates)
