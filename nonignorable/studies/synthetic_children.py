"""A synthetic survey of children's body mass index, shaped like that of Nandram and Choi (2006)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nonignorable.common.arguments import whole_number
from nonignorable.data.units import Units
from nonignorable.models.base import Simulation
from nonignorable.studies.selection_sample import inclusion_probabilities, systematic_sample

_NOTE = "These data are synthetic: they describe no real children or counties."
_PROBS = (0.5, 0.85, 0.95)
_CELL = ["county", "age_group", "age", "race", "sex"]


@dataclass(frozen=True)
class Children(Simulation):
    """A synthetic sample, and the population that it was drawn from.

    Attributes
    ----------
    data
        The sample: ``county``, ``age`` (2 to 19), ``age_group``, ``race``, ``sex``, ``bmi`` and
        ``weight`` (the survey weight).
    truth
        By area: ``mean_sample``, ``mean_population``, and ``percentile`` at each ``prob``.
    population
        The population's cells, with their counts in ``N``.
    everyone
        One row for each child in the population, with the true ``bmi``.
    """

    population: pd.DataFrame
    everyone: pd.DataFrame


def synthetic_children(
    seed: Any = None,
    *,
    areas: int = 35,
    sampled: int = 6791,
    missing: float = 1606 / 6791,
    selection: float = 0.0,
    age_effect: float = 1.0,
    informative: float = 0.0,
    population: int | None = None,
) -> Children:
    """Make up a population of children, sample it, and hide some of the outcomes.

    The default sizes are the paper's: 35 counties, 6,791 children, 24% missing, and 560 domains of
    county, age group, race and sex. Log BMI is normal about a linear spline in age, with knots at 8
    and 13 and county effects on each piece. Black and young children are oversampled.

    Parameters
    ----------
    seed
        The same seed gives the same data.
    areas, sampled, missing
        The number of counties and of children sampled, and the share of those with no BMI.
    selection
        What one sd of log BMI adds to the log odds of responding. Zero is missing at random.
    age_effect
        What one sd of age adds to the log odds of responding.
    informative
        What one sd of a child's residual adds to the log of the chance of being sampled.
    population
        About how many children there are in all. By default, 100 for each one sampled.

    Examples
    --------
    >>> synthetic_children(seed=1).data
    Units: 6,791 weighted records in 35 areas, 1,606 with no outcome
    """
    population = 100 * sampled if population is None else population
    for name, value in (("areas", areas), ("sampled", sampled), ("population", population)):
        whole_number(name, value, 1)
    if not areas <= sampled <= population:
        raise ValueError("There must be no more areas than sampled, nor sampled than population.")
    if not 0 <= missing < 1:
        raise ValueError(f"missing must be a share from 0 to below 1, not {missing!r}.")
    if not np.isfinite([selection, age_effect, informative]).all():
        raise ValueError("selection, age_effect and informative must be finite numbers.")

    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.full(areas, 8.0))
    sizes = 1 + rng.multinomial(sampled - areas, shares)
    totals = sizes + rng.multinomial(population - sampled, rng.dirichlet(50 * areas * shares))
    county = np.repeat(np.arange(areas), totals)
    age, male = rng.integers(2, 20, population), rng.random(population) < 0.51
    black = rng.random(population) < rng.beta(6, 18, areas)[county]
    spline = np.column_stack([np.ones(population), np.maximum(age[:, None] - [8, 13], 0)])
    pieces = rng.normal([2.78, 0.045, -0.02], [0.025, 0.004, 0.004], (areas, 3))
    residual = rng.standard_normal(population)
    log_bmi = np.sum(spline * pieces[county], axis=1) + 0.13 * residual
    log_bmi += 0.03 * black * ~male + 0.01 * black - 0.015 * male

    appeal = np.log(2) * black + np.log(1.5) * (age < 5) + informative * residual
    appeal, starts = np.exp(np.clip(appeal, -20, 20)), np.cumsum(totals) - totals
    picks = [
        _draw(appeal[at : at + N], n, rng) for at, N, n in zip(starts, totals, sizes, strict=True)
    ]
    chosen = np.concatenate([at + own for at, (own, _) in zip(starts, picks, strict=True)])

    z = (log_bmi[chosen] - log_bmi.mean()) / (log_bmi.std() or 1)
    level, slope = rng.normal(0, [[0.3], [0.1]], (2, areas))[:, county[chosen]]
    willing = level + selection * (1 + slope) * z + age_effect * (age[chosen] - 10.5) / 5.2
    silent = np.argsort(willing + rng.logistic(size=sampled))[: round(missing * sampled)]

    names = [f"synthetic-{number:0{len(str(areas))}}" for number in range(1, areas + 1)]
    groups = ["2-4", "5-9", "10-14", "15-19"]
    everyone = pd.DataFrame(
        {
            "county": pd.Categorical.from_codes(county, names),
            "age_group": pd.Categorical.from_codes(age // 5, groups),
            "age": age,
            "race": pd.Categorical.from_codes(black.astype(int), ["other", "black"]),
            "sex": pd.Categorical.from_codes(male.astype(int), ["female", "male"]),
            "bmi": np.exp(log_bmi),
        }
    )
    sample = everyone.iloc[chosen].reset_index(drop=True)
    sample["weight"] = 1 / np.concatenate([chance for _, chance in picks])
    by_county = [np.sort(own) for own in np.split(np.exp(log_bmi), starts[1:])]
    percentiles = [[own[max(int(p * len(own) + 0.5), 1) - 1] for p in _PROBS] for own in by_county]
    truth = xr.Dataset(
        {
            "mean_sample": ("area", np.bincount(county[chosen], sample["bmi"]) / sizes),
            "mean_population": ("area", [own.mean() for own in by_county]),
            "percentile": (("area", "prob"), percentiles),
        },
        coords={"area": np.array(names, dtype=object), "prob": list(_PROBS)},
    )
    sample.loc[silent, "bmi"] = np.nan
    data = Units(sample, area="county", outcome="bmi", weight="weight")
    data.notes = (_NOTE,)
    return Children(data, truth, everyone.groupby(_CELL).size().reset_index(name="N"), everyone)


def _draw(appeal: np.ndarray, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A systematic sample in proportion to appeal, and the chances of those in it."""
    chosen = systematic_sample(appeal, size, rng)
    return chosen, inclusion_probabilities(appeal, size)[chosen]
