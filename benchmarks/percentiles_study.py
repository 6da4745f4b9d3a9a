"""Bias of predicted percentiles, on synthetic children. An interrupted run resumes.

    python benchmarks/percentiles_study.py selection
    python benchmarks/percentiles_study.py weights

The chains are short, since Monte Carlo error averages out over the replicates. They are too short
for the diagnostics, so each fit's divergences are reported instead.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import pandas as pd

import nonignorable as ni

SHORT = {"chains": 2, "draws": 250, "tune": 250, "cores": 1}
SPLINE = "hinge(age, 8) + hinge(age, 13) + race * sex"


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


def plans() -> dict:
    # These residuals are normal, with one spread, so the plain regression is the right one.
    robust, spline = partial(ni.models.RobustPropensity, flexible=False), ni.models.SplineSelection
    return {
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
    parser.add_argument("--replicates", type=int, default=4)
    parser.add_argument("--folder", type=Path, default=Path("out/percentiles"))
    parser.add_argument("--methods", nargs="+", help="Default: all of the study's.")
    given = parser.parse_args(arguments)
    scenario, models = plans()[given.study]
    methods = {name: partial(predicted, models[name]) for name in given.methods or models}
    study = ni.studies.run(
        {given.study: scenario},
        methods,
        replicates=given.replicates,
        var="percentile",
        folder=given.folder / given.study,
        workers=1,
    )
    shown = ["replicates", "errors", "bias", "bias_se", "rmse", "coverage", "coverage_se", "width"]
    print(study.scores(by="prob")[shown].round(3).to_string())


if __name__ == "__main__":
    main()
