"""What a model of a continuous outcome works out from one sample, and its results as labelled."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import rankdata

from nonignorable.classical.design_effects import cluster_effects
from nonignorable.data.units import Units
from nonignorable.models.base import Values, coordinate
from nonignorable.models.parts.draws import flatten as end_to_end
from nonignorable.models.records.continuous import transform, weights
from nonignorable.models.records.continuous.records import Draws, Layout, Records
from nonignorable.models.records.continuous.unsampled import Unsampled

_BY_TERM = ("coefficient", "area_coefficient", "new_area_coefficient", "weight_shift")
_BY_AREA = ("mean_sample", "response_rate", "slope", "weight_area_shift", "design_effect")
_DIMS = {
    **{name: ("area",) * name.startswith("area") + ("term",) for name in _BY_TERM},
    **{f"{name}_of_curve": ("area",) * name.startswith("area") + ("curve",) for name in _BY_TERM},
    **dict.fromkeys(_BY_AREA, ("area",)),
    **dict.fromkeys(["band_fitted", "band_centre", "band_spread"], ("band",)),
    "response_coefficient": ("response_term",),
    "imputed": ("nonrespondent",),
    "df_probability": ("df",),
}


def flatten(posterior: xr.Dataset) -> Draws:
    """The posterior as plain arrays, with any curves' coefficients after the formula's."""
    arrays = {name: np.ascontiguousarray(v) for name, v in end_to_end(posterior).items()}
    for name in _BY_TERM:
        if f"{name}_of_curve" in arrays:
            arrays[name] = np.concatenate([arrays[name], arrays.pop(f"{name}_of_curve")], axis=-1)
    return arrays


def design_effects(units: Units, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """By area, how many times clusters multiply the variance of the outcome, and of response.

    Both are measured on residuals, since the covariates may explain why a cluster's units agree.
    """
    records, seen = layout.records, units.responded
    y, x, ranks = records.y[seen], records.x[seen], np.full(len(seen), np.nan)
    ranks[seen] = rankdata(np.round((y - x @ np.linalg.lstsq(x, y)[0]) / layout.tolerance))
    left = seen - records.u @ np.linalg.lstsq(records.u, seen * 1.0)[0]
    return cluster_effects(units, ranks), cluster_effects(units, left.round(9))


class Setup(ABC):
    """One model's arrays for one sample. It must not hold the `Units`, under which it is kept.

    Attributes
    ----------
    weight
        How many units outside the sample each unit stands for, relatively, or None.
    coords
        The labels along each dimension of the PyMC model.
    """

    def __init__(self, units: Units, layout: Layout, weighted: bool) -> None:
        self.layout, self.weight = layout, None
        if units.weight is not None and weighted:
            self.weight = weights.complement(units.weight, layout.records)
        self.coords = {
            "area": coordinate(units.areas),
            "unit": np.arange(len(units)) + 1,
            "respondent": np.flatnonzero(units.responded) + 1,
            "basis": np.arange(len(layout.basis)),
            "varying": np.arange(layout.varying),
            "response_basis": np.arange(len(layout.response_basis)),
        }

    @abstractmethod
    def draw(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """Further variables for some draws, with coefficients still on the orthonormal bases."""

    @abstractmethod
    def area_likelihoods(self, records: Records, draws: Draws) -> np.ndarray | None:
        """The log likelihood of these records, by draw and area."""

    @abstractmethod
    def simulate(self, values: Values, rng: np.random.Generator) -> tuple[Any, Any, Draws]:
        """Every unit's outcome and chance of response, and the truth as one draw."""

    def unsampled(self, draws: Draws) -> Unsampled:
        """How the units outside the sample are distributed."""
        return Unsampled(self.layout, self.weight, draws)

    def in_users_terms(self, part: Draws) -> Draws:
        """Move coefficients to the formulas' columns, and imputed values to the outcome's scale."""
        layout, records, result = self.layout, self.layout.records, dict(part)
        for name in (name for name in _BY_TERM if name in part):
            result[name], curves = np.split(
                part[name] @ layout.basis.T, [len(layout.outcome.names)], -1
            )
            result |= {f"{name}_of_curve": curves} if layout.curves else {}
        if "response_coefficient" in part:
            result["response_coefficient"] = part["response_coefficient"] @ layout.response_basis.T
        if (imputed := result.pop("imputed", None)) is not None:
            whole = records.completed(np.minimum(imputed, layout.ceiling))
            whole = transform.backward(whole, layout.power)
            result["mean_sample"] = records.area_means(whole)
            if imputed.size:
                result["imputed"] = whole[:, ~records.responded]
            if np.ndim(records.worth):
                effects = 1 / records.area_means(records.worth[None])
                result["design_effect"] = effects.repeat(len(whole), axis=0)
        return result

    def labelled(self, values: Mapping[str, np.ndarray], leading: tuple[str, ...]) -> xr.Dataset:
        """Arrays in the user's terms, along named dimensions."""
        coords = {
            "area": self.coords["area"],
            "term": np.array(self.layout.outcome.names, dtype=object),
            "response_term": np.array(self.layout.response.names, dtype=object),
            "nonrespondent": np.flatnonzero(~self.layout.records.responded) + 1,
        }
        found = xr.Dataset({k: ((*leading, *_DIMS.get(k, ())), v) for k, v in values.items()})
        return found.assign_coords({dim: v for dim, v in coords.items() if dim in found.dims})
