"""The gallery's entries, one for each model in the registry."""

import inspect
import re
import warnings
from pathlib import Path

import graphviz
import pymc as pm

import nonignorable as ni

ENTRY = """
## {title}

| | |
|---|---|
| When to use it | {kind.use} |
| What it assumes | {kind.assumption} |
| Whose it is | {kind.source} |
| Options and priors | [`ni.models.{title}`][{kind.__module__}.{title}], or `{kind.name}` by name |

{statement}

{graph}
"""


def entries(root: Path) -> tuple[str, dict[str, bytes]]:
    """The entries as Markdown, and their graphs by address."""
    text, graphs = "", {}
    for name in ni.models.names():
        kind, address = ni.models.get(name), f"graphs/{name}.svg"
        with warnings.catch_warnings(action="ignore", category=ni.DataWarning):
            fit = ni.load(root / "tests" / "fixtures" / "format-1" / f"{name}.nc")
            drawn = pm.model_to_graphviz(fit.model.build(fit.data))
        try:
            graphs[address] = drawn.pipe("svg")
            picture = f'<img class="graph" src="{address}" alt="The graph of {kind.__name__}">'
            graph = f'<a href="{address}">{picture}</a>'
        except graphviz.ExecutableNotFound:
            arrows = "".join(line for line in drawn.body if "->" in line).replace("\t", "")
            graph = f"Install Graphviz to see this graph drawn.\n\n```text\n{arrows}```"
        statement = re.split(r"\n\w+\n-{3,}\n", inspect.getdoc(kind) or "")[0]
        text += ENTRY.format(title=kind.__name__, kind=kind, statement=statement, graph=graph)
    return text, graphs
