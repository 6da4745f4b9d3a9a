"""The simulated surveys of Choi, Nandram and Kim, section 4.2."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from nonignorable.common.arguments import whole_number
from nonignorable.common.errors import unknown
from nonignorable.data.units import Units
from nonignorable.models.base import Simulation

_STRENGTHS = {"none": 1.0, "low": 0.95, "medium": 0.8, "high": 0.7}
_CONCENTRATION = 100.0


def inclusion_probabilities(sizes: np.ndarray, sampled: int) -> np.ndarray:
    """Chances proportional to size that sum to `sampled`. Any that would pass 1 are held there."""
    chances = np.ones(len(sizes))
    free = np.ones(len(sizes), dtype=bool)
    while free.any():
        chances[free] = (sampled - (~free).sum()) * sizes[free] / sizes[free].sum()
        if not (over := chances > 1).any():
            break
        chances[over], free[over] = 1.0, False
    return chances


def systematic_sample(sizes: np.ndarray, sampled: int, rng: np.random.Generator) -> np.ndarray:
    """The positions of a systematic sample with probability proportional to size."""
    ends = np.cumsum(inclusion_probabilities(sizes, sampled))[:-1]
    return np.searchsorted(ends, rng.random() + np.arange(sampled), side="right")


def selection_sample(
    seed: Any = None,
    *,
    strength: str | float | Sequence[float] = "medium",
    areas: int = 12,
    heterogeneous: bool = False,
    sampled: int = 50,
    population: int = 1000,
) -> Simulation:
    """Draw synthetic populations, and from each a sample that favours one outcome.

    Each area's ``p`` is uniform between 0.2 and 0.7. With f = sampled / population, a unit's
    size is beta with concentration 100, and mean f / a if it is positive or a * f if not. The
    sample is systematic, with probability proportional to size. A record reports its size as its
    probability, which within an area is proportional to its chance of inclusion.

    Parameters
    ----------
    seed
        The same seed gives the same data.
    strength
        The paper's a, or one for each area. Below 1, positives are oversampled. ``"none"``,
        ``"low"``, ``"medium"`` and ``"high"`` are 1, 0.95, 0.8 and 0.7, at which the outcome and
        the probability have correlations of about 0, 0.11, 0.44 and 0.62.
    areas, sampled, population
        The number of areas, and the sizes of each one's sample and population.
    heterogeneous
        Whether to multiply each area's reported probabilities by a factor of its own,
        log-uniform between 0.1 and 1. The paper says only that their supports differ.

    Returns
    -------
    Simulation
        ``data`` are `Units`, with each area's size in the column ``population``. ``truth`` has
        ``p``, ``p_population`` and ``p_sample``.

    Examples
    --------
    >>> import nonignorable as ni
    >>> ni.studies.selection_sample(1, strength="high").data
    Units: 600 weighted records in 12 areas, 0 with no outcome
    """
    for name, value in {"areas": areas, "sampled": sampled, "population": population}.items():
        whole_number(name, value, 1)
    if isinstance(strength, str) and strength not in _STRENGTHS:
        raise ValueError(unknown("strength", strength, _STRENGTHS))
    a = np.asarray(_STRENGTHS[strength] if isinstance(strength, str) else strength, dtype=float)
    if a.shape not in ((), (areas,)):
        raise ValueError(f"Give one strength, or one for each of the {areas} areas.")
    fraction = sampled / population
    if not ((fraction < a) & (a * fraction < 1)).all():
        raise ValueError(
            f"A strength must lie between sampled / population ({fraction:g}) and its reciprocal."
        )

    rng = np.random.default_rng(seed)
    p = rng.uniform(0.2, 0.7, areas)
    outcome = rng.random((areas, population)) < p[:, None]
    mean = fraction * a[..., None] ** np.where(outcome, -1, 1)
    size = np.maximum(rng.beta(mean * _CONCENTRATION, (1 - mean) * _CONCENTRATION), 1e-300)
    chosen = np.array([systematic_sample(row, sampled, rng) for row in size])
    scale = 10 ** rng.uniform(-1, 0, (areas, 1)) if heterogeneous else 1.0
    labels, seen = np.arange(1, areas + 1), np.take_along_axis(outcome, chosen, axis=1)
    records = {
        "area": labels.repeat(sampled),
        "outcome": seen.ravel().astype(int),
        "probability": (scale * np.take_along_axis(size, chosen, axis=1)).ravel(),
        "population": population,
    }
    truth = {"p": p, "p_population": outcome.mean(axis=1), "p_sample": seen.mean(axis=1)}
    units = Units(records, probability="probability")
    units.notes = ("These records are synthetic.",)
    return Simulation(
        units,
        xr.Dataset({name: ("area", values) for name, values in truth.items()}, {"area": labels}),
    )
