"""Choi, Nandram and Kim, "Bayesian predictive inference of small area proportions under selection
bias": Tables 4.1 to 4.12, and Figures 4.1 to 4.8.

The ignorable results follow from the printed counts. The rest of section 4.1 needs each adult's
weight, so by default it runs on synthetic records and is not judged.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import selection_simulation
from common import (
    COLOURS,
    Replication,
    as_text,
    command,
    effective_draws,
    normal_errors,
    parser,
    read_input,
)
from matplotlib.figure import Figure
from record import INPUT, Cause, Computed

import nonignorable as ni

PAPER_DRAWS = 2000
SUMMARIES = ["mean", "sd", "cv", "lower", "upper"]
AS_IN_THE_PAPER = {"bins": 5, "theta_prior": "mle", "midpoints": True, "population": "population"}
NO_RECORDS = "The adults' weights are not printed. The stand-in is synthetic; give --data."
OWN_CHAIN = "This describes the paper's own Markov chain, and not the posterior."


def domains() -> pd.DataFrame:
    table = read_input("activity_limitation.csv")
    return table.assign(population=(table["sampled"] / table["fraction"]).round())


def stand_in(printed: pd.DataFrame, rng: np.random.Generator) -> Any:
    """Synthetic records with Table 4.1's counts and mean probabilities, and a made-up spread."""
    parts = []
    for area, row in domains().iterrows():
        for outcome, name in enumerate(("negative", "positive")):
            size = int(row["positive"] if outcome else row["sampled"] - row["positive"])
            chance = rng.lognormal(0, 0.5, size)
            chance *= printed.loc[area, f"probability_{name}"] / chance.mean()
            parts.append(pd.DataFrame({"area": area, "outcome": outcome, "weight": 1 / chance}))
    return ni.Units(pd.concat(parts).join(domains()["population"], on="area"), weight="weight")


def read(path: Path) -> Any:
    units, wanted = ni.read_units(path, weight="weight"), domains()[["sampled", "positive"]]
    found = units.counts().to_frame()[wanted.columns]
    if not units.responded.all() or found.to_dict() != wanted.to_dict():
        raise ni.DataError(
            "These are not the paper's records: the domains and their counts must be those in "
            "replications/inputs/activity_limitation.csv."
        )
    if "population" not in units.covariates:
        raise ni.DataError("Add a column 'population', with each domain's n / f from Table 4.1.")
    return units


def summary(fit: Any, var: str, kind: str = "hdi", prob: float = 0.95) -> Computed:
    """A variable's five printed summaries, with their Monte Carlo errors."""
    table = fit.summary(var, prob, kind)[SUMMARIES]
    ours = effective_draws(fit)
    error = normal_errors(table["sd"], PAPER_DRAWS, ours)
    error["cv"] = table["cv"] * np.hypot(error["sd"] / table["sd"], error["mean"] / table["mean"])
    if kind == "hdi":  # Its ends are noisier than quantiles, so they are bootstrapped.
        draws = fit.idata["posterior"][var].values.reshape(-1, len(table))
        error[["lower", "upper"]] = np.hypot(
            *(hdi_error(draws, n, prob) for n in (PAPER_DRAWS, ours))
        )
    return Computed(table, error)


def hdi_error(draws: np.ndarray, size: float, prob: float) -> np.ndarray:
    """By column, the sds of the two ends of the shortest interval among `size` draws."""
    rng, size, ends = np.random.default_rng(0), int(size), []
    inside, columns = int(prob * size), np.arange(draws.shape[1])
    for _ in range(50):
        ordered = np.sort(rng.choice(draws, size), axis=0)
        first = (ordered[inside:] - ordered[: size - inside]).argmin(axis=0)
        ends.append([ordered[first, columns], ordered[first + inside, columns]])
    return np.std(ends, axis=0, ddof=1).T


def labelled(parts: dict[str, Computed]) -> Computed:
    """Several summaries as one table, with each one's name at the end of its rows' labels."""

    def joined(field: str) -> pd.DataFrame:
        table = pd.concat({name: getattr(part, field) for name, part in parts.items()})
        return table.set_axis([f"{row} {name}" for name, row in table.index])

    return Computed(joined("values"), joined("error"))


