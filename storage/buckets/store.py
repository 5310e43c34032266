"""A prefix of a gs:// or s3:// bucket as an object store."""

import io
import os
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Any, BinaryIO

from earmark.schemas.errors import AlreadyExistsError, NotFoundError, StoreError
from earmark.storage.buckets import client
from earmark.storage.local import open_data, save
from earmark.storage.store import ArchivedObject, ObjectInfo, SeekableReader, name_to_text

_clients: dict[tuple[str | None, ...], client.BucketClient] = {}
_clients_lock = threading.Lock()

BLOCK_BYTES = 16 << 20
# Two, since some containers are read at an index and at the audio by turns.
_BLOCKS_KEPT = 2


def client_for(scheme: str) -> client.BucketClient:
    """This process's client, made on first use since the libraries are slow to import."""
    service = scheme, os.getenv("STORAGE_EMULATOR_HOST" if scheme == "gs" else "AWS_ENDPOINT_URL")
    with _clients_lock:
        if service not in _clients:
            _clients[service] = _connect(scheme)
        return _clients[service]


def _connect(scheme: str) -> client.BucketClient:
    if scheme == "gs":
        from earmark.storage.buckets.gcs import GcsClient

        return GcsClient()
    try:
        from earmark.storage.buckets.s3 import S3Client
    except ModuleNotFoundError as error:
        raise StoreError(
            f"s3:// needs {error.name}, which is missing: install Earmark's `s3` extra, "
            "or run `pip install boto3`"
        ) from None
    return S3Client()


def _forget_clients() -> None:
    # A forked child shares its parent's sockets, so their responses would get mixed up.
    global _clients_lock
    _clients_lock = threading.Lock()
    _clients.clear()


os.register_at_fork(after_in_child=_forget_clients)


