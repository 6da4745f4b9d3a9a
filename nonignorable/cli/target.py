"""The options that say where a command's results go, and the writing of them."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from typer import Option

from nonignorable.cli.common import DIAGNOSTICS_FAILED, column, say
from nonignorable.common.files import check_writable

if TYPE_CHECKING:
    import pandas as pd

    from nonignorable.data.boundaries import Boundaries
    from nonignorable.data.units import Data

_MAPPED = ("geojson", "gpkg")


@dataclass(frozen=True)
class Outlines:
    """The areas' boundaries."""

    area: Annotated[list[str] | None, column("Areas; repeat for two keys. Default: area.")] = None
    boundaries: Annotated[
        Path | None, Option(help="The areas' outlines: GeoJSON, shapefile or GeoPackage.")
    ] = None
    boundary_area: Annotated[
        list[str] | None, column("The labels in a boundary file. Default: as in the data.")
    ] = None

    def outlines(self, path: Path | None = None, data: "Data | None" = None) -> "Boundaries | None":
        """The boundaries in this file or else in --boundaries, checked against any data."""
        if (path := path or self.boundaries) is None:
            return None
        from nonignorable.data.boundaries import read_boundaries
        from nonignorable.data.joining import join

        found = read_boundaries(path, self.boundary_area, self.area or ())
        if data is not None:
            join(data.areas, found.areas, "the data", "the boundaries")
        return found


@dataclass(frozen=True)
class Output(Outlines):
    """Where results go, and in what form."""

    format: Annotated[
        Literal["table", "csv", "json", "xlsx", "geojson", "gpkg"] | None,
        Option(help="Default: by the output file's ending, or else a table."),
    ] = None
    output: Annotated[Path | None, Option("--output", "-o", help="Write to this file.")] = None

    def __post_init__(self) -> None:
        if self.output is not None:
            check_writable(self.output)
        elif self.format in ("xlsx", *_MAPPED):
            raise ValueError(
                f"--format {self.format} needs a file to write: name one with --output."
            )
        if self._form() not in ("table", "csv", "json", "xlsx", *_MAPPED):
            raise ValueError(
                f"Cannot tell what to write to {str(self.output)!r}. End its name with .csv, "
                ".json, .xlsx, .geojson, .gpkg or .txt, or give --format."
            )
        if self._form() in _MAPPED:
            from nonignorable.output.geographic import check_format

            check_format(self._form(), self.outlines())

    def _form(self) -> str:
        ending = self.output.suffix.lower()[1:] if self.output else ""
        return self.format or ("table" if ending in ("", "txt") else ending)

    def write(self, table: "pd.DataFrame", *, ok: bool = True, drawn: bool = False) -> None:
        """Write a table, then exit with code 3 if it comes from a fit that failed its checks."""
        from nonignorable.output.export import flagged, render, write

        table, form = flagged(table, ok=ok), self._form()
        if self.boundaries is not None and form not in _MAPPED and not drawn:
            say("Warning: --boundaries was not used. It is for a map, or a .geojson or .gpkg file.")
        if self.output is not None:
            write(table, self.output, form, boundaries=self.outlines() if form in _MAPPED else None)
        elif form != "table" and hasattr(sys.stdout, "buffer"):
            # Data are UTF-8 whatever the locale, or labels would be lost on the way to a file.
            sys.stdout.flush()
            sys.stdout.buffer.write(render(table, form).encode())
        else:
            shown = sys.stdout.encoding or "utf-8"
            sys.stdout.write(render(table, form).encode(shown, "backslashreplace").decode(shown))
        sys.stdout.flush()
        if not ok:
            raise typer.Exit(DIAGNOSTICS_FAILED)
