"""`nonignorable report`."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from nonignorable.cli.common import DIAGNOSTICS_FAILED, Sampling, pair, say, with_groups
from nonignorable.cli.geography import Adjoining
from nonignorable.cli.source import Asked, Input


@with_groups
def command(
    *,
    source: Input,
    asked: Asked,
    output: Annotated[Path, Option("--output", "-o", help="The page to write, ending in .html.")],
    title: Annotated[str | None, Option(help="The heading. Default: from the file's name.")] = None,
    threshold: Annotated[
        float | None,
        Option(help="Judge areas above or below this. Default: the respondents' share."),
    ] = None,
    shift: Annotated[
        str | None,
        Option(help="Nonrespondents' shift in log odds. Default: 0,1.", metavar="MEAN,SD"),
    ] = None,
    overall: Annotated[
        str | None,
        Option(help="A known overall proportion, or yes=0.5,no=0.4,SD.", metavar="VALUE,SD"),
    ] = None,
    formula: Annotated[str | None, Option(help="Covariates, as in 'age + (1|region)'.")] = None,
    ordered: Annotated[bool, Option("--ordered", help="The categories form a scale.")] = False,
    model: Annotated[
        list[str] | None,
        Option(
            help="A model to set beside the main one, or none. Repeat it, or use commas. "
            "Default: by the kind of data and their size."
        ),
    ] = None,
    prob: Annotated[float, Option(help="The intervals' probability.")] = 0.95,
    adjoining: Adjoining,
    sampling: Sampling,
) -> None:
    """Write one self-contained page: what is missing, what is known, and what is assumed."""
    import warnings

    from nonignorable.common.errors import ConvergenceWarning

    stated = {"shift": pair(shift, "--shift"), "overall": pair(overall, "--overall")}
    names = [name.strip() for text in model or () for name in text.split(",")]
    settings = {k: v for k, v in vars(sampling).items() if v != getattr(Sampling, k)}
    data = source.read()

    from nonignorable.output.report import report

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=ConvergenceWarning)  # Shown below.
        done = report(
            data,
            output,
            title=f"Small-area estimates from {source.file.name}" if title is None else title,
            threshold=threshold,
            formula=formula,
            models=[name for name in names if name not in ("", "none")] if model else None,
            neighbours=adjoining.graph(data),
            boundaries=adjoining.outlines(),
            prob=prob,
            ordered=ordered,
            **asked.keywords(),
            **stated,
            **settings,
        )
    say(repr(done))
    if not done.ok:
        raise Exit(DIAGNOSTICS_FAILED)
