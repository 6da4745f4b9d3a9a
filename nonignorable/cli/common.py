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
from typer import Argument, Option

from nonignorable.common.errors import unknown
from nonignorable.common.files import check_writable
from nonignorable.common.text import visible

if TYPE_CHECKING:
    import pandas as pd

    from nonignorable.data.boundaries import Boundaries
    from nonignorable.data.counts import Counts
    from nonignorable.data.units import Data, Units
    from nonignorable.inference.result import Fit
    from nonignorable.models.base import Model

BAD_INPUT = 2
DIAGNOSTICS_FAILED = 3

_MAPPED = ("geojson", "gpkg")
_WRITTEN = {"output", "save", "map_file"}
_ERRORS = "se variance moe lower upper"
_DESIGN = "weight probability stratum cluster fpc replicates replicate_method fay"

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


def _numbers(text: str | None, flag: str) -> list[float] | None:
    try:
        return None if text is None else [float(item) for item in text.split(",")]
    except ValueError:
        raise ValueError(f"{flag} takes numbers separated by commas, not {text!r}.") from None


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


def _column(what: str) -> Any:
    return Option(help=what, metavar="COLUMN")


@dataclass(frozen=True)
class Input:
    """A file and the roles of its columns. Naming an outcome or an estimate says what rows are."""

    file: Annotated[
        Path, Argument(help="Counts, records or estimates; - for a pipe.", metavar="FILE")
    ]
    area: Annotated[list[str] | None, _column("Areas; repeat for two keys. Default: area.")] = None
    sampled: Annotated[str, _column("Number sampled.")] = "sampled"
    responded: Annotated[str, _column("Number who responded.")] = "responded"
    positive: Annotated[str, _column("Number of positive respondents.")] = "positive"
    nonresponded: Annotated[str | None, _column("Number who did not respond.")] = None
    all_responded: Annotated[bool, Option("--all-responded", help="Everyone responded.")] = False
    population: Annotated[str | None, _column("Population size.")] = None
    period: Annotated[str | None, _column("Period of a repeated survey.")] = None
    followed_up: Annotated[str | None, _column("Number followed up, or a unit's yes/no.")] = None
    followed_up_positive: Annotated[str | None, _column("Positives among those.")] = None
    keep_total: Annotated[bool, Option("--keep-total", help="Keep a row like a total.")] = False
    outcome: Annotated[str | None, _column("Outcome, in a file of unit records.")] = None
    weight: Annotated[str | None, _column("Survey weight of a unit.")] = None
    probability: Annotated[str | None, _column("Selection probability of a unit.")] = None
    stratum: Annotated[str | None, _column("Stratum of a unit.")] = None
    cluster: Annotated[str | None, _column("Cluster of a unit.")] = None
    fpc: Annotated[list[str] | None, _column("Population size or share; repeat by stage.")] = None
    replicates: Annotated[list[str] | None, _column("Replicate weights, as in 'rep*'.")] = None
    replicate_method: Annotated[
        str | None, Option(help="jk1, jkn, brr, fay, bootstrap or successive.", metavar="NAME")
    ] = None
    replicate_scale: Annotated[
        str | None, Option(help="One multiplier, or one each with commas.", metavar="LIST")
    ] = None
    fay: Annotated[float | None, Option(help="The factor of Fay's method.")] = None
    positive_value: Annotated[str | None, Option(help="The outcome's positive value.")] = None
    missing: Annotated[list[str] | None, Option(help="A code for a missing outcome.")] = None
    missing_in: Annotated[
        list[str] | None, Option(help="A code for a gap in a covariate.", metavar="COLUMN=CODE")
    ] = None
    estimate: Annotated[str | None, _column("Estimate, in a file of direct estimates.")] = None
    se: Annotated[str | None, _column("Its standard error.")] = None
    variance: Annotated[str | None, _column("Or its variance.")] = None
    moe: Annotated[str | None, _column("Or its margin of error.")] = None
    lower: Annotated[str | None, _column("Or its interval's lower end.")] = None
    upper: Annotated[str | None, _column("Its interval's upper end.")] = None
    error_prob: Annotated[float | None, Option(help="The margin's or interval's level.")] = None
    response_rate: Annotated[str | None, _column("Share who responded, for an estimate.")] = None
    sample_size: Annotated[str | None, _column("Respondents behind an estimate.")] = None
    df: Annotated[str | None, _column("Degrees of freedom of its variance.")] = None
    sheet: Annotated[str | None, Option(help="The workbook's sheet.", metavar="NAME")] = None
    encoding: Annotated[str | None, Option(help="A code page, such as cp1251.")] = None
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,", metavar="MARK")] = None

    def read(self) -> Any:
        """The file as counts, units or estimates, whichever it holds."""
        from nonignorable.data.reading import read_counts, read_estimates

        if self.estimate is not None or any(getattr(self, name) for name in _ERRORS.split()):
            others = "outcome nonresponded all_responded period followed_up followed_up_positive"
            self._refuse(f"{others} {_DESIGN} positive_value missing", "is not for estimates")
            names = f"{_ERRORS} response_rate sample_size df population keep_total"
            return read_estimates(
                self.file,
                area=self.area or "area",
                estimate=self.estimate or "estimate",
                prob=self.error_prob,
                missing=self._missing_by_column(),
                **{name: getattr(self, name) for name in f"{names} sheet encoding decimal".split()},
            )
        self._refuse("error_prob response_rate sample_size df", "needs --estimate")
        if self.outcome is not None:
            return self.units()
        self._refuse(f"{_DESIGN} replicate_scale positive_value missing", "needs --outcome")
        names = "sampled positive nonresponded population period followed_up followed_up_positive"
        names += " sheet encoding decimal"
        if self.all_responded and (self.nonresponded or self.responded != "responded"):
            raise ValueError("Give either --all-responded or a column of responses, not both.")
        return read_counts(
            self.file,
            area=self.area or "area",
            responded=None if self.all_responded else self.responded,
            keep_total=self.keep_total,
            missing=self._missing_by_column(),
            **{name: getattr(self, name) for name in names.split()},
        )

    def counts(self, who: str, **how: bool) -> "Counts":
        """The file as counts, tallying unit records by their design."""
        from nonignorable.classical.effective import as_counts
        from nonignorable.data.effective import EffectiveCounts

        self._refuse(f"estimate {_ERRORS}", "is for estimates, and this command needs counts")
        counts = as_counts(self.read(), who, **how)
        if isinstance(counts, EffectiveCounts):
            say(f"Note: {counts.notes[0]}")
        return counts

    def units(self) -> "Units":
        """The file as unit records."""
        from nonignorable.data.reading import read_units

        if self.positive != "positive":
            raise ValueError("--positive is for counts. Name a value with --positive-value.")
        for_counts = "nonresponded all_responded population followed_up_positive"
        self._refuse(for_counts, "is for counts")
        self._refuse(f"estimate {_ERRORS}", "is for estimates, and this command needs records")
        names = f"{_DESIGN} followed_up period keep_total sheet encoding decimal"
        outcome, missing = self.outcome or "outcome", self._missing_by_column()
        missing[outcome] = [*missing.get(outcome, ()), *(self.missing or ())]
        units = read_units(
            self.file,
            area=self.area or "area",
            outcome=outcome,
            positive=self.positive_value,
            missing=missing,
            replicate_scale=_numbers(self.replicate_scale, "--replicate-scale"),
            **{name: getattr(self, name) for name in names.split()},
        )
        if "counted as positive" in units.notes[-1]:
            say(f"Note: {units.notes[-1]}")
        return units

    def _missing_by_column(self) -> dict[str, list[str]]:
        codes: dict[str, list[str]] = {}
        for text in self.missing_in or ():
            column, equals, code = text.partition("=")
            if not equals:
                raise ValueError(f"--missing-in takes COLUMN=CODE, not {text!r}.")
            codes.setdefault(column.strip(), []).append(code)
        return codes

    def _refuse(self, names: str, why: str) -> None:
        for name in names.split():
            if getattr(self, name):
                raise ValueError(f"--{name.replace('_', '-')} {why}.")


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

    area: Annotated[list[str] | None, _column("Areas; repeat for two keys. Default: area.")] = None
    boundaries: Annotated[
        Path | None, Option(help="The areas' outlines: GeoJSON, shapefile or GeoPackage.")
    ] = None
    boundary_area: Annotated[
        list[str] | None, _column("The labels in a boundary file. Default: as in the data.")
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
