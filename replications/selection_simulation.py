"""Section 4.2 of Choi, Nandram and Kim: the study of benchmarks/selection_study.py, judged."""

import argparse
import runpy
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import COLOURS, HERE, Replication, as_text
from matplotlib.figure import Figure
from record import OTHER_PRIOR, Computed
from scipy.stats import gaussian_kde

import nonignorable as ni

MODELS = ("IS", "HoS", "HeS")
SCORES = ["absolute_bias", "rmse", "width", "coverage"]
OUR_PRIOR = "HoS and HeS take the library's default bins and prior on theta, not the paper's."
OWN_AREAS = (
    "This depends on the true proportions that the paper drew for its areas, which are not "
    "printed. The stand-in draws new ones for each replicate."
)
NO_DESIGN = (
    "The paper does not say how its areas' selection probabilities differ. The stand-in rescales "
    "each area's by a factor from 0.1 to 1."
)
NOT_RUN = "This run has fewer than two replicates of this part of the study: give --replicates."


def add_options(options: argparse.ArgumentParser) -> None:
    options.add_argument(
        "--replicates",
        type=int,
        help="bring the study up to this many (default 3, or 0 if quick; the paper has 100). "
        "Any more that are stored are used too",
    )
    options.add_argument("--study", type=Path, default=HERE.parent / "out" / "selection-study")
    options.add_argument("--workers", type=int)


def stored(folder: Path, scenarios: list[str]) -> int:
    """The fewest replicates that any scenario has. A study still running can be read."""
    if not (folder / "fits.jsonl").exists():
        return 0
    fits = ni.studies.load(folder).fits
    done = fits.loc[fits["status"] != "error", "scenario"].value_counts()
    return int(done.reindex(scenarios, fill_value=0).min())


def losses(benchmark: dict[str, Any], given: argparse.Namespace) -> pd.DataFrame:
    """The paper's four scores for each estimate in the study's folder, once that is filled."""
    wanted = (0 if given.quick else 3) if given.replicates is None else given.replicates
    scenarios, parts = benchmark["scenarios"](varied=False), []
    for name in MODELS:
        folder = given.study / name
        if stored(folder, list(scenarios)) < wanted:
            ni.studies.run(
                scenarios,
                {name: benchmark["methods"]()[name]},
                replicates=wanted,
                var="p_population",
                kind="hdi",
                folder=folder,
                workers=given.workers,
            )
        if (folder / "fits.jsonl").exists():
            parts.append(ni.studies.load(folder).estimates)
    if not parts:
        return pd.DataFrame()
    rows = pd.concat(parts, ignore_index=True)
    rows[["design", "strength", "areas"]] = rows["scenario"].str.split(expand=True)
    miss = (rows["estimate"] - rows["truth"]).abs()
    rows = rows.assign(
        absolute_bias=miss,
        rmse=np.hypot(miss, rows["sd"]),  # The paper adds the posterior variance.
        width=rows["upper"] - rows["lower"],
        coverage=rows["truth"].between(rows["lower"], rows["upper"]).astype(float),
    )
    return rows[rows.groupby(["scenario", "method"])["replicate"].transform("nunique") > 1]


def averages(run: Replication, name: str, rows: pd.DataFrame) -> Computed:
    """Table 4.11 or 4.12."""
    keys = ["strength", "areas", "method"]
    values = rows.groupby(keys)[SCORES].mean()
    # A replicate's areas err together, but a few replicates may show too little spread by chance.
    by_replicate = rows.groupby([*keys, "replicate"])[SCORES].mean().groupby(keys).sem()
    ours = np.maximum(by_replicate, rows.groupby(keys)[SCORES].sem())
    # The paper's average is over one draw of areas, whose printed sd gives its own error.
    printed = run.record.printed(name).loc[[" ".join(row) for row in values.index]]
    sds = printed[[f"{score}_sd" for score in SCORES]].fillna(0).to_numpy()
    areas = values.index.get_level_values("areas").astype(int).to_numpy()
    return Computed(values, np.hypot(ours, sds / np.sqrt(areas)[:, None]))


