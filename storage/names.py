"""Objects' names as valid Unicode, whatever bytes and locale they came from."""

from __future__ import annotations

import os
import re

_NEEDS_ESCAPE = re.compile(r"[\udc80-\udcff]|\\(?=x(?:5c|[89a-f][0-9a-f]))")
_ESCAPE = re.compile(r"\\x(5c|[89a-f][0-9a-f])")


def name_to_text(name: str) -> str:
    r"""A name or path as valid Unicode, for Arrow, JSON and people. `text_to_name` undoes it.

    A byte that is not UTF-8 becomes `\xe9`, and a backslash that could be mistaken for such an
    escape becomes `\x5c`. Every other name is unchanged.
    """
    return _NEEDS_ESCAPE.sub(lambda found: f"\\x{ord(found[0]) & 0xFF:02x}", name)


def text_to_name(text: str) -> str:
    return _ESCAPE.sub(
        lambda found: bytes.fromhex(found[1]).decode("ascii", "surrogateescape"), text
    )


def from_system(name: str) -> str:
    """A file name's bytes read as UTF-8, so that ids do not depend on the locale."""
    try:
        return os.fsencode(name).decode(errors="surrogateescape")
    except UnicodeEncodeError:  # it came from a manifest or a catalog, not from the system
        return name


def to_system(name: str) -> str:
    return os.fsdecode(name.encode(errors="surrogateescape"))
