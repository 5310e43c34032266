"""From a path or URL to its store."""

import os
import re
from urllib.parse import unquote

from earmark.schemas.errors import UsageError
from earmark.storage.buckets.store import BucketStore
from earmark.storage.local import LocalStore
from earmark.storage.store import Store, from_system

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://([^/]*)(/.*)?", re.DOTALL)


def open_store(location: str | os.PathLike[str]) -> Store:
    """The store at a folder, or at a file://, gs:// or s3:// URL. Nothing is contacted yet."""
    return _store(*_parse(os.fspath(location)))


def locate(uri: str | os.PathLike[str]) -> tuple[Store, str]:
    """The store that holds one object, and the object's name in it."""
    scheme, bucket, path = _parse(os.fspath(uri))
    folder, name = os.path.split(path) if scheme == "file" else ("", path)
    if name in ("", ".", "..") or name.endswith("/"):
        raise UsageError(f"{uri}: names a folder, not one object")
    return _store(scheme, bucket, folder), from_system(name) if scheme == "file" else name


def _parse(location: str) -> tuple[str, str, str]:
    """The scheme, the bucket, and the path in it or on disk."""
    if not location:
        raise UsageError("a location is empty: give a folder, or a gs:// or s3:// URL")
    url = _URL.fullmatch(location)
    if url is None:
        if location.startswith(("gs:/", "s3:/")):  # what `Path` makes of a URL
            raise UsageError(f"{location}: a URL has two slashes after the colon")
        return "file", "", location
    scheme, host, path = url[1].lower(), url[2], url[3] or "/"
    if scheme == "file":
        if host not in ("", "localhost"):
            raise UsageError(f"{location}: a file URL has three slashes, as in file:///music")
        return scheme, "", unquote(path, errors="surrogateescape")
    if scheme not in ("gs", "s3"):
        raise UsageError(f"{location}: {scheme}:// is not supported; use a path, gs:// or s3://")
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]*", host):
        raise UsageError(f"{location}: expected a bucket's name after {scheme}://")
    return scheme, host, path[1:]


def _store(scheme: str, bucket: str, path: str) -> Store:
    if scheme == "file":
        return LocalStore.at(path)
    folder = path.rstrip("/")
    return BucketStore(scheme, bucket, folder and folder + "/")


def is_http(source: object) -> bool:
    return isinstance(source, str) and source.lower().startswith(("http://", "https://"))


def public_name(url: str) -> str:
    """The URL without its password or query, for messages."""
    return re.sub(r"(?<=//)[^/]*@|[?#].*", "", url)
