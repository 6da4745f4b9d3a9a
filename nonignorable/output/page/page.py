"""From findings to one page of HTML. Nothing here fits a model."""

import base64
import hashlib
import platform
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from nonignorable.common.text import visible
from nonignorable.data import access
from nonignorable.data.boundaries import Boundaries
from nonignorable.data.columns import label_text
from nonignorable.inference.result import heading
from nonignorable.models.counts.repeated import Repeated
from nonignorable.output.export import MAX_CV
from nonignorable.output.page import figures, published, words
from nonignorable.output.page.findings import BASES, Findings, respondents_share
from nonignorable.output.page.tables import Tables, comparison, diagnostics, period

_MOST_LISTED = 20


def filled(kind: str, **values: Any) -> str:
    """One of the templates, filled in. Its policy lets it run its own script, and load nothing."""
    parts, template, style, script = (
        files(__package__).joinpath(name).read_text(encoding="utf-8")
        for name in ("parts.html", f"{kind}.html", "page.css", "page.js")
    )
    environment = Environment(
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: visible(value) if type(value) is str else value,
    )
    page = environment.from_string(parts + template).render(
        style=Markup(style),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        heading=heading,
        comparison=comparison,
        diagnostics=diagnostics,
        count=words.count,
        rate=words.percent,
        **values,
    )
    return page.lstrip()


def render(found: Findings, title: str, boundaries: Boundaries | None) -> str:
    """The whole page."""
    tables, plan = Tables(found), found.plan
    return filled(
        "page",
        title=title,
        found=found,
        tables=tables,
        images=figures.draw(found, boundaries),
        percent=tables.percent,
        benchmark=tables.threshold,
        max_cv=f"{100 * MAX_CV:g}%",
        periods=[] if plan.periods is None else [period(label) for label in plan.periods],
        whole=published.whole(plan.data, found.observed) if plan.published else _whole(found),
        models=_models(found),
        groups=_groups(found),
        disputes=_disputes(found),
        columns=_columns(found),
        fingerprint=fingerprint(plan.data),
        versions=found.fits[found.lead].versions | {"Python": platform.python_version()},
    )


def _whole(found: Findings) -> dict[str, Any]:
    """The sample as a whole, and its areas with the least and the most missing."""
    seen, data = found.observed, found.plan.latest
    sampled = seen[seen["sampled"] > 0]
    lost = sampled["missing"] / sampled["sampled"]
    followed = data.followed_up
    return {
        "sampled": int(seen["sampled"].sum()),
        "missing": int(seen["missing"].sum()),
        "followed_up": 0 if followed is None else int(followed.sum()),
        "direct": respondents_share(found.plan),
        "least": np.average(seen["least"], weights=found.size),
        "most": np.average(seen["most"], weights=found.size),
        "width": (seen["upper"] - seen["lower"]).median(),
        "best": (label_text(lost.idxmin()), lost.min()),
        "worst": (label_text(lost.idxmax()), lost.max()),
        "unsampled": len(seen) - len(sampled),
        "silent": int((lost == 1).sum()),
    }


def _models(found: Findings) -> list[dict[str, Any]]:
    plan, missing = found.plan, bool(found.observed["missing"].any())
    return [
        {
            "label": label,
            "fit": fit,
            "assumption": words.assumption(fit, plan.weighted, missing),
            "overall": found.overall.loc[label],
            "width": (found.estimates[label]["upper"] - found.estimates[label]["lower"]).median(),
            "call": words.call(
                fit, "data" if plan.periods is None or isinstance(fit.model, Repeated) else "latest"
            ),
        }
        for label, fit in found.fits.items()
    ]


def _some(labels: Any) -> dict[str, Any]:
    names = [label_text(label) for label in labels[:_MOST_LISTED]]
    return {"names": names, "more": len(labels) - len(names)}


def _groups(found: Findings) -> dict[str, dict[str, Any]]:
    """For each basis of a conclusion: how many areas have it, and some of them by side."""
    groups = {}
    for basis in BASES:
        table = found.conclusions[found.conclusions["basis"] == basis]
        sides = {side: table.index[table["side"] == side] for side in ("above", "below", "")}
        listed = {side: _some(labels) for side, labels in sides.items() if len(labels)}
        groups[basis] = {"size": len(table), "sides": listed}
    return groups


def _disputes(found: Findings) -> list[dict[str, Any]]:
    """The areas on which the models differ, gathered by who says what, commonest first."""
    sound = [label for label, fit in found.fits.items() if fit.diagnostics.ok]
    sides = found.sides.loc[found.conclusions["basis"] == "depends", sound]
    patterns: dict[tuple[int, ...], list[Any]] = {}
    for area, votes in zip(sides.index, sides.to_numpy().tolist(), strict=True):
        patterns.setdefault(tuple(votes), []).append(area)
    disputes = []
    for votes, areas in sorted(patterns.items(), key=lambda item: -len(item[1])):
        said = [
            f"{word} under {', '.join(np.array(sound)[np.array(votes) == vote])}"
            for vote, word in ((1, "above"), (-1, "below"), (0, "unclear"))
            if vote in votes
        ]
        disputes.append({"areas": _some(areas), "said": "; ".join(said)})
    return disputes


def _columns(found: Findings) -> list[tuple[str, str]]:
    options = access.options(found.plan.data)
    return [
        (role, ", ".join(map(str, column)) if isinstance(column, list | tuple) else str(column))
        for role, column in options.items()
        if role != "keep_total" and column is not None
    ]


def fingerprint(data: Any) -> str:
    """A digest of the columns that were given a role."""
    used = access.frame(data).drop(columns=data.covariates.columns)
    return hashlib.sha256(used.to_csv(index=False, lineterminator="\n").encode()).hexdigest()[:16]
