"""Run benchmarks, save their figures in benchmarks/results/, and update docs/performance.md."""

from __future__ import annotations

import argparse
import os
import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path

from benchmarks.harness import SIZES, Workspace
from benchmarks.material import corpus
from benchmarks.parts import COUNTED, TIMED, Part, ready_clips
from benchmarks.peers import comparison
from earmark.storage.capacity import usable_cores

_ALONE: dict[str, Part] = {"clips": ready_clips, **TIMED}
PARTS = (*_ALONE, *COUNTED, "page")


def main() -> int:
    options = _options()
    # For the processes that are measured, as the command line and the service set it.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    space = Workspace(options.work, options.clips or options.work / "clips", tuple(options.sizes))
    chosen, attempt = options.parts or PARTS, partial(_attempt, space, options)
    alone, together = ([name for name in kind if name in chosen] for kind in (_ALONE, COUNTED))
    passed = list(map(attempt, alone))
    with ThreadPoolExecutor(usable_cores()) as pool:
        passed += pool.map(attempt, together)
    if not options.no_save:
        import_module("benchmarks.page.markers").update()
    if failed := [name for name, good in zip(alone + together, passed, strict=True) if not good]:
        print(f"failed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


def _attempt(space: Workspace, options: argparse.Namespace, name: str) -> bool:
    """A part that fails does not cost the hours of the others."""
    print(f"== {name}", flush=True)
    started = time.monotonic()
    try:
        (_ALONE | COUNTED)[name](space, options)
    except Exception:  # noqa: BLE001
        traceback.print_exc()
        return False
    print(f"== {name} took {(time.monotonic() - started) / 60:.1f} minutes", flush=True)
    return True


def _options() -> argparse.Namespace:
    def folder(text: str) -> Path:
        return Path(text).expanduser().resolve()

    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; all if none is named")
    add("--work", type=folder, default=corpus.cache_folder() / "work", help="takes up to 60 GB")
    add("--clips", type=folder, help="a folder of audio/, queries/ and truth.jsonl; made if absent")
    add(
        "--field",
        type=folder,
        metavar="FOLDER",
        help="for field and rescan: catalog/, strangers/, rooms/, speakers/, noise/ and speech/",
    )
    add("--sizes", type=int, nargs="*", default=SIZES, help="tracks in the large catalogs")
    add(
        "--tools",
        nargs="+",
        choices=comparison.TOOLS,
        default=comparison.TOOLS,
        help="for the parts peers, peer_cost and field",
    )
    add("--peer-share", type=float, default=1.0, help="of the material; less saves nothing")
    add(
        "--every",
        type=int,
        default=1,
        metavar="N",
        help="use every Nth clip or track; saves nothing",
    )
    add("--no-save", action="store_true", help="print the figures, and leave results and page")
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"no such part: {', '.join(unknown)}; there are {', '.join(PARTS)}")
    if not 0 < options.peer_share <= 1 or options.every < 1:
        parser.error("--peer-share is above 0 and at most 1, and --every is at least 1")
    # The page sets the peers beside the figures of `lookup`, which are of all the clips.
    options.no_save |= options.every > 1 or options.peer_share < 1
    return options


if __name__ == "__main__":
    sys.exit(main())
