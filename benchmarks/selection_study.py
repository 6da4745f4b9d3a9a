"""The simulation study of Choi, Nandram and Kim, beside their Tables 4.11 and 4.12.

    python benchmarks/selection_study.py [--methods HeS HoS IS direct MLE HoS-MLE] [--varied]

HeS and HoS have the library's defaults. MLE and HoS-MLE are the same models with the paper's prior
and bins. `--varied` tries five readings of the paper's heterogeneous design, at high strength.
The data are synthetic. A run that is stopped carries on from its folder.
"""

import argparse
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import nonignorable as ni

DESIGNS, STRENGTHS, AREAS = ("homogeneous", "heterogeneous"), ("low", "medium", "high"), (12, 24)
CELLS = {f"{d} {s} {n}": (d, s, n) for d, s, n in product(DESIGNS, STRENGTHS, AREAS)}

# Absolute bias, RMSE, width and coverage as printed, for IS, HoS and HeS in each cell in turn.
PRINTED = """
.0503 .0812 .2539 .9600  .0514 .0853 .2709 .9583  .0551 .0943 .3062 .9733
.0486 .0809 .2594 .9721  .0509 .0861 .2778 .9713  .0568 .0975 .3166 .9792
.1060 .1254 .2594 .6742  .0491 .0835 .2714 .9683  .0498 .0939 .3227 .9883
.1010 .1212 .2592 .7025  .0502 .0861 .2812 .9775  .0521 .0964 .3279 .9904
.1653 .1771 .2568 .2875  .0510 .0857 .2776 .9783  .0562 .1014 .3389 .9825
.1582 .1704 .2540 .3242  .0522 .0886 .2882 .9788  .0570 .1025 .3412 .9875
.0501 .0842 .2703 .9733  .0509 .0862 .2800 .9758  .0556 .0959 .3132 .9767
.0457 .0768 .2478 .9675  .0470 .0818 .2703 .9779  .0537 .0922 .3018 .9792
.0850 .1085 .2586 .8033  .0837 .1109 .2816 .8517  .0534 .1054 .3672 .9917
.0824 .1056 .2531 .7992  .0810 .1074 .2736 .8546  .0533 .1046 .3637 .9954
.1401 .1547 .2537 .4417  .1372 .1543 .2741 .5375  .0653 .1249 .4215 .9833
.1336 .1481 .2487 .4746  .1302 .1470 .2663 .5567  .0601 .1203 .4141 .9900
"""


def ignorable(units, seed):
    """The ignorable model, on counts that know the population sizes."""
    table = units.counts().to_frame().assign(population=1000)
    return ni.fit("ignorable", ni.Counts(table, population="population"), seed=seed)


def methods():
    sized = {"population": "population"}
    paper = {"bins": 5, "theta_prior": "mle", "midpoints": True, **sized}
    return {
        "HeS": ni.models.HeterogeneousSelection(**sized),
        "HoS": ni.models.HomogeneousSelection(**sized),
        "IS": ignorable,
        "direct": ni.weighted_direct,
        "MLE": ni.models.HeterogeneousSelection(**paper),
        "HoS-MLE": ni.models.HomogeneousSelection(**paper),
    }


def far_apart(seed, strength="high"):
    """The paper's sample, with weights whose scales span a factor of 1,000."""
    made = ni.studies.selection_sample(seed, strength=strength)
    area = np.arange(12).repeat(50)
    weight = made.data.weight * np.geomspace(1, 1000, 12)[area]
    records = {"area": area + 1, "outcome": made.data.outcome, "w": weight, "population": 1000}
    return ni.models.Simulation(ni.Units(records, weight="w"), made.truth)


def scenarios(varied):
    draw = ni.studies.selection_sample
    if varied:
        strengths = np.geomspace(0.49, 1, 12).tolist()
        return {
            "scales differ 10-fold": partial(draw, strength="high", heterogeneous=True),
            "scales differ 1000-fold": far_apart,
            "strengths differ": partial(draw, strength=strengths),
            "directions differ": partial(draw, strength=np.geomspace(0.7, 1 / 0.7, 12).tolist()),
            "strengths and scales differ": partial(far_apart, strength=strengths),
        }
    return {
        name: partial(draw, strength=strength, areas=areas, heterogeneous=design == "heterogeneous")
        for name, (design, strength, areas) in CELLS.items()
    }


def beside_the_paper(study):
    table, rows = study.scores(), study.estimates
    # The paper's RMSE adds the posterior variance to each squared error.
    paper_rmse = np.hypot(rows["estimate"] - rows["truth"], rows["sd"])
    table["paper_rmse"] = paper_rmse.groupby([rows["scenario"], rows["method"]]).mean()
    printed = pd.DataFrame(
        np.array(PRINTED.split(), dtype=float).reshape(-1, 4),
        pd.MultiIndex.from_product([CELLS, ["IS", "HoS", "HeS"]], names=table.index.names),
        [f"printed_{name}" for name in ("absolute_bias", "rmse", "width", "coverage")],
    )
    return table.join(printed).drop(columns=["blank", "rmse_se"])


def notices():
    """How often a homogeneous fit's notes say that its assumption fails, by design."""
    model = methods()["HoS"]
    fixed = {"q_mean": 0.5, "q_concentration": 10, "selection_mean": 0}  # The note ignores them.
    for name, draw in (scenarios(True) | {"homogeneous": ni.studies.selection_sample}).items():
        fits = [ni.fit(model, draw(s).data, hyperparameters=fixed, seed=s) for s in range(50)]
        said = sum(any("very differently" in note for note in fit.notes) for fit in fits)
        print(f"{name}: noted in {said} of 50 samples")


def verdicts(table):
    ours = table.xs("HeS", level="method")
    checks = {
        "coverage from 0.92 to 0.98": ours["coverage"].between(0.92, 0.98),
        "absolute bias within 0.005": ours["absolute_bias"]
        <= ours["printed_absolute_bias"] + 0.005,
        "narrower intervals": ours["width"] < ours["printed_width"],
    }
    for name, met in checks.items():
        print(
            f"HeS, {name}: met in {met.sum()} of {len(met)} cells", *met.index[~met], sep="; not "
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=list(methods()), default=list(methods()))
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--varied", action="store_true", help="try other heterogeneous designs")
    parser.add_argument("--folder", default="out/selection-study")
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    tables = []
    for name in given.methods:  # A method's data sets depend only on the scenario and replicate.
        cells = scenarios(given.varied)
        study = ni.studies.run(
            {k: v for k, v in cells.items() if "MLE" not in name or not k.startswith("homo")},
            {name: methods()[name]},
            replicates=given.replicates,
            var="p_population",
            kind="hdi",
            folder=f"{given.folder}/{name}{'-varied' * given.varied}",
            workers=given.workers,
        )
        fits = study.fits
        bad, seconds = (fits["status"] != "ok").sum(), fits["seconds"].median()
        print(f"{name}: {bad} of {len(fits)} fits failed; median {seconds:.2f} CPU seconds")
        tables.append(beside_the_paper(study))
    table = pd.concat(tables)
    table = table.loc[[name for name in cells if name in table.index]]
    print(table.to_string(float_format="{:.4f}".format, na_rep=""))
    if "HeS" in given.methods and not given.varied:
        verdicts(table)
    if "HoS" in given.methods and given.varied:
        notices()


if __name__ == "__main__":
    main()
