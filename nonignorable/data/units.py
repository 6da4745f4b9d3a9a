"""Validated unit records: one row for each sampled person, household or other unit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, DataWarning, warn
from nonignorable.data.columns import (
    AreaColumns,
    Rows,
    as_frame,
    find_roles,
    read_only,
)
from nonignorable.data.counts import Counts
from nonignorable.data.outcomes import code_outcome, not_binary
from nonignorable.data.totals import units_without_total


class Units:
    """Unit records. A missing outcome is a nonresponse.

    Parameters
    ----------
    frame
        A pandas or Polars frame, or a dict of columns. Columns given no role stay as covariates.
    area
        The column of labels, or a list of columns that key an area together.
    outcome
        A column of numbers, or of yes/no, Y/N, TRUE/FALSE or 1/0.
    weight, probability
        A column of survey weights, or one of selection probabilities (their reciprocals).
    stratum, cluster, period
        Columns of labels for the survey's design, and for repeated surveys.
    positive
        The value that counts as positive, when a binary outcome is coded some other way.
    missing
        Codes that stand for a missing outcome, such as ``[9, -99]``. They are never guessed.
    keep_total
        Treat the last row as a record, even if it is called a total.

    Attributes
    ----------
    areas : pandas.Index
        The distinct areas, in input order.
    outcome : numpy.ndarray
        One float for each record; NaN where it is missing.
    responded : numpy.ndarray
        Whether each outcome was observed.
    weight, stratum, cluster, period
        One entry for each record, or None.
    covariates : pandas.DataFrame
        The other columns.
    notes : tuple of str
        What was set aside on the way in.

    Examples
    --------
    >>> Units({"area": ["N", "N", "S"], "outcome": ["yes", None, "no"]}).counts()
    Counts: 2 areas, 3 sampled, 2 responded, 1 positive
    """

    def __init__(
        self,
        frame: Any,
        area: AreaColumns = "area",
        outcome: str = "outcome",
        weight: str | None = None,
        *,
        probability: str | None = None,
        stratum: str | None = None,
        cluster: str | None = None,
        period: str | None = None,
        positive: str | float | None = None,
        missing: Sequence[str | float] | str | float = (),
        keep_total: bool = False,
    ) -> None:
        if weight is not None and probability is not None:
            raise DataError("Give either weight or probability, not both.")
        frame = as_frame(frame)
        keys, roles = find_roles(
            frame,
            area,
            outcome=outcome,
            weight=weight,
            probability=probability,
            stratum=stratum,
            cluster=cluster,
            period=period,
        )
        self.notes: tuple[str, ...] = ()
        if not keep_total:
            frame, self.notes = units_without_total(Rows(frame, keys))
        rows = Rows(frame, keys)
        self.areas, codes = rows.areas()
        self._codes = read_only(codes)
        self.outcome = read_only(code_outcome(rows, roles["outcome"], positive, missing))
        self.responded = read_only(~np.isnan(self.outcome))
        self.weight = _weights(rows, roles)
        self.stratum, self.cluster, self.period = (
            rows.labels(roles[role]).rename(role) if role in roles else None
            for role in ("stratum", "cluster", "period")
        )
        self.covariates = frame.drop(columns=[*keys, *roles.values()]).reset_index(drop=True)
        self._frame = frame.assign(**{roles["outcome"]: self.outcome})
        self._options: dict[str, Any] = {"area": keys, **roles, "keep_total": True}
        for note in self.notes:
            warn(note, DataWarning)

    def counts(self) -> Counts:
        """Count a binary outcome by area, and by any period. Weights play no part."""
        levels = [
            self.areas.get_level_values(i).take(self._codes) for i in range(self.areas.nlevels)
        ]
        names = [str(name) for name in self.areas.names]
        keys = levels if self.period is None else [*levels, self.period]
        tallies = {"sampled": 1, "responded": self.responded, "positive": self._binary() == 1}
        table = pd.DataFrame(tallies).groupby(keys, sort=False).sum().reset_index()
        period = None if self.period is None else "period"
        return Counts(table, area=names, period=period, keep_total=True)

    def _binary(self) -> np.ndarray:
        """The outcome, checked to be 0, 1 or missing."""
        if np.isin(self.outcome[self.responded], (0, 1)).all():
            return self.outcome
        values = [f"{value:g}" for value in np.unique(self.outcome[self.responded])]
        raise DataError(not_binary(self._options["outcome"], values))

    def _take(self, rows: np.ndarray) -> "Units":
        """The records picked by position or by a mask."""
        return Units(self._frame.iloc[rows], **self._options)

    def __len__(self) -> int:
        return len(self.outcome)

    def __repr__(self) -> str:
        return (
            f"Units: {len(self):,} {'' if self.weight is None else 'weighted '}records in "
            f"{len(self.areas):,} area{'s' * (len(self.areas) != 1)}, "
            f"{(~self.responded).sum():,} with no outcome"
        )


type Data = Counts | Units


def _weights(rows: Rows, roles: dict[str, str]) -> np.ndarray | None:
    if "weight" in roles:
        weight = rows.numbers(roles["weight"])
        rows.refuse(~(weight > 0), roles["weight"], "is not a positive weight")
        return read_only(weight)
    if "probability" in roles:
        chance = rows.numbers(roles["probability"])
        problem = "is not a probability above 0 and at most 1"
        rows.refuse(~((chance > 0) & (chance <= 1)), roles["probability"], problem)
        return read_only(1 / chance)
    return None
