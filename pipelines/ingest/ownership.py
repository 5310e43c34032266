"""Which source owns a track, which others list it too, and when one has only changed its name."""

import os
import re
import shlex
from collections import Counter
from collections.abc import Container, Iterable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from earmark.pipelines.ingest.plan import IngestOptions, Other, Tally
from earmark.pipelines.sources.manifest import is_manifest
from earmark.pipelines.sources.source import SourceObject
from earmark.schemas.errors import NotFoundError, StoreError, UsageError
from earmark.schemas.tables import Claim, TrackRow
from earmark.storage.locations import locate, open_store
from earmark.storage.store import text_to_name

_LOCATION = re.compile(r"/|gs://|s3://")
_DIGITS = re.compile(r"\d+")


class Whereabouts(NamedTuple):
    """What has become of a track's file and of its sources, when another source lists its id."""

    is_this_file: bool = False
    """Whether the listed object is the track's own file, by the same path or through a link."""
    is_intact: bool = False
    """Whether the track's file is still as it was hashed."""
    departed: frozenset[str] = frozenset()
    """The sources that this one replaces, if it proves to have the same audio."""


class OwnerCheck:
    """Finds `Whereabouts`. What it cannot see for an error counts as still being there."""

    def __init__(self, options: IngestOptions) -> None:
        self._name, self._location = options.source_name, options.source_location
        self._id_prefix = options.id_prefix
        self._is_gone = cache(is_gone)

    def check_owner(self, item: SourceObject, track: TrackRow) -> Whereabouts:
        version = item.version if track.uri == item.uri else _version_at(track.uri)
        listers = [] if claim_of(track, self._name) else [_as_claim(track), *(track.claims or ())]
        departed = frozenset(
            lister["source"] for lister in listers if self._has_departed(lister, item)
        )
        is_this_file = _is_one_file(track.uri, item.uri)
        return Whereabouts(is_this_file, version == track.version, departed)

    def _has_departed(self, lister: Claim, item: SourceObject) -> bool:
        source, uri = lister["source"], lister["uri"]
        if source == self._location:  # this very source, before it was given a name
            return True
        if not source.startswith(("/", "gs://", "s3://")):
            return False
        name = item.id.removeprefix(self._id_prefix)
        is_folder_or_file = uri in (source, f"{source.rstrip('/')}/{name}")
        if is_folder_or_file or self._is_moved_folder(source, uri, name):
            return uri != item.uri and _version_at(uri) is None
        # A manifest lists a file even while that is absent, so it has to be gone itself.
        if self._name != self._location or not self._is_gone(source):
            return False
        return uri == item.uri or _version_at(uri) is None

    def _is_moved_folder(self, source: str, uri: str, track_id: str) -> bool:
        """Whether the source may be a folder that still runs, with its old location as its name."""
        beside_source = f"{source.rpartition('/')[0]}/{track_id}"  # as a folder of parts lists it
        if is_manifest(source) or uri == beside_source or not uri.endswith(f"/{track_id}"):
            return False
        return self._is_gone(source)


def _version_at(uri: str) -> str | None:
    """None if nothing is there, and empty if that cannot be told."""
    try:
        store, name = locate(text_to_name(uri))
        return store.stat(name).version
    except (StoreError, UsageError) as error:
        return None if isinstance(error, NotFoundError) else ""


def is_gone(manifest: str) -> bool:
    if _version_at(manifest) is not None:
        return False
    store = open_store(text_to_name(manifest))  # It may be a folder of parts.
    try:
        return not any(store.list())
    except StoreError as error:
        return isinstance(error, NotFoundError)


def _is_one_file(first: str, second: str) -> bool:
    with suppress(OSError):
        return first == second or os.path.samefile(text_to_name(first), text_to_name(second))
    return False


def claim_of(track: TrackRow, source: str) -> Claim | None:
    return next((claim for claim in track.claims or () if claim["source"] == source), None)


def is_listed_by(track: TrackRow, source: str) -> bool:
    return track.source == source or claim_of(track, source) is not None


def as_listed(
    track: TrackRow, source: str, item: SourceObject, departed: frozenset[str] = frozenset()
) -> TrackRow:
    """The track once `source` lists it as `item`, which is known to hold its audio."""
    claims = [claim for claim in track.claims or () if claim["source"] not in departed]
    if track.source == source or track.source in departed:
        return _with_claims(_owned_by(track, source, item), claims)
    ours = Claim(source=source, uri=item.uri, version=item.version, metadata=item.metadata or [])
    if known := claim_of(track, source):
        same = _comparable(known) == _comparable(ours)
        return track if same else _with_claims(track, [ours if c is known else c for c in claims])
    if item.metadata is None and item.uri != track.uri and not track.metadata:
        # Copying a folder is how it moves to another disk. The original may stay in use.
        return _with_claims(_owned_by(track, source, item), [_as_claim(track), *claims])
    return _with_claims(track, [*claims, ours])


def without_source(track: TrackRow, source: str) -> TrackRow | None:
    """The track once `source` no longer lists it; None if no other does."""
    claims = [claim for claim in track.claims or () if claim["source"] != source]
    if track.source != source:
        return _with_claims(track, claims)
    if not claims:
        return None
    heir, *others = claims
    version = track.version if heir["uri"] == track.uri else heir["version"]
    item = SourceObject(track.id, heir["uri"], track.size, version, heir["metadata"])
    return _with_claims(_owned_by(track, heir["source"], item), others)


