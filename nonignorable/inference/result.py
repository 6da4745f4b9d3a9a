"""A fitted model: its draws, diagnostics and summaries."""

from dataclasses import asdict, dataclass
from functools import cache
from html import escape
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nonignorable.common.errors import unknown
from nonignorable.common.files import PathLike
from nonignorable.common.text import visible
from nonignorable.common.version import __version__
from nonignorable.data.units import Data
from nonignorable.inference import storage
from nonignorable.inference.diagnostics import Diagnostics, warn_if_failed
from nonignorable.inference.idata import all_draws
from nonignorable.inference.optimum import Optimum
from nonignorable.inference.summary import summarise
from nonignorable.models import traits
from nonignorable.models.base import Model


@cache
def _installed_versions() -> dict[str, str]:
    return {name: version(name) for name in ("pymc", "pytensor", "nutpie", "numba", "numpy")}


def library_versions() -> dict[str, str]:
    """The versions on which the exact draws depend."""
    return {"nonignorable": __version__, **_installed_versions()}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """What `fit` and `load` return.

    Attributes
    ----------
    model, data
        What was fitted, and to what.
    idata
        The draws, as ArviZ takes them. Fixed hyperparameters are in ``constant_data``.
    diagnostics
        The checks on the draws.
    settings
        The keywords with which ``ni.fit(fit.model, fit.data, **fit.settings)`` repeats the fit.
    sampler
        The sampler that ran: ``"nuts"``, ``"metropolis"`` or ``"exact"``.
    optimum
        The empirical Bayes estimate, or None.
    notes
        What a reader of the results should know.
    versions
        The versions of the libraries that made the draws.
    """

    model: Model
    data: Data
    idata: xr.DataTree
    diagnostics: Diagnostics
    settings: dict[str, Any]
    sampler: str
    optimum: Optimum | None
    notes: tuple[str, ...]
    versions: dict[str, str]

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """Each hyperparameter's fixed or estimated value, or else its posterior median.

        The median, since a concentration's posterior often has no mean.
        """
        draws = all_draws(self.idata, benchmarked=True)
        names = [name for name in self.model.priors if name in draws]
        return {name: np.median(draws[name].values, axis=(0, 1)).tolist() for name in names}

    def summary(
        self, var: str | None = None, prob: float = 0.95, kind: str = "eti"
    ) -> pd.DataFrame:
        """Summarise a variable, by area in input order if it has one value for each.

        Parameters
        ----------
        var
            ``"p"`` (the underlying proportion), ``"p_sample"`` (among everyone sampled),
            ``"p_population"``, ``"response_rate"``, or any other variable in the posterior.
            By default ``"p"``, or else ``"mean_sample"`` or ``"area_mean"`` for a mean.
        prob
            The interval's probability.
        kind
            ``"eti"`` for equal-tailed intervals, or ``"hdi"`` for highest-density ones.

        Returns
        -------
        pandas.DataFrame
            ``direct`` (from the area's own respondents, where that applies), the posterior
            ``mean`` and ``sd``, the interval ``lower`` to ``upper``, ``cv`` (sd over mean),
            ``unsampled`` (a pure prediction), and ``diagnostics_ok``.
        """
        table = tabulate(self, var, prob, kind)
        warn_if_failed(self.diagnostics)
        return table

    def save(self, path: PathLike) -> None:
        """Write the whole fit to one netCDF file. If that fails, an existing file is untouched."""
        record = {
            "diagnostics": asdict(self.diagnostics),
            "optimum": asdict(self.optimum) if self.optimum else None,
            **{name: getattr(self, name) for name in ("settings", "sampler", "notes", "versions")},
        }
        storage.write(path, self.model, self.data, self.idata, record)

    def _preview(self) -> pd.DataFrame | None:
        if traits.headline(self.model) not in self.idata["posterior"]:
            return None
        table = tabulate(self, None).drop(columns="diagnostics_ok")
        return table[[name for name in table if table[name].dtype != bool or table[name].any()]]

    def __repr__(self) -> str:
        lines = [heading(self), repr(self.data), repr(self.diagnostics), *remarks(self)]
        if (table := self._preview()) is not None:
            shown = table.to_string(max_rows=20, float_format="{:.3f}".format, na_rep="")
            lines += [f"{traits.headline(self.model)}, with 95% equal-tailed intervals:", shown]
        return visible("\n".join(lines), keep="\n")

    def _repr_html_(self) -> str:
        colour = "#009e73" if self.diagnostics.ok else "#d55e00"
        style = f"border-left:4px solid {colour};padding-left:.6em;white-space:pre-wrap"
        parts = [
            f"<p><strong>{escape(heading(self))}</strong><br>{escape(repr(self.data))}</p>",
            f'<p style="{style}">{escape(repr(self.diagnostics))}</p>',
            *(f"<p>{escape(remark)}</p>" for remark in remarks(self)),
        ]
        if (table := self._preview()) is not None:
            shown = table.to_html(max_rows=20, float_format="{:.3f}".format, na_rep="", border=0)
            name = traits.headline(self.model)
            parts += [f"<p><code>{name}</code>, with 95% equal-tailed intervals:</p>", shown]
        # These classes stop Jupyter from typesetting an area name that has dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def tabulate(fit: Fit, var: str | None, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
    """`Fit.summary`, without its warning."""
    posterior, var = all_draws(fit.idata, benchmarked=True), traits.variable(fit.model, var)
    if var not in posterior.data_vars:
        advice = " It needs population sizes: name their column with population=."
        message = unknown("variable", var, posterior.data_vars)
        raise ValueError(message + advice * (var == "p_population"))
    variable = posterior[var].transpose("chain", "draw", ...)
    draws = variable.values.reshape(variable.shape[0] * variable.shape[1], -1)
    table = summarise(draws, index_of(fit, variable), prob, kind)
    if "area" in variable.dims:
        context = traits.context(fit.model, fit.data, posterior, var)
        if context.index.names == table.index.names:
            context = context.reindex(table.index)
            first = [name for name in context if name == "direct"]
            table = pd.concat([context[first], table, context.drop(columns=first)], axis=1)
    return table.assign(diagnostics_ok=fit.diagnostics.ok)


