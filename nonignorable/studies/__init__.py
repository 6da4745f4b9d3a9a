"""Simulation studies: simulate, fit several methods, and score them against the truth."""

import sys as _sys
from importlib import import_module as _import_module
from types import ModuleType as _ModuleType
from typing import Any as _Any

_MODULE_OF = {
    "run": "runner",
    "load": "study",
    "Study": "study",
    "calibrate": "calibration",
    "Calibration": "calibration",
    "selection_sample": "selection_sample",
    "synthetic_children": "synthetic_children",
    "synthetic_region": "synthetic_region",
}

__all__ = [*_MODULE_OF]


class _Package(_ModuleType):
    def __setattr__(self, name: str, value: _Any) -> None:
        # Importing a module must not hide the function that shares its name.
        if not (name in _MODULE_OF and isinstance(value, _ModuleType)):
            super().__setattr__(name, value)


_sys.modules[__name__].__class__ = _Package


def __getattr__(name: str) -> _Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
