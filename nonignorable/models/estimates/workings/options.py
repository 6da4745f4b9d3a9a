"""The options of `FayHerriot`, checked."""

from typing import Any

from nonignorable.data.formula import check_formula, formula_terms
from nonignorable.models.parts.shift import checked_pair, settled
from nonignorable.models.priors import Priors


def assumption(ignorable: bool) -> str:
    """What the model assumes about the people missed."""
    if ignorable:
        return "The estimates are free of bias: those who did not respond are like those who did."
    return (
        "Where response rates are given, nonrespondents differ from respondents by about the "
        "same amount in every area."
    )


def checked(model: Any) -> dict[str, Any]:
    """The shift, the scale and the user's own priors, each in one standard form."""
    if not (check_formula(model.formula) or formula_terms(model.formula)):
        raise ValueError(f"The formula {model.formula!r} has no terms. For a mean alone, use '1'.")
    for name in ("smooth", "ignorable"):
        if not isinstance(getattr(model, name), bool):
            raise ValueError(f"{name} must be True or False, not {getattr(model, name)!r}.")
    scale = None if model.scale is None else checked_pair("scale", model.scale, "(50, 10)")
    if scale and not scale[1] > 0:
        raise ValueError(f"The spread in scale must be above zero: {model.scale!r}.")
    # dataclasses.replace passes the old model's priors along, but its defaults must not stick.
    priors = model.priors.chosen if isinstance(model.priors, Priors) else model.priors or {}
    shift = model.shift
    if shift is not None:
        if model.ignorable:
            raise ValueError("Give either shift or ignorable=True, not both.")
        shift, priors = settled(shift, priors)
    return {"shift": shift, "scale": scale, "priors": priors}
