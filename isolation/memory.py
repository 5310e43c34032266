"""How much memory an isolated process may take."""

import math
import os
import resource
from contextlib import suppress

from earmark.schemas.errors import UsageError

_VARIABLE = "EARMARK_WORKER_MEMORY_GB"
_DEFAULT_GB = "2"
# Much of the libraries loads on first use. Below this, that would fail and a file take the blame.
_LEAST_GB = 0.5


def memory_limit_bytes(at_least: int) -> int:
    """0 is no limit. A lower limit that this process is already under stays."""
    text, gigabytes = os.getenv(_VARIABLE) or _DEFAULT_GB, math.nan
    with suppress(ValueError):
        gigabytes = float(text)
    if not (gigabytes == 0 or _LEAST_GB <= gigabytes < 1e9):
        raise UsageError(
            f"{_VARIABLE} is {text!r}: expected a number of gigabytes, "
            f"at least the {_LEAST_GB} that a worker needs to start, or 0 for no limit"
        )
    wanted = max(round(gigabytes * 1e9), at_least) if gigabytes else 0
    inherited, _ = resource.getrlimit(resource.RLIMIT_DATA)
    if 0 < inherited < _LEAST_GB * 1e9:
        raise UsageError(f"`ulimit -d` is below the {_LEAST_GB} GB that a worker needs to start")
    return min((limit for limit in (wanted, inherited) if limit > 0), default=0)


def limit_own_memory(limit_bytes: int) -> None:
    """Unlike RLIMIT_AS, RLIMIT_DATA leaves out read-only maps, such as those of index shards."""
    if limit_bytes:
        _, hard = resource.getrlimit(resource.RLIMIT_DATA)
        with suppress(ValueError):  # Only Linux is sure to accept it.
            resource.setrlimit(resource.RLIMIT_DATA, (limit_bytes, hard))


def describe_exhaustion(limit_bytes: int) -> str:
    limit = f" (the limit is {limit_bytes / 1e9:.3g} GB; see {_VARIABLE})" if limit_bytes else ""
    return f"ran out of memory{limit}"
