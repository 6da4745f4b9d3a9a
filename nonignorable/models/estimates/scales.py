"""The scales on which estimates can be modelled. The functions take NumPy or PyTensor values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Scale:
    """A transform, with what follows from it."""

    forward: Callable[[Any], Any]
    back: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    """The derivative of `forward`."""
    spread: Callable[[Any], Any]
    """How a sampling variance grows with the true value, up to a factor."""
    shifted: Callable[[Any, Any], Any]
    """The nonrespondents' value, from the respondents' and a shift."""
    gap: Callable[[Any, Any], Any]
    """The shift that takes one value to another."""
    units: str
    """What a shift is measured in."""
    limits: tuple[float, float]

    @property
    def proportion(self) -> bool:
        return self.limits == (0, 1)


def _logit(share: Any) -> Any:
    return np.log(share) - np.log1p(-share)


def _by_odds(share: Any, shift: Any) -> Any:
    raised = share * np.exp(shift)
    return raised / (1 - share + raised)


_PROPORTION: dict[str, Any] = {
    "spread": lambda share: share * (1 - share),
    "shifted": _by_odds,
    "gap": lambda start, end: _logit(end) - _logit(start),
    "units": "log odds",
    "limits": (0, 1),
}

SCALES = {
    None: Scale(
        forward=lambda value: value,
        back=lambda value: value,
        slope=np.ones_like,
        spread=np.ones_like,
        shifted=lambda value, shift: value + shift,
        gap=lambda start, end: end - start,
        units="the estimates' own units",
        limits=(-np.inf, np.inf),
    ),
    "log": Scale(
        forward=np.log,
        back=np.exp,
        slope=lambda value: 1 / value,
        spread=np.square,
        shifted=lambda value, shift: value * np.exp(shift),
        gap=lambda start, end: np.log(end / start),
        units="logs",
        limits=(0, np.inf),
    ),
    "logit": Scale(
        forward=_logit,
        back=lambda value: 1 / (1 + np.exp(-value)),
        slope=lambda share: 1 / (share * (1 - share)),
        **_PROPORTION,
    ),
    "arcsine": Scale(
        forward=lambda share: np.arcsin(np.sqrt(share)),
        back=lambda angle: np.sin(angle.clip(0, np.pi / 2)) ** 2,
        slope=lambda share: 0.5 / np.sqrt(share * (1 - share)),
        **_PROPORTION,
    ),
}
