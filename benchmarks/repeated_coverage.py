"""Coverage of 95% intervals for the last year's proportion, at Rao and Shimizu's sample sizes.

All data are synthetic. Usage: python benchmarks/repeated_coverage.py [--model]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import nonignorable as ni

SCENARIOS = {
    "as estimated": (None, 0),
    "no variation": (0, 0),
    "half": (0.5, 0),
    "equal": (1, 0),
    "double": (2, 0),
    "drift": (0.5, 3),
}
"""The standard deviation between years, and the rise over all ten, in sampling errors.

None gives each series the variance that the paper's method finds in it, which is zero in three.
"""


def simulate(spread, rise, copies, rng):
    """Copies of the paper's six series, sampled without replacement, and their last proportions."""
    printed = pd.concat(ni.datasets.hospitals(outcome).to_frame() for outcome in ("ami", "mds"))
    size, population, positive = (
        np.tile(printed[name].to_numpy().reshape(6, 10), (copies, 1))
        for name in ("sampled", "population", "positive")
    )
    mean = positive.sum(axis=1, keepdims=True) / size.sum(axis=1, keepdims=True)
    error = np.sqrt(mean * (1 - mean) * (1 / size - 1 / population).mean(axis=1, keepdims=True))
    p = mean + rise * error * np.linspace(-0.5, 0.5, 10)
    if spread is None:
        fitted = pd.concat(ni.combine_surveys(ni.datasets.hospitals(o)) for o in ("ami", "mds"))
        between = fitted["between_variance"].xs("empirical_bayes", level="method")
        variance = np.tile(between, copies)[:, None]
    else:
        variance = (spread * error) ** 2
    concentration = p * (1 - p) / np.maximum(variance, 1e-15) - 1
    p = rng.beta(p * concentration, (1 - p) * concentration)
    cases = np.rint(p * population).astype(int)
    area, year = np.indices(size.shape)
    columns = {"area": area, "year": year, "sampled": size, "population": population}
    columns["positive"] = rng.hypergeometric(cases, population - cases, size)
    counts = ni.Counts(
        {name: values.ravel() for name, values in columns.items()},
        responded=None,
        population="population",
        period="year",
    )
    return counts, (cases / population)[:, -1]


def score(scenario, copies, seed=1):
    """By method: the coverage of the paper's interval and ours, and ratios to the direct one."""
    counts, truth = simulate(*SCENARIOS[scenario], copies, np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The trend leaves|There is a clear trend")
        table = ni.combine_surveys(counts)
    truth = truth[table.index.get_level_values("area")]
    error = table["estimate"] - truth
    scores = pd.DataFrame(
        {
            "paper": error.abs() <= 1.96 * table["se_paper"],
            "ours": (table["lower"] <= truth) & (truth <= table["upper"]),
            "width": table["upper"] - table["lower"],
            "rmse": error**2,
            "relative_bias": error / truth.mean(),
        }
    )
    scores = scores.groupby("method", sort=False).mean()
    scores["rmse"] **= 0.5
    scores[["width", "rmse"]] /= scores.loc["direct", ["width", "rmse"]]
    return scores


def model_study(replicates):
    """`Repeated` on its own data, at hyperparameters like those of the three hospitals."""
    design = ni.datasets.hospitals("ami")
    common = {"intercept": -3.2, "area_sd": 0.5, "period_sd": 0.15}
    tables = {}
    for time in ("exchangeable", "trend", "random_walk"):
        model = ni.models.Repeated(time)
        values = common | ({"slope": 0.03, "slope_sd": 0.03} if time == "trend" else {})
        study = ni.studies.run(
            {
                time: lambda seed, m=model, v=values: m.simulate(
                    design, hyperparameters=v, seed=seed
                )
            },
            {"bayes": model},
            replicates=replicates,
            folder=f"out/repeated-coverage/{time}",
            workers=1,
        )
        tables[time] = study.scores()
    return pd.concat(tables.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copies", type=int, default=500, help="of each of the six series")
    parser.add_argument("--model", action="store_true", help="study Repeated instead")
    parser.add_argument("--replicates", type=int, default=20, help="with --model")
    given = parser.parse_args()
    if given.model:
        print(model_study(given.replicates).round(3).to_string())
    else:
        print(pd.concat({name: score(name, given.copies) for name in SCENARIOS}).round(3))
