"""`nonignorable poststratify`."""

import json
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from nonignorable.cli.common import Sampling, make_model, pair, with_groups
from nonignorable.cli.geography import Adjoining
from nonignorable.cli.source import Input
from nonignorable.cli.target import Output
from nonignorable.common.errors import ConvergenceWarning, DataWarning
from nonignorable.common.files import check_writable


@with_groups
def command(
    *,
    source: Input,
    table: Annotated[
        Path, Argument(help="The population's units, or cells with --count.", metavar="POPULATION")
    ],
    count: Annotated[str | None, Option(help="The population's counts.", metavar="COLUMN")] = None,
    by: Annotated[list[str] | None, Option(help="Divide areas by this.", metavar="COLUMN")] = None,
    formula: Annotated[str, Option(help="Covariates, as in 'age + (1|education)'.")] = "1",
    shift: Annotated[str | None, Option(help="The shift's prior.", metavar="MEAN,SD")] = None,
    overall: Annotated[str | None, Option(help="A known proportion.", metavar="VALUE,SD")] = None,
    ignorable: Annotated[
        bool, Option("--ignorable", help="Assume that there is no shift.")
    ] = False,
    option: Annotated[
        list[str] | None, Option(help="Another option.", metavar="NAME=VALUE")
    ] = None,
    prior: Annotated[list[str] | None, Option(help="A prior.", metavar="NAME=VALUE")] = None,
    adjoining: Adjoining,
    sampling: Sampling,
    prob: Annotated[float, Option(help="The intervals' probability.")] = 0.95,
    save: Annotated[Path | None, Option(help="Also save the whole fit to this file.")] = None,
    target: Output,
) -> None:
    """Fit Multilevel to records, and estimate each area's proportion in a population."""
    from nonignorable.analysis.poststratification import Poststratified
    from nonignorable.analysis.prediction import predict_mean
    from nonignorable.common.arguments import check_prob
    from nonignorable.data import access
    from nonignorable.data.reading import read_frame

    check_prob(prob)
    if save is not None:
        check_writable(save)
    units = source.units()
    chosen = {"formula": formula, "shift": pair(shift, "--shift"), "ignorable": ignorable}
    chosen["overall"] = pair(overall, "--overall")
    options = [f"{name}={json.dumps(value)}" for name, value in chosen.items()]
    model = make_model("multilevel", [*options, *(option or ())], prior, adjoining.graph(units))
    units = model.prepare(units)
    how: dict[str, Any] = {"encoding": source.encoding, "decimal": source.decimal}
    named: dict[str, Any] = {"expected": by or [], "counts": [count] if count else []}
    population = read_frame(table, access.options(units)["area"], **named, **how)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # They are given below.
        Poststratified(model, units, population, by or (), count)  # A mismatch shows now.

    result = sampling.fit(model, units)
    if save is not None:
        result.save(save)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # Already shown.
        found = predict_mean(
            result, population, by=by, count=count, prob=prob, cores=sampling.cores
        )
    keys = list(found.columns[: found.columns.get_loc("mean")])
    target.write(found.set_index(keys), ok=result.diagnostics.ok)
