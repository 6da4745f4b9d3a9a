"""A progress bar on standard error that appears only once work has proved long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

type Report = Callable[[str, float], None]
"""Takes the name of the current stage and the share of it that is done."""

_DELAY_SECONDS = 1.0


def silent(stage: str, done: float) -> None:
    """Report nothing."""


@contextmanager
def progress_bar(show: bool | None = None) -> Iterator[Report]:
    """Yield a reporter. By default it draws in a terminal or a notebook, and nowhere else."""
    if show is None:
        show = sys.stderr.isatty() or "ipykernel" in sys.modules
    if not show:
        yield silent
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    # Rich draws in notebooks only with ipywidgets, whereas a plain redrawn line works everywhere.
    console = Console(stderr=True, force_terminal=True, force_jupyter=False)
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.percentage:>3.0f}%"),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task = bar.add_task("", total=1.0)
    due = time.monotonic() + _DELAY_SECONDS
    with ExitStack() as stack:

        def report(stage: str, done: float) -> None:
            # A task that reaches its total stops its clock, and more stages may follow.
            bar.update(task, description=stage, completed=min(done, 0.999))
            if not bar.live.is_started and time.monotonic() > due:
                stack.enter_context(bar)

        yield report
