"""What the subcommands share: groups of options, and writing results."""

import functools
import inspect
import json
import re
import sys
import typing
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Option

from nonignorable.common.errors import unknown
from nonignorable.common.files import check_writable
from nonignorable.common.text import visible

if TYPE_CHECKING:
    import pandas as pd

    from nonignorable.data.boundaries import Boundaries
    from nonignorable.data.units import Data
    from nonignorable.inference.result import Fit
    from nonignorable.models.base import Model

BAD_INPUT = 2
DIAGNOSTICS_FAILED = 3

_MAPPED = ("geojson", "gpkg")
_WRITTEN = {"output", "save", "map_file"}

# The library's advice names keywords, where here the user needs options.
_AS_OPTIONS = {
    r"\bresponded=None": "--all-responded",
    r"labels with area=": "labels with --boundary-area",
    r"so list it in areas=": "so give it a row in which it is paired with itself",
    r"(?<=size with |e it with )weights=": "--benchmark-weights",
    r"(?<=region with )by=": "--benchmark-by",
    r"(?<=give them with )boundaries=": "--boundaries",
    r"(?<=not, give )prob=": "--error-prob",
    r"\bresponse_rate=": "--response-rate",
    r"\bsample_size=": "--sample-size",
    r"\bkeep_total=True": "--keep-total",
    r"\bmissing=\[\.\.\.\]": "--missing CODE",
    r"\bmissing=\{('.*?'): \[\.\.\.\]\}": r"--missing-in \1=CODE",
    r"\bas in positive=": "as in --positive-value ",
    r"\b(nonresponded|population)=(?=\.)": r"--\1",
    r"\breplicate_(method|scale)=(?=[ ,])": r"--replicate-\1",
    r"\breplicate_method=(?=')": "--replicate-method ",
    r"\b(replicates|weight|stratum|fay)=(?=[ ,.])": r"--\1",
    r" For plain counts, use units\.counts\(\)\.": "",
    r"\b(sheet|encoding|decimal)=(?=['\"])": r"--\1 ",
}


def say(message: str) -> None:
    """Write to standard error, with nothing in it that the terminal would obey."""
    for keyword, option in _AS_OPTIONS.items():
        message = re.sub(keyword, option, message)
    print(visible(message, keep="\n"), file=sys.stderr)


def _keep_inputs(given: dict[str, Any]) -> None:
    """Refuse to write over any other file that the command names, by whatever path."""
    paths = {name: value.expanduser() for name, value in given.items() if isinstance(value, Path)}
    paths |= {str(path): path.expanduser() for path in given.get("saved", ())}
    for name in paths.keys() & _WRITTEN:
        written = paths[name]
        for other, path in paths.items():
            linked = written.exists() and path.exists() and written.samefile(path)
            if other != name and (linked or check_writable(written) == path.resolve()):
                what = "given for two outputs" if other in _WRITTEN else "the input file"
                raise ValueError(f"{str(written)!r} is {what}. Write somewhere else.")


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Spread each dataclass parameter of a command into one option for each of its fields.

    A field that several of them have is one option.
    """
    parameters: list[inspect.Parameter] = []
    groups = {}
    for parameter in inspect.signature(command).parameters.values():
        if is_dataclass(parameter.annotation):
            groups[parameter.name] = typing.cast(type, parameter.annotation)
            parameters += inspect.signature(groups[parameter.name]).parameters.values()
        else:
            parameters.append(parameter)
    parameters = list({p.name: p.replace(kind=p.KEYWORD_ONLY) for p in parameters}.values())

    @functools.wraps(command)
    def spread(**given: Any) -> None:
        _keep_inputs(given)
        built = {
            name: group(**{field.name: given[field.name] for field in fields(group)})
            for name, group in groups.items()
        }
        own = inspect.signature(command).parameters.keys() - built.keys()
        command(**built, **{name: given[name] for name in own})

    setattr(spread, "__signature__", inspect.Signature(parameters))  # noqa: B010
    spread.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return spread


def assignments(texts: list[str] | None, flag: str) -> dict[str, Any]:
    """Read NAME=VALUE options. A value is JSON if it can be, and otherwise text."""
    values = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not equals:
            raise ValueError(f"{flag} takes NAME=VALUE, not {text!r}.")
        try:
            values[name.strip()] = json.loads(value)
        except ValueError:
            values[name.strip()] = value
    return values


def pair(text: str | None, flag: str) -> Any:
    """One number, or a number and its sd."""
    if text is None:
        return None
    try:
        numbers = tuple(map(float, text.split(",")))
    except ValueError:
        numbers = ()
    if len(numbers) not in (1, 2):
        raise ValueError(f"{flag} takes a value and its sd, as in {flag}=0.5,0.01, not {text!r}.")
    return numbers if len(numbers) == 2 else numbers[0]


def column(what: str) -> Any:
    """An option that names a column."""
    return Option(help=what, metavar="COLUMN")


@dataclass(frozen=True)
class Sampling:
    """How to fit."""

    seed: Annotated[int | None, Option(help="The same seed gives the same results.")] = None
    draws: Annotated[int, Option(help="Draws from each chain.")] = 1000
    chains: Annotated[int, Option(help="Number of chains.")] = 4
    sampler: Annotated[Literal["auto", "nuts", "metropolis"], Option(help="How to sample.")] = (
        "auto"
    )
    tune: Annotated[int | None, Option(help="Warm-up steps for each chain.")] = None
    target_accept: Annotated[float | None, Option(help="NUTS's target acceptance rate.")] = None
    cores: Annotated[int | None, Option(help="The most cores to use.")] = None

    def fit(self, model: "Model", data: "Data", **more: Any) -> "Fit":
        """Fit, and describe the fit on standard error, where a failure is shown once."""
        import warnings

        from nonignorable.common.errors import ConvergenceWarning, EstimateWarning
        from nonignorable.inference.fitting import fit
        from nonignorable.inference.result import heading, remarks

        with warnings.catch_warnings():
            for shown_below in (ConvergenceWarning, EstimateWarning):
                warnings.filterwarnings("ignore", category=shown_below)
            result = fit(model, data, **vars(self), **more)
        say("\n".join([heading(result), repr(result.diagnostics), *remarks(result)]))
        return result


def make_model(
    name: str, options: list[str] | None, priors: list[str] | None, neighbours: Any = None
) -> "Model":
    """The registered model, with its --option and --prior settings."""
    from nonignorable.inference.storage import with_tuples
    from nonignorable.models import registry

    kind = registry.get(name)
    chosen = with_tuples(assignments(options, "--option"))
    valid = [field.name for field in fields(kind) if field.name != "priors"]
    for option in chosen:
        if option not in valid:
            raise ValueError(
                unknown("option", option, valid) if valid else f"{name} has no options."
            )
    if "neighbours" in chosen:
        raise ValueError("Give the neighbours' file with --neighbours.")
    if neighbours is not None:
        if "neighbours" not in valid:
            raise ValueError(f"{name} takes no --neighbours. The model shift does.")
        chosen["neighbours"] = neighbours
    return kind(**chosen, priors=assignments(priors, "--prior"))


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
