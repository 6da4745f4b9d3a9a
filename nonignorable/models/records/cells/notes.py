"""Checks of `Multilevel`'s options, and what a reader of its results should know."""

from typing import Any

import numpy as np

from nonignorable.common.errors import listing
from nonignorable.data import access
from nonignorable.data.columns import label_list
from nonignorable.data.design import crossing
from nonignorable.data.formula import check_formula
from nonignorable.data.units import Units
from nonignorable.models.parts.category_options import split_shift
from nonignorable.models.parts.terms import group, split_formula
from nonignorable.models.records.cells.sample import IF_LEFT_OUT, Sample
from nonignorable.models.records.cells.table import CLUSTER_WEIGHT

_TAKEN = (
    *("cell", "chain", "draw", "covariate", "map_area", "covariates", "share", "weights", "p"),
    *("response", "deviation", "shift", "overall", "intercept", "coefficients", "slopes"),
    *("positive", "responded", "respondents", "sampled", "followed_up"),
)
"""Names that the model's own variables and dimensions have, or begin with."""


def check_options(model: Any) -> None:
    """Refuse options that contradict each other."""
    for name in ("ignorable", "respondents_only"):
        if getattr(model, name) not in (True, False, None):
            raise ValueError(f"{name} must be True or False, not {getattr(model, name)!r}.")
    if taken := [name for name in split_formula(model.formula)[1] if name in _TAKEN]:
        raise ValueError(f"A group cannot be called {listing(taken)}. Rename that column.")
    means, plain = split_shift(model.shift)
    shifted = means or (plain is not None and not np.array_equal(plain, (0, 1)))
    if model.ignorable and (shifted or model.overall is not None or model.respondents_only):
        raise ValueError(
            "ignorable=True leaves no shift, so shift, overall and respondents_only cannot apply. "
            "Drop it to use them."
        )


def has_strata(formula: str, units: Units) -> bool:
    """Whether the model has an effect for each stratum, through the areas or its formula."""
    if units.stratum is None:
        return False
    (ordinary, groups), column = split_formula(formula), access.options(units)["stratum"]
    in_formula = column in check_formula(ordinary) or [column] in groups.values()
    return in_formula or len(group(access.codes(units), units.stratum)[1]) == len(units.areas)


def notes(model: Any, units: Units, sample: Sample) -> list[str]:
    """All but the note on where the shift came from."""
    cells, found = sample.cells, list(sample.cells.x.design.notes)
    if sample.shifted == "nobody" and not model.ignorable:
        found.append(f"Every record has an outcome, so the shift plays no part.{IF_LEFT_OUT}")
    if sample.shifted == "everyone":
        found.append(
            "The file is taken to leave out those who refused. The shift is therefore how far the "
            "whole population's log odds lie from the respondents', and it may differ by area."
        )
    if model.ignorable and cells.late.any():
        found.append("Those followed up are counted as ordinary respondents.")
    if model.overall:
        found.append(
            "The known overall proportion is matched by the sample, with any weights. predict_mean "
            "matches it on the population table instead, which it takes for the whole population."
        )
    if np.ptp(cells.weight):
        within = "cluster" if "cluster" in cells.columns else "area"
        found.append(
            f"Each record counts by its weight, scaled to the effective size of its {within}."
        )
    if CLUSTER_WEIGHT in cells.outcome.names:
        found.append(f"An area's clusters differ in weight, so {CLUSTER_WEIGHT!r} is a covariate.")
    if (
        cells.unsampled is not None
        and (cells.by_area(cells.unsampled) < 0.9 * cells.area_weight).any()
    ):
        found.append(
            "By the weights, over a tenth of some areas was sampled. p is the chance behind an "
            "area's people; for the share among them, use p_population."
        )
    for name, role in cells.repeated.items():
        found.append(f"(1|{name}) is the {role} effect, which the model has anyway, as {role}_sd.")
    if "period" in cells.columns:
        found.append("p averages over the periods. predict_mean(by=...) can keep them apart.")
    if len(units.areas) == 1:
        found.append("With one area, nothing can be learned about how areas differ.")
    if (silent := cells.by_area(cells.sum(cells.first)) == 0).any():
        names = label_list(units.areas[silent])
        found.append(
            f"Nobody responded in {names}: the estimates there are the model's predictions."
        )
    crossed = crossing(units) if "cluster" in cells.columns else []
    return [*found, *crossed]
