"""Hyperparameters in the estimates' own units, which may be dollars or millionths.

The optimiser and the samplers expect values near 1, so each variable is measured in its prior's
scale. The prior's numbers are data, so that tables of any scale share one compiled density.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from nonignorable.models.priors import Prior


class _Standard(Transform):
    name = "standard"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - inputs[-2]) / inputs[-1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + inputs[-1] * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(inputs[-1]) + pt.zeros_like(value)


class _RelativeLog(Transform):
    name = "relativelog"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(value / inputs[-1])

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-1] * pt.exp(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(inputs[-1]) + value


# In each of these, PyMC's last parameter is the scale.
_TRANSFORMS = {"Normal": _Standard(), "HalfNormal": _RelativeLog(), "Exponential": _RelativeLog()}


def in_own_units(prior: Prior, name: str, dims: str | None) -> Any:
    """Declare a variable with this prior in the enclosing PyMC model."""
    if prior.distribution not in _TRANSFORMS:
        return prior.variable(name, dims)
    numbers = {key: pytensor.shared(np.array(value)) for key, value in prior.parameters.items()}
    transform = _TRANSFORMS[prior.distribution]
    return getattr(pm, prior.distribution)(name, **numbers, dims=dims, default_transform=transform)
