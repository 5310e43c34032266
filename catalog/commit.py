"""Changing a catalog: write new files, then create the next snapshot if nobody else has."""

from __future__ import annotations

import itertools
import os
import random
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from typing import Any, TypeVar

from earmark.catalog.format.files import FileWriter, damaged
from earmark.catalog.leases import hold_writer_lease, lease_name
from earmark.catalog.snapshots import (
    is_stored,
    load_snapshot,
    snapshot_name,
    snapshot_numbers,
    stored_id,
)
from earmark.schemas.errors import (
    AlreadyExistsError,
    CatalogError,
    CommitUnknownError,
    NoSuchSnapshotError,
    NotFoundError,
    StoreError,
)
from earmark.schemas.snapshot import TIME_FORMAT, FileRef, Snapshot
from earmark.storage.local import with_links_resolved
from earmark.storage.locations import open_store
from earmark.storage.names import name_to_text
from earmark.storage.parallel import SMALL_REQUEST_THREADS, for_each, together
from earmark.storage.store import Store

Result = TypeVar("Result")
DEADLINE_SECONDS = 300
ATTEMPTS = 8
"""The least that a writer gets, since one attempt of a long job can outlast the deadline."""
_SHORTEST_WINDOW_SECONDS = 0.02
_LONGEST_WINDOW_SECONDS = 5.0
# Not the module's generator: programs that all seed that alike would back off in step.
_jitter = random.SystemRandom()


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
    found_files: set[FileRef] = field(default_factory=set, compare=False, repr=False)
    """The run's files that were seen in the store. Later attempts share it, to be quick."""

    @classmethod
    def on(cls, files: FileWriter, operation: str, base: int) -> Transaction:
        """For a worker, which is told only the snapshot's number."""
        snapshot = load_snapshot(files.store, base) if base else Snapshot()
        return cls(files.store, files.run, operation, snapshot)

    @property
    def files(self) -> FileWriter:
        return FileWriter(self.store, self.run)

    def commit(
        self, state: Snapshot, summary: Mapping[str, Any], *first: Callable[[], object]
    ) -> Snapshot:
        """Publish the schemes and partitions of `state`. Safe to call twice.

        The calls in `first` have to succeed before that, and run beside the commit's own checks.
        """
        snapshot = replace(
            state,
            number=self.base.number + 1,
            parent=self.base.number or None,
            created=datetime.now(UTC).strftime(TIME_FORMAT),
            operation=self.operation,
            run=self.run,
            summary=dict(summary),
            dated_from=self.base.dated_from or self.base.number + 1,
        )
        store = with_links_resolved(self.store)
        written = {file for file in snapshot.files() if self.run in file.name}
        *_, taken = together(
            partial(self._require_lease, store),
            partial(self._require_base, store),
            partial(check_present, store, written - self.found_files),
            *first,
            # Looking first saves an upload, and is all the guard that a single writer's store has.
            partial(stored_id, store, snapshot.number),
        )
        self.found_files.update(written)
        if taken is None and _create(store, snapshot):
            return snapshot
        if (winner := load_snapshot(store, snapshot.number)).run == self.run:
            return winner
        raise ConflictError(name_to_text(self.store.url))

    def _require_lease(self, store: Store) -> None:
        where = name_to_text(self.store.url)
        try:
            store.stat(lease_name(self.run))
        except NotFoundError:
            raise CatalogError(
                f"{where}: this run lost its lease, so the catalog was replaced or gc may have "
                "taken its files; nothing was committed"
            ) from None

    def _require_base(self, store: Store) -> None:
        if self.base.number and not is_stored(store, self.base):
            where = name_to_text(self.store.url)
            raise CatalogError(
                f"{where}: the catalog was replaced during this run; nothing was committed"
            )


def _create(store: Store, snapshot: Snapshot) -> bool:
    """False if the number is taken."""
    try:
        store.create(snapshot_name(snapshot.number), snapshot.to_bytes())
    except AlreadyExistsError:
        return False
    except StoreError as error:
        if _cannot_land(store, snapshot_name(snapshot.number)):
            raise
        raise CommitUnknownError(
            f"{error}; snapshot {snapshot.number} may or may not have landed: "
            "see `earmark status`, or run the command again"
        ) from error
    return True


def _cannot_land(store: Store, name: str) -> bool:
    """After a failed write. A bucket may still act on it, and a failing disk may not tell."""
    try:
        if store.local_path(name):
            store.stat(name)
    except StoreError as error:
        return isinstance(error, NotFoundError)
    return False


def check_present(store: Store, files: Iterable[FileRef]) -> None:
    """Before a commit names the files: each has to exist, with its size."""

    def check(file: FileRef) -> None:
        try:
            problem = store.stat(file.name).size != file.size and "fails its checksum"
        except NotFoundError:
            problem = "is missing"
        if problem:
            raise damaged(store, file, f"{problem}; nothing was committed")

    for_each(check, files, SMALL_REQUEST_THREADS)


@contextmanager
def transaction(
    location: str | os.PathLike[str], operation: str, *, create: bool = False
) -> Iterator[Transaction]:
    """A leased transaction on the latest snapshot, or with `create` on an empty catalog."""
    store = open_store(location)
    # Loaded once before the lease, so that nothing is written to a catalog of a newer format,
    # and again after it, since only then is the snapshot safe from gc.
    seen = current_snapshot(store, create=create)
    with hold_writer_lease(store, operation, seen.number) as run:
        yield Transaction(store, run, operation, current_snapshot(store, create=create))


def current_snapshot(store: Store, *, create: bool = False) -> Snapshot:
    if not (numbers := snapshot_numbers(store)):
        return Snapshot() if create else load_snapshot(store)
    with suppress(NoSuchSnapshotError):  # A commit and a gc may come in between.
        return load_snapshot(store, numbers[-1])
    return load_snapshot(store)


def landed_snapshot(store: Store, run: str, since: int) -> Snapshot | None:
    """The snapshot after `since` that this run committed, if one can be found."""
    with suppress(StoreError, CatalogError):
        later = (load_snapshot(store, n) for n in snapshot_numbers(store) if n > since)
        return next((snapshot for snapshot in later if snapshot.run == run), None)
    return None


def attempts() -> Iterator[int]:
    """Counts a writer's attempts from 0, with a random pause between them, until the deadline.

    The pauses start at about the length of an attempt, which is how long a rival needs to finish.
    """
    deadline, window = time.monotonic() + DEADLINE_SECONDS, _SHORTEST_WINDOW_SECONDS
    for number in itertools.count():
        started = time.monotonic()
        yield number
        now = time.monotonic()
        if number + 1 >= ATTEMPTS and now >= deadline:
            return
        window = min(2 * max(window, now - started), _LONGEST_WINDOW_SECONDS)
        time.sleep(_jitter.uniform(0, window))


def rebasing(first: Transaction, attempt: Callable[[Transaction], Result]) -> Result:
    """Run `attempt`, and again on the latest snapshot whenever it loses the race to commit."""
    for number in attempts():
        with suppress(ConflictError):
            return attempt(replace(first, base=load_snapshot(first.store)) if number else first)
    raise ConflictError(name_to_text(first.store.url))
