"""The saved-fit file: ArviZ's groups, the user's table, and a JSON record, in one netCDF file.

docs/saved-fits.md describes the format. To change it, raise FORMAT and migrate older files here.
"""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from nonignorable.common.errors import DataError, DataWarning, warn
from nonignorable.common.files import PathLike, replacing
from nonignorable.common.version import __version__
from nonignorable.data import access
from nonignorable.data.counts import Counts
from nonignorable.data.effective import EffectiveCounts
from nonignorable.data.estimates import Estimates
from nonignorable.data.neighbours import Neighbours, from_plain, to_plain
from nonignorable.data.table import checked
from nonignorable.data.units import Data, Units
from nonignorable.inference.stored_frame import dataset_to_frame, frame_to_dataset
from nonignorable.models import registry, traits
from nonignorable.models.base import Model
from nonignorable.models.priors import Prior

FORMAT = 1

_KINDS: dict[str, Any] = {
    "counts": Counts,
    "units": Units,
    "estimates": Estimates,
    "effective_counts": EffectiveCounts,
}
_TABLE = "input_table"
_GRAPH = "nonignorable_neighbours"


@dataclass(frozen=True)
class UnregisteredModel(Model):
    """Stands in for a user's own model in a loaded fit, so that its draws can still be read."""

    spec: Mapping[str, Any] = field(default_factory=dict)

    name = "unregistered"

    def __post_init__(self) -> None:
        object.__setattr__(self, "assumption", self.spec["assumption"])
        super().__post_init__()

    def default_priors(self) -> dict[str, Prior]:
        return _priors(self.spec)

    def build(self, data: Any) -> pm.Model:
        raise ValueError(f"Register the model {self.spec['name']!r} and load the fit again.")


def with_tuples(record: Mapping[str, Any]) -> dict[str, Any]:
    """JSON has no tuples: turn the lists of a record back into them."""

    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    return {name: frozen(value) for name, value in record.items()}


def model_spec(model: Model) -> Mapping[str, Any]:
    """Every option and prior of a model, defaults included, as plain data."""
    if isinstance(model, UnregisteredModel):
        return model.spec
    own_name = vars(type(model)).get("name")
    # A subclass must never be reopened as the built-in model whose name it inherited or took.
    if own_name is None or (
        own_name in registry.BUILT_IN and registry.get(own_name) is not type(model)
    ):
        own_name = f"custom:{type(model).__name__}"
    options = {f.name: getattr(model, f.name) for f in fields(model) if f.name != "priors"}
    return {
        "name": own_name,
        "assumption": model.assumption,
        "options": {
            name: {_GRAPH: to_plain(value)} if isinstance(value, Neighbours) else value
            for name, value in options.items()
        },
        "priors": {
            name: {"distribution": prior.distribution, "parameters": prior.parameters}
            for name, prior in model.priors.items()
        },
    }


def is_graph(option: Any) -> bool:
    """Whether an option in a `model_spec` stands for `Neighbours`."""
    return isinstance(option, dict) and _GRAPH in option


def _priors(spec: Mapping[str, Any]) -> dict[str, Prior]:
    return {k: Prior(v["distribution"], **v["parameters"]) for k, v in spec["priors"].items()}


def _model(spec: Mapping[str, Any], data: Any) -> Model:
    if spec["name"] in registry.names():
        options = {
            name: from_plain(value[_GRAPH]) if is_graph(value) else value
            for name, value in with_tuples(spec["options"]).items()
        }
        kind = registry.get(spec["name"])
        return kind(**{**traits.before(kind, options, data), **options}, priors=_priors(spec))
    warn(
        f"The model {spec['name']!r} is not registered here. The draws and summaries work; to "
        "refit it, pass its class to ni.models.register before loading.",
        DataWarning,
    )
    return UnregisteredModel(spec)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"A model's options must be plain data to be saved, and {value!r} is not.")


def write(
    path: PathLike, model: Model, data: Data, idata: xr.DataTree, record: Mapping[str, Any]
) -> None:
    """Write a fit atomically."""
    kind = [name for name, each in _KINDS.items() if isinstance(data, each)][-1]
    described = {"kind": kind, "options": access.options(data), "notes": data.notes}
    whole = {**record, "model": model_spec(model), "data": described}
    tree = idata.copy()
    tree[_TABLE] = xr.DataTree(frame_to_dataset(access.frame(data)))
    tree.attrs = {
        **idata.attrs,
        "nonignorable_format": FORMAT,
        "nonignorable_record": json.dumps(whole, default=_plain),
    }
    encoding = {
        # A checksum makes damaged draws an error on reading, not wrong numbers.
        node.path: {
            name: {"fletcher32": True}
            for name, variable in node.data_vars.items()
            if variable.dtype.kind in "fiub" and variable.ndim and variable.size
        }
        for node in tree.descendants
    }
    with replacing(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn whatever a damaged file makes the libraries raise into one clear error."""
    try:
        yield
    except DataError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise DataError(
            f"{os.fspath(path)!r} is truncated, damaged, or not a saved fit ({error}). "
            "Copy it again from its source, or repeat the fit."
        ) from error


def read(path: PathLike) -> tuple[Model, Data, xr.DataTree, dict[str, Any]]:
    """Read a fit wholly into memory, leaving the file closed."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no saved fit at {os.fspath(path)!r}.")
    with reading(path):
        with xr.open_datatree(file, engine="h5netcdf") as opened:
            found = opened.attrs.get("nonignorable_format")
            if found is None:
                raise DataError(f"{os.fspath(path)!r} is a netCDF file, but not a saved fit.")
            if found > FORMAT:
                raise DataError(
                    f"{os.fspath(path)!r} has format {found}, from a newer release. This one "
                    f"({__version__}) reads formats up to {FORMAT}: upgrade nonignorable."
                )
            groups = {
                node.path: node.to_dataset().load().drop_encoding() for node in opened.subtree
            }
        attributes = groups["/"].attrs
        del attributes["nonignorable_format"]
        record = json.loads(attributes.pop("nonignorable_record"))
        frame = dataset_to_frame(groups.pop(f"/{_TABLE}"))
        data = _KINDS[record["data"]["kind"]](checked(frame), **record["data"]["options"])
        data.notes = tuple(record["data"]["notes"])
        return _model(record["model"], data), data, xr.DataTree.from_dict(groups), record
