"""Running the chosen sampler, and how much harder it tries when its diagnostics fail."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from nonignorable.common.progress import Report
from nonignorable.inference import metropolis
from nonignorable.inference.density import Density
from nonignorable.inference.diagnostics import LEAST_ESS, Diagnostics
from nonignorable.models.base import Fitting

_ACCEPTANCES = (0.99, 0.999)
"""The targets of the runs that may follow the first, should transitions diverge."""

_MOST_STEPS = 8


@dataclass(frozen=True)
class Effort:
    """How a run departs from the first. The number of draws kept never changes."""

    failures: int = 0
    steps: int = 1
    target_accept: float = 0.0

    def after(
        self, found: Diagnostics, sampler: str, settings: Mapping[str, Any]
    ) -> "Effort | None":
        """The next run's effort, or None if the draws passed or the user steers the sampler."""
        steered = settings["sampler"] != "auto" or settings["tune"] or settings["target_accept"]
        too_few = settings["chains"] < 2 or settings["chains"] * settings["draws"] < 5 * LEAST_ESS
        if found.ok or steered or too_few or sampler == "exact" or self.failures == 2:
            return None
        target = _ACCEPTANCES[self.failures] if found.divergences else self.target_accept
        steps = self.steps
        if len(found.problems) > bool(found.divergences):
            shortfall = 2 * LEAST_ESS / max(min(found.ess_bulk, found.ess_tail), 1)
            steps = min(steps * max(2, int(np.ceil(shortfall))), _MOST_STEPS)
        return Effort(self.failures + 1, steps, target)

    def notes(self, sampler: str) -> list[str]:
        """What the sampler did by itself."""
        changes = [f"{self.steps} times the steps for each draw"] * (self.steps > 1)
        changes += [f"an acceptance target of at least {self.target_accept}"] * bool(
            self.target_accept
        )
        failed = "first run" if self.failures == 1 else "first two runs"
        note = (
            f"The sampler's {failed} failed the diagnostics, so these draws come from a fresh run "
            f"with {' and '.join(changes)}."
        )
        return [note] * bool(self.failures)


def sample(
    declared: pm.Model,
    how: Fitting,
    sampler: str,
    settings: Mapping[str, Any],
    effort: Effort,
    rng: np.random.Generator,
    report: Report,
) -> tuple[xr.Dataset, xr.Dataset]:
    """The draws of the PyMC model's variables, and the sampler's statistics."""
    draws, chains, tune = settings["draws"], settings["chains"], settings["tune"]
    if not declared.free_RVs:
        coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
        return xr.Dataset(coords=coords), xr.Dataset()
    density, thin = Density(declared, anchored=sampler == "nuts" or not how.guides), effort.steps
    if sampler == "nuts":
        from nonignorable.inference import nuts  # Importing nutpie takes a second.

        chosen = {k: settings[k] for k in ("tune", "target_accept") if settings[k] is not None}
        options = {**nuts.DEFAULTS, **how.nuts, **chosen}
        options["target_accept"] = max(options["target_accept"], effort.target_accept)
        thin *= options.pop("thin", 1)
        points, statistics = nuts.sample(density, draws * thin, chains, options, rng, report)
    elif how.guides:
        from nonignorable.inference import model_steps

        points, statistics = model_steps.sample(
            density, how.guides(), draws * thin, chains, tune, rng, report
        )
    else:
        # Climbing to a mode is quick, but only a search is sure of finding several.
        rough = {} if how.multimodal or effort.failures else how.start
        points, statistics = metropolis.sample(
            density, draws * thin, chains, tune, rng, report, rough
        )
    kept = {}
    for name, values in statistics.items():
        # Trouble in a transition that is not kept still counts.
        runs = values.values.reshape(chains, draws, thin)
        kept[name] = (values.dims, runs.any(axis=-1) if runs.dtype == bool else runs[..., -1])
    return density.dataset(points[:, thin - 1 :: thin]), xr.Dataset(kept, attrs=statistics.attrs)
