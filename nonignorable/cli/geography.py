"""The options for neighbours, for drawing maps, and for benchmarking."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from nonignorable.cli.common import pair, say
from nonignorable.cli.target import Outlines
from nonignorable.common.errors import ConvergenceWarning, DataError, DataWarning, listing
from nonignorable.common.files import check_writable, replacing

if TYPE_CHECKING:
    from nonignorable.data.neighbours import Neighbours
    from nonignorable.data.units import Data
    from nonignorable.inference.result import Fit

_PICTURES = (".png", ".svg", ".pdf")


@dataclass(frozen=True)
class Adjoining(Outlines):
    """Which areas adjoin."""

    neighbours: Annotated[
        Path | None,
        Option(help="Borrow from neighbours: a boundary file, a table of pairs, or a matrix."),
    ] = None

    def graph(self, data: Any) -> "Neighbours | None":
        """The neighbours, checked against the data's areas."""
        from nonignorable.data.boundaries import holds_boundaries
        from nonignorable.data.neighbours import Neighbours, locate

        if self.neighbours is None:
            return None
        if holds_boundaries(self.neighbours):
            found = Neighbours(self.outlines(self.neighbours))
        else:
            found = Neighbours(_as_text(self.neighbours, data), self.area)
        locate(found, data.areas)
        say(repr(found))
        return found


def _as_text(path: Path, data: "Data") -> Any:
    """A table of labels, in which codes keep their leading zeros."""
    from nonignorable.data.joining import key
    from nonignorable.data.reading import read_frame

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The second reading repeats them.
        header = list(read_frame(path).columns)
    if len(header) == 2 and {*map(key, header)} & {*map(key, data.areas)}:
        raise DataError(
            f"{str(path)!r} starts with the pair {listing(header)}. Add a first row that names "
            "the two columns, such as area,neighbour."
        )
    return read_frame(path, header).reset_index(drop=True)


@dataclass(frozen=True)
class Picture(Outlines):
    """What a map shows."""

    show: Annotated[
        list[str] | None,
        Option(help="For a map: estimate, uncertainty, exceedance, tipping_point or leader."),
    ] = None
    threshold: Annotated[
        float | None, Option(help="For a map of exceedance or tipping points.")
    ] = None

    def check(self, path: Path | None) -> None:
        """Refuse a map that cannot be drawn, before any time is spent."""
        if path is None:
            if self.show or self.threshold is not None:
                raise ValueError("--show and --threshold need --map.")
            return
        if path.suffix.lower() not in _PICTURES:
            raise ValueError(f"End the map's name with one of {listing(_PICTURES)}.")
        if self.boundaries is None:
            raise ValueError("A map needs the areas' outlines: give them with --boundaries.")
        check_writable(path)
        from nonignorable.output.map_kinds import checked_shows

        checked_shows(self._shows, self.threshold)

    @property
    def _shows(self) -> list[str]:
        asked = [kind.strip() for text in self.show or () for kind in text.split(",")]
        return asked or ["estimate", *["exceedance"] * (self.threshold is not None)]

    def draw(self, fits: "Fit | dict[str, Fit]", path: Path, **options: Any) -> None:
        """Write the map."""
        from nonignorable.output import plots

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # The map itself says so.
            figure = plots.map(
                fits,
                self.boundaries,
                self.boundary_area,
                show=self._shows,
                threshold=self.threshold,
                **options,
            )
        with replacing(path) as scratch:
            figure.savefig(scratch, dpi=200)


@dataclass(frozen=True)
class Benchmark:
    """A published figure that the estimates must add up to."""

    benchmark: Annotated[
        list[str] | None,
        Option(
            help="Make the areas add up to this. By region or period, repeat NAME=VALUE[,SD].",
            metavar="VALUE[,SD]",
        ),
    ] = None
    benchmark_by: Annotated[str | None, Option(help="The areas' regions.", metavar="COLUMN")] = None
    benchmark_weights: Annotated[
        str | None, Option(help="The areas' sizes. Default: population.", metavar="COLUMN")
    ] = None

    def total(self, data: "Data") -> Any:
        """The figure or figures, if any, once the columns are seen to be there."""
        from nonignorable.analysis.by_area import per_area

        for role, column in (("by", self.benchmark_by), ("weights", self.benchmark_weights)):
            if column is not None:
                if not self.benchmark:
                    raise ValueError(f"--benchmark-{role} needs --benchmark.")
                per_area(data, column, f"--benchmark-{role}")
        parts = [text.rpartition("=") for text in self.benchmark or ()]
        # A region and a period are written as the library shows them, as in "North / 2020".
        figures = {tuple(name.split(" / ")): pair(value, "--benchmark") for name, _, value in parts}
        if len(figures) < len(parts):
            raise ValueError("--benchmark takes one figure, or one NAME=VALUE for each region.")
        return figures[("",)] if list(figures) == [("",)] else figures or None

    def applied(self, fit: "Fit", total: Any, var: str | None) -> "Fit":
        """The fit, benchmarked if there is a total."""
        from nonignorable.analysis.benchmarking import benchmark

        if total is None:
            return fit
        with warnings.catch_warnings(record=True):  # The notes repeat them.
            done = benchmark(
                fit,
                total,
                by=self.benchmark_by,
                weights=self.benchmark_weights,
                var="p_sample" if var == "p_sample" else None,
            )
        say("\n".join(f"Note: {note}" for note in done.notes[len(fit.notes) :]))
        return done