def taken_over(track: TrackRow, source: str, replaced: Container[str]) -> TrackRow:
    """The track once what the `replaced` sources own or claim is `source`'s."""
    ours = [c for c in track.claims or () if c["source"] == source or c["source"] in replaced]
    others = [claim for claim in track.claims or () if claim not in ours]
    if track.source == source or track.source in replaced:
        return _with_claims(track._replace(source=source), others)
    return _with_claims(track, [*others, *(claim | {"source": source} for claim in ours[-1:])])


def with_new_file(track: TrackRow, item: SourceObject) -> TrackRow:
    """The other sources still list it, but their own files have yet to be compared with this."""
    claims = [
        claim | {"version": item.version if claim["uri"] == item.uri else ""}
        for claim in track.claims or ()
    ]
    return _with_claims(track._replace(uri=item.uri, size=item.size, version=item.version), claims)


def _owned_by(track: TrackRow, source: str, item: SourceObject) -> TrackRow:
    """A folder has no metadata to give, so it leaves the track's alone."""
    if item.metadata is not None and dict(item.metadata) != dict(track.metadata):
        track = track._replace(metadata=item.metadata)
    if (track.source, track.uri, track.version) == (source, item.uri, item.version):
        return track
    return track._replace(source=source, uri=item.uri, version=item.version)


def _as_claim(track: TrackRow) -> Claim:
    return Claim(source=track.source, uri=track.uri, version=track.version, metadata=track.metadata)


def _comparable(claim: Claim) -> tuple[str, str, dict[str, str]]:
    return claim["uri"], claim["version"], dict(claim["metadata"])


def _with_claims(track: TrackRow, claims: Iterable[Claim]) -> TrackRow:
    kept = list(claims) or None
    return track if kept == track.claims else track._replace(claims=kept)


class Overruled(NamedTuple):
    """What had no effect because a source's old name keeps its tracks, as with a dated feed."""

    total: int
    warning: str


def count_others(
    tracks: Iterable[TrackRow], listed: Container[str], source: str
) -> Counter[tuple[str, Other]]:
    """How this source's listing covers each other source's tracks."""
    counts: Counter[tuple[str, Other]] = Counter()
    for track in tracks:
        if track.source == source and not track.claims:
            continue
        uris = {track.source: track.uri} | {one["source"]: one["uri"] for one in track.claims or ()}
        for other in uris.keys() - {source}:
            counts[other, Other.SHARED if track.id in listed else Other.ABSENT] += 1
            counts[other, Other.IN_FOLDER] += uris[other].startswith(f"{other.rstrip('/')}/")
        if track.id not in listed and not is_listed_by(track, source):
            counts[track.source, Other.ABSENT_OWNED] += 1
    return counts


def overruled(options: IngestOptions, tally: Tally) -> Overruled | None:
    """The changes and removals that had no effect, and how to make them count."""
    others = tally.others
    earlier = [
        name
        for name, kind in others
        if kind == Other.SHARED and _is_earlier_name(name, options, tally)
    ]
    if any(_has_like_name(name, options) for name in earlier):
        # Where yesterday's feed is deleted, its name keeps just the tracks that left on that day.
        like = [
            name for name, kind in others if kind == Other.ABSENT and _has_like_name(name, options)
        ]
        earlier += [name for name in like if _LOCATION.match(name) and is_gone(name)]
    left = {name: others[name, Other.ABSENT_OWNED] * options.prune for name in earlier}
    owners = {name: count for (name, kind), count in others.items() if kind == Other.OVERRULED}
    if not (count := sum(owners.values()) + sum(left.values())):
        return None
    names = sorted({*owners, *earlier})
    shown = names[0] + (f" and {len(names) - 1} more" if names[1:] else "")
    return Overruled(
        count,
        f"{count:,} changes or removals had no effect, because the source {shown} owns the tracks. "
        f"If that is this source under an earlier name, {_remedy(options, names)}",
    )


def _is_earlier_name(other: str, options: IngestOptions, tally: Tally) -> bool:
    """This source lists most of its tracks, and has its name but for digits, or is new and alike.

    Two sources that merely overlap must not take each other's tracks for removals.
    """
    others = tally.others
    if others[other, Other.SHARED] < others[other, Other.ABSENT]:
        return False
    if _has_like_name(other, options):
        return True
    is_folder = not tally.counts["in_manifest"]
    return not tally.counts["owned"] and is_folder == bool(others[other, Other.IN_FOLDER])


def _has_like_name(other: str, options: IngestOptions) -> bool:
    return _DIGITS.sub("", other) == _DIGITS.sub("", options.source_name)


def _remedy(options: IngestOptions, earlier: list[str]) -> str:
    names = [options.source_name, *earlier]
    lasting = next((name for name in names if not _LOCATION.match(name)), None)
    # Without its first slash, a path is a name and no longer a location.
    lasting = lasting or _DIGITS.sub("", _LOCATION.sub("", names[0], 1)).strip("-_. /")
    replaced = [name for name in names if name != lasting]
    if not options.command:
        return f"run it once with source_name={lasting!r}, replaces={replaced!r}"
    flags = [f"--source-name={lasting}", *(f"--replaces={name}" for name in replaced)]
    command = shlex.join(["earmark", "ingest", *options.command, *flags])
    return f"run `{command}`, and give that --source-name every night"
