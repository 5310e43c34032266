"""Fingerprinting objects without a catalog."""

from collections.abc import Iterable, Iterator
from functools import partial

from earmark.catalog.format.segments import encode
from earmark.pipelines.ingest.hash_file import hash_file
from earmark.pipelines.runtime.steps import WorkerDoFn, add_to_counters
from earmark.pipelines.runtime.worker import Job, Worker
from earmark.pipelines.sources.batches import ObjectBatch
from earmark.pipelines.sources.source import ReadOptions, SourceObject, cause_of, read_isolated
from earmark.schemas.errors import EarmarkError
from earmark.schemas.fingerprint import SchemeIdentity
from earmark.schemas.rows import FingerprintRow


class FingerprintObjects(WorkerDoFn):
    def __init__(self, job: Job, scheme: SchemeIdentity, reading: ReadOptions) -> None:
        super().__init__(job)
        self._scheme, self._reading = scheme, reading

    def process(self, group: tuple[int, Iterable[ObjectBatch]]) -> Iterator[FingerprintRow]:
        with self.working() as worker:
            for rows in worker.run_tasks(partial(self._rows, worker), group[1]):
                for row in rows:
                    add_to_counters({"unreadable" if row.error else "fingerprinted": 1})
                    yield row

    def _rows(self, worker: Worker, batch: ObjectBatch) -> list[FingerprintRow]:
        key = worker.driver.key or self._reading.key()

        def row_of(item: SourceObject) -> FingerprintRow:
            row = FingerprintRow(item.uri, item.id, dict(item.metadata or ()), self._scheme.name)
            arguments = item.id, [self._scheme], key, self._reading.limits
            hashed = read_isolated(worker, item, self._reading, hash_file, *arguments)
            if isinstance(hashed, EarmarkError):
                return row._replace(error=cause_of(hashed))
            columns, fingerprints = hashed
            frames, active, bits, vectors, anchors = encode(fingerprints[self._scheme.name])
            values = None if vectors is None else vectors.tolist()
            return FingerprintRow(
                *row[:4],
                columns["seconds"],
                frames,
                active,
                bits,
                values,
                anchors,
                columns["warnings"],
            )

        return worker.map(row_of, batch.objects)
