"""Numbers and assumptions in a reader's words."""

import math
from dataclasses import fields

import numpy as np

from nonignorable.data.effective import EffectiveCounts
from nonignorable.data.neighbours import Neighbours
from nonignorable.data.units import Units
from nonignorable.inference.result import Fit
from nonignorable.models import traits
from nonignorable.models.counts.ignorable import Ignorable
from nonignorable.models.counts.repeated import Repeated
from nonignorable.models.estimates.fay_herriot import FayHerriot
from nonignorable.models.parts import shift as shifts
from nonignorable.models.records.binned.base import SelectionModel
from nonignorable.models.records.multilevel import Multilevel

BLANK = "\N{EN DASH}"

_OVER_TIME = {
    "exchangeable": "Each area varies about a steady level, so all its periods count alike.",
    "random_walk": "Each area drifts over time, so its recent periods count most.",
    "trend": "Each area follows a trend of its own.",
}


def percent(share: float, digits: int = 1) -> str:
    """A share as a percentage, which reads 0% or 100% only if it is."""
    if math.isnan(share):
        return BLANK
    step = 10.0**-digits
    if 0 < 100 * share < step / 2:
        return f"<{step:.{digits}f}%"
    if 100 - step / 2 <= 100 * share < 100:
        return f">{100 - step:.{digits}f}%"
    return f"{100 * share:.{digits}f}%"


def digits_for(share: float) -> int:
    """The decimals that percentages near this share need."""
    rarer = min(share, 1 - share)
    return 1 if rarer <= 0 else int(np.clip(math.ceil(-math.log10(100 * rarer)) + 1, 1, 6))


def count(number: int, thing: str = "area") -> str:
    """A number of things."""
    return f"{number:,} {thing}{'s' * (number != 1)}"


def odds(shift: float) -> str:
    """A shift in log odds, as the factor on the odds."""
    factor = math.exp(min(shift, 700))
    return f"{factor:,.0f}" if factor >= 10 else f"{factor:.2g}"


def _shifted(low: float, high: float, who: str) -> str:
    if low == high == 0:
        return f"The missing are, on average, like {who}."
    span = f"{odds(low)} times" if low == high else f"probably {odds(low)} to {odds(high)} times"
    return f"The missing have odds of being positive that are {span} those of {who}."


def assumption(fit: Fit, weighted: bool, missing: bool) -> str:
    """What a fit assumes, for someone who is no statistician."""
    model, parts = fit.model, []
    if isinstance(model, FayHerriot):
        parts.append("Areas are alike enough to learn from each other.")
        parts.append("Neighbours may be more alike." * (model.neighbours is not None))
        parts.append(f"The prediction uses {model.formula}." * (model.formula != "1"))
    informed = shifts.sources(model, fit.data)
    if isinstance(model, FayHerriot) and informed is not None and traits.headline(model) != "p":
        parts += [model.assumption, fit.notes[0]]
    elif informed is not None:
        draws, prior = fit.idata["posterior"].get("shift"), model.priors.get("shift")
        sources = " and ".join(informed)
        if prior is None or draws is None:
            low = high = shifts.stated(model) or 0.0
        elif (
            sources or prior.parameters.keys() != {"mu", "sigma"} or prior.distribution != "Normal"
        ):
            low, high = np.quantile(draws, [0.025, 0.975])
        else:
            low, high = prior.parameters["mu"] + 1.96 * prior.parameters["sigma"] * np.array(
                [-1, 1]
            )
        who = "respondents" + " with the same covariates" * isinstance(fit.data, Units)
        parts += [_shifted(low, high, who), "The factor is about the same in every area."]
        if not sources or low == high:
            parts.append("It is assumed, not measured.")
        elif "mostly assumed" in fit.notes[0]:
            parts.append(f"It is still mostly assumed: little could be learned from {sources}.")
        else:
            parts.append(f"It was learned from {sources}.")
    elif isinstance(model, SelectionModel):
        mean, sd = np.asarray(model.shift)
        parts.append("The survey weights correct for who was sampled.")
        if missing:
            parts.append(_shifted(mean - 1.96 * sd, mean + 1.96 * sd, "respondents of like weight"))
            parts.append("That is assumed, not measured.")
    elif isinstance(model, Repeated):
        parts += [_OVER_TIME[model.time], "The missing are like the respondents." * missing]
    elif isinstance(model, Ignorable):
        parts.append(
            "The missing are like the respondents in their area."
            if missing
            else "Areas are alike enough to learn from each other."
        )
    else:
        parts.append(model.assumption)
    if weighted and (isinstance(fit.data, EffectiveCounts) or isinstance(model, Multilevel)):
        parts.append("Each record counts by its survey weight.")
    return " ".join(filter(None, parts))


def _as_typed(option: object) -> str:
    return "neighbours" if isinstance(option, Neighbours) else repr(option)


def call(fit: Fit, data: str) -> str:
    """The Python that repeats a fit."""
    model = fit.model
    options = [
        f"{field.name}={_as_typed(getattr(model, field.name))}"
        for field in fields(model)
        if field.name != "priors" and getattr(model, field.name) != field.default
    ]
    usual = model.default_priors()
    if priors := {k: repr(v) for k, v in model.priors.items() if v != usual[k]}:
        options.append(f"priors={priors!r}")
    shown = ("seed", "draws", "chains", "sampler", "tune", "target_accept")
    settings = [f"{k}={fit.settings[k]!r}" for k in shown if fit.settings[k] not in (None, "auto")]
    made = f"ni.models.{type(model).__name__}({', '.join(options)})"
    return f"ni.fit({made}, {data}, {', '.join(settings)})"
