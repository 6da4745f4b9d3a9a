"""Arrays as PyMC data."""

from typing import Any

import pymc as pm


def held(prefix: str, arrays: Any) -> list[Any]:
    """Put each field of a named tuple of arrays in the enclosing PyMC model, as data."""
    return [pm.Data(f"{prefix}_{name}", values) for name, values in arrays._asdict().items()]
