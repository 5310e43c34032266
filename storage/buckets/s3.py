"""S3 requests. Import this only when an s3:// location is used: boto3 is an extra."""

import base64
import hashlib
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, BinaryIO
from urllib.parse import urlsplit

import boto3
import botocore.session
import urllib3
from botocore import exceptions
from botocore.config import Config
from botocore.parsers import ResponseParserError

from earmark.schemas.errors import UsageError
from earmark.storage.buckets import client
from earmark.storage.store import ObjectInfo

_SETTINGS = ("request_checksum_calculation", "response_checksum_validation")
_AMAZON_DOMAINS = (".amazonaws.com", ".amazonaws.com.cn")
_CHUNK_BYTES = 1 << 16
_md5 = partial(hashlib.md5, usedforsecurity=False)

# These come with a 400 or a 409, but are worth retrying.
_TRANSIENT_CODES = {"BadDigest", "ConditionalRequestConflict", "IncompleteBody", "RequestTimeout"}
_TRANSIENT = (
    ResponseParserError,
    exceptions.ConnectionError,
    exceptions.CredentialRetrievalError,
    exceptions.FlexibleChecksumError,
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
    urllib3.exceptions.HTTPError,
)


# Checking transfers to and from services that speak S3's protocol but lack its newer checksums.
# Since 1.36, boto3 sends a CRC with each upload and asks for one with each download. Several such
# services refuse those headers, so they get the older checks by MD5.
def checksum_settings(endpoint: str, profile: Mapping[str, object]) -> dict[str, str]:
    """What to change in boto3's configuration. A setting that the user has made stays."""
    if (urlsplit(endpoint).hostname or "").endswith(_AMAZON_DOMAINS):
        return {}
    return {
        name: "when_required"
        for name in _SETTINGS
        if not os.getenv(f"AWS_{name.upper()}") and name not in profile
    }


def content_md5(data: BinaryIO) -> str:
    data.seek(0)
    digest = _md5()
    while chunk := data.read(_CHUNK_BYTES):
        digest.update(chunk)
    return base64.b64encode(digest.digest()).decode()


class EtagCheck:
    """Checks whole downloads against their ETag, which is usually the MD5 of the content.

    Nothing promises that. A download that differs from its ETag twice in the same way was not
    damaged in transit, and shows that its bucket's ETags are something else.
    """

    def __init__(self) -> None:
        self._mismatches: set[str] = set()
        self._unchecked_buckets: set[str] = set()

    def copy(self, body: BinaryIO, sink: BinaryIO, bucket: str, etag: str) -> None:
        checked = bucket not in self._unchecked_buckets and re.fullmatch("[0-9a-f]{32}", etag)
        digest = _md5()
        while chunk := body.read(_CHUNK_BYTES):
            sink.write(chunk)
            if checked:
                digest.update(chunk)
        if not checked or (found := digest.hexdigest()) == etag:
            return
        if found not in self._mismatches:
            self._mismatches.add(found)
            raise client.RequestError("the download differs from its ETag", transient=True)
        self._unchecked_buckets.add(bucket)


