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
from pathlib import Path

from earmark.schemas.errors import NotFoundError, StoreError
from earmark.storage.store import Store

LEASE_SECONDS = 6 * 3600
_RENEW_SECONDS = 300
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_NAME = re.compile(r"runs/([0-9a-f]{16})\.json")


@dataclass(frozen=True)
class Lease:
    run: str
    operation: str
    base: int
    """The oldest snapshot that the run may read."""
    alive: bool


def lease_name(run: str) -> str:
    return f"runs/{run}.json"


@contextmanager
def hold_lease(
    store: Store, operation: str, base: int, *, even_if_full: bool = False
) -> Iterator[str]:
    """Yields the id of a new run, which is leased until the block ends."""
    run = secrets.token_hex(8)
    record = {"operation": operation, "base": base, "machine": _machine(), "pid": os.getpid()}
    content = json.dumps(record).encode()
    ended = threading.Event()

    def renew() -> None:
        while not ended.wait(_RENEW_SECONDS):
            with suppress(StoreError):
                # A lease that gc took stays gone, which stops this run's commit.
                store.stat(lease_name(run))
                store.write(lease_name(run), content)

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        try:
            store.write(lease_name(run), content)
        except StoreError as error:
            if not even_if_full or getattr(error.__cause__, "errno", None) not in _DISK_FULL:
                raise
        yield run
    finally:
        ended.set()
        renewer.join()
        with suppress(StoreError):  # it expires by itself
            store.delete(lease_name(run))


def list_leases(store: Store) -> list[Lease]:
    leases = []
    for info in store.list("runs/"):
        if not (name := _NAME.fullmatch(info.name)):
            continue
        fresh = time.time() - info.modified < LEASE_SECONDS
        try:
            record = json.loads(store.read(info.name))
            died = record["machine"] and record["machine"] == _machine() and _is_gone(record["pid"])
            leases.append(Lease(name[1], record["operation"], record["base"], fresh and not died))
        except NotFoundError:
            # It ended, or was renewed in the middle of the read.
            with suppress(NotFoundError):
                store.stat(info.name)
                leases.append(Lease(name[1], "unknown", 0, fresh))
        except (ValueError, KeyError, TypeError):
            leases.append(Lease(name[1], "unknown", 0, fresh))
    return leases


def _machine() -> str | None:
    """Equal for two processes only if a pid means the same to both."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return None


def _is_gone(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
