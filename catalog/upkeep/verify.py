"""Checking a snapshot: every checksum, and that its tables, Parquet, shards and tiers agree."""

from __future__ import annotations

import errno
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from earmark.catalog.format.deletions import NO_TRACK_KEYS, TrackKeys, read_deletions, track_keys_of
from earmark.catalog.format.files import damaged, fetch_checked, read_checked, scratch_folder
from earmark.catalog.format.lsh import LshTables
from earmark.catalog.format.partitions import read_range, track_keys_by_scheme
from earmark.catalog.format.segments import StoredFingerprint, fingerprints_in
from earmark.catalog.format.shard import Shard, open_shard
from earmark.catalog.format.tier import coverage_faults
from earmark.catalog.format.track_keys import PLACE_BITS, TrackKeyRange, place_of
from earmark.catalog.leases import hold_lease
from earmark.catalog.snapshots import load_snapshot, reading_files_of, require_stored
from earmark.catalog.upkeep.verify_tiers import Postings, TierCheck
from earmark.schemas.errors import CollectedError, DamagedCatalogError, StoreError
from earmark.schemas.fingerprint import Fingerprint, IndexEntries, SchemeIdentity
from earmark.schemas.reports import VerifyReport
from earmark.schemas.snapshot import FileRef, SchemeIndex, Segment, Snapshot
from earmark.storage.checksums import forget_verified
from earmark.storage.local import with_links_resolved
from earmark.storage.locations import open_store
from earmark.storage.names import name_to_text
from earmark.storage.store import Store

Indexer = Callable[[Fingerprint], IndexEntries]
_PROBES_A_TRACK = 4
_RESTARTS = 3
_REINDEX = "`earmark reindex` rebuilds shards and tiers from the fingerprints"


