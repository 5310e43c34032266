"""Compiling the inner loops before they are called, from the list of their argument types.

`python -m earmark.hashing.precompile` builds them into the environment, for every class of
processor, so that no process which runs from it has to wait for the compiler.
"""

import json
import os
import pkgutil
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import numpy as np

from earmark.hashing import compiled

LOOPS = Path(__file__).with_name("loops.jsonl")
"""`python tests/hashing/test_compiled.py` writes it. Those that a search needs last come first."""


def listed(modules: Collection[str] | None = None) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Each loop with the types that it is called with; only those of some modules, if given."""
    for name, *arguments in map(json.loads, LOOPS.read_text().splitlines()):
        if modules is None or name.partition(":")[0] in modules:
            yield pkgutil.resolve_name(name), tuple(map(_type_of, arguments))


def load(loop: Any, types: tuple[Any, ...]) -> Any:
    if types not in loop.overloads:
        loop.compile(types)
    return loop.overloads[types]


def _type_of(described: str | list[Any]) -> Any:
    """From a scalar's name, [element, dimensions, layout, read-only] or [class, *its fields]."""
    if isinstance(described, str):
        named = pkgutil.resolve_name(described) if ":" in described else np.dtype(described)
        return numba.from_dtype(named)
    if isinstance(described[1], int):
        return numba.types.Array(_type_of(described[0]), *described[1:])
    fields = tuple(map(_type_of, described[1:]))
    return numba.types.BaseTuple.from_types(fields, pkgutil.resolve_name(described[0]))


def lend_a_hand(parent: int, modules: Collection[str]) -> None:
    """Fills the cache for a process that is compiling, starting with what it will need last."""
    for loop, types in listed(modules):
        if os.getppid() != parent:
            return
        load(loop, types)


def save_for_this_level() -> None:
    """It runs none of the code, so any machine can build for any class of processor."""
    for loop, types in listed():
        loop._cache.save_precompiled(types, load(loop, types))


def _build(level: str) -> int:
    features = ",".join(f"+{name}" for name in compiled.LEVELS[level])
    with tempfile.TemporaryDirectory() as scratch:
        target = {"NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": features}
        environment = {**os.environ, **target, "NUMBA_CACHE_DIR": scratch, compiled.ALONE: "1"}
        code = f"from {__spec__.name} import save_for_this_level as save; save()"
        return subprocess.run([sys.executable, "-c", code], env=environment, check=False).returncode


def main() -> int:
    shutil.rmtree(compiled.PRECOMPILED, ignore_errors=True)
    try:
        compiled.PRECOMPILED.mkdir(parents=True)
    except OSError as error:
        print(f"error: {compiled.PRECOMPILED}: {error.strerror}", file=sys.stderr)
        return 1
    with ThreadPoolExecutor(len(compiled.LEVELS)) as pool:
        return int(any(list(pool.map(_build, compiled.LEVELS))))


if __name__ == "__main__":
    sys.exit(main())
