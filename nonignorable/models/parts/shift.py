"""The shift: how far nonrespondents' log odds lie from respondents', and what can inform it.

::

    an area's shift ~ Normal(shift, deviation_sd)

Respondents say nothing about it. A follow-up of nonrespondents can, and so can a known total.
"""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logit

from nonignorable.models.base import BY_AREA, Values
from nonignorable.models.parts import category_options as options
from nonignorable.models.parts.predictor import expit
from nonignorable.models.priors import Prior, Priors, as_prior, draw_prior

type Pair = tuple[float, float]


class Mixture(NamedTuple):
    """By row, the chance of being positive is ``seen + sum(missed * expit(odds + shift))``.

    The sum is over the first axis of `missed` and `odds`, which `seen` lacks.
    """

    seen: Any
    missed: Any
    odds: Any

    def at(self, shift: Any) -> Any:
        """That chance."""
        return self.seen + (self.missed * expit(self.odds + shift)).sum(axis=0)

    def reaching(self, chance: Any) -> np.ndarray:
        """The shift that gives this chance, in NumPy. It is infinite where none does."""
        with np.errstate(divide="ignore", invalid="ignore"):
            weights = self.missed / self.missed.sum(axis=0)
            goal = logit(np.clip((chance - self.seen) / self.missed.sum(axis=0), 0, 1))
            if len(self.odds) == 1:
                return goal - self.odds[0]
            aim = np.where(np.isfinite(goal), goal, 0)
            shift = aim - (weights * self.odds).sum(axis=0)
            for _ in range(100):  # Damped Newton steps on the logit scale, where it is near linear.
                each = expit(self.odds + shift)
                share = (weights * each).sum(axis=0)
                slope = (weights * each * (1 - each)).sum(axis=0) / (share * (1 - share))
                step = np.nan_to_num((aim - logit(share)) / slope, posinf=1, neginf=-1)
                shift = shift + np.sign(step) * np.log1p(np.abs(step))
                if np.abs(step).max() < 1e-4:
                    break
        return np.where(np.isfinite(goal), shift, goal)


class Shifted:
    """What a model with the options `shift` and `overall` inherits."""

    shift: Any
    overall: Any
    priors: Any

    _by_area = "area_shift"  # The variable that moves with the shift.

    def _settle(self) -> None:
        """Check the options, and reconcile the two ways of stating the shift."""
        given = self.priors or {}
        means, plain, totals = None, self.shift, None
        if hasattr(self, "ordered"):  # The model takes categories.
            (means, plain), totals = options.split_shift(self.shift), options.totals(self.overall)
            options.check_ordered(self.ordered, means)
        shift, priors = settled(plain, given)
        object.__setattr__(self, "shift", (means, shift[1]) if means and shift else shift)
        object.__setattr__(self, "overall", totals or _checked_overall(self.overall))
        if isinstance(given, Priors):  # dataclasses.replace passes the old model's priors along.
            defaults = self.default_priors()  # type: ignore[attr-defined]
            priors = {name: prior for name, prior in priors.items() if name in defaults}
        object.__setattr__(self, "priors", priors)

    def _sources(self, data: Any) -> list[str] | None:
        """What can inform the shift, in words. None if it plays no part with these data."""
        raise NotImplementedError

    def _mixtures(self, data: Any, draws: Values) -> Iterator[Mixture]:
        """The p of each run of areas in turn, by draw and area, with the draws' own shift."""
        raise NotImplementedError


def stated(model: Any) -> float | None:
    """The shift, if it is given exactly."""
    return model.shift[0] if isinstance(model.shift, tuple) and model.shift[1] == 0 else None


def sources(model: Any, data: Any) -> list[str] | None:
    """What informs a model's shift with prepared data, or None if it has no shift."""
    return model._sources(data) if isinstance(model, Shifted) else None


def mixtures(model: Shifted, data: Any, draws: Values) -> Iterator[Mixture]:
    """The p of each run of areas in turn, by draw and area, at a shift of zero."""
    for part in model._mixtures(data, draws):
        yield part._replace(odds=part.odds - draws["shift"][:, None])


def moved_to(model: Shifted, posterior: xr.Dataset, shift: float) -> xr.Dataset:
    """The draws with another shift. What follows from it is still to be worked out."""
    return posterior.assign(
        {model._by_area: posterior[model._by_area] - posterior["shift"] + shift}
    )


