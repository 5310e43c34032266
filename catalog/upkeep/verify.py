"""Checking a snapshot: every checksum, and that its tables, Parquet, shards and tiers agree."""

import errno
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from earmark.catalog.commit import hold_lease
from earmark.catalog.format import track_keys as key_ranges
from earmark.catalog.format.files import damaged, fetch_checked, read_checked, scratch_folder
from earmark.catalog.format.partitions import read_range, track_keys_by_scheme
from earmark.catalog.format.segments import StoredFingerprint, fingerprints_in
from earmark.catalog.format.shard import LshTables, Shard, map_arrays, open_shard
from earmark.catalog.format.tier import (
    ANCHOR_TABLES,
    BAND_BITS,
    FRAME_TABLES,
    OpenTier,
    coverage_faults,
    first_frames,
    postings_of,
)
from earmark.catalog.snapshots import load_snapshot, reading_files_of, require_stored
from earmark.schemas.errors import CollectedError, DamagedCatalogError, StoreError
from earmark.schemas.fingerprint import (
    ANCHOR_TICKS_A_FRAME,
    Fingerprint,
    IndexEntries,
    SchemeIdentity,
)
from earmark.schemas.reports import VerifyReport
from earmark.schemas.snapshot import FileRef, SchemeIndex, Segment, Snapshot, Tier
from earmark.storage.cache import forget_verified
from earmark.storage.local import with_links_resolved
from earmark.storage.locations import open_store
from earmark.storage.store import Store, name_to_text

_TABLES = (*FRAME_TABLES, *ANCHOR_TABLES)
_PROBES_A_SEGMENT = 128
"""About so many, in each table."""

Indexer = Callable[[Fingerprint], IndexEntries]
_PROBES_A_TRACK = 4
_RESTARTS = 3
_REINDEX = "`earmark reindex` rebuilds shards and tiers from the fingerprints"


class Postings:
    """What a tier has to hold of one segment, gathered track by track."""

    def __init__(self, segment: Segment) -> None:
        self.entries = dict.fromkeys(_TABLES, 0)
        self.sample: list[tuple[int, int, int]] = []
        """Table, word, and the value with frames counted in the shard."""
        self.frames = 0
        self._stride = segment.frames // _PROBES_A_SEGMENT + 1

    def add(self, fingerprint: Fingerprint) -> None:
        postings = postings_of([fingerprint])
        for table in _TABLES:
            words, values = postings[f"words_{table}"], postings[f"values_{table}"]
            for at in range(-self.entries[table] % self._stride, len(words), self._stride):
                value = _moved(table, int(values[at]), self.frames)
                self.sample.append((table, int(words[at]), value))
            self.entries[table] += len(words)
        self.frames += len(fingerprint)


def _moved(table: int, value: int, frames: int) -> int:
    return value + frames * (1 if table in FRAME_TABLES else ANCHOR_TICKS_A_FRAME << BAND_BITS)


class TierCheck:
    """Takes one file at a time, since a whole tier may not fit the scratch disk."""

    def __init__(self, store: Store, tier: Tier, postings: Mapping[str, Postings]) -> None:
        self._store, self._tier = store, tier
        known = all(name in postings for name in tier.shards) and len(tier.ranges).bit_count() == 1
        # What is wrong otherwise is reported elsewhere, and only checksums can be compared.
        self._expected = [postings[name] for name in tier.shards] if known else []
        self._entries: Counter[int] = Counter()
        self._files_checked = 0

    def check_file(self, number: int) -> None:
        file = self._tier.ranges[number]
        with scratch_folder() as scratch:
            path = fetch_checked(self._store, file, scratch)
            if self._expected and not self._holds_sample(path, number):
                raise damaged(self._store, file, "disagrees with its tier's fingerprints")
        self._files_checked += 1

    def check_entries(self) -> None:
        if self._expected and self._files_checked == len(self._tier.ranges):
            for table in _TABLES:
                if self._entries[table] != (due := sum(p.entries[table] for p in self._expected)):
                    problem = f"its tier files {self._entries[table]} entries in table {table}"
                    raise damaged(self._store, self._tier.ranges[0], f"{problem}, not {due}")

    def _holds_sample(self, path: Path, number: int) -> bool:
        arrays, frames = map_arrays(path), [postings.frames for postings in self._expected]
        # This file stands in for all of them, and is asked only for words of its own range.
        tier = OpenTier(_hollow_shards(frames), (arrays,) * len(self._tier.ranges))
        shift = 32 - tier.range_bits
        try:
            self._entries.update({t: tier.entries(t) // len(tier.ranges) for t in _TABLES})
            return all(
                _moved(table, value, first) in tier.values_under(table, word)
                for postings, first in zip(self._expected, first_frames(frames), strict=False)
                for table, word, value in postings.sample
                if word >> shift == number
            )
        except (KeyError, IndexError, ValueError):  # laid out for other shards
            return False


def _hollow_shards(frames: Sequence[int]) -> tuple[Shard, ...]:
    """A tier's layout depends on nothing but its shards' lengths."""
    keys, active, live = key_ranges.NO_TRACK_KEYS, np.empty(0, np.uint8), np.empty(0, np.bool_)
    return tuple(Shard(keys, keys, np.empty((count, 0)), active, None, live) for count in frames)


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
        known, held, postings = len(problems), [key_ranges.NO_TRACK_KEYS], {}
        for segment in index.segments:
            with checking(segment.files()):
                track_keys, due = _check_segment(store, index, segment, indexer_of, problems)
                held.append(track_keys)
                if due:
                    postings[segment.shard.name] = due
        with _collecting(problems):
            deleted = key_ranges.read_deletions(store, index)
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
) -> dict[str, key_ranges.TrackKeys] | None:
    """The track keys under each scheme, or None if some table is damaged."""
    parts = []
    for number, partition in enumerate(state.partitions):
        known = len(problems)
        for file in partition.files():
            with _collecting(problems):
                read_checked(store, file)
        if len(problems) > known or not partition.tracks:
            continue
        key_range = key_ranges.TrackKeyRange(state.partition_bits, number)
        tables = read_range(store, state, key_range)
        ids, found = tables.tracks["id"].to_pylist(), key_ranges.track_keys_of(tables.tracks)
        placed = all(
            track_key in key_range
            and track_key
            in key_ranges.TrackKeyRange.holding(key_ranges.place_of(track), key_ranges.PLACE_BITS)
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
        name: np.concatenate([part.get(name, key_ranges.NO_TRACK_KEYS) for part in parts])
        for name in names
    }


def _check_segment(
    store: Store,
    index: SchemeIndex,
    segment: Segment,
    indexer_of: Callable[[SchemeIdentity], Indexer],
    problems: list[str],
) -> tuple[key_ranges.TrackKeys, Postings | None]:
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
    index: SchemeIndex,
    held: key_ranges.TrackKeys,
    deleted: key_ranges.TrackKeys,
    live: dict[str, key_ranges.TrackKeys],
) -> None:
    name = index.identity.name
    expected = np.concatenate([live.get(name, key_ranges.NO_TRACK_KEYS), deleted])
    if not np.array_equal(np.sort(held), np.sort(expected)):
        lost, stray = np.setdiff1d(expected, held), np.setdiff1d(held, expected)
        raise DamagedCatalogError(
            f"{name}: the shards and the track table disagree: {len(lost)} keys are in no shard, "
            f"{len(stray)} belong to no track, {len(held) - len(np.unique(held))} are held twice, "
            f"{len(expected) - len(np.unique(expected))} are both live and deleted"
        )
