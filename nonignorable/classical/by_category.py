"""Results for several categories, from a method for yes/no outcomes."""

import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd

from nonignorable.common.errors import warn
from nonignorable.data.categories import Picked, categories_of, contrast, crossed, interleaved

type Method = Callable[[Any], pd.DataFrame]


def by_category(method: Method, data: Any) -> pd.DataFrame:
    """Apply a method to each category against the rest, with each warning given once."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        tables = [method(data.binary(label)) for label in data.categories]
    for message, kind in dict.fromkeys((str(w.message), w.category) for w in caught):
        warn(message, kind)
    rows = crossed(tables[0].index, data.categories)
    return interleaved(pd.concat(tables), len(tables)).set_axis(rows)


def bounded(method: Method, data: Any, category: Picked, over: Picked) -> pd.DataFrame:
    """Limits for each category, for some together, or for the lead of some `over` others.

    The missing can all be on either side, so the limits of a lead are those of its two sides.
    """
    if category is None and over is None:
        return by_category(method, data)
    signs = contrast(categories_of(data), category, over)
    ahead = method(data.binary(data.categories[signs > 0]))
    if over is None:
        return ahead
    behind = method(data.binary(data.categories[signs < 0]))
    opposite = {"direct": "direct", "lower": "upper", "upper": "lower"}
    opposite |= {"bound_lower": "bound_upper", "bound_upper": "bound_lower"}
    return pd.DataFrame({k: ahead[k] - behind[v] for k, v in opposite.items() if k in ahead})
