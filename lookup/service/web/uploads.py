"""Receiving an upload, as a raw body or a form, within the limits."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Coroutine
from contextlib import aclosing, asynccontextmanager
from tempfile import SpooledTemporaryFile
from typing import Any, BinaryIO, TypeVar

from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import ClientDisconnect, Request

from earmark.lookup.service.refusal import Refusal
from earmark.lookup.service.settings import ServiceLimits

Result = TypeVar("Result")
MAX_NAME_CHARACTERS = 1024
_IN_MEMORY_BYTES = 1 << 20
_SLOWEST_BYTES_A_SECOND = 4000
_MAX_FORM_FIELDS = 16
_MAX_FIELD_BYTES = 1 << 16


@asynccontextmanager
async def receive_upload(
    request: Request, limits: ServiceLimits
) -> AsyncIterator[tuple[BinaryIO, str | None]]:
    """The upload's content, and its file name if a form gave one. The name is only a label."""
    if int(request.headers.get("content-length", 0)) > limits.max_bytes:
        raise _too_large(limits)
    is_form = request.headers.get("content-type", "").lower().startswith("multipart/form-data")
    try:
        async with aclosing(_chunks(request, limits)) as chunks:
            upload = await (_from_form(request, chunks) if is_form else _from_body(chunks))
    except ClientDisconnect:
        raise Refusal(400, "the upload was cut off") from None
    except OSError as error:
        raise Refusal(503, f"cannot store the upload: {error.strerror}") from None
    with upload.file:
        yield upload.file, upload.filename and upload.filename[:MAX_NAME_CHARACTERS]


async def unless_abandoned(request: Request, work: Coroutine[Any, Any, Result]) -> Result:
    """Cancels the work if the client goes. The request's body has to have been read."""
    working, gone = asyncio.create_task(work), asyncio.ensure_future(request.receive())
    try:
        await asyncio.wait((working, gone), return_when=asyncio.FIRST_COMPLETED)
    finally:
        gone.cancel()
        is_abandoned = working.cancel()
    if is_abandoned:
        await asyncio.gather(working, return_exceptions=True)
        raise Refusal(400, "the client went away before the answer")
    return working.result()


async def _chunks(request: Request, limits: ServiceLimits) -> AsyncGenerator[bytes, None]:
    """The body. Each byte extends the deadline a little, so a very slow upload times out."""
    loop, stream, size = asyncio.get_running_loop(), request.stream(), 0
    deadline = loop.time() + limits.timeout_seconds
    while True:
        try:
            async with asyncio.timeout_at(deadline):
                chunk = await anext(stream, None)
        except TimeoutError:
            raise Refusal(408, "the upload stalled") from None
        if chunk is None:
            return
        if (size := size + len(chunk)) > limits.max_bytes:
            raise _too_large(limits)
        deadline = min(
            deadline + len(chunk) / _SLOWEST_BYTES_A_SECOND, loop.time() + limits.timeout_seconds
        )
        yield chunk


async def _from_body(chunks: AsyncGenerator[bytes, None]) -> UploadFile:
    upload = UploadFile(SpooledTemporaryFile(_IN_MEMORY_BYTES))  # type: ignore[arg-type]  # noqa: SIM115
    try:
        async for chunk in chunks:
            await upload.write(chunk)
    except BaseException:
        upload.file.close()
        raise
    return upload


async def _from_form(request: Request, chunks: AsyncGenerator[bytes, None]) -> UploadFile:
    parser = MultiPartParser(
        request.headers,
        chunks,
        max_files=1,
        max_fields=_MAX_FORM_FIELDS,
        max_part_size=_MAX_FIELD_BYTES,
    )
    try:
        form = await parser.parse()
    except (MultiPartException, ValueError) as error:
        raise Refusal(400, f"unreadable form: {error}") from None
    for _, value in form.multi_items():
        if isinstance(value, UploadFile):
            return value
    raise Refusal(422, "the form holds no file", "no_file")


def _too_large(limits: ServiceLimits) -> Refusal:
    return Refusal(413, f"larger than the limit of {limits.max_bytes:,} bytes")
