"""Showing a result made of sentences and tables, as text and in a notebook."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from html import escape
from typing import Any

import pandas as pd

_STYLE: dict[str, Any] = {"max_rows": 60, "float_format": "{:.3f}".format, "na_rep": ""}


def as_text(parts: Iterable[str | pd.DataFrame]) -> str:
    """The parts, one under another."""
    return "\n".join(p if isinstance(p, str) else p.to_string(**_STYLE) for p in parts)


def as_html(parts: Iterable[str | pd.DataFrame]) -> str:
    """The parts as HTML, in which area names are neither run nor typeset."""
    shown = (
        f'<p style="white-space:pre-wrap">{escape(part)}</p>'
        if isinstance(part, str)
        else part.to_html(border=0, **_STYLE)
        for part in parts
    )
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(shown)}</div>'


class Shown(ABC):
    """A result that prints as its `_parts`."""

    @abstractmethod
    def _parts(self) -> list[str | pd.DataFrame]: ...

    def __repr__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())