def describe(followed_up: int, overall: Any) -> list[str]:
    """The sources of a model with this many followed up."""
    found = [f"the follow-up of {followed_up:,} nonrespondents"] if followed_up else []
    known = "the known totals" if options.by_category(overall) else "the known overall proportion"
    return found + [known] * bool(overall)


def checked_pair(name: str, given: Any, example: str) -> Pair:
    """An option that is a mean and an sd."""
    usable = isinstance(given, tuple | list | np.ndarray) and len(given) == 2
    if not (usable and all(isinstance(v, Real) and np.isfinite(float(v)) for v in given)):
        raise ValueError(f"{name} takes a mean and an sd, such as {example}, not {given!r}.")
    return float(given[0]), float(given[1])


def _checked_overall(given: Any) -> Pair | None:
    if given is None:
        return None
    mean, sd = checked_pair("overall", given, "(0.55, 0.002)")
    if not (0 < mean < 1 and sd > 0):
        raise ValueError(
            f"overall takes a proportion between 0 and 1 and an sd above zero, not {given!r}."
        )
    return mean, sd


def settled(given: Any, priors: Mapping[str, Any]) -> tuple[Pair | None, dict[str, Any]]:
    """The option, which is None unless the prior is a normal, and the priors that remain."""
    chosen = dict(priors)
    prior = as_prior(chosen["shift"]) if "shift" in chosen else Prior("Normal", mu=0, sigma=1)
    numbers = prior.parameters
    normal = prior.distribution == "Normal" and set(numbers) == {"mu", "sigma"}
    implied = (numbers["mu"], numbers["sigma"]) if normal else None
    if given is None and not (implied and implied[1] > 0):
        return None, chosen
    given = implied if given is None else given
    pair = checked_pair("shift", (given, 0) if isinstance(given, Real) else given, "(0, 1)")
    if pair[1] < 0:
        raise ValueError(f"The shift's sd cannot be negative: {given!r}.")
    if "shift" in chosen and pair != implied and not isinstance(priors, Priors):
        raise ValueError(
            f"shift={given!r} and the prior {prior!r} disagree. Give one, with shift=None if it "
            "is the prior."
        )
    chosen.pop("shift", None)
    return pair, chosen


def default_priors(shift: Any) -> dict[str, Prior]:
    """The priors that follow from the option."""
    mean, sd = shift if isinstance(shift, tuple) else (0, 1)
    mean = 0 if options.by_category(shift) else mean  # Those means are added by category.
    priors = {"shift": Prior("Normal", mu=mean, sigma=sd)} if sd else {}
    return priors | {"deviation_sd": Prior("HalfNormal", sigma=0.3)}


def draw(model: Shifted, values: Values, base: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw `base` plus each area's shift, for each draw of the hyperparameters."""
    shift = np.asarray(values.get("shift", stated(model)))[..., None]
    return rng.normal(base + shift, values["deviation_sd"][..., None])


def as_drawn(model: Shifted, posterior: xr.Dataset) -> dict[str, Any]:
    """A stated shift as a variable of the posterior, so that every fit has one."""
    size = posterior.sizes["chain"], posterior.sizes["draw"]
    return {} if stated(model) is None else {"shift": (BY_AREA[:2], np.full(size, stated(model)))}


def note(model: Shifted, data: Any, posterior: xr.Dataset) -> str:
    """Whether the shift was learned or only assumed."""
    draws, named = posterior["shift"].values, " and ".join(model._sources(data) or ())
    if np.ptp(draws) == 0:
        return f"The shift was assumed to be exactly {draws.flat[0]:g}, not learned from data."
    if not named:
        return (
            f"The shift was only assumed, as {model.priors['shift']!r}: respondents cannot "
            "inform it. A follow-up of nonrespondents or a known overall proportion can."
        )
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975])
    before = draw_prior(model.priors["shift"], np.random.default_rng(0), 4000)
    found = f"{middle:.2f} (95% interval {low:.2f} to {high:.2f})"
    # At this ratio of widths, the prior and the data carry equal weight.
    if high - low > np.ptp(np.quantile(before, [0.025, 0.975])) / np.sqrt(2):
        return (
            f"The shift, {found}, is still mostly assumed, as {model.priors['shift']!r}: "
            f"little could be learned from {named}."
        )
    return f"The shift was learned from {named}: {found}."
