"""Going back to an earlier snapshot."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa

from earmark.catalog import commit
from earmark.catalog.format.files import from_parquet, read_table, rows_of, run_of
from earmark.catalog.format.partitions import split_by_id, within
from earmark.catalog.format.track_keys import TrackKeyRange
from earmark.catalog.listing import as_arriving_again
from earmark.catalog.snapshots import latest_id, load_snapshot, snapshot_numbers
from earmark.catalog.upkeep.takedowns import ids_in, removed_ids, with_takedowns
from earmark.schemas import errors
from earmark.schemas.reports import RollbackReport
from earmark.schemas.snapshot import TIME_FORMAT, Snapshot
from earmark.schemas.tables import REMOVALS
from earmark.storage.local import with_links_resolved
from earmark.storage.locations import open_store
from earmark.storage.store import Store, name_to_text


@dataclass(frozen=True, eq=False)
class StandingTakedowns:
    removals: pa.Table
    unreadable: tuple[int, ...]
    """The snapshots that had to be passed over, whole or in part."""
    suspected: set[str]
    """Further ids, which those snapshots may have taken down."""


def standing_takedowns(store: Store, latest: int, *, after: int) -> StandingTakedowns:
    """Each range of ids is read from the newest snapshot, later than `after`, that can tell."""
    tables, unreadable = [REMOVALS.empty_table()], []
    unread = [TrackKeyRange(0, 0)]
    for number in range(latest, after, -1):
        if snapshot := _readable(store, number):
            ranges, unread = list(_by_partition(snapshot, unread)), []
            for partition, keys in ranges:
                try:
                    table = read_table(store, snapshot.partitions[partition].removals, REMOVALS)
                    tables.append(within(table, keys))
                except errors.DamagedCatalogError:
                    unread.append(keys)
        if not unread:
            break
        unreadable.append(number)
    removals = pa.concat_tables(tables)
    suspected = _unclaimed_takedowns(store, latest) - ids_in(removals) if unreadable else set()
    return StandingTakedowns(removals, tuple(sorted(unreadable)), suspected)


def _readable(store: Store, number: int) -> Snapshot | None:
    try:
        return load_snapshot(store, number)
    except (errors.DamagedCatalogError, errors.NoSuchSnapshotError):
        return None


def _by_partition(
    snapshot: Snapshot, ranges: Sequence[TrackKeyRange]
) -> Iterator[tuple[int, TrackKeyRange]]:
    """The ranges, cut where the snapshot's partitions are narrower, each with its partition."""
    bits = snapshot.partition_bits
    for keys in ranges:
        for number in keys.overlapping(bits):
            yield number, keys if keys.bits >= bits else TrackKeyRange(bits, number)


def _unclaimed_takedowns(store: Store, latest: int) -> set[str]:
    """Those since the newest readable snapshot, in files whose writer has no readable snapshot.

    Such a file belongs to a damaged snapshot, or to a `remove` that failed. Nothing tells which.
    """
    if _readable(store, latest):
        return set()
    snapshots = filter(None, (_readable(store, number) for number in snapshot_numbers(store)))
    created = {snapshot.run: snapshot.created for snapshot in snapshots}
    since, ids = max(created.values(), default=""), set()
    for file in store.list("removals/"):
        if (run := run_of(file.name)) and run not in created:
            with suppress(
                errors.NotFoundError, pa.ArrowException, OSError
            ):  # it may be damaged too
                rows = rows_of(from_parquet(store.read(file.name), ["id", "removed"]))
                ids |= {track for track, removed in rows if removed.strftime(TIME_FORMAT) >= since}
    return ids


def rollback(
    catalog: str | os.PathLike[str], snapshot: int | None = None, *, keep_takedowns: bool = False
) -> RollbackReport:
    """Commit a copy of an earlier snapshot.

    Args:
        catalog: A folder, or a gs:// or s3:// prefix.
        snapshot: Its number; by default the one before the latest.
        keep_takedowns: Apply the takedowns made since to the copy. Otherwise they are undone.

    Example:
        report = earmark.rollback("catalog", 12, keep_takedowns=True)
    """
    store = with_links_resolved(open_store(catalog))
    target = _target(store, snapshot)

    def attempt(transaction: commit.Transaction) -> RollbackReport:
        standing = standing_takedowns(store, transaction.base.number, after=target.number)
        already = removed_ids(store, target)
        _, since = split_by_id(standing.removals, already)
        ids = tuple(sorted(ids_in(since)))
        state = as_arriving_again(transaction.files, target, transaction.base)
        summary = {"rolled_back_to": target.number}
        if keep_takedowns:
            state = with_takedowns(transaction.files, state, since)
            summary["takedowns_kept"] = len(ids)
        committed = transaction.commit(state, summary)
        return RollbackReport(
            committed.number,
            target.number,
            committed.rows("tracks"),
            takedowns_undone=() if keep_takedowns else ids,
            takedowns_kept=ids if keep_takedowns else (),
            takedowns_possibly_undone=tuple(sorted(standing.suspected - already)),
            unreadable_snapshots=standing.unreadable,
        )

    with commit.hold_writer_lease(store, "rollback", target.number) as run:
        # gc and rollback each write a lease before listing leases, so one detects the other.
        if any(lease.alive and lease.operation == "gc" for lease in commit.list_leases(store)):
            where = name_to_text(store.url)
            raise errors.CatalogError(f"{where}: gc is running; roll back when it has finished")
        commit.check_present(store, target.files())
        return commit.rebasing(
            commit.Transaction(store, run, "rollback", _latest_even_if_damaged(store)), attempt
        )


def _target(store: Store, number: int | None) -> Snapshot:
    latest = _latest_even_if_damaged(store).number
    if number is None and latest == 1:
        raise errors.CatalogError(
            f"{name_to_text(store.url)}: there is no snapshot before the first"
        )
    try:
        return load_snapshot(store, latest - 1 if number is None else number)
    except errors.DamagedCatalogError as error:
        raise errors.DamagedCatalogError(
            f"{error}; name a readable one from `earmark status --history`"
        ) from None


def _latest_even_if_damaged(store: Store) -> Snapshot:
    try:
        return load_snapshot(store)
    except errors.DamagedCatalogError:
        number, run = latest_id(store)
        return Snapshot(number=number, run=run)
