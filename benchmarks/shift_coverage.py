"""How often Shift's 95% intervals cover, against the true shift and the prior. Synthetic data.

Respondents' counts do not depend on the shift, so each survey is fitted once for each prior, and
scored against the truth that each shift would give.

Usage: python benchmarks/shift_coverage.py [--surveys N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import nonignorable as ni

AREAS, SAMPLED = 20, 500
SHIFTS = (-2, -1, 0, 0.5, 1, 1.5, 2, 2.5, 3)
PRIORS = ((0, 0.25), (0, 1), (0, 2), (1, 0.5))
DRAWN = "drawn from the prior"


def survey(seed: int) -> pd.DataFrame:
    """One survey's coverage, by prior and true shift. It is drawn apart from the model's code."""
    rng = np.random.default_rng(seed)
    odds = rng.normal(logit(0.25), 0.3, AREAS)
    rate = expit(rng.normal(logit(0.7), 0.3, AREAS))
    deviation = rng.normal(0, 0.2, AREAS)
    responded = rng.binomial(SAMPLED, rate)
    table = {"area": range(AREAS), "sampled": SAMPLED, "responded": responded}
    counts = ni.Counts(table | {"positive": rng.binomial(responded, expit(odds))})
    rows = []
    for prior in PRIORS:
        fit = ni.fit(ni.models.Shift(shift=prior), counts, draws=500, seed=seed, progress=False)
        lower, upper = fit.summary()[["lower", "upper"]].to_numpy().T
        cases = [*zip(SHIFTS, SHIFTS, strict=True), *((DRAWN, s) for s in rng.normal(*prior, 200))]
        for label, shift in cases:
            p = rate * expit(odds) + (1 - rate) * expit(odds + shift + deviation)
            covered = np.mean((lower <= p) & (p <= upper))
            scores = (covered, covered < 0.5, np.mean(upper - lower), not fit.diagnostics.ok)
            rows.append((seed, str(prior), label, *scores))
    names = ["survey", "prior", "shift", "coverage", "most_miss", "width", "failed"]
    return pd.DataFrame(rows, columns=names).groupby(names[:3], sort=False).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--surveys", type=int, default=40)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ni.ConvergenceWarning)  # Counted below, and scored.
        found = pd.concat(map(survey, range(parser.parse_args().surveys)))
    groups = found.groupby(["shift", "prior"], sort=False)
    tables = {
        "Share of areas covered": groups["coverage"].mean().unstack(sort=False),
        "Its Monte Carlo error": groups["coverage"].sem().unstack(sort=False),
        "Share of surveys in which most areas miss": groups["most_miss"].mean().unstack(sort=False),
        "By prior": found.groupby("prior", sort=False)[["width", "failed"]].mean(),
    }
    for title, table in tables.items():
        print(f"{title}\n{table.round(3)}\n")


if __name__ == "__main__":
    main()
