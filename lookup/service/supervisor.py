"""Keeping the workers alive, busy, and all on the newest sound snapshot."""

import asyncio
import io
import json
import logging
import math
import os
import time
from collections.abc import Callable, Collection, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from threading import TIMEOUT_MAX, Event
from typing import Any, BinaryIO

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info, ProcessCollector

from earmark.catalog.snapshots import latest_id
from earmark.isolation import pool
from earmark.lookup.filter.policy import IdentifiedPolicy, Policy, PolicySource, identified
from earmark.lookup.service import worker as work
from earmark.lookup.service.settings import TOKEN_VARIABLE, Refusal
from earmark.lookup.service.worker import LookupTask, Opened, Reply, Setup
from earmark.schemas.errors import CatalogError, EarmarkError, InputError, UsageError
from earmark.schemas.results import kept_name
from earmark.schemas.snapshot import SnapshotId
from earmark.storage.locations import locate, open_store
from earmark.storage.store import name_to_text

log = logging.getLogger("earmark.service")

_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120)

_TICK_SECONDS = 0.1
_SETTLE_SECONDS = 0.2
"""A file that is half written can be a valid policy, with some of its rules missing."""

_WATCH_SECONDS = 0.1
_RESTART_PAUSE_SECONDS = 2
_POLLS_BEFORE_RETRY = 15
_POLL_PATIENCE_SECONDS = 120
_LEAST_QUEUE_SECONDS = 60
_Task = Callable[[], tuple[Any, ...]]
"""Gives a function and its arguments once a worker is free, when the snapshot may be newer."""


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"earmark_{name}", meaning, labels, registry=registry)

        def gauge(name: str, meaning: str) -> Gauge:
            return Gauge(f"earmark_{name}", meaning, registry=registry)

        self.requests = counter("requests", "HTTP requests answered.", "route", "status")
        self.answers = counter("answers", "Uploads by their answer.", "action", "outcome")
        self.kept = counter("kept", "Uploads whose fingerprints were to be kept.", "outcome")
        for outcome in ("written", "failed"):  # From 0, so that an alert sees the first failure.
            self.kept.labels(outcome)
        self.restarts = counter("worker_restarts", "Workers that crashed or stalled.")
        self.snapshot_failures = counter("snapshot_failures", "Failed tries at a new snapshot.")
        self.in_progress = gauge("requests_in_progress", "Uploading, waiting or running.")
        self.workers = gauge("workers", "Workers that have the catalog open.")
        self.snapshot = gauge("snapshot", "The snapshot in use.")
        self.latest_snapshot = gauge("latest_snapshot", "The newest snapshot seen in the catalog.")
        self.stale = gauge("snapshot_stale", "1 unless the snapshot in use is known to be newest.")
        self.policy = Info("earmark_policy", "The policy in force.", registry=registry)
        self.policy_stale = gauge("policy_stale", "1 while the policy's file cannot be used.")
        self.policy_failures = counter("policy_failures", "Failed tries to read the policy.")
        self.policy_warnings = gauge("policy_warnings", "Kinds of names that the catalog lacks.")
        self.seconds = Histogram(
            "earmark_request_seconds",
            "From a request's headers to its answer.",
            ["route"],
            buckets=_SECONDS,
            registry=registry,
        )


class FrontMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        self.covered = Gauge(
            "earmark_parts_covered", "1 while every part has a node.", registry=registry
        )
        self.up = Gauge("earmark_node_up", "1 while it is warm.", ["node"], registry=registry)
        self.searches = Counter(
            "earmark_node_searches", "Searches that ended.", ["node", "outcome"], registry=registry
        )
        self.failovers = Counter(
            "earmark_failovers", "Searches given to a further replica.", registry=registry
        )