def correlations(run: Replication, rng: np.random.Generator) -> None:
    """The correlation of outcome and selection probability in the samples, at each a."""
    found = {}
    for a in (0.975, 0.95, 0.9, 0.8, 0.7):
        samples = [ni.studies.selection_sample(rng, strength=a).data for _ in range(20)]
        found[f"correlation_at {a}"] = [np.corrcoef(s.outcome, 1 / s.weight)[0, 1] for s in samples]
    table = pd.DataFrame(found)
    # The paper's figures are taken to be averages over its 100 data sets.
    error = table.std() * np.sqrt(1 / len(table) + 1 / 100)
    run.record.compare("text", Computed(as_text(table.mean().to_dict()), as_text(error.to_dict())))


def densities(fits: dict[str, Any]) -> Figure:
    """Each area's posterior density of the finite population's proportion, by model."""
    areas = fits["IS"].data.areas
    figure = Figure(figsize=(11, 7), layout="constrained")
    for area, axes in zip(areas, figure.subplots(3, 4).flat, strict=True):
        for (name, fit), colour, style in zip(
            fits.items(), COLOURS, ("-", ":", "--"), strict=False
        ):
            draws = fit.idata["posterior"]["p_population"].sel(area=area).values.ravel()
            grid = np.linspace(draws.min(), draws.max(), 80)
            axes.plot(grid, gaussian_kde(draws[:4000])(grid), style, c=colour, label=name)
        axes.set(title=str(area), yticks=[])
    figure.axes[0].legend(frameon=False)
    return figure


def figures(run: Replication, benchmark: dict[str, Any]) -> None:
    """Figures 4.3 to 4.8, from one data set of each design and strength."""
    methods = benchmark["methods"]()
    for name, scenario in benchmark["scenarios"](varied=False).items():
        if name.endswith(" 12"):
            units = scenario(run.seed).data
            fits = {"IS": methods["IS"](units, run.seed)}
            fits |= {
                model: run.fit(f"{model}, {name}", methods[model], units) for model in MODELS[1:]
            }
            run.figure(f"densities_{'_'.join(name.split()[:2])}", densities(fits), synthetic=True)


def replicate(run: Replication, given: argparse.Namespace, rng: np.random.Generator) -> None:
    benchmark = runpy.run_path(str(HERE.parent / "benchmarks" / "selection_study.py"))
    correlations(run, rng)
    rows = losses(benchmark, given)
    designs = {
        "homogeneous": ("table_4_9", "table_4_11"),
        "heterogeneous": ("table_4_10", "table_4_12"),
    }
    for design, (by_area, overall) in designs.items():
        own = rows[rows["design"] == design] if len(rows) else rows
        areas = table = None
        if len(own):
            areas = own[own["areas"] == "12"].groupby(["strength", "area", "method"])[SCORES].mean()
            computed = averages(run, overall, own)
            table = computed.values
            run.table(by_area, areas, synthetic=True)
            run.table(overall, table.join(computed.error, rsuffix="_se"), synthetic=True)
            if design == "homogeneous":
                plain = table.index.get_level_values("method") == "IS"
                run.record.compare(overall, Computed(table[plain], computed.error))
                ours = Computed(table[~plain], computed.error)
                run.record.compare(overall, ours, note=OUR_PRIOR, kind=OTHER_PRIOR)
        run.record.cannot(by_area, OWN_AREAS, areas)
        run.record.cannot(overall, NOT_RUN if design == "homogeneous" else NO_DESIGN, table, SCORES)
        run.record.cannot(overall, OWN_AREAS)
    for model, own in rows.groupby("method") if len(rows) else ():
        fits = own.groupby(["scenario", "replicate"])["diagnostics_ok"].all()
        sizes = fits.groupby("scenario").size()
        run.findings.append(
            f"The study of {model} has {sizes.min()} to {sizes.max()} replicates in each of "
            f"{len(sizes)} settings; {(~fits).sum()} fits failed their diagnostics, and are scored."
        )
    if not run.quick:
        figures(run, benchmark)
