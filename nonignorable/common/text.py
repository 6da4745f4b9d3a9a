"""Users' text, made harmless to show."""

import re

# Control characters, overrides of the direction of writing, and what XML cannot hold.
UNSHOWABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def visible(text: str, keep: str = "") -> str:
    """Spell out each character, other than those to `keep`, that a terminal would obey."""
    return UNSHOWABLE.sub(
        lambda found: found[0] if found[0] in keep else ascii(found[0])[1:-1], text
    )
