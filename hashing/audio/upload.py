"""An upload's sounds: each audio stream of each member of each archive, and all that is unheard."""

from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import chain, islice
from typing import BinaryIO, NamedTuple, Self, TypeAlias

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
from earmark.hashing.audio.formats import archives, search
from earmark.hashing.audio.formats.archives import End, ExpansionError, Member, expand
from earmark.hashing.audio.formats.regions import SLACK_BYTES, Region
from earmark.hashing.audio.formats.search import is_picture_or_document
from earmark.hashing.audio.formats.tags import find_stray
from earmark.hashing.audio.plan import Attachment
from earmark.hashing.audio.reading import Archive, Event, Streams, read_source, read_stream
from earmark.hashing.audio.samples import MIN_RATE, resampled
from earmark.hashing.audio.source import (
    Allowance,
    AudioSource,
    ByteSource,
    FileSource,
    Limits,
    Window,
    new_spool,
    open_source,
    read_at,
)
from earmark.schemas.errors import AudioError, AudioLimitError
from earmark.schemas.fingerprint import Floats
from earmark.schemas.results import NO_SOUND_TRACK, Contents, Sound

_FREE_EXPANSION_BYTES = 256 << 20
_EXPANSION_RATIO = 20
"""Sound, even as plain samples, compresses by far less."""
_CLOSED = {"rar": "a RAR archive", "sevenzip": "a 7z archive"}

_MAX_WARNINGS, _MAX_WARNINGS_A_SOUND = 50, 10
_OFFICE_MEMBERS = ("[Content_Types].xml", "mimetype")
"""Office documents and e-books are zips."""

_Sounds: TypeAlias = Iterator[Iterator[Floats]]


class Place(NamedTuple):
    """Where in an upload: a member's whole path, and how many archives lie around it."""

    member: str | None = None
    depth: int = 0

    def inside(self, name: str) -> Self:
        return self._replace(member=f"{self.member}/{name}" if self.member else name)


class Content(NamedTuple):
    """A member's bytes, which can be read until the next item is taken."""

    place: Place
    source: ByteSource


class Trouble(NamedTuple):
    place: Place
    unread: Unread


