"""Nandram and Choi, "Bayes empirical Bayes estimation of a proportion under nonignorable
nonresponse": Table 1 and section 4, by the exact posterior and by the paper's own algorithm.

The counts by state are not printed, so by default this runs on synthetic ones with the printed
proportions, and judges nothing. With the real counts, Table 1 is computed at the printed
hyperparameters, and a full run also estimates those, which takes some minutes.
"""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import COLOURS, Replication, as_text, command, normal_errors, parser, read_input
from expansion_sampler import sample_state
from matplotlib.figure import Figure
from record import INPUT, Cause, Computed

import nonignorable as ni

PAPER_DRAWS = 1000
LEVEL = 0.025
"""A state is flagged if its 95% interval for gamma lies above 1: rho is at most this."""

GRID = {
    "p_concentration": [500, 1000, 2000],
    "response_negative_concentration": [3, 6, 12],
    "gamma_concentration": [250, 500, 1000],
}
NO_COUNTS = "The counts by state are not printed. The stand-in is synthetic; give --data."
ALGORITHM = "The paper's algorithm gives this value, and the exact posterior does not."


def printed_hyperparameters(run: Replication) -> dict[str, float]:
    return run.record.printed("text")["value"][list(ni.models.Expansion().priors)].to_dict()


def stand_in(shares: pd.Series, rng: np.random.Generator) -> Any:
    """Synthetic states with these shares. Nonresponse is 8-12% where starred, and else 3-8%."""
    states = read_input("states.csv")
    missing = rng.uniform(*np.where(states["starred"], [[0.08], [0.12]], [[0.03], [0.08]]))
    states["responded"] = np.floor(states["sampled"] * (1 - missing))
    states["positive"] = (states["responded"] * shares).round()
    return ni.Counts(states.reset_index())


def exact(run: Replication, counts: Any, values: dict[str, float]) -> tuple[Any, pd.DataFrame]:
    """The exact posterior at fixed hyperparameters, and its version of Table 1."""
    fit = run.fit("Exact posterior", "expansion", counts, hyperparameters=values)
    table = {name: fit.summary(name)[["lower", "upper"]] for name in ("p", "gamma")}
    parts = [part.add_prefix(f"{name}_") for name, part in table.items()]
    return fit, pd.concat(parts, axis=1).assign(rho=fit.summary("gamma")["prob_below_one"])


def algorithm(counts: Any, values: dict[str, float], rng: Any, **effort: int) -> pd.DataFrame:
    """Table 1 from one run of the paper's algorithm."""
    rows = []
    for n, r, x in zip(counts.sampled, counts.responded, counts.positive, strict=True):
        draws = sample_state(n, r, x, values, rng, **effort)
        ends = np.quantile([draws["p"], draws["gamma"]], [0.025, 0.975], axis=1).T.ravel()
        rows.append([*ends, np.mean(draws["gamma"] <= 1), draws["accepted"].mean()])
    columns = ["p_lower", "p_upper", "gamma_lower", "gamma_upper", "rho", "accepted"]
    return pd.DataFrame(rows, counts.areas, columns)


def only(counts: Any, areas: Any) -> Any:
    return ni.Counts(counts.to_frame().loc[areas].rename_axis("area").reset_index())


def flagged(table: pd.DataFrame) -> pd.Index:
    return table.index[table["rho"] <= LEVEL]


def flag_counts(runs: list[pd.DataFrame]) -> str:
    return ", ".join(str(len(flagged(table))) for table in runs)


def ignorable_truth(run: Replication, counts: Any, repeats: int, rng: Any) -> None:
    """Make gamma exactly 1 in every state, so that any flag is a false one."""
    values, frame = printed_hyperparameters(run), counts.to_frame().rename_axis("area")
    mean, size = values["p_mean"], values["p_concentration"]
    p = rng.beta(mean * size, (1 - mean) * size, len(frame))
    null = ni.Counts(frame.assign(positive=rng.binomial(frame["responded"], p)).reset_index())
    ours, runs = exact(run, null, values)[1], [algorithm(null, values, rng) for _ in range(repeats)]
    both = pd.concat({"exact": ours, "algorithm": runs[0]}, names=["method"])
    run.table("ignorable_truth", both, synthetic=True)
    run.findings.append(
        f"On synthetic states whose nonresponse is exactly ignorable, the exact posterior flags "
        f"{len(flagged(ours))} of {len(ours)}, and runs of the algorithm flag {flag_counts(runs)}."
    )


