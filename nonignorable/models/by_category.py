"""How one class serves both a yes/no outcome and one with several categories.

A model names its `Form` for categories in `_by_category`. Each method that the form defines then
takes over from the model's own whenever the data have categories, less the data argument.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

from nonignorable.common.errors import DataError, listing
from nonignorable.data.categories import categories_of

ABLE = "Ignorable, Stasny, Shift or Multilevel"
BY_CATEGORY = ("chain", "draw", "area", "category")


class Form:
    """A model and its prepared data, which have categories."""

    def __init__(self, model: Any, data: Any) -> None:
        self.model, self.data, self.categories = model, data, data.categories
        self.size = len(data.categories)


def form_of(model: Any, data: Any) -> Any:
    """The model's form for these prepared data, which have categories."""
    return model._by_category(model, data)


def refuse(data: Any, name: str) -> None:
    """Refuse categories on behalf of something that cannot take them."""
    if (categories := categories_of(data)) is not None:
        raise DataError(
            f"{name} cannot take the categories {listing(categories)}. Use {ABLE}, or set some "
            f"against the rest, as in data.binary({categories.tolist()[0]!r})."
        )


def hand_over(model: type, form: type[Form]) -> None:
    """Let the form's methods take over from the model's of the same name."""
    for name, _ in inspect.getmembers(form, inspect.isfunction):
        if not name.startswith("__") and hasattr(model, name):
            setattr(model, name, _either(getattr(model, name), form, name))


def _either(plain: Callable[..., Any], form: type[Form], name: str) -> Callable[..., Any]:
    first = list(inspect.signature(plain).parameters)[1]

    @wraps(plain)
    def method(self: Any, *given: Any, **named: Any) -> Any:
        data = given[0] if given else named.get(first)
        if categories_of(data) is None:
            return plain(self, *given, **named)
        named.pop(first, None)
        return getattr(form(self, self.prepare(data)), name)(*given[1:], **named)

    return method
