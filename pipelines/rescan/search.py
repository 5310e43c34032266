"""What a rescan's helper processes do. They run without Beam."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import BinaryIO, NamedTuple, cast

from earmark.catalog.format.parts import Part
from earmark.catalog.format.segments import read_fingerprints
from earmark.catalog.reader import CatalogReader
from earmark.catalog.track_table import KeptUpload, Track
from earmark.hashing.audio.reader import open_audio
from earmark.hashing.document import HashDocument, check_document, parse_document
from earmark.hashing.keys import Key
from earmark.isolation.child import heartbeat
from earmark.lookup.engines.contrast.engine import ContrastEngine
from earmark.lookup.engines.contrast.reverse import ReverseSearch
from earmark.lookup.queries import document_or_audio
from earmark.lookup.searcher import match_of
from earmark.pipelines.match.pinned import opened
from earmark.pipelines.rescan.plan import Rescan, WantedTrack
from earmark.schemas.results import Match
from earmark.schemas.snapshot import TableRef


class Pair(NamedTuple):
    upload_key: int
    merit: float
    match: Match
    from_the_track: bool
    """False if the upload's fingerprint was the query."""


def kept_upload(reader: CatalogReader, key: int) -> KeptUpload:
    return cast(KeptUpload, reader.tracks_by_key([key])[key])


def find_uploads(
    file: BinaryIO, rescan: Rescan, part: Part, key: Key | None, wanted: WantedTrack
) -> list[Pair]:
    """The uploads in one part that hold this track, and had not met it yet."""
    uploads, item, limits = (
        opened(rescan.uploads, part, key),
        wanted.item,
        rescan.search.reading.limits,
    )
    reader, engine = uploads.reader, cast(ContrastEngine, uploads.engine)
    search = ReverseSearch(
        engine,
        lambda upload_key: kept_upload(reader, upload_key).record,
        rescan.search.options,
        rescan.catalog_hours,
        heartbeat,
    )
    content, source = document_or_audio(file, item.id)
    if content is None:
        with open_audio(source, name=item.id, limits=limits) as audio:
            found = search.of_audio(audio.samples(engine.scheme.sample_rate))
    else:
        document = parse_document(content, item.id)
        check_document(document, reader.schemes[engine.scheme.name], item.id, limits)
        found = search.of_fingerprint(document.fingerprint, document.seconds)
    track, pairs = Track(item.id, 0, item.uri, wanted.seconds, dict(item.metadata or ())), []
    for upload_key, number, play in found:
        upload = kept_upload(reader, upload_key)
        arrived, sound = reader.snapshot.arrival(upload.arrived), upload.record["sounds"][number]
        if wanted.arrived > rescan.done.searched_up_to(arrived, upload.record["checked"]):
            match = match_of(play, track, sound["seconds"])
            match = replace(match, member=sound["member"], stream=sound["stream"])
            pairs.append(Pair(upload_key, play.merit, match, True))
    return pairs


def find_tracks(
    rescan: Rescan, part: Part, key: Key | None, file: TableRef, upload_keys: Collection[int]
) -> list[Pair]:
    """The tracks in one part that some uploads hold, by the uploads' fingerprints in a file."""
    catalog, options = opened(rescan.search.catalog, part, key), rescan.search.options
    reader, pairs = CatalogReader.open(rescan.uploads.location, rescan.uploads.id), []
    scheme = reader.schemes[rescan.uploads.scheme]
    for stored in read_fingerprints(reader.store, file, scheme):
        if stored.key in upload_keys:
            upload = kept_upload(reader, stored.key)
            kept = HashDocument(
                upload.id, upload.seconds, scheme, stored.fingerprint, (), upload.record
            )
            found = catalog.identify(kept, false_match_rate=options.false_match_rate)
            pairs += [Pair(stored.key, 0.0, match, False) for match in found.matches]
    return pairs
