"""The models. Each is a small frozen record that declares a PyMC model."""

from importlib import import_module as _import_module
from typing import Any as _Any

from nonignorable.models.registry import BUILT_IN as _BUILT_IN
from nonignorable.models.registry import get, names, register

_PLACES = ["base.Model", "base.CollapsibleModel", "base.Simulation", *_BUILT_IN.values()]
_MODULE_OF = dict(place.rsplit(".", 1)[::-1] for place in _PLACES)

__all__ = ["get", "names", "register", *_MODULE_OF]


def __getattr__(name: str) -> _Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