def reachable(run: Replication) -> None:
    """Find how low the exact rho can go in the flagged states, whatever their unprinted sizes."""
    printed = run.record.printed("table_1")
    states = printed.loc[flagged(printed)]
    # A higher share lowers rho, so each takes the highest that rounds to its printed one.
    settings = product(states["direct"].unique(), (100, 500, 2500, 10_000), (0.01, 0.04, 0.1, 0.25))
    grid = pd.DataFrame(settings, columns=["direct", "sampled", "nonresponse"])
    grid["responded"] = (grid["sampled"] * (1 - grid["nonresponse"])).round()
    grid["positive"] = np.ceil(grid["responded"] * (grid["direct"] + 0.005))
    counts = ni.Counts(grid.rename_axis("area").reset_index())
    grid["rho"] = exact(run, counts, printed_hyperparameters(run))[1]["rho"].to_numpy()
    least = states["direct"].map(grid.groupby("direct")["rho"].min())
    run.table("rho_by_size", grid, synthetic=True)
    run.findings.append(
        "At the printed proportions and hyperparameters, over samples of 100 to 10,000 with 1% to "
        "25% nonresponse, the least exact rho (and the printed one) is: "
        + ", ".join(f"{s} {least[s]:.2f} ({states['rho'][s]:.3f})" for s in states.index)
        + "."
    )


def controls(run: Replication, rng: Any) -> None:
    """On a synthetic Colorado: where the algorithm is right, and how more effort helps it."""
    counts = ni.Counts({"area": ["CO"], "sampled": [529], "responded": [467], "positive": [126]})
    printed, rows = printed_hyperparameters(run), {}
    for nu in (2, 10, 50, 150, printed["gamma_concentration"]):
        values = printed | {"gamma_concentration": nu}
        rows[nu, "exact"] = exact(run, counts, values)[1]
        rows[nu, "algorithm"] = algorithm(counts, values, rng)
    for times in (10,) if run.quick else (10, 100):
        effort = {"steps": 100 * times, "integral_draws": 1000 * times}
        rows[nu, f"algorithm, {times} times the effort"] = algorithm(counts, printed, rng, **effort)
    table = pd.concat(rows, names=["nu", "method"]).droplevel(-1)
    run.table("colorado", table, synthetic=True)
    shown = table[["gamma_lower", "gamma_upper", "rho"]].to_string(float_format="{:.3f}".format)
    run.findings.append(
        f"A synthetic Colorado (529 sampled, 467 responded, 126 positive):\n{shown}"
    )


def section_4(run: Replication, fit: Any, table: pd.DataFrame, synthetic: bool) -> dict[str, float]:
    """The deleted residuals, Fisher's test and the grid. Returns the text's figures."""
    residuals, test = ni.deleted_residuals(fit), ni.ignorability_test(fit, two_sided=False)
    run.table("residuals", residuals, synthetic)
    run.figure("residuals", ni.plots.residuals(residuals), synthetic)
    if not run.quick:
        # With the hyperparameters fixed the states are independent, so a few can stand alone.
        some = fit.data.areas.intersection(flagged(run.record.printed("table_1")))
        part = exact(run, only(fit.data, some), fit.hyperparameters)[0] if len(some) else fit
        grid = ni.hyperparameter_grid(part, GRID, var=["p", "response_rate", "gamma"])
        run.table("sensitivity", grid, synthetic)
        ends = grid[["lower", "upper"]].groupby(level=[-2, -1])
        moves = (ends.max() - ends.min()).groupby(level=0).max().max(axis=1)
        run.findings.append(
            f"Over the 27 settings of section 4.2, in {len(part.data)} states, an exact interval's "
            "end moves by at most: " + ", ".join(f"{k} {v:.3f}" for k, v in moves.items()) + "."
        )
    inside = table["direct"].between(table["p_lower"], table["p_upper"])
    return {
        "positive_residuals": (residuals["residual"] > 0).sum(),
        "direct_outside_interval": (~inside).sum(),
        "gamma_excludes_one": ((table["gamma_lower"] > 1) | (table["gamma_upper"] < 1)).sum(),
        "fisher_left": test.p_less,
        "fisher_right": test.p_greater,
    }


