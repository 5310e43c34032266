"""Leases: how a running writer tells `gc` to spare its files. They exclude no other writer."""

from __future__ import annotations

import errno
import json
import os
import re
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from earmark.schemas.errors import AlreadyExistsError, NotFoundError, StoreError
from earmark.storage.local import with_links_resolved
from earmark.storage.names import name_to_text
from earmark.storage.parallel import SMALL_REQUEST_THREADS, for_each, together
from earmark.storage.processes import has_exited, this_machine
from earmark.storage.store import Store

LEASE_SECONDS = 6 * 3600
_RENEW_SECONDS = 300
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_NAME = re.compile(r"runs/([0-9a-f]{16})\.json")
_renewed_here: set[str] = set()
"""The runs whose leases this process holds. Its steps need not ask the store about those."""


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
