"""Execute the course's notebooks, each in a fresh kernel, and rewrite their outputs.

A notebook fails, and is left as it was, if a cell raises an error, if a cell warns without the tag
``warns``, or if a cell with that tag does not warn. The tag ``may-warn`` is for a warning that
depends on the draws.
"""

import argparse
import base64
import io
import os
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError
from PIL import Image
from traitlets.config import Config

FOLDER = Path(__file__).resolve().parent
QUICK_DRAWS = 400

_WARNING_PLACE = re.compile(r"^.*\.py:\d+: (?=\w+Warning: )", re.MULTILINE)
_TOO_FEW_DRAWS = re.compile(r"(?:.*ConvergenceWarning: .*\n(?:- .*\n)*(?:  .*\n)?)+")


def tagged(cell: nbformat.NotebookNode, tag: str) -> bool:
    return tag in cell.metadata.get("tags", ())


def execute(notebook: nbformat.NotebookNode, quick: bool) -> None:
    """Run every cell. A quick run overrides the draws, after the cell that sets them."""
    os.environ.pop("MPLBACKEND", None)  # Any backend but Jupyter's own would lose the figures.
    if quick:
        (settings,) = (cell for cell in notebook.cells if tagged(cell, "parameters"))
        settings.source += f"\nSETTINGS['draws'] = {QUICK_DRAWS}"
    NotebookClient(
        notebook,
        kernel_name="python3",
        config=Config({"KernelManager": {"transport_encryption": "auto"}}),
        startup_timeout=300,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": FOLDER}},
    ).execute()


def tidy(notebook: nbformat.NotebookNode) -> None:
    """Take this machine's paths out of warnings, shrink the images, and fold the solutions."""
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if tagged(cell, "solution"):
            cell.metadata.jupyter = {"source_hidden": True, "outputs_hidden": True}
        for output in cell.get("outputs", ()):
            if output.get("name") == "stderr":
                output.text = _WARNING_PLACE.sub("", output.text)
            elif "image/png" in output.get("data", ()):
                image = Image.open(io.BytesIO(base64.b64decode(output.data["image/png"])))
                small = io.BytesIO()
                image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
                    small, "png", optimize=True
                )
                output.data["image/png"] = base64.b64encode(small.getvalue()).decode()


def surprises(notebook: nbformat.NotebookNode, quick: bool) -> list[str]:
    """Where the warnings are not those that the text discusses.

    With few draws a sound fit can fail its diagnostics by chance, so a quick run prints such a
    warning and goes on.
    """
    found = []
    for cell in notebook.cells:
        outputs = cell.get("outputs", ())
        text = "".join(output.text for output in outputs if output.get("name") == "stderr")
        if tagged(cell, "may-warn") or tagged(cell, "warns") == bool(text):
            continue
        message = f"In [{cell.execution_count}]: {text or 'the expected warning did not come.'}"
        if quick and _TOO_FEW_DRAWS.fullmatch(text):
            print(message, flush=True)
        else:
            found.append(message)
    return found


def run(path: Path, quick: bool) -> bool:
    """Execute one notebook, and say whether it passed."""
    notebook = nbformat.read(path, as_version=4)
    try:
        execute(notebook, quick)
    except (CellExecutionError, DeadKernelError) as error:
        problems = [str(error)]
    else:
        tidy(notebook)
        problems = surprises(notebook, quick)
    print(f"{path.name}: {'FAILED' if problems else 'ok'}", *problems, sep="\n", flush=True)
    if not problems and not quick:
        draft = path.with_suffix(".tmp")
        nbformat.write(notebook, draft)
        draft.replace(path)
    return not problems


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of file names, such as 3 or weights")
    parser.add_argument(
        "--quick", action="store_true", help=f"take {QUICK_DRAWS} draws, and rewrite nothing"
    )
    parser.add_argument("--jobs", type=int, default=2, help="how many to execute at once")
    arguments = parser.parse_args()
    paths = sorted(FOLDER.glob("*.ipynb"))
    names = [Path(name).name for name in arguments.names]
    for name in names:
        if not any(name in path.name for path in paths):
            parser.error(f"no notebook matches {name!r}: {', '.join(p.stem for p in paths)}")
    chosen = [path for path in paths if not names or any(name in path.name for name in names)]
    # Most of the time goes on compiling, which uses one core.
    with ProcessPoolExecutor(arguments.jobs) as pool:
        passed = sum(pool.map(partial(run, quick=arguments.quick), chosen))
    print(f"notebooks: {passed} passed, {len(chosen) - passed} failed")
    return int(passed < len(chosen))


if __name__ == "__main__":
    sys.exit(main())
