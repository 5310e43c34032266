"""Going back to an earlier snapshot."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from earmark.catalog.commit import Transaction, rebasing
from earmark.catalog.format.files import damaged
from earmark.catalog.leases import hold_lease, list_leases
from earmark.catalog.snapshots import latest_number, load_snapshot
from earmark.catalog.upkeep.takedowns import removed_ids
from earmark.schemas.errors import CatalogError, DamagedCatalogError, NotFoundError
from earmark.schemas.reports import RollbackReport
from earmark.schemas.snapshot import FileRef, Snapshot
from earmark.storage.locations import open_store
from earmark.storage.names import name_to_text
from earmark.storage.store import Store

_THREADS = 16


def rollback(catalog: str | os.PathLike[str], snapshot: int | None = None) -> RollbackReport:
    """Commit a copy of an earlier snapshot, by default of the one before the latest."""
    store = open_store(catalog)
    where = name_to_text(store.url)
    latest = _latest_even_if_damaged(store)
    if snapshot is None and latest.number == 1:
        raise CatalogError(f"{where}: there is no snapshot before the first")
    target = load_snapshot(store, latest.number - 1 if snapshot is None else snapshot)

    def attempt(transaction: Transaction) -> RollbackReport:
        undone: set[str] = set()
        with suppress(DamagedCatalogError):  # damage may be the reason for going back
            undone = removed_ids(store, transaction.base) - removed_ids(store, target)
        committed = transaction.commit(target, {"rolled_back_to": target.number})
        tracks = committed.rows("tracks")
        return RollbackReport(committed.number, target.number, tracks, tuple(sorted(undone)))

    with hold_lease(store, "rollback", target.number) as run:
        # gc and rollback each write a lease before listing leases, so one detects the other.
        if any(lease.alive and lease.operation == "gc" for lease in list_leases(store)):
            raise CatalogError(f"{where}: gc is running; roll back when it has finished")
        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(lambda file: _check_exists(store, file), target.files()))
        return rebasing(
            Transaction(store, run, "rollback", _latest_even_if_damaged(store)), attempt
        )


def _latest_even_if_damaged(store: Store) -> Snapshot:
    try:
        return load_snapshot(store)
    except DamagedCatalogError:
        return Snapshot(number=latest_number(store))


def _check_exists(store: Store, file: FileRef) -> None:
    try:
        if store.stat(file.name).size != file.size:
            raise damaged(store, file, "fails its checksum")
    except NotFoundError:
        raise damaged(store, file, "is missing") from None