def verify_snapshot(
    catalog: str | os.PathLike[str],
    indexer_of: Callable[[SchemeIdentity], Indexer],
    *,
    snapshot: int | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> VerifyReport:
    """Reads every byte from the store itself, and reports all the problems that it meets."""

    def attempt() -> VerifyReport:
        store = with_links_resolved(open_store(catalog))
        state = load_snapshot(store, snapshot)
        with ExitStack() as stack, reading_files_of(store, state):
            with suppress(StoreError):  # the right to read is enough to verify
                stack.enter_context(hold_lease(store, "verify", state.number))
            report = _verify(store, state, indexer_of, progress)
            if not report.ok:
                require_stored(store, state)
            return report

    # Without the lease, or with one that came too late, gc can delete the snapshot meanwhile.
    with _naming_descriptor_shortage(catalog):
        for _ in range(_RESTARTS if snapshot is None else 0):
            with suppress(CollectedError):
                return attempt()
        return attempt()


@contextmanager
def _naming_descriptor_shortage(catalog: str | os.PathLike[str]) -> Iterator[None]:
    """Whichever file could not be opened, an operator must not take it for damaged."""
    try:
        yield
    except StoreError as error:
        if getattr(error.__cause__, "errno", None) not in (errno.EMFILE, errno.ENFILE):
            raise
        raise StoreError(
            f"{name_to_text(os.fspath(catalog))}: not verified: too many open files, which is no "
            "sign of damage; raise `ulimit -n`"
        ) from error


def _verify(
    store: Store,
    state: Snapshot,
    indexer_of: Callable[[SchemeIdentity], Indexer],
    progress: Callable[[float, float], None] | None,
) -> VerifyReport:
    files = list(state.files())
    total, done = sum(file.size for file in files), 0
    problems: list[str] = []

    @contextmanager
    def checking(rebuildable: Iterable[FileRef]) -> Iterator[None]:
        nonlocal done
        for file in rebuildable:
            done += file.size
            if local := store.local_path(file.name):
                forget_verified(local, file.sha256)
        with _collecting(problems, _REINDEX):
            yield
        if progress:
            progress(done, total)

    live = _check_partitions(store, state, problems)
    for index in state.schemes:
        known, held, postings = len(problems), [NO_TRACK_KEYS], {}
        for segment in index.segments:
            with checking(segment.files()):
                track_keys, due = _check_segment(store, index, segment, indexer_of, problems)
                held.append(track_keys)
                if due:
                    postings[segment.shard.name] = due
        with _collecting(problems):
            deleted = read_deletions(store, index)
            if live is not None and len(problems) == known:
                _check_track_keys(index, np.concatenate(held), deleted, live)
        problems += [f"{index.identity.name}: {f}; {_REINDEX}" for f in coverage_faults(index)]
        for tier in index.tiers:
            check = TierCheck(store, tier, postings)
            for number, file in enumerate(tier.ranges):
                with checking([file]):
                    check.check_file(number)
            with _collecting(problems, _REINDEX):
                check.check_entries()
    return VerifyReport(state.number, not problems, len(files), total, tuple(problems))


@contextmanager
def _collecting(problems: list[str], remedy: str = "") -> Iterator[None]:
    try:
        yield
    except DamagedCatalogError as error:
        problems.append(f"{error}; {remedy}" if remedy else str(error))


def _check_partitions(
    store: Store, state: Snapshot, problems: list[str]
) -> dict[str, TrackKeys] | None:
    """The track keys under each scheme, or None if some table is damaged."""
    parts = []
    for number, partition in enumerate(state.partitions):
        known = len(problems)
        for file in partition.files():
            with _collecting(problems):
                read_checked(store, file)
        if len(problems) > known or not partition.tracks:
            continue
        key_range = TrackKeyRange(state.partition_bits, number)
        tables = read_range(store, state, key_range)
        ids, found = tables.tracks["id"].to_pylist(), track_keys_of(tables.tracks)
        placed = all(
            track_key in key_range
            and track_key in TrackKeyRange.holding(place_of(track), PLACE_BITS)
            for track, track_key in zip(ids, found.tolist(), strict=True)
        )
        faults = {
            "its keys are out of order or out of place": not placed or (np.diff(found) <= 0).any(),
            "it holds an id twice": len(set(ids)) != len(ids),
            "it holds a removed track": not set(ids).isdisjoint(tables.removals["id"].to_pylist()),
            "the snapshot miscounts its rows": len(ids) != partition.tracks.rows,
        }
        problems += [str(damaged(store, partition.tracks, f)) for f in faults if faults[f]]
        parts.append(track_keys_by_scheme(tables.tracks))
    if problems:
        return None
    names = {name for part in parts for name in part}
    return {
        name: np.concatenate([part.get(name, NO_TRACK_KEYS) for part in parts]) for name in names
    }


def _check_segment(
    store: Store,
    index: SchemeIndex,
    segment: Segment,
    indexer_of: Callable[[SchemeIdentity], Indexer],
    problems: list[str],
) -> tuple[TrackKeys, Postings | None]:
    """Its track keys and, if it is tiered and whole, what its tier has to hold."""
    with scratch_folder() as scratch:
        parquet = postings = None
        with _collecting(problems):
            parquet = fetch_checked(store, segment.fingerprints, scratch)
        annoy = fetch_checked(store, segment.annoy, scratch) if segment.annoy else None
        shard = open_shard(fetch_checked(store, segment.shard, scratch), annoy)
        if parquet:
            rows = fingerprints_in(parquet, index.identity)
            postings = Postings(segment) if segment.tiered else None
            indexer = indexer_of(index.identity.without_anchors())
            if not _shard_matches(shard, segment, rows, indexer, postings):
                raise damaged(store, segment.shard, f"disagrees with {segment.fingerprints.name}")
        return shard.track_keys.copy(), postings


def _shard_matches(
    shard: Shard,
    segment: Segment,
    rows: Iterator[StoredFingerprint],
    indexer: Indexer,
    postings: Postings | None,
) -> bool:
    if segment.tiered != (shard.index is None):
        return False
    tracks = entries = 0
    for row in rows:
        if tracks >= len(shard.track_keys) or shard.track_keys[tracks] != row.key:
            return False
        ours, theirs = row.fingerprint, shard.fingerprint(tracks)
        same = ours.values.tobytes() == theirs.values.tobytes()
        if not same or not np.array_equal(ours.active, theirs.active):
            return False
        if segment.tiered != (ours.anchors is not None):
            return False
        if postings:
            postings.add(ours)
        else:
            expected = indexer(ours)
            if not _is_indexed(shard, int(shard.track_starts[tracks]), entries, expected):
                return False
            entries += len(expected.frames)
        tracks += 1
    filed = 0
    if index := shard.index:
        filed = index.postings.shape[1] if isinstance(index, LshTables) else len(index.item_frames)
    counts = tracks, len(shard.track_keys), len(shard.values), filed
    return counts == (segment.fingerprints.rows, tracks, segment.frames, entries)


def _is_indexed(shard: Shard, first_frame: int, first_entry: int, entries: IndexEntries) -> bool:
    """Annoy's items are all compared; of LSH postings, a few of each track are looked up."""
    frames = entries.frames.astype(np.int64) + first_frame
    assert shard.index
    if not isinstance(shard.index, LshTables):
        return np.array_equal(shard.index.item_frames[first_entry:][: len(frames)], frames)
    return all(
        frames[entry] in shard.index.frames_under(table, word)
        for entry in range(0, len(frames), len(frames) // _PROBES_A_TRACK + 1)
        for table, word in enumerate(entries.words[entry].tolist())
    )


def _check_track_keys(
    index: SchemeIndex, held: TrackKeys, deleted: TrackKeys, live: dict[str, TrackKeys]
) -> None:
    name = index.identity.name
    expected = np.concatenate([live.get(name, NO_TRACK_KEYS), deleted])
    if not np.array_equal(np.sort(held), np.sort(expected)):
        lost, stray = np.setdiff1d(expected, held), np.setdiff1d(held, expected)
        raise DamagedCatalogError(
            f"{name}: the shards and the track table disagree: {len(lost)} keys are in no shard, "
            f"{len(stray)} belong to no track, {len(held) - len(np.unique(held))} are held twice, "
            f"{len(expected) - len(np.unique(expected))} are both live and deleted"
        )
