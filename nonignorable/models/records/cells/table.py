"""Records with equal covariates and groups, summed to cells with their weights."""

from functools import cached_property
from itertools import chain
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from nonignorable.common.errors import DataError
from nonignorable.data import access
from nonignorable.data.columns import Rows, find_column
from nonignorable.data.neighbours import Neighbours
from nonignorable.data.units import Units
from nonignorable.models.parts.known_total import Total
from nonignorable.models.parts.predictor import Predictor
from nonignorable.models.parts.spatial import Field
from nonignorable.models.parts.terms import Covariates, Group, group, split_formula

LEFT_OUT = "left out of the fit"
"""A column that marks the records whose outcomes a refit is not to see."""

CLUSTER_WEIGHT = "log weight of cluster"

_made: WeakKeyDictionary[Units, dict[Any, "Cells"]] = WeakKeyDictionary()


def cells_of(units: Units, formula: str, neighbours: Neighbours | None) -> "Cells":
    """The cells, which are kept for as long as the records are."""
    made = _made.setdefault(units, {})
    if (formula, neighbours) not in made:
        made[formula, neighbours] = Cells(units, formula, neighbours)
    return made[formula, neighbours]


class Cells:
    """The cells, in order of area and then of cluster.

    Attributes
    ----------
    outcome, response
        The two predictors, with a row for each cell.
    columns
        The columns that define each group but the area.
    repeated
        The formula's groups that are the area, cluster or period, with the name of that role.
    of_record
        Each record's cell.
    unsampled
        By cell, the people whom it stands for but who were not sampled, if the weights tell that.
    share
        Each cell's share of the weight of its area.
    """

    def __init__(self, units: Units, formula: str, neighbours: Neighbours | None) -> None:
        options, area = access.options(units), access.codes(units)
        rows, (ordinary, wanted) = (
            Rows(access.frame(units), options["area"]),
            split_formula(formula),
        )
        self.y = access.binary(units) if units.categories is None else units.outcome
        self.late = np.zeros(len(units), bool) if units.followed_up is None else units.followed_up
        self.first = units.responded & ~self.late
        self.weight = np.ones(len(units)) if units.weight is None else units.weight
        self.seen = ~rows.frame[LEFT_OUT].to_numpy() if LEFT_OUT in rows.frame else np.True_
        self.x = x = Covariates(ordinary, rows)
        self.columns, self.repeated = _group_columns(rows, options, wanted)
        if options["outcome"] in (*x.design.columns, *chain(*self.columns.values())):
            raise DataError(f"The outcome {options['outcome']!r} cannot be in its own formula.")
        groups = {"area": Group(area, units.areas)}
        groups |= {name: Group.of(rows, columns) for name, columns in self.columns.items()}

        self.piece = group(area, groups["cluster"].codes)[0] if "cluster" in groups else area
        cell, firsts = group(*(own.codes for own in groups.values()), *x.design.matrix[:, 1:].T)
        order = np.lexsort((self.piece[firsts], area[firsts]))
        self.of_record, self.firsts = np.argsort(order)[cell], firsts[order]
        self.area, self.area_weight = area[self.firsts], np.bincount(area, self.weight)
        self.share = self.sum(self.weight) / self.area_weight[self.area]

        matrix, names, self.scales = x.matrix(self.firsts), list(x.names), x.scales
        # Scaling within clusters takes away the differences in weight between them. Those enter
        # as a covariate, which averages zero over the people whom each area's sample stands for.
        typical = np.log(np.bincount(self.piece, self.weight) / np.bincount(self.piece))
        own = typical[self.piece[self.firsts]]
        own -= self.by_area(self.share * own)[self.area]
        if (sd := np.sqrt(np.mean(own[self.of_record] ** 2))) > 1e-6:
            matrix, self.scales = np.column_stack([matrix, own / sd]), np.append(x.scales, sd)
            names.append(CLUSTER_WEIGHT)
        groups = {name: Group(g.codes[self.firsts], g.labels) for name, g in groups.items()}
        field = None if neighbours is None else Field(neighbours, units.areas)
        # Weights that count people say how many of them were not sampled.
        people = self.weight.min() >= 1 and self.weight.max() > 1
        self.unsampled = self.sum(self.weight - 1) if people else None
        own, rest = np.zeros(len(self)), np.full(len(units.areas), np.inf)
        if self.unsampled is not None:
            own, rest = 1 - self.unsampled / self.sum(self.weight), self.by_area(self.unsampled)
        clusters = {"own": own, "others": self.clusters_among(rest)[self.area]}
        self.outcome = Predictor(matrix, names, groups, "", field, None, **clusters)
        self.response = Predictor(matrix, names, groups, "response_", None, None, **clusters)

    def __len__(self) -> int:
        return len(self.firsts)

    def sum(self, by_record: np.ndarray) -> np.ndarray:
        """Add up records by cell."""
        return np.bincount(self.of_record, by_record, len(self))

    def clusters_among(self, people: np.ndarray) -> np.ndarray:
        """By area, how many clusters these people fill, if they are as large as the sampled ones.

        Any areas beyond the sample's have clusters of the median size.
        """
        sizes, area = np.bincount(self.piece)[self.piece], self.area[self.of_record]
        typical = np.full(len(people), np.median(sizes), dtype=float)
        typical[: area.max() + 1] = np.bincount(area, sizes) / np.bincount(area)
        return np.maximum(people / typical, 1)

    def counts(self, success: np.ndarray, among: Any = True) -> tuple[np.ndarray, np.ndarray]:
        """Weighted successes and trials by cell.

        The weights of those `among` whom they are counted are scaled to add up to Kish's effective
        size, in each area, or in each cluster within it.
        """
        weight = self.weight * among * self.seen
        sums, squares = (np.bincount(self.piece, weight**power) for power in (1, 2))
        weight = weight * (sums / np.where(squares > 0, squares, 1))[self.piece]
        return self.sum(weight * success), self.sum(weight)

    @cached_property
    def bounds(self) -> np.ndarray:
        """Where each area's cells start, and where the last end."""
        return np.searchsorted(self.area, np.arange(len(self.area_weight) + 1))

    def by_area(self, by_cell: Any) -> Any:
        """Add up the last axis by area, in NumPy or in the enclosing PyMC model."""
        if isinstance(by_cell, np.ndarray):
            return np.add.reduceat(by_cell, self.bounds[:-1], axis=-1)
        model, running = pm.modelcontext(None), pt.cumsum(by_cell)
        first, last = model["first_cell"], model["last_cell"]
        return running[last] - running[first] + by_cell[first]

    def mean(self, by_cell: Any) -> Any:
        """Each area's weighted mean over its sampled people."""
        share = self.share if isinstance(by_cell, np.ndarray) else pm.modelcontext(None)["share"]
        return self.by_area(share * by_cell)

    def model(self) -> pm.Model:
        """A PyMC model that holds how the cells make up the areas."""
        with pm.Model(coords=self.outcome.coords() | {"cell": range(len(self))}) as model:
            pm.Data("share", self.share, dims="cell")
            pm.Data("first_cell", self.bounds[:-1], dims="area")
            pm.Data("last_cell", self.bounds[1:] - 1, dims="area")
        return model

    def total(self, overall: Any, respondents_only: bool, answer: int = 1) -> Total | None:
        """A known proportion among all those sampled, with their weights."""
        if not overall:
            return None
        area, known = self.area[self.of_record], ~np.isnan(self.y) & (not respondents_only)
        sizes = self.area_weight**2 / np.bincount(area, self.weight**2)
        shares = (
            np.bincount(area, self.weight * k) / self.area_weight
            for k in (known & (self.y == answer), ~known)
        )
        weights = self.area_weight / self.area_weight.sum()
        return Total(overall[0], overall[1], weights, sizes, *shares)


