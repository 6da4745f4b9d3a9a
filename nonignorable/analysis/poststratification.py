"""Averaging `Multilevel`'s chances over a population's units or cells."""

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nonignorable.analysis.domains import Domains, places, same_rows
from nonignorable.common.errors import DataError, DataWarning, listing, warn
from nonignorable.common.threads import each, pieces
from nonignorable.data.columns import folded
from nonignorable.inference.diagnostics import warn_if_failed
from nonignorable.inference.result import Fit
from nonignorable.inference.summary import summarise
from nonignorable.models.base import Values
from nonignorable.models.parts.draws import some
from nonignorable.models.parts.predictor import Predictor, expit, sd_name
from nonignorable.models.parts.shift import Mixture
from nonignorable.models.parts.spatial import Field
from nonignorable.models.parts.terms import Group, group
from nonignorable.models.records.cells.sample import sample_of
from nonignorable.models.records.cells.table import CLUSTER_WEIGHT

_FAR = 10.0
_MOST_LEVELS = 20
"""A covariate with more values than this is taken for a measurement, not for a kind of person."""


def poststratify(
    fit: Fit, table: Any, by: Any, count: str | None, draws: Values, prob: float, rng: Any
) -> pd.DataFrame:
    """`predict_mean`, for a fit of `Multilevel`."""
    cells = Poststratified(fit.model, fit.data, table, by, count)
    shares = cells.draw(draws, rng)
    summary = summarise(shares, pd.RangeIndex(shares.shape[1]), prob, "eti")
    found = cells.domains.table(summary, lambda y, weight: np.average(y, weights=weight), {})
    warn_if_failed(fit.diagnostics)
    return found.assign(
        unsampled_levels=cells.unsampled_levels(), diagnostics_ok=fit.diagnostics.ok
    )


class Poststratified:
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
        """Find who is `left` in each row, the `known` positives, and the nonrespondents."""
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
        inside, size = fits[theirs], len(domains.size)
        self.known = np.bincount(domains.unit_domain, inside & (cells.y == 1), size)
        missing = np.flatnonzero(inside & np.isnan(cells.y))
        codes, heads = group(of_record[missing], domains.unit_domain[missing])
        self.missing, self.missing_cells = np.bincount(codes), of_record[missing[heads]]
        domain = np.concatenate([domains.row_domain, domains.unit_domain[missing[heads]]])
        self.summing = sparse.csr_array((np.ones(len(domain)), (np.arange(len(domain)), domain)))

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

    def _extended(self, draws: Values, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The draws, with effects for the areas and levels that the sample lacks."""
        values = dict(draws)

        def extend(name: str, size: int, mean: Any, sd: Any) -> None:
            if shape := size - draws[name].shape[1]:
                values[name] = np.hstack([draws[name], rng.normal(mean, sd, (len(sd), shape))])

        for predictor in self.predictors:
            for name, own in predictor.groups.items():
                mean, sd = 0, draws[sd_name(name, predictor.prefix)][:, None]
                if name == "cluster":
                    if CLUSTER_WEIGHT in predictor.names:  # A new cluster's weight is unknown too.
                        sd = np.hypot(sd, draws[f"{predictor.prefix}coefficients"][:, -1:])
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

    def _calibrates(self, draws: Values) -> bool:
        """Whether the shift can be moved to make this population match the known total."""
        if not self.sample.total:
            return False
        cells, reason = self.sample.cells, "" if np.ptp(draws["shift"]) else "the shift is fixed"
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

    def draw(self, draws: Values, rng: np.random.Generator) -> np.ndarray:
        """Each domain's share of positives, by draw."""
        sample, calibrates, stuck = self.sample, self._calibrates(draws), []
        counts = np.concatenate([self.left, self.missing])

        def work(job: tuple[slice, np.random.Generator]) -> np.ndarray:
            values = self._extended(some(draws, job[0]), job[1])
            seen, missed, odds = sample.mixture(values, *self.predictors)
            others = sample.missing_log_odds(values, self.missing_cells)
            if sample.shifted != "nobody":
                odds = odds + values["area_shift"][:, self.domains.row_area]
            move: Any = 0.0
            if calibrates:
                assert sample.total
                weights = np.hstack(
                    [*np.broadcast_to(missed * self.left, odds.shape), self.missing + 0 * others]
                )
                whole = Mixture(
                    self.known.sum() + seen @ self.left, weights.T, np.hstack([*odds, others]).T
                )
                move = whole.reaching(values["p"] @ sample.total.weights * self.domains.size.sum())
                stuck.extend(np.abs(move) > _FAR)
                move = move.clip(-_FAR, _FAR)[:, None]
            chances = np.hstack([Mixture(seen, missed, odds).at(move), expit(others + move)]).clip(
                0, 1
            )
            positives = (
                job[1].binomial(counts.astype(np.int64), chances)
                if self.finite
                else counts * chances
            )
            return (self.known + positives @ self.summing) / self.domains.size

        parts = pieces(len(draws["p"]), len(counts), 50_000)
        shares = np.concatenate(each(work, list(zip(parts, rng.spawn(len(parts)), strict=True))))
        if calibrates and np.mean(stuck) > 0.01:
            warn(
                f"In {np.mean(stuck):.0%} of draws, no shift could make the table "
                "match the known overall proportion. Check that both describe the same people.",
                DataWarning,
            )
        return shares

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
