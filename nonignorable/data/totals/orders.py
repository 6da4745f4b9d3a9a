"""Subtotals that a sorting by name has parted from their rows, and another order would rejoin."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nonignorable.data.cells import spelled, truths
from nonignorable.data.totals.sums import Found, find_totals, possible_levels

_FEWEST_AREAS, _MANY_AREAS = 20, 20_000
_MOST_ORDERS = 30


def worth_reordering(areas: int, sums: np.ndarray) -> bool:
    """A short table needs no order, and a long one is sorted only if it may count all twice."""
    return areas >= _FEWEST_AREAS and (areas <= _MANY_AREAS or bool(possible_levels(sums)))


def find_in_other_orders(
    frame: pd.DataFrame, area: Sequence[str], counts: np.ndarray, known: np.ndarray
) -> Found:
    """As `find_totals`, with the areas sorted by each column of the frame in turn."""
    found = Found(*np.zeros((3, len(counts)), dtype=bool))
    keys = list(islice(_sort_keys(frame, area), _MOST_ORDERS))
    for key in keys:
        order = np.lexsort((-counts[:, 0], pc.rank(key, tiebreaker="dense").to_numpy()))
        order = order[~found.exact[order]]
        unnamed = np.zeros(len(order), dtype=bool)
        new = find_totals(counts[order], unnamed, known[order], len(keys))
        found.exact[order[new.exact]] = True
        # Each group is sorted by size here, which makes near sums too common to act on.
        found.doubtful[order[new.rounded | new.doubtful]] = True
    return found


def _sort_keys(frame: pd.DataFrame, area: Sequence[str]) -> Iterator[pa.Array]:
    """Keys that may bring a region next to its districts."""
    own = spelled(frame[area[-1]])
    for name in dict.fromkeys([*area, *frame.columns]):
        values = frame[name]
        if values.dtype.kind == "f":  # Codes with a gap are stored so.
            values = values.astype(float)
        if values.dtype.kind not in "iufOU" or (values.dtype.kind == "f" and (values % 1).any()):
            continue
        words = spelled(values)
        if len(words.unique()) == 1:
            continue
        if truths(pc.match_substring_regex(words, r"^[0-9]{1,15}(\.0)?$")).all():
            yield words.cast(pa.float64())  # 9000 before 9001, and both before 10000.
        elif truths(pc.match_substring(words, ", ")).any():
            yield pc.replace_substring_regex(words, "^.*, ", "")  # "Polk County, Iowa".
        yield words  # DE1 before DE11, or a state's name in all its rows.
        if (parents := truths(pc.is_in(own, words))).any() and not parents.all():
            yield pc.if_else(parents, own, words)  # A column that names each row's parent.
