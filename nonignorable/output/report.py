"""`report`: from a survey to one page that can be handed on."""

import os
import secrets
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from nonignorable.analysis.sensitivity import check_threshold, is_proportion
from nonignorable.common.arguments import check_prob
from nonignorable.common.errors import ConvergenceWarning, warn
from nonignorable.common.files import PathLike, check_writable, replacing
from nonignorable.common.progress import progress_bar
from nonignorable.common.threads import using_cores
from nonignorable.data import access
from nonignorable.data.boundaries import read_boundaries
from nonignorable.data.categories import Picked, categories_of, contrast
from nonignorable.data.columns import AreaColumns
from nonignorable.data.estimates import Estimates
from nonignorable.data.joining import join
from nonignorable.data.neighbours import Neighbours
from nonignorable.data.units import Data
from nonignorable.inference.result import Fit
from nonignorable.output.page import categories
from nonignorable.output.page.findings import find
from nonignorable.output.page.page import render
from nonignorable.output.page.plan import Models, plan


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """What `report` returns.

    Attributes
    ----------
    path
        The page that was written.
    ok, problems
        Whether every computation passed its diagnostics, and each failure in words.
    fits
        The fits by their names on the page, the main one first.
    threshold
        The proportion against which areas were judged.
    conclusions
        By area: its ``side`` of the threshold (``"above"``, ``"below"``, or blank if that is not
        settled), and the ``basis``: ``"data"``, ``"every_model"``, ``"depends"``, ``"unclear"``
        or ``"failed_fit"``.
    """

    path: Path
    problems: tuple[str, ...]
    fits: dict[str, Fit]
    threshold: float
    conclusions: pd.DataFrame

    @property
    def ok(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        seed = next(iter(self.fits.values())).settings["seed"]
        line = f"Wrote {str(self.path)!r}, with {', '.join(self.fits)} and seed {seed}."
        if self.ok:
            return f"{line} Diagnostics passed."
        return "\n- ".join([f"{line} DIAGNOSTICS FAILED, as the page says:", *self.problems])


def report(
    data: Data | Estimates,
    path: PathLike,
    *,
    title: str = "Small-area estimates",
    threshold: float | None = None,
    shift: Any = None,
    overall: Any = None,
    formula: str | None = None,
    neighbours: Neighbours | None = None,
    ordered: bool = False,
    category: Picked = None,
    over: Picked = None,
    models: Models = None,
    boundaries: Any = None,
    area: AreaColumns | None = None,
    prob: float = 0.95,
    seed: int | None = None,
    draws: int | None = None,
    chains: int | None = None,
    sampler: str | None = None,
    tune: int | None = None,
    target_accept: float | None = None,
    cores: int | None = None,
    progress: bool | None = None,
) -> Report:
    """Analyse a survey under several assumptions, and write one self-contained HTML page.

    The page opens with how much is missing, what the data alone establish, what each assumption
    adds, and which areas' conclusions depend on it. If anything fails, an existing file is
    untouched.

    Parameters
    ----------
    data
        `Counts`, `Units` with a binary outcome or categories, or `Estimates`, which are taken to be
        proportions if all lie between 0 and 1. With periods, the page is about the latest.
    path
        The file to write, ending in ``.html``.
    title
        The page's heading.
    threshold
        Each area is judged above or below this proportion. By default, the share of positives
        among all respondents, rounded.
    shift, overall, formula, neighbours, ordered
        Options of the main model. That is `Shift`; or `Multilevel`, for records with a formula; or
        `FayHerriot`, for estimates.
    category, over
        With categories: the share or the lead that is judged, as in `exceedance`. By default, the
        lead of the respondents' commonest answer over their next, with a threshold of 0.
    models
        The models to set beside the main one: a list, or a dict by name. By default they are
        chosen by the kind of data and their size.
    boundaries, area
        The areas' outlines and their column of labels, as in `plots.map`. The page then opens with
        a map.
    prob
        The intervals' probability.
    seed, draws, chains, sampler, tune, target_accept, cores, progress
        As in `fit`, for every model. Unless `draws` or `chains` is given, a fit of up to 500 areas
        that fails its diagnostics is run once more, three times as long.

    Warns
    -----
    ConvergenceWarning
        If any diagnostics fail. The page is still written, and says so at its top.

    Examples
    --------
    >>> import nonignorable as ni
    >>> done = ni.report(ni.datasets.ncs(), "report.html", threshold=0.25, models=[], seed=1)
    >>> done.conclusions.loc["RNL"].tolist()
    ['below', 'data']
    """
    # No survey file has such an ending, so neither a slip nor a link can put the page over one.
    if any(p.suffix.lower() not in (".html", ".htm") for p in (Path(path), check_writable(path))):
        raise ValueError(
            f"{os.fspath(path)!r} is not an HTML file. Give a name that ends in .html."
        )
    check_prob(prob)
    if threshold is not None:
        check_threshold(threshold, is_proportion(data) and over is None)
    several = categories_of(data) is not None
    if category is not None or over is not None:
        contrast(categories_of(data), category, over)
    if several:
        options = {"shift": shift, "overall": overall, "neighbours": neighbours, "ordered": ordered}
        planned = categories.plan(data, options, formula, models)
    elif ordered:
        raise ValueError("ordered needs data with categories=.")
    else:
        planned = plan(data, shift, overall, formula, models, neighbours)
    outlines = None
    if boundaries is not None:
        outlines = read_boundaries(boundaries, area, access.options(data)["area"])
        join(data.areas, outlines.areas, "the data", "the boundaries")
    elif area is not None:
        raise ValueError("area names a column of the boundaries, so it needs boundaries=.")
    given: dict[str, Any] = {
        "seed": secrets.randbits(32) if seed is None else seed,
        "draws": draws,
        "chains": chains,
        "sampler": sampler,
        "tune": tune,
        "target_accept": target_accept,
        "cores": cores,
    }
    settings = {name: value for name, value in given.items() if value is not None}
    if not os.access(check_writable(path).parent, os.W_OK):
        raise PermissionError(f"Cannot write {os.fspath(path)!r}: its folder is read-only.")
    with using_cores(cores), progress_bar(progress) as step:
        found: Any
        if several:
            found = categories.find(planned, (category, over), threshold, prob, settings, step)
        else:
            found = find(planned, threshold, prob, settings, step)
        step("Drawing the page", 1.0)
        page = (categories.render if several else render)(found, str(title), outlines).encode()
    with replacing(path) as scratch:
        scratch.write_bytes(page)
    done = Report(
        path=Path(path),
        problems=found.problems,
        fits=found.fits,
        threshold=found.threshold,
        conclusions=found.conclusions,
    )
    if not done.ok:
        warn(repr(done), ConvergenceWarning)
    return done