class S3Client:
    def __init__(self) -> None:
        config = Config(
            max_pool_connections=client.CONNECTIONS,
            retries={"total_max_attempts": 1},
            connect_timeout=client.TIMEOUT_SECONDS,
            read_timeout=client.TIMEOUT_SECONDS,
        )
        with _as_request_error():
            session = botocore.session.get_session()
            connect = boto3.Session(botocore_session=session).client
            self._client = connect("s3", config=config)
            # Only a client can say which endpoint all of boto3's settings come to.
            endpoint, profile = self._client.meta.endpoint_url, session.get_scoped_config()
            if settings := checksum_settings(endpoint, profile):
                self._client = connect("s3", config=config.merge(Config(**settings)))
        chosen = self._client.meta.config
        self._sends_md5 = chosen.request_checksum_calculation == "when_required"
        asks_for_crc = chosen.response_checksum_validation == "when_supported"
        self._etags = None if asks_for_crc else EtagCheck()

    def _request(self, operation: str, bucket: str, **parameters: Any) -> Any:
        payer = {"RequestPayer": "requester"} if _requester_pays() else {}
        return getattr(self._client, operation)(Bucket=bucket, **payer, **parameters)

    def page(self, bucket: str, prefix: str, *, one_level: bool, token: str | None) -> client.Page:
        options = _non_empty(Delimiter="/" if one_level else None, ContinuationToken=token)
        with _as_request_error():
            page = self._request("list_objects_v2", bucket, Prefix=prefix, **options)
        if page.get("IsTruncated") and not page.get("NextContinuationToken"):
            raise client.RequestError(
                "the service cut the listing short and gave no way to continue"
            )
        return client.Page(
            [_info(item["Key"], item["Size"], item) for item in page.get("Contents", ())],
            [item["Prefix"] for item in page.get("CommonPrefixes", ())],
            page.get("NextContinuationToken"),
        )

    def head(self, bucket: str, name: str) -> tuple[ObjectInfo, str | None]:
        with _as_request_error():
            head = self._request("head_object", bucket, Key=name)
        metadata = {field.lower(): value for field, value in head["Metadata"].items()}
        return _info(name, head["ContentLength"], head), metadata.get(client.WRITER_FIELD)

    def fetch(
        self, bucket: str, name: str, sink: BinaryIO, *, span: range | None, version: str | None
    ) -> str | None:
        options = _non_empty(
            Range=f"bytes={span.start}-{span.stop - 1}" if span else None,
            IfMatch=version and f'"{version}"',
        )
        with _as_request_error():
            response = self._request("get_object", bucket, Key=name, **options)
            with closing(response["Body"]) as body:
                if self._etags and span is None:
                    self._etags.copy(body, sink, bucket, _version(response))
                else:
                    shutil.copyfileobj(body, sink)
        return _version(response)

    def upload(self, bucket: str, name: str, data: BinaryIO, *, writer: str | None) -> None:
        options = {"IfNoneMatch": "*", "Metadata": {client.WRITER_FIELD: writer}} if writer else {}
        with _as_request_error():
            if self._sends_md5 and not client.is_directory_bucket(bucket):  # which takes no MD5
                options["ContentMD5"] = content_md5(data)
            data.seek(0)
            self._request("put_object", bucket, Key=name, Body=data, **options)

    def delete(self, bucket: str, name: str) -> None:
        with _as_request_error():
            self._request("delete_object", bucket, Key=name)


def _requester_pays() -> bool:
    text = os.getenv("EARMARK_REQUESTER_PAYS") or "0"
    if text not in ("0", "1"):
        raise UsageError(f"EARMARK_REQUESTER_PAYS is {text!r}: expected 1 or 0")
    return text == "1"


def _non_empty(**options: str | None) -> dict[str, str]:
    return {name: value for name, value in options.items() if value}


def _version(fields: dict[str, Any]) -> str:
    return str(fields["ETag"]).strip('"')


def _info(name: str, size: int, fields: dict[str, Any]) -> ObjectInfo:
    return ObjectInfo(name, size, _version(fields), fields["LastModified"].timestamp())


@contextmanager
def _as_request_error() -> Iterator[None]:
    try:
        yield
    except exceptions.ClientError as error:
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        code = error.response.get("Error", {}).get("Code")
        kind = client.ArchivedRequestError if code == "InvalidObjectState" else client.RequestError
        raise kind(error, status=status, transient=code in _TRANSIENT_CODES) from error
    except _TRANSIENT as error:
        raise client.RequestError(error, transient=True) from error
    except exceptions.NoCredentialsError as error:
        raise client.RequestError(
            "no AWS credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
        ) from error
    except UsageError:  # also a ValueError
        raise
    except (exceptions.BotoCoreError, OSError, ValueError) as error:
        raise client.RequestError(error) from error
