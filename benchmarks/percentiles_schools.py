"""Coverage of counties' percentiles, on samples of California's schools. A run resumes.

    NONIGNORABLE_DATA=folder python benchmarks/percentiles_schools.py

Each sample is a random 15% of the 6,194 schools. About a fifth of them do not respond, and more do
not where many pupils are learning English. With ``--design districts`` the sample is of whole
districts: a quarter of each county's, and at least two.

The data are the California Department of Education's, through the CRAN package survey.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import nonignorable as ni

PROBS = [0.5, 0.85]
FORMULAS = {"api00": "meals + ell + stype", "meals": "ell + stype"}
METHODS = {
    "default": (ni.models.RobustPropensity, {}),
    "not-flexible": (ni.models.RobustPropensity, {"flexible": False}),
    "clusters-ignored": (ni.models.RobustPropensity, {}),
    "paper": (ni.models.RobustPropensity, {"recipe": "paper"}),
    "spline": (ni.models.SplineSelection, {}),
}
SHORT = {"chains": 1, "draws": 300, "tune": 150}


def sample(schools: pd.DataFrame, outcome: str, design: str, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    if design == "schools":
        chosen = schools.sample(frac=0.15, random_state=rng)
    else:
        parts = []
        for _, own in schools.groupby("county"):
            districts = rng.permutation(own["district"].unique())
            parts.append(own[own["district"].isin(districts[: max(2, len(districts) // 4)])])
        chosen = pd.concat(parts)
    responded = rng.logistic(1.4 - 0.5 * (chosen["ell"] - 23) / 22) > 0
    return chosen.assign(**{outcome: chosen[outcome].where(responded)})


def score(schools: pd.DataFrame, outcome: str, method: str, seed: int, given) -> pd.DataFrame:
    clustered = given.design == "districts" and method != "clusters-ignored"
    frame = sample(schools, outcome, given.design, seed)
    units = ni.Units(frame, "county", outcome, cluster="district" if clustered else None)
    kind, options = METHODS[method]
    with warnings.catch_warnings():
        # The table reports the share of fits that fail, and short chains always do.
        warnings.filterwarnings("ignore", category=ni.ConvergenceWarning)
        model = kind(FORMULAS[outcome], "ell", **options)
        fit = ni.fit(model, units, seed=seed, **SHORT if given.short else {})
        table = ni.predict_quantiles(fit, schools, PROBS)
    values = {county: np.sort(own) for county, own in schools.groupby("county")[outcome]}
    ranks = (table["prob"] * table["population"] + 0.5).astype(int)
    truth = [values[county][rank - 1] for county, rank in zip(table["area"], ranks, strict=True)]
    return table.assign(
        truth=truth, outcome=outcome, method=method, seed=seed, diverged=fit.diagnostics.divergences
    )


def summary(rows: pd.DataFrame) -> pd.Series:
    covered = rows["truth"].between(rows["lower"], rows["upper"])
    small = rows["population"] <= rows["population"].median()
    return pd.Series(
        {
            "samples": rows["seed"].nunique(),
            "coverage": covered.mean(),
            "its se": covered.groupby(rows["seed"]).mean().sem(),
            "smaller half": covered[small].mean(),
            "larger half": covered[~small].mean(),
            "worst county": covered.groupby(rows["area"]).mean().min(),
            "width": (rows["upper"] - rows["lower"]).mean(),
            "rmse": ((rows["mean"] - rows["truth"]) ** 2).mean() ** 0.5,
            "passed": rows["diagnostics_ok"].mean(),
            "diverged": (rows["diverged"] > 0).mean(),
        }
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--outcomes", nargs="+", choices=list(FORMULAS), default=list(FORMULAS))
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=["default"])
    parser.add_argument("--design", choices=["schools", "districts"], default="schools")
    parser.add_argument("--short", action="store_true", help="One chain of 300 draws.")
    parser.add_argument("--folder", type=Path, default=Path("out/percentiles"))
    given = parser.parse_args(arguments)
    schools = pd.read_csv(Path(os.environ["NONIGNORABLE_DATA"]) / "pop_california_schools.csv")
    # Some districts of different counties share a number.
    schools["district"] = schools["county"] + " " + schools["district"].astype(str)
    folder = given.folder / (given.design + "-short" * given.short)
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for seed, outcome, method in pd.MultiIndex.from_product(
        [range(given.samples), given.outcomes, given.methods]
    ):
        paths.append(path := folder / f"{outcome}-{method}-{seed}.csv")
        if not path.exists():
            score(schools, outcome, method, int(seed), given).to_csv(path.with_suffix(".part"))
            path.with_suffix(".part").replace(path)
    rows = pd.concat(map(pd.read_csv, paths), ignore_index=True)
    print(rows.groupby(["outcome", "prob", "method"]).apply(summary).round(3).to_string())


if __name__ == "__main__":
    main()