def compare(run: Replication, name: str, computed: Computed, *causes: Cause) -> None:
    """Compare summaries. The paper's cv is the ratio of its rounded sd and mean."""
    table = computed.values
    unit = 5e-7 if name in ("table_4_6", "table_4_7") else 5e-4
    rounding = (0 * table).assign(cv=(unit + table["cv"] * unit) / table["mean"])
    run.record.compare(name, Computed(table, computed.error, rounding), causes)


def ignorable(run: Replication) -> dict[str, Any]:
    """All that follows from the printed counts. Returns the unpooled and pooled fits."""
    counts = ni.Counts(domains().reset_index(), responded=None, population="population")
    share = ni.direct(counts)["estimate"]
    cv = np.sqrt((1 - share) / counts.positive)
    run.record.compare("table_4_1", Computed(pd.DataFrame({"direct": share, "cv": cv})), kind=INPUT)

    settings = {"draws": 1000 if run.quick else 5000}
    uniform = {"p_mean": 0.5, "p_concentration": 2, "response_mean": 0.5}
    alone = settings | {"hyperparameters": uniform | {"response_concentration": 2}}
    fits = {
        "ignorable": run.fit("Unpooled ignorable", "ignorable", counts, **alone),
        "IS": run.fit("IS", "ignorable", counts, **settings),
    }
    for name, (model, fit) in zip(("table_4_2", "table_4_3"), fits.items(), strict=True):
        computed = labelled({model: summary(fit, "p_population")})
        wider = Cause(
            "The printed intervals are those of about 97.5% probability, not 95%.",
            labelled({model: summary(fit, "p_population", prob=0.975)}),
        )
        compare(run, name, computed, wider)
        run.table(f"{name}_ignorable", computed.values)
        printed = run.record.printed(name).loc[computed.values.index]
        draws = fit.idata["posterior"]["p_population"].values.reshape(-1, len(printed))
        held = ((printed["lower"].values <= draws) & (draws <= printed["upper"].values)).mean(0)
        run.findings.append(
            f"{name}: the printed 95% intervals of the ignorable model hold {held.min():.1%} to "
            f"{held.max():.1%} of its posterior, and {held.mean():.1%} on average."
        )
    return fits


def consistency(run: Replication, pooled: Any) -> None:
    """Check the printed tables against each other, which needs no records."""
    a0, a1 = run.record.printed("table_4_6")["mean"]
    q = pooled.idata["posterior"]["p"]
    means = (a0 * q / (a0 * q + a1 * (1 - q))).mean(("chain", "draw")).values
    printed = run.record.printed("table_4_3").filter(like=" HoS", axis=0)["mean"]
    run.findings.append(
        "Table 4.6's a0 and a1, applied to the ignorable posterior, give Table 4.3's HoS means "
        f"within {(printed - means).abs().max():.4f}. This checks the transformation alone."
    )
    theta = run.record.printed("table_4_4")["mean"]
    totals = theta.groupby(theta.index.str[:-2]).sum()
    for label, total in totals[(totals - 1).abs() > 5 * 0.0005].items():
        run.findings.append(f"Table 4.4's five means for {label} add up to {total:.3f}, not 1.")
    for by_area, overall in (("table_4_9", "table_4_11"), ("table_4_10", "table_4_12")):
        areas = run.record.printed(by_area)
        averages = areas.groupby(areas.index.str.replace(r" \d+ ", " 12 ", regex=True)).mean()
        gaps = (run.record.printed(overall)[averages.columns] - averages).abs().max()
        run.findings.append(
            f"{overall} should hold the averages of {by_area}. The largest gaps are: "
            + ", ".join(f"{score} {gap:.3f}" for score, gap in gaps.items())
            + "."
        )


