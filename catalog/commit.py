"""How a writer changes a catalog: it holds a lease, and commits one snapshot or nothing."""

import errno
import itertools
import json
import os
import random
import re
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from typing import Any, Self, TypeVar

from earmark.catalog.format.files import FileWriter, damaged
from earmark.catalog.snapshots import (
    is_stored,
    load_snapshot,
    snapshot_name,
    snapshot_numbers,
    stored_id,
)
from earmark.schemas import errors
from earmark.schemas.errors import AlreadyExistsError, NotFoundError, StoreError
from earmark.schemas.snapshot import TIME_FORMAT, FileRef, Snapshot
from earmark.storage.local import has_exited, this_machine, with_links_resolved
from earmark.storage.locations import open_store
from earmark.storage.store import SMALL_REQUEST_THREADS, Store, for_each, name_to_text, together

LEASE_SECONDS = 6 * 3600
_RENEW_SECONDS = 300
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_NAME = re.compile(r"runs/([0-9a-f]{16})\.json")
_renewed_here: set[str] = set()
"""The runs whose leases this process holds. Its steps need not ask the store about those."""

Result = TypeVar("Result")
DEADLINE_SECONDS = 300
ATTEMPTS = 8
"""The least that a writer gets, since one attempt of a long job can outlast the deadline."""
_SHORTEST_WINDOW_SECONDS = 0.02
_LONGEST_WINDOW_SECONDS = 5.0
# Not the module's generator: programs that all seed that alike would back off in step.
_jitter = random.SystemRandom()


@dataclass(frozen=True)
class Lease:
    run: str
    operation: str
    base: int
    """The oldest snapshot that the run may read."""
    alive: bool


def lease_name(run: str) -> str:
    return f"runs/{run}.json"


def new_run() -> str:
    return secrets.token_hex(8)


def this_process() -> tuple[str | None, int]:
    return this_machine(), os.getpid()


@contextmanager
def hold_lease(
    store: Store, operation: str, base: int, *, even_if_full: bool = False
) -> Iterator[str]:
    """Yields the id of a new run, which is leased until the block ends.

    The lease stays with the catalog that it was taken in, even if a link to that is switched.
    """
    store, run = with_links_resolved(store), new_run()
    try:
        try:
            store.write(lease_name(run), _record(operation, base, this_process()))
        except StoreError as error:
            if not even_if_full or getattr(error.__cause__, "errno", None) not in _DISK_FULL:
                raise
        _renewed_here.add(run)
        with _renewing(store, run):
            yield run
    finally:
        _renewed_here.discard(run)
        release_lease(store, run)


@contextmanager
def hold_writer_lease(store: Store, operation: str, base: int) -> Iterator[str]:
    """`hold_lease` for a run that is to commit, on a store that proves fit for that."""
    store = with_links_resolved(store)
    with hold_lease(store, operation, base) as run:
        _require_create_if_absent(store, run, _record(operation, base, this_process()))
        yield run


def _require_create_if_absent(store: Store, run: str, record: bytes) -> None:
    """Creates the run's lease a second time, which the store has to refuse."""
    if os.getenv("EARMARK_SINGLE_WRITER") == "1":
        return
    try:
        store.create(lease_name(run), record)
    except AlreadyExistsError:
        return
    release_lease(store, run)
    raise StoreError(
        f"{name_to_text(store.url)}: this store ignores create-if-absent (If-None-Match or "
        "ifGenerationMatch), so one commit could overwrite another; nothing was committed. Use a "
        "store that honours it, or set EARMARK_SINGLE_WRITER=1 if writers never run at once"
    )


def join_lease(
    store: Store, run: str, operation: str, base: int, owner: tuple[str | None, int] | None
) -> int:
    """For a job's workers: the base of the run's lease, taken first if there is an `owner`.

    Only the owner's death ends a lease early, since a cluster replaces a worker that dies.
    """
    with suppress(NotFoundError):
        return int(json.loads(store.read(lease_name(run)))["base"])
    if owner:
        holder = owner if owner == this_process() else (None, 0)
        with suppress(AlreadyExistsError):
            store.create(lease_name(run), record := _record(operation, base, holder))
            _require_create_if_absent(store, run, record)
    return base


