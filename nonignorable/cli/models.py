"""`nonignorable models`."""

import textwrap
from dataclasses import MISSING, fields
from typing import Annotated

from typer import Argument


def command(name: Annotated[str | None, Argument(help="Show one model in full.")] = None) -> None:
    """List the models, what each assumes about the people missed, and whose it is."""
    from nonignorable.models import registry

    for known in [name] if name else registry.names():
        kind = registry.get(known)
        summary = (kind.__doc__ or "").strip().splitlines()[0]
        print(kind.name)
        labels = {"assumption": "Assumes", "source": "From", "use": "Use"}
        given = {label: getattr(kind, attribute, "") for attribute, label in labels.items()}
        for text in (summary, *(f"{label}: {text}" for label, text in given.items() if text)):
            print(textwrap.fill(text, 80, initial_indent="  ", subsequent_indent="  "))
        if name:
            for field in fields(kind):
                if field.default is not MISSING:
                    print(f"  --option {field.name}  (default: {field.default!r})")
            for parameter, prior in kind().priors.items():
                print(f"  --prior {parameter}  (default: {prior!r})")
