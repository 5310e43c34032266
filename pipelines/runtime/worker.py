"""The processes and threads that one instance of a step works with. No Beam is needed here."""

import pickle
import secrets
import threading
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, TypeAlias, TypeVar
from weakref import WeakValueDictionary

from earmark.hashing.keys import Key
from earmark.isolation.pool import CancelledError, ProcessPool
from earmark.schemas.errors import UsageError
from earmark.schemas.release import version
from earmark.storage.buckets.store import BLOCK_BYTES

Progress: TypeAlias = Callable[[float, float], None]
"""Called with the work done and the work in all, from any thread."""

Item = TypeVar("Item")
Result = TypeVar("Result")

_IO_THREADS_A_PROCESS = 16
_MAX_IO_THREADS = 256
_PREFETCH_BYTES_A_PROCESS = 6 * BLOCK_BYTES


_SHARED: "WeakValueDictionary[str, DriverLink]" = WeakValueDictionary()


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


@dataclass(frozen=True)
class Job:
    """How a pipeline's steps are to use the machines. It travels in the graph."""

    workers: int
    """Isolated processes for each instance of a step."""
    local: bool
    """Whether the runner has one instance of each step, which then has to use all the cores."""
    driver: DriverLink
    version: str = field(default_factory=version)
    """That of the driver's Earmark."""


class Worker:
    """Isolated processes, and threads that wait on them and on stores. Thread-safe."""

    def __init__(self, job: Job, min_memory_bytes: int = 0) -> None:
        if job.version != version():
            raise UsageError(
                f"this worker runs Earmark {version()} and the job's driver runs {job.version}; "
                "install one version on all machines"
            )
        self.job, self.driver = job, job.driver
        self.processes = ProcessPool(job.workers, min_memory_bytes=min_memory_bytes)
        threads = min(_IO_THREADS_A_PROCESS * job.workers, max(_MAX_IO_THREADS, 2 * job.workers))
        self._io_threads = ThreadPoolExecutor(threads, "earmark-io")
        self._prefetch_room = _PREFETCH_BYTES_A_PROCESS * job.workers
        self._room_changed = threading.Condition()
        self._first_in_line = threading.Lock()
        self._closed = False
        self.driver.on_cancel.append(self.close)

    def run_tasks(
        self, function: Callable[[Item], Result], tasks: Iterable[Item], threads: int | None = None
    ) -> Iterator[Result]:
        """`function` of each task, several at once, in order. The first error stops them all."""
        errors: list[BaseException] = []

        def run(task: Item) -> Result:
            try:
                self.check_cancelled()
                return function(task)
            except Exception as error:  # noqa: BLE001
                errors.append(error)
                self.close()
                raise errors[0] from errors[0].__cause__  # not one that the closing caused

        with ThreadPoolExecutor(threads or 4 * self.job.workers + 8, "earmark-task") as pool:
            pending = deque(pool.submit(run, task) for task in tasks)
            try:
                while pending:
                    yield pending.popleft().result()
            except BaseException:  # The consumer may have failed, too.
                self.close()
                raise

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """`function` of each item, on the I/O threads. Calls are served in turn; do not nest."""

        def unless_cancelled(item: Item) -> Result:
            self.check_cancelled()
            return function(item)

        return list(self._io_threads.map(unless_cancelled, items))

    @contextmanager
    def prefetching(self, size: int) -> Iterator[None]:
        """Bounds the bytes that are fetched ahead of the processes."""
        size = min(size, 2 * BLOCK_BYTES)  # a store opens with one block, and fetches one ahead
        with self._first_in_line, self._room_changed:
            self._room_changed.wait_for(lambda: self._prefetch_room >= size)
            self._prefetch_room -= size
        try:
            self.check_cancelled()
            yield
        finally:
            with self._room_changed:
                self._prefetch_room += size
                self._room_changed.notify()

    def check_cancelled(self) -> None:
        if self._closed or self.driver.cancelled:
            raise CancelledError("the job was stopped")

    def close(self) -> None:
        self._closed = True
        self.processes.close()
        self._io_threads.shutdown(wait=False, cancel_futures=True)


@dataclass(frozen=True)
class Packed(Generic[Item]):
    """Many small records as one compressed element: on one machine a shuffle sits in memory."""

    count: int
    content: bytes

    @classmethod
    def of(cls, items: Sequence[Item] = ()) -> "Packed[Item]":
        return cls(len(items), zlib.compress(pickle.dumps(list(items)), 1))

    def __iter__(self) -> Iterator[Item]:
        return iter(pickle.loads(zlib.decompress(self.content)))
