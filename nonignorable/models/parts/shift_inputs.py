"""What `Shift` takes from its options and from the table, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from nonignorable.classical.bounds import bounds
from nonignorable.common.errors import DataError
from nonignorable.data import access
from nonignorable.data.columns import Rows
from nonignorable.data.counts import Counts
from nonignorable.data.formula import Design
from nonignorable.models.priors import Prior, Priors, as_prior

type Pair = tuple[float, float]


def _pair(name: str, given: Any, example: str) -> Pair:
    usable = isinstance(given, tuple | list | np.ndarray) and len(given) == 2
    if not (usable and all(isinstance(v, Real) and np.isfinite(float(v)) for v in given)):
        raise ValueError(f"{name} takes a mean and an sd, such as {example}, not {given!r}.")
    return float(given[0]), float(given[1])


def checked_overall(given: Any) -> Pair | None:
    """The known overall proportion and its standard error."""
    if given is None:
        return None
    mean, sd = _pair("overall", given, "(0.55, 0.002)")
    if not (0 < mean < 1 and sd > 0):
        raise ValueError(
            f"overall takes a proportion between 0 and 1 and an sd above zero, not {given!r}."
        )
    return mean, sd


def settled_shift(given: Any, priors: Mapping[str, Any]) -> tuple[Pair | None, dict[str, Any]]:
    """Reconcile the two ways of stating the shift. Returns the option and the priors.

    The option is None when the prior is not a normal given by its mean and sd.
    """
    chosen = dict(priors)
    prior = as_prior(chosen["shift"]) if "shift" in chosen else Prior("Normal", mu=0, sigma=1)
    numbers = prior.parameters
    normal = prior.distribution == "Normal" and set(numbers) == {"mu", "sigma"}
    implied = (numbers["mu"], numbers["sigma"]) if normal else None
    if given is None and not (implied and implied[1] > 0):
        return None, chosen
    given = implied if given is None else given
    pair = _pair("shift", (given, 0) if isinstance(given, Real) else given, "(0, 1)")
    if pair[1] < 0:
        raise ValueError(f"The shift's sd cannot be negative: {given!r}.")
    # dataclasses.replace(model, shift=...) passes the old model's priors along.
    if "shift" in chosen and pair != implied and not isinstance(priors, Priors):
        raise ValueError(
            f"shift={given!r} and the prior {prior!r} disagree. Give one, with shift=None if it "
            "is the prior."
        )
    chosen.pop("shift", None)
    return pair, chosen


@dataclass(frozen=True)
class Covariates:
    """A formula's matrix: a column of ones, then the others centred and divided by `scales`."""

    matrix: np.ndarray
    names: list[str]
    scales: np.ndarray

    @classmethod
    def of(cls, formula: str, counts: Counts) -> "Covariates":
        design = Design(formula, Rows(access.frame(counts), access.options(counts)["area"]))
        if design.names[:1] != ["Intercept"]:
            raise ValueError(f"Shift needs an intercept: take the 0 or -1 out of {formula!r}.")
        if design.columns and len(design.names) == 1:
            raise DataError(f"Nothing in {formula!r} differs between areas. Use formula='1'.")
        raw = design.matrix[:, 1:]
        # Scaling a rare level's indicator by its sd would make its prior enormously wide.
        scales = np.where(np.isin(raw, (0, 1)).all(axis=0), 1.0, raw.std(axis=0))
        matrix = np.column_stack([design.matrix[:, 0], (raw - raw.mean(axis=0)) / scales])
        return cls(matrix, design.names[1:], scales)


def area_weights(counts: Counts) -> np.ndarray:
    """Each area's share of the overall proportion: by weights, population or sample size."""
    sizes = access.sizes(counts)
    if not sizes.any():
        raise DataError("overall needs population or sample sizes to weight by, and all are zero.")
    return sizes / sizes.sum()


def refuse_impossible(overall: Pair, counts: Counts) -> None:
    """Refuse an overall proportion that no nonrespondents could produce."""
    (mean, sd), weights = overall, area_weights(counts)
    least, most = weights @ bounds(counts, 0)[["lower", "upper"]].to_numpy()
    error = np.sqrt(sd**2 + (weights**2 / (4 * np.maximum(counts.sampled, 1))).sum())
    if not least - 5 * error <= mean <= most + 5 * error:
        raise DataError(
            f"The data rule out an overall proportion of {mean:g}: whatever the nonrespondents "
            f"are like, it lies between about {least:.3f} and {most:.3f}. Check that it describes "
            "the same outcome and population."
        )
