"""Google Cloud Storage requests. Import this only when a gs:// location is used."""

import http.client
import os
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any, BinaryIO

import requests
import urllib3
from google.api_core.exceptions import GoogleAPICallError
from google.auth.exceptions import DefaultCredentialsError, GoogleAuthError, TransportError
from google.cloud.storage import Client
from google.cloud.storage.exceptions import DataCorruption

from earmark.storage.buckets import client
from earmark.storage.store import ObjectInfo

_LISTED_FIELDS = "items(name,size,generation,updated),prefixes,nextPageToken"
_UPLOAD_CHUNK_BYTES = 8 << 20
_ONCE = {"retry": None, "timeout": client.TIMEOUT_SECONDS}
_TRANSIENT = (
    ConnectionError,
    DataCorruption,
    TimeoutError,
    TransportError,
    http.client.HTTPException,
    requests.ConnectionError,
    requests.Timeout,
    requests.exceptions.ChunkedEncodingError,
    urllib3.exceptions.HTTPError,
)


class GcsClient:
    def __init__(self) -> None:
        with _as_request_error():
            self._client = Client(project=None)  # objects need no project
            for adapter in self._client._http.adapters.values():
                adapter.init_poolmanager(requests.adapters.DEFAULT_POOLSIZE, client.CONNECTIONS)

    def _bucket(self, bucket: str) -> Any:
        return self._client.bucket(bucket, os.getenv("EARMARK_BILLING_PROJECT") or None)

    def _blob(self, bucket: str, name: str) -> Any:
        return self._bucket(bucket).blob(name)

    def page(self, bucket: str, prefix: str, *, one_level: bool, token: str | None) -> client.Page:
        with _as_request_error():
            listing = self._client.list_blobs(
                self._bucket(bucket),
                prefix=prefix,
                delimiter="/" if one_level else None,
                page_token=token,
                fields=_LISTED_FIELDS,
                **_ONCE,
            )
            page = next(listing.pages)
            return client.Page(list(map(_info, page)), list(page.prefixes), listing.next_page_token)

    def head(self, bucket: str, name: str) -> tuple[ObjectInfo, str | None]:
        blob = self._blob(bucket, name)
        with _as_request_error():
            blob.reload(**_ONCE)
        return _info(blob), (blob.metadata or {}).get(client.WRITER_FIELD)

    def fetch(
        self, bucket: str, name: str, sink: BinaryIO, *, span: range | None, version: str | None
    ) -> str | None:
        blob = self._blob(bucket, name)
        with _as_request_error():
            blob.download_to_file(
                sink,
                start=span.start if span else None,
                end=span.stop - 1 if span else None,
                raw_download=True,
                if_generation_match=None if version is None else int(version),
                **_ONCE,
            )
        return None if blob.generation is None else str(blob.generation)

    def upload(self, bucket: str, name: str, data: BinaryIO, *, writer: str | None) -> None:
        blob = self._blob(bucket, name)
        blob.chunk_size = _UPLOAD_CHUNK_BYTES
        if writer:
            blob.metadata = {client.WRITER_FIELD: writer}
        with _as_request_error():
            blob.upload_from_file(
                data,
                size=data.seek(0, os.SEEK_END),
                rewind=True,
                if_generation_match=0 if writer else None,
                retry=None,
                timeout=4 * client.TIMEOUT_SECONDS,  # it has to cover sending a whole chunk
            )

    def delete(self, bucket: str, name: str) -> None:
        with _as_request_error():
            self._blob(bucket, name).delete(**_ONCE)


def _info(blob: Any) -> ObjectInfo:
    return ObjectInfo(blob.name, blob.size, str(blob.generation), blob.updated.timestamp())


def _is_lost_session(error: Any) -> bool:
    """Whether the service has dropped a resumable upload, which then has to start over.

    Only its chunks are sent by PUT. A 404 to any other request means no such bucket or object.
    """
    if error.code == HTTPStatus.NOT_FOUND:
        return error.response is not None and error.response.request.method == "PUT"
    return bool(error.code == HTTPStatus.GONE)


@contextmanager
def _as_request_error() -> Iterator[None]:
    try:
        yield
    except GoogleAPICallError as error:
        raise client.RequestError(
            error, status=error.code, transient=_is_lost_session(error)
        ) from error
    except _TRANSIENT as error:
        raise client.RequestError(error, transient=True) from error
    except DefaultCredentialsError as error:
        raise client.RequestError(
            "no usable Google credentials: set GOOGLE_APPLICATION_CREDENTIALS, or run "
            f"`gcloud auth application-default login` ({error})"
        ) from error
    except (GoogleAuthError, OSError, ValueError) as error:
        raise client.RequestError(error, transient=getattr(error, "retryable", False)) from error