def index_of(fit: Fit, variable: xr.DataArray) -> pd.Index:
    """An index over the variable's own dimensions, with the areas labelled as typed."""
    axes = [
        fit.data.areas if dim == "area" else pd.Index(variable[dim].values, name=dim)
        for dim in variable.dims[2:]
    ]
    if len(axes) <= 1:
        return axes[0] if axes else pd.Index([variable.name], name="variable")
    grid = np.indices([len(axis) for axis in axes]).reshape(len(axes), -1)
    return pd.MultiIndex.from_arrays(
        [
            axis.get_level_values(level).take(positions)
            for axis, positions in zip(axes, grid, strict=True)
            for level in range(axis.nlevels)
        ]
    )


def heading(fit: Fit) -> str:
    """What was fitted and how, in a line."""
    how = "empirical Bayes" if fit.settings["method"] == "eb" else "full Bayes"
    sizes = fit.idata["posterior"].sizes
    return (
        f"{type(fit.model).__name__} by {how}: {sizes['chain']} chains of {sizes['draw']:,} "
        f"{fit.sampler} draws, seed {fit.settings['seed']}"
    )


def remarks(fit: Fit) -> list[str]:
    """The assumption and the notes, a line each."""
    return [f"Assumption: {fit.model.assumption}", *(f"Note: {note}" for note in fit.notes)]


def load(path: PathLike) -> Fit:
    """Open a fit written by `Fit.save`, in this or any earlier release. No code in it is run."""
    model, data, idata, record = storage.read(path)
    with storage.reading(path):
        optimum = record["optimum"]
        return Fit(
            model=model,
            data=data,
            idata=idata,
            diagnostics=Diagnostics(**storage.with_tuples(record["diagnostics"])),
            settings=record["settings"],
            sampler=record["sampler"],
            optimum=Optimum(**storage.with_tuples(optimum)) if optimum else None,
            notes=tuple(record["notes"]),
            versions=record["versions"],
        )
