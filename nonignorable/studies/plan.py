"""What a study is to do, checked before any time is spent, and the seeds it uses."""

import hashlib
import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from nonignorable.common.errors import unknown
from nonignorable.inference import fitting
from nonignorable.inference.storage import is_graph, model_spec
from nonignorable.models import registry, traits
from nonignorable.models.base import Model, Simulation
from nonignorable.models.priors import checked_values

type Scenario = Callable[[int], Simulation]

_SET_BY_THE_RUNNER = ("model", "data", "seed", "cores", "progress")


@dataclass(frozen=True)
class Fitted:
    """A model and the keywords with which it is fitted."""

    model: Model
    settings: dict[str, Any]

    def __call__(self, simulation: Simulation, seed: int, prob: float) -> Any:
        return fitting.fit(self.model, simulation.data, seed=seed, progress=False, **self.settings)

    def describe(self) -> dict[str, Any]:
        """What must not change while a study is resumed, as plain data."""
        spec = model_spec(self.model)
        options = {
            name: f"the graph with digest {_digest(value).hex()[:16]}" if is_graph(value) else value
            for name, value in spec["options"].items()
        }
        before = traits.before(type(self.model), options)
        chosen = [
            field.name
            for field in fields(self.model)
            if field.name in options
            and repr(getattr(self.model, field.name)) != repr(before.get(field.name, field.default))
        ]
        described = {"name": spec["name"], "options": options, "priors": spec["priors"]}
        described |= {"chosen": chosen} if chosen else {}
        return json.loads(json.dumps({**described, "settings": self.settings}, default=_plain))


@dataclass(frozen=True)
class Estimator:
    """A function of the data, and the keywords that it asks the runner for."""

    function: Callable[..., Any]
    wants: tuple[str, ...]

    def __call__(self, simulation: Simulation, seed: int, prob: float) -> Any:
        offered = {"seed": seed, "prob": prob, "simulation": simulation}
        return self.function(simulation.data, **{name: offered[name] for name in self.wants})

    def describe(self) -> dict[str, Any]:
        """Code has no lasting description, so a resumed study checks its answers instead."""
        return {"name": "estimator"}


@dataclass(frozen=True)
class Plan:
    """All that a worker needs. `variables` of None means all that the truth and a fit share."""

    scenarios: dict[str, Scenario]
    methods: dict[str, Fitted | Estimator]
    seed: int
    variables: tuple[str, ...] | None
    prob: float
    kind: str
    rank_draws: int | None = None

    def seed_for(self, *key: str | int) -> int:
        """A seed that follows from names alone, not from the order or the place of the work."""
        return int.from_bytes(_digest([self.seed, *key])[:4], "big")

    def simulate(self, scenario: str, replicate: int) -> Simulation:
        """One replicate's data and truth."""
        simulation = self.scenarios[scenario](self.seed_for(scenario, replicate))
        if not isinstance(simulation, Simulation):
            raise TypeError(
                f"The scenario {scenario!r} must return ni.models.Simulation(data, truth), not "
                f"{type(simulation).__name__}."
            )
        for name in self.variables or ():
            if name not in simulation.truth.data_vars:
                raise ValueError(unknown("true value named", name, simulation.truth.data_vars))
        return simulation

    def describe(self) -> dict[str, Any]:
        """The settings that every result in a study shares."""
        variables = None if self.variables is None else sorted(self.variables)
        shared = {name: getattr(self, name) for name in ("seed", "prob", "kind", "rank_draws")}
        return {"var": variables, **shared}


def _digest(plain: Any) -> bytes:
    return hashlib.sha256(json.dumps(plain).encode()).digest()


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return getattr(value, "__qualname__", None) or repr(value)


def as_variables(var: str | Sequence[str]) -> tuple[str, ...]:
    """The names of the variables to score."""
    variables = (var,) if isinstance(var, str) else tuple(dict.fromkeys(var))
    if not variables:
        raise ValueError("var must name at least one variable.")
    return variables


def _named(what: str, given: Mapping[Any, Any]) -> None:
    if not given:
        raise ValueError(f"A study needs at least one {what}.")
    for name in given:
        if not isinstance(name, str):
            raise TypeError(f"Name each {what} with text, not with {name!r}.")


def as_scenarios(given: Any) -> dict[str, Scenario]:
    """Scenarios by name, from a mapping or from a single function."""
    scenarios = dict(given) if isinstance(given, Mapping) else {"scenario": given}
    _named("scenario", scenarios)
    for name, scenario in scenarios.items():
        if not callable(scenario):
            raise TypeError(
                f"The scenario {name!r} must be a function of a seed, such as "
                f"lambda seed: model.simulate(design, seed=seed), not {type(scenario).__name__}."
            )
    return scenarios


def as_methods(given: Any, settings: Mapping[str, Any] | None) -> dict[str, Fitted | Estimator]:
    """Methods by name, from a mapping, a list or a single method."""
    if not isinstance(given, Mapping):
        several = isinstance(given, list | tuple) and not _is_pair(given)
        named = {}
        for item in given if several else [given]:
            name = _own_name(_as_method(item, settings or {}))
            if name in named:
                raise ValueError(f"Two methods are called {name!r}. Name them in a dict.")
            named[name] = item
        given = named
    _named("method", given)
    return {name: _as_method(item, settings or {}) for name, item in given.items()}


def _is_pair(item: Any) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2 and isinstance(item[1], Mapping)


def _own_name(method: Fitted | Estimator) -> str:
    if isinstance(method, Fitted):
        return str(model_spec(method.model)["name"]).removeprefix("custom:")
    return str(getattr(method.function, "__name__", "estimator"))


def _as_method(item: Any, shared: Mapping[str, Any]) -> Fitted | Estimator:
    pair: Any = item if _is_pair(item) else (item, {})
    model, own = pair
    if isinstance(model, str):
        model = registry.get(model)()
    if isinstance(model, Model):
        return Fitted(model, _fit_settings(model, {**shared, **own}))
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"Give a model, not its class: write {model.__name__}().")
    if not callable(model):
        raise TypeError(
            "A method must be a model, a pair of a model and a dict of keywords for ni.fit, or a "
            f"function of the data, not {item!r}."
        )
    function = partial(model, **own) if own else model
    bound = getattr(function, "keywords", {})
    takes = list(inspect.signature(function).parameters)[1:]
    wants = (name for name in ("seed", "prob", "simulation") if name in takes and name not in bound)
    return Estimator(function, tuple(wants))


def _fit_settings(model: Model, given: Mapping[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(fitting.fit).parameters
    settings = {k: v.default for k, v in parameters.items() if k not in _SET_BY_THE_RUNNER}
    for name in given:
        if name in _SET_BY_THE_RUNNER:
            raise ValueError(f"The study sets each fit's {name}: leave it out of the settings.")
        if name not in settings:
            raise ValueError(unknown("fit setting", name, settings))
    settings |= given
    settings["hyperparameters"] = checked_values(
        model.default_priors(), settings["hyperparameters"]
    )
    fitting.check_settings({**settings, "seed": 0, "cores": 1})
    return settings
