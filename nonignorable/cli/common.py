"""What the subcommands share: groups of options, and messages."""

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

from typer import Option

from nonignorable.common.errors import unknown
from nonignorable.common.files import check_writable
from nonignorable.common.text import visible

if TYPE_CHECKING:
    from nonignorable.data.units import Data
    from nonignorable.inference.result import Fit
    from nonignorable.models.base import Model

BAD_INPUT = 2
DIAGNOSTICS_FAILED = 3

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
    r"\bas in category=": "as in --category ",
    r"category and over need data with categories=": "--category and --over need --categories",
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

    A field that several of them have is one option. If the command has a parameter of the same
    name, the option is the command's, and the field keeps its default.
    """
    parameters: list[inspect.Parameter] = []
    groups = {}
    declared = inspect.signature(command).parameters
    own = {name for name, p in declared.items() if not is_dataclass(p.annotation)}
    for parameter in declared.values():
        if is_dataclass(parameter.annotation):
            groups[parameter.name] = typing.cast(type, parameter.annotation)
            offered = inspect.signature(groups[parameter.name]).parameters
            parameters += [p for name, p in offered.items() if name not in own]
        else:
            parameters.append(parameter)
    parameters = list({p.name: p.replace(kind=p.KEYWORD_ONLY) for p in parameters}.values())

    @functools.wraps(command)
    def spread(**given: Any) -> None:
        _keep_inputs(given)
        built = {
            name: group(**{f.name: given[f.name] for f in fields(group) if f.name not in own})
            for name, group in groups.items()
        }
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
    """One number, or a number and its sd; or a number for each of some categories, and the sd."""
    if text is None:
        return None
    try:
        if "=" in text:
            *each, sd = text.split(",")
            return {k.strip(): float(v) for k, v in (v.rsplit("=", 1) for v in each)}, float(sd)
        numbers = tuple(map(float, text.split(",")))
    except ValueError:
        numbers = ()
    if len(numbers) not in (1, 2):
        example = "'yes=0.5,no=0.4,0.01'" if "=" in text else "0.5,0.01"
        raise ValueError(f"{flag} takes a value and its sd, as in {flag}={example}, not {text!r}.")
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
