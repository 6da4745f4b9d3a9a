"""Multilevel on real surveys: against known truths, its diagnostics, and its speed.

    NONIGNORABLE_DATA=folder python benchmarks/multilevel.py turnout vote surveys speed

`speed --reference FILE` also stores the plain PyMC model's posterior, for the tests.
"""

import argparse
import json
import os
import resource
import time
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import nonignorable as ni

Multilevel = ni.models.Multilevel
GROUPS = ("age_group", "race", "education")
FORMULA = "sex + " + " + ".join(f"(1|{name})" for name in GROUPS)


def read(name):
    return pd.read_csv(Path(os.environ["NONIGNORABLE_DATA"]) / name)


def panel():
    records = read("cces2016_respondents.csv.gz")
    return records.assign(y=records["voted_validated"].where(records["took_post"] == 1))


def fitted(model, units):
    """The fit, and its CPU time."""
    started = time.process_time()
    fit = ni.fit(model, units, seed=1)
    return fit, time.process_time() - started


def score(label, fit, table, truth):
    table = table.loc[truth.index]
    covered = ((table["lower"] <= truth) & (truth <= table["upper"])).sum()
    error, width = (table["mean"] - truth).abs().mean(), (table["upper"] - table["lower"]).mean()
    print(f"{label}: {covered} of {len(truth)} covered, error {error:.4f}, width {width:.3f}")
    print(f"  {fit.diagnostics!r}\n  {' '.join(fit.notes[:1])}", flush=True)


def turnout(_):
    """Validated turnout among all panellists, hidden for those who skipped the second wave."""
    records = panel()
    units = ni.Units(records, area="state", outcome="y")
    truth = records.groupby("state")["voted_validated"].mean()
    for label, model in {
        "ignorable": Multilevel(FORMULA, ignorable=True),
        "known total": Multilevel(FORMULA, overall=(records["voted_validated"].mean(), 0.002)),
    }.items():
        fit = fitted(model, units)[0]
        score(f"Turnout, {label}", fit, fit.summary("p_sample"), truth)


def vote(_):
    """Trump's share of the two-party vote, from respondents alone, against the election."""
    results, cells = read("us_state_results_2016.csv"), read("cces_poststrat_acs2018.csv")
    results = results.set_index("state").loc[cells["state"].unique()]
    two_party = results["trump"] + results["clinton"]
    truth, national = results["trump"] / two_party, results["trump"].sum() / two_party.sum()
    before = (results["romney_2012"] / (results["romney_2012"] + results["obama_2012"])).rename(
        "romney"
    )
    records = panel().join(before, on="state", how="inner")
    records = records[records["vote_post"].isin(["Trump", "Clinton"])]
    units = ni.Units(records, area="state", outcome="vote_post", positive="Trump")
    # The table counts adult citizens. Scaled to each state's votes, it adds up as the total does.
    cells = cells.join(before, on="state")
    cells["count"] *= cells["state"].map(two_party / cells.groupby("state")["count"].sum())
    for label, options in {
        "ignorable": {"ignorable": True},
        "known total": {"overall": (national, 0.001)},
    }.items():
        fit = fitted(Multilevel(f"romney + {FORMULA}", **options), units)[0]
        table = ni.predict_mean(fit, cells, count="count").set_index("area")
        score(f"Vote, {label}", fit, table, truth)
        whole = np.average(table["mean"], weights=table["population"])
        print(f"  National share {whole:.4f}, against {national:.4f}", flush=True)


def surveys(_):
    """Three national or county surveys, each with its whole design."""
    nhis = read("nhis2003_persons.csv").dropna(subset="educ")
    nhanes = read("nhanes_2009_2012_children.csv")
    nhanes = nhanes.assign(y=(nhanes["bmi"] > 25).where(nhanes["bmi"].notna()))
    design = {"stratum": "stratum", "cluster": "psu"}
    for label, formula, units in [
        (
            "NHIS",
            "C(age_grp)",
            ni.Units(nhis, ["educ", "sex", "race"], "limited", "svywt", **design),
        ),
        ("NHANES", "age + sex", ni.Units(nhanes, "race", "y", "wt_interview", **design)),
        (
            "BRFSS",
            "C(age_group) + sex",
            ni.Units(read("brfss_king_county.csv"), "area", "obese", "wt", period="year"),
        ),
    ]:
        with warnings.catch_warnings(action="ignore", category=ni.DataWarning):
            fit, seconds = fitted(Multilevel(formula), units)
        print(f"{label}, {units!r}: {seconds:.0f} CPU s\n  {fit.diagnostics!r}", flush=True)
        print(*(f"  {note}" for note in fit.notes), sep="\n", flush=True)


