"""A user's PCollection as a source: URIs, or rows with `uri` and optional `id` and metadata."""

import os
import zlib
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.steps import GATHER, Shuffled, WorkerDoFn, add_to_counters
from earmark.pipelines.runtime.worker import Job
from earmark.pipelines.sources.listing import CHUNK_OBJECTS, Listed, look_up
from earmark.pipelines.sources.manifest import absolute_uri
from earmark.pipelines.sources.manifest_formats import text_row
from earmark.pipelines.sources.python_rows import cells_of
from earmark.pipelines.sources.source import SourceObject
from earmark.schemas.errors import InputError, UsageError
from earmark.schemas.rows import CatalogTrackRow, FingerprintRow
from earmark.storage.names import name_to_text

_CLUSTER_GROUPS = 1024


class FindObjects(beam.PTransform):  # type: ignore[type-arg]
    """From the user's elements to chunks of `Listed`, as if they were the rows of a manifest."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self._job = job

    def expand(self, audio: Any) -> Any:
        return audio | beam.ParDo(ParseRow(self._job)) | Shuffled(LookUpObjects(self._job))


class ParseRow(beam.DoFn):
    def __init__(self, job: Job) -> None:
        self._groups = 1 if job.local else _CLUSTER_GROUPS
        # A relative path means what it meant where the pipeline was built.
        self._folder = name_to_text(os.path.join(os.getcwd(), ""))

    def process(self, element: Any) -> Iterator[tuple[int, Any]]:
        record = cells_of(element, "an element")
        if not (isinstance(record.get("uri"), str | os.PathLike) and record["uri"]):
            raise InputError(f"expected a URI, or a row with a uri, not {element!r:.200}")
        if isinstance(element, CatalogTrackRow | FingerprintRow):  # Its other fields are our own.
            record = {name: record[name] for name in ("uri", "id", "metadata")}
        _, cells = text_row(1, record)
        uri = cells.pop("uri")
        item = SourceObject(cells.pop("id", uri), uri, 0, "", [*cells.items()])
        try:
            item = item._replace(uri=absolute_uri(uri, self._folder))
        except UsageError as error:
            item = item._replace(problem=str(error))
        yield GATHER + zlib.crc32(uri.encode()) % self._groups, item


class LookUpObjects(WorkerDoFn):
    def process(self, group: tuple[int, Iterable[Any]]) -> Iterator[Listed]:
        items = iter(sorted(group[1]))  # so that a replay makes the same chunks
        with self.working() as worker:
            while chunk := list(islice(items, CHUNK_OBJECTS)):
                add_to_counters({"listed": len(chunk)})
                yield look_up(chunk, worker)