class PolicyWatch:
    def __init__(self, source: PolicySource, metrics: Metrics) -> None:
        self._metrics, self._asked = metrics, False
        location = None if isinstance(source, Policy) else os.fspath(source)
        # A pipe can be read only once.
        can_change = location and ("://" in location or os.path.isfile(location))
        self._location = location if can_change else None
        self._version: object = None
        self._failure: str | None = None
        self._adopt(identified(source))

    def read_soon(self) -> None:
        """Safe in a signal handler."""
        self._asked = True

    async def follow(self, poll_seconds: float) -> None:
        due = time.monotonic() + poll_seconds
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            if self._asked:
                self._asked, self._version, self._failure, due = False, None, None, 0
                what = "reading the policy again" if self._location else "no policy file to read"
                log.warning("SIGHUP: %s; SIGTERM stops the service", what)
            if self._location and time.monotonic() >= due:
                await self._look(self._location)
                due = time.monotonic() + poll_seconds

    async def _look(self, location: str) -> None:
        try:
            found = await asyncio.to_thread(self._read_if_changed, location)
        except (EarmarkError, OSError) as error:
            self._version = None
            self._metrics.policy_failures.inc()
            self._metrics.policy_stale.set(1)
            if self._failure != str(error):
                log.error("keeping policy %s: %s", self.current.digest, error)
            self._failure = str(error)
            return
        if found:
            self._failure = None
            self._metrics.policy_stale.set(0)
            if found.digest != self.current.digest:
                self._adopt(found)

    def _read_if_changed(self, location: str) -> IdentifiedPolicy | None:
        if (version := _version_of(location)) == self._version:
            return None
        time.sleep(_SETTLE_SECONDS)
        found = identified(location)
        if _version_of(location) != version:
            return None
        if not version[0] and found.digest != self.current.digest:  # as a full disk leaves it
            raise InputError(f"{name_to_text(location)}: the file has become empty")
        self._version = version
        return found

    def _adopt(self, policy: IdentifiedPolicy) -> None:
        self.current = policy
        self._metrics.policy.info({"digest": policy.digest})
        if self._location:
            log.info("now on policy %s, from %s", policy.digest, name_to_text(self._location))


def _version_of(location: str) -> tuple[object, ...]:
    """The size comes first."""
    store, name = locate(location)
    info = store.stat(name)
    return info.size, info.version