def plain_pymc(records):
    """The same posterior as a user would write it: non-centred, on the same cells."""
    cells = records.groupby(["state", "sex", *GROUPS])["y"].agg(["sum", "count", "size"])
    cells = cells.reset_index()
    male = (cells["sex"] == "male") - (records["sex"] == "male").mean()
    with pm.Model() as model:
        odds = pm.Normal("intercept", 0, 2.5) + pm.Normal("coefficients", 0, 2.5) * male.to_numpy()
        for column in ("state", *GROUPS):
            name, (codes, levels) = column.replace("state", "area"), pd.factorize(cells[column])
            raw = pm.Normal(f"{name}_raw", shape=len(levels))
            odds += (pm.HalfNormal(f"{name}_sd", 1) * raw)[codes]
        pm.Binomial("positive", cells["count"].to_numpy(), logit_p=odds, observed=cells["sum"])
        states = pd.get_dummies(cells["state"]).mul(cells["size"], axis=0)
        pm.Deterministic("p", pm.math.sigmoid(odds) @ (states / states.sum()).to_numpy(float))
    return model, list(states.columns)


def speed(given):
    """Effective draws for each CPU second, once compiled: our whole fit, the peer's sampling."""
    records, model = panel(), Multilevel(FORMULA, ignorable=True)
    names = ["intercept", "coefficients", "area_sd", *(f"{name}_sd" for name in GROUPS), "p"]
    units = ni.Units(records, area="state", outcome="y")
    with warnings.catch_warnings(action="ignore", category=ni.ConvergenceWarning):
        ni.fit(model, units, seed=1, draws=4, chains=1, tune=1)
    fit, seconds = fitted(model, units)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"Ours: {seconds:.1f} s, {memory:.2f} GB with compiling. {fit.diagnostics!r}", flush=True)
    tenfold = ni.Units(pd.concat([records] * 10), area="state", outcome="y")
    print(f"Ten times the records: {fitted(model, tenfold)[1] / seconds:.2f} times as long")

    declared, states = plain_pymc(records)
    compiled, started = nutpie.compile_pymc_model(declared), time.process_time()
    # At the default acceptance target, hundreds of its draws diverge.
    quiet = {"progress_bar": False, "save_warmup": False}
    trace = nutpie.sample(compiled, chains=4, seed=1, target_accept=0.95, cores=1, **quiet)
    spent, diverged = time.process_time() - started, int(trace["sample_stats"]["diverging"].sum())
    ours, theirs = fit.idata["posterior"].sel(area=states), trace["posterior"]
    least = [min(float(az.ess(d[name]).min()) for name in names) for d in (ours, theirs)]
    print(f"Direct PyMC: {spent:.1f} s, {diverged} divergences")
    print(f"Least bulk ESS: ours {least[0]:.0f}, direct {least[1]:.0f}")
    print(f"Ratio of ESS per second: {least[0] / seconds / (least[1] / spent):.1f}")
    stored = {"states": states}
    for name in names:
        means = [np.ravel(d[name].mean(("chain", "draw"))) for d in (ours, theirs)]
        errors = [np.ravel(az.mcse(d[name])) for d in (ours, theirs)]
        gap = np.abs(means[0] - means[1]) / np.hypot(*errors)
        print(f"  {name}: the means differ by at most {gap.max():.1f} Monte Carlo errors")
        sd = theirs[name].std(("chain", "draw")), az.mcse(theirs[name], method="sd")
        figures = zip(("mean", "mcse", "sd", "sd_mcse"), (means[1], errors[1], *sd), strict=True)
        stored[name] = {key: np.ravel(values).round(6).tolist() for key, values in figures}
    if given.reference:
        given.reference.write_text(json.dumps(stored) + "\n")


def main():
    parts = {part.__name__: part for part in (turnout, vote, surveys, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--reference", type=Path)
    given = parser.parse_args()
    for name in given.parts:
        parts[name](given)


if __name__ == "__main__":
    main()
