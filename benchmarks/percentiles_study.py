"""Bias and coverage of predicted percentiles. An interrupted run resumes.

    python benchmarks/percentiles_study.py schools    # needs NONIGNORABLE_DATA
    python benchmarks/percentiles_study.py selection  # synthetic
    python benchmarks/percentiles_study.py weights    # synthetic

The chains are short, since Monte Carlo error averages out over the replicates. They are too short
for the diagnostics, so each fit's divergences are reported instead.
"""

import argparse
import os
import warnings
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import nonignorable as ni

SHORT = {"chains": 2, "draws": 250, "tune": 250, "cores": 1}
SPLINE = "hinge(age, 8) + hinge(age, 13) + race * sex"


@dataclass(frozen=True)
class Sample(ni.models.Simulation):
    population: pd.DataFrame


@cache
def every_school() -> pd.DataFrame:
    frame = pd.read_csv(Path(os.environ["NONIGNORABLE_DATA"]) / "pop_california_schools.csv")
    return frame[["county", "stype", "meals", "ell", "api00"]].assign(N=1)


def schools(seed: int) -> Sample:
    """A tenth of each county's schools, and at least two. Poorer schools respond less often."""
    rng, everyone, probs = np.random.default_rng(seed), every_school(), [0.5, 0.85]
    parts, truth = [], {}
    for county, own in everyone.groupby("county"):
        size = max(2, round(len(own) / 10))
        parts.append(own.sample(size, random_state=rng).assign(weight=len(own) / size, name=county))
        truth[county] = [np.sort(own["api00"])[int(p * len(own) + 0.5) - 1] for p in probs]
    sample = pd.concat(parts, ignore_index=True).astype({"api00": float})
    reluctance = sample["meals"] / everyone["meals"].std() + rng.logistic(size=len(sample))
    sample.loc[reluctance > reluctance.quantile(0.75), "api00"] = np.nan
    known = xr.DataArray(list(truth.values()), {"area": list(truth), "prob": probs})
    units = ni.Units(sample, area="county", outcome="api00", weight="weight")
    return Sample(units, known.to_dataset(name="percentile"), everyone.drop(columns="api00"))


def children(seed: int, **options: float) -> ni.models.Simulation:
    return ni.studies.synthetic_children(seed, areas=15, sampled=2400, **options)


def predicted(model, data, seed, simulation) -> pd.DataFrame:
    probs = simulation.truth["prob"].values
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=ni.ConvergenceWarning)
        fit = ni.fit(model, data, seed=seed, **SHORT)
        table = ni.predict_quantiles(fit, simulation.population, probs, count="N", cores=1)
    if fit.diagnostics.divergences:
        print(f"{model.name}, seed {seed}: {fit.diagnostics.divergences} divergences")
    return table[["area", "prob", "mean", "sd", "lower", "upper"]]


def direct(data, simulation) -> pd.DataFrame:
    """The quantile of each county's respondents, whose weights are equal. It has no interval."""
    table = pd.Series(data.outcome).groupby(data.covariates["name"].to_numpy())
    rows = [
        (area, prob, np.quantile(own.dropna(), prob, method="inverted_cdf"))
        for area, own in table
        for prob in simulation.truth["prob"].values
        if own.notna().any()
    ]
    return pd.DataFrame(rows, columns=["area", "prob", "mean"]).assign(lower=np.nan, upper=np.nan)


def plans() -> dict:
    robust, spline = ni.models.RobustPropensity, ni.models.SplineSelection
    covariates = "meals + ell + stype"
    return {
        "schools": (
            schools,
            {
                "robust": robust(covariates, "meals"),
                "robust, paper's recipe": robust(covariates, "meals", recipe="paper"),
                "spline": spline(covariates, "meals"),
            },
        ),
        "selection": (
            partial(children, selection=-1.0, age_effect=0.0),
            {"robust": robust(SPLINE, "age", "log"), "spline": spline(SPLINE, "1", "log")},
        ),
        "weights": (
            partial(children, informative=0.5, age_effect=0.0),
            {
                f"{name}, {'weighted' if weighted else 'unweighted'}": kind(
                    SPLINE, "1", "log", weighted=weighted
                )
                for name, kind in (("robust", robust), ("spline", spline))
                for weighted in (False, True)
            },
        ),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=list(plans()))
    parser.add_argument("--replicates", type=int, help="Default: 20 for schools, or else 4.")
    parser.add_argument("--folder", type=Path, default=Path("out/percentiles"))
    parser.add_argument("--methods", nargs="+", help="Default: all of the study's.")
    given = parser.parse_args(arguments)
    scenario, models = plans()[given.study]
    methods = {name: partial(predicted, models[name]) for name in given.methods or models}
    study = ni.studies.run(
        {given.study: scenario},
        methods | ({"direct": direct} if given.study == "schools" else {}),
        replicates=given.replicates or (20 if given.study == "schools" else 4),
        var="percentile",
        folder=given.folder / given.study,
        workers=1,
    )
    shown = ["replicates", "errors", "bias", "bias_se", "rmse", "coverage", "coverage_se", "width"]
    print(study.scores(by="prob")[shown].round(3).to_string())
    if given.study == "schools":
        rows = study.estimates.assign(error=lambda own: own["estimate"] - own["truth"])
        errors = rows.pivot(index=["prob", "replicate", "area"], columns="method", values="error")
        print("RMSE over the counties that have a direct estimate")
        print(((errors.dropna() ** 2).groupby("prob").mean() ** 0.5).round(1).to_string())


if __name__ == "__main__":
    main()
