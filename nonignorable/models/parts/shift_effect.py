"""Declaring each area's shift, in coordinates anchored to a follow-up and to a known total."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from nonignorable.models.coordinates import attach
from nonignorable.models.parts.anchored import Anchored, Pilot, add_up, conditional, free_normal
from nonignorable.models.parts.known_total import Total, along_line
from nonignorable.models.parts.shift import Mixture, Shifted, stated


class Evidence(NamedTuple):
    """What will be observed of the shift, by row. It only guides the choice of coordinates.

    Attributes
    ----------
    area, odds, rough
        Each row's area; its respondents' log odds; and a rough estimate of those.
    found, reached
        The follow-up's positives, and its size.
    total, shares, mixture
        Any known total, each row's share of its area, and the rows' chances of being positive.
    """

    area: np.ndarray
    odds: Any
    rough: np.ndarray
    found: np.ndarray
    reached: np.ndarray
    total: Total | None
    shares: np.ndarray
    mixture: Mixture

    @classmethod
    def by_area(
        cls, odds: Any, rough: Any, found: Any, reached: Any, total: Total | None, mixture: Mixture
    ) -> "Evidence":
        """The evidence of a table with one row for each area."""
        rows = len(found)
        return cls(np.arange(rows), odds, rough, found, reached, total, np.ones(rows), mixture)


def declare_shift(options: Shifted, name: str, base: Any, evidence: Evidence) -> Any:
    """Declare ``name ~ Normal(base + shift, deviation_sd)`` by area, in the enclosing model."""
    outer, priors, shared = pm.modelcontext(None), options.priors, pytensor.shared
    shift = (
        priors["shift"].variable("shift")
        if "shift" in priors
        else pm.Data("shift", stated(options))
    )
    sd = priors["deviation_sd"].variable("deviation_sd")
    areas, total = len(outer.coords["area"]), evidence.total
    if total:
        total.hold()
    none = np.empty((len(evidence.area), 0))
    pilot = Pilot.of(
        evidence.found, evidence.reached, none, [(evidence.area, areas)], evidence.rough
    )
    own = pilot.pull - pilot.precision * evidence.rough * (base is not evidence.odds)
    by_area = [np.bincount(evidence.area, values, areas) for values in (own, pilot.precision)]
    variable = pm.Normal(name, base + shift, sd, dims="area", default_transform=Anchored(*by_area))

    def place(model: pm.Model, standard: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
        area, precision, pull = shared(evidence.area), shared(by_area[1]), 0.0
        if evidence.reached.any():
            by_row = shared(pilot.pull) - shared(pilot.precision) * evidence.odds
            pull = add_up(by_row, area, precision.shape[0])
        kept = 1 / (1 + sd**2 * precision)
        centre, width, top, z = shift, 0.0, 0.0, standard[name]
        if prior := free_normal(shift, standard):
            centre, width = conditional(*prior, (pull * kept).sum(), (precision * kept).sum())
            top = standard["shift"]
        scale = sd * pt.sqrt(kept)
        log_jacobian = pt.log(scale).sum() + (pt.log(width) if prior else 0)

        def shifts(top: Any, z: Any) -> Any:
            return kept * (centre + width * top) + scale**2 * pull + scale * z

        if total:
            # A precise total confines the shifts to a thin, curved sheet. Measuring one direction
            # from the sheet, in units of its thickness, makes it flat.
            stake = shared(total.weights * (total.unknown + 1 / (2 + total.sizes)))
            up, side = width * (stake * kept).sum(), scale * stake
            length = pt.sqrt(up**2 + (side**2).sum())
            up, side = up / length, side / length
            along = up * top + (side * z).sum()
            top, z = top - up * along, z - side * along
            weights = outer["weights"][area] * shared(evidence.shares)
            seen, missed, odds = evidence.mixture
            middle, thickness = along_line(
                outer["observed_overall"] - (weights * seen).sum(),
                outer["overall_sd"],
                pt.broadcast_arrays(weights * missed, odds)[0],
                odds + shifts(top, z)[area],
                (kept * width * up + scale * side)[area],
            )
            along = middle + thickness * along
            top, z = top + up * along, z + side * along
            log_jacobian += pt.log(thickness)
        values = {"shift": centre + width * top} if prior else {}
        return values | {name: base + shifts(top, z)}, log_jacobian

    attach(place)
    return variable
