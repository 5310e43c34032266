"""One snapshot of a catalog, as the driver of a bulk job names it and its processes open it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import BinaryIO

from earmark.catalog.leases import hold_lease
from earmark.hashing.audio.reader import Limits
from earmark.hashing.keys import Key
from earmark.hashing.schemes.registry import DEFAULT_SCHEME, restore_scheme
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.searcher import Catalog
from earmark.schemas.errors import CatalogError, StoreError
from earmark.schemas.results import Identification
from earmark.schemas.snapshot import SchemeIndex, Snapshot
from earmark.storage.names import name_to_text
from earmark.storage.store import Store


@dataclass(frozen=True)
class PinnedCatalog:
    location: str
    snapshot: int
    committed_by: str
    """Tells this snapshot from one of the same number in a catalog that was made anew."""
    scheme: str
    key_file: str | None
    """A path or URL. The key itself never enters the graph."""


def chosen_index(store: Store, snapshot: Snapshot, scheme: str | None) -> SchemeIndex:
    names = [index.identity.name for index in snapshot.schemes]
    name = scheme or (DEFAULT_SCHEME if DEFAULT_SCHEME in names else names[0])
    if (index := snapshot.index(name)) is None:
        where = name_to_text(store.url)
        raise CatalogError(f"{where}: has no {name} index, only {', '.join(names)}")
    return index


def pin(
    store: Store, snapshot: Snapshot, scheme: str | None, key_file: str | None, key: Key | None
) -> PinnedCatalog:
    """Checks the scheme and the key, and fetches no shard."""
    stored = chosen_index(store, snapshot, scheme).identity
    restore_scheme(stored, key, name_to_text(store.url))
    return PinnedCatalog(store.url, snapshot.number, snapshot.run, stored.name, key_file)


@contextmanager
def spared_by_gc(
    store: Store, operation: str, snapshot: int, *, must_write: bool = False
) -> Iterator[str | None]:
    """Yields the run that leases the snapshot, or None if the catalog may only be read."""
    with ExitStack() as stack:
        try:
            run = stack.enter_context(hold_lease(store, operation, snapshot))
        except StoreError:
            if must_write:
                raise
            run = None
        yield run


@lru_cache(maxsize=1)
def opened(pinned: PinnedCatalog, key: Key | None) -> Catalog:
    """`key` is the driver's on one machine, where its file may have been a pipe; else None."""
    source = key or pinned.key_file
    try:
        return Catalog(pinned.location, scheme=pinned.scheme, key=source, snapshot=pinned.snapshot)
    except StoreError as error:  # else it would pass for the fault of the upload at hand
        raise CatalogError(str(error)) from None


def fetch(pinned: PinnedCatalog, key: Key | None) -> None:
    """Fills this machine's cache, which can take far longer than any one upload may."""
    opened(pinned, key)


def identify_upload(
    file: BinaryIO,
    name: str,
    pinned: PinnedCatalog,
    key: Key | None,
    options: SearchOptions,
    limits: Limits,
) -> Identification:
    return opened(pinned, key).identify(
        file,
        name=name,
        effort=options.effort,
        false_match_rate=options.false_match_rate,
        limits=limits,
    )
