"""`match`: its steps, which identify uploads in every part of a catalog, and their driver."""

import hashlib
import os
import secrets
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, Self, cast

from earmark.catalog.format.track_keys import WHOLE, Part
from earmark.catalog.snapshots import load_snapshot
from earmark.hashing.audio.source import Limits
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.filter.policy import PolicySource
from earmark.lookup.parts import PartialIdentification, combined
from earmark.pipelines.match import output as outputs
from earmark.pipelines.match.answers import (
    Answers,
    BulkSearch,
    Failure,
    UploadOutcome,
    answers_of,
    checked_parts,
    chosen_index,
    chosen_parts,
    count_rows,
    deciding,
    identify_batches,
    part_bytes,
    pin,
    spared_by_gc,
)
from earmark.pipelines.runtime import runner
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.worker import Job, Progress
from earmark.pipelines.sources.listing import BatchObjects, ListSource
from earmark.pipelines.sources.source import ObjectBatch, ReadOptions, Source
from earmark.schemas.errors import EarmarkError
from earmark.schemas.reports import MATCH_STALL_SECONDS, MatchReport
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort
from earmark.schemas.snapshot import SchemeIndex
from earmark.storage.locations import open_store
from earmark.storage.store import Store

_INDEX_BYTES_AN_UPLOAD_BYTE = 4
"""Fetching is so much faster than searching that a part is repaid by a quarter of its size."""


@dataclass(frozen=True)
class Split:
    parts: int
    part_bytes: int

    @classmethod
    def of(cls, index: SchemeIndex, parts: int | None, *, local: bool) -> Self:
        parts = chosen_parts(index, parts, local=local)
        return cls(parts, part_bytes(index, parts))


@dataclass(frozen=True)
class PartTask:
    """One batch against one part."""

    part: Part
    batch: ObjectBatch
    join_key: int
    outcomes: Sequence[UploadOutcome] = ()


def shuffle_key(part: Part, lane: int) -> int:
    """A lane is a share of one part's tasks. A worker changes parts only between lanes."""
    return lane * part.of + part.number


class DealToParts(runner.WorkerDoFn):
    """Keys depend on the uploads alone, so that a replay deals alike whatever has been written."""

    def __init__(self, job: Job, split: Split) -> None:
        super().__init__(job)
        self._split = split

    def process(self, group: tuple[int, Iterable[ObjectBatch]]) -> Iterator[tuple[int, PartTask]]:
        parts, batches = self._split.parts, _by_join_key(group[1])
        cost = sum(batch.cost for batch in batches.values())
        repaid = cost * _INDEX_BYTES_AN_UPLOAD_BYTE // max(self._split.part_bytes, 1)
        lanes = 1 if self.job.local else max(repaid, 1)
        for number, (join_key, batch) in enumerate(sorted(batches.items())):
            if not batch.done_before:
                self.job.driver.advance(expected=batch.cost * (parts - 1))
            for part in (Part(n, parts) for n in range(parts)):
                yield shuffle_key(part, number % lanes), PartTask(part, batch, join_key)


