"""The `nonignorable` command. Each subcommand is the function `command` in a module of its name.

Those modules import the library only inside their functions, so that `--help` is quick.
"""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

from nonignorable.cli.common import BAD_INPUT, say
from nonignorable.common.version import __version__

_COMMANDS = (
    "fit",
    "models",
    "direct",
    "bounds",
    "sensitivity",
    "compare",
    "poststratify",
    "quantiles",
    "combine",
    "map",
    "report",
)


def _overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Small-area estimates for surveys in which the people you miss differ from those you reach.

    Results go to standard output, and progress and warnings to standard error. The exit code is
    0 if all is well, 2 for bad input, and 3 if results were written but diagnostics failed.
    """
    if version or context.invoked_subcommand is None:
        typer.echo(__version__ if version else context.get_help())
        raise typer.Exit


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    say(f"Warning: {message}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit."""
    if arguments is None:
        # The process is ours. Importing and compiling make many objects that live to its end.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback(invoke_without_command=True)(_overview)
    for name in _COMMANDS:
        app.command(name)(import_module(f"{__name__}.{name}").command)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="nonignorable")
        except (ValueError, OSError, ImportError) as error:
            say(f"Error: {error}")
            sys.exit(BAD_INPUT)
