"""Data sets that a model could have produced in place of the real one."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
from pytensor.compile import Mode
from pytensor.graph.traversal import ancestors

from nonignorable.analysis.leave_out import take
from nonignorable.classical.periods import Panel
from nonignorable.data import access
from nonignorable.data.counts import Counts
from nonignorable.data.units import Data
from nonignorable.inference.idata import all_draws
from nonignorable.inference.result import Fit
from nonignorable.models.base import Model, Values
from nonignorable.models.priors import support


def _draws(fit: Fit, names: list[str], size: int) -> list[Values]:
    """Evenly spaced draws of the named variables. Past the number there are, they repeat."""
    draws = all_draws(fit.idata)
    total = draws.sizes["chain"] * draws.sizes["draw"]
    picked = take(draws, np.arange(size) * total // size)
    arrays = {name: picked[name].transpose("chain", "draw", ...).values[0] for name in names}
    return [{name: values[at] for name, values in arrays.items()} for at in range(size)]


def from_prior(
    model: Model, data: Data, fixed: Values, size: int, rng: np.random.Generator
) -> Iterator[Data]:
    """`simulate` is used rather than PyMC's forward sampling, which cannot see a potential."""
    for own in rng.spawn(size):
        yield model.simulate(data, hyperparameters=fixed, seed=own).data


def of_new_areas(fit: Fit, size: int, rng: np.random.Generator) -> Iterator[Data]:
    """Areas like the real ones in design, with fresh parameters from the fitted hierarchy."""
    available = all_draws(fit.idata)
    ranges = {name: support(p) for name, p in fit.model.priors.items() if name in available}
    for values, own in zip(_draws(fit, list(ranges), size), rng.spawn(size), strict=True):
        # A draw can round to the very end of its range, which `simulate` refuses.
        inside = {
            name: np.clip(values[name], np.nextafter(low, high), np.nextafter(high, low))
            for name, (low, high) in ranges.items()
        }
        yield fit.model.simulate(fit.data, hyperparameters=inside, seed=own).data


def limits_of_new_areas(fit: Fit) -> list[str]:
    """Where `of_new_areas` falls short of the posterior: it passes on hyperparameters alone."""
    if not fit.model.priors:
        return ["The model pools nothing, so its new areas come from the prior alone."]
    declared = fit.model.build(fit.data)
    passed = {*ancestors([declared[name] for name in fit.model.priors if name in declared])}
    dims = declared.named_vars_to_dims
    if all(v in passed or "area" in dims.get(v.name, ()) for v in declared.free_RVs):
        return []
    return [
        "Only the hyperparameters come from the posterior. The other parameters that areas share "
        f"are set as in {type(fit.model).__name__}.simulate, so this check is approximate."
    ]


def of_same_areas(fit: Fit, size: int, rng: np.random.Generator) -> Iterator[Data]:
    """The same areas surveyed again.

    Every parameter is held at its draw, so a potential that is part of the prior plays no part.
    """
    counts = fit.data
    declared = fit.model.build(counts)
    observed = {variable.name: variable for variable in declared.observed_RVs}
    outcome = observed.get("counts", observed.get("positive"))
    available = all_draws(fit.idata)
    held = [v for v in (*declared.free_RVs, *declared.deterministics) if v.name in available]
    # A parameter with no draws would be taken from its prior, in silence.
    loose = {*declared.free_RVs} - {*held}
    if not isinstance(counts, Counts) or outcome is None or loose & {*ancestors([outcome], held)}:
        raise ValueError(
            f"The areas of {type(fit.model).__name__} cannot be surveyed again: that needs a model "
            "of counts, with draws of every parameter. Use new_areas=True."
        )
    draw = pm.compile(
        held,
        outcome,
        random_seed=int(rng.integers(2**32)),
        mode=Mode(linker="py", optimizer=None),
        on_unused_input="ignore",
    )
    rows = ... if counts.period is None else Panel(counts).cells
    if counts.categories is None:
        counts = access.without_roles(counts, "followed_up", "followed_up_positive")
    for values in _draws(fit, [variable.name for variable in held], size):
        drawn = draw(*map(np.asarray, values.values()))[rows]
        if counts.categories is not None:
            late = {} if counts.followed_up is None else {"followed_up_answers": 0 * counts.answers}
            yield access.with_counts(counts, answers=drawn[:, :-1], **late)
        elif drawn.ndim == 1:
            yield access.with_counts(counts, positive=drawn)
        else:
            yield access.with_counts(
                counts, positive=drawn[:, 0], responded=drawn[:, 0] + drawn[:, 1]
            )
