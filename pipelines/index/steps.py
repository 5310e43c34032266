"""The rounds of a build as Beam steps, which `ingest`, `reindex` and `compact` share."""

from collections.abc import Iterable, Iterator
from typing import Any

from earmark.catalog.format.files import FileWriter
from earmark.catalog.leases import keep_lease
from earmark.pipelines.index.jobs import BuildResult, BuildTask
from earmark.pipelines.index.rounds import (
    RoundPlanner,
    counts_of,
    next_round,
    run_round,
    second_round,
    third_round,
)
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.steps import GATHER, Shuffled, WorkerDoFn, add_to_counters
from earmark.pipelines.runtime.worker import Job


class BuildInRounds(beam.PTransform):  # type: ignore[type-arg]
    """From the first round's `BuildTask`s to the last round's `BuildResult`s."""

    def __init__(self, job: Job, files: FileWriter) -> None:
        super().__init__()
        self._job, self._files = job, files

    def expand(self, tasks: Any) -> Any:
        job, files = self._job, self._files
        return (
            tasks
            | "BuildSegments" >> Shuffled(BuildFiles(job, files))
            | "PlanTiers" >> Shuffled(PlanRound(job, files, second_round))
            | "BuildShares" >> Shuffled(BuildFiles(job, files))
            | "PlanRanges" >> Shuffled(PlanRound(job, files, third_round))
            | "BuildRanges" >> Shuffled(BuildFiles(job, files))
        )


class BuildFiles(WorkerDoFn):
    min_memory_bytes = 4 << 30  # A full shard, or a file of a tier, takes under half of this.

    def __init__(self, job: Job, files: FileWriter) -> None:
        super().__init__(job)
        self._files = files

    def process(self, group: tuple[int, Iterable[BuildTask]]) -> Iterator[tuple[int, BuildResult]]:
        with keep_lease(self._files.store, self._files.run), self.working() as worker:
            for result in run_round(self._files, worker, group[1]):
                add_to_counters(counts_of(result.built))
                yield GATHER, result


class PlanRound(WorkerDoFn):
    def __init__(self, job: Job, files: FileWriter, planner: RoundPlanner) -> None:
        super().__init__(job)
        self._files, self._planner = files, planner

    def process(self, group: tuple[int, Iterable[BuildResult]]) -> Iterator[tuple[int, BuildTask]]:
        tasks = next_round(self._files, self._planner, list(group[1]), self.job.driver)
        yield from self.deal(GATHER, tasks)
