"""Repeated samples from California's 6,194 schools, scored against each county's true share.

    NONIGNORABLE_DATA=folder python benchmarks/schools.py districts --methods shift weighted_direct

Results are kept in build/schools, so a run that is stopped goes on where it left off. Delete a
method's file there after changing the method. To add one, put a function in METHODS.
"""

import argparse
import os
import time
import warnings
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import nonignorable as ni


@dataclass(frozen=True, eq=False)
class Sample:
    """`population` has a row for each school, with its outcome as `y`. `truth` is by county."""

    units: ni.Units
    population: pd.DataFrame
    truth: pd.Series
    overall: float


@cache
def schools(outcome="high"):
    """The population. `high` is a score above the median; `meals_z` is `meals` standardised."""
    table = pd.read_csv(Path(os.environ["NONIGNORABLE_DATA"]) / "pop_california_schools.csv")
    table["high"] = table["api00"] > table["api00"].median()
    table["meals_z"] = (table["meals"] - table["meals"].mean()) / table["meals"].std()
    # A district's number is unique only within its county.
    table["district"] = table["county"] + " " + table["district"].astype(str)
    table["y"] = table[outcome].astype(float)
    return table[["county", "district", "stype", "meals", "meals_z", "ell", "y"]]


def _sample(population, records, **roles):
    units = ni.Units(
        records, area="county", outcome="y", weight="weight", stratum="stratum", **roles
    )
    truth = population.groupby("county")["y"].mean()
    return Sample(units, population, truth[units.areas], population["y"].mean())


def districts(seed, outcome="awards", least=10):
    """Five whole districts from each county that has at least `least`. Every school responds."""
    rng, table = np.random.default_rng(seed), schools(outcome)
    table = table[table.groupby("county")["district"].transform("nunique") >= least]
    frame = table.groupby("county")["district"].unique()
    chosen = np.concatenate([rng.choice(labels, 5, replace=False) for labels in frame])
    records = table[table["district"].isin(chosen)]
    records = records.assign(
        weight=records["county"].map(frame.map(len) / 5), stratum=records["county"]
    )
    return _sample(table, records, cluster="district")


def favoured_districts(seed):
    """As `districts`, but a district's chance rises with its share of award winners."""
    rng, table, parts = np.random.default_rng(seed), schools("awards"), []
    table = table[table.groupby("county")["district"].transform("nunique") >= 15]
    for _, county in table.groupby("county"):
        size = 1 + 2 * county.groupby("district")["y"].mean().sample(frac=1, random_state=rng)
        chance = 5 * size / size.sum()  # At most 15/17, so the sample can be systematic.
        parts.append(chance.iloc[np.searchsorted(chance.cumsum(), rng.random() + np.arange(5))])
    weight = 1 / table["district"].map(pd.concat(parts))
    records = table.assign(weight=weight, stratum=table["county"]).dropna(subset="weight")
    return _sample(table, records, cluster="district")


def by_meals(seed, outcome_effect=0.0, one_in=5):
    """A share of each county's schools, and at least 2. Poorer schools respond less often."""
    rng, table = np.random.default_rng(seed), schools("high")
    size = table.groupby("county")["y"].transform("size")
    wanted = np.maximum(np.round(size / one_in), 2)
    order = pd.Series(rng.random(len(table))).groupby(table["county"]).rank()
    records = table.assign(weight=size / wanted, stratum=table["county"])[order <= wanted]
    log_odds = 0.5 - 1.5 * records["meals_z"] + outcome_effect * (records["y"] - 0.5)
    responded = rng.random(len(records)) < expit(log_odds)
    return _sample(table, records.assign(y=records["y"].where(responded)))


DESIGNS = {
    "districts": districts,
    "districts_large": lambda seed: districts(seed, least=15),
    "districts_high": lambda seed: districts(seed, "high"),
    "districts_favoured": favoured_districts,
    "meals": by_meals,
    "meals_everyone": lambda seed: by_meals(seed, one_in=1),
    "meals_and_outcome": lambda seed: by_meals(seed, outcome_effect=1.0),
}


@lru_cache(maxsize=1)
def _shift(sample, seed):
    return ni.fit("shift", sample.units, seed=seed)


class Multilevel(ni.models.Multilevel):
    """The same draws, without the time that scores for comparing models would take."""

    def log_likelihood(self, data, posterior):
        return None