class Supervisor:
    """Serves a whole catalog. A node and a front are variations of it."""

    def __init__(self, setup: Setup, policy: PolicySource, poll_seconds: float) -> None:
        self.setup = setup
        self.metrics = Metrics()
        self.policy = PolicyWatch(policy, self.metrics)
        self.started = asyncio.Event()
        """Set once every worker has opened the catalog."""
        self._store = open_store(setup.location)
        self.snapshot = self._latest = latest_id(self._store)
        self.opened: dict[SnapshotId, Opened] = {}
        """The snapshots that every ready worker has open."""
        self._changing = asyncio.Lock()
        self._warned: set[str] = set()
        self._poll_seconds = poll_seconds
        # Of size 0, so that it holds only workers that have the catalog open.
        self._pool = pool.ProcessPool(0, environment={TOKEN_VARIABLE: ""}, plain_data=True)
        self._ready: set[pool.Process] = set()
        self._threads = ThreadPoolExecutor(setup.limits.max_requests + setup.limits.workers + 2)
        # One thread for each worker, so that a waiting task wakes none until its turn comes.
        self._queue = ThreadPoolExecutor(setup.limits.workers)
        self.has_opened = False
        self.working = 0
        """The tasks that a worker runs, or that wait for one."""
        self.metrics.workers.set_function(lambda: self.workers)
        self.metrics.snapshot.set_function(lambda: self.snapshot.number)
        self.metrics.latest_snapshot.set_function(lambda: self._latest.number)
        self._polled_at = time.monotonic()
        self._poll_failed = False
        self.metrics.stale.set_function(self._may_be_stale)

    @property
    def workers(self) -> int:
        return sum(worker.alive for worker in self._ready)

    def _may_be_stale(self) -> bool:
        """A catalog that cannot be polled, or whose poll hangs, may have moved on unseen."""
        overdue = time.monotonic() - self._polled_at > self._poll_seconds + _POLL_PATIENCE_SECONDS
        return self.snapshot != self._latest or self._poll_failed or overdue

    def why_unready(self) -> str | None:
        """What keeps it from answering even with its workers ready. Anyone may read this."""
        return None

    async def maintain(self) -> None:
        """Runs until cancelled. Raises if the catalog cannot be opened in the first place."""
        keepers = [self._keep_worker_alive() for _ in range(self.setup.limits.workers)]
        tasks = [asyncio.create_task(loop) for loop in (*keepers, *self._chores())]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()

    def _chores(self) -> list[Coroutine[Any, Any, None]]:
        return [
            self._follow_snapshots(),
            self.policy.follow(self._poll_seconds),
            self._check_names(),
        ]

    def close(self) -> None:
        self._pool.close()
        self._queue.shutdown()
        self._threads.shutdown()

    async def answer(self, job: LookupTask, upload: BinaryIO | None = None) -> Reply:
        return await self._work(upload, lambda: (work.answer, job, self.snapshot))

    async def keep(
        self, upload: BinaryIO, name: str, checked: int, context: dict[str, str]
    ) -> str | None:
        """Writes an upload's fingerprints. Returns why that failed, if it did."""
        assert self.setup.keep
        try:
            task = work.fingerprint, name, checked, context
            status, _, body = await self._work(upload, lambda: task)
            if not (failure := None if status == 200 else str(json.loads(body)["error"])):
                write = partial(open_store(self.setup.keep).write, kept_name(name), body)
                await asyncio.wrap_future(self._threads.submit(write))
        except (Refusal, EarmarkError, OSError) as error:
            failure = str(error)
        self.metrics.kept.labels("failed" if failure else "written").inc()
        return failure

    @property
    def _queue_seconds(self) -> float:
        """How long a request waits for a worker: enough to outlast stalls in all, and restarts."""
        twice = 2 * self.setup.limits.timeout_seconds
        return min(max(twice, _LEAST_QUEUE_SECONDS), TIMEOUT_MAX)

    async def _work(self, upload: BinaryIO | None, task: _Task, timeout: float = math.inf) -> Reply:
        """If this is cancelled, a task that still waits for a worker is never run."""
        timeout, abandoned = min(timeout, self.setup.limits.timeout_seconds), Event()
        due = time.monotonic() + self._queue_seconds
        in_thread = self._queue.submit(self._in_worker, upload, task, timeout, due, abandoned)
        working = asyncio.wrap_future(in_thread)
        self.working += 1
        try:
            return await asyncio.shield(working)
        except asyncio.CancelledError:
            abandoned.set()
            if not in_thread.cancel():
                with suppress(Refusal):
                    await working  # A worker may be reading the upload, which the caller closes.
            raise
        finally:
            self.working -= 1

    def _in_worker(
        self, upload: BinaryIO | None, task: _Task, timeout: float, due: float, abandoned: Event
    ) -> Reply:
        """`due` is the time by which the task has to have a worker."""
        file = upload or io.BytesIO()
        lent = pool.LentFile(file, file.seek(0, os.SEEK_END))
        while True:
            try:
                worker = self._pool.acquire(due - time.monotonic())
            except TimeoutError:
                cause = f"no worker came free in {self._queue_seconds:g} seconds"
                raise Refusal(503, cause) from None
            try:
                if abandoned.is_set():
                    raise Refusal(400, "nobody waits for the answer")
                call = pool.Call(work.guarded, *task(), file=lent)
                return worker.run(call, timeout_seconds=timeout)
            except pool.StartError:
                continue
            except TimeoutError:
                code = "timed_out"
                cause = f"not decoded and searched within the limit of {timeout:g} seconds"
            except pool.CrashError as error:
                code, cause = "worker_crashed", str(error)
            finally:
                if not worker.stopped:
                    self._pool.release(worker)
            log.warning("a request cost a worker: %s", cause)  # Its own line names the upload.
            raise Refusal(422, cause, code) if upload else Refusal(503, cause)

    async def _run(
        self, worker: pool.Process, call: pool.Call[pool.Result], background: bool = True
    ) -> pool.Result:
        run = partial(worker.run, call, background=background)
        return await asyncio.wrap_future(self._threads.submit(run))

    async def _open_snapshot(self, worker: pool.Process, snapshot: SnapshotId) -> Opened:
        outcome, value = await self._run(worker, pool.Call(work.open_snapshot, snapshot))
        if outcome != "opened":
            raise (UsageError if outcome == "usage" else CatalogError)(value)
        opened = Opened(*value)
        for warning in set(opened.warnings) - self._warned:
            log.warning("%s", warning)
        self._warned = set(opened.warnings)
        return opened

    async def _keep_worker_alive(self) -> None:
        while True:
            try:
                await self._run_worker()
            except (EarmarkError, OSError) as error:
                if not self.has_opened:
                    raise
                log.error("cannot start a worker: %s", error)
                await asyncio.sleep(_RESTART_PAUSE_SECONDS)
            else:
                log.warning("replacing a worker")
                self.metrics.restarts.inc()

    async def _run_worker(self) -> None:
        worker = self._pool.start_process()
        try:
            await self._run(worker, pool.Call(work.configure, self.setup), background=False)
            await self._catch_up(worker)
            self.has_opened = True
            self._ready.add(worker)
            self._pool.release(worker)
            if len(self._ready) == self.setup.limits.workers:
                self.started.set()
            while worker.alive:
                await asyncio.sleep(_WATCH_SECONDS)
        finally:
            self._ready.discard(worker)
            worker.stop()

    async def _catch_up(self, worker: pool.Process) -> None:
        """Opens in a new worker what the others have open, which may change meanwhile."""
        has: dict[SnapshotId, Opened] = {}
        while (wanted := {self.snapshot, *self.opened}) != has.keys():
            if wanted < has.keys():
                await self._run(worker, pool.Call(work.close_snapshots, has.keys() - wanted))
                has = {snapshot: has[snapshot] for snapshot in wanted}
                continue
            snapshot = max(wanted - has.keys())
            try:
                has[snapshot] = await self._open_snapshot(worker, snapshot)
            except EarmarkError:
                if snapshot != self.snapshot and worker.alive:
                    await self._close_everywhere([snapshot])
                    continue
                # If gc deleted that snapshot and no worker is left to switch, try the latest.
                if self.workers or (latest := self._latest) == snapshot:
                    raise
                has[latest] = await self._open_snapshot(worker, latest)
                if not self.workers:
                    self.snapshot, self.opened = latest, {}
        self.opened = has

    async def _follow_snapshots(self) -> None:
        failed, retry_at, last_logged = None, 0.0, ""
        while True:
            await asyncio.sleep(self._poll_seconds)
            try:
                await self._poll()
                due = self._latest != failed or time.monotonic() >= retry_at
                if self._latest != self.snapshot and due:
                    await self._switch(self._latest)
            except (EarmarkError, OSError) as error:
                failed = self._latest
                retry_at = time.monotonic() + _POLLS_BEFORE_RETRY * self._poll_seconds
                self.metrics.snapshot_failures.inc()
                if last_logged != (last_logged := str(error)):
                    log.error("staying on snapshot %s: %s", self.snapshot, error)

    async def _poll(self) -> None:
        try:
            self._latest = await asyncio.to_thread(latest_id, self._store)
        except (EarmarkError, OSError):
            self._poll_failed = True
            raise
        self._poll_failed, self._polled_at = False, time.monotonic()

    async def _check_names(self) -> None:
        """Warns of what the policy names and the snapshot lacks, whenever either changes."""
        checked, warnings = None, list[str]()
        while not self.setup.part:  # A node applies no policy.
            await asyncio.sleep(_WATCH_SECONDS)
            (policy, digest), snapshot = self.policy.current, self.snapshot
            if checked == (digest, snapshot) or not (worker := next(iter(self._ready), None)):
                continue
            try:
                found = await self._run(worker, pool.Call(work.check_names, policy, snapshot))
            except (EarmarkError, OSError) as error:
                if not worker.alive:
                    continue
                found = [f"cannot check the policy's names: {error}"]
            for warning in found:
                if warning not in warnings:
                    log.warning("%s", warning)
            checked, warnings = (digest, snapshot), found
            self.metrics.policy_warnings.set(len(found))

    async def _switch(self, snapshot: SnapshotId) -> None:
        """Every worker opens it first. Then the next request, on any worker, uses it."""
        if await self._open_everywhere(snapshot):
            before, self.snapshot = self.snapshot, snapshot
            log.info("now on snapshot %d, by run %s", *snapshot)
            await self._retire(before)

    async def _retire(self, snapshot: SnapshotId) -> None:
        await self._close_everywhere([snapshot])

    async def _open_everywhere(self, snapshot: SnapshotId) -> bool:
        """False if there is no worker to open it."""
        prepared: set[pool.Process] = set()
        async with self._changing:
            if snapshot in self.opened:
                return True
            try:
                # One at a time: the first fills the cache, or finds the damage, for all.
                while waiting := self._ready - prepared:
                    opened = await self._open_snapshot(worker := waiting.pop(), snapshot)
                    prepared.add(worker)
            except EarmarkError:
                await self._close_in(prepared, [snapshot])
                raise
            if prepared:
                self.opened[snapshot] = opened
            return bool(prepared)

    async def _close_everywhere(self, snapshots: Collection[SnapshotId]) -> None:
        async with self._changing:
            closing = [snapshot for snapshot in snapshots if snapshot != self.snapshot]
            self.opened = {n: one for n, one in self.opened.items() if n not in closing}
            await self._close_in(set(self._ready), closing)

    async def _close_in(self, workers: set[pool.Process], snapshots: list[SnapshotId]) -> None:
        for worker in workers:
            with suppress(EarmarkError):
                await self._run(worker, pool.Call(work.close_snapshots, snapshots))
