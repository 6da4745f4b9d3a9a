"""The shift among several categories, and the known totals and follow-up that inform it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.transforms import ZeroSumTransform
from pytensor import shared

from nonignorable.common.errors import listing
from nonignorable.models.base import Values
from nonignorable.models.coordinates import attach
from nonignorable.models.parts import category_options as options
from nonignorable.models.parts import shift as binary
from nonignorable.models.parts.anchored import add_up, conditional, free_normal
from nonignorable.models.parts.categories.predictor import (
    HALF,
    Rough,
    centred_sd,
    contrasts,
    draw_zero_sum,
    library,
    softmax,
)
from nonignorable.models.parts.categories.totals import Totals
from nonignorable.models.priors import draw_prior


class Evidence(NamedTuple):
    """What will be observed of the shift, by row. It only guides the choice of coordinates.

    Attributes
    ----------
    area, odds, rough
        Each row's area; its respondents' log odds; and a rough fit of those.
    late
        The follow-up's answers.
    seen, missed, chances
        Each category's overall share through respondents; each row's weight among the missing; and
        the function from the rows' shifts to their nonrespondents' shares.
    """

    area: np.ndarray
    odds: Any
    rough: Rough
    late: np.ndarray
    seen: Any
    missed: Any
    chances: Callable[[Any], Any]


def zero_sum_logp(value: Any, mean: Any, sd: Any) -> Any:
    """The log density of zero-sum normals, any two of which differ with this sd."""
    square = (((value - mean) / sd[..., None]) ** 2).sum(axis=-1)
    return -square - (value.shape[-1] - 1) * library(sd).log(sd * np.sqrt(np.pi))


def _zero_sum_random(mean: Any, sd: Any, rng: Any, size: Any) -> np.ndarray:
    shape = (*(size or mean.shape[:-1]), mean.shape[-1])
    return mean + draw_zero_sum(np.asarray(sd)[..., None], shape, rng)


class Move:
    """A shift for each category's log odds. They add to zero, since only differences matter."""

    dims: tuple[str, ...] = ("category",)
    unit = HALF  # The sd along a contrast, for an sd of 1 between two categories.

    def __init__(self, model: Any, categories: pd.Index) -> None:
        self.model, self.categories, self.size = model, categories, len(categories)
        self.mean: Any = np.zeros(self.size)
        if options.by_category(model.shift):
            rows = model.shift[0]
            self.mean[options.places("shift", rows, categories)] = [value for _, value in rows]
            self.mean -= self.mean.mean()

    def __call__(self, odds: Any, shift: Any) -> Any:
        """The nonrespondents' log odds, from the respondents'."""
        return odds + shift

    def of_rows(self, values: Any, area: Any) -> Any:
        """Each row's shift, with a last axis."""
        return values["area_shift"][..., area, :]

    def basis(self, shares: np.ndarray) -> np.ndarray:
        """The directions, by column, in which the shift can vary."""
        return contrasts(shares)

    def scores(self, shares: Any, basis: Any) -> Any:
        """The slope of the log of each share in each direction, by row, category and direction."""
        return basis - (shares @ basis)[..., None, :]

    def normal(self, name: str, mean: Any, sd: Any, *dims: str) -> Any:
        """Declare a normal of the shift's kind."""
        return pm.CustomDist(
            name,
            mean,
            sd,
            logp=zero_sum_logp,
            random=_zero_sum_random,
            signature="(k),()->(k)",
            class_name="ZeroSumNormal",
            default_transform=ZeroSumTransform([-1]),
            dims=(*dims, "category"),
        )

    def top(self) -> Any:
        """Declare the shift that the areas share, given that it has a prior."""
        return self.normal("shift", self.mean, centred_sd("shift", self.model.priors["shift"]))

    def prior(self, shift: Any, standard: Mapping[str, Any], basis: Any) -> Any:
        """The prior's mean and sd in each direction, if the shift is normal and being sampled."""
        if "shift" not in standard:
            return None
        return shared(self.mean) @ basis, centred_sd("shift", self.model.priors["shift"]) * HALF

    def draw_top(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the shared shift from its prior."""
        prior = self.model.priors.get("shift")
        sd = centred_sd("shift", prior) if prior else 0
        return self.mean + draw_zero_sum(sd, (size, self.size), rng)

    def draw_areas(self, values: Values, areas: int, rng: np.random.Generator) -> np.ndarray:
        """Each area's shift, for each draw of the hyperparameters."""
        shape = len(values["shift"]), areas, self.size
        deviation = draw_zero_sum(values["deviation_sd"][:, None, None], shape, rng)
        return values["shift"][:, None] + deviation

    def as_drawn(self, posterior: xr.Dataset) -> dict[str, Any]:
        """A stated shift as a variable of the posterior, so that every fit has one."""
        if "shift" in self.model.priors:
            return {}
        shape = posterior.sizes["chain"], posterior.sizes["draw"], *np.shape(self.mean)
        return {"shift": (("chain", "draw", *self.dims), np.zeros(shape) + self.mean)}

    def note(self, data: Any, posterior: xr.Dataset) -> str:
        """Whether each category's shift was learned or only assumed."""
        draws = posterior["shift"].transpose(..., "category").values.reshape(-1, self.size)
        if not np.ptp(draws, axis=0).any():
            return "The shifts were assumed to be exactly as stated, not learned from data."
        sd = self.model.priors["shift"].parameters["sigma"]
        if not (named := " and ".join(binary.sources(self.model, data) or ())):
            return (
                f"The shifts were only assumed, with an sd of {sd:g} between any two categories: "
                "respondents cannot inform them. A follow-up of nonrespondents or known totals can."
            )
        # At this ratio of variances, the prior and the data carry equal weight.
        vague = draws.var(axis=0) > sd**2 * (1 - 1 / self.size) / 4
        if not vague.any():
            return f"The shifts were learned from {named}."
        return (
            f"The shifts of {listing(self.categories[vague])} are still mostly assumed: little "
            f"about them could be learned from {named}."
        )

    def declare(self, evidence: Evidence, totals: Totals | None) -> Any:
        """Declare ``area_shift`` about ``shift``, in coordinates like those of `declare_shift`."""
        outer, priors, rough = pm.modelcontext(None), self.model.priors, evidence.rough
        free = "shift" in priors
        shift = self.top() if free else pm.Data("shift", self.mean, dims=self.dims or None)
        sd = priors["deviation_sd"].variable("deviation_sd")
        variable = self.normal("area_shift", shift, sd, "area")
        directions, areas = self.basis(rough.shares.mean(axis=0)), len(outer.coords["area"])
        start, slope, cross, bend = self._follow_up(evidence, directions)

        def place(model: pm.Model, standard: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
            basis, area, size = shared(directions), shared(evidence.area), shared(np.int64(areas))
            precision, pull = add_up(shared(bend), area, size), 0.0
            if evidence.late.any():
                off = evidence.odds - shared(np.log(rough.shares))
                by_row = shared(bend * start + slope) - (off[:, :, None] * shared(cross)).sum(
                    axis=1
                )
                pull = add_up(by_row, area, size)
            kept = 1 / (1 + (sd * self.unit) ** 2 * precision)
            scale = sd * self.unit * pt.sqrt(kept)
            centre, width, top = pt.atleast_1d(shift) @ basis, 0.0, 0.0
            z = standard["area_shift"] if self.dims else standard["area_shift"][:, None]
            if prior := self.prior(shift, standard, basis):
                seen = (pull * kept).sum(axis=0), (precision * kept).sum(axis=0)
                (centre, width), top = conditional(prior[0], prior[1], *seen), standard["shift"]
            log_jacobian = pt.log(scale).sum() + (pt.log(width).sum() if prior else 0)

            def shifts(top: Any, z: Any) -> Any:
                return kept * (centre + width * top) + scale**2 * pull + scale * z

            if totals:
                stake = shared(totals.stakes())[:, None]
                up, side = width * (stake * kept).sum(axis=0), scale * stake
                length = pt.sqrt(up**2 + (side**2).sum(axis=0))
                up, side = up / length, side / length
                along = up * top + (side * z).sum(axis=0)
                top, z = top - up * along, z - side * along
                base, step = shifts(top, z)[area], (kept * width * up + scale * side)[area]

                def moved_by(t: Any) -> tuple[Any, Any]:
                    shares = evidence.chances((base + step * t) @ basis.T)
                    each = evidence.missed[:, None] * shares
                    slopes = each[:, :, None] * self.scores(shares, basis) * step[:, None]
                    return each.sum(axis=0), slopes.sum(axis=0)

                along, more = totals.place(outer, evidence.seen, moved_by, along)
                top, z, log_jacobian = top + up * along, z + side * along, log_jacobian + more
            values = {"shift": centre + width * top} if prior else {}
            values["area_shift"] = shifts(top, z)
            back = basis.T if self.dims else basis[0]
            return {name: value @ back for name, value in values.items()}, log_jacobian

        attach(place)
        return variable

    def _follow_up(self, evidence: Evidence, basis: np.ndarray) -> tuple[Any, ...]:
        """A normal likelihood for each row's shift, at the shift that best fits all the follow-up.

        Returns that shift; the slope, and how it falls as the log odds rise; and the precision.
        """
        late, odds = evidence.late, np.log(evidence.rough.shares)
        reached, start = late.sum(axis=1)[:, None], np.zeros(basis.shape[1])
        for _ in range(20):
            shares = softmax(self(odds, basis @ start))
            scores = self.scores(shares, basis)
            cross = (reached * shares)[:, :, None] * scores
            slope, bend = (late[:, :, None] * scores).sum(axis=1), (cross * scores).sum(axis=1)
            start = start + np.clip((slope.sum(axis=0) - start) / (bend.sum(axis=0) + 1), -1, 1) / 2
        return start, slope, cross, bend


class OrderedMove(Move):
    """One shift, added to the log odds of lying above each cut in the scale."""

    dims, unit = (), 1.0

    def __init__(self, model: Any, categories: pd.Index) -> None:
        super().__init__(model, categories)
        self.mean = binary.stated(model)
        self.above = np.tri(self.size, self.size + 1)  # By category and cut, the ends included.

    def __call__(self, odds: Any, shift: Any) -> Any:
        xp, shares = library(odds, shift), softmax(odds)
        shift = pt.specify_broadcastable(shift, -1) if xp is pt else shift
        scale = xp.log(shares @ (1 - self.above) + xp.exp(shift) * (shares @ self.above))
        return odds + shift - scale[..., 1:] - scale[..., :-1]

    def of_rows(self, values: Any, area: Any) -> Any:
        return values["area_shift"][..., area, None]

    def basis(self, shares: np.ndarray) -> np.ndarray:
        return np.ones((1, 1))

    def scores(self, shares: Any, basis: Any) -> Any:
        above = shares @ self.above
        return (1 - above[..., 1:] - above[..., :-1])[..., None]

    def normal(self, name: str, mean: Any, sd: Any, *dims: str) -> Any:
        return pm.Normal(name, mean, sd, dims=dims)

    def top(self) -> Any:
        return self.model.priors["shift"].variable("shift")

    def prior(self, shift: Any, standard: Mapping[str, Any], basis: Any) -> Any:
        return free_normal(shift, standard)

    def draw_top(self, size: int, rng: np.random.Generator) -> np.ndarray:
        prior = self.model.priors.get("shift")
        return draw_prior(prior, rng, size) if prior else np.full(size, self.mean)

    def draw_areas(self, values: Values, areas: int, rng: np.random.Generator) -> np.ndarray:
        return binary.draw(self.model, values, np.zeros(areas), rng)

    def note(self, data: Any, posterior: xr.Dataset) -> str:
        return binary.note(self.model, data, posterior)


def move_of(model: Any, categories: pd.Index) -> Move:
    """How the model's shift moves these categories."""
    return (OrderedMove if model.ordered else Move)(model, categories)
