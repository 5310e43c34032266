"""The version of Earmark that this process runs."""

from functools import cache

UNSTATED = "0.1.0"
"""What the releases that do not tell other machines their version call themselves."""


@cache
def version() -> str:
    from importlib import metadata  # It takes a while to import, and few commands need it.

    return metadata.version("earmark")
