"""Takedowns: tracks that are removed and stay so, whatever the source holds."""

import os
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import pyarrow as pa

from earmark.catalog import commit
from earmark.catalog.commit import ConflictError, Transaction, attempts, rebasing
from earmark.catalog.format.files import FileWriter, read_table
from earmark.catalog.format.partitions import (
    PartitionTables,
    read_range,
    split_by_id,
    track_keys_by_scheme,
    with_files,
    write_partition,
)
from earmark.catalog.format.track_keys import TrackKeyRange, as_track_id, place_of, with_deletions
from earmark.catalog.snapshots import latest_number, load_snapshot, snapshot_numbers
from earmark.schemas import errors
from earmark.schemas.reports import RemovalReport
from earmark.schemas.snapshot import Delay, Snapshot
from earmark.schemas.tables import REMOVALS
from earmark.storage.store import Store, name_to_text

_IDS_SHOWN = 5


@dataclass(frozen=True)
class _Edit:
    state: Snapshot
    done: set[str]
    unknown: set[str]


def remove(
    catalog: str | os.PathLike[str],
    ids: Iterable[str] = (),
    *,
    prefix: str | None = None,
    reason: str | None = None,
) -> RemovalReport:
    """Stop protecting tracks: uploads no longer match them, and no ingest adds them again.

    Args:
        catalog: A folder, or a gs:// or s3:// prefix.
        ids: Track ids. If one is unknown, that is a `CatalogError` and nothing is removed.
        prefix: Also all the tracks whose ids start with this, of which there has to be one.
        reason: Kept with each removal. A track that is removed already keeps its first one.

    Example:
        >>> report = earmark.remove("catalog", ["album/01.flac"], reason="licence ended")
    """
    reason = name_to_text(reason) if reason else None
    return _apply(catalog, ids, prefix, restoring=False, reason=reason)


def restore(
    catalog: str | os.PathLike[str], ids: Iterable[str] = (), *, prefix: str | None = None
) -> RemovalReport:
    """Undo removals. The tracks are protected again once their source is next ingested.

    Args:
        catalog: A folder, or a gs:// or s3:// prefix.
        ids: Track ids. If one is unknown, that is a `CatalogError` and nothing is restored.
        prefix: Also all the removed tracks whose ids start with this.

    Example:
        >>> report = earmark.restore("catalog", ["album/01.flac"])
    """
    return _apply(catalog, ids, prefix, restoring=True)


def _ids_from(transaction: Transaction, prefix: str) -> set[str]:
    """Those of tracks, of rejected files and of removed tracks."""
    store, start, found = transaction.store, as_track_id(prefix), set()
    for file in (file for part in transaction.base.partitions for file in part.files()):
        ids = ids_in(read_table(store, file, pa.schema([REMOVALS.field("id")])))
        found |= {track for track in ids if track.startswith(start)}
    if not found:
        where = name_to_text(store.url)
        raise errors.CatalogError(
            f"{where}: no track's id starts with {start!r}; nothing was changed"
        )
    return found


def _apply(
    catalog: str | os.PathLike[str],
    ids: Iterable[str],
    prefix: str | None,
    *,
    restoring: bool,
    reason: str | None = None,
) -> RemovalReport:
    named = set(map(as_track_id, [ids] if isinstance(ids, str) else ids))
    if prefix == "":  # as a variable that is not set would give
        raise errors.UsageError("the prefix is empty, and would select every track")
    if not (named or prefix):
        raise errors.UsageError("give at least one track id, or a prefix")

    def attempt(transaction: Transaction) -> RemovalReport:
        wanted = named | _ids_from(transaction, prefix) if prefix else named
        if restoring:
            edit = _lift(transaction.files, transaction.base, wanted)
        else:
            cells = {"removed": datetime.now(UTC), "reason": reason}
            rows = pa.Table.from_pylist([{"id": track, **cells} for track in wanted], REMOVALS)
            edit = _take_down(transaction.files, transaction.base, rows)
        lifted = _lifted_takedowns(transaction.store, transaction.base, edit.unknown)
        if unknown := edit.unknown - ids_in(lifted):
            shown = ", ".join(map(repr, sorted(unknown)[:_IDS_SHOWN]))
            more = len(unknown) - _IDS_SHOWN
            raise errors.CatalogError(
                f"{name_to_text(transaction.store.url)}: no such track: {shown}"
                f"{f' and {more} more' if more > 0 else ''}; nothing was changed"
            )
        if len(lifted) and not restoring:  # Only the earlier takedowns can describe their files.
            edit = _take_down(transaction.files, transaction.base, with_files(rows, lifted))
        counts = {"restored" if restoring else "removed": len(edit.done)}
        committed = transaction.commit(edit.state, counts) if edit.done else transaction.base
        return RemovalReport(committed.number, **counts)

    with commit.transaction(catalog, "restore" if restoring else "remove") as transaction:
        return rebasing(transaction, attempt)


