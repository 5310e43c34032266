"""The parts of a whole run, and how each is started."""

from __future__ import annotations

import subprocess
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from importlib import import_module
from types import ModuleType

from benchmarks.harness import RESULTS, Figures, Workspace, save
from benchmarks.material import clips

Part = Callable[[Workspace, Namespace], None]

_LARGE_TRACKS = 100_000


def _module(name: str) -> ModuleType:
    """Late, since the processes whose memory is measured import this file too."""
    return import_module(f"benchmarks.{name}")


def _saving(name: str, measure: Callable[[Workspace, Namespace], Iterable[Figures]]) -> Part:
    """A part whose figures fill the tables of the performance page."""

    def run(space: Workspace, options: Namespace) -> None:
        ready_clips(space)
        for figures in measure(space, options):
            print(figures) if options.no_save else save(name, figures)

    return run


def _printing(name: str, *commands: str | Callable[[Workspace], list[object]]) -> Part:
    """A part that runs modules with a command line of their own, and keeps what they print."""

    def run(space: Workspace, options: Namespace) -> None:
        output = ""
        for command in commands:
            module, *arguments = command.split() if isinstance(command, str) else command(space)
            line = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
            done = subprocess.run(line, stdout=subprocess.PIPE, text=True, check=False)
            print(done.stdout, end="", flush=True)
            done.check_returncode()
            output += done.stdout
        if not options.no_save:
            (RESULTS / f"{name}.txt").write_text(output)

    return run


def ready_clips(space: Workspace, _: Namespace | None = None) -> None:
    if not (space.clips / "truth.jsonl").exists():
        clips.generate(space.clips)


def _field(space: Workspace, options: Namespace) -> None:
    """It has clips of its own, so it does not wait for the main set."""
    if options.field is None:
        print("field: skipped without --field FOLDER; its saved figures stay as they are")
        return
    for figures in _module("field").run(space, options.field, options.tools, options.every):
        print(figures) if options.no_save else save("field", figures)


def _rescan(space: Workspace, options: Namespace) -> None:
    if options.field is None:
        print("rescan: skipped without --field FOLDER; its saved figures stay as they are")
        return
    ready_clips(space)
    figures = _module("rescan").run(space, options.field)
    print(figures) if options.no_save else save("rescan", figures)


def _large_catalog(space: Workspace) -> object:
    ready_clips(space)
    size = min(space.sizes, key=lambda size: abs(size - _LARGE_TRACKS), default=None)
    return _module("scale.catalogs").ready(space, size)


def _cold(space: Workspace) -> list[object]:
    return ["cold", _large_catalog(space), clips.clean_clip(space.clips)]


def _duplicates(space: Workspace) -> list[object]:
    return ["duplicates", space.work / "duplicates", "--among", _large_catalog(space)]


_SAVED: dict[str, Callable[[Workspace, Namespace], Iterable[Figures]]] = {
    "ingest": lambda _, given: [_module("ingest").measure(every=given.every)],
    "scale": lambda space, _: [_module("scale.catalogs").run(space)],
    "lookup": lambda space, given: [_module("lookup").run(space, given.every)],
    "peer_cost": lambda space, given: [_module("peers.comparison").cost(space, given.tools)],
    "annoy": lambda space, _: [_module("papers.annoy_recall").run(space)],
    "growth": lambda space, _: [_module("scale.growth").run(space)],
    "load": lambda space, _: [_module("load").run(space)],
}

TIMED: dict[str, Part] = {
    **{name: _saving(name, measure) for name, measure in _SAVED.items()},
    "rescan": _rescan,
    "cold": _printing("cold", _cold),
    "duplicates": _printing("duplicates", _duplicates),
    "storage": _printing("storage", "storage"),
    "paper_speed": _printing("paper_speed", "papers speed"),
}
"""Each has the machine to itself."""

COUNTED: dict[str, Part] = {
    "peers": _saving(
        "peers",
        lambda space, given: _module("peers.comparison").accuracy(
            space, given.tools, given.peer_share
        ),
    ),
    "field": _field,
    "papers": _printing("papers", "papers drift", "papers noise", "papers figures"),
    "paper_search": _printing("paper_search", "papers search", "papers short"),
    "strangers": _printing("strangers", "strangers"),
    "soak": _printing("soak", "soak"),
    "segments": _printing("segments", "segments"),
    "compare": _printing("compare", "compare"),
    "track_table": _printing("track_table", "track_table"),
}
"""Their figures do not depend on the load, so they share the cores. The longest come first."""
