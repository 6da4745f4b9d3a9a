"""Counts that stand for the records of a complex survey."""

import copy
from typing import Any, Self

import numpy as np

from nonignorable.data.categories import FIRST, LATE
from nonignorable.data.columns import read_only
from nonignorable.data.counts import Counts, stacked

SIZE, FRACTION = "design_size", "design_fraction"
EXACT, PLAIN = "exact_", "plain_"


class EffectiveCounts(Counts):
    """The counts of a simple random sample that says as much as some records with a design.

    The counts are whole numbers. Columns of the table keep, for each, its value before rounding
    (``exact_positive``) and the number of records (``plain_positive``). ``design_size`` is the
    area's sum of weights, and ``design_fraction`` the share of its population that was sampled,
    if that is known. Being columns, they are saved and subset with the rest.
    """

    def _held(self, prefix: str) -> dict[str, np.ndarray]:
        """By role, the other version of each count."""
        names = [name for name in self._versions() if name.startswith(prefix)]
        return {name.removeprefix(prefix): self._frame[name].to_numpy() for name in names}

    @property
    def _prefixes(self) -> list[str]:
        return ["", EXACT, PLAIN] if self._versions() else [""]

    def _exact(self) -> Self:
        same = copy.copy(self)
        if held := self._held(EXACT):
            vars(same).update({role: read_only(v.copy()) for role, v in held.items()})
            same.answers, same.followed_up_answers = stacked(held, FIRST), stacked(held, LATE)
        return same

    def _plain(self) -> Counts:
        frame = self._frame.assign(**self._held(PLAIN))
        return Counts(
            frame.drop(columns=[SIZE, FRACTION, *self._versions()], errors="ignore"),
            **self._options,
        )

    def _versions(self) -> list[str]:
        return [name for name in self._frame if name.startswith((EXACT, PLAIN))]

    def _with(self, **values: Any) -> Self:
        # Simulated or blanked counts have no other versions.
        bare = copy.copy(self)
        bare._frame = self._frame.drop(columns=self._versions())
        return Counts._with(bare, **values)

    def __repr__(self) -> str:
        return f"Effective c{super().__repr__()[1:]}"
