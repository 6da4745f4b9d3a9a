"""Omar and Augustin (2019), on imprecise estimates for the crime survey: Tables 1 to 3.

The paper prints all the counts, and every value judged is a closed form or an optimum, so the
tolerances are rounding alone.
"""

from typing import Any

import numpy as np
import pandas as pd
from common import COLOURS, Replication, as_text, command, parser
from matplotlib.figure import Figure
from record import INPUT, Cause, Computed

import nonignorable as ni

ENDS = ["lower", "upper"]
BOXES = {"near": (0.9, 1.1), "far": (0, 3)}
NEAR_MAXIMUM = 0.999


def table_1(run: Replication, eb: Any) -> None:
    likely = ni.imprecise_eb(eb, delta=NEAR_MAXIMUM)
    table = pd.DataFrame(
        {"naive": ni.direct(eb.data)["estimate"], "empirical_bayes": likely["estimate"]}
    )
    run.record.compare("table_1", Computed(table[["naive"]]), kind=INPUT)
    run.record.compare("table_1", Computed(table[["empirical_bayes"]]))
    gap = (run.record.printed("table_1") - table)["empirical_bayes"].abs().max()
    reach = (likely["upper"] - likely["lower"]) / 2
    run.findings.append(
        f"Table 1: the printed estimates are within {gap:.4f} of ours. Hyperparameters with "
        f"{NEAR_MAXIMUM:.1%} of the greatest likelihood move ours by about {reach.min():.4f} to "
        f"{reach.max():.4f} either way."
    )
    if not run.quick:
        table["full_bayes"] = run.fit("Full Bayes", "stasny", eb.data).summary()["mean"]
    run.record.cannot(
        "table_1",
        "The column is quoted from another paper, whose priors are not given. The stand-in, in a "
        "full run, is Stasny's model under the library's default priors.",
        table,
    )
    run.table("table_1", table)


def table_2(run: Replication, counts: Any) -> pd.DataFrame:
    table = ni.bounds(counts)[[*ENDS, "ratio_lower", "ratio_upper"]]
    table = table.join(ni.bounds(counts, ratio=(None, 1))[ENDS].add_prefix("assumed_"))
    n, r, x = counts.sampled, counts.responded, counts.positive
    positives = ((x + 1) * (n + 1) - (r - x)) / (r + 1)
    equation_17 = Cause(
        "The paper prints equation 17 at a ratio of 1, but the minimum that equation 19 asks for "
        "is equation 16.",
        Computed(pd.DataFrame({"assumed_lower": positives / (n + 1)}, counts.areas)),
    )
    run.record.compare("table_2", Computed(table), [equation_17])
    run.table("table_2", table)
    common = zip(ENDS, ni.common_ratio_bounds(counts), strict=True)
    run.record.compare("text", Computed(as_text({f"common_ratio_{e}": v for e, v in common})))
    return table


def table_3(run: Replication, eb: Any) -> pd.DataFrame:
    printed, parts = run.record.printed("table_3"), []
    for name, box in BOXES.items():
        defined = ni.imprecise_eb(eb, box=box)[ENDS].add_prefix(f"{name}_")
        narrow = ni.imprecise_eb(eb, box=box, as_published=True)[ENDS].add_prefix(f"{name}_")
        two_shapes = Cause(
            "Equation 20 moves all six hyperparameters. This follows if only p's two move, and "
            "the expected number of positive nonrespondents is held.",
            Computed(narrow),
        )
        run.record.compare("table_3", Computed(defined), [two_shapes])
        gaps = [(part - printed).abs().max(axis=None) for part in (defined, narrow)]
        run.findings.append(
            f"Table 3, {box[0]} to {box[1]} times the estimates: the printed limits are up to "
            f"{gaps[0]:.3f} from equation 20's, and within {gaps[1]:.4f} of those from moving "
            "only p's two shapes."
        )
        parts += [defined, narrow.add_suffix("_two_shapes")]
    table = pd.concat(parts, axis=1)
    run.table("table_3", table)
    return table


def ranges(computed: pd.DataFrame, printed: pd.DataFrame) -> Figure:
    titles = {
        "": "No assumption",
        "assumed_": "Response ratio below 1",
        "near_": "Hyperparameters within 10%",
        "far_": "From 0 to 3 times them",
    }
    figure = Figure(figsize=(12, 4), layout="constrained")
    panels, y = figure.subplots(1, 4, sharey=True), -np.arange(len(computed))
    for axes, (prefix, title) in zip(panels, titles.items(), strict=True):
        for at, (label, table) in enumerate({"Computed": computed, "Printed": printed}.items()):
            ends = (table[prefix + end] for end in ENDS)
            axes.hlines(y + 0.15 - 0.3 * at, *ends, COLOURS[at], lw=3, label=label)
        axes.set(title=title, xlabel="Proportion victimised", yticks=y, yticklabels=computed.index)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    run = Replication("omar_augustin", parser(__doc__).parse_args(arguments))
    counts = ni.datasets.ncs()
    eb = run.fit("Empirical Bayes", "stasny", counts, method="eb")
    run.findings.append(repr(eb.optimum))
    table_1(run, eb)
    computed = table_2(run, counts).join(table_3(run, eb))
    printed = run.record.printed("table_2").join(run.record.printed("table_3"))
    run.figure("tables_2_and_3", ranges(computed, printed))
    return run.finish()


if __name__ == "__main__":
    command(main)
