"""Time this library beside direct PyMC and JAGS, and against itself as the data grow.

    python benchmarks/speed/run.py [PART ...] [--only MODEL ...] [--table NAME] [--areas N]

The parts are peers, counties, report, cold, warm, startup, recompiling, one-large, records and
areas; by default all. The first six go by the clock, so keep the machine idle. The turnout table
needs NONIGNORABLE_DATA. For one row, try ``peers --only expansion --table turnout``.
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
TIMES_FASTER = {"ignorable": 2, "shift": 2, "stasny": 100, "expansion": 10}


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


def peers(models: list[str], tables: list[str]) -> Iterator[str]:
    if "turnout" in tables and "NONIGNORABLE_DATA" not in os.environ:
        tables = [table for table in tables if table != "turnout"]
        yield "The turnout table is skipped: set NONIGNORABLE_DATA to its folder.\n"
    if not shutil.which("jags"):
        yield "JAGS is skipped: it is not installed.\n"
    yield header(
        *("Model, data", "Program", "ESS/s", "Sampling s", "CPU s", "Compiling s", "Process s"),
        *("R-hat", "Divergences", "Error", "Target", "Against a whole PyMC call"),
    )
    for model in models:
        for data in tables if model in COUNT_MODELS else ["synthetic"]:
            names = ["library", "pymc"]
            names += ["jags"] * bool(model in COUNT_MODELS[:3] and shutil.which("jags"))
            found = {name: job(name, model, data) for name in names}
            rates = {name: run["ess"] / run["seconds"] for name, run in found.items()}
            wanted = TIMES_FASTER.get(model, 1)
            ratio = rates["library"] / max(
                rates[name] for name in names[1 : 3 if wanted > 2 else 2]
            )
            whole = found["pymc"]["ess"] / (found["pymc"]["seconds"] + found["pymc"]["again"])
            for name, run in found.items():
                gap = np.abs(np.subtract(run["means"], found["library"]["means"])).max()
                converged = run["rhat"] <= 1.01 and run["ess"] >= 400 and not run.get("divergences")
                ours = name == "library"
                yield row(
                    f"{model}, {data}" * ours,
                    name + ("" if converged else " (not converged)"),
                    f"{rates[name]:,.{1 if rates[name] < 100 else 0}f}",
                    f"{run['seconds']:.2f}",
                    f"{run['cpu']:.2f}" if "cpu" in run else "",
                    f"{run['compile']:.1f}" if "compile" in run else "",
                    f"{run['finished'] - run['started']:.1f}",
                    f"{run['rhat']:.3f}",
                    run.get("divergences", ""),
                    f"{run['error']:.4f}" if "error" in run else f"({gap:.4f})" * (not ours),
                    f"{ratio:,.1f}x of {wanted}x: {verdict(ratio >= wanted and converged)}" * ours,
                    f"{rates['library'] / whole:,.1f}x" * ours,
                )


def against(
    what: str, took: float, other: str, base: float, most: float = 0, ok: bool = True
) -> str:
    """A row under `RATIOS`."""
    target = f"{most:.2g}: {verdict(ok and took <= most * base)}" if most else ""
    return row(what, f"{took:.2f}", other, f"{base:.2f}", f"{took / base:.2f}", target)


RATIOS = header("Work", "Seconds", "Against", "Seconds", "Ratio", "Target")


def counties(areas: int) -> Iterator[str]:
    ours, base = (job("counties", model, str(areas)) for model in ("expansion", "stasny"))
    ok = ours["ok"] and base["ok"]
    yield RATIOS
    yield against(f"Expansion, {areas:,} areas", ours["seconds"], "Stasny", base["seconds"], 4, ok)
    yield against("The same in CPU time", ours["cpu"], "Stasny", base["cpu"])


def report(areas: int) -> Iterator[str]:
    found = job("report", str(areas))
    name, whole, fits = f"Report, {areas:,} areas", found["whole"], found["fits"]
    yield RATIOS
    yield against(
        f"{name}, {found['megabytes']:.1f} MB", whole[0], "its fits", fits[0], 1.5, found["ok"]
    )
    yield against("The same in CPU time", whole[1], "its fits", fits[1])


def cold() -> Iterator[str]:
    """Each program gets empty folders for Numba's and PyTensor's caches."""
    times = []
    with tempfile.TemporaryDirectory() as folder:
        crime = Path(folder, "crime.csv")
        ni.datasets.ncs().to_frame().to_csv(crime)
        ours = ["-m", "nonignorable", "fit", crime, "--model", "shift", "--seed", "1"]
        for number, command in enumerate((ours, [HERE / "direct_pymc.py", crime, "shift"])):
            caches = {
                "NUMBA_CACHE_DIR": f"{folder}/numba-{number}",
                "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor-{number}",
            }
            started, variables = time.perf_counter(), os.environ | caches
            subprocess.run(
                [sys.executable, *command], capture_output=True, check=True, env=variables
            )
            times.append(time.perf_counter() - started)
    yield RATIOS
    yield against("First `fit --model shift`", times[0], "the direct PyMC script", times[1], 0.5)


def warm() -> Iterator[str]:
    """Each program runs twice, and the first run fills the caches."""
    took, base = ([job("first_fit", name) for _ in range(2)][1] for name in ("library", "pymc"))
    yield RATIOS
    yield against("Readying NUTS, caches warm", took["seconds"], "PyMC", base["seconds"], 1 / 3)


def seconds(*command: object, repeats: int) -> float:
    """The least time of a command, after one run that fills the caches."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        subprocess.run([sys.executable, *map(str, command)], capture_output=True, check=True)
        times.append(time.perf_counter() - started)
    return min(times[1:])


def startup() -> Iterator[str]:
    yield RATIOS
    with tempfile.TemporaryDirectory() as folder:
        crime, hospitals = Path(folder, "crime.csv"), Path(folder, "hospitals.csv")
        ni.datasets.ncs().to_frame().to_csv(crime)
        ni.datasets.hospitals().to_frame().to_csv(hospitals)
        ours = ("-m", "nonignorable")
        took = seconds(*ours, "fit", crime, "--model", "stasny", "--seed", 1, repeats=2)
        base = seconds(HERE / "direct_pymc.py", crime, "stasny", repeats=1)
        yield against("`fit --model stasny`", took, "the direct PyMC script", base, 0.7)

        base = seconds("-c", "import pandas, scipy.special", repeats=3)
        for command in (
            ["--help"],
            ["bounds", crime],
            ["combine", hospitals, "--period", "period"],
        ):
            took = seconds(*ours, *command, repeats=3)
            traced = [sys.executable, "-X", "importtime", *ours, *map(str, command)]
            light = " pymc\n" not in subprocess.run(traced, capture_output=True, text=True).stderr
            yield against(f"`{command[0]}`", took, "importing pandas and SciPy", base, 2, light)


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
    parser.add_argument("--table", choices=["crime", "turnout"], help="for peers; by default both")
    parser.add_argument("--areas", type=int, help="for counties (3,143) and report (3,000)")
    options = parser.parse_args()
    counts = [model for model in options.only if model in COUNT_MODELS]
    selection = [model for model in options.only if model in SELECTION_MODELS]
    parts = {
        "peers": peers(options.only, [options.table] if options.table else ["crime", "turnout"]),
        "counties": counties(options.areas or 3143),
        "report": report(options.areas or 3000),
        "cold": cold(),
        "warm": warm(),
        "startup": startup(),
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
