"""`fit`: from a model and data to diagnosed draws."""

import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from nonignorable.common.arguments import whole_number
from nonignorable.common.errors import EstimateWarning, unknown, warn
from nonignorable.common.progress import Report, progress_bar
from nonignorable.common.threads import using_cores
from nonignorable.data.units import Data
from nonignorable.inference import empirical_bayes, metropolis
from nonignorable.inference.density import Density
from nonignorable.inference.diagnostics import diagnose
from nonignorable.inference.idata import assemble, label, with_fixed
from nonignorable.inference.optimum import Optimum
from nonignorable.inference.result import Fit, library_versions
from nonignorable.models import registry
from nonignorable.models.base import CollapsibleModel, Model, Values, collapses

_CHOICES = {
    "method": ("bayes", "eb"),
    "sampler": ("auto", "nuts", "metropolis"),
    "optimizer": ("direct", "em"),
    "objective": ("likelihood", "posterior"),
}
_LEAST = {"draws": 4, "chains": 1, "seed": 0, "tune": 1, "cores": 1}


def fit(
    model: Model | str,
    data: Data,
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

    Parameters
    ----------
    model
        A model from `nonignorable.models`, or its name.
    data
        `Counts` or `Units`.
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
    model = _as_model(model)
    settings = {
        "method": method,
        "sampler": sampler,
        "draws": draws,
        "chains": chains,
        "seed": secrets.randbits(32) if seed is None else seed,
        "hyperparameters": model._check_values(hyperparameters),
        "optimizer": optimizer,
        "objective": objective,
        "tune": tune,
        "target_accept": target_accept,
    }
    _check({**settings, "cores": cores})
    settings = {k: v.item() if isinstance(v, np.generic) else v for k, v in settings.items()}
    with using_cores(cores), progress_bar(progress) as report:
        result = run(model, data, settings, report)
    for caution in _cautions(model, result.sampler, result.optimum):
        warn(caution, EstimateWarning)
    result.diagnostics._warn()
    return result


def _as_model(model: Any) -> Model:
    if isinstance(model, str):
        return registry.get(model)()
    if not isinstance(model, Model):
        raise TypeError(
            f"The first argument must be a model, such as ni.models.Stasny(), not {model!r}."
        )
    return model


def _check(settings: Mapping[str, Any]) -> None:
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


def run(model: Model, given: Data, settings: Mapping[str, Any], report: Report) -> Fit:
    """Fit with checked settings, as in `Fit.settings`, and without warning."""
    data = model.prepare(given)
    fixed = dict(settings["hyperparameters"])
    optimum = _estimate(model, data, settings, report) if settings["method"] == "eb" else None
    fixed |= optimum.values if optimum else {}

    sampler, remedy = _choose_sampler(model, data, settings["sampler"], fixed)
    summed_out = _summed_out(model, data, sampler)
    declared = _fixing(summed_out.collapsed(data) if summed_out else model.build(data), fixed)
    sampling, restoring = np.random.default_rng(settings["seed"]).spawn(2)
    posterior, statistics = _sample(model, data, declared, sampler, settings, sampling, report)

    report("Drawing the areas", 0.0)
    posterior = with_fixed(label(posterior, declared), declared, fixed)
    if summed_out:
        posterior = posterior.merge(summed_out.restore(data, posterior, restoring), join="exact")
    posterior = posterior.merge(model.derive(data, posterior, restoring), join="exact")
    log_likelihood = model.log_likelihood(data, posterior)

    report("Checking the draws", 0.0)
    sampled = [variable.name for variable in declared.free_RVs]
    # The model's come first: plots and reports quote the first note of Shift.
    notes = [*model.notes(data, posterior), *given.notes]
    if optimum:
        notes.append(
            "Empirical Bayes treats the estimated hyperparameters as known, so its intervals are "
            "too narrow, most of all with few areas."
        )
    notes += _cautions(model, sampler, optimum)
    return Fit(
        model=model,
        data=data,
        idata=assemble(declared, posterior, statistics, log_likelihood, list(fixed)),
        diagnostics=diagnose(posterior, statistics, sampled, sampler, remedy),
        settings=dict(settings),
        sampler=sampler,
        optimum=optimum,
        notes=tuple(notes),
        versions=library_versions(),
    )


def _cautions(model: Model, sampler: str, optimum: Optimum | None) -> list[str]:
    """What may be wrong with a fit even if it passes its diagnostics."""
    found = empirical_bayes.cautions(optimum) if optimum else []
    if model._multimodal and sampler == "nuts":
        found.append(
            "This posterior can have several modes. NUTS seldom crosses between them, and if every "
            "chain stays in one, the intervals are too narrow and no diagnostic need show it."
            + " Use sampler='auto'."
            * collapses(model)
        )
    return found


def _all_fixed(model: Model, data: Data, fixed: Values) -> bool:
    """Whether no hyperparameter is left for the data to inform."""
    skipped = getattr(model, "_uninformed", ()) if collapses(model, data) else ()
    return set(model.priors) <= {*fixed, *skipped}


def _choose_sampler(model: Model, data: Data, asked: str, fixed: Values) -> tuple[str, str]:
    """The sampler to run, and the remedy should one that the user chose fail."""
    if collapses(model, data) and _all_fixed(model, data, fixed):
        return "exact", ""
    rewritten = isinstance(model, CollapsibleModel) and not collapses(model)
    usual = "nuts" if rewritten else model._sampler_for(data)
    sampler = usual if asked == "auto" else asked
    return sampler, "" if sampler == usual else "Use sampler='auto', which suits this model."


def _summed_out(model: Model, data: Data, sampler: str) -> CollapsibleModel | None:
    """The model, if this sampler is to work on its collapsed form."""
    if not (isinstance(model, CollapsibleModel) and collapses(model, data)):
        return None
    if sampler == "metropolis" and model._own_steps:
        return None
    return model if sampler != "nuts" or model._nuts_collapses else None


def _fixing(declared: pm.Model, fixed: Values) -> pm.Model:
    """The PyMC model with the fixed hyperparameters turned into data."""
    values = {}
    for name, value in fixed.items():
        dims = declared.named_vars_to_dims.get(name, ())
        shape = tuple(len(declared.coords[dim]) for dim in dims)
        if np.shape(value) not in ((), shape):
            raise ValueError(f"{name} takes {int(np.prod(shape))} value(s), not {value}.")
        values[name] = np.broadcast_to(value, shape).astype(float)
    return pm.do(declared, values) if values else declared


def _estimate(
    model: Model, data: Data, settings: Mapping[str, Any], report: Report
) -> Optimum | None:
    fixed = settings["hyperparameters"]
    if _all_fixed(model, data, fixed):
        return None
    how = {name: settings[name] for name in ("optimizer", "objective")}
    if model._laplace and not collapses(model, data):
        from nonignorable.inference import laplace

        declared = _fixing(model.build(data), fixed)
        return laplace.estimate(model, data, declared, fixed, **how, report=report)
    if not (isinstance(model, CollapsibleModel) and collapses(model, data)):
        raise ValueError(
            f"{type(model).__name__} has no marginal likelihood to maximise. Use method='bayes', "
            "with hyperparameters={...} to fix values by hand."
        )
    density = Density(_fixing(model.collapsed(data, precise=True), fixed))
    return empirical_bayes.estimate(model, data, density, fixed, **how, report=report)


def _sample(
    model: Model,
    data: Data,
    declared: pm.Model,
    sampler: str,
    settings: Mapping[str, Any],
    rng: np.random.Generator,
    report: Report,
) -> tuple[xr.Dataset, xr.Dataset]:
    """The draws of the PyMC model's variables, and the sampler's statistics."""
    size = {name: settings[name] for name in ("draws", "chains")}
    if not declared.free_RVs:
        coords = {"chain": np.arange(size["chains"]), "draw": np.arange(size["draws"])}
        return xr.Dataset(coords=coords), xr.Dataset()
    density = Density(declared)
    if sampler == "metropolis" and model._own_steps:
        from nonignorable.inference import model_steps

        points, statistics = model_steps.sample(
            model, data, density, **size, tune=settings["tune"], rng=rng, report=report
        )
    elif sampler == "metropolis":
        points, statistics = metropolis.sample(
            density, **size, tune=settings["tune"], rng=rng, report=report
        )
    else:
        from nonignorable.inference import nuts  # Importing nutpie takes a second.

        chosen = {k: settings[k] for k in ("tune", "target_accept") if settings[k] is not None}
        options = {**model._nuts_options(data), **chosen}
        points, statistics = nuts.sample(density, **size, options=options, rng=rng, report=report)
    return density.dataset(points), statistics