def _lifted_takedowns(store: Store, base: Snapshot, ids: Collection[str]) -> pa.Table:
    """The last removal of each id in the kept snapshots, for ids that `base` lacks.

    Once a takedown is lifted, and until an ingest adds its track, nothing else knows the id.
    """
    places = {track: place_of(track) for track in ids}
    found, seen = [REMOVALS.empty_table()], {part.removals for part in base.partitions}
    for number in reversed(snapshot_numbers(store)) if places else ():
        with suppress(
            errors.DamagedCatalogError, errors.NoSuchSnapshotError
        ):  # gc may take it at any time
            earlier = load_snapshot(store, number)
            bits = earlier.partition_bits
            numbers = {TrackKeyRange.holding(place, bits).number for place in places.values()}
            for table in {earlier.partitions[at].removals for at in numbers} - seen:
                seen.add(table)
                found.append(split_by_id(read_table(store, table, REMOVALS), places)[0])
                for track in ids_in(found[-1]):
                    del places[track]
        if not places:
            break
    return pa.concat_tables(found)


def with_takedowns(writer: FileWriter, state: Snapshot, rows: pa.Table) -> Snapshot:
    """`state` with rows of another snapshot's removals, whether or not it has their tracks."""
    return _take_down(writer, state, rows).state


def _take_down(writer: FileWriter, state: Snapshot, rows: pa.Table) -> _Edit:
    partitions, ended = list(state.partitions), []
    done, unknown = set(), set()
    for number, ids, tables in _by_partition(writer.store, state, ids_in(rows)):
        gone, tracks = split_by_id(tables.tracks, ids)
        cleared, rejects = split_by_id(tables.rejects, ids)
        new = ids - ids_in(tables.removals)
        unknown |= new - ids_in(gone) - ids_in(cleared)
        if new:
            done |= new
            ended.append(track_keys_by_scheme(gone))
            added, _ = split_by_id(rows, new)
            removals = pa.concat_tables([tables.removals, with_files(added, gone)])
            partitions[number] = write_partition(writer, PartitionTables(tracks, rejects, removals))
    schemes = tuple(with_deletions(writer, index, ended) for index in state.schemes)
    return _Edit(replace(state, schemes=schemes, partitions=tuple(partitions)), done, unknown)


def _lift(writer: FileWriter, state: Snapshot, wanted: Collection[str]) -> _Edit:
    partitions = list(state.partitions)
    done, unknown = set(), set()
    for number, ids, tables in _by_partition(writer.store, state, wanted):
        lifted, removals = split_by_id(tables.removals, ids)
        unknown |= ids - ids_in(lifted) - ids_in(tables.tracks) - ids_in(tables.rejects)
        if len(lifted):
            done |= ids_in(lifted)
            partitions[number] = write_partition(writer, replace(tables, removals=removals))
    return _Edit(replace(state, partitions=tuple(partitions)), done, unknown)


def _by_partition(
    store: Store, state: Snapshot, ids: Iterable[str]
) -> Iterator[tuple[int, set[str], PartitionTables]]:
    groups = defaultdict(set)
    for track in ids:
        groups[TrackKeyRange.holding(place_of(track), state.partition_bits)].add(track)
    for key_range, group in groups.items():
        yield key_range.number, group, read_range(store, state, key_range)


def ids_in(table: pa.Table) -> set[str]:
    return set(table["id"].to_pylist())


def removed_ids(store: Store, state: Snapshot) -> set[str]:
    return ids_in(_removals(store, state))


def _removals(store: Store, state: Snapshot) -> pa.Table:
    return pa.concat_tables(read_table(store, part.removals, REMOVALS) for part in state.partitions)


def commit_over_takedowns(
    transaction: Transaction, state: Snapshot, summary: dict[str, int], *first: Callable[[], object]
) -> Snapshot:
    """Commit, and if only takedowns landed meanwhile, apply them to `state` and commit again.

    Takedowns can come at any minute, so they must not make a long job start over.
    """
    store, conflict = transaction.store, ConflictError(name_to_text(transaction.store.url))
    planned = transaction.base.number + 1
    for retry in attempts():
        if retry:
            base = latest = transaction.base
            for number in range(base.number + 1, latest_number(store) + 1):
                if (latest := load_snapshot(store, number)).run == transaction.run:
                    return latest  # a second copy of this step has committed
                if latest.operation != "remove":
                    raise conflict
            _, new = split_by_id(_removals(store, latest), removed_ids(store, base))
            state = with_takedowns(transaction.files, state, new)
            transaction = replace(transaction, base=latest)
            if transaction.operation == "ingest":
                state = replace(state, delays=(*latest.delays, Delay(planned, latest.number + 1)))
        with suppress(ConflictError):
            return transaction.commit(state, summary, *first)
    raise conflict
