"""An upload's sounds: each audio stream of each member of each archive, and all that is unheard."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import chain, islice
from typing import TypeAlias

from earmark.hashing.audio.events import (
    Findings,
    Gap,
    NoSound,
    Samples,
    Unread,
    Why,
    warning_for,
    with_silence,
)
from earmark.hashing.audio.file_kinds import has_audio_name
from earmark.hashing.audio.formats import archives, signatures
from earmark.hashing.audio.formats.archives import End, Member
from earmark.hashing.audio.formats.regions import SLACK_BYTES, Region
from earmark.hashing.audio.formats.search import is_picture_or_document
from earmark.hashing.audio.formats.tags import find_stray
from earmark.hashing.audio.limits import Allowance, Limits
from earmark.hashing.audio.members import Content, Place, Trouble, Unpacker
from earmark.hashing.audio.plan import Attachment
from earmark.hashing.audio.reading import Archive, Event, Streams, read_source, read_stream
from earmark.hashing.audio.resampler import resampled
from earmark.hashing.audio.samples import MIN_RATE
from earmark.hashing.audio.source import AudioSource, ByteSource, Window, open_source, read_at
from earmark.schemas.errors import AudioError, AudioLimitError
from earmark.schemas.fingerprint import Floats
from earmark.schemas.results import NO_SOUND_TRACK, Contents, Sound

_MAX_WARNINGS, _MAX_WARNINGS_A_SOUND = 50, 10
_OFFICE_MEMBERS = ("[Content_Types].xml", "mimetype")
"""Office documents and e-books are zips."""

_Sounds: TypeAlias = Iterator[Iterator[Floats]]


class _Heard:
    """The events of one sound, sorted by kind while its samples are passed on."""

    def __init__(self, allowance: Allowance, stream: int | None) -> None:
        self._allowance, self.stream = allowance, stream
        self.seconds, self.findings = 0.0, Findings(_MAX_WARNINGS_A_SOUND)
        self.other_streams: dict[int, Region] = {}
        self.attachments: list[Attachment] = []
        self.archive: Region | None = None
        self.no_sound: NoSound | None = None

    def blocks(self, events: Iterable[Event]) -> Iterator[Samples]:
        for event in with_silence(events):
            match event:
                case Samples():
                    self.seconds += event.seconds
                    yield event
                case Gap() | Unread():
                    self.findings.add(event)
                case Streams(chosen, others):
                    self.stream = self.stream or chosen
                    self.other_streams |= others
                    if len(self.other_streams) >= (most := self._allowance.limits.max_streams):
                        raise self._allowance.refusal(
                            f"more than the limit of {most} audio streams"
                        )
                case Attachment():
                    self.attachments.append(event)
                case Archive(region):
                    self.archive = region
                case NoSound():
                    self.no_sound = event


class Upload:
    """Made by `open_upload`."""

    def __init__(self, source: ByteSource, allowance: Allowance, rate: int) -> None:
        self._source, self._allowance, self._rate = source, allowance, rate
        self._unpacker = Unpacker(allowance, source.size or 0)
        self._findings = Findings(_MAX_WARNINGS)
        self._sounds: list[Sound] = []
        self._heard_in: set[str | None] = set()
        self._unopened: list[Trouble] = []
        self._failure: str | None = None

    @property
    def contents(self) -> Contents:
        """Complete once the sounds are exhausted."""
        findings, closed = self._findings, self._unopened[:_MAX_WARNINGS]
        unopened = tuple(warning_for(unread, place.member) for place, unread in closed)
        return Contents(tuple(self._sounds), findings.warnings, findings.incomplete, unopened)

    def sounds(self) -> Generator[Iterator[Floats], None, None]:
        """The mono samples of each. Read one to its end before asking for the next.

        Raises `AudioError` if there is no sound at all, or on passing a limit.
        """
        yield from self._everything_in(self._source, Place())
        if not self._sounds:
            causes = (*self.contents.unopened, self._failure, *self._findings.warnings)
            cause = next(filter(None, causes), "an archive with no audio in it")
            raise AudioError(self._allowance.name, cause)

    def _everything_in(self, source: ByteSource, place: Place) -> _Sounds:
        """What follows an archive is read in the same way as what came before it."""
        offset, size = 0, source.size or 0
        stray: range | None = range(1)
        # Padding is searched once for what may follow it, however many archives lie before it.
        while offset in (stray or ()) or (stray := find_stray(source, offset, size, SLACK_BYTES)):
            rest = Window(source, offset, size) if offset else source
            if (offset or place.depth) and is_picture_or_document(rest):
                break
            kind = signatures.kind_of(read_at(rest, 0, signatures.HEAD_BYTES))
            archive = Region(kind, 0) if kind in signatures.ARCHIVES else None
            here = place.inside(f"(from byte {offset:,})") if offset else place
            if not (archive := archive or (yield from self._streams_of(rest, here))):
                break
            if offset:
                self._allowance.spend_member()
            end = yield from self._unpacked(self._unpacker.unpack(rest, archive, place))
            offset += max(end, archive.start + 1)
        yield from self._unpacked(self._unpacker.unvisited(source, size, place))

    def _unpacked(
        self, items: Iterable[Content | Trouble | End]
    ) -> Generator[Iterator[Floats], None, int]:
        """Returns where the archive ends."""
        end = 0
        for item in items:
            match item:
                case Content(place, source):
                    yield from self._everything_in(source, place)
                case Trouble(place, unread):
                    self._findings.add(unread, place.member)
                    if unread.why in (Why.CLOSED_ARCHIVE, Why.CLOSED_MEMBER):
                        self._unopened.append(item)
                case End(offset):
                    end = offset
        return end

    def _streams_of(
        self, source: ByteSource, place: Place
    ) -> Generator[Iterator[Floats], None, Region | None]:
        """Returns the archive that follows them, if one does."""
        allowance, unpacker = self._allowance, self._unpacker
        if place.member in self._heard_in:
            place = unpacker.named(place, "(expanded)")
        main = yield from self._sound(read_source(source, allowance), place, None)
        for number, region in main.other_streams.items():
            events = _within_limit(read_stream(source, region, allowance))
            yield from self._sound(events, place, number)
        for name, content in main.attachments:
            allowance.spend_member()
            yield from self._everything_in(content, unpacker.named(unpacker.deeper(place), name))
        return main.archive

    def _sound(
        self, events: Generator[Event, None, None], place: Place, stream: int | None
    ) -> Generator[Iterator[Floats], None, _Heard]:
        """Gives nothing if there are no samples, unless it is a video that never had any."""
        heard = _Heard(self._allowance, stream)
        with closing(events):
            blocks = resampled(heard.blocks(events), self._rate)
            first = list(islice(blocks, 1))
            is_mute = bool(heard.no_sound and heard.no_sound.is_mute_video)
            if has_sound := bool(heard.seconds or is_mute):
                yield chain(first, blocks)
        lost, note = round(heard.findings.lost_seconds, 3), NO_SOUND_TRACK if is_mute else None
        sound = Sound(place.member, heard.stream, heard.seconds, lost, note)
        if has_sound:
            self._sounds.append(sound)
            self._heard_in.add(place.member)
        elif heard.no_sound:
            if place.member is None and stream is None:
                self._failure = heard.no_sound.cause
            if not heard.archive:
                heard.findings.add(Unread(Why.NO_SOUND, heard.no_sound.cause))
        self._findings.include(heard.findings, sound.label)
        return heard


def _within_limit(events: Iterator[Event]) -> Generator[Event, None, None]:
    """A film that is within the limit on length is not refused for having a second language."""
    try:
        yield from events
    except AudioLimitError as error:
        yield Unread(Why.UNFINISHED, f"the upload is {error.cause}")


@contextmanager
def open_upload(audio: AudioSource, rate: int, *, name: str, limits: Limits) -> Iterator[Upload]:
    """`rate` is that of the samples it gives, and `name` is what errors call it."""
    with ExitStack() as resources:
        yield Upload(open_source(audio, name, limits, resources), Allowance(name, limits), rate)


def needs_no_hearing(audio: AudioSource, name: str, limits: Limits) -> bool:
    """Whether a file of a folder is a picture or a document.

    Text with the name of an audio file is not: it is more likely a download that failed.
    """
    with ExitStack() as resources:
        source = open_source(audio, name, limits, resources)
        if is_picture_or_document(source, text_counts=not has_audio_name(name)):
            return not list(islice(archives.directory_members(source, source.size or 0), 1))
        members = islice(archives.zip_members(source, 0), limits.max_members)
        if not any(isinstance(one, Member) and one.name in _OFFICE_MEMBERS for one in members):
            return False
        upload = Upload(source, Allowance(name, limits), MIN_RATE)
        with closing(upload.sounds()) as sounds:
            try:
                next(sounds)
            except AudioError as error:
                return not (isinstance(error, AudioLimitError) or upload.contents.warnings)
        return False
