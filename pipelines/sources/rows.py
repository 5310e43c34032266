"""A user's PCollection as a source: URIs, or rows with `uri` and optional `id` and `metadata`."""

import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

from earmark.catalog.format.track_keys import as_track_id
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.steps import GATHER, Shuffled, WorkerDoFn, add_to_counters
from earmark.pipelines.runtime.worker import Job
from earmark.pipelines.sources.listing import CHUNK_OBJECTS, Listed, look_up
from earmark.pipelines.sources.manifest import absolute_uri
from earmark.pipelines.sources.manifest_formats import cell_text
from earmark.pipelines.sources.source import SourceObject
from earmark.schemas.errors import InputError, UsageError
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
        row = {"uri": element} if isinstance(element, str | os.PathLike) else element
        uri, track_id, metadata = (_field(row, name) for name in ("uri", "id", "metadata"))
        if not uri or not isinstance(uri, str | os.PathLike):
            raise InputError(f"expected a URI, or a row with a uri, not {element!r:.200}")
        try:
            cells = [(_text(name), _text(value)) for name, value in dict(metadata or ()).items()]
        except (TypeError, ValueError):
            raise InputError(f"{uri}: metadata is a map, not {metadata!r:.200}") from None
        uri = _text(os.fspath(uri))
        item = SourceObject(_text(track_id) or uri, uri, 0, "", [c for c in cells if c[1]])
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


def _field(row: Any, name: str) -> Any:
    return row.get(name) if isinstance(row, Mapping) else getattr(row, name, None)


def _text(value: object) -> str:
    return as_track_id(cell_text(value))
