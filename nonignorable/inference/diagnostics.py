"""Whether a fit's draws can be trusted, and what to do if not."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from nonignorable.common.errors import ConvergenceWarning, warn
from nonignorable.inference import mixing

MOST_RHAT = 1.01
LEAST_ESS = 400
_LEAST_ACCEPTANCE = {"nuts": 0.6, "metropolis": 0.05}
_MOST_AT_MAX_DEPTH = 0.01


@dataclass(frozen=True)
class Diagnostics:
    """The checks on a fit. Each figure is the worst over the sampled variables and `p`.

    Attributes
    ----------
    ok
        Whether every check passed.
    problems
        Each failure in plain words, with a remedy.
    rhat, ess_bulk, ess_tail
        Rank-normalised split R-hat, and the bulk and tail effective sample sizes.
    divergences, max_depth_hits
        NUTS transitions that diverged, and that reached the greatest tree depth.
    acceptance
        The lowest acceptance rate of any chain; None when the draws are exact.
    """

    rhat: float
    ess_bulk: float
    ess_tail: float
    divergences: int
    max_depth_hits: int
    acceptance: float | None
    problems: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        figures = (
            f"R-hat {self.rhat:.3f}, bulk ESS {self.ess_bulk:,.0f}, tail ESS {self.ess_tail:,.0f}, "
            f"{self.divergences} divergences"
        )
        if self.acceptance is not None:
            figures += f", acceptance {self.acceptance:.0%}"
        if self.ok:
            return f"Diagnostics passed: {figures}."
        heading = f"DIAGNOSTICS FAILED, so do not rely on these results: {figures}."
        return "\n- ".join([heading, *self.problems])


def warn_if_failed(diagnostics: Diagnostics) -> None:
    """Whatever hands results to the user calls this."""
    if not diagnostics.ok:
        warn(repr(diagnostics), ConvergenceWarning)


def _worst(
    posterior: xr.Dataset, names: Iterable[str], sampled: Iterable[str]
) -> list[tuple[float, str]]:
    """The worst R-hat, bulk ESS and tail ESS, each with the place where it occurs."""
    worst = [(-np.inf, ""), (np.inf, ""), (np.inf, "")]
    stuck, exact = np.array([[np.inf], [0], [0]]), np.array([[1], [np.inf], [np.inf]])
    for name in names:
        variable = posterior[name].transpose(..., "chain", "draw")
        if not variable.size:
            continue
        series = variable.values.reshape(-1, *variable.shape[-2:])
        figures = mixing.figures(series)
        # A derived value may be known exactly, but a sampled one that never moved is stuck.
        figures[:, (series == series[:, :1, :1]).all(axis=(1, 2))] = (
            stuck if name in sampled else exact
        )
        if series.any():  # Some entries may be zero by construction, as an unused bin's share is.
            figures[:, ~series.any(axis=(1, 2))] = exact
        figures = np.where(np.isnan(figures), stuck, figures)
        for kind, sign in enumerate((1, -1, -1)):
            at = int(np.argmax(sign * figures[kind]))
            if sign * figures[kind, at] > sign * worst[kind][0]:
                worst[kind] = (float(figures[kind, at]), _place(variable, at))
    return worst


def _place(variable: xr.DataArray, flat: int) -> str:
    positions = np.unravel_index(flat, variable.shape[:-2])
    where = [
        f"{dim} {str(variable[dim].values[at])!r}"
        for dim, at in zip(variable.dims, positions, strict=False)
    ]
    return f"{variable.name} in {', '.join(where)}" if where else str(variable.name)


def diagnose(
    posterior: xr.Dataset,
    statistics: xr.Dataset,
    sampled: list[str],
    sampler: str,
    remedy: str = "",
) -> Diagnostics:
    """Check the draws of the `sampled` variables and of `p`. A `remedy` replaces the usual ones."""
    names = dict.fromkeys([*sampled, *(name for name in ("p", "area_mean") if name in posterior)])
    (rhat, rhat_at), (bulk, bulk_at), (tail, tail_at) = _worst(posterior, names, sampled)
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    divergences, deep = (
        int(statistics[name].sum()) if name in statistics else 0
        for name in ("diverging", "reached_max_treedepth")
    )
    acceptance = None
    if "acceptance_rate" in statistics:
        acceptance = float(statistics["acceptance_rate"].mean("draw").min())

    problems = []

    def fail(what: str, usual_remedy: str) -> None:
        problems.append(f"{what} {remedy or usual_remedy}")

    if posterior.sizes["chain"] < 2:
        rhat = np.nan
        problems.append("One chain cannot be checked against another. Use chains=4.")
    elif rhat > MOST_RHAT:
        fail(
            f"The chains disagree about {rhat_at} (R-hat {rhat:.3f}, above {MOST_RHAT}).",
            "Take more draws; if they still disagree, tighten that variable's prior.",
        )
    if min(bulk, tail) < LEAST_ESS:
        kind, ess, place = ("bulk", bulk, bulk_at) if bulk <= tail else ("tail", tail, tail_at)
        factor = int(np.ceil(1.5 * LEAST_ESS / max(ess, 10)))
        fail(
            f"The draws of {place} are worth only {ess:.0f} independent ones ({kind} ESS, below "
            f"{LEAST_ESS}).",
            f"Try draws={factor * posterior.sizes['draw']}.",
        )
    if divergences:
        fail(
            f"{divergences} of {total} transitions diverged, so part of the posterior may have "
            "been missed.",
            "Try target_accept=0.99, or tighter priors.",
        )
    if deep > _MOST_AT_MAX_DEPTH * total:
        fail(
            f"{deep} of {total} transitions were cut short at the greatest tree depth.",
            "Try a larger tune, or tighter priors.",
        )
    if acceptance is not None and acceptance < _LEAST_ACCEPTANCE[sampler]:
        fail(
            f"One chain accepted only {acceptance:.0%} of its proposals.",
            "Try tighter priors, or fix the least determined hyperparameter.",
        )
    return Diagnostics(rhat, bulk, tail, divergences, deep, acceptance, tuple(problems))
