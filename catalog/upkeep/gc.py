"""Deleting old snapshots, and the files that no snapshot needs."""

import math
import os
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from datetime import datetime
from itertools import pairwise
from typing import NoReturn

from earmark.catalog.commit import hold_lease, lease_name, list_leases
from earmark.catalog.format.files import DATA_FOLDERS, WORK_FOLDER, run_of
from earmark.catalog.snapshots import is_stored, load_snapshot, snapshot_files, snapshot_name
from earmark.schemas import errors
from earmark.schemas.reports import GcReport
from earmark.storage import local
from earmark.storage.locations import open_store
from earmark.storage.store import ObjectInfo, Store, name_to_text

KEPT_SNAPSHOTS = 7
KEPT_DAYS = 7
_DAY_SECONDS = 24 * 3600
_WORK_KEPT_SECONDS = 7 * _DAY_SECONDS
_LEASE_WRITE_SECONDS = 600
_THREADS = 16
_NOTES = (".result", ".listing", ".share")


def gc(
    catalog: str | os.PathLike[str],
    *,
    keep: int | None = None,
    keep_days: float | None = None,
    dry_run: bool = False,
) -> GcReport:
    """Delete old snapshots, and the files that nothing needs any more.

    Args:
        catalog: A folder, or a gs:// or s3:// prefix.
        keep: Keep this many of the newest snapshots; by default 7.
        keep_days: Also keep each one that was the latest within this many days. By default 7, or
            0 if `keep` is given.
        dry_run: Count, and delete nothing.

    Example:
        report = earmark.gc("catalog", keep_days=30)
    """
    keep, since = _retention(keep, keep_days)
    store = local.with_links_resolved(open_store(catalog))
    latest = load_snapshot(store)
    # Deleting is how a full disk gets mended, so gc must not need room for its lease.
    lease = nullcontext() if dry_run else hold_lease(store, "gc", latest.number, even_if_full=True)
    with lease as run, ThreadPoolExecutor(_THREADS) as pool:
        # The order matters. A file listed here has a writer that either still holds its lease
        # below, or has finished and shows in the snapshots listed after that. A writer that takes
        # its lease later reads `latest` or a newer snapshot.
        files = [info for folder in DATA_FOLDERS for info in store.list(f"{folder}/")]
        files += _abandoned_work(store)
        notes = [info for info in store.list("runs/") if info.name.endswith(_NOTES)]
        partials = _partial_files(store)
        leases = list_leases(store)
        alive = {lease.run for lease in leases if lease.alive}
        if not dry_run:  # first, since a run without its lease does not commit
            list(pool.map(store.delete, [lease_name(x.run) for x in leases if not x.alive]))
        snapshots = snapshot_files(store) or _refuse_replaced(store)
        numbers = sorted(snapshots)
        oldest = min([latest.number, numbers[-keep:][0], *(x.base for x in leases if x.alive)])
        old = _superseded_before(store, snapshots, oldest, since)
        kept = numbers[len(old) :]
        named = pool.map(lambda number: _files_of(store, number, numbers[-1]), kept)
        needed = {name for names in named for name in names}
        unused = [i for i in files if i.name not in needed and run_of(i.name) not in (None, *alive)]
        unused += [i for i in notes if i.name.removeprefix("runs/").split("-")[0] not in alive]
        unused += [i for i in partials if _is_abandoned(i, others_running=bool(alive - {run}))]
        if not dry_run:
            if not is_stored(store, latest):
                _refuse_replaced(store)
            for number in old:  # before their files, so that a snapshot that exists is whole
                store.delete(snapshot_name(number))
            list(pool.map(store.delete, [info.name for info in unused]))
    return GcReport(len(kept), len(old), len(unused), sum(i.size for i in unused), dry_run)


def _retention(keep: int | None, keep_days: float | None) -> tuple[int, float]:
    """How many snapshots to keep, and from what time on to keep them all."""
    if keep_days is None:
        keep_days = KEPT_DAYS if keep is None else 0
    if keep is not None and keep < 1:
        raise errors.UsageError(f"keep is {keep}: the latest snapshot always stays")
    if not keep_days >= 0:
        raise errors.UsageError(f"keep_days is {keep_days}: expected 0 or more")
    return keep or KEPT_SNAPSHOTS, time.time() - keep_days * _DAY_SECONDS if keep_days else math.inf


def _superseded_before(
    store: Store, snapshots: Mapping[int, ObjectInfo], oldest_kept: int, since: float
) -> list[int]:
    """The snapshots before `oldest_kept` that had stopped being the latest by the time `since`."""
    old = []
    for number, successor in pairwise(sorted(snapshots)):
        if number >= oldest_kept:
            break
        if since < math.inf and _created(store, successor, snapshots[successor]) > since:
            break
        old.append(number)
    return old


def _created(store: Store, number: int, file: ObjectInfo) -> float:
    """The snapshot's own word comes first, since copying a catalog resets its files' times."""
    try:
        return datetime.fromisoformat(load_snapshot(store, number).created).timestamp()
    except (errors.DamagedCatalogError, errors.NoSuchSnapshotError, ValueError):
        return file.modified


def _files_of(store: Store, number: int, latest: int) -> list[str]:
    try:
        return [file.name for file in load_snapshot(store, number).files()]
    except errors.NoSuchSnapshotError:
        if number == latest:
            raise
        return []  # another gc keeps fewer
    except errors.DamagedCatalogError as error:
        raise errors.DamagedCatalogError(
            f"{error}; gc cannot tell what it needs. Leave it out with --keep {latest - number}"
        ) from None


def _abandoned_work(store: Store) -> list[ObjectInfo]:
    """Younger work is kept for the next ingest, which will reuse it."""
    limit = time.time() - _WORK_KEPT_SECONDS
    return [info for info in store.list(f"{WORK_FOLDER}/") if info.modified < limit]


def _partial_files(store: Store) -> list[ObjectInfo]:
    if not isinstance(store, local.LocalStore):
        return []
    folders = (*DATA_FOLDERS, WORK_FOLDER, "snapshots", "runs")
    return [info for folder in folders for info in store.list_partial_files(folder)]


def _is_abandoned(partial: ObjectInfo, *, others_running: bool) -> bool:
    idle_seconds = time.time() - partial.modified
    if idle_seconds > local.ABANDONED_AFTER_SECONDS:
        return True
    if (exited := local.writer_has_exited(partial.name)) is not None:
        return exited
    # A writer on another machine holds a lease, unless the lease is the very file being written.
    could_be_lease = partial.name.startswith("runs/") and idle_seconds < _LEASE_WRITE_SECONDS
    return not others_running and not could_be_lease


def _refuse_replaced(store: Store) -> NoReturn:
    raise errors.CatalogError(
        f"{name_to_text(store.url)}: the catalog was replaced while gc ran; nothing was deleted"
    )
