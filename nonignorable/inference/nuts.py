"""NUTS, through nutpie."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from pytensor.graph import graph_replace

from nonignorable.common.progress import Report
from nonignorable.common.threads import cores
from nonignorable.inference.density import Density

DEFAULTS = {"tune": 600, "target_accept": 0.9}

_STATISTICS = {
    "diverging": "diverging",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "mean_tree_accept": "acceptance_rate",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "step_size": "step_size",
}


def _by_public_compiler(density: Density) -> Any:
    """The same density and coordinates, compiled afresh for every fit."""
    with pm.Model(model=None) as flat:
        point = pm.Flat("point", shape=density.size)
        pairs = zip(density.inputs, density.split(point), strict=True)
        parts = {value: value.type.filter_variable(part) for value, part in pairs}
        pm.Potential("density", graph_replace(density.graph(), parts, strict=False))
    return nutpie.compile_pymc_model(flat, initial_points={"point": density.start})


def _compiled(density: Density) -> Any:
    try:
        from nonignorable.inference import nutpie_adapter

        return nutpie_adapter.compiled(density)
    except (ImportError, AttributeError, TypeError, NotImplementedError) as error:
        logging.getLogger("nonignorable").info("Using nutpie's own compiler: %s", error)
        return _by_public_compiler(density)


def sample(
    density: Density,
    draws: int,
    chains: int,
    options: Mapping[str, Any],
    rng: np.random.Generator,
    report: Report,
) -> tuple[np.ndarray, xr.Dataset]:
    """Return unconstrained points by chain and draw, and the sampler's statistics."""
    report("Compiling", 0.0)
    done = [0.0]

    def note(states: list[Any]) -> None:
        done[0] = sum(s.finished_draws for s in states) / sum(s.total_draws for s in states)

    running = nutpie.sample(
        _compiled(density),
        draws=draws,
        chains=chains,
        cores=min(cores(), chains),
        seed=int(rng.integers(2**63)),
        save_warmup=False,
        progress_bar=False,
        progress_callback=note,
        blocking=False,
        **options,
    )
    trace = None
    try:
        while trace is None:
            with suppress(TimeoutError):
                trace = running.wait(timeout=0.2)
            report("Sampling", done[0])
    except KeyboardInterrupt:
        running.cancel()
        raise
    statistics = {
        ours: (("chain", "draw"), trace["sample_stats"][theirs].values)
        for theirs, ours in _STATISTICS.items()
    }
    return trace["posterior"]["point"].values, xr.Dataset(statistics)
