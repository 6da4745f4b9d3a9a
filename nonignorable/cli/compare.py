"""`nonignorable compare`."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from nonignorable.cli.common import Sampling, make_model, say, with_groups
from nonignorable.cli.geography import Adjoining
from nonignorable.cli.source import Input
from nonignorable.cli.target import Output
from nonignorable.common.errors import listing, unknown

if TYPE_CHECKING:
    from nonignorable.models.base import Model

_USUAL = ("ignorable", "stasny", "expansion")


def _setting(what: str) -> object:
    return Option(help=what, metavar="MODEL.NAME=VALUE")


@with_groups
def command(
    *,
    source: Input,
    model: Annotated[
        list[str] | None,
        Option(
            help="A model, or LABEL=MODEL to compare one model with itself under other settings. "
            f"Repeat it, or use commas. Default: {', '.join(_USUAL)}."
        ),
    ] = None,
    option: Annotated[list[str] | None, _setting("An option of one of the models.")] = None,
    prior: Annotated[list[str] | None, _setting("A prior of one of the models.")] = None,
    adjoining: Adjoining,
    method: Annotated[Literal["bayes", "eb"], Option(help="Full or empirical Bayes.")] = "bayes",
    criterion: Annotated[Literal["loo", "waic"], Option(help="How to score.")] = "loo",
    refit: Annotated[bool, Option(help="Refit without an area whose Pareto k is high.")] = True,
    sampling: Sampling,
    target: Output,
) -> None:
    """Rank models by how well they predict each area from the others.

    A better score cannot establish the missingness mechanism. Given --neighbours, each model that
    can use them is fitted both with and without.
    """
    if method == "eb" and criterion == "loo" and not refit:
        raise ValueError(
            "Empirical Bayes can leave an area out only by refitting: drop --no-refit."
        )
    data = source.read()
    graph = adjoining.graph(data)
    usual = _USUAL if source.categories is None else ("ignorable", "stasny", "shift")
    asked = model or list(usual if graph is None else ["shift"])
    models = _models(asked, option or [], prior or [], graph)
    for each in models.values():
        each.prepare(data)  # A model that cannot read these data says so before any is fitted.

    from nonignorable.analysis.comparison import ranked
    from nonignorable.common.progress import progress_bar
    from nonignorable.common.threads import using_cores

    fits = {label: sampling.fit(each, data, method=method) for label, each in models.items()}
    with using_cores(sampling.cores), progress_bar() as report:
        table = ranked(fits, criterion, refit, report)
    say("\n".join(table.notes))
    target.write(table, ok=bool(table["diagnostics_ok"].all()))


def _models(
    asked: list[str], options: list[str], priors: list[str], graph: Any
) -> dict[str, "Model"]:
    """The models by label, each with the settings addressed to it."""
    entries = [entry.strip() for text in asked for entry in text.split(",") if entry.strip()]
    names = {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in entries}
    if len(names) < len(entries):
        raise ValueError(f"--model repeats one of {listing(names)}. Label each, as in a=stasny.")
    if len(names) < 2 and graph is None:
        raise ValueError("Name at least two models, as in --model ignorable --model stasny.")

    def addressed(texts: list[str], flag: str) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {label: [] for label in names}
        for text in texts:
            place, equals, value = text.partition("=")
            label, dot, name = place.rpartition(".")
            if not (dot and equals):
                raise ValueError(f"{flag} takes MODEL.NAME=VALUE, not {text!r}.")
            if label not in names:
                raise ValueError(
                    f"In {flag}: {unknown('model being compared named', label, names)}"
                )
            found[label].append(f"{name}={value}")
        return found

    own_options, own_priors = addressed(options, "--option"), addressed(priors, "--prior")
    models = {}
    for label, name in names.items():
        stated = name, own_options[label], own_priors[label]
        models[label] = make_model(*stated)
        if graph is not None and hasattr(models[label], "neighbours"):
            models[f"{label} with neighbours"] = make_model(*stated, graph)
    if graph is not None and len(models) == len(names):
        raise ValueError("None of these models takes --neighbours. The model shift does.")
    return models
