"""Synthetic data from `Shift`, drawn with NumPy and apart from any density."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import expit

from nonignorable.data import access
from nonignorable.data.counts import Counts
from nonignorable.models.base import Simulation, Values, coordinate
from nonignorable.models.parts.shift_inputs import Covariates, area_weights
from nonignorable.models.priors import draw_prior

if TYPE_CHECKING:
    from nonignorable.models.counts.shift import Shift

_MOST_ROUNDS = 200


def _draw_prior(model: "Shift", x: Covariates, given: Values, size: int, rng: Any) -> Values:
    """Draw `size` sets of every parameter."""
    values = {}
    for name, prior in model.priors.items():
        shape = (size, len(x.names)) if name == "coefficients" else (size,)
        if name not in given:
            values[name] = draw_prior(prior, rng, int(np.prod(shape))).reshape(shape)
        elif np.shape(given[name]) in ((), shape[1:]):
            values[name] = np.broadcast_to(given[name], shape)
        else:
            raise ValueError(f"{name} takes {int(np.prod(shape[1:]))} value(s), not {given[name]}.")
    slopes = [values["coefficients"]] if x.names else []
    mean = np.column_stack([values["intercept"], *slopes]) @ x.matrix.T
    respondents = rng.normal(mean, values["area_sd"][:, None])
    response = rng.normal(
        values["response_intercept"][:, None], values["response_sd"][:, None], mean.shape
    )
    return values | model._complete(values, respondents, response, rng)


def _draw_truth(model: "Shift", counts: Counts, x: Covariates, given: Values, rng: Any) -> Values:
    """One draw from the prior, updated by `overall` (by rejection) if there is one."""
    size = int(np.clip(500_000 // len(counts), 1, 2000)) if model.overall else 1
    for _ in range(_MOST_ROUNDS):
        drawn, kept = _draw_prior(model, x, given, size, rng), np.ones(1, dtype=bool)
        if model.overall:
            miss = (drawn["p"] @ area_weights(counts) - model.overall[0]) / model.overall[1]
            kept = miss**2 / 2 < rng.standard_exponential(size)
        if kept.any():
            return {name: values[kept.argmax()] for name, values in drawn.items()}
    raise ValueError(f"These priors and hyperparameters never gave overall={model.overall}.")


def simulate(model: "Shift", design: Any, given: Values, seed: Any) -> Simulation:
    """`Shift.simulate`, with the hyperparameters checked."""
    rng = np.random.default_rng(seed)
    if isinstance(design, list | tuple | np.ndarray):
        areas = np.arange(1, len(design) + 1)
        design = Counts({"area": areas, "sampled": design, "responded": 0, "positive": 0})
    counts = model.prepare(design)
    x = Covariates.of(model.formula, counts)
    truth = _draw_truth(model, counts, x, given, rng)

    responded = rng.binomial(counts.sampled, truth["response_rate"])
    seen = {"responded": responded}
    seen["positive"] = rng.binomial(responded, expit(truth["respondent_log_odds"]))
    if counts.followed_up is not None:
        reached = seen["followed_up"] = np.minimum(counts.followed_up, counts.sampled - responded)
        seen["followed_up_positive"] = rng.binomial(reached, expit(truth["nonrespondent_log_odds"]))
    data = access.with_counts(counts, **seen)

    dims = {name: ("area",) * np.ndim(values) for name, values in truth.items()}
    dims["coefficients"] = ("covariate",)
    drawn = xr.Dataset({name: (dims[name], values) for name, values in truth.items()})
    drawn = drawn.expand_dims(["chain", "draw"])
    everything = drawn.merge(model.derive(data, drawn, rng)).squeeze(["chain", "draw"])
    coords = {"area": coordinate(counts.areas), **({"covariate": x.names} if x.names else {})}
    return Simulation(data, everything.assign_coords(coords))


def random_cells(
    sampled: Any, design: Any, outcome: Any, response: Any, _: Any, rng: Any, size: Any
) -> np.ndarray:
    """The counts of new areas, from the collapsed model's parameters."""
    outcome, response = np.ravel(outcome), np.ravel(response)
    rate = expit(rng.normal(np.log(response[0]), response[1], len(sampled)))
    responded = rng.binomial(sampled, rate)
    share = expit(rng.normal(design @ np.log(outcome[:-1]), outcome[-1]))
    positive = rng.binomial(responded, share)
    return np.column_stack([positive, responded - positive, sampled - responded])
