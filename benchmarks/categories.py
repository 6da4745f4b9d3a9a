"""Several categories: accuracy on California's schools, Slovenia's plebiscite, and speed.

    NONIGNORABLE_DATA=folder python benchmarks/categories.py schools uneven slovenia speed

`schools` keeps its results in build/categories, and goes on where it left off.
"""

import argparse
import os
import time
from pathlib import Path

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from schools import scores

import nonignorable as ni
from nonignorable.models import Ignorable, Shift

CLASSES = ["lowest", "low", "high", "highest"]
TIMED = ["ignorable", "shift", "multilevel", "stasny"]
RESPONSE = np.array([0.3, 0.5, 0.7, 0.9])


def read(name):
    return pd.read_csv(Path(os.environ["NONIGNORABLE_DATA"]) / name)


def schools(given):
    """Some of each county's schools are sampled. The better their class, the more respond."""
    table = read("pop_california_schools.csv")
    everyone = pd.crosstab(table["county"], pd.qcut(table["api00"], 4, labels=CLASSES))
    size = everyone.sum(axis=1)
    known = (everyone.sum() / size.sum()).tolist(), 0.002
    models = {
        "ignorable": Ignorable(),
        "totals": Shift(overall=known),
        "ordered_totals": Shift(overall=(known[0], 0.01), ordered=True),
    }
    truth, found = everyone.div(size, axis=0).to_numpy().ravel(), {}
    given.folder.mkdir(parents=True, exist_ok=True)
    for label, model in models.items():
        path = given.folder / f"{label}-{given.one_in}.csv"
        for seed in range(
            pd.read_csv(path)["seed"].max() + 1 if path.exists() else 0, given.samples
        ):
            rng, started = np.random.default_rng(seed), time.process_time()
            sampled = -(-size // given.one_in)
            pairs = zip(everyone.to_numpy(), sampled, strict=True)
            drawn = np.array([rng.multivariate_hypergeometric(*pair) for pair in pairs])
            frame = pd.DataFrame(rng.binomial(drawn, RESPONSE), everyone.index, CLASSES)
            frame = frame.assign(sampled=sampled, size=size).reset_index()
            counts = ni.Counts(frame, area="county", categories=CLASSES, population="size")
            fit = ni.fit(model, counts, seed=seed)
            rows = pd.concat({v: fit.summary(v).assign(truth=truth) for v in ("p", "p_population")})
            rows = rows[["mean", "lower", "upper", "truth"]].rename(columns={"mean": "estimate"})
            rows = rows.assign(
                ok=fit.diagnostics.ok, seed=seed, seconds=time.process_time() - started
            )
            rows.rename_axis(["var", "county", "class"]).to_csv(path, mode="a", header=not seed)
        for var, rows in pd.read_csv(path).groupby("var"):
            error = (rows["estimate"] - rows["truth"]).abs()
            by_size = np.average(error, weights=rows["county"].map(size))
            found[label, var] = dict(scores(rows)) | {"error_by_size": by_size}
    print(pd.DataFrame.from_dict(found, orient="index").round(3).to_string())


def slovenia_counts():
    """By the answer on secession: who would attend and say yes, say no, or stay away."""
    table = read("slovenia_plebiscite.csv")
    attends, says = table["attendance"], table["independence"]
    kinds = [(attends == "yes") & (says == "yes"), says == "no", attends == "no"]
    table["answer"] = np.select(kinds, ["yes", "no", "absent"], "undecided")
    wide = table.pivot_table("count", "secession", "answer", "sum")
    wide = wide.assign(sampled=wide.sum(axis=1)).reset_index()
    return ni.Counts(wide, area="secession", categories=["yes", "no", "absent"])


def slovenia(_):
    """The share who would attend and say yes, which the plebiscite put at 0.885."""
    counts = slovenia_counts()
    ends = ni.bounds(counts, 0, category="yes")[["lower", "upper"]]
    print("Bounds:", np.average(ends, axis=0, weights=counts.sampled).round(3))
    for label, model in {
        "Ignorable": Ignorable(),
        "Stasny": "stasny",
        "Shift": Shift(),
        **{f"Shift of {s:+} for yes": Shift(shift=({"yes": s}, 0.25)) for s in (-2, -1, 0, 1)},
    }.items():
        fit = ni.fit(model, counts, seed=1)
        row = ni.aggregate(fit, var="p", category="yes").iloc[0]
        print(f"{label}: {row['mean']:.3f} ({row['lower']:.3f} to {row['upper']:.3f})", end=" ")
        print("passed" if fit.diagnostics.ok else "FAILED")


def plain_pymc(name, answers, sampled):
    """The same posterior as a user would write it."""
    (areas, size), responded = answers.shape, answers.sum(axis=1)

    def zero_sum(label, sd, *shape):
        return sd * np.sqrt(0.5) * pm.ZeroSumNormal(label, shape=(*shape, size))

    if name == "stasny":  # Its declaration is already plain.
        model = ni.models.Stasny().build(synthetic())
        return model, [each.name for each in model.free_RVs if each.ndim < 2] + ["p"]
    with pm.Model() as model:
        priors = ni.models.get(name)().priors
        own = {
            key: priors[key].variable(key)
            for key in priors
            if key not in ("intercept", "shift", "p_mean")
            and not key.endswith(("coefficients", "cluster_sd", "period_sd"))
        }
        if name == "ignorable":
            shapes = pm.Dirichlet("p_mean", np.ones(size)) * own["p_concentration"]
            seen = pm.Dirichlet("p", shapes, shape=(areas, size))
            mean, total = own["response_mean"], own["response_concentration"]
            rate = pm.Beta("rate", mean * total, (1 - mean) * total, shape=areas)
        else:
            odds = zero_sum("intercept", priors["intercept"].parameters["sigma"])
            share = pm.Dirichlet("area_variance_share", np.full(size, 2))
            sds = own["area_sd"] * pm.math.sqrt(size / 2 * share)
            odds = odds + sds * pm.Normal("effect", shape=(areas, size))
            shift = zero_sum("shift", 1.0) + zero_sum("deviation", own["deviation_sd"], areas)
            raw = pm.Normal("raw", shape=areas)
            rate = pm.math.sigmoid(own["response_intercept"] + own["response_sd"] * raw)
            seen, others = (pm.math.softmax(v, axis=1) for v in (odds, odds + shift))
            pm.Deterministic("p", others + rate[:, None] * (seen - others))
        pm.Binomial("responded", sampled, rate, observed=responded)
        pm.Multinomial("answers", responded, seen, observed=answers)
    return model, ["p", *own]


def synthetic():
    """A table of 51 areas and five categories."""
    rng, labels = np.random.default_rng(0), list("abcde")
    sampled = np.round(np.exp(rng.uniform(np.log(50), np.log(3000), 51))).astype(int)
    drawn = rng.multinomial(sampled, rng.dirichlet([20, 16, 8, 4, 2], 51))
    answers = rng.binomial(drawn, rng.beta(40, 10, (51, 1)) * [1, 0.95, 0.9, 0.8, 0.7])
    frame = pd.DataFrame(answers, columns=labels).assign(area=range(51), sampled=sampled)
    return ni.Counts(frame, categories=labels)


def uneven(given):
    """Coverage by category when the shares are Dirichlet, so that rare ones' log odds vary most."""
    labels, covered = list("abcde"), []
    for seed in range(given.samples):
        rng = np.random.default_rng(seed)
        sampled = np.round(np.exp(rng.uniform(np.log(50), np.log(3000), 51))).astype(int)
        truth = rng.dirichlet([20, 16, 8, 4, 2], 51)
        frame = pd.DataFrame(rng.multinomial(sampled, truth), columns=labels)
        counts = ni.Counts(frame.assign(area=range(51), sampled=sampled), categories=labels)
        rows = ni.fit("shift", counts, seed=seed).summary().assign(truth=truth.ravel())
        covered.append(rows.eval("lower <= truth <= upper").groupby("category").mean())
    print(pd.DataFrame(covered).agg(["mean", "sem"]).round(3))


def as_records(counts):
    """A row for each person in a table."""
    cells = np.column_stack([counts.answers, counts.sampled - counts.answers.sum(axis=1)])
    areas, answers = (index.ravel().repeat(cells.ravel()) for index in np.indices(cells.shape))
    frame = {"area": areas, "outcome": np.array([*counts.categories, None])[answers]}
    return ni.Units(frame, categories=list(counts.categories))


def speed(given):
    """Least ESS for each CPU second: our whole fit, against the peer's sampling."""
    counts = synthetic()
    answers, sampled = counts.answers, counts.sampled
    for name in given.models:
        data = as_records(counts) if name == "multilevel" else counts
        # This compiles. A small table will do for Stasny, which is slow.
        ni.fit(name, slovenia_counts() if name == "stasny" else data, seed=0)
        started = time.process_time()
        fit = ni.fit(name, data, seed=1)
        ours, (declared, names) = time.process_time() - started, plain_pymc(name, answers, sampled)
        compiled, started = nutpie.compile_pymc_model(declared), time.process_time()
        trace = nutpie.sample(compiled, chains=4, seed=1, progress_bar=False, save_warmup=False)
        theirs, both = time.process_time() - started, (fit.idata["posterior"], trace["posterior"])
        least = [min(float(az.ess(d[v]).min()) for v in names) for d in both]
        means = [d["p"].mean(("chain", "draw")).values for d in both]
        gap = np.abs(means[0] - means[1]) / np.hypot(*(az.mcse(d["p"]).values for d in both))
        print(
            f"{name}: {fit.diagnostics!r}\n  ESS {least[0]:.0f} in {ours:.1f} s, against", end=" "
        )
        print(
            f"{least[1]:.0f} in {theirs:.1f} s: {least[0] / ours / (least[1] / theirs):.1f} times"
        )
        print(f"  PyMC had {int(trace['sample_stats']['diverging'].sum())} divergences")
        print(f"  The {gap.size} shares differ by at most {gap.max():.1f} Monte Carlo errors")


def main():
    parts = {part.__name__: part for part in (schools, uneven, slovenia, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--models", nargs="+", choices=TIMED, default=TIMED)
    parser.add_argument("--samples", type=int, default=30)
    parser.add_argument("--one-in", type=int, default=3, help="schools: sample one in so many")
    parser.add_argument("--folder", type=Path, default=Path("build/categories"))
    given = parser.parse_args()
    for name in given.parts:
        parts[name](given)


if __name__ == "__main__":
    main()
