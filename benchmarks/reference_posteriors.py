"""Default fits to the crime survey table, seeds 1 to 5, beside independent reference posteriors.

Run ``python benchmarks/reference_posteriors.py``. The references are those of the tests.
"""

import json
import warnings
from pathlib import Path

import arviz as az
import numpy as np

import nonignorable as ni

REFERENCE = json.loads((Path(__file__).parents[1] / "tests/reference/crime.json").read_text())
SEEDS = range(1, 6)


def main() -> None:
    counts = ni.datasets.ncs()
    print("| Model | Worst R-hat | Least bulk ESS of p | Worst error in a mean | In an sd |")
    print("|---|---|---|---|---|")
    for name, reference in REFERENCE["posteriors"].items():
        fits = [ni.fit(name, counts, seed=seed) for seed in SEEDS]
        means, sds = np.transpose([fit.summary()[["mean", "sd"]] for fit in fits], (2, 0, 1))
        rhat = max(fit.diagnostics.rhat for fit in fits)
        ess = min(float(az.ess(fit.idata, var_names="p")["p"].min()) for fit in fits)
        error = np.abs(means - reference["mean"]).max()
        spread = np.abs(sds / reference["sd"] - 1).max()
        print(f"| {name} | {rhat:.3f} | {ess:,.0f} | {error:.4f} | {spread:.1%} |")
        if name == "stasny":
            gaps = [
                draws["response_positive_mean"] - draws["response_negative_mean"]
                for draws in (fit.idata.posterior for fit in fits)
            ]
    print("Share of Stasny's larger mode:", [round(float((gap < 0).mean()), 3) for gap in gaps])
    warnings.simplefilter("ignore", ni.EstimateWarning)  # That optimum is known to be on the edge.
    means = [ni.fit("stasny", counts, method="eb", seed=seed).summary()["mean"] for seed in SEEDS]
    error = np.abs(np.array(means) - REFERENCE["published_empirical_bayes"]).max()
    print(f"Worst distance from the published empirical Bayes column: {error:.4f}")


if __name__ == "__main__":
    main()
