"""Finding and reading a catalog's snapshots."""

from __future__ import annotations

import re

from earmark.schemas.errors import CatalogError, DamagedCatalogError, NotFoundError
from earmark.schemas.snapshot import Snapshot
from earmark.storage.names import name_to_text
from earmark.storage.store import Store

_NAME = re.compile(r"snapshots/([0-9]{10})\.json")


def snapshot_name(number: int) -> str:
    return f"snapshots/{number:010}.json"


def snapshot_numbers(store: Store) -> list[int]:
    """Ascending; none if there is no catalog yet."""
    try:
        found = (_NAME.fullmatch(info.name) for info in store.list("snapshots/"))
        return sorted(int(name[1]) for name in found if name)
    except NotFoundError:
        return []


def latest_number(store: Store) -> int:
    if numbers := snapshot_numbers(store):
        return numbers[-1]
    raise CatalogError(f"{name_to_text(store.url)}: no catalog here; `earmark ingest` makes one")


def load_snapshot(store: Store, number: int | None = None) -> Snapshot:
    """That snapshot, or else the latest."""
    wanted = latest_number(store) if number is None else number
    where = name_to_text(store.url_of(snapshot_name(wanted)))
    try:
        snapshot = Snapshot.from_bytes(store.read(snapshot_name(wanted)), where)
    except NotFoundError:
        latest = latest_number(store)
        if number is None and latest != wanted:  # a commit and a gc came in between
            return load_snapshot(store)
        raise CatalogError(
            f"{name_to_text(store.url)}: has no snapshot {wanted}; the latest is {latest}"
        ) from None
    if snapshot.number != wanted:
        raise DamagedCatalogError(f"{where}: holds snapshot {snapshot.number}")
    return snapshot
