"""The record of a replication: each printed value, its computed value, and a verdict.

A value's tolerance is half a unit in its last printed place, plus whatever the rounding of printed
inputs can add, plus four Monte Carlo standard errors. Nothing else widens it.

A computed value may start from a paper's printed data and priors, and never from its printed
results. Only results are evidence of a replication, so other kinds of value are counted apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

MATCHES, DIFFERS, CANNOT = "matches", "differs", "cannot be reproduced"
UNEXPLAINED = "Unexplained."

RESULT = "result"
"""What the paper's method gives, computed here by that method under the paper's prior."""
INPUT = "input"
"""The data, or plain arithmetic on printed values. A match checks only the transcription."""
OTHER_PRIOR = "under another prior"
"""A result computed under a prior, model or design that is not the paper's."""
KINDS = (RESULT, INPUT, OTHER_PRIOR)

STANDARD_ERRORS = 4.0
"""With a thousand values, chance alone then faults one about once in sixteen runs."""

_FIGURES = ["computed", "difference", "tolerance", "stand_in"]

type Spread = pd.DataFrame | float


@dataclass(frozen=True)
class Computed:
    """Values by row and column, with their Monte Carlo `error` and their inputs' `rounding`.

    The error is of the difference, so it includes the paper's own. Blanks are left unjudged.
    """

    values: pd.DataFrame
    error: Spread = 0.0
    rounding: Spread = 0.0


@dataclass(frozen=True)
class Cause:
    """A possible reason for a difference. It is given only where `computed` matches the print."""

    reason: str
    computed: Computed


def half_unit(printed: str) -> float:
    """The most that rounding can have moved a number, from the way it is written."""
    return 0.5 * 10.0 ** -len(printed.partition(".")[2])


def cells(table: pd.DataFrame) -> pd.Series:
    """A table's entries by row and column. The levels of a row's label are joined by spaces."""
    rows = [" ".join(map(str, row)) if isinstance(row, tuple) else str(row) for row in table.index]
    index = pd.MultiIndex.from_product([rows, table.columns], names=["row", "column"])
    return pd.Series(table.to_numpy().ravel(), index).dropna()


def read_printed(folder: Path) -> dict[str, pd.DataFrame]:
    """A paper's tables by name, as text, so that trailing zeros keep their meaning."""
    paths = sorted(folder.glob("*.csv"), key=lambda p: [s.zfill(2) for s in p.stem.split("_")])
    return {path.stem: pd.read_csv(path, comment="#", dtype=str, index_col="row") for path in paths}


class Record:
    """The verdicts on a paper's printed tables. Each value must get exactly one."""

    def __init__(self, printed: dict[str, pd.DataFrame]) -> None:
        self._printed = printed
        blank = dict.fromkeys(_FIGURES, np.nan) | {"verdict": "", "reason": "", "kind": RESULT}
        self._rows = {
            name: cells(table).to_frame("printed").assign(**blank)
            for name, table in printed.items()
        }

    def printed(self, table: str) -> pd.DataFrame:
        """A printed table, as numbers."""
        return self._printed[table].astype(float)

    def compare(
        self,
        table: str,
        computed: Computed,
        causes: Sequence[Cause] = (),
        note: str = "",
        kind: str = RESULT,
    ) -> None:
        """Judge the values that `computed` holds. A difference takes the first cause that fits."""
        if kind not in KINDS:
            raise ValueError(f"The kind of value must be one of {KINDS}, not {kind!r}.")
        found = self._judge(table, computed)
        rows = self._rows[table]
        if (again := rows.loc[found.index, "verdict"] != "").any():
            raise ValueError(f"{table} already has a verdict on {again.idxmax()}.")
        reason = pd.Series(UNEXPLAINED, found.index).mask(found["fits"], "")
        for cause in causes:
            fits = self._judge(table, cause.computed)["fits"].reindex(found.index, fill_value=False)
            reason[fits & (reason == UNEXPLAINED)] = cause.reason
        rows.loc[found.index, _FIGURES[:3]] = found[_FIGURES[:3]]
        rows.loc[found.index, "verdict"] = np.where(found["fits"], MATCHES, DIFFERS)
        rows.loc[found.index, "reason"] = (reason + " " + note).str.strip()
        rows.loc[found.index, "kind"] = kind

    def cannot(
        self,
        table: str,
        reason: str,
        stand_in: pd.DataFrame | None = None,
        columns: Sequence[str] | None = None,
    ) -> None:
        """Say why the values still unjudged cannot be computed. A stand-in is shown, not judged."""
        rows = self._rows[table]
        which = rows["verdict"] == ""
        if columns is not None:
            which &= rows.index.get_level_values("column").isin(columns)
        rows.loc[which, ["verdict", "reason"]] = CANNOT, reason
        if stand_in is not None:
            rows.loc[which, "stand_in"] = cells(stand_in).astype(float).reindex(rows.index)[which]

    def frame(self) -> pd.DataFrame:
        """A row for each printed value."""
        whole = pd.concat(self._rows, names=["table"])
        if (left := whole["verdict"] == "").any():
            raise ValueError(f"{left.sum()} printed values have no verdict: {left.idxmax()}, ...")
        columns = ["printed", *_FIGURES[:3], "verdict", "reason", "stand_in", "kind"]
        return whole[columns].reset_index()

    def _judge(self, table: str, computed: Computed) -> pd.DataFrame:
        values, printed = cells(computed.values).astype(float), self._rows[table]["printed"]
        if len(strays := values.index.difference(printed.index)):
            raise ValueError(f"{table} prints no value at {strays[0]}.")
        printed = printed[values.index]

        def aligned(spread: Spread) -> pd.Series:
            given = cells(spread).astype(float) if isinstance(spread, pd.DataFrame) else spread
            if not np.isfinite(found := pd.Series(given, values.index)).all():
                raise ValueError(f"A value in {table} has no finite error or rounding.")
            return found

        tolerance = printed.map(half_unit) + aligned(computed.rounding)
        tolerance += STANDARD_ERRORS * aligned(computed.error)
        difference = values - printed.astype(float)
        fits = difference.abs() <= tolerance * (1 + 1e-9)  # An exact half may round either way.
        return pd.DataFrame(
            {"computed": values, "difference": difference, "tolerance": tolerance, "fits": fits}
        )


def tally(record: pd.DataFrame, by: str = "table", kind: str = RESULT) -> pd.DataFrame:
    """How many values of one kind got each verdict, with unexplained differences counted apart."""
    record = record[record["kind"] == kind]
    differs = record["verdict"] == DIFFERS
    unexplained = record["reason"].str.startswith(UNEXPLAINED)
    kinds = {
        MATCHES: record["verdict"] == MATCHES,
        "differs, explained": differs & ~unexplained,
        "differs, unexplained": differs & unexplained,
        CANNOT: record["verdict"] == CANNOT,
    }
    return pd.DataFrame(kinds).groupby(record[by], sort=False).sum()


def tallies(record: pd.DataFrame, by: str = "table") -> pd.DataFrame:
    """The tally of each kind of value that the record holds, results first."""
    kinds = [kind for kind in KINDS if (record["kind"] == kind).any()]
    return pd.concat({kind: tally(record, by, kind) for kind in kinds}, names=["kind"])
