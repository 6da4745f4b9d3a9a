"""One measurement in a process of its own. It prints its figures as a line of JSON."""

import json
import os
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import nonignorable as ni

SEEDS = (2, 3, 4)
CORES = os.cpu_count() or 1
REFERENCE = Path(__file__).parents[2] / "tests/reference/crime.json"
CRIME = json.loads(REFERENCE.read_text())["posteriors"]
SYNTHETIC = {
    "p_mean": 0.25,
    "p_concentration": 30,
    "response_positive_mean": 0.7,
    "response_positive_concentration": 40,
    "response_negative_mean": 0.85,
    "response_negative_concentration": 60,
}


def timed(work: Callable[[], object]) -> tuple[object, float, float]:
    """The result, the seconds on the clock, and the seconds of processor time."""
    clock, processor = time.perf_counter(), time.process_time()
    result = work()
    return result, time.perf_counter() - clock, time.process_time() - processor


def data_named(name: str) -> object:
    if name == "crime":
        return ni.datasets.ncs()
    if name == "turnout":
        return ni.read_counts(Path(os.environ["NONIGNORABLE_DATA"], "cces2016_turnout.csv"))
    return ni.studies.selection_sample(1, heterogeneous=True).data


def quality(draws: list[np.ndarray], model: str, data: str) -> dict:
    """The median over runs of the least bulk ESS of p, and the worst R-hat and error."""
    from arviz_stats.base import array_stats

    by_area = [np.moveaxis(run, -1, 0) for run in draws]
    figures = {
        "ess": np.median([array_stats.ess(run, method="bulk").min() for run in by_area]),
        "rhat": max(array_stats.rhat(run).max() for run in by_area),
        "means": np.mean(by_area, axis=(0, 2, 3)).tolist(),
    }
    if data == "crime" and model in CRIME:
        figures["error"] = np.abs(np.mean(by_area, axis=(2, 3)) - CRIME[model]["mean"]).max()
    return figures


def library(model: str, data: str) -> dict:
    """A whole default fit, diagnostics included. Its set-up is what a second fit saves."""
    table, ready = data_named(data), ni.models.get(model)()
    _, first, _ = timed(lambda: ni.fit(ready, table, seed=1))
    finished = time.time()
    fits, times, processor = zip(
        *(timed(partial(ni.fit, ready, table, seed=s)) for s in SEEDS), strict=True
    )
    return {
        **quality([fit.idata.posterior["p"].values for fit in fits], model, data),
        "seconds": np.median(times),
        "cpu": np.median(processor),
        "compile": max(first - np.median(times), 0),
        "finished": finished,
        "divergences": max(fit.diagnostics.divergences for fit in fits),
    }


def pymc(model: str, data: str) -> dict:
    """nutpie's sampling alone. Where no script is written, it samples the library's `build`."""
    import direct_pymc
    import nutpie

    table = data_named(data)

    def compiled() -> object:
        if model in direct_pymc.MODELS:
            return nutpie.compile_pymc_model(direct_pymc.declare(table.to_frame(), model))
        return nutpie.compile_pymc_model(ni.models.get(model)().build(table))

    ready, compiling, _ = timed(compiled)
    options = {"chains": 4, "cores": CORES, "target_accept": direct_pymc.TARGET_ACCEPT}
    sample = partial(nutpie.sample, ready, progress_bar=False, **options)
    traces, times, processor = zip(*(timed(partial(sample, seed=s)) for s in SEEDS), strict=True)
    return {
        "finished": time.time() - sum(times[1:]),
        **quality([trace["posterior"]["p"].values for trace in traces], model, data),
        "seconds": np.median(times),
        "cpu": np.median(processor),
        "compile": compiling,
        "again": timed(compiled)[1],  # What each further pm.sample spends before it samples.
        "divergences": max(int(trace["sample_stats"]["diverging"].sum()) for trace in traces),
    }


def jags(model: str, data: str) -> dict:
    import in_jags

    table = data_named(data).to_frame()
    iterations = {"ignorable": 5, "stasny": 40, "expansion": 10}[model] * 1000
    iterations //= 5 if data == "turnout" else 1
    draws, seconds, _ = timed(lambda: in_jags.sample(table, model, iterations, CORES))
    return {"finished": time.time(), **quality([draws], model, data), "seconds": seconds}


def synthetic_counts(sizes: np.ndarray) -> object:
    return ni.models.Stasny().simulate(sizes, hyperparameters=SYNTHETIC, seed=1).data