@contextmanager
def keep_lease(store: Store, run: str) -> Iterator[None]:
    """Keeps the run's lease fresh during the block, whoever took it."""
    if run in _renewed_here:
        yield
        return
    _renew(store, run)
    with _renewing(store, run):
        yield


def release_lease(store: Store, run: str) -> None:
    """Deletes the lease and the run's notes beside it. If that fails, gc does it later."""
    with suppress(StoreError):
        _, notes = together(
            partial(store.delete, lease_name(run)), lambda: list(store.list(f"runs/{run}-"))
        )
        for_each(store.delete, (info.name for info in notes), SMALL_REQUEST_THREADS)


def _record(operation: str, base: int, holder: tuple[str | None, int]) -> bytes:
    record = {"operation": operation, "base": base, "machine": holder[0], "pid": holder[1]}
    return json.dumps(record).encode()


def _renew(store: Store, run: str) -> None:
    # A lease that gc took stays gone, which stops this run's commit.
    with suppress(StoreError):
        if time.time() - store.stat(lease_name(run)).modified > _RENEW_SECONDS / 2:
            store.write(lease_name(run), store.read(lease_name(run)))


@contextmanager
def _renewing(store: Store, run: str) -> Iterator[None]:
    ended = threading.Event()

    def renew_until_ended() -> None:
        while not ended.wait(_RENEW_SECONDS):
            _renew(store, run)

    (renewer := threading.Thread(target=renew_until_ended, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        renewer.join()


def list_leases(store: Store) -> list[Lease]:
    leases = []
    for info in store.list("runs/"):
        if not (name := _NAME.fullmatch(info.name)):
            continue
        fresh = time.time() - info.modified < LEASE_SECONDS
        try:
            record = json.loads(store.read(info.name))
            is_local = record["machine"] and record["machine"] == this_machine()
            died = is_local and has_exited(record["pid"])
            leases.append(Lease(name[1], record["operation"], record["base"], fresh and not died))
        except NotFoundError:
            # It ended, or was renewed in the middle of the read.
            with suppress(NotFoundError):
                store.stat(info.name)
                leases.append(Lease(name[1], "unknown", 0, fresh))
        except (ValueError, KeyError, TypeError):
            leases.append(Lease(name[1], "unknown", 0, fresh))
    return leases


class ConflictError(errors.CatalogError):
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
    def on(cls, files: FileWriter, operation: str, base: int) -> Self:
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
        except errors.NotFoundError:
            raise errors.CatalogError(
                f"{where}: this run lost its lease, so the catalog was replaced or gc may have "
                "taken its files; nothing was committed"
            ) from None

    def _require_base(self, store: Store) -> None:
        if self.base.number and not is_stored(store, self.base):
            where = name_to_text(self.store.url)
            raise errors.CatalogError(
                f"{where}: the catalog was replaced during this run; nothing was committed"
            )


def _create(store: Store, snapshot: Snapshot) -> bool:
    """False if the number is taken."""
    try:
        store.create(snapshot_name(snapshot.number), snapshot.to_bytes())
    except errors.AlreadyExistsError:
        return False
    except errors.StoreError as error:
        if _cannot_land(store, snapshot_name(snapshot.number)):
            raise
        raise errors.CommitUnknownError(
            f"{error}; snapshot {snapshot.number} may or may not have landed: "
            "see `earmark status`, or run the command again"
        ) from error
    return True


def _cannot_land(store: Store, name: str) -> bool:
    """After a failed write. A bucket may still act on it, and a failing disk may not tell."""
    try:
        if store.local_path(name):
            store.stat(name)
    except errors.StoreError as error:
        return isinstance(error, errors.NotFoundError)
    return False


def check_present(store: Store, files: Iterable[FileRef]) -> None:
    """Before a commit names the files: each has to exist, with its size."""

    def check(file: FileRef) -> None:
        try:
            problem = store.stat(file.name).size != file.size and "fails its checksum"
        except errors.NotFoundError:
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
    with suppress(errors.NoSuchSnapshotError):  # A commit and a gc may come in between.
        return load_snapshot(store, numbers[-1])
    return load_snapshot(store)


def landed_snapshot(store: Store, run: str, since: int) -> Snapshot | None:
    """The snapshot after `since` that this run committed, if one can be found."""
    with suppress(errors.StoreError, errors.CatalogError):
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
