"""Changing a catalog: write new files, then create the next snapshot if nobody else has."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, TypeVar

from earmark.catalog.format.files import FileWriter
from earmark.catalog.leases import hold_lease, lease_name
from earmark.catalog.snapshots import load_snapshot, snapshot_name, snapshot_numbers
from earmark.schemas.errors import (
    AlreadyExistsError,
    CatalogError,
    CommitUnknownError,
    NotFoundError,
    StoreError,
)
from earmark.schemas.snapshot import Snapshot
from earmark.storage.locations import open_store
from earmark.storage.names import name_to_text
from earmark.storage.store import Store

Result = TypeVar("Result")
ATTEMPTS = 8


class ConflictError(CatalogError):
    """Another writer committed first. Nothing of this change has landed."""

    def __str__(self) -> str:
        return f"{self.args[0]}: other writers kept committing first; nothing was committed"


@dataclass(frozen=True)
class Transaction:
    """One attempt to follow `base`."""

    store: Store
    run: str
    operation: str
    base: Snapshot

    @classmethod
    def on(cls, files: FileWriter, operation: str, base: int) -> Transaction:
        """For a worker, which is told only the snapshot's number."""
        snapshot = load_snapshot(files.store, base) if base else Snapshot()
        return cls(files.store, files.run, operation, snapshot)

    @property
    def files(self) -> FileWriter:
        return FileWriter(self.store, self.run)

    def commit(self, state: Snapshot, summary: Mapping[str, Any]) -> Snapshot:
        """Publish the schemes and partitions of `state`. Safe to call twice."""
        snapshot = replace(
            state,
            number=self.base.number + 1,
            parent=self.base.number or None,
            created=datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
            operation=self.operation,
            run=self.run,
            summary=dict(summary),
        )
        where = name_to_text(self.store.url)
        try:
            self.store.stat(lease_name(self.run))
        except NotFoundError:
            raise CatalogError(
                f"{where}: this run lost its lease, so gc may have taken its files; "
                "nothing was committed"
            ) from None
        try:
            self.store.create(snapshot_name(snapshot.number), snapshot.to_bytes())
        except AlreadyExistsError:
            winner = load_snapshot(self.store, snapshot.number)
            if winner.run == self.run:
                return winner
            raise ConflictError(where) from None
        except StoreError as error:
            path = self.store.local_path(snapshot_name(snapshot.number))
            if path and not path.exists():
                raise
            raise CommitUnknownError(
                f"{error}; snapshot {snapshot.number} may or may not have landed: "
                "see `earmark status`, or run the command again"
            ) from error
        return snapshot


@contextmanager
def transaction(
    location: str | os.PathLike[str], operation: str, *, create: bool = False
) -> Iterator[Transaction]:
    """A leased transaction on the latest snapshot, or with `create` on an empty catalog."""
    store = open_store(location)
    # Loaded once before the lease, so that nothing is written to a catalog of a newer format,
    # and again after it, since only then is the snapshot safe from gc.
    seen = current_snapshot(store, create=create)
    with hold_lease(store, operation, seen.number) as run:
        yield Transaction(store, run, operation, current_snapshot(store, create=create))


def current_snapshot(store: Store, *, create: bool = False) -> Snapshot:
    return Snapshot() if create and not snapshot_numbers(store) else load_snapshot(store)


def landed_snapshot(store: Store, run: str, since: int) -> Snapshot | None:
    """The snapshot after `since` that this run committed, if one can be found."""
    with suppress(StoreError, CatalogError):
        later = (load_snapshot(store, n) for n in snapshot_numbers(store) if n > since)
        return next((snapshot for snapshot in later if snapshot.run == run), None)
    return None


def rebasing(first: Transaction, attempt: Callable[[Transaction], Result]) -> Result:
    """Run `attempt`, and again on top of the winner whenever it loses the race to commit."""
    current = first
    for _ in range(ATTEMPTS - 1):
        try:
            return attempt(current)
        except ConflictError:
            current = replace(current, base=load_snapshot(current.store))
    return attempt(current)
