"""What a front and a node tell each other, and what their workers do."""

import io
import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Annotated, BinaryIO, Literal, Self

import numpy as np
from pydantic import BaseModel, Field, model_validator

from earmark.catalog.format.track_keys import LastPart, Part
from earmark.hashing.audio.source import Limits
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.service import worker
from earmark.lookup.service.worker import LookupTask, Reply, reply, reply_to_unreadable
from earmark.schemas.errors import AudioError, InputError
from earmark.schemas.fingerprint import Floats
from earmark.schemas.release import UNSTATED
from earmark.schemas.results import Effort
from earmark.schemas.snapshot import SnapshotId

PART_ROUTE = "/v1/part"
"""GET gives a `NodeState`. POST takes a `PartSearch` as parameters, and the query as its body."""
SAMPLE_TYPE = "<f4"
SAMPLE_BYTES = 4
COUNT_TYPE = "<u4"
COUNT_BYTES = 4
MOST_SOUNDS = 1 << 20

_BLOCK_BYTES = 1 << 20
_NAME = "the query"


class NodeState(BaseModel):
    part: Part
    scheme: str | None
    """None until the node is warm."""
    snapshots: list[SnapshotId]
    """Those that it can answer from at once."""
    failures: list[tuple[SnapshotId, str]]
    """Why it cannot open a snapshot that was asked for."""
    workers: int = 1
    searches: int = 0
    """Running or waiting, for all its fronts together."""
    version: str = UNSTATED
    counts_from_one: bool = False
    """Whether it was started as part N/N, which messages should then call it."""

    @model_validator(mode="after")
    def _name_part(self) -> Self:
        self.part = LastPart(*self.part) if self.counts_from_one else self.part
        return self

    def failure(self, snapshot: SnapshotId) -> str | None:
        return dict(self.failures).get(snapshot)


class PartSearch(BaseModel):
    """The answer is {"part": "I/N", "answer": a `PartialIdentification`}."""

    body: Literal["samples", "document"]
    """Mono samples of `SAMPLE_TYPE` at the scheme's rate, or a hash document."""
    sounds: Annotated[int, Field(ge=1, le=MOST_SOUNDS)] = 1
    """Their samples lie end to end, and then a `COUNT_TYPE` length for each but the last."""
    scheme: str
    snapshot: int
    run: str
    effort: Effort
    false_match_rate: Annotated[float, Field(gt=0, lt=1)]
    timeout_seconds: Annotated[float, Field(gt=0)] = math.inf
    """The front's limit on a worker's time, which waiting for a worker does not use up."""

    @property
    def snapshot_id(self) -> SnapshotId:
        return SnapshotId(self.snapshot, self.run)


def decode(upload: BinaryIO, job: LookupTask, snapshot: SnapshotId, path: str) -> Reply:
    """In a front: writes the body of a `PartSearch` to a file. Any status but 200 is final."""
    from earmark.hashing.audio.upload import open_upload
    from earmark.hashing.document import check_document, parse_document
    from earmark.lookup.queries import document_or_audio

    setup, (reader, scheme, _) = worker.setup, worker.held_or_newest(snapshot)
    limits = setup.reading_limits()
    try:
        with open(path, "r+b") as file:
            content, source = document_or_audio(upload, job.name)
            if content is not None:
                document = parse_document(content, job.name)
                check_document(document, reader.schemes[scheme.name], job.name, limits)
                file.write(content)
                found = {"body": "document", "seconds": document.seconds, "contents": None}
            else:
                with open_upload(source, scheme.sample_rate, name=job.name, limits=limits) as audio:
                    _write_sounds(file, audio.sounds())
                seconds = sum(sound.seconds for sound in audio.contents.sounds)
                found = {"body": "samples", "seconds": seconds, "contents": asdict(audio.contents)}
    except (AudioError, InputError) as error:
        return reply_to_unreadable(job, error)
    except OSError as error:
        return reply(503, "error", {"error": f"cannot store the samples: {error.strerror}"})
    return reply(200, "", {**found, "scheme": scheme.name})


def search_part(body: BinaryIO, search: PartSearch) -> Reply:
    """In a node: answers from the very snapshot that the front names, or not at all."""
    from earmark.hashing.document import MAX_DOCUMENT_BYTES, parse_document
    from earmark.lookup.searcher import CatalogPart

    if (held := worker.held.get(search.snapshot_id)) is None:
        return reply(503, "error", {"error": f"snapshot {search.snapshot} is not open"})
    if held.scheme.name != search.scheme:
        return reply(409, "error", {"error": f"it searches with {held.scheme.name}"})
    catalog, effort, rate = held.catalog, search.effort, search.false_match_rate
    assert isinstance(catalog, CatalogPart)
    try:
        if search.body == "document":
            document = parse_document(body.read(MAX_DOCUMENT_BYTES + 1), _NAME)
            limits = Limits(None, worker.setup.limits.max_seconds)
            found = catalog.identify(
                document, name=_NAME, effort=effort, false_match_rate=rate, limits=limits
            )
        else:
            sounds = _read_sounds(body, search.sounds)
            found = catalog.identify_samples(sounds, _NAME, SearchOptions(effort, rate))
    except (AudioError, InputError) as error:
        return reply(422, "error", {"error": str(error)})
    record = {"part": str(Part(*catalog.part)), "answer": found.to_json()}
    return reply(200, "match" if found.matches else "none", record)


def _write_sounds(file: BinaryIO, sounds: Iterator[Iterator[Floats]]) -> None:
    sizes = [
        sum(file.write(block.astype(SAMPLE_TYPE).tobytes()) for block in blocks)
        for blocks in sounds
    ]
    file.write(np.array([size // SAMPLE_BYTES for size in sizes[:-1]], COUNT_TYPE).tobytes())


def _read_sounds(body: BinaryIO, count: int) -> Iterator[Iterator[Floats]]:
    end = body.seek(0, io.SEEK_END) - (count - 1) * COUNT_BYTES
    if end >= 0:
        body.seek(end)
        sizes = [int(length) * SAMPLE_BYTES for length in np.frombuffer(body.read(), COUNT_TYPE)]
    if end < 0 or sum(sizes) > end:
        raise InputError(f"{_NAME}: too short for the lengths of its {count} sounds")
    body.seek(0)
    return (_blocks(body, size) for size in (*sizes, end - sum(sizes)))


def _blocks(body: BinaryIO, size: int) -> Iterator[Floats]:
    for done in range(0, size, _BLOCK_BYTES):
        content = body.read(min(_BLOCK_BYTES, size - done))
        block = np.frombuffer(content, SAMPLE_TYPE, len(content) // SAMPLE_BYTES)
        if len(content) % SAMPLE_BYTES or not np.isfinite(block).all():
            raise InputError(f"{_NAME}: not a whole number of finite 32-bit samples")
        # A copy, because Numba would compile its loops again for a read-only array.
        yield block.astype(np.float32)
