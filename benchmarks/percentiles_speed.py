"""Prediction against fitting, on synthetic data of the paper's size: 1,000 draws, 560 domains.

    python benchmarks/percentiles_speed.py

Times are CPU seconds on one core, with compiling left out. Memory is the whole process's peak.
"""

import resource
import sys
import time
import warnings
from functools import partial

import nonignorable as ni

OUTCOME = "hinge(age, 8) + hinge(age, 13) + race * sex"


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def main() -> None:
    # These ratios do not rest on the diagnostics, for which 1,000 draws in all may be too few.
    warnings.filterwarnings("ignore", category=ni.ConvergenceWarning)
    children = ni.studies.synthetic_children(seed=1)
    cells, small = children.population, ni.studies.synthetic_children(1, areas=3, sampled=150)
    predict = partial(
        ni.predict_quantiles,
        probs=[0.85, 0.95],
        by=["age_group", "race", "sex"],
        count="N",
        cores=1,
    )
    for model in (
        ni.models.SplineSelection(OUTCOME, transform="log"),
        ni.models.RobustPropensity(OUTCOME, "age + race * sex", "log"),
    ):
        predict(ni.fit(model, small.data, draws=10, chains=1, tune=20, seed=1), small.population)
        fit, fitting = timed(partial(ni.fit, model, children.data, draws=250, seed=1, cores=1))
        table, usual = timed(partial(predict, fit, cells))
        _, larger = timed(partial(predict, fit, cells.assign(N=100 * cells["N"])))
        print(
            f"{model.name}: {len(table) // 2} domains of {cells['N'].sum():,} children. "
            f"Fit {fitting:.1f} s, prediction {usual:.1f} s (ratio {usual / fitting:.2f}); "
            f"100 times the population {larger:.1f} s (ratio {larger / usual:.2f})."
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"Peak memory: {peak / (1e9 if sys.platform == 'darwin' else 1e9 / 1024):.2f} GB.")


if __name__ == "__main__":
    main()
