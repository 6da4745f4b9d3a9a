"""`fit`: from a model and data to diagnosed draws."""

import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np

from nonignorable.common.arguments import whole_number
from nonignorable.common.errors import EstimateWarning, unknown, warn
from nonignorable.common.progress import Report, progress_bar
from nonignorable.common.threads import using_cores
from nonignorable.data.estimates import Estimates
from nonignorable.data.units import Data
from nonignorable.inference import empirical_bayes
from nonignorable.inference.density import fixing
from nonignorable.inference.diagnostics import diagnose, warn_if_failed
from nonignorable.inference.idata import assemble, label, with_fixed
from nonignorable.inference.optimum import Optimum, cautions
from nonignorable.inference.result import Fit, library_versions
from nonignorable.inference.samplers import Effort, sample
from nonignorable.models import traits
from nonignorable.models.base import Fitting, Model
from nonignorable.models.priors import checked_values
from nonignorable.models.registry import as_model

_CHOICES = {
    "method": ("bayes", "eb"),
    "sampler": ("auto", "nuts", "metropolis"),
    "optimizer": ("direct", "em"),
    "objective": ("likelihood", "posterior"),
}
_LEAST = {"draws": 4, "chains": 1, "seed": 0, "tune": 1, "cores": 1}


def fit(
    model: Model | str,
    data: Data | Estimates,
    *,
    method: str = "bayes",
    sampler: str = "auto",
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    optimizer: str = "direct",
    objective: str = "likelihood",
    tune: int | None = None,
    target_accept: float | None = None,
    cores: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model, and check the draws.

    If the checks fail, the sampler starts afresh with more effort, at most twice, and the fit's
    notes say so. Giving `sampler`, `tune` or `target_accept`, or fewer than 2,000 draws in all,
    turns that off.

    Parameters
    ----------
    model
        A model from `nonignorable.models`, or its name.
    data
        `Counts`, `Units` or `Estimates`.
    method
        ``"bayes"``, or ``"eb"`` to fix the hyperparameters at estimates and sample the rest.
    sampler
        ``"nuts"``, ``"metropolis"``, or ``"auto"`` for the one that suits the model. With every
        hyperparameter fixed, a model that can draw its areas exactly does so instead.
    draws, chains
        The number of draws kept from each chain, and of chains.
    seed
        The same seed gives the same draws. If none is given, one is chosen and recorded.
    hyperparameters
        Values at which to fix any of the hyperparameters, by the names in ``model.priors``.
    optimizer, objective
        For ``method="eb"``: ``"direct"`` or ``"em"``, maximising the marginal ``"likelihood"`` or
        the ``"posterior"`` density.
    tune, target_accept
        Warm-up steps for each chain, and the acceptance rate that NUTS aims for.
    cores
        The most cores to use. It does not affect the draws.
    progress
        Whether to show a progress bar on long work. By default, in a terminal or a notebook.

    Warns
    -----
    ConvergenceWarning
        If the diagnostics fail.
    EstimateWarning
        If an empirical Bayes optimum is flat or on the boundary, or if NUTS may have lost a mode.
    """
    model = as_model(model)
    settings = {
        "method": method,
        "sampler": sampler,
        "draws": draws,
        "chains": chains,
        "seed": secrets.randbits(32) if seed is None else seed,
        "hyperparameters": checked_values(model.default_priors(), hyperparameters),
        "optimizer": optimizer,
        "objective": objective,
        "tune": tune,
        "target_accept": target_accept,
    }
    check_settings({**settings, "cores": cores})
    settings = {k: v.item() if isinstance(v, np.generic) else v for k, v in settings.items()}
    with using_cores(cores), progress_bar(progress) as report:
        result = run(model, data, settings, report)
    for caution in _cautions(traits.fitting(model, result.data), result.sampler, result.optimum):
        warn(caution, EstimateWarning)
    warn_if_failed(result.diagnostics)
    return result


def check_settings(settings: Mapping[str, Any]) -> None:
    """Refuse keywords of `fit` that cannot work."""
    for name, choices in _CHOICES.items():
        if settings[name] not in choices:
            raise ValueError(unknown(name, settings[name], choices))
    for name, least in _LEAST.items():
        if settings[name] is not None or name not in ("tune", "cores"):
            whole_number(name, settings[name], least)
    if settings["target_accept"] is not None and not 0 < settings["target_accept"] < 1:
        raise ValueError("target_accept must lie between 0 and 1.")
    chosen = (settings["optimizer"], settings["objective"]) != ("direct", "likelihood")
    if chosen and settings["method"] != "eb":
        raise ValueError("optimizer and objective apply only with method='eb'.")


def run(model: Any, given: Any, settings: Mapping[str, Any], report: Report) -> Fit:
    """Fit with checked settings, as in `Fit.settings`, and without warning."""
    data = model.prepare(given)
    model = traits.given(model, data)
    how = traits.fitting(model, data)

    # Hold the hyperparameters that the user gave, and those that empirical Bayes estimates.
    optimum = None
    if settings["method"] == "eb":
        optimum = empirical_bayes.estimate(model, data, settings, report)
    fixed = settings["hyperparameters"] | (optimum.values if optimum else {})

    sampler = how.sampler if settings["sampler"] == "auto" else settings["sampler"]
    remedy = "" if sampler == how.sampler else "Use sampler='auto', which suits this model."
    if how.collapses and how.settled(model.priors, fixed):
        sampler, remedy = "exact", ""
    summed_out = how.sums_out(sampler)
    declared = fixing(model.collapsed(data) if summed_out else model.build(data), fixed)
    sampled = [variable.name for variable in declared.free_RVs]

    # Sample, draw whatever was summed out or unseen, and go on while diagnostics call for it.
    rng, effort = np.random.default_rng(settings["seed"]), Effort()
    while True:
        sampling, restoring = rng.spawn(2)
        posterior, statistics = sample(declared, how, sampler, settings, effort, sampling, report)
        report("Drawing the areas", 0.0)
        posterior = with_fixed(label(posterior, declared), declared, fixed)
        if summed_out:
            posterior = posterior.merge(model.restore(data, posterior, restoring), join="exact")
        posterior = posterior.merge(model.derive(data, posterior, restoring), join="exact")
        report("Checking the draws", 0.0)
        diagnostics = diagnose(posterior, statistics, sampled, sampler, remedy)
        if not (more := effort.after(diagnostics, sampler, settings)):
            break
        effort = more

    # The model's come first: plots and reports quote the first note of Shift.
    notes = [*model.notes(data, posterior), *data.notes, *given.notes, *effort.notes(sampler)]
    if optimum:
        notes.append(
            "Empirical Bayes treats the estimated hyperparameters as known, so its intervals are "
            "too narrow, most of all with few areas."
        )
    scored = model.log_likelihood(data, posterior), traits.scoring(model).name
    return Fit(
        model=model,
        data=data,
        idata=assemble(declared, posterior, statistics, *scored, list(fixed)),
        diagnostics=diagnostics,
        settings=dict(settings),
        sampler=sampler,
        optimum=optimum,
        notes=tuple(dict.fromkeys([*notes, *_cautions(how, sampler, optimum)])),
        versions=library_versions(),
    )


def _cautions(how: Fitting, sampler: str, optimum: Optimum | None) -> list[str]:
    """What may be wrong with a fit even if it passes its diagnostics."""
    found = cautions(optimum) if optimum else []
    if how.multimodal and sampler == "nuts":
        found.append(
            "This posterior can have several modes. NUTS seldom crosses between them, and if every "
            "chain stays in one, the intervals are too narrow and no diagnostic need show it."
            + (" Use sampler='auto'." if how.sampler != "nuts" else "")
        )
    return found
