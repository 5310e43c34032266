"""The catalog files that this process has open. All snapshots that name a file share it."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar, cast

from earmark.catalog.format.files import as_catalog_error, check_in_place, damaged
from earmark.schemas.snapshot import FileRef
from earmark.storage.buckets.store import BucketStore
from earmark.storage.cache import copy_path, fetch_copies
from earmark.storage.checksums import state_of
from earmark.storage.parallel import for_each
from earmark.storage.pins import Pin
from earmark.storage.store import Store

_Content = TypeVar("_Content")

_open: weakref.WeakValueDictionary[tuple[Store, FileRef, Path], OpenFile] = (
    weakref.WeakValueDictionary()
)


class OpenFile:
    """A file in a folder, or a copy in the cache, which stays there for as long as this lives."""

    def __init__(self, store: Store, ref: FileRef, path: Path, pin: Pin | None) -> None:
        self._store, self._ref, self.path, self._pin = store, ref, path, pin
        self._is_copy = self._checked = pin is not None
        self._loaded: dict[object, Any] = {}
        with as_catalog_error(store, ref):
            status = path.stat()
        if status.st_size != ref.size:
            raise damaged(store, ref, "fails its checksum")
        self._state = state_of(status)

    def check(self) -> None:
        if not self._checked:
            check_in_place(self._store, self._ref, self.path)
            self._checked = True

    def load(self, loader: Callable[..., _Content], *arguments: object) -> _Content:
        """What `loader(path, *arguments)` gave the first time."""
        if (key := (loader, arguments)) not in self._loaded:
            with as_catalog_error(self._store, self._ref):
                self._loaded.setdefault(key, loader(self.path, *arguments))
        return cast(_Content, self._loaded[key])

    def is_unchanged(self) -> bool:
        try:
            return state_of(self.path.stat()) == self._state
        except OSError:
            return self._is_copy  # its map outlives a cache that somebody has emptied


def open_files(store: Store, refs: Iterable[FileRef], *, check: bool = True) -> dict[str, OpenFile]:
    """By name. Those that are not open yet are fetched and checked, several at once.

    Without `check`, a file in a folder has only its size checked.
    """
    files, new = {}, {}
    for ref in refs:
        path = store.local_path(ref.name) or copy_path(cast(BucketStore, store), ref)
        if (known := _open.get((store, ref, path))) and known.is_unchanged():
            files[ref.name] = known
        else:
            new[ref] = path
    pins = fetch_copies(store, list(new)) if isinstance(store, BucketStore) else {}
    for ref, path in new.items():
        files[ref.name] = _open[store, ref, path] = OpenFile(store, ref, path, pins.get(path))
    if check:
        for_each(OpenFile.check, files.values())
    return files
