"""The library's errors and warnings."""

import difflib
import os
import warnings
from collections.abc import Iterable


class DataError(ValueError):
    """The data or a file cannot be used. The message names the cause."""


class DataWarning(UserWarning):
    """The data were usable, but something in them was set aside or reinterpreted."""


class ConvergenceWarning(UserWarning):
    """A fit failed its diagnostics, so its numbers should not be relied on."""


class EstimateWarning(UserWarning):
    """The computation succeeded, but the estimates claim more than the data support."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the user's line however deep in the library we are."""
    warnings.warn(
        message, category, skip_file_prefixes=(os.path.dirname(os.path.dirname(__file__)) + os.sep,)
    )


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote items for a message, cutting a long list short."""
    quoted = [repr(str(item)) for item in items]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def unknown(kind: str, name: object, valid: Iterable[object]) -> str:
    """Say that a name is not one of the valid ones, list them, and offer the nearest."""
    names = {str(item).casefold(): str(item) for item in valid}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    return f"There is no {kind} {str(name)!r}.{hint} Choose from: {listing(names.values(), 40)}."
