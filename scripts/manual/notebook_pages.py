"""A notebook as a page, from its stored outputs. Nothing is executed."""

import html
import re
from pathlib import Path

import nbformat


def _output(output: nbformat.NotebookNode) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        source = f"data:image/png;base64,{data['image/png'].strip()}"
        shown = f'<img alt="The figure that the code above draws" src="{source}">'
    elif "<table" in data.get("text/html", ""):
        shown = re.sub(
            r'<style.*?</style>| (border|class)=".*?"', "", data["text/html"], flags=re.S
        )
    else:
        shown = f"<pre>{html.escape(output.get('text') or data.get('text/plain', ''))}</pre>"
    return f'<div class="output">{shown}</div>'


def as_markdown(path: Path) -> str:
    """The notebook's text, code and outputs, with its solutions folded."""
    parts = []
    for cell in nbformat.read(path, as_version=4).cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source.replace("<details>", '<details markdown="1">'))
            continue
        shown = "\n\n".join([f"```python\n{cell.source}\n```", *map(_output, cell.outputs)])
        if "solution" in cell.metadata.get("tags", ()):
            shown = f'<details markdown="1"><summary>The code</summary>\n\n{shown}\n\n</details>'
        parts.append(shown)
    return "\n\n".join(parts) + "\n"
