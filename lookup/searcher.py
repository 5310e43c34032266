"""A catalog, opened for answering queries."""

import copy
import difflib
import json
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple, Self, TypeAlias, cast

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from earmark.catalog.format.track_keys import WHOLE, Part
from earmark.catalog.reader import CatalogReader, OpenIndex, Track
from earmark.hashing.audio.samples import resample, to_mono
from earmark.hashing.audio.source import DEFAULT_LIMITS, AudioSource, Limits
from earmark.hashing.audio.upload import open_upload
from earmark.hashing.document import HashDocument, check_document, parse_document
from earmark.hashing.schemes import registry
from earmark.hashing.schemes.contrast import Contrast
from earmark.hashing.schemes.registry import Scheme
from earmark.lookup.engines.contrast.engine import ContrastEngine
from earmark.lookup.engines.protocol import Engine, Play, SearchOptions
from earmark.lookup.parts import ONLY_PLAIN, PartialIdentification, note_of, with_variants_marked
from earmark.lookup.queries import (
    KeySource,
    document_or_audio,
    key_location,
    load_key,
    name_of,
    opened,
)
from earmark.schemas.errors import (
    CatalogError,
    CollectedError,
    InputError,
    UnknownSchemeError,
    UsageError,
)
from earmark.schemas.fingerprint import Fingerprint, Floats, SchemeIdentity
from earmark.schemas.results import (
    DEFAULT_FALSE_MATCH_RATE,
    Contents,
    Effort,
    Identification,
    Match,
    Sound,
    contents_of,
    spans_of,
)
from earmark.schemas.snapshot import SnapshotId
from earmark.storage.store import name_to_text

Query: TypeAlias = AudioSource | NDArray[Any] | HashDocument | Mapping[str, Any]

_SILENT_PEAK = 3e-4  # About ten steps of 16-bit audio, which covers dither.
_NO_TRACKS = "the catalog has no tracks, so nothing can match"


def open_engine(scheme: Scheme, index: OpenIndex) -> Engine:
    if isinstance(scheme, Contrast):
        return ContrastEngine(scheme, index)
    from earmark.lookup.engines.papers.engine import PaperEngine

    return PaperEngine(scheme, index)


def chosen_scheme(reader: CatalogReader, name: str | None) -> SchemeIdentity:
    """The named scheme of a snapshot; by default "contrast", or else the first."""
    schemes = reader.schemes
    name = name or (
        registry.DEFAULT_SCHEME if registry.DEFAULT_SCHEME in schemes else next(iter(schemes))
    )
    if name not in schemes:
        raise missing_scheme(reader.location, name, schemes)
    return schemes[name]


def missing_scheme(where: str, name: str, held: Collection[str]) -> CatalogError:
    if name in (*registry.SCHEME_NAMES, *registry.SIZE_NAMES):
        return CatalogError(
            f"{where}: has no {name} index, only {', '.join(held)}; "
            f"`earmark ingest --scheme {name}` adds a scheme"
        )
    near = difflib.get_close_matches(name.lower(), [*held, *registry.SCHEME_NAMES], 1)
    guess = f" (did you mean {near[0]}?)" if near else ""
    return UnknownSchemeError(f"unknown scheme {name!r}{guess}; {where} has {', '.join(held)}")


class _Searched(NamedTuple):
    """What the search of one sound gave."""

    plays: list[Play]
    seconds: float
    silent: bool


