"""Time this library beside direct PyMC and JAGS, and against itself as the data grow.

    python benchmarks/speed/run.py [PART ...] [--only MODEL ...]

The parts are peers, startup, recompiling, one-large, records and areas; by default all. The first
two go by the clock, so keep the machine idle. The turnout table needs NONIGNORABLE_DATA.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import nonignorable as ni

HERE = Path(__file__).parent
COUNT_MODELS = ["ignorable", "stasny", "expansion", "shift"]
SELECTION_MODELS = ["homogeneous-selection", "heterogeneous-selection"]
TIMES_FASTER = {"stasny": 100, "expansion": 10}


def job(*arguments: str) -> dict:
    started = time.time()
    command = [sys.executable, str(HERE / "jobs.py"), *arguments]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1]) | {"started": started}


def row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def header(*names: str) -> str:
    return f"{row(*names)}\n{'|---' * len(names)}|"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def peers(models: list[str]) -> Iterator[str]:
    tables = ["crime"] + ["turnout"] * ("NONIGNORABLE_DATA" in os.environ)
    if len(tables) == 1:
        yield "The turnout table is skipped: set NONIGNORABLE_DATA to its folder.\n"
    if not shutil.which("jags"):
        yield "JAGS is skipped: it is not installed.\n"
    yield header(
        *("Model, data", "Program", "ESS/s", "Sampling s", "Compiling s", "Process s"),
        *("R-hat", "Divergences", "Error", "Target"),
    )
    for model in models:
        for data in tables if model in COUNT_MODELS else ["synthetic"]:
            names = ["library", "pymc"]
            names += ["jags"] * bool(model in COUNT_MODELS[:3] and shutil.which("jags"))
            found = {name: job(name, model, data) for name in names}
            rates = {name: run["ess"] / run["seconds"] for name, run in found.items()}
            wanted = TIMES_FASTER.get(model, 1)
            ratio = rates["library"] / max(
                rates[name] for name in names[1 : 3 if wanted > 1 else 2]
            )
            for name, run in found.items():
                gap = np.abs(np.subtract(run["means"], found["library"]["means"])).max()
                converged = run["rhat"] <= 1.01 and run["ess"] >= 400 and not run.get("divergences")
                ours = name == "library"
                yield row(
                    f"{model}, {data}" * ours,
                    name + ("" if converged else " (not converged)"),
                    f"{rates[name]:,.{1 if rates[name] < 100 else 0}f}",
                    f"{run['seconds']:.2f}",
                    f"{run['compile']:.1f}" if "compile" in run else "",
                    f"{run['finished'] - run['started']:.1f}",
                    f"{run['rhat']:.3f}",
                    run.get("divergences", ""),
                    f"{run['error']:.4f}" if "error" in run else f"({gap:.4f})" * (not ours),
                    f"{ratio:,.1f}x of {wanted}x: {verdict(ratio >= wanted and converged)}" * ours,
                )


def seconds(*command: object, repeats: int) -> float:
    """The least time of a command, after one run that fills the caches."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        subprocess.run([sys.executable, *map(str, command)], capture_output=True, check=True)
        times.append(time.perf_counter() - started)
    return min(times[1:])


def startup(_: list[str]) -> Iterator[str]:
    yield header("Command", "Seconds", "Against", "Seconds", "Ratio", "Target")
    with tempfile.TemporaryDirectory() as folder:
        crime, hospitals = Path(folder, "crime.csv"), Path(folder, "hospitals.csv")
        ni.datasets.ncs().to_frame().to_csv(crime)
        ni.datasets.hospitals().to_frame().to_csv(hospitals)
        ours = ("-m", "nonignorable")
        took = seconds(*ours, "fit", crime, "--model", "stasny", "--seed", 1, repeats=2)
        base = seconds(HERE / "direct_pymc.py", crime, "stasny", repeats=1)
        figures = (f"{took:.2f}", "the direct PyMC script", f"{base:.2f}", f"{took / base:.2f}")
        yield row("`fit`", *figures, f"0.7: {verdict(took <= 0.7 * base)}")

        base = seconds("-c", "import pandas, scipy.special", repeats=3)
        for command in (
            ["--help"],
            ["bounds", crime],
            ["combine", hospitals, "--period", "period"],
        ):
            took = seconds(*ours, *command, repeats=3)
            traced = [sys.executable, "-X", "importtime", *ours, *map(str, command)]
            light = " pymc\n" not in subprocess.run(traced, capture_output=True, text=True).stderr
            figures = (f"{took:.2f}", "importing pandas and SciPy", f"{base:.2f}")
            met = verdict(light and took <= 2 * base)
            yield row(f"`{command[0]}`", *figures, f"{took / base:.2f}", f"2, no PyMC: {met}")


def recompiling(models: list[str]) -> Iterator[str]:
    yield header("Model, sampler", "Compilations in the first fit", "In the second", "Target")
    for model, sampler in [*((model, "auto") for model in models), ("ignorable", "nuts")]:
        found = job("recompiling", model, sampler)
        met = verdict(found["second"] == 0)
        yield row(f"{model}, {sampler}", found["first"], found["second"], f"none: {met}")


def scaling(work: str, models: list[str], small: str, large: str, most: int) -> Iterator[str]:
    yield header("Model", f"{small}, s", f"{large}, s", "Ratio", "Peak GB", "Diagnostics", "Target")
    for model in models:
        found = job("scaling", model, work)
        ratio, ok = found["large"] / found["small"], found["small_ok"] and found["large_ok"]
        figures = (found["small"], found["large"], ratio, found["gigabytes"])
        met = verdict(ok and ratio <= most and found["gigabytes"] < 2)
        passed = "passed" if ok else "failed"
        yield row(model, *(f"{figure:.1f}" for figure in figures), passed, f"{most}: {met}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--only", nargs="+", default=COUNT_MODELS + SELECTION_MODELS)
    options = parser.parse_args()
    counts = [model for model in options.only if model in COUNT_MODELS]
    selection = [model for model in options.only if model in SELECTION_MODELS]
    parts = {
        "peers": peers(options.only),
        "startup": startup(options.only),
        "recompiling": recompiling(options.only),
        "one-large": scaling("one-large", counts, "50 areas", "With one of 1,000,000", 5),
        "records": scaling("records", selection, "10,000 records", "1,000,000 records", 2),
        "areas": scaling("areas", counts, "314 areas", "3,143 areas", 15),
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in options.parts or parts:
        print(f"\n## {name}\n")
        for line in parts[name]:
            print(line, flush=True)


if __name__ == "__main__":
    main()
