"""What a first ingest and a night of changes read and write, in a large track table.

    python -m benchmarks.track_table [--tracks N] [--changes N] [--partition-rows N]

It prints one JSON object. The rows are made up and no audio is read: they are staged, and go
through ingest's own planning, building and commit. Every read and write is counted.
"""

from __future__ import annotations

import argparse
import json
import random
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

from benchmarks.harness import Figures
from earmark.catalog.commit import transaction
from earmark.catalog.format import partitions
from earmark.catalog.format.track_keys import TrackKeyRange, new_track_key, place_of
from earmark.catalog.snapshots import load_snapshot
from earmark.hashing.schemes.registry import DEFAULT_SCHEME, load_scheme
from earmark.isolation.pool import ProcessPool
from earmark.pipelines.index.rounds import Stamp, run_all_rounds
from earmark.pipelines.index.staging import Action, RowEdit, stage
from earmark.pipelines.ingest.hash_batch import DIGEST_BYTES
from earmark.pipelines.ingest.plan import Hashed, IngestOptions, IngestPlan, Tally
from earmark.pipelines.ingest.publish import commit, end_run, plan_builds
from earmark.pipelines.runtime.runner import Execution
from earmark.pipelines.runtime.worker import Worker
from earmark.pipelines.sources.source import STALL_SECONDS, ReadOptions
from earmark.schemas.tables import TrackRow
from earmark.storage.local import LocalStore

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # for its `support`

SOURCE = "/srv/music"
BATCH_TRACKS = 256
TRACK_SECONDS = 240


def measure(catalog: Path, tracks: int, changes: int) -> Figures:
    """Only the night's tracks have whole fingerprints, so that the first ingest fits any disk."""
    first = _ingest(catalog, range(tracks), "added", whole_fingerprints=False)
    changed = random.Random(1).sample(range(tracks), changes)
    night = _ingest(catalog, changed, "changed", whole_fingerprints=True)
    return {"tracks": tracks, "changes": changes, "first_ingest": first, "night": night}


def _ingest(
    catalog: Path, numbers: Iterable[int], outcome: str, *, whole_fingerprints: bool
) -> Figures:
    job = Execution.of(1).job()
    options = IngestOptions(SOURCE, SOURCE, ReadOptions.checked(None, None, STALL_SECONDS))
    plan = IngestPlan.checked(catalog, [], options, job)
    with transaction(catalog, "ingest", create=True) as leased, closing(Worker(job)) as worker:
        plan = replace(plan, run=leased.run, built_in=None)
        staged = list(_staged(plan, numbers, outcome, whole_fingerprints))
        started = time.process_time()
        with _counting() as (reads, written):
            tasks = plan_builds(plan, staged, job.driver)
            report = commit(plan, run_all_rounds(plan.files, worker, tasks), worker)
        seconds = time.process_time() - started
        end_run(plan, report)
    tables = [part.tracks for part in load_snapshot(plan.store).partitions if part.tracks]
    rewritten = sum(table.size for table in tables if table.name in written)
    staged_reads = [count for name, count in reads.items() if name.endswith(".staged")]
    return {
        "staged_files": len(staged),
        "most_reads_of_a_staged_file": max(staged_reads),
        "partitions": len(tables),
        "partitions_written": sum(table.name in written for table in tables),
        "track_table_mb": round(sum(table.size for table in tables) / 1e6, 1),
        "track_table_written_mb": round(rewritten / 1e6, 1),
        "other_written_mb": round((sum(written.values()) - rewritten) / 1e6, 1),
        "cpu_seconds": round(seconds, 1),
    }


def _staged(
    plan: IngestPlan, numbers: Iterable[int], outcome: str, whole_fingerprints: bool
) -> Iterator[Hashed]:
    from support.catalogs import random_fingerprint

    attempt, _ = plan.begin()
    scheme, ranges = load_scheme(DEFAULT_SCHEME), defaultdict(list)
    frames = round(TRACK_SECONDS / scheme.frame_seconds) if whole_fingerprints else 8
    for number in numbers:
        ranges[TrackKeyRange.holding(place_of(_id(number)), plan.range_bits)].append(number)
    for keys, members in ranges.items():
        rng = random.Random(f"{keys} {attempt.base}")
        for start in range(0, len(members), BATCH_TRACKS):
            batch = members[start : start + BATCH_TRACKS]
            edits = [RowEdit(Action.PUT, _row(number, attempt.base, rng)) for number in batch]
            for at, edit in enumerate(edits if whole_fingerprints else edits[:1]):
                made = random_fingerprint(scheme, frames, edit.track.key)
                edits[at] = edit._replace(fingerprints={scheme.name: made})
            file = stage(plan.files, attempt.work_prefix, keys, edits)
            tally = Tally(Counter({outcome: len(edits)}))
            yield Hashed(attempt, Stamp(file.file.name, 1), file, tally, None)


def _id(number: int) -> str:
    return f"artist {number // 100}/album {number // 10}/{number % 10:02} title.flac"


def _row(number: int, base: int, rng: random.Random) -> TrackRow:
    track_id, size = _id(number), rng.randrange(10_000_000, 40_000_000)
    uri, version = f"{SOURCE}/{track_id}", f"{size}-{rng.randrange(10**18, 2 * 10**18)}"
    key = new_track_key(track_id, uri, version, base)
    decoded = rng.uniform(0.5, 1.5) * TRACK_SECONDS, 44_100, 2, "flac"
    row = TrackRow(key, track_id, SOURCE, uri, size, version, (), [DEFAULT_SCHEME], *decoded)
    return row._replace(anchored=True, digest=rng.randbytes(DIGEST_BYTES))


@contextmanager
def _counting() -> Iterator[tuple[Counter[str], dict[str, int]]]:
    """By name, how often each file is opened, and the size of each that is written."""
    reads: Counter[str] = Counter()
    written: dict[str, int] = {}
    real_open, real_write = LocalStore.open, LocalStore.write

    def counted_open(store: LocalStore, name: str, **options: Any) -> Any:
        reads[name] += 1
        return real_open(store, name, **options)

    def counted_write(store: LocalStore, name: str, data: bytes | Path) -> None:
        real_write(store, name, data)
        written[name] = store.stat(name).size

    with (
        patch.multiple(LocalStore, open=counted_open, write=counted_write),
        # Large builds would run in other processes, where nothing is counted.
        patch.object(ProcessPool, "call", lambda _, function, *arguments: function(*arguments)),
    ):
        yield reads, written


def main() -> None:
    parser = argparse.ArgumentParser(description="Count what ingest reads and writes of tables.")
    parser.add_argument("--tracks", type=int, default=1_000_000, metavar="N")
    parser.add_argument("--changes", type=int, default=2000, metavar="N")
    parser.add_argument(
        "--partition-rows", type=int, default=partitions.PARTITION_ROWS, metavar="N"
    )
    given = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(partitions, "PARTITION_ROWS", given.partition_rows),
    ):
        print(json.dumps(measure(Path(folder), given.tracks, given.changes), indent=2))


if __name__ == "__main__":
    main()