@dataclass(frozen=True)
class BucketStore:
    scheme: str
    bucket: str
    root: str
    """Empty, or ending in `/`."""

    @property
    def url(self) -> str:
        return self.url_of("").rstrip("/")

    def url_of(self, name: str) -> str:
        return f"{self.scheme}://{self.bucket}/{self.root}{name}"

    def local_path(self, name: str) -> None:
        return None

    def list(self, prefix: str = "") -> Iterator[ObjectInfo]:
        for page in self._pages(prefix, one_level=False):
            yield from self._objects(page)

    def list_level(self, prefix: str = "") -> Iterator[ObjectInfo | str]:
        for page in self._pages(prefix, one_level=True):
            yield from self._objects(page)
            yield from (below.removeprefix(self.root) for below in page.prefixes)

    def _pages(self, prefix: str, *, one_level: bool) -> Iterator[client.Page]:
        folder = prefix[: prefix.rfind("/") + 1]
        if folder == prefix or not (
            self.scheme == "s3" and client.is_directory_bucket(self.bucket)
        ):
            yield from self._served_pages(prefix, one_level=one_level)
            return
        # Such a bucket lists only whole folders. Going by level spares the other sub-folders.
        start = self.root + prefix
        for page in self._served_pages(folder, one_level=True):
            objects = [info for info in page.objects if info.name.startswith(start)]
            folders = [below for below in page.prefixes if below.startswith(start)]
            yield replace(page, objects=objects, prefixes=folders)
            for below in () if one_level else folders:
                yield from self._served_pages(below.removeprefix(self.root), one_level=False)

    def _served_pages(self, prefix: str, *, one_level: bool) -> Iterator[client.Page]:
        token = None
        while True:
            with self._as_store_error("list", prefix):
                page = client.retried(partial(self._page, prefix, one_level, token))
            yield page
            if not (token := page.next_token):
                return

    def _objects(self, page: client.Page) -> Iterator[ObjectInfo]:
        for info in page.objects:
            # Consoles, mounts and Hadoop leave such objects to stand for folders.
            if not info.name.endswith(("/", "_$folder$")):
                yield replace(info, name=info.name.removeprefix(self.root))

    def stat(self, name: str) -> ObjectInfo:
        with self._as_store_error("read", name):
            return replace(client.retried(partial(self._head, name))[0], name=name)

    def read(self, name: str) -> bytes:
        with self.open(name) as file:
            return file.read()

    def open(self, name: str, *, version: str | None = None, size: int | None = None) -> BinaryIO:
        first = None
        if version is None or size is None:
            first, version, size = self._probe(name, version)
        fetch = partial(self._block, name, version, size)
        first = fetch(0) if first is None else first
        if len(first) == size:
            return io.BytesIO(first)
        return io.BufferedReader(_BlockReader(fetch, size, first), 1 << 16)

    def _probe(self, name: str, version: str | None) -> tuple[bytes | None, str, int]:
        """The first block, the version and the size, in one request if the object is small."""
        sink = io.BytesIO()
        seen = None
        # Fall back to `stat`: a broken download has no known version, an empty object no range.
        with self._as_store_error("read", name):
            try:
                seen = self._fetch(name, sink, range(BLOCK_BYTES), version)
            except client.RequestError as error:
                if error.status == HTTPStatus.NOT_FOUND and version is None:
                    raise
        if seen and sink.tell() < BLOCK_BYTES:
            return sink.getvalue(), seen, sink.tell()
        info = self.stat(name)
        if version not in (None, info.version):
            raise self._changed(name)
        usable = seen == info.version and sink.tell() == BLOCK_BYTES
        return sink.getvalue() if usable else None, info.version, info.size

    def _block(self, name: str, version: str, size: int, index: int) -> bytes:
        start, stop = index * BLOCK_BYTES, min(size, (index + 1) * BLOCK_BYTES)
        sink = io.BytesIO()

        def attempt() -> None:
            missing = range(start + sink.tell(), stop)
            if not missing:  # everything came, and then failed its checksum
                missing = range(start, stop)
                sink.truncate(sink.seek(0))
            # Only a request for the whole object is checked against the stored checksum.
            seen = self._fetch(name, sink, None if len(missing) == size else missing, version)
            if seen not in (None, version):
                raise self._changed(name)
            if sink.tell() != stop - start:
                raise client.RequestError(f"asked for {stop - start} bytes and got {sink.tell()}")

        with self._as_store_error("read", name):
            client.retried(attempt, progress=sink.tell)
        return sink.getvalue()

    def stream(self, name: str, sink: BinaryIO, *, size: int) -> None:
        """Writes the object as it arrives, and resumes where it is cut. It buffers nothing.

        It is pinned to no version, so this is for files whose size and checksum the caller knows.
        Of an object that is longer than `size`, one byte more is written.
        """

        def attempt() -> None:
            try:
                if missing := range(sink.tell(), size + 1):
                    self._fetch(name, sink, missing, None)
                if sink.tell() < size:
                    raise client.RequestError(f"got {sink.tell()} of {size} bytes", transient=True)
            except client.RequestError as error:
                if error.status != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:  # nothing is left
                    raise

        with self._as_store_error("read", name):
            client.retried(attempt, progress=sink.tell)

    def download(self, name: str, path: Path) -> None:
        with self.open(name) as source:
            save(source, path)

    def write(self, name: str, data: bytes | Path) -> None:
        with open_data(data) as source, self._as_store_error("write", name):
            client.retried(partial(self._upload, name, source, None))

    def create(self, name: str, data: bytes) -> None:
        writer = uuid.uuid4().hex
        attempts = 0

        def attempt() -> None:
            nonlocal attempts
            attempts += 1
            self._upload(name, io.BytesIO(data), writer)

        with self._as_store_error("write", name):
            try:
                client.retried(attempt)
            except client.RequestError as error:
                if error.status != HTTPStatus.PRECONDITION_FAILED:
                    raise
                # An earlier attempt may have landed, with only its response lost.
                if attempts == 1 or client.retried(partial(self._head, name))[1] != writer:
                    raise AlreadyExistsError(f"{self._shown(name)}: already exists") from None

    def delete(self, name: str) -> None:
        with suppress(NotFoundError), self._as_store_error("delete", name):
            client.retried(lambda: self._client.delete(self.bucket, self.root + name))

    @property
    def _client(self) -> client.BucketClient:
        return client_for(self.scheme)

    def _page(self, prefix: str, one_level: bool, token: str | None) -> client.Page:
        return self._client.page(self.bucket, self.root + prefix, one_level=one_level, token=token)

    def _head(self, name: str) -> tuple[ObjectInfo, str | None]:
        return self._client.head(self.bucket, self.root + name)

    def _fetch(
        self, name: str, sink: BinaryIO, span: range | None, version: str | None
    ) -> str | None:
        return self._client.fetch(self.bucket, self.root + name, sink, span=span, version=version)

    def _upload(self, name: str, data: BinaryIO, writer: str | None) -> None:
        self._client.upload(self.bucket, self.root + name, data, writer=writer)

    def _shown(self, name: str) -> str:
        return name_to_text(self.url_of(name))

    def _changed(self, name: str) -> NotFoundError:
        return NotFoundError(f"{self._shown(name)}: changed while it was being read")

    @contextmanager
    def _as_store_error(self, action: str, name: str) -> Iterator[None]:
        shown = self._shown(name)
        try:
            self.url_of(name).encode()
            yield
        except UnicodeEncodeError:
            kind = NotFoundError if action in ("read", "delete") else StoreError
            raise kind(f"{shown}: a name in a bucket has to be UTF-8") from None
        except client.ArchivedRequestError as error:
            raise ArchivedObject(
                f"{shown}: is archived, and cannot be read until it is restored "
                "(see `aws s3api restore-object`)"
            ) from error
        except client.RequestError as error:
            if error.status == HTTPStatus.PRECONDITION_FAILED and action == "read":
                raise self._changed(name) from error
            if error.status != HTTPStatus.NOT_FOUND:
                raise StoreError(f"{shown}: cannot {action}: {error}") from error
            if action in ("read", "delete"):
                raise NotFoundError(f"{shown}: no such object, or no such bucket") from error
            raise StoreError(f"{shown}: cannot {action}: no such bucket") from error


