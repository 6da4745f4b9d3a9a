"""Shift against the known turnout, and on awkward tables.

    python benchmarks/shift.py turnout awkward

`turnout` reads cces2016_turnout.csv from the folder in NONIGNORABLE_DATA. The other tables are
synthetic. Times are CPU seconds; the first fit of each kind includes compiling.
"""

import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import nonignorable as ni

FOLLOW_UP = {"followed_up": "reached", "followed_up_positive": "found"}
KNOWN = {"intercept": -1, "area_sd": 0.4, "response_intercept": 1.2, "response_sd": 0.3}


def timed(label: str, model: Any, counts: Any) -> Any:
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ni.ConvergenceWarning)  # Printed below.
        fit = ni.fit(model, counts, seed=1, cores=1)
    verdict = repr(fit.diagnostics).splitlines()[0]
    print(f"{label}: {time.process_time() - start:.1f} s. {verdict}", flush=True)
    return fit


def score(label: str, table: pd.DataFrame, truth: np.ndarray) -> None:
    covered = ((table["lower"] <= truth) & (truth <= table["upper"])).sum()
    width = (table["upper"] - table["lower"]).mean()
    error = f", error {(table['mean'] - truth).abs().mean():.4f}" if "mean" in table else ""
    print(f"  {label}: covers {covered} of {len(truth)}, width {width:.4f}{error}", flush=True)


def turnout() -> None:
    frame = pd.read_csv(Path(os.environ["NONIGNORABLE_DATA"]) / "cces2016_turnout.csv")
    voted = frame.pop("true_positive").to_numpy()
    truth, counts = voted / frame["sampled"].to_numpy(), ni.Counts(frame)
    score("worst-case bounds", ni.bounds(counts, 0), truth)
    cases = {
        "ignorable": (ni.models.Ignorable(), counts),
        "default": (ni.models.Shift(), counts),
        "overall": (ni.models.Shift(overall=(0.5546, 0.002)), counts),
    }
    missing, hidden = frame["sampled"] - frame["responded"], voted - frame["positive"]
    for seed in (1, 2, 3):
        rng = np.random.default_rng(seed)
        reached = rng.binomial(missing, 0.05)
        found = rng.hypergeometric(hidden, missing - hidden, reached)
        followed = ni.Counts(frame.assign(reached=reached, found=found), **FOLLOW_UP)
        cases[f"5% follow-up {seed}"] = (ni.models.Shift(), followed)
    for label, (model, data) in cases.items():
        fit = timed(label, model, data)
        score(" ".join(fit.notes), fit.summary("p_sample"), truth)


def awkward() -> None:
    ordinary = [(100, 70 + i % 7, 12 + i % 20) for i in range(50)]
    tiny = [(10, 0, 0), (0, 0, 0), (1, 1, 1), (8, 8, 0), (8, 8, 8), (40, 31, 12), (60, 41, 9)]
    tables = {
        "tiny areas": tiny,
        "one area": [(1000, 700, 200)],
        "twelve identical": [(25, 20, 7)] * 12,
        "a million among fifty": [(10**6, 700_000, 200_000), *ordinary],
        "4% nonresponse": [(50, 48, 10 + i) for i in range(10)],
    }
    for label, rows in tables.items():
        frame = pd.DataFrame(rows, columns=["sampled", "responded", "positive"])
        reached = (frame["sampled"] - frame["responded"]) // 2
        frame = frame.assign(area=frame.index, reached=reached, found=(0.6 * reached).round())
        counts = ni.Counts(frame, keep_total=True)
        timed(f"{label}, default", ni.models.Shift(), counts)
        timed(f"{label}, overall", ni.models.Shift(overall=(0.35, 0.002)), counts)
        followed = ni.Counts(frame, **FOLLOW_UP, keep_total=True)
        timed(f"{label}, follow-up", ni.models.Shift(), followed)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["turnout", "awkward"]:
        {"turnout": turnout, "awkward": awkward}[part]()
