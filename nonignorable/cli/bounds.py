"""`nonignorable bounds`."""

from typing import Annotated, Any

from typer import Option

from nonignorable.cli.common import say, with_groups
from nonignorable.cli.source import Asked, Input
from nonignorable.cli.target import Output


def _limit(which: str) -> Any:
    what = f"The {which} that positives' response rate can be, as a multiple of negatives'."
    return Option(help=what, metavar="NUMBER|COLUMN")


def _number_or_column(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


@with_groups
def command(
    *,
    source: Input,
    asked: Asked,
    strength: Annotated[float, Option(help="The prior's worth; 0 for worst-case bounds.")] = 1,
    ratio_min: Annotated[str | None, _limit("least")] = None,
    ratio_max: Annotated[str | None, _limit("most")] = None,
    prob: Annotated[
        float | None, Option(help="Add sampling error: intervals of this probability.")
    ] = None,
    target: Output,
) -> None:
    """Bound each area's proportion, assuming nothing about nonrespondents or only a range."""
    from nonignorable.classical.bounds import bounds, cautious_intervals

    counts = source.counts("Bounding", cautious=True)
    ratio = (_number_or_column(ratio_min), _number_or_column(ratio_max))
    if prob is None:
        table = bounds(counts, strength, ratio=ratio, **asked.keywords())
        say("These bounds leave out sampling error. Add it with --prob 0.95.")
    else:
        table = cautious_intervals(counts, strength, ratio=ratio, prob=prob, **asked.keywords())
    target.write(table)
