"""The members of an upload's archives, expanded one at a time and within its limits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from typing import BinaryIO, NamedTuple

from earmark.hashing.audio.events import Unread, Why
from earmark.hashing.audio.formats import archives, signatures
from earmark.hashing.audio.formats.archives import End, Member
from earmark.hashing.audio.formats.compression import ExpansionError, expand
from earmark.hashing.audio.formats.regions import SLACK_BYTES, Region
from earmark.hashing.audio.formats.tags import find_stray
from earmark.hashing.audio.limits import Allowance
from earmark.hashing.audio.source import ByteSource, FileSource, Window, new_spool, read_at

_FREE_EXPANSION_BYTES = 256 << 20
_EXPANSION_RATIO = 20
"""Sound, even as plain samples, compresses by far less."""
_CLOSED = {"rar": "a RAR archive", "sevenzip": "a 7z archive"}


class Place(NamedTuple):
    """Where in an upload: a member's whole path, and how many archives lie around it."""

    member: str | None = None
    depth: int = 0

    def inside(self, name: str) -> Place:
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
                yield from (
                    self.unvisited(source, end.offset, place) if archive.demuxer == "zip" else ()
                )
                yield end
        else:
            with new_spool() as spool:
                offset = yield from self._expand_streams(source, archive, place, spool)
                content = _reread(spool)
                # A compressed tar counts as one archive.
                is_tar = signatures.is_tar(read_at(content, 0, signatures.HEAD_BYTES))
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
            if signatures.kind_of(read_at(source, offset, 16)) != archive.demuxer:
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
