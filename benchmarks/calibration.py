"""Simulation-based calibration of every model, or parameter recovery where priors use the data.

All data are synthetic. Results are kept under --folder as they arrive, so the command resumes.
Delete a model's folder after changing the model or its sampler. Exits with 1 on a surprise.

The seed, the numbers of replicates and the level are fixed here, before any result is seen. A check
that fails is reported as it is, and never extended until it passes. --pilot stops early, to look
for errors or to time a model, and its rows say that they are not of the planned size.

Usage: python benchmarks/calibration.py [--only NAME ...] [--pilot N] [--workers N]
"""

import argparse
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import nonignorable as ni

SIZES = [0, 3, 10, 20, 30, 50, 100, 300]
TEN_SAMPLED = [0, 5, 10, 15, 20, 30, 50, 70, 100, 200, 300]
# The default priors mostly give areas near 0 or 1. These give tables like a real survey's.
TYPICAL = {
    "p_mean": "Beta(alpha=6, beta=10)",
    "response_negative_mean": "Beta(alpha=15, beta=5)",
    **{
        f"{name}_concentration": "LogNormal(mu=3.5, sigma=0.8)"
        for name in ("p", "response_negative", "gamma")
    },
}
# With little data the prior decides, so a mistake in it shows most clearly.
SPARSE_SIZES = [0, 0, 0, 0, 0, 0, 5, 50]
RECORDS = [5, 20, 40, 80, 200]
# Quantile bins would make the prior depend on the data.
WEIGHTS = (10, 15, 25, 40)

REPLICATES = 200
FEWER = {
    "shift-spatial": 50,
    "multilevel": 100,
    "multilevel-categories": 50,
    **{f"{name}-categories": 100 for name in ("ignorable", "stasny", "shift")},
    "shift-ordered": 100,
    **dict.fromkeys(
        ("expansion", "expansion-typical", "unnormalised", "shift-follow-up", "repeated"), 100
    ),
    **dict.fromkeys(("spline-selection", "robust-propensity"), 20),
}
"""The sizes of the checks whose fits are slow."""

FALSE_ALARM = 0.004
"""The most chance that one correct check fails. Of twenty, any fails at most 8% of the time."""

# Half the default draws suffice for the rest.
DEFAULT_DRAWS = ("shift-follow-up", "repeated", "spline-selection", "robust-propensity")


@dataclass(frozen=True)
class Unnormalised(ni.models.Expansion):
    """Wrong on purpose: the truncated prior without its normaliser, which enters once an area."""

    def collapsed(self, data: Any, *, precise: bool = False) -> pm.Model:
        with super().collapsed(data, precise=precise) as model:
            mean = model["response_negative_mean"]
            size, nu = model["response_negative_concentration"], model["gamma_concentration"]
            pi = pt.betaincinv(mean * size, (1 - mean) * size, (np.arange(8) + 0.5) / 8)
            kept = pt.gammainc(nu, nu / pt.maximum(pi, 1e-100)).mean()
            pm.Potential("normaliser_cancelled", len(data) * pt.log(kept))
        return model


