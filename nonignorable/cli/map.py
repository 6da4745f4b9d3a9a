"""`nonignorable map`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from nonignorable.cli.common import DIAGNOSTICS_FAILED, say, with_groups
from nonignorable.cli.geography import Picture
from nonignorable.cli.source import Asked


@with_groups
def command(
    *,
    saved: Annotated[list[Path], Argument(help="Files from `fit --save`.", metavar="FIT...")],
    output: Annotated[Path, Option("--output", "-o", help="The .png, .svg or .pdf to write.")],
    picture: Picture,
    asked: Asked,
    var: Annotated[str | None, Option(help="What to map. Default: p.")] = None,
    prob: Annotated[float, Option(help="The intervals' probability.")] = 0.95,
    at: Annotated[str | None, Option(help="The period. Default: the latest.")] = None,
    crs: Annotated[str | None, Option(help="A projection, such as EPSG:5070.")] = None,
) -> None:
    """Draw saved fits on a map, side by side on one scale."""
    picture.check(output)

    from nonignorable.inference.result import load

    distinct = len({path.stem for path in saved}) == len(saved)
    fits = {path.stem if distinct else str(path): load(path) for path in saved}
    picture.draw(fits, output, var=var, prob=prob, period=at, crs=crs, **asked.keywords())
    if failed := {label: fit for label, fit in fits.items() if not fit.diagnostics.ok}:
        say("\n".join(f"{label}: {fit.diagnostics!r}" for label, fit in failed.items()))
        raise Exit(DIAGNOSTICS_FAILED)
