"""Validated unit records: one row for each sampled person, household or other unit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, DataWarning, listing, warn
from nonignorable.data import sampling
from nonignorable.data.answers import Missing
from nonignorable.data.base import AreaTable, free_name
from nonignorable.data.categories import FIRST, LATE, Picked, code_categories, needs_two, picked
from nonignorable.data.columns import AreaColumns, Rows, read_only
from nonignorable.data.counts import Counts
from nonignorable.data.doubts import LONG_CODE, code_note
from nonignorable.data.outcomes import code_outcome, not_binary
from nonignorable.data.table import checked
from nonignorable.data.totals.records import units_without_totals


class Units(AreaTable):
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
        A record of weight zero counts in design-based standard errors, and nowhere else.
    stratum, cluster, period
        Columns of labels for the survey's design, and for repeated surveys. A cluster's label
        names one cluster within its stratum, even if it occurs in several areas.
    fpc
        For a finite-population correction, a column holding the number of clusters (or, without
        clusters, of units) in the stratum's population, or the share of them that was sampled.
        A second column, in a list, gives the same for the units within each cluster.
    replicates
        The columns of replicate weights: a list, or a pattern such as ``"repwt*"``.
    replicate_method
        How they were made: ``"jk1"`` or ``"jkn"`` (the jackknife, without or with strata),
        ``"brr"``, ``"fay"``, ``"bootstrap"`` or ``"successive"`` (successive differences).
    replicate_scale
        What multiplies each replicate's squared difference in a variance: one number, or one for
        each replicate. ``"jkn"`` needs it, and for other methods it replaces the usual value.
    fay
        For Fay's method, the factor that multiplies the weights of the half left out.
    followed_up
        A yes/no column marking those who did not respond at first, and whose outcome a random
        follow-up obtained.
    positive_value, positive
        The value that counts as positive, when a binary outcome is coded some other way. These are
        two names for one thing. Prefer the first, since in `Counts` the second names a column.
    missing
        Codes that stand for a missing outcome, such as ``[9, -99]``. They are never guessed.
        To declare codes in covariates too, give lists by column, as in
        ``{"smokes": [9], "income": [-666666666]}``.
    keep_total
        Treat every row as a record, even one that looks like a total or one of REDCap's repeats.
    categories
        For a question with several answers, their codes or labels in order. True takes all that
        occur. An answer such as "don't know" is either a category or declared `missing`.

    Attributes
    ----------
    areas : pandas.Index
        The distinct areas, in input order.
    outcome : numpy.ndarray
        One float for each record; NaN where it is missing. With categories, it is the position of
        the answer among them, from 0.
    categories : pandas.Index or None
        The answers' labels.
    responded : numpy.ndarray
        Whether each outcome was observed, at first or in a follow-up.
    weight, stratum, cluster, period, followed_up
        One entry for each record, or None.
    covariates : pandas.DataFrame
        The other columns.
    notes : tuple of str
        What was set aside on the way in, and then which values counted as positive, negative and
        missing.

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
        missing: Missing = (),
        keep_total: bool = False,
        followed_up: str | None = None,
        fpc: str | Sequence[str] | None = None,
        replicates: str | Sequence[str] | None = None,
        replicate_method: str | None = None,
        replicate_scale: float | Sequence[float] | None = None,
        fay: float | None = None,
        positive_value: str | float | None = None,
        categories: Sequence[str | float] | bool | None = None,
    ) -> None:
        if positive_value is not None:
            if positive is not None:
                raise DataError("positive is another name for positive_value. Give only one.")
            positive = positive_value
        if weight is not None and probability is not None:
            raise DataError("Give either weight or probability, not both.")
        rows, roles = self._open(
            frame,
            area,
            None if keep_total else units_without_totals,
            missing,
            outcome=outcome,
            weight=weight,
            probability=probability,
            stratum=stratum,
            cluster=cluster,
            period=period,
            followed_up=followed_up,
        )
        if categories is None or categories is False:
            coded = code_outcome(rows, roles["outcome"], positive, missing)
        elif positive is not None:
            raise DataError("categories takes the place of a positive value. Give only one.")
        else:
            coded, self.categories = code_categories(rows, roles["outcome"], categories, missing)
        self.outcome = read_only(coded.values)
        self.notes += coded.doubts
        self.responded = read_only(~np.isnan(self.outcome))
        self.followed_up = None
        if "followed_up" in roles:
            self.followed_up = sampling.read_follow_up(rows, roles["followed_up"], self.responded)
        self.weight = sampling.read_weights(rows, roles)
        if "weight" in roles and self.weight is not None and not rows.origin.checked:
            self.notes += tuple(code_note(roles["weight"], self.weight, None, LONG_CODE))
        self.stratum, self.cluster = (
            rows.labels(roles[role]).rename(role) if role in roles else None
            for role in ("stratum", "cluster")
        )
        how = {"replicate_method": replicate_method, "replicate_scale": replicate_scale, "fay": fay}
        lists = self._read_replicates(rows, roles, replicates, how) | self._read_fpc(
            rows, roles, fpc
        )
        given = {name: np.array(value).tolist() for name, value in how.items() if value is not None}
        if self.categories is not None:
            given["categories"] = self.categories.tolist()
        self._close(rows, {**roles, **lists}, {"outcome": self.outcome}, **given)
        self.notes += coded.tally

    def _read_replicates(
        self, rows: Rows, roles: dict[str, str], names: Any, how: dict[str, Any]
    ) -> dict[str, list[str]]:
        self._replicates: sampling.Replicates | None = None
        if names is None:
            if any(value is not None for value in how.values()):
                raise DataError("Name the columns of replicate weights too, with replicates=.")
            return {}
        if self.weight is None:
            raise DataError("Replicate weights need the full sample's weights too: give weight=.")
        # A pattern such as "wt*" also matches the weight itself.
        found = sampling.matching(rows.frame, names, "replicates")
        columns = [name for name in found if name not in roles.values()]
        self._replicates = sampling.read_replicates(rows, columns, self.weight, *how.values())
        return {"replicates": columns}

    def _read_fpc(self, rows: Rows, roles: dict[str, str], names: Any) -> dict[str, list[str]]:
        self._fractions: np.ndarray | None = None
        if names is None:
            return {}
        columns = sampling.matching(rows.frame, names, "fpc")
        strata, clusters = sampling.nest(self.stratum, self.cluster, len(self))
        clustered = self.cluster is not None
        self._fractions = sampling.read_fractions(rows, columns, strata, clusters, clustered)
        implied = 1 / self._fractions.prod(axis=0)
        if self.weight is None and not np.allclose(implied, implied[0]):
            roles["weight"] = free_name("weight", rows.frame)
            rows.frame = rows.frame.assign(**{roles["weight"]: implied})
            self.weight = read_only(implied)
            self.notes += ("No weights were named, so they were worked out from the fpc.",)
        return {"fpc": columns}

    def counts(self) -> Counts:
        """Count a binary outcome, or categories, by area and by any period.

        These are plain counts: each record counts once, unless its weight is zero. Those reached
        by a follow-up are counted under ``followed_up``, and not under ``responded``.
        """
        counts = self._counts()
        if self.weight is not None and not self.weight.all():
            counts.notes = (self._zero_note(),)
            warn(counts.notes[0], DataWarning)
        return counts

    def binary(self, category: Picked) -> "Units":
        """The same records as a yes/no outcome, with one category, or a list of them, positive."""
        if self.categories is None:
            raise DataError("These records have no categories.")
        chosen = np.isin(self.outcome, np.flatnonzero(picked(self.categories, category)))
        column = {self._options["outcome"]: np.where(self.responded, chosen, np.nan)}
        return self._remade(self._frame.assign(**column), categories=None)._noted(*self.notes)

    def _counts(self) -> Counts:
        kept = np.ones(len(self)) if self.weight is None else self.weight > 0
        domain = self._domains()
        tallies = {name: np.bincount(domain, kept * which) for name, which in self._kinds().items()}
        index = self._domain_index()
        roles: dict[str, Any] = {n: n for n in tallies if not n.startswith((FIRST, LATE))}
        if self.categories is not None:
            first, late = ([n for n in tallies if n.startswith(p)] for p in (FIRST, LATE))
            roles["categories"] = dict(zip(self.categories, first, strict=True))
            roles["followed_up_categories"] = late or None
        return Counts(
            checked(pd.DataFrame(tallies, index).reset_index()),
            area=[str(name) for name in self.areas.names],
            period=None if self.period is None else "period",
            keep_total=True,
            **roles,
        )

    def _kinds(self) -> dict[str, np.ndarray]:
        """Which records each of the counts of `Counts` takes in."""
        if self.categories is None:
            answers = {"positive": self._binary() == 1}
        else:
            answers = {f"{FIRST}{at}": self.outcome == at for at in range(len(self.categories))}
        late = np.zeros(len(self), dtype=bool) if self.followed_up is None else self.followed_up
        kinds = {
            "sampled": np.ones(len(self), dtype=bool),
            "responded": self.responded & ~late,
            **{role: which & ~late for role, which in answers.items()},
        }
        if self.followed_up is not None:
            kinds["followed_up"] = late
            kinds |= {f"followed_up_{role}": which & late for role, which in answers.items()}
        return kinds

    def _domains(self) -> np.ndarray:
        """Each record's row in `counts`."""
        if self.period is None:
            return self._codes
        return sampling.pairs(self._codes, pd.factorize(self.period)[0])[0]

    def _domain_index(self) -> pd.Index:
        """The index of `counts`."""
        return self._labels(np.flatnonzero(~pd.Index(self._domains()).duplicated()))

    def _zero_note(self) -> str:
        assert self.weight is not None
        count = int((self.weight == 0).sum())
        return (
            f"{count:,} record{' has' if count == 1 else 's have'} a weight of zero, and "
            f"{'was' if count == 1 else 'were'} left out."
        )

    def _binary(self) -> np.ndarray:
        """The outcome, checked to be 0, 1 or missing."""
        if self.categories is not None:
            raise needs_two(self.categories)
        if np.isin(self.outcome[self.responded], (0, 1)).all():
            return self.outcome
        values = [f"{value:g}" for value in np.unique(self.outcome[self.responded])]
        raise DataError(not_binary(self._options["outcome"], values))

    def __repr__(self) -> str:
        return (
            f"Units: {len(self):,} {'' if self.weight is None else 'weighted '}records in "
            f"{self._area_count()}, "
            f"{(~self.responded).sum():,} with no outcome"
            + ("" if self.categories is None else f", categories {listing(self.categories)}")
        )


type Data = Counts | Units