class Catalog:
    """One snapshot of a catalog, searched with one of its schemes. Threads may share it.

    It pickles as its location, snapshot and the place of its key, and opens again from those.

    Args:
        location: A folder, or a gs:// or s3:// prefix.
        scheme: The name of the scheme to search with. By default "contrast", or else the first.
        key: The secret key: its bytes, or the path or URL of its file.
        snapshot: A snapshot's number. By default the newest.

    Example:
        >>> catalog = earmark.Catalog("catalog")
    """

    part = WHOLE
    _of_uploads = False
    _on_block: Callable[[], None] | None = None

    def __init__(
        self,
        location: str | os.PathLike[str],
        *,
        scheme: str | None = None,
        key: KeySource | None = None,
        snapshot: int | SnapshotId | None = None,
    ) -> None:
        self._key, self._key_location = load_key(key), key_location(key)
        self._open(location, scheme, snapshot)

    def __getstate__(self) -> tuple[Any, ...]:
        if self._key and not self._key_location:  # Pickles end up in job graphs and databases.
            raise UsageError("a pickle holds no secret: give Catalog the path or URL of the key")
        reader = self.reader
        opened = reader.store.url, self.scheme.name, reader.snapshot.id
        return opened, reader.location, self._key_location, self.part

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        opened, location, self._key_location, self.part = state
        self._key = load_key(self._key_location)
        self._open(*opened)
        self.reader.location = location  # so that `refreshed` still follows a link

    def __copy__(self) -> Self:
        """Shares the open files, where the default would open them again as a pickle does."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _open(
        self,
        location: str | os.PathLike[str],
        scheme: str | None,
        snapshot: int | SnapshotId | None,
    ) -> None:
        while True:
            try:
                self.reader = reader = CatalogReader.open(location, snapshot)
                reader.snapshot.require_kind(
                    name_to_text(reader.location), uploads=self._of_uploads
                )
                stored = chosen_scheme(reader, scheme)
                self.scheme = registry.restore_scheme(stored, self._key, reader.location)
                self.engine = open_engine(self.scheme, reader.index(stored.name, self.part))
                return
            except CollectedError:
                if snapshot is not None:
                    raise

    @property
    def snapshot(self) -> int:
        return self.reader.number

    def warm(self) -> None:
        """Read the whole index into memory now, so that no later search waits for the disk.

        Example:
            >>> catalog.warm()
        """
        self.reader.index(self.scheme.name, self.part).warm()

    def refreshed(self) -> Self:
        """The catalog at its newest snapshot; this very object if there is no newer one.

        It also follows a catalog that is made anew, and a link that is switched.

        Example:
            >>> catalog = catalog.refreshed()
        """
        if self.reader.is_latest():
            return self
        newer = copy.copy(self)
        newer._open(self.reader.location, self.scheme.name, None)
        return newer

    def track(self, track_id: str) -> Track | None:
        """A track's URI, length in seconds and metadata; None if this snapshot lacks it.

        Args:
            track_id: The id, as in `Match.track`.

        Example:
            >>> seconds = catalog.track("album/01.flac").seconds
        """
        return self.reader.track(track_id)

    def tracks(self, *, removed: bool = False) -> pa.Table:
        """This snapshot's tracks as an Arrow table, sorted by `id`. docs/data.md has the columns.

        Args:
            removed: Give the takedowns in their place: `id`, `removed` and `reason`.

        Example:
            >>> ids = catalog.tracks()["id"].to_pylist()
        """
        from earmark.catalog.listing import all_takedowns, all_tracks  # slow to import

        return (all_takedowns if removed else all_tracks)(self.reader)

    def identify(
        self,
        audio: Query,
        *,
        sample_rate: int | None = None,
        name: str | None = None,
        effort: Effort | str = Effort.NORMAL,
        false_match_rate: float = DEFAULT_FALSE_MATCH_RATE,
        limits: Limits = DEFAULT_LIMITS,
    ) -> Identification:
        """Find every piece of catalog audio in a query of any length.

        Every audio stream is searched, and every member of a zip or tar archive. An unreadable
        query raises `AudioError`, or `InputError` if it is a hash document.

        Args:
            audio: A path, an object URL, a file's bytes, a binary file, an array of samples, or a
                `HashDocument` or its `to_json()`. The output of `earmark hash` counts as a file.
            sample_rate: In Hz. Only for samples, which need it.
            name: What the result and errors call the query. By default its path.
            effort: How far to search in tempo and pitch: "plain", "normal" or "thorough".
            false_match_rate: The accepted chance that unknown audio gets a match.
            limits: The largest query to accept.

        Example:
            >>> match = catalog.identify("clip.mp3").best  # None for unknown audio
        """
        options = SearchOptions.checked(effort, false_match_rate)
        name = name or name_of(audio)
        if isinstance(audio, np.ndarray) != (sample_rate is not None):
            raise UsageError("samples need a sample_rate, and nothing else takes one")
        if isinstance(audio, Mapping):
            audio = _document_of(audio, name)
        if isinstance(audio, HashDocument):
            return self._identify_document(audio, name, options, limits)
        if isinstance(audio, np.ndarray):
            samples = resample(to_mono(audio), sample_rate or 0, self.scheme.sample_rate)
            return self._answer(name, [self._search([samples], options)])
        with opened(audio) as source:
            content, source = document_or_audio(source, name)
            if content is not None:
                return self._identify_document(parse_document(content, name), name, options, limits)
            with open_upload(source, self.scheme.sample_rate, name=name, limits=limits) as upload:
                with closing(upload.sounds()) as sounds:
                    searched = [self._search(blocks, options) for blocks in sounds]
                return self._answer(name, searched, upload.contents)

    def identify_fingerprint(
        self,
        fingerprint: Fingerprint,
        *,
        name: str,
        effort: Effort | str = Effort.NORMAL,
        false_match_rate: float = DEFAULT_FALSE_MATCH_RATE,
    ) -> Identification:
        """Search with a bare fingerprint. Unlike a `HashDocument`, its origin is not checked.

        Args:
            fingerprint: One that this catalog's scheme and key made.
            name, effort, false_match_rate: As for `identify`.

        Example:
            >>> fingerprint = earmark.hash_audio("clip.mp3").fingerprint
            >>> match = catalog.identify_fingerprint(fingerprint, name="clip").best
        """
        options = SearchOptions.checked(effort, false_match_rate)
        seconds = len(fingerprint) * self.scheme.frame_seconds
        return self._answer(name, [self._search_fingerprint(fingerprint, seconds, options)])

    def matches(self, plays: Sequence[Play], query_seconds: float = np.inf) -> tuple[Match, ...]:
        """The search engine's plays as matches, with their tracks' ids and metadata.

        Args:
            plays: What a search of `engine` returned.
            query_seconds: The query's length, to which times are clipped.

        Example:
            >>> from earmark.lookup.engines.protocol import SearchOptions
            >>> fingerprint = earmark.hash_audio("clip.mp3").fingerprint
            >>> plays = catalog.engine.search_fingerprint(fingerprint, SearchOptions())
            >>> matches = catalog.matches(plays)
        """
        found = self._with_tracks(plays)
        matches = [match_of(play, track, query_seconds) for play, track in found]
        return tuple(with_variants_marked(matches, [play.agreement for play, _ in found]))

    def _with_tracks(self, plays: Sequence[Play]) -> list[tuple[Play, Track]]:
        tracks = self.reader.tracks_by_key({play.track_key for play in plays})
        return [(play, tracks[play.track_key]) for play in plays if play.track_key in tracks]

    def _search(self, blocks: Iterable[Floats], options: SearchOptions) -> _Searched:
        """The result is the same however the sound is cut in blocks."""
        search, plays, samples = self.engine.search(options), [], 0
        low, high = np.inf, -np.inf
        for block in blocks:
            plays += search.feed(block)
            samples += len(block)
            if high - low < 2 * _SILENT_PEAK and len(block):
                low, high = min(low, float(block.min())), max(high, float(block.max()))
            if self._on_block:
                self._on_block()
        plays += search.finish()
        return _Searched(plays, samples / self.scheme.sample_rate, high - low < 2 * _SILENT_PEAK)

    def _identify_document(
        self, document: HashDocument, name: str, options: SearchOptions, limits: Limits
    ) -> Identification:
        check_document(document, self.reader.schemes[self.scheme.name], name, limits)
        if record := document.upload:
            whole, contents = document.fingerprint, contents_of(record, document.unread)
            frames = (slice(one.first, one.end) for one in spans_of(record) if not one.hidden)
            heard = (Fingerprint(whole.values[some], whole.active[some]) for some in frames)
            pairs = zip(heard, contents.sounds, strict=True)
            each = [self._search_fingerprint(one, sound.seconds, options) for one, sound in pairs]
        else:
            each = [self._search_fingerprint(document.fingerprint, document.seconds, options)]
            contents = Contents((Sound(None, None, 0),), document.unread, bool(document.unread))
        is_less = options.effort is not Effort.PLAIN and self._has_tracks
        if is_less and not any(one.plays for one in each):
            contents = replace(contents, warnings=(*contents.warnings, ONLY_PLAIN))
        return self._answer(name, each, contents)

    def _search_fingerprint(
        self, fingerprint: Fingerprint, seconds: float, options: SearchOptions
    ) -> _Searched:
        plays = self.engine.search_fingerprint(fingerprint, options)
        return _Searched(plays, seconds, not fingerprint.active.any())

    def _answer(
        self, name: str, searched: Sequence[_Searched], contents: Contents | None = None
    ) -> Identification:
        """`contents` has a sound for each search. Without it there is one search."""
        contents = contents or Contents((Sound(None, None, 0),))
        sounds, found = [], []
        for sound, one in zip(contents.sounds, searched, strict=True):
            sounds.append(
                replace(sound, seconds=round(one.seconds, 3), note=sound.note or self._note(one))
            )
            for play, track in self._with_tracks(one.plays):
                match = match_of(play, track, one.seconds)
                found.append((play, replace(match, member=sound.member, stream=sound.stream)))
        # Ties go by id, so that the order does not depend on where the tracks are stored.
        found.sort(key=lambda one: (-one[0].merit, one[1].track))
        answer = Identification(
            name,
            tuple(with_variants_marked([m for _, m in found], [p.agreement for p, _ in found])),
            Contents(tuple(sounds)).seconds,
            self.snapshot,
            self.scheme.name,
            note_of(sounds),
            contents.warnings + (() if self._has_tracks else (_NO_TRACKS,)),
            tuple(sounds),
            contents.incomplete,
            contents.unopened,
        )
        return self._with_evidence(answer, [play for play, _ in found])

    @property
    def _has_tracks(self) -> bool:
        index = self.reader.snapshot.index(self.scheme.name)
        return bool(index and index.tracks)

    def _note(self, searched: _Searched) -> str | None:
        if searched.plays:
            return None
        if searched.seconds < self.engine.shortest_seconds:
            return "too short"
        return "silent" if searched.silent else None

    def _with_evidence(self, answer: Identification, plays: list[Play]) -> Identification:
        """For a part, whose answer has to be joined with others. Each match has its play."""
        return answer


class CatalogPart(Catalog):
    """Searches only one share of the tracks. `lookup.parts.combined` joins the parts' answers."""

    def __init__(self, location: str | os.PathLike[str], part: Part, **options: Any) -> None:
        self.part = part
        super().__init__(location, **options)

    def identify_samples(
        self, sounds: Iterable[Iterable[Floats]], name: str, options: SearchOptions
    ) -> PartialIdentification:
        """Search mono samples that are already at the scheme's rate, in bounded memory.

        The answer calls the sounds stream 1, 2 and so on, until `lookup.parts.placed` names them.
        """
        searched = [self._search(blocks, options) for blocks in sounds]
        numbered = Contents(tuple(Sound(None, n + 1, 0) for n in range(len(searched))))
        return cast(PartialIdentification, self._answer(name, searched, numbered))

    def _with_evidence(self, answer: Identification, plays: list[Play]) -> PartialIdentification:
        return PartialIdentification(
            **vars(answer),
            merits=tuple(float(play.merit) for play in plays),
            agreements=tuple(play.agreement for play in plays),
        )


class UploadsPart(CatalogPart):
    """Of a catalog of uploads, in which only a rescan searches."""

    _of_uploads = True


def _document_of(record: Mapping[str, Any], name: str) -> HashDocument:
    try:
        content = json.dumps(dict(record)).encode()
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: not a valid hash document: {error}") from None
    return parse_document(content, name)


def match_of(play: Play, track: Track, query_seconds: float) -> Match:
    def within(seconds: float, length: float) -> float:
        return round(min(max(float(seconds), 0.0), length), 3)

    # A stored fingerprint's last frame may lie a little beyond the end of its audio.
    beyond = max(play.query_end - query_seconds, 0)
    return Match(
        track=track.id,
        query_start=within(play.query_start, query_seconds),
        query_end=within(play.query_end, query_seconds),
        track_start=within(play.track_start, track.seconds),
        track_end=within(play.track_end - beyond * play.tempo, track.seconds),
        tempo=round(float(play.tempo), 4),
        pitch_cents=round(play.pitch_cents),
        confidence=round(float(play.confidence), 12),
        score=round(float(play.score), 3),
        track_seconds=round(track.seconds, 3),
        metadata=track.metadata,
        reversed=play.reversed,
    )
