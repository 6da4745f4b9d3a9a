"""Models by name. The command line, saved files and the shared tests all follow this."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nonignorable.common.errors import unknown

if TYPE_CHECKING:
    from nonignorable.models.base import Model

BUILT_IN = {
    "ignorable": "counts.ignorable.Ignorable",
    "stasny": "counts.stasny.Stasny",
    "expansion": "counts.expansion.Expansion",
    "shift": "counts.shift.Shift",
    "multilevel": "records.multilevel.Multilevel",
    "homogeneous-selection": "records.homogeneous_selection.HomogeneousSelection",
    "heterogeneous-selection": "records.heterogeneous_selection.HeterogeneousSelection",
    "spline-selection": "records.spline_selection.SplineSelection",
    "robust-propensity": "records.robust_propensity.RobustPropensity",
    "repeated": "counts.repeated.Repeated",
    "fay-herriot": "estimates.fay_herriot.FayHerriot",
}

_added: dict[str, type["Model"]] = {}


def names() -> list[str]:
    """The names of the registered models."""
    return [*BUILT_IN, *_added]


def get(name: str) -> type["Model"]:
    """The model class registered under `name`."""
    if name in _added:
        return _added[name]
    plain = name.casefold().replace("_", "").replace("-", "")
    for known, place in BUILT_IN.items():
        if plain == known.replace("-", ""):
            module, attribute = place.rsplit(".", 1)
            return getattr(import_module(f"nonignorable.models.{module}"), attribute)
    raise ValueError(unknown("model", name, names()))


def register[M: "Model"](model: type[M]) -> type[M]:
    """Add your own model class under its `name`, so that saved fits of it open whole."""
    name = vars(model).get("name")
    if not isinstance(name, str) or name in BUILT_IN:
        raise ValueError(f"Give {model.__name__} a `name` of its own before registering it.")
    _added[name] = model
    return model


def as_model(model: Any) -> "Model":
    """A model, from itself or from its name."""
    from nonignorable.models.base import Model

    if isinstance(model, str):
        return get(model)()
    if not isinstance(model, Model):
        raise TypeError(
            f"The first argument must be a model, such as ni.models.Stasny(), not {model!r}."
        )
    return model