class Unpacker:
    """For one upload."""

    def __init__(self, allowance: Allowance, upload_bytes: int) -> None:
        self._allowance, self._expanded = allowance, 0
        most = _FREE_EXPANSION_BYTES + _EXPANSION_RATIO * upload_bytes
        self._most_expanded = min(allowance.limits.max_expanded_bytes, most)
        self._names: Counter[str] = Counter()
        self._seen: set[tuple[ByteSource, int, int, str | None]] = set()

    def unpack(
        self, source: ByteSource, archive: Region, place: Place
    ) -> Iterator[Content | Trouble | End]:
        if archive.demuxer in _CLOSED:
            yield Trouble(place, Unread(Why.CLOSED_ARCHIVE, _CLOSED[archive.demuxer]))
            yield End(source.size or 0)
        elif archive.demuxer in ("zip", "tar"):
            listing = archives.zip_members if archive.demuxer == "zip" else archives.tar_members
            *members, end = self._counted(listing(source, archive.start))
            yield from self._members(source, [m for m in members if isinstance(m, Member)], place)
            if isinstance(end, End):
                if archive.demuxer == "zip":
                    yield from self.unvisited(source, end.offset, place)
                yield end
        else:
            with new_spool() as spool:
                offset = yield from self._expand_streams(source, archive, place, spool)
                content = _reread(spool)
                # A compressed tar counts as one archive.
                is_tar = search.is_tar(read_at(content, 0, search.HEAD_BYTES))
                yield Content(place if is_tar else self.deeper(place), content)
            yield End(offset)

    def unvisited(self, source: ByteSource, end: int, place: Place) -> Iterator[Content | Trouble]:
        """What a zip's directory before `end` lists, but no walk over headers has come to."""
        members = []
        for member in archives.directory_members(source, min(end, source.size or 0)):
            if member is None or self._is_new(source, member):
                self._allowance.spend_member()
                members += [member] if member else []
        # These may overlap, so even stored ones could come to far more than the upload's size.
        self._spend_bytes(sum(Window(source, one.start, one.end).size for one in members))
        if members:
            yield from self._members(source, members, place)

    def named(self, place: Place, name: str) -> Place:
        """Two members may share a name, but each is judged alone."""
        path = str(place.inside(name or "(no name)").member)
        while (count := self._names[path]) > 0:
            self._names[path] += 1
            path = f"{path} ({count + 1})"
        self._names[path] = 1
        return place._replace(member=path)

    def deeper(self, place: Place) -> Place:
        if place.depth >= (most := self._allowance.limits.max_depth):
            raise self._allowance.refusal(f"archives nested deeper than the limit of {most}")
        return place._replace(depth=place.depth + 1)

    def _counted(self, listing: Iterable[Member | End]) -> Iterator[Member | End]:
        for item in listing:
            if isinstance(item, Member):
                self._allowance.spend_member()
            yield item

    def _is_new(self, source: ByteSource, member: Member) -> bool:
        """An archive that is stored in another shares its bytes, and so perhaps its directory."""
        stored = Window(source, member.start, member.end)
        key = stored.whole, stored.start, stored.size, member.method
        is_new = key not in self._seen
        self._seen.add(key)
        return is_new

    def _members(
        self, source: ByteSource, members: list[Member], place: Place
    ) -> Iterator[Content | Trouble]:
        """All are listed first, so that an archive over a limit is refused before any search."""
        self._check_bytes(sum(member.size for member in members if member.method))
        inner = self.deeper(place)
        for member in members:
            self._is_new(source, member)
            if member.end > member.start:
                yield from self._member(source, member, self.named(inner, member.name))

    def _member(
        self, source: ByteSource, member: Member, place: Place
    ) -> Iterator[Content | Trouble]:
        stored = Window(source, member.start, member.end)
        if member.obstacle:
            yield Trouble(place, Unread(Why.CLOSED_MEMBER, member.obstacle))
        elif member.method is None:
            if member.end > (source.size or 0):
                yield Trouble(place, Unread(Why.CUT_ARCHIVE))
            yield Content(place, stored)
        else:
            with new_spool() as spool:
                end = yield from self._expand(stored, 0, member.method, place, spool, member.size)
                if end is not None and find_stray(stored, end, stored.size, SLACK_BYTES):
                    yield Trouble(place, Unread(Why.AFTER_COMPRESSED))
                yield Content(place, _reread(spool))

    def _expand_streams(
        self, source: ByteSource, archive: Region, place: Place, spool: BinaryIO
    ) -> Generator[Trouble, None, int]:
        """Parallel compressors write many streams, whose contents belong end to end."""
        offset: int | None = archive.start
        while offset is not None:
            if search.kind_of(read_at(source, offset, 16)) != archive.demuxer:
                return offset
            offset = yield from self._expand(source, offset, archive.demuxer, place, spool)
        return source.size or 0

    def _expand(
        self,
        source: ByteSource,
        start: int,
        method: str,
        place: Place,
        spool: BinaryIO,
        size: int = 0,
    ) -> Generator[Trouble, None, int | None]:
        """Returns where the stream ends, or None if it is damaged, after keeping what it can."""

        def keep(data: bytes) -> None:
            self._spend_bytes(len(data))
            spool.write(data)

        try:
            return expand(source, start, method, keep)
        except ExpansionError as error:
            if not (method == "lzma" and 0 < size == spool.tell()):  # which needs no end mark
                yield Trouble(place, Unread(Why.UNFINISHED, error))
            return None

    def _spend_bytes(self, count: int) -> None:
        self._check_bytes(count)
        self._expanded += count

    def _check_bytes(self, more: int) -> None:
        if self._expanded + more > (most := self._most_expanded):
            raise self._allowance.refusal(f"expands to more than the limit of {most:,} bytes")


def _reread(spool: BinaryIO) -> ByteSource:
    spool.seek(0)
    return FileSource(spool)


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
            kind = search.kind_of(read_at(rest, 0, search.HEAD_BYTES))
            archive = Region(kind, 0) if kind in search.ARCHIVES else None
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