@lru_cache(maxsize=1)
def _selection(sample, seed, clusters=True):
    return ni.fit(ni.models.HeterogeneousSelection(clusters=clusters), sample.units, seed=seed)


@lru_cache(maxsize=1)
def _multilevel(sample, seed, **options):
    return ni.fit(Multilevel(**options), sample.units, seed=seed)


def _poststratified(sample, seed, columns=("county", "district", "meals"), **options):
    fit = _multilevel(sample, seed, **options)
    return ni.predict_mean(fit, sample.population[list(columns)]).set_index("area")


# A method takes a Sample and a seed. It returns a Fit, or a table by county with the columns
# `mean` or `estimate`, `lower` and `upper`.
METHODS = {
    "weighted_direct": lambda sample, seed: ni.weighted_direct(sample.units),
    "direct": lambda sample, seed: ni.direct(sample.units),
    "ignorable": lambda sample, seed: ni.fit("ignorable", sample.units, seed=seed),
    "selection": _selection,
    "selection_population": lambda *given: _selection(*given).summary("p_population"),
    "selection_unclustered": lambda *given: _selection(*given, False),
    "shift": _shift,
    "shift_population": lambda sample, seed: _shift(sample, seed).summary("p_population"),
    "multilevel": _multilevel,
    "multilevel_population": lambda sample, seed: _multilevel(sample, seed).summary("p_population"),
    "multilevel_poststratified": _poststratified,
    "multilevel_ignorable": partial(_poststratified, formula="meals", ignorable=True),
    "multilevel_total": lambda sample, seed: _poststratified(
        sample, seed, formula="meals", overall=(sample.overall, 0.002)
    ),
    "shift_plain_counts": lambda sample, seed: ni.fit("shift", sample.units.counts(), seed=seed),
}


def attempt(method, sample, seed):
    """A row for each county, with the truth beside the estimate."""
    started = time.process_time()
    with warnings.catch_warnings(action="ignore", category=ni.ConvergenceWarning):
        found = method(sample, seed)
        table = found.summary() if isinstance(found, ni.Fit) else found
    table = table.rename(columns={"mean": "estimate"}).reindex(sample.truth.index)
    return table[["estimate", "lower", "upper"]].assign(
        truth=sample.truth,
        ok=table.get("diagnostics_ok", True),
        seed=seed,
        seconds=time.process_time() - started,
    )


def run(design, names, samples, folder):
    """Score methods on the samples with seeds from 0, skipping what the folder already holds."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = {name: folder / f"{design}-{name}.csv" for name in names}
    done = {name: set(pd.read_csv(p)["seed"]) if p.exists() else () for name, p in paths.items()}
    for seed in range(samples):
        wanted = [name for name in names if seed not in done[name]]
        sample = DESIGNS[design](seed) if wanted else None
        for name in wanted:
            rows = attempt(METHODS[name], sample, seed).rename_axis("county")
            text = rows.to_csv(header=not paths[name].exists())
            with paths[name].open("a", encoding="utf-8") as file:
                file.write(text)
    found = {name: pd.read_csv(path) for name, path in paths.items()}
    table = {name: scores(rows[rows["seed"] < samples]) for name, rows in found.items()}
    return pd.DataFrame.from_dict(table, orient="index")


def scores(rows):
    """Mean absolute error, coverage and width. Fits that failed their diagnostics count too."""
    given = rows.dropna(subset=["estimate", "lower", "upper"])
    covered = (given["lower"] <= given["truth"]) & (given["truth"] <= given["upper"])
    return {
        "samples": rows["seed"].nunique(),
        "error": (given["estimate"] - given["truth"]).abs().mean(),
        "coverage": covered.mean(),
        "coverage_se": covered.groupby(given["seed"]).mean().sem(),
        "width": (given["upper"] - given["lower"]).mean(),
        "blank": 1 - len(given) / len(rows),
        "failed": rows.loc[rows["ok"].eq(False), "seed"].nunique(),
        "cpu_seconds": rows.groupby("seed")["seconds"].first().median(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("design", choices=DESIGNS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--folder", type=Path, default=Path("build/schools"))
    given = parser.parse_args()
    print(run(given.design, given.methods, given.samples, given.folder).round(3).to_string())


if __name__ == "__main__":
    main()
