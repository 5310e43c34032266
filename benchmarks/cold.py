"""What opening a catalog, its first hit and `warm()` cost when its files are not in memory.

Run as `python -m benchmarks.cold CATALOG CLIP`, which prints one JSON line. The catalog is a folder
on a disk, and no other process may have it open. It needs Linux, and uses only Earmark's public
names, so it also runs as a script against another release.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import re
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import earmark


def evict(catalog: Path) -> None:
    """Drops the catalog's own files from the page cache, and nothing else."""
    for path in filter(Path.is_file, catalog.rglob("*")):
        with path.open("rb") as file:
            os.fdatasync(file.fileno())  # pages that are yet to be written would stay
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def bytes_read() -> int:
    """From the disk, by this process."""
    [count] = re.findall(r"^read_bytes: (\d+)", Path("/proc/self/io").read_text(), re.MULTILINE)
    return int(count)


@contextmanager
def measured(figures: dict[str, Any], step: str) -> Iterator[None]:
    started, before = time.perf_counter(), bytes_read()
    yield
    figures[f"{step}_ms"] = round(1000 * (time.perf_counter() - started), 1)
    figures[f"{step}_mb"] = round((bytes_read() - before) / 1e6, 2)


def first_hit(catalog: Path, clip: Path) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    with measured(figures, "open"):
        opened = earmark.Catalog(catalog)
    with measured(figures, "first_hit"):
        best = opened.identify(clip).best
    with measured(figures, "second_hit"):
        opened.identify(clip)
    return {"track": best and best.track, **figures}


def warming(catalog: Path, step: str) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    opened = earmark.Catalog(catalog)
    if hasattr(opened, "warm"):
        with measured(figures, step):
            opened.warm()
    return figures


def measure(catalog: Path, clip: Path) -> dict[str, Any]:
    """Each step has a new process, since a page that is mapped cannot be evicted."""

    def alone(function: Any, *arguments: object) -> dict[str, Any]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function, catalog, *arguments).result()

    alone(first_hit, clip)  # the first opening checks every file, and compiles the search
    figures = {"in_memory": alone(first_hit, clip)}
    evict(catalog)
    figures["cold"] = alone(first_hit, clip)
    evict(catalog)
    return figures | alone(warming, "warm_from_disk") | alone(warming, "warm_from_memory")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("catalog", type=Path)
    parser.add_argument("clip", type=Path, help="a piece of one of the catalog's tracks")
    given = parser.parse_args()
    if not given.catalog.is_dir():
        parser.error(f"{given.catalog}: no such folder")
    try:
        print(json.dumps(measure(given.catalog, given.clip)))
    except earmark.EarmarkError as error:
        parser.exit(1, f"{error}\n")
