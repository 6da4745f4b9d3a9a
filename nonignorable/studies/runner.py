"""`run`: simulate, apply several methods, and keep what they said beside the truth."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from nonignorable.common.arguments import check_prob, whole_number
from nonignorable.common.errors import EstimateWarning, unknown, warn
from nonignorable.common.files import PathLike
from nonignorable.common.progress import progress_bar
from nonignorable.common.threads import cores
from nonignorable.studies import store
from nonignorable.studies import workers as pool
from nonignorable.studies.plan import (
    Estimator,
    Plan,
    Scenario,
    as_methods,
    as_scenarios,
    as_variables,
)
from nonignorable.studies.replicate import Task, fingerprint
from nonignorable.studies.study import Study, assemble


def run(
    scenarios: Mapping[str, Scenario] | Scenario,
    methods: Any,
    *,
    replicates: int = 100,
    var: str | Sequence[str] = "p",
    prob: float = 0.95,
    kind: str = "eti",
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    folder: PathLike | None = None,
    workers: Any = None,
    progress: bool | None = None,
) -> Study:
    """Simulate data sets, apply several methods to each, and score them against the truth.

    Parameters
    ----------
    scenarios
        Functions by name, or one function. Each takes a whole-number seed, draws from that alone,
        and returns ``ni.models.Simulation(data, truth)``.
    methods
        A dict by name, a list, or one method. Each is a model or its name; a pair of a model and
        a dict of keywords for `fit`; or an estimator.

        An estimator is a function of the data. It is also given ``seed``, ``prob`` and
        ``simulation`` if it has parameters of those names. It returns a `Fit`, a data frame, or a
        dict of frames by variable. A frame has ``estimate`` (or ``mean``), ``lower``, ``upper``,
        perhaps ``sd`` (or ``se``), and an index level or column for each dimension of the truth.
        Each entry of any other index level is scored apart, as ``"name: entry"``.
    replicates
        The number of data sets from each scenario. Every method sees the same ones.
    var
        The variable, or variables, of the truth to score.
    prob, kind
        The intervals, as in `Fit.summary`.
    settings
        Keywords for `fit` that all the models share, such as ``{"draws": 500}``.
    seed
        With the names of a scenario and a method and the replicate's number, it fixes a result.
    folder
        Where to keep each result as it arrives. Calling again does only what is missing or raised
        an error, also with more replicates, scenarios or methods. A folder that holds a different
        study is refused; to tell, each estimator repeats one stored replicate.
    workers
        A number of processes, each using one core; by default one for each core. 1 works in this
        process. Or a ``dask.distributed.Client``. It does not affect the results.
    progress
        Whether to show a progress bar. By default, in a terminal or a notebook.

    Warns
    -----
    EstimateWarning
        If any fit raised an error. Those, and the fits that fail diagnostics, are counted in
        `Study.scores` and listed in `Study.fits`.

    Examples
    --------
    >>> import nonignorable as ni
    >>> model = ni.models.Ignorable()
    >>> values = {"p_mean": 0.3, "p_concentration": 20, "response_mean": 0.8}
    >>> study = ni.studies.run(
    ...     {"small": lambda seed: model.simulate([30] * 8, hyperparameters=values, seed=seed)},
    ...     {"direct": ni.direct, "eb": (model, {"method": "eb"})},
    ...     replicates=3,
    ...     workers=1,
    ... )
    >>> study.scores()["replicates"].tolist()
    [3, 3]
    """
    check_prob(prob)
    if kind not in ("eti", "hdi"):
        raise ValueError(unknown("kind of interval", kind, ("eti", "hdi")))
    plan = Plan(
        as_scenarios(scenarios),
        as_methods(methods, settings),
        whole_number("seed", seed, 0),
        as_variables(var),
        float(prob),
        kind,
    )
    return carry_out(plan, replicates, folder, workers, progress)


def carry_out(
    plan: Plan, replicates: int, folder: PathLike | None, workers: Any, progress: bool | None
) -> Study:
    """Do whatever part of a plan the folder does not yet hold."""
    replicates = whole_number("replicates", replicates, 1)
    if not hasattr(workers, "scheduler_info"):
        workers = cores() if workers is None else whole_number("workers", workers, 1)
    header: dict[str, Any] = {
        "settings": plan.describe(),
        "scenarios": {name: fingerprint(plan, plan.simulate(name, 0)) for name in plan.scenarios},
        "methods": {name: method.describe() for name, method in plan.methods.items()},
    }
    # Replicate by replicate, so that a study cut short is still balanced.
    cells = [(name, replicate) for replicate in range(replicates) for name in plan.scenarios]

    with (
        store.opened(folder, header) as kept,
        pool.start(plan, workers) as execute,
        progress_bar(progress) as report,
    ):
        _check_estimators(plan, kept, execute)
        done = {key for key, record in kept.records.items() if record["status"] != "error"}
        tasks: list[Task] = [
            (*cell, missing)
            for cell in cells
            if (missing := tuple(name for name in plan.methods if (*cell, name) not in done))
        ]
        seen = {key[:2]: kept.records[key]["data"] for key in done}
        seen |= {(name, 0): digest for name, digest in header["scenarios"].items()}
        total = len(cells) * len(plan.methods)
        finished, bad = total - sum(len(task[2]) for task in tasks), 0
        with kept.appending() as keep, closing(execute(tasks)) as results:
            for records in results:
                _check_data(records, seen)
                keep(records)
                finished += len(records)
                bad += sum(record["status"] != "ok" for record in records)
                trouble = f", {bad:,} failed" if bad else ""
                report(f"{finished:,} of {total:,} fits{trouble}", finished / total)

    wanted = [kept.records[(*cell, name)] for cell in cells for name in plan.methods]
    if broken := [record for record in wanted if record["status"] == "error"]:
        first = broken[0]
        warn(
            f"{len(broken):,} of {total:,} fits raised an error, and the scores rest on the "
            f"others. The first was {first['method']!r} on replicate {first['replicate']} of "
            f"{first['scenario']!r}: {first['message']}",
            EstimateWarning,
        )
    return assemble(header, wanted)


def _check_data(records: list[store.Record], seen: Mapping[tuple[str, int], str]) -> None:
    for record in records:
        data, cell = record["data"], (record["scenario"], record["replicate"])
        if data is not None and seen.get(cell, data) != data:
            raise ValueError(
                f"The scenario {cell[0]!r} gave two different data sets for one seed (replicate "
                f"{cell[1]}). Draw everything from the seed, as with np.random.default_rng(seed); "
                "if you have changed the scenario, give it a new name."
            )


def _check_estimators(plan: Plan, kept: store.Store, execute: pool.Execute) -> None:
    """Refuse to resume unless each estimator still gives the answer that it stored."""
    trials: dict[str, Task] = {}
    for (scenario, replicate, method), record in sorted(kept.records.items()):
        still_here = scenario in plan.scenarios and isinstance(plan.methods.get(method), Estimator)
        if still_here and record["tables"]:
            trials.setdefault(method, (scenario, replicate, (method,)))
    for (record,) in list(execute(list(trials.values()))):
        now, before = _numbers(record), _numbers(kept.records[store.key_of(record)])
        if now.shape != before.shape or not np.allclose(now, before, 1e-6, 1e-12, equal_nan=True):
            what = record["message"] if record["status"] == "error" else "other numbers"
            raise kept.refuse(
                f"the estimator {record['method']!r} now gives {what} on replicate "
                f"{record['replicate']} of {record['scenario']!r}",
                "If it is random, make it take `seed`; if it has changed, rename it or use",
            )


def _numbers(record: store.Record) -> np.ndarray:
    tables = sorted(record["tables"], key=lambda table: table["var"])
    columns = (table[name] for table in tables for name in ("estimate", "lower", "upper"))
    return np.array([value for column in columns for value in column], dtype=float)
