"""`nonignorable direct`."""

from typing import Annotated

from typer import Option

from nonignorable.cli.common import with_groups
from nonignorable.cli.source import Input
from nonignorable.cli.target import Output


@with_groups
def command(
    *,
    source: Input,
    prob: Annotated[float, Option(help="The intervals' probability.")] = 0.95,
    by_area: Annotated[bool, Option(help="Estimate each area, or all of them together.")] = True,
    overall: Annotated[bool, Option("--overall", help="The same as --no-by-area.")] = False,
    target: Output,
) -> None:
    """Estimate each area from its own respondents, with design-based standard errors."""
    from nonignorable.classical.direct import direct
    from nonignorable.classical.weighted import weighted_direct

    overall = overall or not by_area
    if source.outcome is not None:
        target.write(weighted_direct(source.units(), prob=prob, by_area=not overall))
    elif overall:
        raise ValueError("--no-by-area, or --overall, needs --outcome.")
    else:
        target.write(direct(source.read(), prob=prob))
