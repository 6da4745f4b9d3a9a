"""From a table's estimates and errors to the values and variances that a normal model can take.

A *relative* variance is a sampling variance over `Scale.spread`: one over the effective sample
size for a proportion, and the squared coefficient of variation on the log scale. Unlike the
variance itself, it does not fall to zero with the estimate.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

from nonignorable.common.errors import DataError
from nonignorable.data import access
from nonignorable.data.columns import Rows, label_list
from nonignorable.data.estimates import Estimates
from nonignorable.models.estimates.scales import SCALES, Scale

_EXACT = 1e-10
"""A census's variance, as a share of the largest. The density needs one above zero."""

_MOST_PRIOR_DF = 1000.0
_LEAST_FOR_PRIOR_DF = 5


@dataclass(frozen=True)
class Working:
    """The sampled areas' estimates on the model's scale."""

    places: np.ndarray
    """Their positions among all the areas."""
    value: np.ndarray
    variance: np.ndarray
    relative: np.ndarray
    linearised: np.ndarray
    """Whether the transform was replaced by its tangent at a rough estimate."""
    notes: tuple[str, ...]

    @classmethod
    def of(cls, data: Estimates, transform: str | None, smooth: bool) -> "Working":
        """Transform by the delta method, after mending or smoothing the variances."""
        scale, places = SCALES[transform], np.flatnonzero(data.sampled)
        _refuse_out_of_range(data, scale, transform)
        estimate, se = data.estimate[places], data.se[places]
        edge = np.isin(estimate, scale.limits)
        with np.errstate(divide="ignore", invalid="ignore"):
            # The error published for an estimate of zero is about what one case would add.
            near = np.where(edge, np.minimum(se, scale.limits[1] / 2), estimate)
            relative = se**2 / scale.spread(near)
        size = None if data.sample_size is None else data.sample_size[places]
        census = np.zeros(len(places), dtype=bool)
        if size is not None and data.population is not None:
            census = (size == data.population[places]) & ~(se > 0) & ~edge
        known, notes = relative > 0, []
        if size is None:
            if not known.any():
                raise DataError("No area has a sampling error above zero, so none can be weighed.")
            # Variances of zero come from the smallest samples, so allow for one of one.
            most = max(1.0 if transform else np.ptp(estimate) ** 2 / 4, relative[known].max())
            relative = np.where(known, relative, most)
            given = "a very large one. Name a column with sample_size= to give it more weight"
        else:
            df = size - 1 if data.df is None else np.nan_to_num(data.df[places])
            usual, weight = _by_size(relative, size, df * (known & ~edge), scale)
            relative = np.where(known, relative, usual)
            given = "the one usual for its sample size"
            if smooth:
                relative = usual + weight * (relative - usual)
                notes.append(
                    "The sampling variances were smoothed towards what is usual for each sample "
                    f"size. A typical area's own variance has a weight of {np.median(weight):.0%}."
                )
        relative = np.where(census, _EXACT * relative.max(), relative)
        linearised = (edge | ~known | (smooth and size is not None)) & ~census
        at = np.where(linearised, _rough(estimate, relative, ~census, scale), estimate)
        for which, note in (
            (~known & ~census, f"has no usable sampling variance, so it was given {given}"),
            (census, "has its whole population in the sample, so its estimate was taken as exact"),
            (edge, f"has an estimate at the end of the {transform} scale, so a tangent stood in"),
        ):
            if which.any():
                labels = label_list(data.areas[places[which]])
                notes.append(f"{'Each of ' * int(which.sum() > 1)}{labels} {note}.")
        value = scale.forward(at) + scale.slope(at) * (estimate - at)
        variance = relative * scale.spread(at) * scale.slope(at) ** 2
        return cls(places, value, variance, relative, linearised, tuple(notes))


def _refuse_out_of_range(data: Estimates, scale: Scale, transform: str | None) -> None:
    rows, columns = Rows(access.frame(data), access.options(data)["area"]), access.options(data)
    low, high = scale.limits
    for bad, problem in (
        (data.estimate < low, f"is negative, which the {transform} scale cannot take"),
        (data.estimate > high, "is not a proportion. Divide percentages and their errors by 100"),
    ):
        rows.refuse(bad, columns["estimate"], problem)
    if transform == "log" and not (data.estimate > 0).any():
        raise DataError("Every estimate is zero, which the log scale cannot take.")


def _by_size(
    relative: np.ndarray, size: np.ndarray, df: np.ndarray, scale: Scale
) -> tuple[np.ndarray, np.ndarray]:
    """The relative variance usual for each sample size, and the weight due to an area's own.

    The usual one is a constant over the size. It counts for as many degrees of freedom as explain
    the scatter around it that chance does not (Smyth, 2004).
    """
    used = df > 0
    if not used.any():
        if not (scale.proportion or (relative > 0).any()):
            raise DataError("No area has a sampling error above zero, so none can be weighed.")
        unit = 1.0 if scale.proportion else np.nanmax(relative * size)
        return unit / size, 1.0 * (relative > 0)
    units, half = (relative * size)[used], df[used] / 2
    prior_df = 0.0
    if used.sum() >= _LEAST_FOR_PRIOR_DF:
        scatter = np.var(np.log(units * half) - digamma(half), ddof=1)
        excess = scatter - polygamma(1, half).mean()
        prior_df = _MOST_PRIOR_DF
        if excess > polygamma(1, _MOST_PRIOR_DF / 2):
            prior_df = 2 * brentq(lambda x: polygamma(1, x) - excess, 1e-6, _MOST_PRIOR_DF / 2)
    # However sure an area's own variance, it is only one example of the usual.
    usual = np.average(units, weights=half / (half + prior_df / 2))
    return usual / size, df / np.maximum(df + prior_df, 1e-12)


def _rough(
    estimate: np.ndarray, relative: np.ndarray, used: np.ndarray, scale: Scale
) -> np.ndarray:
    """Each estimate shrunk towards the mean of all, which leaves it strictly within range."""
    weight = used / relative if used.any() else 1 / relative
    centre = np.average(estimate, weights=weight)
    if scale.proportion:
        centre = (weight @ estimate + 0.5) / (weight.sum() + 1)
    elif centre == 0 == scale.limits[0]:
        centre = estimate.mean()
    scatter = weight @ (estimate - centre) ** 2 / scale.spread(centre) - (used.sum() - 1)
    between = 0.0
    if scatter > 0 and used.sum() > 1:
        between = scatter / (weight.sum() - weight @ weight / weight.sum())
    return centre + between / (between + relative) * (estimate - centre)
