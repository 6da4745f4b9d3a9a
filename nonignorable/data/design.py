"""The design of unit records, as models and functions use it: no part is dropped in silence."""

from collections.abc import Collection

import numpy as np

from nonignorable.common.errors import DataWarning, warn
from nonignorable.data.columns import label_list
from nonignorable.data.sampling import nest, pairs
from nonignorable.data.units import Units

_PARTS = {
    "weight": "the weights, so it describes the sample and not the population",
    "stratum": "the strata, which usually errs towards wider intervals",
    "cluster": "the clusters, so its intervals may be too narrow",
    "fpc": "the finite-population correction, which errs towards wider intervals",
    "replicates": "the replicate weights, so it misses any clustering that only they record",
    "followed_up": "the follow-up, so those followed up count as nonrespondents",
}
PARTS = tuple(_PARTS)
"""The names of the parts of a design."""


def parts(units: Units) -> list[str]:
    """The parts of a design that these records have."""
    held = {"fpc": "_fractions", "replicates": "_replicates"}
    return [part for part in PARTS if getattr(units, held.get(part, part)) is not None]


def usable(units: Units, who: str, uses: Collection[str] = ()) -> Units:
    """The records as `who` can take them, given the `PARTS` that it `uses`.

    Records of weight zero are left out, and so are the outcomes of a follow-up that cannot be used.
    These, and each other unused part, are named in a warning and added to the result's notes.
    Records that have been through this once come back as they are, with no second warning.
    """
    units = without_zero_weights(units)
    notes = unused(units, who, uses)
    if units.followed_up is not None and "followed_up" not in uses:
        frame = units._frame.assign(**{units._options["outcome"]: first_round(units)})
        units = units._remade(frame, followed_up=None)._noted(*units.notes)
    new = [note for note in notes if note not in units.notes]
    return units._noted(*units.notes, *new) if new else units


def unused(units: Units, who: str, uses: Collection[str] = ()) -> list[str]:
    """Warn of each part of the design that `who` does not use, and return those notes."""
    notes = [f"{who} does not use {_PARTS[part]}." for part in parts(units) if part not in uses]
    for note in notes:
        if note not in units.notes:
            warn(note, DataWarning)
    return notes


def without_zero_weights(units: Units) -> Units:
    """The records that stand for someone, with a warning and a note if any do not."""
    if units.weight is None or units.weight.all():
        return units
    kept = units._take(units.weight > 0)
    lost = units.areas[np.bincount(units._codes, units.weight) == 0]
    note = units._zero_note()
    if len(lost):
        note += f" No record remains in {label_list(lost)}, so there is no estimate there."
    warn(note, DataWarning)
    return kept._noted(*units.notes, note)


def first_round(units: Units) -> np.ndarray:
    """The outcomes as they stood before any follow-up."""
    late = units.followed_up
    return units.outcome if late is None else np.where(late, np.nan, units.outcome)


def strata(units: Units) -> np.ndarray:
    """Each record's stratum, numbered from 0. Without strata, all are in one."""
    return nest(units.stratum, None, len(units))[0]


def clusters(units: Units, *, within_areas: bool = False) -> np.ndarray:
    """Each record's cluster, numbered from 0. Without clusters, each record is its own.

    A label names one cluster within its stratum, even where it occurs in several areas.
    `within_areas` makes each area's piece of a cluster a cluster of its own.
    """
    codes = nest(units.stratum, units.cluster, len(units))[1]
    return pairs(units._codes, codes)[0] if within_areas else codes


def crossing(units: Units) -> list[str]:
    """A note for a model with cluster effects, if any cluster lies in several areas."""
    cluster_of_piece = pairs(units._codes, clusters(units))[2]
    count = int((np.bincount(cluster_of_piece) > 1).sum())
    note = (
        f"{count:,} of the cluster labels occur in more than one area, and each is taken for one "
        "cluster that crosses those areas. If clusters are numbered within areas, name the area's "
        "column as the stratum too, or give each cluster a label of its own."
    )
    return [note] if count else []


def domains(units: Units) -> np.ndarray:
    """Each record's row in ``units.counts()``: its area, or its area and period."""
    return units._domains()
