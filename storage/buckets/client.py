"""The few requests that a bucket store needs of a service, and how they are retried."""

from __future__ import annotations

import os
import random
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from typing import BinaryIO, Protocol, TypeVar

from earmark.schemas.errors import StoreError, UsageError
from earmark.storage.store import ObjectInfo

RETRIES = 10
TIMEOUT_SECONDS = 30
CONNECTIONS = 512
"""Kept open at most. The libraries keep 10, and warn of each that ingest's threads open beyond."""
WRITER_FIELD = "earmark-writer"
_DEFAULT_RETRY_SECONDS = 60

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Page:
    objects: list[ObjectInfo]
    """Named by their whole keys."""
    prefixes: list[str]
    next_token: str | None


class RequestError(Exception):
    """One request failed. `status` is None when no answer came."""

    def __init__(self, cause: object, *, status: int | None = None, passing: bool = False) -> None:
        super().__init__(" ".join(str(cause).split())[:400] or type(cause).__name__)
        self.status = status
        self.passing = passing or (
            status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
            or (status is not None and status >= 500 and status != HTTPStatus.NOT_IMPLEMENTED)
        )


class BucketClient(Protocol):
    """Each method tries once and raises `RequestError`."""

    def page(self, bucket: str, prefix: str, *, one_level: bool, token: str | None) -> Page: ...

    def head(self, bucket: str, key: str) -> tuple[ObjectInfo, str | None]:
        """The object, and the `writer` that it was uploaded with."""

    def fetch(
        self, bucket: str, key: str, sink: BinaryIO, *, span: range | None, version: str | None
    ) -> str | None:
        """Writes stored bytes to `sink` as they arrive, and returns their version if it is told."""

    def upload(self, bucket: str, key: str, data: BinaryIO, *, writer: str | None) -> None:
        """With a `writer`, only if the key is free, and the object records it."""

    def delete(self, bucket: str, key: str) -> None: ...


_clients: dict[tuple[str | None, ...], BucketClient] = {}
_clients_lock = threading.Lock()


def client_for(scheme: str) -> BucketClient:
    """This process's client, made on first use since the libraries are slow to import."""
    key = (scheme, os.getenv("STORAGE_EMULATOR_HOST" if scheme == "gs" else "AWS_ENDPOINT_URL"))
    with _clients_lock:
        if key not in _clients:
            _clients[key] = _connect(scheme)
        return _clients[key]


def _connect(scheme: str) -> BucketClient:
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
    # A child that kept them would read its parent's answers from the shared connections.
    global _clients_lock
    _clients_lock = threading.Lock()
    _clients.clear()


os.register_at_fork(after_in_child=_forget_clients)


def retried(attempt: Callable[[], _Result], progress: Callable[[], int] = lambda: 0) -> _Result:
    """Repeats `attempt` through passing failures. The count starts again when `progress` grows."""
    seconds = _retry_seconds()
    failures, furthest = 0, progress()
    while True:
        try:
            return attempt()
        except RequestError as error:
            if not error.passing:
                raise
            if progress() > furthest:
                failures, furthest = 0, progress()
            if failures == RETRIES:
                raise RequestError(f"gave up after {RETRIES} retries: {error}") from error
        time.sleep(seconds * 2.0 ** (failures - RETRIES) * random.uniform(0.5, 1.5))
        failures += 1


def _retry_seconds() -> float:
    text = os.getenv("EARMARK_RETRY_SECONDS") or _DEFAULT_RETRY_SECONDS
    try:
        if 0 <= float(text) <= 86400:
            return float(text)
    except ValueError:
        pass
    raise UsageError(f"EARMARK_RETRY_SECONDS is {text!r}: expected a number from 0 to 86400")