def followed_up() -> ni.Counts:
    """A design with a covariate and a follow-up, which Shift fits by NUTS."""
    table = {"area": range(1, 9), "sampled": SIZES, "responded": 0, "positive": 0}
    table |= {"x": [0, 3, 1, 7, 2, 6, 4, 5], "again": [n // 5 for n in SIZES], "found": 0}
    return ni.Counts(table, followed_up="again", followed_up_positive="found")


def with_categories() -> ni.Counts:
    """A design with three answers, a covariate and a follow-up."""
    table = {"area": range(1, 9), "sampled": SIZES, "x": [0, 3, 1, 7, 2, 6, 4, 5]}
    late = ["late_a", "late_b", "late_c"]
    table |= dict.fromkeys([*"abc", *late], 0) | {"late_a": [n // 5 for n in SIZES]}
    return ni.Counts(table, categories=["a", "b", "c"], followed_up_categories=late)


def islands() -> tuple[ni.Neighbours, ni.Estimates, ni.Counts]:
    """A mainland, a pair and an island. The data lack area 9, and area 1 has no sample."""
    pairs = [(1, 2), (2, 3), (3, 4), (4, 9), (9, 5), (2, 4), (1, 3), (6, 7)]
    table = {"area": range(1, 9), "x": [0, 3, 1, 7, 2, 6, 4, 5], "sampled": SIZES, "rate": 0.7}
    errors = {"estimate": [None, *[0.5] * 7], "se": 0.5 / np.sqrt(np.maximum(SIZES, 1))}
    return (
        ni.Neighbours(pairs, areas=range(1, 10)),
        ni.Estimates(table | errors, response_rate="rate"),
        ni.Counts(table | {"responded": 0, "positive": 0}),
    )


def clustered(**roles: Any) -> ni.Units:
    """Records with a covariate, a group, clusters, nonresponse, and weights that count people."""
    at = np.arange(240)
    table = {"area": at // 48, "psu": at // 12, "age": at % 3, "job": at // 3 % 4, "wt": 3.0}
    table["outcome"] = np.where(at % 5, at % 3 if roles else 0, np.nan)
    return ni.Units(table, weight="wt", cluster="psu", **roles)


def calibrations() -> dict[str, tuple[ni.models.Model, Any]]:
    """Each model, as a rule under its default priors, with its design."""
    models, (near, estimates, counts) = ni.models, islands()
    fixed_scale = partial(models.FayHerriot, "x", scale=(0.5, 0.2))  # Else the priors use the data.
    return {
        "fay-herriot": (fixed_scale("logit"), estimates),
        "fay-herriot-spatial": (fixed_scale(neighbours=near, ignorable=True), estimates),
        "shift-spatial": (models.Shift("x", neighbours=near), counts),
        "ignorable": (models.Ignorable(), SIZES),
        "stasny": (models.Stasny(), SIZES),
        "expansion": (models.Expansion(), TEN_SAMPLED),
        "expansion-typical": (models.Expansion(priors=TYPICAL), list(range(50, 550, 50))),
        "expansion-sparse": (models.Expansion(), SPARSE_SIZES),
        "unnormalised": (Unnormalised(), SPARSE_SIZES),
        "shift": (models.Shift(), SIZES),
        "shift-follow-up": (models.Shift("x"), followed_up()),
        "multilevel": (models.Multilevel("age + (1|job)"), clustered()),
        "ignorable-categories": (models.Ignorable(), with_categories()),
        "stasny-categories": (models.Stasny(), with_categories()),
        "shift-categories": (models.Shift("x"), with_categories()),
        "shift-ordered": (models.Shift(ordered=True), with_categories()),
        "multilevel-categories": (models.Multilevel("age"), clustered(categories=[0, 1, 2])),
        "homogeneous-selection": (models.HomogeneousSelection(bins=WEIGHTS), RECORDS),
        "heterogeneous-selection": (models.HeterogeneousSelection(bins=WEIGHTS), RECORDS),
        "repeated": (models.Repeated("trend"), [[n] * 4 for n in (5, 20, 60, 200)]),
    }


# These priors are scaled by the data, so the truth is fixed and coverage is measured instead.
RECOVERIES = {
    "spline-selection": (
        {
            "residual_sd": 1.0,
            "area_sd": 0.3,
            "response_slope": 0.7,
            "response_intercept_sd": 0.4,
            "response_slope_sd": 0.15,
            "response_correlation": 0.0,
        },
        ["coefficient", "area_coefficient", "sigma", "slope", "mean_sample", "response_rate"],
    ),
    "robust-propensity": (
        {"residual_sd": 1.0, "area_sd": 0.3, "response_variance": 0.25},
        ["coefficient", "area_coefficient", "response_sd", "mean_sample", "response_rate"],
    ),
}


def calibrate(name: str, **options: Any) -> dict[str, Any]:
    """Print one model's calibration, and return its row of the summary."""
    model, design = calibrations()[name]
    wrong = isinstance(model, Unnormalised)
    check = ni.studies.calibrate(model, design, prob=1 - FALSE_ALARM, **options)
    print(f"\n{name}: {check!r}", flush=True)
    return {
        **tally(check.study),
        "quantities": len(check.table),
        "outside": int((~check.table["inside"]).sum()),
        "least p": check.table["p_value"].min(),
        "expected": not check.errors and check.ok != wrong,
    }


def recover(name: str, **options: Any) -> dict[str, Any]:
    """Print how well one model recovers its parameters, and return its row of the summary."""
    values, variables = RECOVERIES[name]
    model = ni.models.get(name)("age + sex", "age", varying="1", weighted=False)
    design = ni.studies.synthetic_children(1, areas=8, sampled=400).data
    scenario = partial(simulate, model, design, values)
    study = ni.studies.run(scenario, model, var=variables, **options)
    scores = study.scores().droplevel(["scenario", "method"])
    shown = scores[["bias", "bias_se", "rmse", "coverage", "coverage_se"]]
    print(f"\n{name}:\n{shown.to_string(float_format='{:.3f}'.format)}", flush=True)
    short = scores["coverage"] + 3 * scores["coverage_se"] < study.prob
    row = tally(study) | {"quantities": len(scores), "outside": int(short.sum())}
    return row | {"expected": not (row["errors"] or short.any())}


def simulate(model: ni.models.Model, design: Any, values: Any, seed: int) -> Any:
    return model.simulate(design, hyperparameters=values, seed=seed)


def tally(study: ni.studies.Study) -> dict[str, Any]:
    fits = study.fits
    return {
        "replicates": len(fits),
        "failed": int((fits["status"] == "failed").sum()),
        "errors": int((fits["status"] == "error").sum()),
        "CPU s": fits["seconds"].median(),
    }


def main() -> int:
    names = [*calibrations(), *RECOVERIES]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", action="extend", choices=names, metavar="NAME")
    parser.add_argument("--pilot", type=int, metavar="N", help="stop after this many replicates")
    parser.add_argument("--workers", type=int, help="one for each core by default")
    parser.add_argument("--folder", type=Path, default=Path("out/calibration"))
    given = parser.parse_args()
    planned = {name: FEWER.get(name, REPLICATES) for name in given.only or names}
    rows = {
        name: (recover if name in RECOVERIES else calibrate)(
            name,
            replicates=min(given.pilot or size, size),
            settings={"draws": 1000 if name in DEFAULT_DRAWS else 500},
            folder=given.folder / name,
            workers=given.workers,
        )
        for name, size in planned.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.insert(0, "planned", pd.Series(planned))
    print(f"\n{table.to_string(float_format='{:.3g}'.format, na_rep='')}")
    return int(not table["expected"].all())


if __name__ == "__main__":
    sys.exit(main())
