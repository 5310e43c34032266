"""What the parts share: the work folder, measuring in a fresh process, and the result files."""

from __future__ import annotations

import json
import multiprocessing
import os
import platform
import re
import shutil
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

Figures: TypeAlias = dict[str, Any]
Result = TypeVar("Result")

RESULTS = Path(__file__).with_name("results")
SIZES = (10_000, 100_000, 300_000)


@dataclass(frozen=True)
class Workspace:
    """Whatever is finished in these folders is reused."""

    work: Path
    clips: Path
    """Holds audio/, queries/ and truth.jsonl."""
    sizes: tuple[int, ...] = SIZES

    @property
    def audio(self) -> Path:
        return self.clips / "audio"

    def catalog(self, tracks: int | None = None) -> Path:
        """The real tracks alone, or filled up to a size."""
        return self.work / "scale" / str(tracks or "real")


def fresh_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def isolated(function: Callable[..., Result], *arguments: object) -> Result:
    """Call in a new process, whose peak memory is then the call's own."""
    with fresh_process() as pool:
        return pool.submit(function, *arguments).result()


def memory_mb(field: str = "VmHWM") -> int:
    """A line of this process's status, by default its peak. Unlike ru_maxrss, not inherited."""
    [kib] = re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    return round(int(kib) * 1024 / 1e6)


def cpu_seconds() -> float:
    """Of this process, and of its children that have ended."""
    return sum(os.times()[:4])


def bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def emptied(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def machine() -> Figures:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {
        "cpu": models[0] if models else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "python": platform.python_version(),
    }


def save(part: str, figures: Figures) -> None:
    RESULTS.mkdir(exist_ok=True)
    text = json.dumps({"machine": machine(), **figures}, indent=1)
    (RESULTS / f"{part}.json").write_text(f"{text}\n")


def saved(part: str) -> Figures | None:
    path = RESULTS / f"{part}.json"
    return json.loads(path.read_text()) if path.exists() else None
