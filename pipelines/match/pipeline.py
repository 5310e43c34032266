"""The steps that identify uploads, and those that write the answers as Parquet parts."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from earmark.pipelines.match.answers import Search, count_rows, identify_batch
from earmark.pipelines.match.parts import Part, finish, has_part, read_part, write_part
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.steps import GATHER, Shuffled, WorkerDoFn, add_to_counters
from earmark.pipelines.runtime.worker import Job
from earmark.pipelines.sources.batches import BatchObjects, ObjectBatch
from earmark.schemas.bulk import MatchReport
from earmark.schemas.rows import MatchRow
from earmark.storage.store import Store


class MatchIntoParts(beam.PTransform):  # type: ignore[type-arg]
    """From `Listed` to a folder of Parquet, and its `MatchReport`."""

    def __init__(self, job: Job, search: Search, output: Store) -> None:
        super().__init__()
        self._job, self._search, self._output = job, search, output

    def expand(self, listed: Any) -> Any:
        job, search, output = self._job, self._search, self._output
        return (
            listed
            | beam.ParDo(BatchObjects(job))
            | beam.ParDo(FindFinishedParts(job, search, output))
            | Shuffled(IdentifyUploads(job, search))
            | beam.ParDo(WritePart(job, search, output))
            | Shuffled(FinishOutput(job, search, output))
        )


@dataclass(frozen=True)
class Answers:
    batch: ObjectBatch
    rows: list[MatchRow]
    lasting: bool
    """False if an upload could not be fetched, which may be different next time."""


class IdentifyUploads(WorkerDoFn):
    def __init__(self, job: Job, search: Search) -> None:
        super().__init__(job)
        self._search = search

    def process(self, group: tuple[int, Iterable[ObjectBatch]]) -> Iterator[Answers]:
        batches = sorted(group[1], key=lambda batch: batch.cost, reverse=True)
        with self.working() as worker:
            answers = worker.run_tasks(partial(identify_batch, self._search, worker), batches)
            for (rows, lasting), batch in zip(answers, batches, strict=True):
                add_to_counters(count_rows(rows))
                yield Answers(batch, rows, lasting)


class _OutputDoFn(WorkerDoFn):
    def __init__(self, job: Job, search: Search, output: Store) -> None:
        super().__init__(job)
        self.search, self.output = search, output


class FindFinishedParts(_OutputDoFn):
    def process(self, pair: tuple[int, ObjectBatch]) -> Iterator[tuple[int, ObjectBatch]]:
        shuffle_key, batch = pair
        if done := bool(batch.objects.count) and has_part(self.output, self.search, batch):
            self.job.driver.advance(expected=-batch.cost)
        yield shuffle_key, replace(batch, done_before=done)


class WritePart(_OutputDoFn):
    def process(self, answers: Answers) -> Iterator[tuple[int, Part]]:
        batch = answers.batch
        if batch.done_before:
            part = read_part(self.output, self.search, batch)
            add_to_counters(part.counts)
        elif answers.rows:
            part = write_part(self.output, self.search, batch, answers.rows, answers.lasting)
        else:
            part = Part(None, Counter(skipped=batch.skipped))
        yield GATHER, part


class FinishOutput(_OutputDoFn):
    def process(self, group: tuple[int, Iterable[Part]]) -> Iterator[MatchReport]:
        with self.working() as worker:
            yield finish(self.output, self.search, list(group[1]), worker)
