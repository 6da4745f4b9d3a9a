"""One replicate of a study: simulate once, apply each method, and write down what happened."""

import hashlib
import threading
import time
import traceback
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import ConvergenceWarning, unknown
from nonignorable.common.threads import using_cores
from nonignorable.common.version import __version__
from nonignorable.inference.idata import all_draws
from nonignorable.inference.result import Fit
from nonignorable.models.base import Simulation
from nonignorable.studies import ranking, targets
from nonignorable.studies.plan import Plan
from nonignorable.studies.store import Record

type Task = tuple[str, int, tuple[str, ...]]
"""A scenario, a replicate, and the methods still to apply to it."""

# Compiled functions and warning filters are shared by all the threads of a Dask worker.
_ONE_AT_A_TIME = threading.RLock()


def perform(plan: Plan, task: Task) -> list[Record]:
    """One record for each method. An error becomes a record too."""
    scenario, replicate, _ = task
    with _ONE_AT_A_TIME, using_cores(1):
        try:
            with warnings.catch_warnings(action="ignore"):  # The runner shows replicate 0's.
                simulation = plan.simulate(scenario, replicate)
            data = fingerprint(plan, simulation)
        except Exception as error:
            return errors(plan, task, f"The scenario raised {_explain(error)}")
        return [
            {**record, "data": data, **_apply(plan, record, simulation)}
            for record in errors(plan, task, "")
        ]


def errors(plan: Plan, task: Task, message: str) -> list[Record]:
    """The records of a task that gave no estimates."""
    scenario, replicate, methods = task
    return [
        {
            "scenario": scenario,
            "replicate": replicate,
            "method": method,
            "data_seed": plan.seed_for(scenario, replicate),
            "fit_seed": plan.seed_for(scenario, replicate, method),
            "data": None,
            "status": "error",
            "message": message,
            "warnings": [],
            **dict.fromkeys(("rhat", "ess", "divergences", "seconds")),
            "version": __version__,
            "tables": [],
        }
        for method in methods
    ]


def fingerprint(plan: Plan, simulation: Simulation) -> str:
    """A digest of the data and the truth, in single precision so that machines agree on it."""
    frame = getattr(simulation.data, "_frame", simulation.data)
    columns = [column for _, column in frame.items()] if isinstance(frame, pd.DataFrame) else []
    names = sorted(map(str, plan.variables or simulation.truth.data_vars))
    columns += [pd.Series(simulation.truth[name].values.ravel()) for name in names]
    digest = hashlib.sha256()
    for column in columns:
        if pd.api.types.is_numeric_dtype(column):
            numbers = column.to_numpy(dtype=float, na_value=np.nan)
            digest.update(np.nan_to_num(numbers, nan=-1e38).clip(-3e38, 3e38).astype("<f4").data)
        else:
            digest.update("\n".join(map(str, column.tolist())).encode(errors="replace"))
    return digest.hexdigest()[:16]


def _explain(error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} in {place.name}, line {place.lineno}: {error}"


def _apply(plan: Plan, record: Record, simulation: Simulation) -> Record:
    started, seed = time.process_time(), record["fit_seed"]
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = plan.methods[record["method"]](simulation, seed, plan.prob)
            if isinstance(result, Fit):
                outcome = _of_fit(plan, result, simulation, seed)
            else:
                outcome = _of_tables(plan, result, simulation)
        except Exception as error:
            outcome = {"status": "error", "message": _explain(error)}
    doubts = [str(w.message) for w in caught if issubclass(w.category, ConvergenceWarning)]
    if doubts and outcome["status"] != "error" and not outcome.get("message"):
        outcome |= {"status": "failed", "message": doubts[0]}
    others = (
        f"{w.category.__name__}: {w.message}"
        for w in caught
        if not issubclass(w.category, ConvergenceWarning | DeprecationWarning | ResourceWarning)
    )
    seconds = round(time.process_time() - started, 4)
    return {**outcome, "warnings": list(dict.fromkeys(others)), "seconds": seconds}


def _of_fit(plan: Plan, fit: Fit, simulation: Simulation, seed: int) -> Record:
    posterior, truth, checks = all_draws(fit.idata), simulation.truth, fit.diagnostics
    if plan.variables is None:
        posterior, truth = ranking.all_quantities(fit, truth)
    rng, tables = np.random.default_rng([seed, 1]), []
    for name in plan.variables or truth.data_vars:
        draws, more = targets.aligned(posterior, truth[name]), {}
        if plan.rank_draws:
            more["rank"] = ranking.ranks(draws, truth[name], plan.rank_draws, rng)
        tables.append(targets.from_draws(draws, truth[name], plan.prob, plan.kind, **more))
    return {
        "status": "ok" if checks.ok else "failed",
        "message": " ".join(checks.problems),
        "rhat": float(checks.rhat),
        "ess": float(min(checks.ess_bulk, checks.ess_tail)),
        "divergences": int(checks.divergences),
        "tables": tables,
    }


def _of_tables(plan: Plan, result: Any, simulation: Simulation) -> Record:
    names = plan.variables or ()
    frames = result if isinstance(result, Mapping) else dict.fromkeys(names, result)
    areas, tables, ok = getattr(simulation.data, "areas", None), [], True
    for name in names:
        if name not in frames:
            raise ValueError(unknown("table from the estimator for", name, frames))
        tables += targets.from_table(frames[name], simulation.truth[name], areas)
        ok &= bool(np.all(frames[name].get("diagnostics_ok", True)))
    return {"status": "ok" if ok else "failed", "tables": tables}
