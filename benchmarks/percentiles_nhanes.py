"""The five models of Nandram and Choi (2006) on NHANES 2009-2012, in a table like their Table 3.

    NONIGNORABLE_DATA=folder python benchmarks/percentiles_nhanes.py

Model 6 is not the paper's, but this library's default recipe.

The data are the National Center for Health Statistics', through the CRAN package NHANES. Masked
sampling units stand in for counties, and their populations are made from the survey weights.
"""

import argparse
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import nonignorable as ni

AREA = ["stratum", "psu"]
CROSSED = "(hinge(age, 8) + hinge(age, 13)) * race * sex"
OUTCOME = "hinge(age, 8) + hinge(age, 13) + race * sex"
RESPONSE = "age + race * sex"


def tables() -> tuple[ni.Units, pd.DataFrame]:
    """The sample, and each area's weighted total of each race spread over ages and sexes."""
    frame = pd.read_csv(Path(os.environ["NONIGNORABLE_DATA"]) / "nhanes_2009_2012_children.csv")
    frame["race"] = np.where(frame["race"] == "Black", "Black", "not Black")
    frame["weight"] = frame["wt_interview"] / 2
    frame["age_group"] = pd.Categorical.from_codes(
        frame["age"] // 5, ["2-4", "5-9", "10-14", "15-19"]
    )
    totals = frame.groupby([*AREA, "race"], as_index=False)["weight"].sum()
    shares = frame.groupby(["age_group", "age", "sex"])["weight"].sum() / frame["weight"].sum()
    cells = totals.merge(shares.reset_index(name="share"), how="cross")
    cells["N"] = (cells["weight"] * cells["share"]).round()
    return ni.Units(frame, area=AREA, outcome="bmi", weight="weight"), cells


def models() -> dict[int, ni.models.Model]:
    robust, spline = partial(ni.models.RobustPropensity, recipe="paper"), ni.models.SplineSelection
    return {
        1: spline(CROSSED, transform="log", weighted=False),
        2: spline(CROSSED, transform="log"),
        3: robust(OUTCOME, RESPONSE, "log", weighted=False, link="logistic"),
        4: robust(OUTCOME, RESPONSE, "log", weighted=False),
        5: robust(OUTCOME, RESPONSE, "log"),
        6: robust(OUTCOME, RESPONSE, "log", recipe="hierarchical"),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, nargs="+", default=list(models()))
    units, cells = tables()
    shown, parts = sorted(units.areas)[10], {}
    for number in parser.parse_args(arguments).models:
        start = time.process_time()
        fit = ni.fit(models()[number], units, seed=1, cores=1)
        print(f"Model {number}, {time.process_time() - start:.0f} CPU s. {fit.diagnostics}")
        print(*fit.notes, sep="\n")
        for name in ("response_slope", "df_probability"):
            if name in fit.idata["posterior"]:
                print(fit.summary(name)[["mean", "sd"]].round(3).T.to_string())
        table = ni.predict_quantiles(
            fit,
            cells,
            [0.85, 0.95],
            by=["race", "sex", "age_group"],
            count="N",
            draws=1000,
            cores=1,
        )
        table = (
            table.set_index([*AREA, "race", "sex"]).sort_index().loc[(*shown, "not Black", "male")]
        )
        parts[number] = table.set_index(["age_group", "prob"])[["mean", "sd", "lower", "upper"]]
    print(f"BMI percentiles of boys who are not Black, in the eleventh area, {shown}")
    wide = pd.concat(parts, names=["model"]).unstack("prob").swaplevel(axis=1)
    wide = wide.reindex(cells["age_group"].cat.categories, level="age_group")
    print(wide.sort_index(axis=1, level=0, sort_remaining=False).round(2).to_string())


if __name__ == "__main__":
    main()
