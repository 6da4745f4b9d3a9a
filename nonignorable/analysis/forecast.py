"""Forecasting a later period of a repeated survey."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from nonignorable.classical.direct import direct
from nonignorable.classical.periods import Panel
from nonignorable.common.errors import DataError
from nonignorable.inference.diagnostics import warn_if_failed
from nonignorable.inference.idata import all_draws
from nonignorable.inference.result import Fit
from nonignorable.inference.summary import summarise
from nonignorable.models.counts.repeated import Repeated
from nonignorable.models.counts.workings.repeated_series import Series


def forecast(
    fit: Fit,
    period: Hashable | None = None,
    *,
    prob: float = 0.95,
    kind: str = "eti",
    seed: int | None = None,
) -> pd.DataFrame:
    """Forecast each area's underlying proportion `p` in a period after the last.

    Parameters
    ----------
    fit
        A fit of `models.Repeated`.
    period
        Written like the table's periods. By default, the last plus the median gap between them.
    prob, kind
        As in `Fit.summary`. The interval is for `p`; a new sample's share will scatter more.
    seed
        By default, the fit's.

    Returns
    -------
    pandas.DataFrame
        By area: the ``period``; ``last_direct``, the area's latest direct estimate; and ``mean``,
        ``sd``, ``lower``, ``upper``, ``cv`` and ``diagnostics_ok``.
    """
    if not isinstance(fit, Fit) or not isinstance(fit.model, Repeated):
        found = type(fit.model if isinstance(fit, Fit) else fit).__name__
        raise ValueError(f"forecast needs a fit of ni.models.Repeated, not {found}.")
    counts = fit.model.prepare(fit.data)
    panel = Panel(counts)
    if period is None:
        period, time = panel.following(), panel.times[-1] + panel.step
    elif (time := panel.locate(period)[0]) <= panel.times[-1]:
        raise DataError(
            f"{str(period)!r} is not after the last period, {str(panel.periods[-1])!r}. "
            "fit.summary() has every period in the table; to add one, give it a row with nobody "
            "sampled."
        )
    # A stream apart from those that made the fit's own draws.
    rng = np.random.default_rng([fit.settings["seed"] if seed is None else seed, 1])
    draws = Series(counts, fit.model.time).ahead(all_draws(fit.idata), time, rng)
    table = summarise(draws.reshape(-1, len(counts.areas)), counts.areas, prob, kind)
    shares = direct(counts)["estimate"].to_numpy()
    latest = pd.DataFrame(panel.grid(shares, np.nan)).ffill(axis="columns").to_numpy()[:, -1]
    table.insert(0, "period", period)
    table.insert(1, "last_direct", latest)
    warn_if_failed(fit.diagnostics)
    return table.assign(diagnostics_ok=fit.diagnostics.ok)
