"""The posterior without one area: by reweighting the draws where that works, else by refitting."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import log_softmax

from nonignorable.analysis.by_area import check_fit, named, sample_sizes
from nonignorable.common.errors import DataError
from nonignorable.common.progress import Report
from nonignorable.inference.fitting import run
from nonignorable.inference.result import Fit
from nonignorable.models import traits

type Refit = bool | str

_CONSTANT = 1e-8


def area_log_likelihood(fit: Fit) -> np.ndarray:
    """By area, chain and draw, with the area's own parameters integrated out."""
    check_fit(fit)
    if "log_likelihood" not in fit.idata.children:
        raise ValueError(
            f"{type(fit.model).__name__} gives no likelihood for a whole area, so no area can be "
            "left out or scored."
        )
    if (sample_sizes(fit.data) > 0).sum() < 2:
        raise DataError("Predicting each area from the others needs at least two sampled areas.")
    (stored,) = fit.idata["log_likelihood"].data_vars.values()
    values = stored.transpose("area", "chain", "draw").values
    if (broken := ~np.isfinite(values).all(axis=(1, 2))).any():
        raise ValueError(
            f"The log likelihood of {named(fit.data, broken)} is not finite at every draw."
        )
    return values


def take(draws: xr.Dataset, positions: np.ndarray) -> xr.Dataset:
    """The draws at these positions, counted through the chains in turn, as one chain."""
    chain, draw = np.divmod(positions, draws.sizes["draw"])
    picked = draws.drop_vars(["chain", "draw"]).isel(
        chain=xr.Variable(("chain", "draw"), chain[None]),
        draw=xr.Variable(("chain", "draw"), draw[None]),
    )
    return picked.assign_coords(chain=[0], draw=np.arange(len(positions)))


def efficiency(log_likelihood: np.ndarray) -> float:
    """The effective share of the draws, given by chain and draw, for the likelihood's mean."""
    with np.errstate(all="ignore"):
        ess = float(array_stats.ess(np.exp(log_likelihood - log_likelihood.max()), method="mean"))
    return ess / log_likelihood.size if ess > 0 else 1.0


@dataclass(frozen=True)
class Weights:
    """Importance weights that remove one area from the posterior.

    `pareto_k` is NaN if the area's likelihood is the same at every draw, so that none are needed.
    """

    log: np.ndarray
    pareto_k: float
    efficiency: float

    @property
    def reliable(self) -> bool:
        return not self.pareto_k > highest_k(self.log.size)


def highest_k(draws: int) -> float:
    """The Pareto k up to which this many draws suffice (Vehtari and others, 2024)."""
    return float(min(1 - 1 / np.log10(draws), 0.7))


def weigh(log_likelihood: np.ndarray) -> Weights:
    """Pareto-smoothed weights from one area's log likelihood, given by chain and draw."""
    flat = log_likelihood.ravel()
    if np.ptp(flat) < _CONSTANT:
        return Weights(np.full(flat.size, -np.log(flat.size)), np.nan, 1.0)
    share = efficiency(log_likelihood)
    try:
        with np.errstate(all="ignore"):
            log_weights, k = array_stats.psislw(flat, r_eff=share)  # It takes the log likelihood.
    except ValueError:  # Too few draws for a tail, or a tail all tied, as when a chain was stuck.
        log_weights, k = flat, np.inf
    if not (np.isfinite(k) and np.isfinite(log_weights).all()):
        return Weights(log_softmax(-flat), np.inf, share)
    return Weights(log_weights, float(k), share)


def to_refit(fit: Fit, weights: list[Weights], refit: Refit) -> list[int]:
    """The positions of the areas that are to be left out by refitting."""
    if refit not in (True, False, "all"):
        raise ValueError(f"refit must be True, False or 'all', not {refit!r}.")
    if fit.optimum is not None and not refit:
        raise ValueError(
            "Empirical Bayes estimated the hyperparameters from every area, so an area can be left "
            "out only by estimating them again. Allow refits, or use method='bayes'."
        )
    everywhere = refit == "all" or fit.optimum is not None
    sampled = np.flatnonzero(sample_sizes(fit.data)).tolist()
    return [at for at in sampled if everywhere or (refit and not weights[at].reliable)]


def refit_without(fit: Fit, area: int, report: Report) -> tuple[Fit, bool]:
    """Repeat the fit without the area at this position, and say whether its draws are sound.

    If they are not, it is tried once more with twice as many.
    """
    seed = np.random.SeedSequence([fit.settings["seed"], area]).generate_state(1)[0]
    settings = {**fit.settings, "seed": int(seed)}
    exact = fit.sampler == "exact"
    if exact:  # Nothing shared between areas is sampled, so one draw says as much as thousands.
        settings |= {"draws": 4, "chains": 2}
    try:
        rest = traits.scoring(fit.model).without(fit.data, area)
        refitted = run(fit.model, rest, settings, report)
        # Less data leave a wider posterior, for which the fit's own draws may just fall short.
        if fit.diagnostics.ok and not (exact or refitted.diagnostics.ok):
            refitted = run(fit.model, rest, {**settings, "draws": 2 * settings["draws"]}, report)
    except ValueError as error:
        raise ValueError(f"Refitting without {named(fit.data, [area])} failed: {error}") from error
    return refitted, exact or refitted.diagnostics.ok


def step(report: Report, fit: Fit, areas: list[int], area: int) -> Report:
    """A reporter for one of several refits."""
    stage, done = f"Refitting without {named(fit.data, [area])}", areas.index(area) / len(areas)
    return lambda *_: report(stage, done)


def problems(fit: Fit, unsound: np.ndarray, high: np.ndarray) -> list[str]:
    """What failed: the fit itself, the refits without some areas, or the weights of others."""
    found = [] if fit.diagnostics.ok else [repr(fit.diagnostics)]
    if unsound.any():
        found.append(
            f"The refit without {named(fit.data, unsound)} failed its diagnostics. Refits use the "
            "fit's settings, so fit again with more draws or a higher target_accept."
        )
    if high.any():
        found.append(
            f"Pareto k is too high in {named(fit.data, high)}: reweighting the draws cannot leave "
            "such an area out. Allow refits."
        )
    return found
