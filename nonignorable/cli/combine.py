"""`nonignorable combine`."""

from typing import Annotated, Literal

from typer import Option

from nonignorable.cli.common import say, with_groups
from nonignorable.cli.source import Input
from nonignorable.cli.target import Output


@with_groups
def command(
    *,
    source: Input,
    at: Annotated[
        str | None, Option(help="The period to estimate. Default: the latest.", metavar="PERIOD")
    ] = None,
    variance: Annotated[
        Literal["uss", "anova", "minque", "reml"],
        Option(help="How to estimate the variance between periods."),
    ] = "uss",
    scale: Annotated[
        Literal["proportion", "logit"], Option(help="The scale on which to combine.")
    ] = "proportion",
    floor: Annotated[float, Option(help="The least variance between periods.")] = 1e-7,
    prob: Annotated[float, Option(help="The intervals' probability.")] = 0.95,
    by_area: Annotated[bool, Option(help="Estimate each area, or all of them together.")] = True,
    overall: Annotated[bool, Option("--overall", help="The same as --no-by-area.")] = False,
    area_weight: Annotated[
        str | None,
        Option(help="With --no-by-area: 1 / an area's chance of selection.", metavar="COLUMN"),
    ] = None,
    target: Output,
) -> None:
    """Improve one period's estimates with a repeated survey's other periods (name --period)."""
    from nonignorable.classical.combine import combine_surveys

    overall = overall or not by_area
    if area_weight is not None and not overall:
        raise ValueError("--area-weight needs --no-by-area.")
    table = combine_surveys(
        source.counts("combine", follow_up=False),
        period=at,
        variance=variance,
        scale=scale,
        floor=floor,
        prob=prob,
        overall=overall,
        weights=area_weight,
    )
    say("Assumption: Within an area and period, those who did not respond are like those who did.")
    if not overall and table["floored"].any():
        say(
            f"Note: Where floored is true, the variance between periods was raised to {floor:g}, "
            "and se_paper is not real precision. Use se."
        )
    target.write(table)
