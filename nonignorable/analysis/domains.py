"""A population table joined to the sample by label: its domains, and a table of results by them."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.analysis.by_area import label_key
from nonignorable.common.errors import DataError, listing
from nonignorable.data import access
from nonignorable.data.columns import Rows, find_column, folded, label_list
from nonignorable.data.population import population_rows
from nonignorable.data.units import Units
from nonignorable.models.parts.terms import group
from nonignorable.models.records.continuous.records import rows_of

_RESULT_COLUMNS = (
    *("area", "prob", "threshold", "mean", "sd", "lower", "upper", "cv", "direct"),
    *("responded", "sampled", "population", "unsampled", "diagnostics_ok"),
    "unsampled_levels",
)


def _ordered(values: pd.Series, labels: pd.Index) -> pd.Index:
    """The distinct labels: by their categories, as numbers if they all are, or else as text."""
    distinct = labels.unique()
    if isinstance(values.dtype, pd.CategoricalDtype):
        return distinct[np.argsort(values.cat.categories.get_indexer(distinct))]
    numbers = pd.to_numeric(distinct.astype(str), errors="coerce")
    return distinct[np.argsort(distinct.astype(str) if numbers.hasnans else numbers, kind="stable")]


def places(labels: Sequence[Hashable], among: Sequence[Hashable]) -> np.ndarray:
    """Each label's position among the others, or -1."""
    found = {label_key(label): at for at, label in enumerate(among)}
    return np.array([found.get(label_key(label), -1) for label in labels], dtype=np.int64)


def same_rows(matrix: np.ndarray, *keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`group`, with covariates that differ only by rounding, as after a file, taken as the same."""
    sizes = np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    return group(*keys, *np.round(matrix / sizes * 2**30).T)


class Domains:
    """The domains of a population, and who is in them.

    Attributes
    ----------
    labels
        One row for each domain with anyone in it: its area and its values of `by`.
    size, domain_area
        Each domain's population, and its area's position. The sample's areas come first.
    rows, counts, row_area, row_domain
        The population's distinct rows in the `columns` that matter, and of each: its count, its
        position in `every_area`, and its domain.
    sample, unit_domain
        The sampled units, and the domain of each.
    """

    def __init__(
        self,
        table: Any,
        units: Units,
        columns: list[str],
        by: str | Sequence[str],
        count: str | None,
        whole_counts: bool = True,
    ) -> None:
        self.units, self.sample = units, (sample := rows_of(units))
        wanted = [by] if isinstance(by, str) else list(by)
        ours = list(
            dict.fromkeys(find_column(sample.frame, n, "by, in the sample") for n in wanted)
        )
        if clash := [n for n in ours if n in (*_RESULT_COLUMNS, *sample.area)]:
            raise DataError(
                f"by cannot hold {listing(clash)}: the result has a column of that name already."
            )
        try:
            rows, theirs, counts = _read(table, sample, ours, columns, count, whole_counts)
            areas, area = rows.areas()
            labels = [rows.labels(name) for name in theirs]
        except DataError as error:
            raise DataError(f"In the population: {error}") from None

        found = places(areas, units.areas)
        if len(lost := np.setdiff1d(np.arange(len(units.areas)), found)):
            raise DataError(
                f"The population has nobody in {label_list(units.areas[lost])}, "
                "but the sample does. Add these areas, or check how they are spelt."
            )
        new = found < 0
        found[new] = len(units.areas) + np.arange(new.sum())
        every_area = units.areas.append(areas[new]) if new.any() else units.areas
        keys, levels = [np.concatenate([found[area], access.codes(units)])], []
        for name, column, own in zip(ours, theirs, labels, strict=True):
            levels.append(_ordered(rows.frame[column], own))
            codes, distinct = pd.factorize(sample.labels(name))
            sampled = places(distinct, levels[-1])[codes]
            sample.refuse(sampled < 0, name, "is in the sample, but not in the population")
            keys.append(np.concatenate([levels[-1].get_indexer(own), sampled]))
        domain, heads = group(*keys)
        order = np.lexsort([key[heads] for key in reversed(keys)])
        domain, heads = np.argsort(order)[domain], heads[order]
        self.domain_area, self.unit_domain = keys[0][heads], domain[len(counts) :]
        self.rows, self.counts, self.every_area, self.by = rows, counts, every_area, ours
        self.row_area, self.row_domain = found[area], domain[: len(counts)]
        size = np.bincount(self.row_domain, counts, len(heads))
        self.size = size if (counts % 1).any() else size.astype(np.int64)
        self.labels = every_area.take(self.domain_area).to_frame(index=False)
        self.labels.columns = list(units.areas.names)
        for name, level, key in zip(ours, levels, keys[1:], strict=True):
            self.labels[name] = level.take(key[heads])

    def table(
        self, summary: pd.DataFrame, direct: Callable[..., Any], targets: dict[str, np.ndarray]
    ) -> pd.DataFrame:
        """A summary by domain and target, labelled, beside the respondents' `direct` estimates."""
        units, size, each = self.units, len(self.size), len(summary) // len(self.size)
        weight = np.ones(len(units)) if units.weight is None else units.weight
        heard, directs = np.flatnonzero(units.responded), np.full((size, each), np.nan)
        for at, own in pd.Index(heard).groupby(self.unit_domain[heard]).items():
            directs[at] = direct(units.outcome[own], weight[own])
        domain = np.repeat(np.arange(size), each)
        sampled = np.bincount(self.unit_domain, minlength=size)[domain]
        labels = self.labels.iloc[domain].reset_index(drop=True)
        labels = labels.assign(**{name: np.tile(v, size) for name, v in targets.items()})
        return pd.concat([labels, summary], axis=1).assign(
            direct=directs.ravel(),
            responded=np.bincount(self.unit_domain[heard], minlength=size)[domain],
            sampled=sampled,
            population=self.size[domain],
            unsampled=sampled == 0,
        )


def _read(
    table: Any,
    sample: Rows,
    by: list[str],
    covariates: list[str],
    count: str | None,
    whole_counts: bool,
) -> tuple[Rows, list[str], np.ndarray]:
    """The distinct rows with anyone in them, the names of the `by` columns, and the counts."""
    whole, count = population_rows(table, sample, count)
    frame, keys = whole.frame, whole.area
    theirs = [find_column(frame, name, "by") for name in by]
    if count is None:
        counts = np.ones(len(frame))
    elif whole_counts:
        counts = whole.counts(count)
    else:
        counts = whole.numbers(count)
        whole.refuse(~(counts >= 0), count, "is not a count or a weight. Write 0 if there are none")
    filled = np.flatnonzero(counts)
    if not filled.size:
        raise DataError("Every count is zero.")
    wanted = set(map(folded, (*keys, *theirs, *covariates)))
    read = [name for name in frame.columns if folded(name) in wanted]
    codes, firsts = group(*(pd.factorize(frame[name])[0][filled] for name in read))
    return whole.part(frame.iloc[filled[firsts]]), theirs, np.bincount(codes, counts[filled])
