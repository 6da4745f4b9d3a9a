"""The kinds of map."""

from collections.abc import Sequence
from typing import Any

from nonignorable.common.errors import unknown

SHOWN = {
    "estimate": "estimates",
    "uncertainty": "uncertainty",
    "exceedance": "exceedance",
    "tipping_point": "tipping points",
    "leader": "the commonest answer",
}
"""Each kind, and what a heading calls it."""


def checked_shows(show: str | Sequence[str], threshold: Any) -> list[str]:
    """What to map, refused if it cannot be."""
    shows = [show] if isinstance(show, str) else list(dict.fromkeys(show))
    for kind in shows or [""]:
        if kind not in SHOWN:
            raise ValueError(unknown("kind of map", kind, SHOWN))
    if (threshold is None) == bool({"exceedance", "tipping_point"} & set(shows)):
        raise ValueError(
            "A threshold goes with a map of 'exceedance' or 'tipping_point': give both or neither."
        )
    return shows