def _group_columns(
    rows: Rows, options: dict[str, Any], wanted: dict[str, list[str]]
) -> tuple[dict[str, list[str]], dict[str, str]]:
    """The columns of each group, and the formula's groups that the records' roles already are."""
    roles = {"area": list(rows.area)}
    if options.get("cluster"):
        roles["cluster"] = [options[role] for role in ("stratum", "cluster") if options.get(role)]
    if options.get("period"):
        roles["period"] = [options["period"]]
    columns, repeated = {}, {}
    for name, given in wanted.items():
        found = [find_column(rows.frame, column, f"(1|{name})") for column in given]
        same = [
            role
            for role, own in roles.items()
            if set(found) == set(own) or (role != "area" and found == own[-1:])
        ]
        if same:
            repeated[name] = same[0]
        elif name in roles:
            raise DataError(
                f"The column {name!r} is not the records' {name}. Give it another name."
            )
        else:
            columns[name] = found
    return columns | {role: own for role, own in roles.items() if role != "area"}, repeated


def observe(name: str, among: str, counts: tuple[np.ndarray, np.ndarray], log_odds: Any) -> None:
    """Declare a binomial whose counts may be sums of weights, and so need not be whole."""
    trials = pm.Data(among, counts[1], dims="cell")
    seen = pm.Data(f"observed_{name}", counts[0], dims="cell")
    how = {"dist": _scaled_binomial, "logp": _log_chance, "class_name": "WeightedBinomial"}
    pm.CustomDist(name, trials, log_odds, **how, observed=seen, dims="cell")


def _scaled_binomial(trials: Any, log_odds: Any, size: Any) -> Any:
    whole = pt.maximum(pt.round(trials), 1).astype("int64")
    return pm.Binomial.dist(whole, logit_p=log_odds, size=size) * (trials / whole)


def _log_chance(successes: Any, trials: Any, log_odds: Any) -> Any:
    ways = pt.gammaln(trials + 1) - pt.gammaln(successes + 1) - pt.gammaln(trials - successes + 1)
    return ways + successes * log_odds - trials * pt.softplus(log_odds)
