"""Going back to an earlier snapshot."""

from __future__ import annotations

import os

from earmark.catalog.arrivals import as_arriving_again
from earmark.catalog.commit import Transaction, check_present, rebasing
from earmark.catalog.format.partitions import split_by_id
from earmark.catalog.leases import hold_writer_lease, list_leases
from earmark.catalog.snapshots import latest_id, load_snapshot
from earmark.catalog.upkeep.standing_takedowns import standing_takedowns
from earmark.catalog.upkeep.takedowns import ids_in, removed_ids, with_takedowns
from earmark.schemas.errors import CatalogError, DamagedCatalogError
from earmark.schemas.reports import RollbackReport
from earmark.schemas.snapshot import Snapshot
from earmark.storage.local import with_links_resolved
from earmark.storage.locations import open_store
from earmark.storage.names import name_to_text
from earmark.storage.store import Store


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

    def attempt(transaction: Transaction) -> RollbackReport:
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

    with hold_writer_lease(store, "rollback", target.number) as run:
        # gc and rollback each write a lease before listing leases, so one detects the other.
        if any(lease.alive and lease.operation == "gc" for lease in list_leases(store)):
            where = name_to_text(store.url)
            raise CatalogError(f"{where}: gc is running; roll back when it has finished")
        check_present(store, target.files())
        return rebasing(
            Transaction(store, run, "rollback", _latest_even_if_damaged(store)), attempt
        )


def _target(store: Store, number: int | None) -> Snapshot:
    latest = _latest_even_if_damaged(store).number
    if number is None and latest == 1:
        raise CatalogError(f"{name_to_text(store.url)}: there is no snapshot before the first")
    try:
        return load_snapshot(store, latest - 1 if number is None else number)
    except DamagedCatalogError as error:
        raise DamagedCatalogError(
            f"{error}; name a readable one from `earmark status --history`"
        ) from None


def _latest_even_if_damaged(store: Store) -> Snapshot:
    try:
        return load_snapshot(store)
    except DamagedCatalogError:
        number, run = latest_id(store)
        return Snapshot(number=number, run=run)
