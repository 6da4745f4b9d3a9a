"""`nonignorable fit`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from nonignorable.cli.common import Sampling, assignments, make_model, with_groups
from nonignorable.cli.geography import Adjoining, Benchmark, Picture
from nonignorable.cli.source import Input
from nonignorable.cli.target import Output
from nonignorable.common.files import check_writable


def _setting(what: str) -> object:
    return Option(help=what, metavar="NAME=VALUE")


@with_groups
def command(
    *,
    model: Annotated[str, Option(help="A name from `nonignorable models`.")],
    source: Input,
    option: Annotated[list[str] | None, _setting("An option of the model.")] = None,
    prior: Annotated[list[str] | None, _setting("As in 'p_mean=Beta(alpha=2, beta=8)'.")] = None,
    fix: Annotated[list[str] | None, _setting("Fix a hyperparameter.")] = None,
    adjoining: Adjoining,
    method: Annotated[Literal["bayes", "eb"], Option(help="Full or empirical Bayes.")] = "bayes",
    optimizer: Annotated[Literal["direct", "em"], Option(help="For --method eb.")] = "direct",
    objective: Annotated[
        Literal["likelihood", "posterior"], Option(help="What --method eb maximises.")
    ] = "likelihood",
    sampling: Sampling,
    var: Annotated[str | None, Option(help="What to summarise. Default: p.")] = None,
    prob: Annotated[float, Option(help="The intervals' probability.")] = 0.95,
    kind: Annotated[Literal["eti", "hdi"], Option(help="Equal-tailed or highest-density.")] = "eti",
    save: Annotated[Path | None, Option(help="Also save the whole fit to this file.")] = None,
    published: Benchmark,
    map_file: Annotated[
        Path | None, Option("--map", help="Also draw a .png, .svg or .pdf.")
    ] = None,
    picture: Picture,
    target: Output,
) -> None:
    """Estimate each area's proportion with an interval, beside the direct estimate."""
    from nonignorable.common.arguments import check_prob
    from nonignorable.inference.result import tabulate

    check_prob(prob)
    if save is not None:
        check_writable(save)
    picture.check(map_file)
    data = source.read()
    target.outlines(data=data)
    total = published.total(data)
    result = sampling.fit(
        make_model(model, option, prior, adjoining.graph(data)),
        data,
        method=method,
        optimizer=optimizer,
        objective=objective,
        hyperparameters=assignments(fix, "--fix"),
    )
    result = published.applied(result, total, var)
    table = tabulate(result, var, prob, kind)
    if save is not None:
        result.save(save)
    if map_file is not None:
        picture.draw(result, map_file, var=var, prob=prob)
    target.write(table, ok=result.diagnostics.ok, drawn=map_file is not None)
