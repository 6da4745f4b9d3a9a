"""A population's units or cells, matched to the sample of a fit of `Multilevel`."""

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nonignorable.analysis.domains import Domains, places, same_rows
from nonignorable.common.errors import DataError, DataWarning, listing, warn
from nonignorable.data.columns import folded
from nonignorable.models.base import Values
from nonignorable.models.parts.categories import spread
from nonignorable.models.parts.categories.predictor import draw_zero_sum
from nonignorable.models.parts.predictor import Predictor, sd_name
from nonignorable.models.parts.spatial import Field
from nonignorable.models.parts.terms import Group, group
from nonignorable.models.records.cells.sample import sample_of
from nonignorable.models.records.cells.table import CLUSTER_WEIGHT

FAR = 10.0
_MOST_LEVELS = 20
"""A covariate with more values than this is taken for a measurement, not for a kind of person."""


class PopulationCells:
    """A population's cells under a fit. The sample's own records are taken out where they fit."""

    def __init__(self, model: Any, units: Any, table: Any, by: Any, count: str | None) -> None:
        self.model, self.units, self.sample = model, units, sample_of(model, units)
        cells = self.sample.cells
        columns = [*cells.x.design.columns, *chain(*cells.columns.values())]
        self.domains = domains = Domains(table, units, columns, by, count, whole_counts=False)
        rows, has = domains.rows, set(map(folded, domains.rows.frame.columns))
        self.groups = {"area": Group(domains.row_area, domains.every_area)}
        try:
            matrix = cells.x.matrix(rows)
            for name, own in cells.columns.items():
                if name != "cluster" or has.issuperset(map(folded, own)):
                    self.groups[name] = _joined(Group.of(rows, own), cells.outcome.groups[name])
        except DataError as error:
            advice = " To predict a level that was not sampled, make its column a (1|group)."
            raise DataError(
                f"In the population: {error}{advice * ('a level' in str(error))}"
            ) from None
        self._take_out_sample(matrix)
        self.predictors = self._predictors(matrix)

    def _take_out_sample(self, matrix: np.ndarray) -> None:
        """Find who is `left` in each row, the records `inside` it, and their nonrespondents."""
        cells, domains, of_record = self.sample.cells, self.domains, self.sample.cells.of_record
        keys = [np.concatenate([domains.row_domain, domains.unit_domain])]
        for name, own in self.groups.items():
            keys.append(np.concatenate([own.codes, cells.outcome.groups[name].codes[of_record]]))
        kind, firsts = same_rows(np.vstack([matrix, cells.x.matrix()]), *keys)
        ours, theirs = kind[: len(matrix)], kind[len(matrix) :]
        present = np.bincount(ours, domains.counts, len(firsts))
        taken = np.bincount(theirs, minlength=len(firsts))
        self.finite = bool((domains.counts % 1 == 0).all())
        fits = (taken <= present) & self.finite
        if self.finite and (lost := int(taken[~fits].sum())):
            warn(
                f"{lost:,} of the {len(theirs):,} sampled records are of a kind of which the "
                "population has fewer than the sample. They inform the model, but are not counted "
                "as known members of the population.",
                DataWarning,
            )
        # Rows of one kind are alike, so the first stands for them all.
        self.left = (present - taken * fits)[ours] * (firsts[ours] == np.arange(len(ours)))
        self.inside = inside = fits[theirs]
        missing = np.flatnonzero(inside & np.isnan(cells.y))
        codes, heads = group(of_record[missing], domains.unit_domain[missing])
        self.missing, self.missing_cells = np.bincount(codes), of_record[missing[heads]]
        domain = np.concatenate([domains.row_domain, domains.unit_domain[missing[heads]]])
        self.summing = sparse.csr_array((np.ones(len(domain)), (np.arange(len(domain)), domain)))

    def seen(self, code: int) -> np.ndarray:
        """By domain, the population's members who are known to have this outcome."""
        wanted = self.inside & (self.sample.cells.y == code)
        return np.bincount(self.domains.unit_domain, wanted, len(self.domains.size))

    def _predictors(self, matrix: np.ndarray) -> list[Predictor]:
        cells, groups, area = self.sample.cells, dict(self.groups), self.domains.row_area
        own, weight = np.full(len(matrix), float("cluster" in groups)), np.zeros(len(matrix))
        others = cells.clusters_among(np.bincount(area, self.left if self.finite else np.inf + own))
        if "cluster" in cells.columns and "cluster" not in groups:
            groups["cluster"] = cells.outcome.groups["cluster"]._replace(codes=0 * area)  # Unused.
        elif CLUSTER_WEIGHT in cells.outcome.names:
            (listed, labels), codes = groups["cluster"], cells.outcome.groups["cluster"].codes
            sizes = cells.sum(cells.weight)
            sums = np.bincount(codes, sizes * cells.outcome.matrix[:, -1], len(labels))
            weight = (sums / np.bincount(codes, sizes, len(labels)).clip(1e-300))[listed]
        if CLUSTER_WEIGHT in cells.outcome.names:
            matrix = np.column_stack([matrix, weight])
        rows = {"matrix": matrix, "groups": groups, "own": own, "others": others[area]}
        return [replace(predictor, **rows) for predictor in self.sample.predictors]

    def extended(self, draws: Values, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The draws, with effects for the areas and levels that the sample lacks."""
        values = dict(draws)

        def extend(name: str, size: int, mean: Any, sd: Any) -> None:
            if not (more := size - draws[name].shape[1]):
                return
            if draws[name].ndim == 2:
                new = rng.normal(mean, sd, (len(sd), more))
            elif name == "area_effect":
                variances = spread.variances(draws, draws[name].shape[2])[:, None]
                new = spread.centred_normals(variances, rng, (len(sd), more))
            else:
                new = mean + draw_zero_sum(
                    sd[..., None], (len(sd), more, draws[name].shape[2]), rng
                )
            values[name] = np.hstack([draws[name], new])

        for predictor in self.predictors:
            for name, own in predictor.groups.items():
                mean, sd = 0, draws[sd_name(name, predictor.prefix)][:, None]
                if name == "cluster":
                    if CLUSTER_WEIGHT in predictor.names:  # A new cluster's weight is unknown too.
                        slope = draws[f"{predictor.prefix}coefficients"][:, -1:]
                        if slope.ndim == 3:  # The typical slope between two categories.
                            slope = np.sqrt(2 * slope.var(axis=-1, ddof=1))
                        sd = np.hypot(sd, slope)
                        values[sd_name(name, predictor.prefix)] = sd[:, 0]
                    extend(
                        f"{predictor.prefix}other_clusters",
                        len(self.domains.every_area),
                        0,
                        1 + 0 * sd,
                    )
                elif name == "area" and predictor.field and len(own.labels) > len(self.units.areas):
                    field = Field(self.model.neighbours, own.labels[len(self.units.areas) :])
                    mean, sd = field.parts(
                        draws["spatial_field"], sd, draws["spatial_share"][:, None]
                    )
                extend(predictor.effect(name), len(own.labels), mean, sd)
        if "area_shift" in draws:
            shift = draws["shift"][:, None], draws["deviation_sd"][:, None]
            extend("area_shift", len(self.domains.every_area), *shift)
        return values

    def calibrates(self, draws: Values, total: Any) -> bool:
        """Whether the shift can be moved to make this population match the known total."""
        if not total:
            return False
        cells, reason = (
            self.sample.cells,
            "" if np.ptp(draws["shift"], axis=0).any() else "the shift is fixed",
        )
        kinds = [own for name, own in cells.columns.items() if name != "cluster"]
        for columns in [*kinds, *([name] for name in cells.x.design.columns)]:
            sampled = Group.of(self.domains.sample, columns).labels
            listed = Group.of(self.domains.rows, columns).labels
            if len(sampled) <= _MOST_LEVELS and (places(sampled, listed) < 0).any():
                reason = reason or f"it lacks some of the sample's values of {listing(columns)}"
        if reason:
            warn(
                f"The population was not made to match the known overall proportion, because "
                f"{reason}. The shift stays as fitted, where the sample matches it.",
                DataWarning,
            )
        return not reason

    def unsampled_levels(self) -> np.ndarray:
        """By domain, whether it has people in a level of a group that the sample lacks."""
        new, sampled = np.zeros(len(self.left), dtype=bool), self.sample.cells.outcome.groups
        for name in self.groups.keys() - {"area", "cluster"}:
            new |= self.groups[name].codes >= len(sampled[name].labels)
        return np.bincount(self.domains.row_domain, new) > 0


def _joined(listed: Group, sampled: Group) -> Group:
    """A population's group, with the sample's levels first."""
    found = places(listed.labels, sampled.labels)
    new = found < 0
    found[new] = len(sampled.labels) + np.arange(new.sum())
    return Group(found[listed.codes], pd.RangeIndex(len(sampled.labels) + new.sum()))


def warn_if_stuck(stuck: list[bool]) -> None:
    """Warn if many draws could not be made to match what is known overall."""
    if stuck and np.mean(stuck) > 0.01:
        warn(
            f"In {np.mean(stuck):.0%} of draws, no shift could make the table "
            "match the known overall proportion. Check that both describe the same people.",
            DataWarning,
        )
