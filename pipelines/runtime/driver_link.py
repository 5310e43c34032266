"""What a job's steps share with its driver when they run in the driver's process."""

from __future__ import annotations

import secrets
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

from earmark.hashing.keys import Key

Progress: TypeAlias = Callable[[float, float], None]
"""Called with the work done and the work in all, from any thread."""

_SHARED: WeakValueDictionary[str, DriverLink] = WeakValueDictionary()


@dataclass(eq=False)
class DriverLink:
    """Pickles as a name. In another process it is blank, and the steps work without it."""

    progress: Progress | None = None
    key: Key | None = None
    """As the driver read it, since its file may be a pipe."""
    shared: bool = False
    """A cluster has the runner's counters for progress, and its workers read the key."""
    result: Any = None
    cancelled: bool = False
    on_cancel: list[Callable[[], None]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._name, self._lock = secrets.token_hex(8), threading.Lock()
        self._done = self._total = 0.0
        if self.shared:
            _SHARED[self._name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _link_named, (self._name,)

    def advance(self, done: float = 0, *, expected: float = 0) -> None:
        """Adds to the work that is done, or to the work that is to come."""
        with self._lock:
            self._done += done
            self._total += expected
            if self.progress and done and not self.cancelled:
                self.progress(self._done, self._total)

    def cancel(self) -> None:
        self.cancelled = True
        for stop in self.on_cancel:
            stop()


def _link_named(name: str) -> DriverLink:
    return _SHARED.get(name) or DriverLink()