def judge(run: Replication, fit: Any, ours: pd.DataFrame, runs: list[pd.DataFrame]) -> None:
    """Compare Table 1 with the exact posterior, and then with the algorithm."""
    draws = fit.settings["draws"] * fit.settings["chains"]
    error = pd.DataFrame(0.0, ours.index, ours.columns)
    for name in ("p", "gamma"):
        ends = normal_errors(fit.summary(name)["sd"], PAPER_DRAWS, draws)
        error[[f"{name}_lower", f"{name}_upper"]] = ends[["lower", "upper"]]
    error["rho"] = np.sqrt(ours["rho"] * (1 - ours["rho"]) * (1 / PAPER_DRAWS + 1 / draws))
    # The printed p_mean is rounded, and p can move as far as it does.
    rounding = (0 * error).assign(p_lower=0.0005, p_upper=0.0005)
    theirs = pd.concat(runs).drop(columns="accepted").groupby(level=0)
    cause = Cause(ALGORITHM, Computed(theirs.mean(), theirs.std() * np.sqrt(1 + 1 / len(runs))))
    run.record.compare("table_1", Computed(ours[["direct"]]), kind=INPUT)
    run.record.compare("table_1", Computed(ours.drop(columns="direct"), error, rounding), [cause])


def intervals(tables: dict[str, pd.DataFrame], synthetic: bool) -> Figure:
    figure = Figure(figsize=(11, 10), layout="constrained")
    panels = figure.subplots(1, len(tables), sharex=True, sharey=True)
    for axes, (title, table) in zip(panels, tables.items(), strict=True):
        y = -np.arange(len(table))
        colours = np.where(table["rho"] <= LEVEL, COLOURS[1], COLOURS[0])
        axes.hlines(y, table["gamma_lower"], table["gamma_upper"], list(colours), lw=3)
        axes.axvline(1, color="grey", lw=1)
        source = ", synthetic data" * (synthetic and title != "Printed")
        axes.set_title(f"{title}{source}:\n{len(flagged(table))} flagged")
        axes.set_yticks(y, table.index)
        axes.set_xlabel("gamma, 95% interval")
    return figure


def read(path: Path, states: pd.Index) -> Any:
    counts = ni.read_counts(path)
    if len(strays := counts.areas.difference(states)):
        raise ni.DataError(f"Name states by postal code, such as CO, not {strays[0]!r}.")
    return counts


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    options = parser(__doc__)
    options.add_argument(
        "--data",
        type=Path,
        help="the real counts: area (postal code), sampled, responded, positive",
    )
    given = options.parse_args(arguments)
    run, rng = Replication("nandram_choi_expansion", given), np.random.default_rng(given.seed)
    printed, values = run.record.printed("table_1"), printed_hyperparameters(run)
    synthetic, repeats = given.data is None, 1 if given.quick else 5
    counts = stand_in(printed["direct"], rng) if synthetic else read(given.data, printed.index)

    fit, ours = exact(run, counts, values)
    ours.insert(0, "direct", ni.direct(counts)["estimate"])
    # A verdict needs the algorithm's spread from run to run.
    runs = [algorithm(counts, values, rng) for _ in range(repeats if synthetic else 20)]
    tables = {"Printed": printed.loc[ours.index], "Algorithm": runs[0], "Exact posterior": ours}
    both = pd.concat({"exact": ours, "algorithm": runs[0]}, names=["method"])
    run.table("table_1", both, synthetic)
    run.figure("gamma", intervals(tables, synthetic))
    medians = ", ".join(f"{k.lower()} {table['rho'].median():.2f}" for k, table in tables.items())
    run.findings.append(
        f"Of {len(ours)} {'synthetic ' * synthetic}states, the exact posterior flags "
        f"{len(flagged(ours))} and runs of the algorithm flag {flag_counts(runs)}; the paper flags "
        f"{len(flagged(tables['Printed']))}. Median rho: {medians}."
    )

    text = section_4(run, fit, ours, synthetic) if len(counts) > 1 else {}
    reason = NO_COUNTS
    if not synthetic:
        judge(run, fit, ours, runs)
        reason = "This needs the counts of all 51 states and, for a hyperparameter, a full run."
        if len(counts) == len(printed):
            if not run.quick:
                eb = run.fit(
                    "Posterior mode", "expansion", counts, method="eb", objective="posterior"
                )
                text |= eb.hyperparameters
            run.record.compare("text", Computed(as_text(text)))
    run.record.cannot("table_1", reason, ours)
    run.record.cannot("text", reason, as_text(text) if synthetic else None)

    ignorable_truth(run, counts, repeats, rng)
    reachable(run)
    controls(run, rng)
    return run.finish()


if __name__ == "__main__":
    command(main)
