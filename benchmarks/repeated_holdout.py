"""Predict King County's last survey year from the earlier ones, area by area.

Data: Washington State Department of Health and CDC, through the R package SUMMER.
Usage: NONIGNORABLE_DATA=FOLDER python benchmarks/repeated_holdout.py [--model]
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import nonignorable as ni

OUTCOMES = ("obese", "diabetes", "smoker")


def hold_out(folder, outcome, times=()):
    """Each method's errors in predicting the last year's direct estimates (both unweighted)."""
    records = pd.read_csv(Path(folder) / "brfss_king_county.csv")
    last = records["year"].max()
    past = ni.Units(records[records["year"] < last], outcome=outcome, period="year").counts()
    target = records[records["year"] == last].groupby("area")[outcome].agg(["mean", "count"])
    noise = target["mean"] * (1 - target["mean"]) / (target["count"] - 1)

    with warnings.catch_warnings():
        # The year wanted is absent on purpose, and a line may be cut off at zero.
        warnings.filterwarnings("ignore", "The table has no period|The trend leaves")
        before = ni.combine_surveys(past)["estimate"].unstack()
        ahead = ni.combine_surveys(past, period=last)["estimate"].unstack()
    predictions = {
        "previous direct": before["direct"],
        "previous trend": before["trend"],
        "previous variance_components": before["variance_components"],
        "previous empirical_bayes": before["empirical_bayes"],
        "extrapolated trend": ahead["trend"],
    }
    for time in times:
        fit = ni.fit(ni.models.Repeated(time), past, seed=1, cores=1)
        predictions[f"Repeated {time}"] = ni.forecast(fit, last)["mean"]
    squares = pd.DataFrame(predictions).sub(target["mean"], axis="index") ** 2
    gains = squares.rsub(squares["previous direct"], axis="index")
    return pd.DataFrame(
        {
            "rmse": np.sqrt(squares.mean()),
            "gain_z": gains.mean() / gains.sem(),
            "noise_of_target": np.sqrt(noise.mean()),
            "areas": squares.count(),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", action="store_true", help="also forecast with Repeated")
    times = ("exchangeable", "trend", "random_walk") if parser.parse_args().model else ()
    if not (folder := os.environ.get("NONIGNORABLE_DATA")):
        parser.error("set NONIGNORABLE_DATA to the folder that holds brfss_king_county.csv")
    print(
        pd.concat({name: hold_out(folder, name, times) for name in OUTCOMES}).round(4).to_string()
    )
