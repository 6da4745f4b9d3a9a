"""Simulation-based calibration: does a fit give the posterior of its own model?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from html import escape
from typing import Any

import pandas as pd

from nonignorable.common.arguments import check_prob, whole_number
from nonignorable.common.errors import listing
from nonignorable.common.files import PathLike
from nonignorable.models.base import Model, Simulation, Values
from nonignorable.studies import bands
from nonignorable.studies.plan import Fitted, Plan, as_methods, as_variables
from nonignorable.studies.runner import carry_out
from nonignorable.studies.study import Study


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration:
    """What `calibrate` returns.

    Attributes
    ----------
    ok
        Whether every quantity stayed inside its band, and no fit raised an error.
    table
        By quantity, such as ``p[3]``: the ``replicates`` ranked; ``mean_rank`` as a share, above
        0.5 if the draws run low; ``p_value``, multiplied by the number of quantities; and whether
        its ECDF is ``inside`` the band.
    ecdf
        For a plot, by quantity: at each ``fraction`` of the draws, the share of ranks up to there,
        ``ecdf``, and the band from ``lower`` to ``upper``. Subtract ``fraction`` to see detail.
    ranks
        By replicate and quantity, from 0 to `rank_draws`.
    failed, errors
        The numbers of fits that failed their diagnostics, whose ranks are judged with the rest,
        and that raised an error. ``study.fits`` has their messages and seeds.
    prob
        The least chance that a correct fit keeps every quantity inside.
    rank_draws
        The number of draws among which each true value is ranked.
    study
        The fits and their estimates, which also show how well parameters are recovered.
    """

    table: pd.DataFrame
    ecdf: pd.DataFrame
    ranks: pd.DataFrame
    prob: float
    rank_draws: int
    study: Study

    @property
    def failed(self) -> int:
        return int((self.study.fits["status"] == "failed").sum())

    @property
    def errors(self) -> int:
        return int((self.study.fits["status"] == "error").sum())

    @property
    def ok(self) -> bool:
        return bool(self.table["inside"].all()) and not self.errors

    def _worst(self) -> pd.DataFrame:
        return self.table.sort_values("p_value", kind="stable").head(5)

    def __repr__(self) -> str:
        worst = [self._worst().to_string(float_format="{:.3g}".format)] if len(self.table) else []
        return "\n".join([*verdict(self), *worst])

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{escape(line)}</p>" for line in verdict(self))
        worst = self._worst().to_html(float_format="{:.3g}".format, border=0)
        return f'<div class="tex2jax_ignore mathjax_ignore">{lines}{worst}</div>'


def verdict(check: Calibration) -> list[str]:
    """What a calibration found, in a few sentences."""
    fits, outside = check.study.fits, check.table.index[~check.table["inside"]]
    band = f"the {100 * check.prob:g}% simultaneous band"
    if len(outside):
        found = f"NOT CALIBRATED: {listing(outside)} left {band}."
    elif check.errors:
        first = fits.loc[fits["status"] == "error", "message"].iloc[0]
        found = f"CALIBRATION NOT SHOWN, since fits raised errors. The first: {first}"
    else:
        found = f"No miscalibration found: every quantity stayed inside {band}."
    lines = [
        found,
        f"{len(check.table):,} quantities in {len(fits):,} replicates, of which "
        f"{check.failed:,} failed diagnostics and {check.errors:,} raised errors.",
    ]
    if sticky := int((fits["ess"] < check.rank_draws).sum()):
        lines.append(
            f"In {sticky:,} fits the draws are worth fewer than the {check.rank_draws} that are "
            "ranked, which pushes ranks to the ends. Take more draws."
        )
    return lines


def calibrate(
    model: Model | str,
    design: Any,
    *,
    replicates: int = 200,
    var: str | Sequence[str] | None = None,
    prob: float = 0.95,
    rank_draws: int = 99,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    folder: PathLike | None = None,
    workers: Any = None,
    progress: bool | None = None,
) -> Calibration:
    """Check a model and its sampler by simulation-based calibration.

    Each replicate draws parameters from the prior and data from the model, fits, and ranks each
    true value among the draws. If the fit is the posterior, the ranks are uniform. This needs
    proper priors that do not depend on the data, and says nothing of whether the model suits any
    real data.

    Parameters
    ----------
    model
        A model, or its name.
    design
        What ``model.simulate`` takes, such as a list of sample sizes. Or a function from a seed to
        a ``Simulation``, to check the model against a generator written apart from it.
    var
        The variables to rank. By default all that have a true value, and the log likelihood.
    prob
        The least chance that a correct fit passes, over all ranks and quantities together.
    rank_draws
        How many evenly spaced draws to rank among. A fit that passes its diagnostics is worth at
        least 400 independent draws, so that 99 are as good as independent.
    settings
        Keywords for `fit`. Hyperparameters fixed there are fixed in ``model.simulate`` too.
    replicates, seed, folder, workers, progress
        As in `run`.

    References
    ----------
    Talts, Betancourt, Simpson, Vehtari and Gelman (2018), "Validating Bayesian inference
    algorithms with simulation-based calibration".

    Examples
    --------
    >>> import nonignorable as ni
    >>> check = ni.studies.calibrate("ignorable", [10, 30], replicates=5, var="p", workers=1)
    >>> check.table.index.tolist()
    ['p[1]', 'p[2]']
    """
    check_prob(prob)
    if not isinstance(model, Model | str):
        raise TypeError(f"Calibration needs a model, such as ni.models.Stasny(), not {model!r}.")
    methods = as_methods(model, settings)
    (method,) = methods.values()
    assert isinstance(method, Fitted)
    rank_draws = whole_number("rank_draws", rank_draws, 1)
    if rank_draws > (total := method.settings["draws"] * method.settings["chains"]):
        raise ValueError(f"rank_draws is {rank_draws}, but each fit has only {total} draws.")
    fixed = method.settings["hyperparameters"]
    scenario = design if callable(design) else partial(_from_prior, method.model, design, fixed)
    variables = None if var is None else as_variables(var)
    seed = whole_number("seed", seed, 0)
    plan = Plan({"prior": scenario}, methods, seed, variables, 0.95, "eti", rank_draws)
    return _judge(carry_out(plan, replicates, folder, workers, progress), rank_draws, prob)


def _from_prior(model: Model, design: Any, fixed: Values, seed: int) -> Simulation:
    return model.simulate(design, hyperparameters=fixed, seed=seed)


def _quantities(estimates: pd.DataFrame) -> list[str]:
    """A name for each row's quantity, such as ``p[3]``."""
    names = []
    for var, *labels in estimates.loc[:, "var":"truth"].iloc[:, :-1].itertuples(index=False):
        where = ", ".join(str(label) for label in labels if not pd.isna(label))
        names.append(f"{var}[{where}]" if where else var)
    return names