def nonignorable(run: Replication, units: Any, pooled: Any, synthetic: bool) -> None:
    """The rest of section 4.1."""
    tests, overall = ni.screen_weights(units), ni.screen_weights(units, by_area=False).iloc[0]
    means = tests[["probability_negative", "probability_positive"]]
    p_values = tests["chi_squared_p"].to_frame("p_value")
    text = as_text(overall[["correlation", "correlation_p"]].to_dict())
    run.table("table_4_1", tests, synthetic)
    if synthetic:
        run.record.cannot("table_4_1", NO_RECORDS, means.join(p_values))
        run.record.cannot("text", NO_RECORDS, text)
    else:
        run.record.compare("table_4_1", Computed(means), kind=INPUT)
        run.record.compare("table_4_1", Computed(p_values))
        run.record.compare("text", Computed(text))
    if synthetic and run.quick:
        for number in range(2, 8):
            run.record.cannot(f"table_4_{number}", NO_RECORDS)
        return

    heterogeneous = ni.models.HeterogeneousSelection
    alone = run.fit("Unpooled", heterogeneous(pooled=False, **AS_IN_THE_PAPER), units)
    hos = run.fit("HoS", ni.models.HomogeneousSelection(**AS_IN_THE_PAPER), units)
    hes = run.fit("HeS", heterogeneous(**AS_IN_THE_PAPER), units)
    chances = [summary(hos, name, "eti") for name in ("a0", "a1")]
    tables = {
        "table_4_2": labelled({"nonignorable": summary(alone, "p_surrogate")}),
        "table_4_3": labelled(
            {"HoS": summary(hos, "p_surrogate"), "HeS": summary(hes, "p_surrogate")}
        ),
        "table_4_4": by_probability(summary(hes, "theta")),
        "table_4_5": by_probability(summary(hos, "theta", "eti")),
        "table_4_6": Computed(
            pd.concat([part.values for part in chances]),
            pd.concat([part.error for part in chances]),
        ),
        "table_4_7": labelled({name: summary(hes, name) for name in ("a0", "a1")}),
    }
    for name, computed in tables.items():
        run.table(name, computed.values, synthetic)
        if not synthetic:
            compare(run, name, computed)
        run.record.cannot(name, NO_RECORDS, computed.values)
    figure = selection_simulation.densities({"IS": pooled, "HoS": hos, "HeS": hes})
    run.figure("figure_4_1", figure, synthetic)
    run.figure("figure_4_2", traces(hes), synthetic)


def by_probability(theta: Computed) -> Computed:
    """Renumber the bins as the paper does, from the heaviest weights to the lightest."""
    labels = theta.values.index.to_frame()
    labels["bin"] = labels["bin"].max() + 1 - labels["bin"]
    index = pd.MultiIndex.from_frame(labels)
    return Computed(theta.values.set_axis(index), theta.error.set_axis(index))


def traces(fit: Any) -> Figure:
    draws = fit.idata["posterior"].to_dataset().isel(chain=0)
    series = {
        "mu": draws["q_mean"],
        "rho0": 1 / (1 + draws["theta_concentration"]),
        "rho1": 1 / (1 + draws["q_concentration"]),
    }
    figure = Figure(figsize=(9, 6), layout="constrained")
    for (left, right), (name, values) in zip(figure.subplots(3, 2), series.items(), strict=True):
        chain = pd.Series(values.values)
        left.plot(chain, c=COLOURS[0], lw=0.5)
        left.set(xlabel="Draw", ylabel=name)
        right.bar(range(31), [chain.autocorr(lag) for lag in range(31)], color=COLOURS[0])
        right.set(xlabel="Lag", ylabel="Autocorrelation")
    return figure


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    options = parser(__doc__)
    options.add_argument(
        "--data", type=Path, help="the real records: area (LMW, ...), outcome, weight, population"
    )
    selection_simulation.add_options(options)
    given = options.parse_args(arguments)
    run, rng = Replication("choi_nandram_kim", given), np.random.default_rng(given.seed)
    synthetic = given.data is None
    units = stand_in(run.record.printed("table_4_1"), rng) if synthetic else read(given.data)

    pooled = ignorable(run)["IS"]
    consistency(run, pooled)
    selection_simulation.replicate(run, given, rng)
    nonignorable(run, units, pooled, synthetic)
    run.record.cannot("table_4_8", OWN_CHAIN)
    return run.finish()


if __name__ == "__main__":
    command(main)
