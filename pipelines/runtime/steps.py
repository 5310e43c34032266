"""The shapes of step that our pipelines are made of.

Each but `Start` is a GroupByKey and a ParDo, which every runner gets right, and the shuffle keeps a
runner from fusing a step onto the one worker that produced its input. Elements are small
descriptions of work; the bulk goes straight between workers and stores.

Steps take and yield (key, value) pairs. An output's key comes from its position, so a step that is
run again must give its outputs in the same order.
"""

from __future__ import annotations

import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.worker import Job, Worker
from earmark.schemas.errors import EarmarkError, StoreError

COUNTER_NAMESPACE = "earmark"
_CLUSTER_SEEDS = 1024


class Start(beam.PTransform):  # type: ignore[type-arg]
    """Yields one None. Dask gives a pipeline no more partitions than it has first elements."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self._seeds = 1 if job.local else _CLUSTER_SEEDS

    def expand(self, start: Any) -> Any:
        return start | beam.Create(range(self._seeds), reshuffle=False) | beam.FlatMap(_first_only)


class PerKey(beam.PTransform):  # type: ignore[type-arg]
    """Yields what `function(key, values, worker)` yields."""

    def __init__(
        self, job: Job, function: Callable[[int, Iterable[Any], Worker], Iterable[Any]]
    ) -> None:
        super().__init__()
        self._step = _Step(job, function)

    def expand(self, pairs: Any) -> Any:
        group = beam.GroupByKey().with_input_types(tuple[int, Any])
        return pairs | "Group" >> group | "Work" >> beam.ParDo(self._step)


class Spread(beam.PTransform):  # type: ignore[type-arg]
    """Runs `function(task, worker)` on all workers, and yields what it yields.

    A cluster is dealt the tasks one by one. On one machine they form one group, which threads take
    heaviest first, so that no core is left with a long task at the end.
    """

    def __init__(
        self,
        job: Job,
        function: Callable[[Any, Worker], Iterable[Any]],
        *,
        weight: Callable[[Any], float] | None = None,
        threads: int | None = None,
    ) -> None:
        super().__init__()
        self._job = job
        self._run = partial(_run_tasks, function, weight, threads or 4 * job.workers + 8)

    def expand(self, tasks: Any) -> Any:
        return tasks | "Run" >> PerKey(self._job, self._run)


class Gather(beam.PTransform):  # type: ignore[type-arg]
    """Calls `function(elements, worker)` once, when all are there, and yields what it yields."""

    def __init__(self, job: Job, function: Callable[[list[Any], Worker], Iterable[Any]]) -> None:
        super().__init__()
        self._job = job
        self._run = partial(_run_once, function)

    def expand(self, elements: Any) -> Any:
        return elements | "Key" >> beam.Map(_same_key) | "Run" >> PerKey(self._job, self._run)


def _first_only(seed: int) -> list[tuple[int, None]]:
    return [] if seed else [(0, None)]


def _same_key(pair: tuple[int, Any]) -> tuple[int, Any]:
    return 0, pair[1]


def _key_of_output(key: int, number: int) -> int:
    """Scattered, but never random. Dask computes a step again for just the receivers that died, so
    an output that changed its key would be lost, or done twice."""
    return hash((key, number)) % (1 << 62)


def _run_once(
    function: Callable[[list[Any], Worker], Iterable[Any]],
    _: int,
    elements: Iterable[Any],
    worker: Worker,
) -> Iterable[Any]:
    return function(list(elements), worker)


def _run_tasks(
    function: Callable[[Any, Worker], Iterable[Any]],
    weight: Callable[[Any], float] | None,
    threads: int,
    _: int,
    group: Iterable[Any],
    worker: Worker,
) -> Iterator[Any]:
    tasks = sorted(group, key=weight, reverse=True) if weight else list(group)
    if len(tasks) == 1 or threads == 1:
        for task in tasks:
            yield from function(task, worker)
        return

    def run(task: Any) -> list[Any]:
        try:
            worker.check_cancelled()
            return list(function(task, worker))
        except Exception as error:
            _stop_local_run(worker, error)  # now, not when the tasks before it are done
            raise

    with ThreadPoolExecutor(threads, "earmark-task") as pool:
        pending = deque(pool.submit(run, task) for task in tasks)
        while pending:
            yield from pending.popleft().result()


def _stop_local_run(worker: Worker, error: Exception) -> None:
    if worker.job.local:
        with worker.run.lock:
            worker.run.error = worker.run.error or error
        worker.run.cancel()


class _Step(beam.DoFn):
    def __init__(
        self, job: Job, function: Callable[[int, Iterable[Any], Worker], Iterable[Any]]
    ) -> None:
        self._job = job
        self._function = function
        self._worker: Worker | None = None

    def process(self, group: Any) -> Iterator[Any]:
        worker = self._worker = self._worker or Worker(self._job)
        key, values = group
        try:
            worker.check_cancelled()
            for number, output in enumerate(self._function(key, values, worker)):
                worker.check_cancelled()
                yield 0 if self._job.local else _key_of_output(key, number), output
        except Exception as error:
            self._report(worker, error)
            self.teardown()
            # Beam would log a trace. Here the driver has the error, and no later step will work.
            if not self._job.local:
                raise
        for name, amount in worker.take_counts().items():
            beam.metrics.metric.Metrics.counter(COUNTER_NAMESPACE, name).inc(amount)

    def finish_bundle(self) -> None:
        if self._job.local:  # the step's only bundle; teardown would wait for the last step
            self.teardown()

    def teardown(self) -> None:
        if self._worker:
            self._worker.close()
            self._worker = None

    def _report(self, worker: Worker, error: Exception) -> None:
        """Runners bury an error in their own traces, so the driver is given it directly."""
        _stop_local_run(worker, error)
        if not self._job.local and isinstance(error, EarmarkError):
            record = {"error": type(error).__name__, "message": str(error)}
            with suppress(StoreError):
                self._job.store.write(self._job.result_name, json.dumps(record).encode())
