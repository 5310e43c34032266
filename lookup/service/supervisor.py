"""Keeping the workers alive, busy, and all on the newest sound snapshot."""

from __future__ import annotations

import asyncio
import io
import logging
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import BinaryIO

from earmark.catalog.snapshots import latest_number
from earmark.isolation.pool import ProcessPool
from earmark.isolation.process import Call, CrashError, LentFile, Process, Result, StartError
from earmark.lookup.service import worker as work
from earmark.lookup.service.metrics import Metrics
from earmark.lookup.service.refusal import Refusal
from earmark.lookup.service.settings import TOKEN_VARIABLE
from earmark.lookup.service.worker import Job, Reply, Setup
from earmark.schemas.errors import CatalogError, EarmarkError, UsageError
from earmark.storage.locations import open_store

log = logging.getLogger("earmark.service")

_WATCH_SECONDS = 0.1
_RESTART_PAUSE_SECONDS = 2
_POLLS_BEFORE_RETRY = 15
_LEAST_QUEUE_SECONDS = 60


class Supervisor:
    def __init__(self, setup: Setup, poll_seconds: float) -> None:
        self.setup = setup
        self.metrics = Metrics()
        self.started = asyncio.Event()
        """Set once every worker has opened the catalog."""
        self._store = open_store(setup.location)
        self.snapshot = self._latest = latest_number(self._store)
        self._poll_seconds = poll_seconds
        # Of size 0, so that it holds only workers that have the catalog open.
        self._pool = ProcessPool(0, environment={TOKEN_VARIABLE: ""}, plain_data=True)
        self._ready: set[Process] = set()
        self._threads = ThreadPoolExecutor(setup.limits.max_requests + setup.limits.workers + 1)
        self._has_opened = False
        self.metrics.workers.set_function(lambda: self.workers)
        self.metrics.snapshot.set_function(lambda: self.snapshot)
        self.metrics.latest_snapshot.set_function(lambda: self._latest)

    @property
    def workers(self) -> int:
        return sum(worker.alive for worker in self._ready)

    async def maintain(self) -> None:
        """Runs until cancelled. Raises if the catalog cannot be opened in the first place."""
        keepers = [self._keep_worker_alive() for _ in range(self.setup.limits.workers)]
        tasks = [asyncio.create_task(loop) for loop in (*keepers, self._follow_snapshots())]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()

    def close(self) -> None:
        self._pool.close()
        self._threads.shutdown()

    async def answer(self, job: Job, upload: BinaryIO | None = None) -> Reply:
        return await asyncio.wrap_future(self._threads.submit(self._answer, job, upload))

    def _answer(self, job: Job, upload: BinaryIO | None) -> Reply:
        file, timeout = upload or io.BytesIO(), self.setup.limits.timeout_seconds
        lent = LentFile(file, file.seek(0, os.SEEK_END))
        # Long enough to outlast stalls in all the workers, and their restarts.
        patience = min(max(2 * timeout, _LEAST_QUEUE_SECONDS), threading.TIMEOUT_MAX)
        while True:
            try:
                worker = self._pool.acquire(patience)
            except TimeoutError:
                raise Refusal(503, f"no worker came free in {patience:g} seconds") from None
            try:
                call = Call(work.answer, job, self.snapshot, file=lent)
                return worker.run(call, timeout_seconds=timeout)
            except StartError:
                continue
            except TimeoutError:
                cause = f"not decoded and searched within the limit of {timeout:g} seconds"
            except CrashError as error:
                cause = str(error)
            finally:
                if not worker.stopped:
                    self._pool.release(worker)
            log.warning("%r: %s", job.name, cause)
            raise Refusal(422 if upload else 503, cause)

    async def _run(self, worker: Process, call: Call[Result], background: bool = True) -> Result:
        run = partial(worker.run, call, background=background)
        return await asyncio.wrap_future(self._threads.submit(run))

    async def _open_snapshot(self, worker: Process, number: int) -> None:
        if failure := await self._run(worker, Call(work.open_snapshot, number)):
            message, is_usage_error = failure
            raise (UsageError if is_usage_error else CatalogError)(message)

    async def _keep_worker_alive(self) -> None:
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
        worker = self._pool.start_process()
        try:
            await self._run(worker, Call(work.configure, self.setup), background=False)
            await self._open_current_snapshot(worker)
            self._has_opened = True
            self._ready.add(worker)
            self._pool.release(worker)
            if len(self._ready) == self.setup.limits.workers:
                self.started.set()
            while worker.alive:
                await asyncio.sleep(_WATCH_SECONDS)
        finally:
            self._ready.discard(worker)
            worker.stop()

    async def _open_current_snapshot(self, worker: Process) -> None:
        opened = None
        while opened != self.snapshot:
            try:
                await self._open_snapshot(worker, opened := self.snapshot)
            except EarmarkError:
                # If gc deleted that snapshot and no worker is left to switch, try the latest.
                if self.workers or self._latest == opened:
                    raise
                await self._open_snapshot(worker, opened := self._latest)
                self.snapshot = self.snapshot if self.workers else opened
            await self._run(worker, Call(work.keep_only_snapshot, opened))

    async def _follow_snapshots(self) -> None:
        failed, retry_at, last_logged = None, 0.0, ""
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
                if last_logged != (last_logged := str(error)):
                    log.error("staying on snapshot %d: %s", self.snapshot, error)

    async def _switch(self, number: int) -> None:
        """Every worker opens it first. Then the next request, on any worker, uses it."""
        prepared: set[Process] = set()
        try:
            # One at a time: the first fills the cache, or finds the damage, for all.
            while waiting := self._ready - prepared:
                await self._open_snapshot(worker := waiting.pop(), number)
                prepared.add(worker)
            if prepared:
                self.snapshot = number
                log.info("now on snapshot %d", number)
        finally:
            for worker in prepared:
                with suppress(EarmarkError):
                    await self._run(worker, Call(work.keep_only_snapshot, self.snapshot))
