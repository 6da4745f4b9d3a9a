"""What the replications share: their options, their fits, and the files that they write."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from record import MATCHES, Record, read_printed, tallies

import nonignorable as ni

HERE = Path(__file__).resolve().parent
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#000000")


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options that every replication takes."""
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("--quick", action="store_true", help="fewer draws, and fewer extras")
    options.add_argument("--out", type=Path, default=HERE.parent / "out" / "replications")
    options.add_argument("--seed", type=int, default=1)
    return options


def read_input(name: str) -> pd.DataFrame:
    """A table from the folder of inputs, by its first column."""
    return pd.read_csv(HERE / "inputs" / name, comment="#", index_col=0)


def as_text(values: dict[str, Any]) -> pd.DataFrame:
    """Figures from a paper's running text, in the shape of its printed table."""
    return pd.Series(values, dtype=float).to_frame("value")


def normal_errors(sd: pd.Series, paper_draws: Any, our_draws: float) -> pd.DataFrame:
    """Monte Carlo errors of the difference between two summaries of a near-normal posterior."""
    error = sd * np.sqrt(1 / paper_draws + 1 / our_draws)
    end = 2.67 * error  # For the quantile at p = 0.025: sqrt(p (1 - p)) over the density there.
    return pd.DataFrame({"mean": error, "sd": error / np.sqrt(2), "lower": end, "upper": end})


def effective_draws(fit: Any) -> float:
    """How many independent draws a fit is worth, at the least."""
    most = fit.settings["draws"] * fit.settings["chains"]
    return float(np.nanmin([fit.diagnostics.ess_bulk, fit.diagnostics.ess_tail, most]))


class Replication:
    """One run on one paper, with its record and its folder."""

    def __init__(self, paper: str, options: argparse.Namespace) -> None:
        self.paper, self.quick, self.seed = paper, options.quick, options.seed
        self.record = Record(read_printed(HERE / "printed" / paper))
        self.folder = options.out / paper
        self.folder.mkdir(parents=True, exist_ok=True)
        self.findings: list[str] = []
        self._files: list[str] = []

    def fit(self, name: str, model: Any, data: Any, **settings: Any) -> Any:
        """Fit a model, and put any failure of its diagnostics among the findings."""
        usual = {"draws": 500 if self.quick else 1000, "seed": self.seed}
        fit = ni.fit(model, data, **usual | settings)
        if not fit.diagnostics.ok:
            self.findings.append(f"{name}: {fit.diagnostics!r}")
        return fit

    def table(self, name: str, table: pd.DataFrame, synthetic: bool = False) -> None:
        """Write a table."""
        table.to_csv(self._path(f"{name}.csv", synthetic), float_format="%.6g")

    def figure(self, name: str, figure: Figure, synthetic: bool = False) -> None:
        """Write a figure."""
        if synthetic:
            figure.text(0.5, 1, "Synthetic data", ha="center", va="bottom", color=COLOURS[1])
        figure.savefig(self._path(f"{name}.png", synthetic), dpi=110, bbox_inches="tight")

    def finish(self) -> pd.DataFrame:
        """Write the record and its summary, print the summary, and return the record."""
        record = self.record.frame()
        record.to_csv(self._path("record.csv"), index=False, float_format="%.6g")
        lines = [self.paper + " (quick)" * self.quick, "", tallies(record).to_string(), ""]
        faults = record[record["verdict"] != MATCHES]
        for (verdict, reason), rows in faults.groupby(["verdict", "reason"], sort=False):
            tables = ", ".join(rows["table"].unique())
            lines.append(f"- {len(rows)} in {tables}: {verdict}. {reason}")
        lines += ["", *(f"* {finding}" for finding in self.findings)]
        lines += ["", f"This run wrote, in {self.folder}: {', '.join(self._files)}", ""]
        self._path("summary.txt").write_text("\n".join(lines), encoding="utf-8")
        print(*lines, sep="\n")
        return record

    def _path(self, name: str, synthetic: bool = False) -> Path:
        self._files.append("synthetic_" * synthetic + name)
        return self.folder / self._files[-1]


def command(main: Callable[[], object]) -> None:
    """Run a script, and give bad input as one line and exit code 2."""
    try:
        main()
    except (ni.DataError, FileNotFoundError) as error:
        argparse.ArgumentParser().exit(2, f"Error: {error}\n")