def _judge(study: Study, rank_draws: int, prob: float) -> Calibration:
    # The areas of one replicate share its hyperparameters, so their ranks cannot be pooled.
    rows = study.estimates.assign(quantity=_quantities(study.estimates)).dropna(subset="rank")
    groups = dict(list(rows.groupby("quantity", sort=False)["rank"]))
    levels, table, curves = rank_draws + 1, [], []
    for quantity, group in groups.items():
        ranks, size = group.to_numpy(), len(group)
        counts = bands.cumulative(ranks, levels)
        lower, upper = bands.band(size, levels, (1 - prob) / len(groups))
        p_value = min(bands.p_value(ranks, levels) * len(groups), 1.0)
        inside = bool(((lower <= counts) & (counts <= upper)).all())
        table.append((quantity, size, ranks.mean() / rank_draws, p_value, inside))
        points = zip(counts / size, lower / size, upper / size, strict=True)
        curves += [(quantity, (at + 1) / levels, *point) for at, point in enumerate(points)]
    columns = ["quantity", "replicates", "mean_rank", "p_value", "inside"]
    ecdf = pd.DataFrame(curves, columns=["quantity", "fraction", "ecdf", "lower", "upper"])
    by_replicate = rows.pivot(index="replicate", columns="quantity", values="rank")
    return Calibration(
        table=pd.DataFrame(table, columns=columns).astype({"inside": bool}).set_index("quantity"),
        ecdf=ecdf.set_index("quantity"),
        ranks=by_replicate.reindex(index=study.fits["replicate"], columns=list(groups)),
        prob=prob,
        rank_draws=rank_draws,
        study=study,
    )