def synthetic_units(size: int) -> object:
    rng = np.random.default_rng(1)
    area = rng.integers(12, size=size)
    outcome = rng.random(size) < 0.2 + area / 40
    weight = rng.gamma(8, 10, size) * np.where(outcome, 0.8, 1)
    return ni.Units(pd.DataFrame({"area": area, "outcome": outcome, "w": weight}), weight="w")


def scaling(model: str, work: str) -> dict:
    """The processor time of a default fit to small and to large synthetic data, once compiled."""
    rng = np.random.default_rng(1)
    if work == "areas":
        warm, *pair = (synthetic_counts(rng.poisson(100, areas)) for areas in (5, 314, 3143))
    elif work == "one-large":
        sizes = rng.poisson(100, 50)
        designs = ([100, 10**6], sizes, np.append(sizes, 10**6))
        warm, *pair = (synthetic_counts(np.array(design)) for design in designs)
    else:
        warm, *pair = (synthetic_units(size) for size in (1000, 10_000, 1_000_000))
    ni.fit(model, warm, seed=1, draws=20)
    figures = {}
    for size, data in zip(("small", "large"), pair, strict=True):
        ok, _, seconds = timed(lambda data=data: ni.fit(model, data, seed=1).diagnostics.ok)
        figures |= {size: seconds, f"{size}_ok": ok}
    unit = 1 if sys.platform == "darwin" else 1024
    return figures | {"gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}


def counties(model: str, areas: str) -> dict:
    """A default fit to synthetic areas of about 100 people, once compiled."""
    ni.fit(model, ni.datasets.ncs(), seed=1, draws=20)
    data = synthetic_counts(np.random.default_rng(1).poisson(100, int(areas)))
    ok, seconds, cpu = timed(lambda: ni.fit(model, data, seed=1).diagnostics.ok)
    return {"ok": ok, "seconds": seconds, "cpu": cpu}


def report(areas: str) -> dict:
    """A default report on synthetic areas of about 40 people, and its fits made again alone."""
    rng, size = np.random.default_rng(0), int(areas)
    sampled = np.ceil(rng.lognormal(3.7, 1, size)).astype(int)
    responded = rng.binomial(sampled, rng.beta(16, 4, size))
    columns = {"area": [f"synthetic-{at}" for at in range(size)], "sampled": sampled}
    columns |= {"responded": responded, "positive": rng.binomial(responded, rng.beta(8, 24, size))}
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "report.html")
        ni.report(ni.datasets.ncs(), page, models=["ignorable"], seed=1, draws=500)
        done, *whole = timed(lambda: ni.report(ni.Counts(columns), page, seed=1))
        megabytes = page.stat().st_size / 1e6
    fits = done.fits.values()
    _, *alone = timed(lambda: [ni.fit(each.model, each.data, seed=1).sampler for each in fits])
    return {"whole": whole, "fits": alone, "ok": done.ok, "megabytes": megabytes}


def first_fit(program: str) -> dict:
    """What a new process spends, imports apart, before NUTS can sample Shift."""
    import direct_pymc
    import nutpie

    table, model = ni.datasets.ncs(), ni.models.Shift()
    if program == "pymc":
        declare = partial(direct_pymc.declare, table.to_frame(), "shift")
        return {"seconds": timed(lambda: nutpie.compile_pymc_model(declare()))[1]}
    work = partial(ni.fit, model, table, sampler="nuts", seed=1)
    return {"seconds": timed(work)[1] - timed(work)[1]}


def recompiling(model: str, sampler: str) -> dict:
    """How often PyTensor and Numba compile in a first fit, and in a second of another size."""
    import pytensor
    from numba.core import event

    calls, function = [], pytensor.function
    pytensor.function = lambda *given, **named: calls.append(1) or function(*given, **named)
    figures = {}
    for order, size in (("first", 8), ("second", 13)):
        data = synthetic_units(100 * size) if "selection" in model else None
        data = data or synthetic_counts(np.full(size, 10 * size))
        calls.clear()
        with event.install_recorder("numba:compile") as recorder:
            ni.fit(model, data, sampler=sampler, seed=size, draws=50)
        figures[order] = len(calls) + len(recorder.buffer) // 2
    return figures


if __name__ == "__main__":
    # Each job reports its diagnostics, and the short fits that only compile are meant to fail them.
    warnings.simplefilter("ignore", ni.ConvergenceWarning)
    jobs = (library, pymc, jags, scaling, counties, report, first_fit, recompiling)
    job = {f.__name__: f for f in jobs}[sys.argv[1]]
    print(json.dumps(job(*sys.argv[2:]), default=float))
