"""A synthetic region: districts with outlines, a survey of them, and a spatially smooth truth."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import Voronoi
from scipy.spatial.distance import cdist
from scipy.special import expit

from nonignorable.common.arguments import whole_number
from nonignorable.data import access
from nonignorable.data.boundaries import geopandas
from nonignorable.data.counts import Counts
from nonignorable.data.neighbours import Neighbours
from nonignorable.models.base import Simulation

_NOTE = "These data are synthetic: they describe no real people or places."
_PLACE = (-20.0, -10.0)  # Open ocean, so that no web map shows it over a real country.
_REACH = 0.45
_WAVES = 300


@dataclass(frozen=True)
class Region(Simulation):
    """A synthetic survey, and the map of its districts.

    Attributes
    ----------
    data
        Counts by district, with each one's ``population`` and its ``province``.
    truth
        By area: ``p`` and ``response_rate``.
    neighbours
        The districts that share a border. The last district is an island.
    boundaries
        A GeoDataFrame with the columns ``area`` and ``province``. Only this needs GeoPandas.
    """

    neighbours: Neighbours
    _rings: list[np.ndarray] = field(repr=False)

    @cached_property
    def boundaries(self) -> Any:
        library = geopandas()
        from shapely import Polygon

        labels = {"area": self.data.areas, "province": self.data.covariates["province"].to_numpy()}
        return library.GeoDataFrame(labels, geometry=list(map(Polygon, self._rings)), crs=4326)


def synthetic_region(
    seed: Any = None,
    *,
    areas: int = 80,
    sampled: int = 40,
    unsampled: int = 4,
    shift: float = 0.5,
    spatial_share: float = 0.9,
) -> Region:
    """Make up a region whose proportion varies smoothly across the map, and survey it.

    Respondents' log odds vary about -1 with an sd of 0.5. Their smooth part is a sum of random
    waves, and not a draw from any of the library's models. The response rate is about 70%, and
    varies smoothly too. The map depends on `areas` alone, and not on the seed.

    Parameters
    ----------
    seed
        The same seed gives the same data.
    areas
        The number of districts.
    sampled
        The mean sample size of the districts that have a sample.
    unsampled
        The number of districts in which nobody is sampled.
    shift
        Nonrespondents' log odds minus respondents', in every district.
    spatial_share
        The share of the variance between districts that is smooth. The rest is independent.

    Examples
    --------
    >>> synthetic_region(seed=1).neighbours
    Neighbours: 80 areas, ... pairs, 2 components, 1 island
    """
    whole_number("areas", areas, 8)
    whole_number("sampled", sampled, 1)
    if whole_number("unsampled", unsampled, 0) >= areas:
        raise ValueError("unsampled must be less than areas.")
    if not (np.isfinite(shift) and 0 <= spatial_share <= 1):
        raise ValueError("shift must be a finite number, and spatial_share lie from 0 to 1.")
    centres, rings, pairs = _districts(areas)
    rng = np.random.default_rng(seed)
    effect = np.sqrt(spatial_share) * _smooth(centres, rng)
    log_odds = -1 + 0.5 * (effect + np.sqrt(1 - spatial_share) * rng.standard_normal(areas))
    rate = expit(0.9 + 0.5 * _smooth(centres, rng))
    p = rate * expit(log_odds) + (1 - rate) * expit(log_odds + shift)

    scale = rng.lognormal(0, 0.6, areas)
    sizes = 1 + rng.poisson((sampled - 1) * scale / scale.mean())
    population = sizes + np.round(500 * sampled * scale * rng.lognormal(0, 0.4, areas)).astype(int)
    sizes[rng.choice(areas, unsampled, replace=False)] = 0
    responded = rng.binomial(sizes, rate)
    digits = len(str(areas))
    names = np.array([f"synthetic-{at + 1:0{digits}}" for at in range(areas)], dtype=object)
    seats = {"West": (-0.7, 0), "North": (0.3, 0.5), "South": (0.3, -0.5)}
    table = {
        "area": names,
        "sampled": sizes,
        "responded": responded,
        "positive": rng.binomial(responded, expit(log_odds)),
        "population": population,
        "province": np.array(list(seats))[cdist(centres, list(seats.values())).argmin(axis=1)],
    }
    data = access.noted(Counts(table, population="population", keep_total=True), _NOTE)
    truth = xr.Dataset({"p": ("area", p), "response_rate": ("area", rate)}, {"area": names})
    return Region(data, truth, Neighbours(names[pairs], areas=names), rings)


def _smooth(places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A surface with a Gaussian correlation function, with mean 0 and sd 1 over these places."""
    phases = places @ rng.normal(0, 1 / _REACH, (2, _WAVES)) + rng.uniform(0, 2 * np.pi, _WAVES)
    surface = np.cos(phases).sum(axis=1)
    return (surface - surface.mean()) / surface.std()


def _districts(count: int) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """Centres, outlines and pairs of neighbours: the cells of a shaken honeycomb within a coast."""
    step = np.sqrt(3.6 / count)
    ticks = np.arange(-(reach := int(2 / step) + 5), reach + 1)
    column, row = (grid.ravel() for grid in np.meshgrid(ticks, ticks))
    points = step * np.column_stack([column + row % 2 / 2, row * np.sqrt(3) / 2])
    points += np.random.default_rng(0).uniform(-0.33 * step, 0.33 * step, points.shape)
    x, y = points[:, 0] / 1.25, points[:, 1] / 0.8
    angle = np.arctan2(y, x)
    out = np.hypot(x, y) / (1 + 0.16 * np.sin(3 * angle + 1) + 0.1 * np.cos(5 * angle))
    cells, land = Voronoi(points), np.zeros(len(points), dtype=bool)
    ends = np.vstack([cells.ridge_points, cells.ridge_points[:, ::-1]])

    def shore() -> np.ndarray:
        return np.setdiff1d(ends[land[ends[:, 0]], 1], np.flatnonzero(land))

    land[out.argmin()] = True
    while (needed := count - 1 - land.sum()) > 0:
        next_to = shore()
        land[next_to[np.argsort(out[next_to])[: min(needed, 1 + len(next_to) // 8)]]] = True
    offshore = np.setdiff1d(np.flatnonzero(~land), shore())
    island = offshore[np.hypot(*(points[offshore] - [0.9, -0.6]).T).argmin()]
    kept = np.r_[np.flatnonzero(land)[::-1], island]
    place = np.full(len(points), -1)
    place[kept] = np.arange(count)
    pairs = place[cells.ridge_points]
    rings = [cells.vertices[cells.regions[cells.point_region[at]]] + _PLACE for at in kept]
    return points[kept], rings, pairs[(pairs >= 0).all(axis=1)]