def _by_join_key(batches: Iterable[ObjectBatch]) -> dict[int, ObjectBatch]:
    """A key comes from the content, so that answers to different uploads are never joined."""
    keyed = {}
    seen: Counter[bytes] = Counter()
    for batch in batches:
        digest = hashlib.sha256(repr((list(batch.objects), batch.skipped)).encode()).digest()
        seen[digest] += 1  # A user's pipeline may name the same uploads twice.
        keyed[int.from_bytes(digest[:8]) // 4 + seen[digest]] = batch
    return keyed


class SearchPart(runner.WorkerDoFn):
    def __init__(self, job: Job, search: BulkSearch) -> None:
        super().__init__(job)
        self._search = search

    def process(self, group: tuple[int, Iterable[PartTask]]) -> Iterator[tuple[int, PartTask]]:
        tasks = sorted(group[1], key=attrgetter("batch.cost"), reverse=True)
        with self.working() as worker:
            batches = [task.batch for task in tasks]
            found = identify_batches(self._search, tasks[0].part, worker, batches)
            for outcomes, task in zip(found, tasks, strict=True):
                yield task.join_key, replace(task, outcomes=outcomes)


class JoinParts(runner.WorkerDoFn):
    def __init__(self, job: Job, search: BulkSearch, split: Split) -> None:
        super().__init__(job)
        self._search, self._parts = search, split.parts

    def process(self, group: tuple[int, Iterable[PartTask]]) -> Iterator[Answers]:
        by_part = {task.part.number: task for task in group[1]}
        if missing := set(range(self._parts)) - set(by_part):
            raise EarmarkError(
                f"part {min(missing) + 1} of {self._parts} gave no answer for some uploads; "
                "did the source change while the job ran?"
            )
        tasks = [by_part[number] for number in range(self._parts)]
        # A part that was replayed may have found the batch's file written, and not searched.
        if done := [task.batch for task in tasks if task.batch.done_before]:
            yield answers_of(self._search, done[0], ())
            return
        by_upload = zip(*(task.outcomes for task in tasks), strict=True)
        answers = answers_of(self._search, tasks[0].batch, [*map(_joined, by_upload)])
        runner.add_to_counters(count_rows(answers.rows))
        yield answers


def _joined(outcomes: Sequence[UploadOutcome]) -> UploadOutcome:
    """An upload that any part failed to read has not been checked."""
    if failures := [outcome for outcome in outcomes if isinstance(outcome, Failure)]:
        # If another part read it, the fault is not the file's, and the next run should try again.
        lasting = len(failures) == len(outcomes) and all(one.lasting for one in failures)
        return Failure(failures[0].cause, lasting)
    if None in outcomes:
        return None
    return combined(cast("Sequence[PartialIdentification]", outcomes))


class MatchIntoFiles(beam.PTransform):  # type: ignore[type-arg]
    """From `Listed` to a folder of Parquet, and its `MatchReport`."""

    def __init__(self, job: Job, search: BulkSearch, split: Split, output: Store) -> None:
        super().__init__()
        self._job, self._search, self._split, self._output = job, search, split, output

    def expand(self, listed: Any) -> Any:
        job, search, output = self._job, self._search, self._output
        return (
            listed
            | beam.ParDo(BatchObjects(job))
            | beam.ParDo(FindFinishedFiles(job, search, output))
            | IdentifyBatches(job, search, self._split)
            | beam.ParDo(WriteFile(job, search, output))
            | runner.Shuffled(FinishOutput(job, search, output))
        )


class IdentifyBatches(beam.PTransform):  # type: ignore[type-arg]
    """From batches under their shuffle keys to the `Answers` of each."""

    def __init__(self, job: Job, search: BulkSearch, split: Split) -> None:
        super().__init__()
        self._job, self._search, self._split = job, search, split

    def expand(self, batches: Any) -> Any:
        job, search, split = self._job, self._search, self._split
        if split.parts == 1:  # No join, so that answers flow on while the search goes on.
            return batches | runner.Shuffled(IdentifyUploads(job, search))
        return (
            batches
            | "Gather" >> beam.MapTuple(lambda _, batch: (runner.GATHER, batch))
            | runner.Shuffled(DealToParts(job, split))
            | runner.Shuffled(SearchPart(job, search))
            | runner.Shuffled(JoinParts(job, search, split))
        )


class IdentifyUploads(runner.WorkerDoFn):
    def __init__(self, job: Job, search: BulkSearch) -> None:
        super().__init__(job)
        self._search = search

    def process(self, group: tuple[int, Iterable[ObjectBatch]]) -> Iterator[Answers]:
        batches = sorted(group[1], key=lambda batch: batch.cost, reverse=True)
        with self.working() as worker:
            found = identify_batches(self._search, WHOLE, worker, batches)
            for outcomes, batch in zip(found, batches, strict=True):
                answers = answers_of(self._search, batch, outcomes)
                runner.add_to_counters(count_rows(answers.rows))
                yield answers


class _OutputDoFn(runner.WorkerDoFn):
    def __init__(self, job: Job, search: BulkSearch, output: Store) -> None:
        super().__init__(job)
        self.search, self.output = search, output


class FindFinishedFiles(_OutputDoFn):
    def process(self, pair: tuple[int, ObjectBatch]) -> Iterator[tuple[int, ObjectBatch]]:
        shuffle_key, batch = pair
        if done := bool(batch.objects.count) and outputs.has_file(self.output, self.search, batch):
            self.job.driver.advance(expected=-batch.cost)
        yield shuffle_key, replace(batch, done_before=done)


class WriteFile(_OutputDoFn):
    def process(self, answers: Answers) -> Iterator[tuple[int, outputs.OutputFile]]:
        batch = answers.batch
        if batch.done_before:
            file = outputs.read_file(self.output, self.search, batch)
            runner.add_to_counters(file.counts)
        elif answers.rows:
            file = outputs.write_file(
                self.output, self.search, batch, answers.rows, answers.lasting
            )
        else:
            file = outputs.OutputFile(None, Counter(skipped=batch.skipped + batch.objects.count))
        yield runner.GATHER, file


class FinishOutput(_OutputDoFn):
    def process(self, group: tuple[int, Iterable[outputs.OutputFile]]) -> Iterator[MatchReport]:
        with self.working() as worker:
            yield outputs.finish(self.output, self.search, list(group[1]), worker)


def match(
    catalog: str | os.PathLike[str],
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    policy: PolicySource | None = None,
    scheme: str | None = None,
    key_file: str | os.PathLike[str] | None = None,
    effort: Effort | str = Effort.NORMAL,
    false_match_rate: float = DEFAULT_FALSE_MATCH_RATE,
    overwrite: bool = False,
    workers: int | None = None,
    parts: int | None = None,
    encoding: str | None = None,
    limits: Limits | None = None,
    stall_seconds: float = MATCH_STALL_SECONDS,
    beam_options: Sequence[str] = (),
    progress: Progress | None = None,
) -> MatchReport:
    """Identify each file of a source against the latest snapshot, and write Parquet.

    An upload that cannot be read gets a row with its `error`.

    Args:
        catalog: A folder or prefix.
        source: The uploads: a folder or prefix, a manifest, or one file.
        output: A folder or prefix. It is complete once it holds `_SUCCESS`; a run that stopped
            short of that is taken up by the next.
        policy: A `Policy`, or the path or URL of one, by which to fill in `decision` and `reason`.
            It also sets `effort` and `false_match_rate`.
        scheme: The scheme to search; by default `contrast`, or else the catalog's first.
        key_file: The path or URL of the secret key.
        effort: How far the search reaches: `plain`, `normal` or `thorough`.
        false_match_rate: The accepted chance that an unknown upload gets a match.
        overwrite: Replace the results of a finished run.
        workers: Searching processes; by default all cores, or 1 for each worker of a cluster.
        parts: Search the catalog in this many parts, so that a worker holds one at a time; by
            default 1, or on a cluster as many as the index has.
        encoding: The code page of a manifest that is not Unicode.
        limits: The largest and longest file to accept.
        stall_seconds: How long an upload may go without progress.
        beam_options: Beam's arguments, to run on a cluster.
        progress: Called with the work done and the work in all, on one machine.

    Example:
        print(earmark.match("catalog", "uploads", "results").matched)
    """
    reading = ReadOptions.checked(key_file, limits, stall_seconds)
    options = SearchOptions.checked(effort, false_match_rate)
    execution, store = runner.Execution.of(workers, beam_options), open_store(catalog)
    parts = checked_parts(parts)
    uploads = Source.at(source, encoding=encoding, output=(folder := open_store(output)))
    uploads = replace(uploads, trusts_names=False)
    snapshot, job = load_snapshot(store), execution.job(reading.key(), progress)
    pinned = pin(store, snapshot, scheme, reading.key_file, job.driver.key)
    search = BulkSearch(pinned, options, reading, skips_documents=uploads.kind == "folder")
    search = deciding(search, policy)
    split = Split.of(chosen_index(store, snapshot, scheme), parts, local=job.local)
    with spared_by_gc(store, "match", snapshot.number):
        outputs.claim(folder, overwrite=overwrite)
        steps = "Match" >> (ListSource(job, uploads) | MatchIntoFiles(job, search, split, folder))
        result = f"_{secrets.token_hex(8)}.result"
        try:
            return MatchReport(**runner.run_pipeline(steps, execution, job, folder, result))
        except EarmarkError as error:  # A job can fail after it has written the marker.
            if (landed := outputs.landed_report(folder, search, error)) is None:
                raise
            return MatchReport(**landed)
