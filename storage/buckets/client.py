"""The few requests that a bucket store needs of a service, and how they are retried."""

import os
import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from typing import BinaryIO, Protocol, TypeVar

from earmark.schemas.errors import UsageError
from earmark.storage.store import ObjectInfo

RETRIES = 10
TIMEOUT_SECONDS = 30
CONNECTIONS = 512
"""The pool size. The libraries default to 10, and log a warning for each connection beyond."""
WRITER_FIELD = "earmark-writer"
_DEFAULT_RETRY_SECONDS = 60

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Page:
    objects: list[ObjectInfo]
    """With their full names in the bucket."""
    prefixes: list[str]
    next_token: str | None


class RequestError(Exception):
    """One request failed. `status` is None when no answer came."""

    def __init__(
        self, cause: object, *, status: int | None = None, transient: bool = False
    ) -> None:
        super().__init__(" ".join(str(cause).split())[:400] or type(cause).__name__)
        self.status = status
        self.transient = transient or (
            status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
            or (status is not None and status >= 500 and status != HTTPStatus.NOT_IMPLEMENTED)
        )


class ArchivedRequestError(RequestError):
    """The service refused a read because the object is archived."""


class BucketClient(Protocol):
    """Each method tries once and raises `RequestError`."""

    def page(self, bucket: str, prefix: str, *, one_level: bool, token: str | None) -> Page: ...

    def head(self, bucket: str, name: str) -> tuple[ObjectInfo, str | None]:
        """The object, and the `writer` that it was uploaded with."""

    def fetch(
        self, bucket: str, name: str, sink: BinaryIO, *, span: range | None, version: str | None
    ) -> str | None:
        """Writes stored bytes to `sink` as they arrive. Returns their version, if known."""

    def upload(self, bucket: str, name: str, data: BinaryIO, *, writer: str | None) -> None:
        """With a `writer`, only if the name is free, and the object records it."""

    def delete(self, bucket: str, name: str) -> None: ...


def is_directory_bucket(bucket: str) -> bool:
    """S3 reserves these endings for directory buckets and their access points."""
    return bucket.endswith(("--x-s3", "--xa-s3"))


def retried(attempt: Callable[[], _Result], progress: Callable[[], int] = lambda: 0) -> _Result:
    """Repeats `attempt` on transient failures. The count starts again when `progress` grows."""
    seconds = _retry_seconds()
    failures, furthest = 0, progress()
    while True:
        try:
            return attempt()
        except RequestError as error:
            if not error.transient:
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
