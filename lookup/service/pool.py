"""Keeping the workers alive, busy, and all on the newest sound snapshot."""

from __future__ import annotations

import asyncio
import logging
import time
from contextlib import suppress
from typing import IO

from earmark.catalog.snapshots import latest_number
from earmark.lookup.service.messages import Control, Job, Reply, Setup
from earmark.lookup.service.metrics import Metrics
from earmark.lookup.service.process import WorkerDiedError, WorkerProcess
from earmark.lookup.service.refusal import Refusal
from earmark.schemas.errors import EarmarkError
from earmark.storage.locations import open_store

log = logging.getLogger("earmark.service")

_WATCH_SECONDS = 0.1
_RESTART_PAUSE_SECONDS = 2
_POLLS_BEFORE_RETRY = 15
_LEAST_QUEUE_SECONDS = 60


class Pool:
    def __init__(self, setup: Setup, poll_seconds: float) -> None:
        self.setup = setup
        self.metrics = Metrics()
        self.started = asyncio.Event()
        """Set once every worker has opened the catalog."""
        self._store = open_store(setup.location)
        self.snapshot = self._latest = latest_number(self._store)
        self._poll_seconds = poll_seconds
        self._working: set[WorkerProcess] = set()
        self._processes: set[WorkerProcess] = set()
        self._idle: asyncio.Queue[WorkerProcess] = asyncio.Queue()
        # A queue alone lets a newcomer take the worker for which it has just woken a waiter.
        self._first_in_line = asyncio.Lock()
        self._has_opened = False
        self.metrics.workers.set_function(lambda: self.workers)
        self.metrics.snapshot.set_function(lambda: self.snapshot)
        self.metrics.latest_snapshot.set_function(lambda: self._latest)

    @property
    def workers(self) -> int:
        return sum(worker.alive for worker in self._working)

    async def maintain(self) -> None:
        """Runs until cancelled. Raises if the catalog cannot be opened in the first place."""
        duties = [self._keep_worker() for _ in range(self.setup.limits.workers)]
        tasks = [asyncio.create_task(duty) for duty in (*duties, self._follow_snapshots())]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()

    def close(self) -> None:
        for worker in self._processes:
            worker.reap()

    async def run(self, job: Job, upload: IO[bytes] | None = None) -> Reply:
        timeout = self.setup.limits.timeout_seconds
        while True:
            worker, reply = await self._take_worker(), None
            try:
                async with asyncio.timeout(timeout):
                    reply = await worker.run(job, self.snapshot, upload)
            except TimeoutError:
                cause = f"not decoded and searched within the limit of {timeout:g} seconds"
            except WorkerDiedError as error:
                if not error.took_message:
                    continue
                cause = "the worker that was decoding it crashed"
            finally:
                self._idle.put_nowait(worker) if reply else worker.kill()
            if reply:
                return reply
            log.warning("%r: %s", job.name, cause)
            raise Refusal(422 if upload else 503, cause)

    async def _take_worker(self) -> WorkerProcess:
        # Long enough to outlast stalls in all the workers, and their restarts.
        patience = max(2 * self.setup.limits.timeout_seconds, _LEAST_QUEUE_SECONDS)
        try:
            async with asyncio.timeout(patience), self._first_in_line:
                while not (worker := await self._idle.get()).alive:
                    pass
        except TimeoutError:
            raise Refusal(503, f"no worker came free in {patience:g} seconds") from None
        return worker

    async def _keep_worker(self) -> None:
        while True:
            try:
                await self._run_worker()
            except (EarmarkError, OSError) as error:
                if not self._has_opened:
                    raise
                log.error("cannot start a worker: %s", error)
                await asyncio.sleep(_RESTART_PAUSE_SECONDS)
            else:
                log.warning("replacing a worker")
                self.metrics.restarts.inc()

    async def _run_worker(self) -> None:
        self._processes.add(worker := WorkerProcess())
        try:
            await worker.control(self.setup)
            await self._catch_up(worker)
            self._has_opened = True
            self._working.add(worker)
            self._idle.put_nowait(worker)
            if len(self._working) == self.setup.limits.workers:
                self.started.set()
            while worker.alive:
                await asyncio.sleep(_WATCH_SECONDS)
        finally:
            self._working.discard(worker)
            self._processes.discard(worker)
            worker.reap()

    async def _catch_up(self, worker: WorkerProcess) -> None:
        opened = None
        while opened != self.snapshot:
            try:
                await worker.control(Control("open", opened := self.snapshot))
            except EarmarkError:
                # gc may have taken that snapshot, with no worker left to try the next.
                if self.workers or self._latest == opened:
                    raise
                await worker.control(Control("open", opened := self._latest))
                self.snapshot = self.snapshot if self.workers else opened
            await worker.control(Control("keep", opened))

    async def _follow_snapshots(self) -> None:
        failed, retry_at, complaint = None, 0.0, ""
        while True:
            await asyncio.sleep(self._poll_seconds)
            try:
                self._latest = await asyncio.to_thread(latest_number, self._store)
                due = self._latest != failed or time.monotonic() >= retry_at
                if self._latest != self.snapshot and due:
                    await self._switch(self._latest)
            except (EarmarkError, OSError) as error:
                failed = self._latest
                retry_at = time.monotonic() + _POLLS_BEFORE_RETRY * self._poll_seconds
                self.metrics.snapshot_failures.inc()
                if complaint != (complaint := str(error)):
                    log.error("staying on snapshot %d: %s", self.snapshot, error)

    async def _switch(self, number: int) -> None:
        """Every worker opens it first. Then the next request, on any worker, uses it."""
        prepared: set[WorkerProcess] = set()
        try:
            # One at a time: the first fills the cache, or finds the damage, for all.
            while waiting := self._working - prepared:
                await (worker := waiting.pop()).control(Control("open", number))
                prepared.add(worker)
            if prepared:
                self.snapshot = number
                log.info("now on snapshot %d", number)
        finally:
            for worker in prepared:
                with suppress(EarmarkError):
                    await worker.control(Control("keep", self.snapshot))
