"""The default prior of a concentration, as a PyMC distribution."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param


class _UniformShrinkageRV(SymbolicRandomVariable):
    name = "uniform_shrinkage"
    extended_signature = "[rng],[size],()->[rng],()"
    _print_name = ("UniformShrinkage", "\\operatorname{UniformShrinkage}")

    @classmethod
    def rv_op(cls, scale: Any, *, size: Any = None, rng: Any = None) -> Any:
        scale, rng, size = pt.as_tensor(scale), normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(scale, ndims_params=cls.ndims_params)
        next_rng, share = pt.random.uniform(size=size, rng=rng, return_next_rng=True)
        draws = scale * share / (1 - share)
        return cls(inputs=[rng, size, scale], outputs=[next_rng, draws])(rng, size, scale)


class UniformShrinkage(PositiveContinuous):
    """Density scale / (scale + t)^2: the shrinkage factor scale / (scale + t) is uniform."""

    rv_type = _UniformShrinkageRV
    rv_op = _UniformShrinkageRV.rv_op

    @classmethod
    def dist(cls, scale: float = 1.0, **options: Any) -> Any:
        return super().dist([pt.as_tensor(scale, dtype="float64")], **options)

    # PyMC calls these two without an instance.
    def support_point(variable: Any, size: Any, scale: Any) -> Any:
        return scale if rv_size_is_none(size) else pt.full(size, scale)

    def logp(value: Any, scale: Any) -> Any:
        density = pt.switch(value < 0, -np.inf, -pt.log(scale) - 2 * pt.log1p(value / scale))
        return check_parameters(density, scale > 0, msg="scale > 0")
