"""Working on several files at once."""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

THREADS = 8

_Item = TypeVar("_Item")


def for_each(action: Callable[[_Item], object], items: Iterable[_Item]) -> None:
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

    count = min(THREADS, pending.qsize())
    threads = [threading.Thread(target=work, daemon=True) for _ in range(count)]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        if failures:
            raise failures[0]
    finally:
        stop.set()
        failures.clear()  # a cycle through the traceback would keep the caller's files open
