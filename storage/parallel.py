"""Working on several files at once."""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

THREADS = 8
SMALL_REQUEST_THREADS = 64
"""For requests that carry next to no data, and so only wait."""

_Item = TypeVar("_Item")


def together(*calls: Callable[[], Any]) -> list[Any]:
    """Their results, in the time of the slowest. If several fail, the first call's error counts."""
    with ThreadPoolExecutor(len(calls)) as pool:
        return [future.result() for future in [pool.submit(call) for call in calls]]


def for_each(
    action: Callable[[_Item], object], items: Iterable[_Item], threads: int = THREADS
) -> None:
    """Acts on the items in a few threads. The first failure is raised, and no more are begun.

    Unlike an executor's, these threads do not make a process finish its downloads before it exits.
    """
    pending: queue.SimpleQueue[_Item] = queue.SimpleQueue()
    for item in items:
        pending.put(item)
    failures: list[BaseException] = []
    stop = threading.Event()

    def work() -> None:
        try:
            with suppress(queue.Empty):
                while not stop.is_set():
                    action(pending.get_nowait())
        except BaseException as error:  # noqa: BLE001
            failures.append(error)
            stop.set()

    count = min(threads, pending.qsize())
    working = [threading.Thread(target=work, daemon=True) for _ in range(count)]
    try:
        for thread in working:
            thread.start()
        for thread in working:
            thread.join()
        if failures:
            raise failures[0]
    finally:
        stop.set()
        failures.clear()  # a cycle through the traceback would keep the caller's files open