class _BlockReader(SeekableReader):
    """A seekable file over blocks. While one is read in sequence, the next is on its way."""

    def __init__(self, fetch: Callable[[int], bytes], size: int, first: bytes) -> None:
        self._fetch = fetch
        super().__init__(size)
        self._blocks = {0: first}  # the most recently used is last
        self._ahead: dict[int, Future[bytes]] = {}
        self._fetch_ahead(1)

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        index, offset = divmod(self._position, BLOCK_BYTES)
        block = self._blocks[index] = self._blocks.pop(index, b"") or self._load(index)
        piece = memoryview(block)[offset : offset + len(buffer)]
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)

    def _load(self, index: int) -> bytes:
        in_sequence = index - 1 in self._blocks
        if len(self._blocks) == _BLOCKS_KEPT:
            del self._blocks[next(iter(self._blocks))]
        block = self._ahead.pop(index).result() if index in self._ahead else self._fetch(index)
        if in_sequence:
            self._fetch_ahead(index + 1)
        return block

    def _fetch_ahead(self, index: int) -> None:
        if index * BLOCK_BYTES >= self._size or index in self._blocks or index in self._ahead:
            return
        coming: Future[bytes] = Future()
        self._ahead = {index: coming}

        def fetch() -> None:
            try:
                coming.set_result(self._fetch(index))
            except Exception as error:  # noqa: BLE001
                coming.set_exception(error)

        threading.Thread(target=fetch, name="earmark-read-ahead", daemon=True).start()

    def close(self) -> None:
        self._blocks.clear()
        self._ahead.clear()
        super().close()
