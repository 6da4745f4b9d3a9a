"""The library's Metropolis step as a step method for `pm.sample`."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars
from pymc.step_methods.arraystep import ArrayStep
from pymc.util import get_value_vars_from_user_vars

from nonignorable.inference import proposal
from nonignorable.inference.density import Density
from nonignorable.inference.metropolis import MOST_DIMENSIONS


class IndependenceMetropolis(ArrayStep):
    """Metropolis steps from a Student-t mixture that is fitted to the posterior beforehand.

    It suits a few continuous variables with a curved or multimodal posterior, such as those of
    a collapsed model. Under `pm.sample` all chains share one proposal, which makes R-hat a weaker
    check than under `fit`.

    Parameters
    ----------
    vars
        The variables to update; by default all. The proposal is learned with any others held at
        their initial values.
    steps
        Metropolis steps for each draw.
    rng
        Seeds the learning of the proposal. `pm.sample` seeds the chains.

    Examples
    --------
    >>> import nonignorable as ni, pymc as pm
    >>> with ni.models.Stasny().collapsed(ni.datasets.ncs()):
    ...     idata = pm.sample(step=ni.IndependenceMetropolis())  # doctest: +SKIP
    """

    name = "independence_metropolis"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"acceptance_rate": (np.float64, [])}

    def __init__(
        self,
        vars: Any = None,
        *,
        steps: int = 3,
        model: pm.Model | None = None,
        rng: Any = 0,
        blocked: bool = True,
        initial_point: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        model = pm.modelcontext(model)
        density = Density(model)
        chosen = density.inputs if vars is None else get_value_vars_from_user_vars(vars, model)
        places = [density.inputs.index(variable) for variable in chosen]
        columns = np.concatenate([np.arange(*density.offsets[at : at + 2]) for at in places])
        if len(columns) > MOST_DIMENSIONS or steps < 1:
            raise ValueError(
                f"IndependenceMetropolis takes at least one step on up to {MOST_DIMENSIONS} "
                f"parameters, not {steps} on {len(columns)}. Use the model's collapsed form."
            )

        def logp(points: np.ndarray) -> np.ndarray:
            whole = np.tile(density.start, (len(points), 1))
            whole[:, columns] = points
            return density.logp(whole)

        self._steps = steps
        learner = proposal.Learner(logp, density.start[columns], np.random.default_rng(rng))
        self._mixture = learner.proposal
        compiled = model.compile_logp(**(compile_kwargs or {}))
        super().__init__(chosen, [compiled], blocked=blocked, rng=rng)

    def astep(self, apoint: RaveledVars, *args: Any) -> tuple[RaveledVars, list[dict[str, float]]]:
        points = np.vstack([apoint.data, self._mixture.draw(self._steps, self.rng)])
        raveled = [RaveledVars(point, apoint.point_map_info) for point in points]
        log_weights = np.array([args[0](x) for x in raveled]) - self._mixture.log_density(points)
        state = accepted = 0
        for at in range(1, len(points)):
            if log_weights[at] + self.rng.standard_exponential() > log_weights[state]:
                state, accepted = at, accepted + 1
        return raveled[state], [{"acceptance_rate": accepted / self._steps}]
