"""`nonignorable quantiles`."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from nonignorable.cli.common import Sampling, assignments, make_model, with_groups
from nonignorable.cli.source import Input
from nonignorable.cli.target import Output
from nonignorable.common.errors import ConvergenceWarning, DataWarning
from nonignorable.common.files import check_writable


def _named(what: str, kind: str = "COLUMN") -> object:
    return Option(help=what, metavar=kind)


@dataclass(frozen=True)
class _Sample:
    """The options of `Input` that apply to a continuous outcome."""

    file: Annotated[Path, Argument(help="The sample's unit records.", metavar="FILE")]
    area: Annotated[list[str] | None, _named("Areas; repeat for two keys. Default: area.")] = None
    outcome: Annotated[str, _named("The outcome, blank for a nonrespondent.")] = "outcome"
    weight: Annotated[str | None, _named("Survey weight of a unit.")] = None
    probability: Annotated[str | None, _named("Selection probability of a unit.")] = None
    stratum: Annotated[str | None, _named("Stratum of a unit.")] = None
    cluster: Annotated[str | None, _named("Cluster of a unit.")] = None
    missing: Annotated[list[str] | None, _named("A code for a missing outcome.", "CODE")] = None
    missing_in: Annotated[list[str] | None, _named("A covariate's code.", "COLUMN=CODE")] = None
    keep_total: Annotated[bool, Option("--keep-total", help="Keep a row like a total.")] = False
    sheet: Annotated[str | None, _named("The sample's sheet of a workbook.", "NAME")] = None
    encoding: Annotated[str | None, Option(help="A code page, such as cp1251.")] = None
    decimal: Annotated[str | None, _named("The decimal mark: . or ,", "MARK")] = None


def _items(texts: list[str] | None) -> list[str]:
    return [item.strip() for text in texts or () for item in text.split(",")]


@with_groups
def command(
    *,
    source: _Sample,
    population: Annotated[Path, _named("Units, or cells with --count, sample included.", "FILE")],
    count: Annotated[str | None, _named("The population's counts.")] = None,
    by: Annotated[list[str] | None, _named("Divide areas into domains; may be repeated.")] = None,
    probs: Annotated[list[str] | None, _named("As in 0.85,0.95. Default: 0.5.", "LIST")] = None,
    model: Annotated[
        Literal["robust-propensity", "spline-selection"],
        Option(help="The first assumes that outcomes are missing at random."),
    ] = "robust-propensity",
    formula: Annotated[str, Option(help="The outcome's, as in 'hinge(age, 8) + sex'.")] = "1",
    response: Annotated[str, Option(help="The formula for who responds.")] = "1",
    transform: Annotated[str, Option(help="none, log, box-cox, or a Box-Cox power.")] = "none",
    option: Annotated[list[str] | None, _named("An option of the model.", "NAME=VALUE")] = None,
    prior: Annotated[list[str] | None, _named("A prior, as printed.", "NAME=VALUE")] = None,
    fix: Annotated[list[str] | None, _named("Fix a hyperparameter.", "NAME=VALUE")] = None,
    sampling: Sampling,
    prob: Annotated[float, Option(help="The intervals' probability.")] = 0.95,
    level: Annotated[float, Option(help="An older name for --prob.")] = 0.95,
    save: Annotated[Path | None, Option(help="Also save the whole fit to this file.")] = None,
    target: Output,
) -> None:
    """Predict percentiles of a continuous outcome by area, beside the direct estimates."""
    from nonignorable.analysis import prediction
    from nonignorable.analysis.population import Population
    from nonignorable.data import access
    from nonignorable.data.reading import read_frame
    from nonignorable.models.records.continuous.base import UnitModel, setup_of

    wanted = prediction.check_probs(_items(probs) or 0.5)
    prob = prediction.interval_prob(prob, level)
    if save is not None:
        check_writable(save)
    options = [f"outcome={json.dumps(formula)}", f"response={json.dumps(response)}"]
    options.append(f"transform={'null' if transform.lower() == 'none' else transform}")
    chosen = make_model(model, [*options, *(option or ())], prior)
    assert isinstance(chosen, UnitModel)
    units = chosen.prepare(Input(**vars(source)).units())
    design, domains = setup_of(chosen, units).layout.outcome, by or []
    table = read_frame(
        population,
        access.options(units)["area"],
        expected=[*design.columns, *domains],
        counts=[count] if count else [],
        encoding=source.encoding,
        decimal=source.decimal,
    )
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # Predicting warns.
        Population(table, units, design, domains, count)  # A mismatch shows before the fit.

    result = sampling.fit(chosen, units, hyperparameters=assignments(fix, "--fix"))
    if save is not None:
        result.save(save)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=ConvergenceWarning)  # It was shown with the fit.
        found = prediction.predict_quantiles(
            result,
            table,
            wanted.tolist(),
            by=domains,
            count=count,
            prob=prob,
            cores=sampling.cores,
        )
    keys = list(found.columns[: found.columns.get_loc("prob") + 1])
    target.write(found.set_index(keys), ok=result.diagnostics.ok)
