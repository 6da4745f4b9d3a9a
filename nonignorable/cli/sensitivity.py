"""`nonignorable sensitivity`."""

import json
from typing import Annotated, Any, Literal

from typer import Option

from nonignorable.cli.common import Sampling, make_model, say, with_groups
from nonignorable.cli.geography import Adjoining
from nonignorable.cli.source import Asked, Input
from nonignorable.cli.target import Output


@with_groups
def command(
    *,
    source: Input,
    asked: Asked,
    shifts: Annotated[
        str | None,
        Option(help="Nonrespondents' log odds minus respondents', as in --shifts=-1,0,1."),
    ] = None,
    threshold: Annotated[
        float | None, Option(help="Instead, the shift at which each area crosses this.")
    ] = None,
    formula: Annotated[str, Option(help="Covariates, as in 'age + (1|region)'.")] = "1",
    adjoining: Adjoining,
    sampling: Sampling,
    var: Annotated[
        Literal["p", "p_sample", "p_population"], Option(help="The proportion to estimate.")
    ] = "p",
    prob: Annotated[float, Option(help="The intervals' probability.")] = 0.95,
    target: Output,
) -> None:
    """Estimate each area across a range of assumptions about nonrespondents."""
    import warnings

    from nonignorable.analysis import sensitivity as analysis
    from nonignorable.common.arguments import check_prob
    from nonignorable.common.errors import ConvergenceWarning
    from nonignorable.data.estimates import Estimates

    check_prob(prob)
    if threshold is not None:
        analysis.check_threshold(threshold, proportion=False)
        if shifts is not None or var != "p":
            raise ValueError(
                "--threshold searches all shifts, for p: leave out --shifts and --var."
            )
    values = analysis.checked_shifts(analysis.SHIFTS if shifts is None else shifts.split(","))
    data = source.read()
    target.outlines(data=data)
    if threshold is not None:
        analysis.check_threshold(threshold, analysis.is_proportion(data) and not asked.over)
    analysis.check_categories(data, asked.category or None, asked.over or None)
    model: Any
    if isinstance(data, Estimates):
        model = analysis.for_estimates(data, formula, neighbours=adjoining.graph(data), shift=0)
    else:
        name = "shift" if source.outcome is None or formula == "1" else "multilevel"
        model = make_model(name, [f"formula={json.dumps(formula)}"], [], adjoining.graph(data))
    fit = sampling.fit(model, data)
    say("The table replaces that shift with others. At 0, nonrespondents are like respondents.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=ConvergenceWarning)  # Already shown.
        if threshold is None:
            table = analysis.sensitivity(
                fit, values.tolist(), var=var, prob=prob, **asked.keywords()
            )
        else:
            table = analysis.tipping_points(fit, threshold, prob=prob, **asked.keywords())
    target.write(table, ok=fit.diagnostics.ok)
