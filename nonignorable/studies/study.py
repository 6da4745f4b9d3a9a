"""The results of a simulation study, and their scores."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import unknown
from nonignorable.common.files import PathLike
from nonignorable.studies import store

_KEYS = ["scenario", "method", "replicate"]
_FIT_COLUMNS = [*_KEYS, "status", "message", "warnings", "rhat", "ess", "divergences"]
_FIT_COLUMNS += ["seconds", "data_seed", "fit_seed"]
_VALUES = ["truth", "estimate", "sd", "lower", "upper"]
_SCORES = ["bias", "absolute_bias", "rmse", "coverage", "width"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study:
    """What `run` and `load` return.

    Attributes
    ----------
    fits
        A row for each scenario, method and replicate. ``status`` is ``"ok"``, ``"failed"`` (the
        diagnostics did) or ``"error"`` (no estimates), and ``message`` says why. ``seconds`` is
        CPU time. ``scenario(data_seed)`` and ``ni.fit(..., seed=fit_seed)`` repeat the fit.
    estimates
        A row for each true value in each fit: ``scenario``, ``method``, ``replicate``, ``var``,
        its labels such as ``area``, then ``truth``, ``estimate``, ``sd``, ``lower``, ``upper``
        and ``diagnostics_ok``.
    prob
        The probability of the intervals.
    """

    fits: pd.DataFrame
    estimates: pd.DataFrame
    prob: float
    _methods: Mapping[str, str]  # The method behind each name in `estimates`.

    def scores(self, by: str | Sequence[str] = ()) -> pd.DataFrame:
        """Score each method in each scenario, over all areas and replicates.

        Fits that failed their diagnostics are scored with the rest.

        Parameters
        ----------
        by
            Further columns of `estimates` to split by, such as ``"area"``. Different variables
            are always kept apart.

        Returns
        -------
        pandas.DataFrame
            The counts of ``replicates``, of those that ``failed`` diagnostics, of those that
            raised ``errors``, and of true values left ``blank`` (without an estimate or an
            interval). Then ``bias``, ``absolute_bias`` (the mean distance from the truth),
            ``rmse``, ``coverage`` and ``width``, each with its Monte Carlo standard error, as in
            ``bias_se``. These take the replicate as the unit, since its areas err together.
        """
        rows = self.estimates
        extra = [by] if isinstance(by, str) else list(by)
        for name in extra:
            if name not in rows.columns:
                raise ValueError(unknown("column of the estimates", name, rows.columns))
        several = ["var"] if rows["var"].nunique() > 1 else []
        keys = list(dict.fromkeys(["scenario", "method", *several, *extra]))
        scored: dict[Any, list[dict[str, Any]]] = {}
        for labels, group in rows.groupby(keys, sort=False, dropna=False):
            row = dict(zip(keys, labels, strict=True)) | _score(group)
            scored.setdefault((labels[0], self._methods[labels[1]]), []).append(row)

        table = []
        for (scenario, method), fits in self.fits.groupby(_KEYS[:2], sort=False):
            counts = {
                "replicates": len(fits),
                "failed": int((fits["status"] == "failed").sum()),
                "errors": int((fits["status"] == "error").sum()),
            }
            nothing = [{"scenario": scenario, "method": method, "blank": 0}]
            table += [row | counts for row in scored.get((scenario, method), nothing)]
        figures = [name + suffix for name in _SCORES for suffix in ("", "_se")]
        columns = ["replicates", "failed", "errors", "blank", *figures]
        # Labels stay as they are, where a gap would turn whole numbers into floats.
        index = pd.MultiIndex.from_arrays(
            [pd.Index([row.get(key) for row in table], dtype=object, name=key) for key in keys]
        )
        return pd.DataFrame(table, columns=columns).set_axis(index)

    def _heading(self) -> str:
        status = self.fits["status"]
        return (
            f"Study of {len(status):,} fits: {(status == 'failed').sum():,} failed diagnostics, "
            f"{(status == 'error').sum():,} raised errors. Intervals are {100 * self.prob:g}%."
        )

    def _preview(self) -> pd.DataFrame:
        table = self.scores()
        hidden = [name for name in ("errors", "blank") if not table[name].any()]
        return table.drop(columns=hidden + [f"{n}_se" for n in _SCORES if n != "coverage"])

    def __repr__(self) -> str:
        shown = self._preview().to_string(max_rows=60, float_format="{:.3f}".format, na_rep="")
        return f"{self._heading()}\n{shown}"

    def _repr_html_(self) -> str:
        shown = self._preview().to_html(float_format="{:.3f}".format, na_rep="", border=0)
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{self._heading()}</p>{shown}</div>'


def _mean(values: np.ndarray, replicates: np.ndarray) -> tuple[float, float]:
    """The mean of the values present, and its standard error with replicates as clusters."""
    present = ~np.isnan(values)
    if not present.any():
        return np.nan, np.nan
    values, clusters = values[present], pd.factorize(replicates[present])[0]
    mean, count = values.mean(), clusters.max() + 1
    totals = np.bincount(clusters, values - mean)
    variance = (totals**2).sum() * count / (count - 1) if count > 1 else np.nan
    return float(mean), float(np.sqrt(variance) / len(values))


def _score(rows: pd.DataFrame) -> dict[str, Any]:
    truth, estimate, _, lower, upper = rows[_VALUES].to_numpy(dtype=float).T
    no_interval = np.isnan(lower) | np.isnan(upper)
    scores: dict[str, Any] = {"blank": int((np.isnan(estimate) | no_interval).sum())}
    with np.errstate(invalid="ignore", over="ignore"):  # An interval may be infinite.
        losses = {
            "bias": estimate - truth,
            "absolute_bias": np.abs(estimate - truth),
            "rmse": (estimate - truth) ** 2,
            "coverage": np.where(no_interval, np.nan, (lower <= truth) & (truth <= upper)),
            "width": upper - lower,
        }
        for name, loss in losses.items():
            mean, se = _mean(loss, rows["replicate"].to_numpy())
            if name == "rmse" and mean > 0:
                mean, se = np.sqrt(mean), se / (2 * np.sqrt(mean))
            scores |= {name: mean, f"{name}_se": se}
    return scores


def assemble(header: Mapping[str, Any], records: Iterable[store.Record]) -> Study:
    """Tabulate records in the order of the header, whatever order they were finished in."""
    scenarios, methods = list(header["scenarios"]), list(header["methods"])
    ordered = sorted(
        records,
        key=lambda r: (scenarios.index(r["scenario"]), methods.index(r["method"]), r["replicate"]),
    )
    fits = pd.DataFrame(ordered, columns=_FIT_COLUMNS)
    fits["warnings"] = ["\n".join(record["warnings"]) for record in ordered]
    for name in ("rhat", "ess", "divergences", "seconds"):
        fits[name] = np.array([record[name] for record in ordered], dtype=float)

    tables = [(record, table) for record in ordered for table in record["tables"]]
    sizes = [len(table["truth"]) for _, table in tables]
    names = [r["method"] + (f": {t['part']}" if t["part"] else "") for r, t in tables]

    def repeated(values: list[Any]) -> pd.Series:
        return pd.Series(values).repeat(sizes).reset_index(drop=True)

    columns: dict[str, Any] = {
        "scenario": repeated([record["scenario"] for record, _ in tables]),
        "method": repeated(names),
        "replicate": repeated([record["replicate"] for record, _ in tables]),
        "var": repeated([table["var"] for _, table in tables]),
    }
    values = _VALUES + ["rank"] * bool(header["settings"]["rank_draws"])
    for dim in dict.fromkeys(dim for _, table in tables for dim in table["labels"]):
        labels = [v for _, t in tables for v in t["labels"].get(dim, [None] * len(t["truth"]))]
        name = f"{dim}_label" if dim in (*_KEYS, "var", *values) else dim
        columns[name] = pd.Series(labels, dtype=object if None in labels else None)
    for name in values:
        columns[name] = np.array([v for _, table in tables for v in table[name]], dtype=float)
    columns["diagnostics_ok"] = repeated([record["status"] == "ok" for record, _ in tables])
    return Study(
        fits=fits,
        estimates=pd.DataFrame(columns),
        prob=header["settings"]["prob"],
        _methods={name: r["method"] for name, (r, _) in zip(names, tables, strict=True)},
    )


def load(folder: PathLike) -> Study:
    """Read all that a study has stored, finished or not. No code in the folder is run."""
    header, records = store.read(folder)
    return assemble(header, records.values())
