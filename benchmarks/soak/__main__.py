"""Kill ingest, remove, restore, compact, rollback and gc, fail their requests, and check each time.

Each catalog has up to six short tracks, from a source that changes before each ingest. After every
command, its fingerprints and takedowns are compared with a model. They have to be as before if the
command failed, as after if it succeeded, and one or the other if it was killed. Only a strike that
hit is counted, and timing decides where a kill lands. Commands run one at a time and decode in
their own process, so killed decoders, races between writers and power cuts are not covered.

It prints a JSON line for each catalog and then the totals, and exits with 1 if a check failed.
Linux only.
"""

from __future__ import annotations

import argparse
import gc
import json
import multiprocessing
import os
import random
import sys
import tempfile
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

from benchmarks.harness import Figures, cpu_seconds, machine
from benchmarks.soak.child import InProcessPool
from benchmarks.soak.life import Life
from benchmarks.soak.strikes import Soak
from earmark.pipelines.runtime import worker
from earmark.storage.capacity import usable_cores

_STRIKES_A_CATALOG = 50
# Of twenty catalogs, twelve are in folders. Neighbours differ in format.
_STORES = 2 * ["s3"] + 6 * ["gcs"] + 12 * ["folder"]


def soak_catalog(root: Path, store: str, format_version: int, strikes: int, seed: str) -> Figures:
    emulator = getattr(import_module("support.emulators"), f"{store}_emulator", nullcontext)
    with emulator() as service:
        os.environ.update(EARMARK_CACHE=f"{root}-cache", EARMARK_RETRY_SECONDS="0")
        chance = random.Random(seed)
        life = Life(service.new_bucket() if service else str(root), format_version, chance)
        soak = Soak(life, root, service, chance)
        violation = soak.run(strikes)
    struck = {f"{store}, format {format_version}": soak.counts["kinds"].total()}
    return {"seed": seed, "violation": violation, "counts": {"stores": struck, **soak.counts}}


def soak_all(scratch: Path, options: argparse.Namespace) -> Figures:
    # One ingest here loads the libraries and the compiled code for every child.
    Life(f"{scratch}/warm-up", 2, random.Random(0)).warm_up()
    gc.freeze()  # Else each child's collector touches, and so copies, every page.
    stores = [store for store in _STORES if store in options.stores]
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    violations = 0
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("fork")) as pool:
        jobs = []
        for number, start in enumerate(range(0, options.strikes, _STRIKES_A_CATALOG)):
            catalog = scratch / f"{number}.soak", stores[number % len(stores)], 1 + number % 2
            strikes = min(_STRIKES_A_CATALOG, options.strikes - start)
            jobs.append(pool.submit(soak_catalog, *catalog, strikes, f"{options.seed}-{number}"))
        for job in as_completed(jobs):
            print(json.dumps(figures := job.result()), flush=True)
            violations += bool(figures["violation"])
            for name, counts in figures["counts"].items():
                totals[name].update(counts)
    return {"struck": totals["kinds"].total(), "violations": violations, **totals}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--strikes", type=int, default=1000, help="kills and faults that hit")
    parser.add_argument("--stores", nargs="+", choices=sorted(set(_STORES)), default=_STORES)
    parser.add_argument("--processes", type=int, default=usable_cores(), help="catalogs at once")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    sys.path.append(str(Path(__file__).parents[2] / "tests"))
    with (
        tempfile.TemporaryDirectory(prefix="earmark-soak-") as scratch,
        patch.dict(os.environ, EARMARK_CACHE=f"{scratch}/cache"),
        patch.object(tempfile, "tempdir", scratch),  # Killed commands leave scratch folders.
        patch.object(worker, "ProcessPool", InProcessPool),
        import_module("support.quick_beam").quick_beam(),
    ):
        totals = soak_all(Path(scratch).resolve(), options)
    print(json.dumps({**totals, "cpu_seconds": round(cpu_seconds()), "machine": machine()}))
    return int(totals["violations"] > 0)


if __name__ == "__main__":
    sys.exit(main())
