"""The scales on which estimates can be modelled. The functions take NumPy or PyTensor values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit

from nonignorable.models.parts.predictor import expit
from nonignorable.models.parts.shift import Mixture


class _Added(Mixture):
    """A mixture whose shift is added to the nonrespondents' mean itself."""

    def at(self, shift: Any) -> Any:
        return self.seen + (self.missed * (self.odds + shift)).sum(axis=0)

    def reaching(self, chance: Any) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return (chance - self.seen) / self.missed[0] - self.odds[0]


class _Multiplied(Mixture):
    """A mixture whose shift is added to the log of the nonrespondents' mean."""

    def at(self, shift: Any) -> Any:
        return self.seen + (self.missed * np.exp(self.odds + shift)).sum(axis=0)

    def reaching(self, chance: Any) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(np.maximum((chance - self.seen) / self.missed[0], 0)) - self.odds[0]


@dataclass(frozen=True)
class Scale:
    """A transform, with what follows from it."""

    forward: Callable[[Any], Any]
    back: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    """The derivative of `forward`."""
    spread: Callable[[Any], Any]
    """How a sampling variance grows with the true value, up to a factor."""
    link: Callable[[Any], Any]
    """Takes a value to the scale on which a shift is added."""
    kind: type[Mixture]
    units: str
    """What a shift is measured in."""
    limits: tuple[float, float]

    @property
    def proportion(self) -> bool:
        return self.limits == (0, 1)

    def mixture(self, respondents: Any, rate: Any, shift: Any = 0.0) -> Mixture:
        """Respondents with this mean, and nonrespondents who lie `shift` from them."""
        with np.errstate(divide="ignore"):
            others = self.link(respondents) + shift
        return self.kind(rate * respondents, (1 - rate + 0 * respondents)[None], others[None])


def _log_odds(share: Any) -> Any:
    if not isinstance(share, np.ndarray):  # The arcsine scale reaches 0 and 1, with no gradient.
        share = share.clip(1e-300, 1 - 1e-16)
    return np.log(share) - np.log1p(-share)


_PROPORTION: dict[str, Any] = {
    "spread": lambda share: share * (1 - share),
    "link": _log_odds,
    "kind": Mixture,
    "units": "log odds",
    "limits": (0, 1),
}

SCALES = {
    None: Scale(
        forward=lambda value: value,
        back=lambda value: value,
        slope=np.ones_like,
        spread=np.ones_like,
        link=lambda value: value,
        kind=_Added,
        units="the estimates' own units",
        limits=(-np.inf, np.inf),
    ),
    "log": Scale(
        forward=np.log,
        back=np.exp,
        slope=lambda value: 1 / value,
        spread=np.square,
        link=np.log,
        kind=_Multiplied,
        units="logs",
        limits=(0, np.inf),
    ),
    "logit": Scale(
        forward=logit,
        back=expit,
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


def usual_transform(estimates: np.ndarray) -> str | None:
    """The transform for a caller that offers no choice: the logit, for what may be proportions."""
    return "logit" if 0 <= np.nanmin(estimates) <= np.nanmax(estimates) <= 1 else None
