"""What a step of a pipeline is given to work with, wherever it runs. No Beam is needed here."""

from __future__ import annotations

import pickle
import threading
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, TypeAlias, TypeVar

from earmark.hashing.keys import Key
from earmark.isolation.pool import CancelledError, ProcessPool
from earmark.storage.buckets.store import BLOCK_BYTES
from earmark.storage.store import Store

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress: TypeAlias = Callable[[float, float], None]
"""Called with the work done and the work in all, from any thread."""

_IO_THREADS_A_HELPER = 16
_MAX_IO_THREADS = 256
_PREFETCH_BYTES_A_HELPER = 6 * BLOCK_BYTES


@dataclass(frozen=True)
class Job:
    """One run of one pipeline. It travels in the graph, so it holds no secret."""

    id: str
    workers: int
    """Helper processes for each instance of a step."""
    local: bool
    store: Store
    result_name: str
    """Where a cluster leaves the result, or the error, for the driver."""


@dataclass
class LocalRun:
    """What the driver and the steps share when they are threads of one process."""

    progress: Progress | None = None
    key: Key | None = None
    """As the driver read it, since its file may be a pipe."""
    workers: list[Worker] = field(default_factory=list)
    cancelled: bool = False
    result: Any = None
    error: BaseException | None = None
    done: float = 0
    total: float = 0
    lock: threading.Lock = field(default_factory=threading.Lock)

    def cancel(self) -> None:
        self.cancelled = True
        for worker in self.workers:
            worker.helpers.close()


LOCAL_RUNS: dict[str, LocalRun] = {}


class Worker:
    """Helper processes, threads that wait on stores, counters and progress. Thread-safe."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.helpers = ProcessPool(job.workers)
        self.run = LOCAL_RUNS.get(job.id) or LocalRun(cancelled=job.local)
        self.run.workers.append(self)
        threads = min(_IO_THREADS_A_HELPER * job.workers, max(_MAX_IO_THREADS, 2 * job.workers))
        self._threads = ThreadPoolExecutor(threads, "earmark-io")
        self._counts: Counter[str] = Counter()
        self._room = _PREFETCH_BYTES_A_HELPER * job.workers
        self._room_changed = threading.Condition()
        self._turn = threading.Lock()

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """`function` of each item, in threads. Calls of `map` are served in turn; do not nest."""

        def unless_cancelled(item: Item) -> Result:
            self.check_cancelled()
            return function(item)

        return list(self._threads.map(unless_cancelled, items))

    @contextmanager
    def prefetching(self, size: int) -> Iterator[None]:
        """Bounds the bytes that are fetched ahead of the helpers."""
        size = min(size, 2 * BLOCK_BYTES)  # a store opens with one block, and fetches one ahead
        with self._turn, self._room_changed:
            self._room_changed.wait_for(lambda: self._room >= size)
            self._room -= size
        try:
            self.check_cancelled()
            yield
        finally:
            with self._room_changed:
                self._room += size
                self._room_changed.notify()

    def count(self, name: str, amount: int = 1) -> None:
        """Adds to a Beam counter, which itself works only on the runner's own thread."""
        with self.run.lock:
            self._counts[name] += amount

    def take_counts(self) -> Counter[str]:
        with self.run.lock:
            counts, self._counts = self._counts, Counter()
        return counts

    def advance(self, done: float = 0, *, expected: float = 0) -> None:
        """Adds to the work that is done, or to the work that is to come."""
        run = self.run
        if run.progress:
            with run.lock:
                run.done += done
                run.total += expected
                if not run.cancelled and done:
                    run.progress(run.done, run.total)

    def check_cancelled(self) -> None:
        if self.run.cancelled:
            raise CancelledError("the job was stopped")

    def close(self) -> None:
        self.helpers.close()
        self._threads.shutdown(wait=False, cancel_futures=True)


@dataclass(frozen=True)
class Packed(Generic[Item]):
    """Many small records as one compressed element: on one machine a shuffle sits in memory."""

    count: int
    content: bytes

    @classmethod
    def of(cls, items: Sequence[Item]) -> Packed[Item]:
        return cls(len(items), zlib.compress(pickle.dumps(list(items)), 1))

    def __iter__(self) -> Iterator[Item]:
        return iter(pickle.loads(zlib.decompress(self.content)))
