"""The forms in which users give queries and keys: files, folders, object URLs and streams."""

import io
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from typing import Any, BinaryIO, NamedTuple, TypeAlias, cast

from earmark.hashing import document
from earmark.hashing.audio.file_kinds import is_marker, is_skipped
from earmark.hashing.audio.source import DEFAULT_LIMITS, AudioSource, Limits
from earmark.hashing.audio.upload import needs_no_hearing
from earmark.hashing.keys import MAX_KEY_BYTES, Key
from earmark.schemas.errors import AudioError, InputError, NotFoundError, StoreError, UsageError
from earmark.storage.locations import is_http, locate, open_store, public_name
from earmark.storage.store import name_to_text

KeySource: TypeAlias = Key | bytes | str | os.PathLike[str]

_CHUNK_BYTES = 1 << 16
STANDARD_INPUT = "-"
_URL_SCHEMES = ("gs://", "s3://", "file://")
_PATHS_AND_BYTES = (str, os.PathLike, bytes, bytearray, memoryview)


def load_key(key: KeySource | None) -> Key | None:
    """A key from its bytes, or from the file or object URL that holds them."""
    if key is None or isinstance(key, Key):
        return key
    if isinstance(key, bytes):
        return Key.from_bytes(key)
    location = os.fspath(key)
    if "://" not in location:
        return Key.from_file(location)
    store, name = locate(location)
    try:
        with store.open(name) as file:
            return Key.from_bytes(file.read(MAX_KEY_BYTES + 3), location)
    except StoreError as error:
        raise InputError(f"cannot read the key: {error}") from None


def key_location(key: KeySource | None) -> str | None:
    """Where another process finds the key; None if it was given by value."""
    if not isinstance(key, str | os.PathLike):
        return None
    location = os.fspath(key)
    return location if "://" in location else os.path.abspath(location)


class ListedQuery(NamedTuple):
    name: str
    source: AudioSource
    below: str | None = None
    """Its path below the folder that it was found in; None if it was named itself."""


def list_queries(queries: Iterable[str]) -> Iterator[ListedQuery]:
    """The queries of a command line. A folder gives all its files, in order."""
    for query in queries:
        if query == STANDARD_INPUT:
            yield ListedQuery(query, sys.stdin.buffer)
            continue
        is_folder = os.path.isdir(query) or (_is_url(query) and _is_prefix(query))
        listed = sorted(item.name for item in open_store(query).list()) if is_folder else []
        files = {f"{query.rstrip('/')}/{name}": name for name in listed if not is_marker(name)}
        # With nothing below it, the query stands for itself, and fails with its own name.
        for file, below in files.items() or [(query, None)]:
            yield ListedQuery(name_to_text(file), file, below)


def expand(folders: Sequence[str]) -> Iterator[tuple[str, AudioSource]]:
    """The name and source of each file of a user's own collection, where names can be trusted."""
    files = [one[:2] for one in list_queries(folders) if not (one.below and is_skipped(one.below))]
    return iter(files or [(name_to_text(folder), folder) for folder in folders])


def is_passed_over(source: AudioSource, name: str, limits: Limits = DEFAULT_LIMITS) -> bool:
    """Whether a file of a folder is a picture or a document. A file object has to be seekable."""
    with opened(source) as file, ExitStack() as stack:
        if not isinstance(file, str | bytes | os.PathLike):
            stack.callback(file.seek, start := file.tell())
        content, _ = document_or_audio(file, name)
        if content is not None and document.claims_to_be_a_hash(content):
            return False
        if not isinstance(file, str | bytes | os.PathLike):
            file.seek(start)
        return needs_no_hearing(file, name, limits)


def _is_url(source: object) -> bool:
    return isinstance(source, str) and source.startswith(_URL_SCHEMES)


def _is_prefix(url: str) -> bool:
    if url.endswith("/") or url.count("/") == 2:
        return True
    store, name = locate(url)
    try:
        store.stat(name)
    except NotFoundError:
        return True
    return False


def name_of(source: object) -> str:
    return name_to_text(os.fspath(source)) if isinstance(source, str | os.PathLike) else "audio"


@contextmanager
def opened(source: AudioSource) -> Iterator[AudioSource]:
    """The source as the decoder takes it: an object URL is opened, anything else is left alone."""
    if not (isinstance(source, _PATHS_AND_BYTES) or hasattr(source, "read")):
        raise UsageError(f"expected a path, a URL, bytes or a file, not {type(source).__name__}")
    if is_http(source):  # A backend may pass on what a stranger typed.
        raise AudioError(public_name(str(source)), "an http URL is not fetched here; download it")
    with ExitStack() as stack:
        if _is_url(source):
            store, name = locate(cast(str, source))
            source = stack.enter_context(store.open(name))
        yield source


def document_or_audio(source: AudioSource, name: str) -> tuple[bytes | None, AudioSource]:
    """The content of a hash document, or None and a source that still starts at the beginning."""
    if isinstance(source, bytes | bytearray | memoryview):
        return (
            bytes(source) if document.is_document(bytes(source[: document.HEAD_BYTES])) else None
        ), source
    if isinstance(source, str | os.PathLike):
        if not os.path.isfile(source):
            return None, source
        try:
            with open(source, "rb", buffering=0) as file:
                return document_or_audio(file, name)[0], source
        except PermissionError as error:
            raise AudioError(name, str(error.strerror)) from None
    if not source.seekable():
        head = source.read(document.HEAD_BYTES)
        source = file_of(chain([head], iter(partial(source.read, _CHUNK_BYTES), b"")))
    else:
        start, head = source.tell(), source.read(document.HEAD_BYTES)
        source.seek(start)
    return (
        _read_up_to(source, document.MAX_DOCUMENT_BYTES + 1) if document.is_document(head) else None
    ), source


def _read_up_to(stream: BinaryIO, limit: int) -> bytes:
    content = bytearray()
    while len(content) < limit and (more := stream.read(1 << 20)):
        content += more
    return bytes(content)


def file_of(chunks: Iterator[bytes]) -> BinaryIO:
    return cast(BinaryIO, io.BufferedReader(_ChunkReader(chunks)))


class _ChunkReader(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self._rest or next(self._chunks, b"")
        data, self._rest = chunk[: len(buffer)], chunk[len(buffer) :]
        buffer[: len(data)] = data
        return len(data)
