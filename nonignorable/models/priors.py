"""Priors as plain, checked data: a distribution's name and its numbers."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import logodds
from pytensor.compile import Mode

from nonignorable.common.errors import unknown
from nonignorable.common.threads import EXCLUSIVE
from nonignorable.models.pc_share import PCShare
from nonignorable.models.uniform_shrinkage import UniformShrinkage

UNCOMPILED = Mode(linker="py", optimizer="fast_compile")
"""For small graphs. PyTensor's FAST_COMPILE first builds a C module, which takes a second."""

_FROM_PYMC = (
    *("Beta", "Cauchy", "Exponential", "Gamma", "HalfCauchy", "HalfNormal", "HalfStudentT"),
    *("InverseGamma", "Kumaraswamy", "Laplace", "Logistic", "LogitNormal", "LogNormal", "Normal"),
    *("Pareto", "StudentT", "Triangular", "TruncatedNormal", "Uniform", "Weibull"),
)
_DISTRIBUTIONS = {name: getattr(pm, name) for name in _FROM_PYMC}
_DISTRIBUTIONS |= {"UniformShrinkage": UniformShrinkage, "PCShare": PCShare}


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A prior distribution.

    Parameters
    ----------
    distribution
        The name of one of PyMC's common continuous distributions, or ``"UniformShrinkage"``,
        whose density is ``scale / (scale + t)**2``, or ``"PCShare"``, which gives
        ``spatial_share`` the probability ``prob`` of lying under ``below``.
    **parameters
        Numbers, under PyMC's names for them.

    Examples
    --------
    >>> Prior("Beta", alpha=2, beta=8)
    Beta(alpha=2, beta=8)
    """

    distribution: str
    _parameters: tuple[tuple[str, float], ...]
    _map: Any = None  # The neighbours on which a PCShare depends. Its model supplies them.

    def __init__(self, distribution: str, **parameters: float) -> None:
        if distribution not in _DISTRIBUTIONS:
            raise ValueError(unknown("distribution", distribution, _DISTRIBUTIONS))
        for name, value in parameters.items():
            if not isinstance(value, int | float | np.integer | np.floating) or np.isnan(value):
                raise ValueError(f"{distribution}'s {name} must be a number, not {value!r}.")
        object.__setattr__(self, "distribution", distribution)
        object.__setattr__(self, "_parameters", tuple((k, float(v)) for k, v in parameters.items()))

    @property
    def parameters(self) -> dict[str, float]:
        """The distribution's parameters."""
        return dict(self._parameters)

    @property
    def _arguments(self) -> dict[str, Any]:
        return self.parameters | ({"neighbours": self._map} if self._map else {})

    def variable(self, name: str, dims: str | tuple[str, ...] | None = None) -> Any:
        """Declare a variable with this prior in the enclosing PyMC model."""
        # PyMC derives LogitNormal from a normal, and so does not know its range.
        unit = {"default_transform": logodds} if self.distribution == "LogitNormal" else {}
        return _DISTRIBUTIONS[self.distribution](name, **self._arguments, dims=dims, **unit)

    def __repr__(self) -> str:
        numbers = (f"{name}={value!r}".removesuffix(".0") for name, value in self._parameters)
        return f"{self.distribution}({', '.join(numbers)})"


def given_map(prior: Prior, neighbours: Any) -> Prior:
    """The same prior, worked out for these neighbours if it depends on a map."""
    if prior.distribution == "PCShare":
        prior = Prior(prior.distribution, **prior.parameters)
        object.__setattr__(prior, "_map", neighbours)
    return prior


def draw_prior(prior: Prior, rng: np.random.Generator, size: int = 1) -> np.ndarray:
    """Draw `size` values."""
    with EXCLUSIVE:
        function, generator = _sampler(prior)
        generator.set_value(np.random.default_rng(rng.integers(2**32)))
        return function(size)


@lru_cache(256)
def _sampler(prior: Prior) -> tuple[Any, Any]:
    """A function from a size to draws, and the shared generator that it draws with."""
    size, generator = pt.lscalar(), pytensor.shared(np.random.default_rng(0))
    draws = _DISTRIBUTIONS[prior.distribution].dist(**prior._arguments, size=size, rng=generator)
    return pytensor.function([size], draws, mode=UNCOMPILED), generator


@lru_cache(256)
def support(prior: Prior) -> tuple[float, float]:
    """The ends of the range of values. Working them out also proves the parameters valid."""
    try:
        with pm.Model(model=None) as model:
            variable = prior.variable("prior")
        density = model.logp().eval(model.initial_point(), mode=UNCOMPILED)
        if not np.isfinite(density):
            raise ValueError("its parameters are out of range")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{prior!r} is not a usable prior: {error}".splitlines()[0]) from error
    transform = model.rvs_to_transforms[variable]
    if transform is None:
        return -np.inf, np.inf
    ends = transform.backward(pt.as_tensor(np.array([-np.inf, np.inf])), *variable.owner.inputs)
    low, high = sorted(ends.eval(mode=UNCOMPILED))
    return float(low), float(high)


def as_prior(given: object) -> Prior:
    """Accept a Prior, or its printed form such as ``"Beta(alpha=2, beta=8)"``. No code is run."""
    if isinstance(given, Prior):
        return given
    if isinstance(given, str):
        try:
            call = ast.parse(given.strip(), mode="eval").body
            if isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and not call.args:
                values = {str(word.arg): float(ast.unparse(word.value)) for word in call.keywords}
            else:
                raise ValueError(given)
        except (SyntaxError, ValueError):
            pass
        else:
            return Prior(call.func.id, **values)
    raise ValueError(
        f"{given!r} is not a prior. Write one as ni.Prior('Beta', alpha=2, beta=8), or as the "
        "text 'Beta(alpha=2, beta=8)'. To fix a value instead, give fit hyperparameters={...}."
    )


def checked_values(
    defaults: Mapping[str, Prior], values: Mapping[str, Any] | None
) -> dict[str, Any]:
    """Check hyperparameter values given by hand against their names and ranges."""
    checked = {}
    for name, given in (values or {}).items():
        if name not in defaults:
            raise ValueError(unknown("hyperparameter", name, defaults))
        try:
            value = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be fixed at a number, not {given!r}.") from None
        low, high = support(defaults[name])
        if not ((low < value) & (value < high)).all():
            raise ValueError(f"{name} must lie strictly between {low:g} and {high:g}: {given}.")
        checked[name] = value.tolist()
    return checked


class Priors(Mapping[str, Prior]):
    """A model's priors by name: its defaults, with the user's choices checked and laid over."""

    def __init__(self, defaults: Mapping[str, Prior], chosen: Mapping[str, object]) -> None:
        self._priors = dict(defaults)
        self.chosen = {name: as_prior(given) for name, given in chosen.items() if name in defaults}
        for name, given in chosen.items():
            if name not in defaults:
                raise ValueError(unknown("prior named", name, defaults))
            prior = self._priors[name] = given_map(as_prior(given), defaults[name]._map)
            if prior != defaults[name]:
                (low, high), (least, most) = support(prior), support(defaults[name])
                if low < least or high > most:
                    raise ValueError(
                        f"{name} lies between {least:g} and {most:g}, but {prior!r} runs from "
                        f"{low:g} to {high:g}. Choose a prior that stays in range."
                    )

    def __getitem__(self, name: str) -> Prior:
        return self._priors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)

    def __hash__(self) -> int:
        return hash(frozenset(self.items()))

    def __repr__(self) -> str:
        return repr(self._priors)
