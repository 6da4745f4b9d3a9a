"""Rao and Shimizu, "Combining estimates from surveys": Tables 1 to 3, and Figures 1 and 2.

The paper prints all the counts, and nothing is sampled, so the tolerances are rounding alone.
"""

import numpy as np
import pandas as pd
from common import COLOURS, Replication, command, parser
from matplotlib.figure import Figure
from record import INPUT, Cause, Computed

import nonignorable as ni

OUTCOMES = {"ami": "Acute myocardial infarction", "mds": "Mental disorders"}


def combined(outcome: str, **options: float) -> pd.DataFrame:
    """The four estimates for 1986, with the paper's standard errors as ``se``."""
    table = ni.combine_surveys(ni.datasets.hospitals(outcome), **options)
    return table.rename(columns={"se": "se_library", "se_paper": "se"})


def trend_errors(outcome: str) -> pd.DataFrame:
    """Equation 13 with section 4's variances, which divide by n where equation 7 has n - 1."""
    errors = {}
    for hospital, years in ni.datasets.hospitals(outcome).to_frame().groupby(level=0):
        n, share = years["sampled"], years["positive"] / years["sampled"]
        variance = (1 - n / years["population"]) * share * (1 - share) / n
        lags = np.arange(1 - len(years), 1)
        covariance = np.polyfit(lags, share, 1, w=variance**-0.5, cov="unscaled")[1]
        errors[hospital, "trend"] = np.sqrt(covariance[1, 1])
    return pd.Series(errors).to_frame("se")


def proportions(shares: pd.Series, title: str) -> Figure:
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    for (hospital, series), colour in zip(shares.unstack(0).items(), COLOURS, strict=False):
        axes.plot(series.index.astype(int), series, "o-", c=colour, label=f"Hospital {hospital}")
    axes.set(title=title, ylabel="Sample proportion", ylim=(0, None))
    axes.legend(frameon=False, ncols=3, loc="lower center")
    return figure


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    run = Replication("rao_shimizu", parser(__doc__).parse_args(arguments))
    shares = pd.DataFrame({y: ni.direct(ni.datasets.hospitals(y))["estimate"] for y in OUTCOMES})
    run.table("table_1", shares)
    run.record.compare("table_1", Computed(shares), kind=INPUT)

    for number, (outcome, title) in enumerate(OUTCOMES.items(), start=1):
        name, table = f"table_{number + 1}", combined(outcome)
        other_floor = Cause(
            "The paper does not state the floor on a negative variance. This follows from 1e-6, "
            "where the rest take 1e-7.",
            Computed(combined(outcome, floor=1e-6)[["estimate", "se"]]),
        )
        divisor = Cause(
            "Section 4's variances divide by n, and ours by n - 1 as in equation 7.",
            Computed(trend_errors(outcome)),
        )
        results = table[["estimate", "se"]].copy()
        sample = results.index.get_level_values("method") == "direct"
        run.record.compare(name, Computed(results.loc[sample, ["estimate"]]), kind=INPUT)
        results.loc[sample, "estimate"] = np.nan
        run.record.compare(name, Computed(results), [other_floor, divisor])
        run.table(name, table[["estimate", "se", "se_library", "between_variance", "floored"]])
        run.figure(f"figure_{number}", proportions(shares[outcome], title))
        for hospital, row in table.xs("empirical_bayes", level="method").iterrows():
            if row["floored"]:
                run.findings.append(
                    f"{title}, hospital {hospital}: the variance between years is estimated as "
                    f"{row['between_variance']:.1e}, so the Bayes standard error of "
                    f"{row['se']:.4f} only reflects the floor. Allowing for that variance's "
                    f"uncertainty gives {row['se_library']:.4f}."
                )
    return run.finish()


if __name__ == "__main__":
    command(main)
