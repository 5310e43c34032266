"""Deleting old snapshots, and the files that no snapshot needs."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

from earmark.catalog.format.files import DATA_FOLDERS, WORK_FOLDER, run_of
from earmark.catalog.leases import hold_lease, lease_name, list_leases
from earmark.catalog.snapshots import load_snapshot, snapshot_name, snapshot_numbers
from earmark.schemas.errors import DamagedCatalogError, UsageError
from earmark.schemas.reports import GcReport
from earmark.schemas.snapshot import FileRef
from earmark.storage.locations import open_store
from earmark.storage.store import ObjectInfo, Store

KEPT_SNAPSHOTS = 7
_WORK_KEPT_SECONDS = 7 * 24 * 3600
_THREADS = 16
_NOTES = (".result", ".listing", ".share")


def gc(
    catalog: str | os.PathLike[str], *, keep: int = KEPT_SNAPSHOTS, dry_run: bool = False
) -> GcReport:
    """Delete all but the last `keep` snapshots, and the files that nothing needs any more."""
    if keep < 1:
        raise UsageError(f"keep is {keep}: the latest snapshot always stays")
    store = open_store(catalog)
    latest = load_snapshot(store).number
    # Deleting is how a full disk gets mended, so gc must not need room for its lease.
    lease = nullcontext() if dry_run else hold_lease(store, "gc", latest, even_if_full=True)
    with lease, ThreadPoolExecutor(_THREADS) as pool:
        # The order matters. A file listed here has a writer that either still holds its lease
        # below, or has finished and shows in the snapshots listed after that. A writer that takes
        # its lease later reads `latest` or a newer snapshot.
        files = [info for folder in DATA_FOLDERS for info in store.list(f"{folder}/")]
        files += _abandoned_work(store)
        notes = [info for info in store.list("runs/") if info.name.endswith(_NOTES)]
        leases = list_leases(store)
        alive = {lease.run for lease in leases if lease.alive}
        if not dry_run:  # first, since a run without its lease does not commit
            list(pool.map(store.delete, [lease_name(x.run) for x in leases if not x.alive]))
        numbers = snapshot_numbers(store)
        oldest = min([latest, numbers[-keep:][0], *(x.base for x in leases if x.alive)])
        old = [number for number in numbers if number < oldest]
        kept = numbers[len(old) :]
        needed = {file.name for number in kept for file in _files_of(store, number, numbers[-1])}
        unused = [i for i in files if i.name not in needed and run_of(i.name) not in (None, *alive)]
        unused += [i for i in notes if i.name.removeprefix("runs/").split("-")[0] not in alive]
        if not dry_run:
            for number in old:  # before their files, so that a snapshot that exists is whole
                store.delete(snapshot_name(number))
            list(pool.map(store.delete, [info.name for info in unused]))
    return GcReport(len(kept), len(old), len(unused), sum(i.size for i in unused), dry_run)


def _files_of(store: Store, number: int, latest: int) -> Iterator[FileRef]:
    try:
        return load_snapshot(store, number).files()
    except DamagedCatalogError as error:
        raise DamagedCatalogError(
            f"{error}; gc cannot tell what it needs. Leave it out with --keep {latest - number}"
        ) from None


def _abandoned_work(store: Store) -> list[ObjectInfo]:
    """Younger work is kept for the next ingest, which will reuse it."""
    limit = time.time() - _WORK_KEPT_SECONDS
    return [info for info in store.list(f"{WORK_FOLDER}/") if info.modified < limit]
