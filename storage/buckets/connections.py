"""One client per service and process."""

from __future__ import annotations

import os
import threading

from earmark.schemas.errors import StoreError
from earmark.storage.buckets.client import BucketClient

_clients: dict[tuple[str | None, ...], BucketClient] = {}
_clients_lock = threading.Lock()


def client_for(scheme: str) -> BucketClient:
    """This process's client, made on first use since the libraries are slow to import."""
    service = scheme, os.getenv("STORAGE_EMULATOR_HOST" if scheme == "gs" else "AWS_ENDPOINT_URL")
    with _clients_lock:
        if service not in _clients:
            _clients[service] = _connect(scheme)
        return _clients[service]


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
    # A forked child shares its parent's sockets, so their responses would get mixed up.
    global _clients_lock
    _clients_lock = threading.Lock()
    _clients.clear()


os.register_at_fork(after_in_child=_forget_clients)
