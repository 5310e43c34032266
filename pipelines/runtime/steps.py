"""What our DoFns have in common.

Each follows a GroupByKey, which every runner gets right, and which keeps a runner from fusing the
DoFn onto the one worker that produced its input. Elements are small descriptions of work; the bulk
goes straight between workers and stores.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.worker import Job, Worker

Output = TypeVar("Output")

GATHER = 0
"""The shuffle key of elements that all go to one call."""
_CLUSTER_SEEDS = 1024


class Start(beam.PTransform):  # type: ignore[type-arg]
    """Yields one element. Dask gives a pipeline no more partitions than it has first elements."""

    def __init__(self, job: Job, element: object) -> None:
        super().__init__()
        self._seeds, self._element = 1 if job.local else _CLUSTER_SEEDS, element

    def expand(self, start: Any) -> Any:
        element = self._element
        first = beam.FlatMap(lambda seed: [] if seed else [(GATHER, element)])
        seeds = start | beam.Create(range(self._seeds), reshuffle=False)
        return seeds | "First" >> first.with_output_types(beam.typehints.KV[int, type(element)])


class Shuffled(beam.PTransform):  # type: ignore[type-arg]
    """Gives a DoFn the values of each shuffle key."""

    def __init__(self, step: "WorkerDoFn") -> None:
        super().__init__(type(step).__name__)
        self._step = step

    def expand(self, pairs: Any) -> Any:
        return pairs | "Group" >> beam.GroupByKey() | "Work" >> beam.ParDo(self._step)


class WorkerDoFn(beam.DoFn):
    """A DoFn with isolated processes and threads of its own."""

    min_memory_bytes = 0

    def __init__(self, job: Job) -> None:
        self.job = job
        self._worker: Worker | None = None

    @contextmanager
    def working(self) -> Iterator[Worker]:
        self._worker = self._worker or Worker(self.job, self.min_memory_bytes)
        try:
            self._worker.check_cancelled()
            yield self._worker
        except BaseException:  # Not every runner tears down a DoFn that has failed.
            self.teardown()
            raise

    def deal(self, shuffle_key: int, tasks: Iterable[Output]) -> Iterator[tuple[int, Output]]:
        """Spreads tasks over a cluster, or on one machine gives them all to the one worker.

        Keys are scattered but never random. Dask computes a step again for just the receivers that
        died, so a task whose key changed would be lost, or done twice.
        """
        for number, task in enumerate(tasks):
            yield GATHER if self.job.local else hash((shuffle_key, number)) % (1 << 62), task

    def finish_bundle(self) -> None:
        if self.job.local:  # the step's only bundle; teardown would wait for the last step
            self.teardown()

    def teardown(self) -> None:
        if self._worker:
            self._worker.close()
            self._worker = None


def add_to_counters(amounts: Mapping[str, int]) -> None:
    """Beam's counters work only on the thread that the runner called."""
    for name, amount in amounts.items():
        beam.metrics.metric.Metrics.counter("earmark", name).inc(amount)
