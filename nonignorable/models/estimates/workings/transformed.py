"""From a table's estimates and errors to the values and variances that a normal model can take.

A *relative* variance is a sampling variance over `Scale.spread`: one over the effective sample
size for a proportion, and the squared coefficient of variation on the log scale. Unlike the
variance itself, it does not fall to zero with the estimate.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, polygamma, softmax

from nonignorable.common.errors import DataError
from nonignorable.data import access
from nonignorable.data.columns import Rows, label_list
from nonignorable.data.estimates import NEGLIGIBLE, Estimates
from nonignorable.models.estimates.workings.scales import SCALES, Scale

_EXACT = 1e-10
"""The least variance of a census, as a share of the largest. The density needs one above zero."""

_MOST_PRIOR_DF = 1000.0
_LEAST_FOR_PRIOR_DF = 5
_ROUNDS = 15
_NODES = np.linspace(-7, 7, 85)


@dataclass(frozen=True)
class Working:
    """The sampled areas' estimates on the model's scale."""

    places: np.ndarray
    """Their positions among all the areas."""
    value: np.ndarray
    variance: np.ndarray
    relative: np.ndarray
    approximated: np.ndarray
    """Whether the value allows for a small sample, and is not just the estimate transformed."""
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
        least = np.minimum(2 * NEGLIGIBLE * np.abs(estimate), np.nan_to_num(se).max() / 100)
        census, stated = (se > 0) & (se < least), np.nan_to_num(relative)
        if size is not None and data.population is not None:
            census |= (size == data.population[places]) & ~(se > 0) & ~edge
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
            usual, weight = _by_size(relative, size, df * (known & ~edge & ~census), scale)
            relative = np.where(known, relative, usual)
            given = "the one usual for its sample size"
            if smooth:
                relative = usual + weight * (relative - usual)
                notes.append(
                    "The sampling variances were smoothed towards what is usual for each sample "
                    f"size. A typical area's own variance has a weight of {np.median(weight):.0%}."
                )
        relative = np.where(census, np.maximum(stated, _EXACT * relative.max()), relative)
        approximated = (edge | ~known | (smooth and size is not None)) & ~census
        for which, note in (
            (~known & ~census, f"has no usable sampling variance, so it was given {given}"),
            (census, "has no sampling error, so its estimate was taken as exact"),
            (
                edge,
                f"is at an end of the {transform} scale, so it was handled approximately",
            ),
        ):
            if which.any():
                labels = label_list(data.areas[places[which]])
                notes.append(f"{'Each of ' * int(which.sum() > 1)}{labels} {note}.")
        with np.errstate(divide="ignore", invalid="ignore"):
            found = _tangent(estimate, relative, scale, estimate)
        if approximated.any() and transform:
            rough = _matched if scale.proportion else _near_the_mean
            found[:, approximated] = rough(estimate[~census], relative[~census], scale)[
                :, approximated[~census]
            ]
        value, variance = found
        return cls(places, value, variance, relative, approximated, tuple(notes))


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


def _tangent(
    estimate: np.ndarray, relative: np.ndarray, scale: Scale, at: np.ndarray
) -> np.ndarray:
    """The values and variances if the transform is replaced by its tangent `at` other values."""
    slope = scale.slope(at)
    return np.array(
        [scale.forward(at) + slope * (estimate - at), relative * scale.spread(at) * slope**2]
    )


def _near_the_mean(estimate: np.ndarray, relative: np.ndarray, scale: Scale) -> np.ndarray:
    """Tangents at the estimates shrunk towards their mean, which leaves them above zero."""
    weight, between = 1 / relative, 0.0
    centre = np.average(estimate, weights=weight) or 1.0
    scatter = weight @ (estimate - centre) ** 2 / scale.spread(centre) - (len(weight) - 1)
    if scatter > 0 and len(weight) > 1:
        between = scatter / (weight.sum() - weight @ weight / weight.sum())
    at = centre + between / (between + relative) * (estimate - centre)
    return _tangent(estimate, relative, scale, at)


def _matched(share: np.ndarray, relative: np.ndarray, scale: Scale) -> np.ndarray:
    """Normal likelihoods that act as binomials of the effective sizes do.

    Each gives its area the binomial's posterior mean and variance, in a rough hierarchy without
    covariates. This is expectation propagation. Tangents understate how much small areas differ.
    """
    inside = (share + relative / 2) / (1 + relative)
    value, variance = _tangent(inside, relative / (1 + relative), scale, inside)
    between = value.var()
    for _ in range(_ROUNDS):
        weight = 1 / (between + variance)
        centre = np.average(value, weights=weight)
        between = max(np.average((value - centre) ** 2 - variance, weights=weight**2), 0)
        prior = np.maximum(between, variance / 10)
        kept = prior / (prior + variance)
        nodes = centre + kept * (value - centre) + np.sqrt(kept * variance) * _NODES[:, None]
        chance = scale.back(nodes).clip(1e-300, 1 - 1e-16)
        logs = (share * np.log(chance) + (1 - share) * np.log1p(-chance)) / relative
        mass = softmax(logs - (nodes - centre) ** 2 / (2 * prior), axis=0)
        mean = (mass * nodes).sum(axis=0)
        spread = np.maximum((mass * (nodes - mean) ** 2).sum(axis=0), kept * variance / 4)
        variance = 1 / np.maximum(1 / spread - 1 / prior, 1e-3 / prior)
        value = mean + variance * (mean - centre) / prior
    return np.array([value, variance])
