"""The reference's pages. mkdocstrings reads source files, so it needs each name's own module."""

import inspect
import re

import nonignorable as ni

TITLES = {
    "data": "Data",
    "classical": "Direct estimates and bounds",
    "models": "Models",
    "inference": "Fitting",
    "analysis": "Analysing a fit",
    "output": "Plots, reports and files",
    "studies": "Simulation studies",
    "common": "Errors and warnings",
}
ENTRY = """
::: {path}
    options:
      heading: ni.{name}
      toc_label: {name}
      inherited_members: [simulate, bin_table]
"""


def public() -> dict[str, str]:
    """Where each public function and class is defined, by the name that follows ``ni.``."""
    found = {}
    for name in ni.__all__:
        value = getattr(ni, name)
        if inspect.ismodule(value):
            found |= {f"{name}.{inner}": getattr(value, inner) for inner in value.__all__}
        elif callable(value):
            found[name] = value
    return {name: f"{value.__module__}.{value.__name__}" for name, value in found.items()}


def pages() -> dict[str, str]:
    """A page for each layer of the package, by address."""
    found = {f"reference/{layer}.md": f"# {title}\n" for layer, title in TITLES.items()}
    for name, path in public().items():
        found[f"reference/{path.split('.')[1]}.md"] += ENTRY.format(name=name, path=path)
    return found


def linked(index: str) -> str:
    """The list of public names, with each linked to its entry. A row may say "in `plots`"."""
    paths, lines = public(), []
    for line in index.splitlines(keepends=True):
        module, parts = "", re.split(r"((?:\bin )?`\w+`)", line)
        for at in range(1, len(parts), 2):
            before, name, _ = parts[at].split("`")
            if before:
                module = f"{name}."
            elif path := paths.get(module + name):
                parts[at] = f"[`{name}`][{path}]"
        lines.append("".join(parts))
    return "".join(lines)
