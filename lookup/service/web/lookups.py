"""From a request to a worker, and from the worker's reply to the answer.

The policy is applied here and not in the workers, so that it changes for all of them at once.
"""

from __future__ import annotations

import asyncio
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from starlette.requests import Request
from starlette.responses import Response

from earmark.lookup.filter.policy import IdentifiedPolicy
from earmark.lookup.filter.verdict import decide, unreadable
from earmark.lookup.service.refusal import Refusal
from earmark.lookup.service.supervisor import Supervisor
from earmark.lookup.service.web.request_log import entry_of, respond
from earmark.lookup.service.web.uploads import receive_upload, unless_abandoned
from earmark.lookup.service.worker import Job
from earmark.schemas.results import Identification
from earmark.storage.names import name_to_text

_UNNAMED = "upload"


class Lookups:
    """Passes requests to the workers, and refuses those beyond `max_requests`."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor, self._limits = supervisor, supervisor.setup.limits
        self._in_progress = 0
        supervisor.metrics.in_progress.set_function(lambda: self._in_progress)

    @contextmanager
    def acquire_slot(self) -> Iterator[None]:
        if self._in_progress >= self._limits.max_requests:
            raise Refusal(429, f"busy with the limit of {self._in_progress} requests at once")
        self._in_progress += 1
        try:
            yield
        finally:
            self._in_progress -= 1

    async def track(self, request: Request, track_id: str) -> Response:
        with self.acquire_slot():
            status, _, body = await self._supervisor.answer(Job("track", track_id))
        return respond(request.scope, json.loads(unless_refused(status, body)))

    async def excerpt(self, request: Request, job: Job) -> Response:
        with self.acquire_slot():
            async with receive_upload(request, self._limits) as (file, _):
                status, _, body = await self._supervisor.answer(job, file)
        return Response(unless_refused(status, body), media_type="audio/wav")

    async def search(self, request: Request, job: Job) -> Response:
        supervisor, rules = self._supervisor, self._supervisor.policy.current
        kept: dict[str, str | None] = {}
        try:
            if part := supervisor.setup.part:
                cause = f"this node holds only part {part} of the catalog"
                raise Refusal(421, f"{cause}; ask the front, `earmark serve --node URL ...`")
            with self.acquire_slot():
                async with receive_upload(request, self._limits) as (file, file_name):
                    # Many forms call their file the same, so that name cannot be an id.
                    upload_id = job.name or entry_of(request.scope).id
                    job = replace(job, name=job.name or file_name or _UNNAMED)
                    rules = supervisor.policy.current  # An upload can take minutes.
                    answering = supervisor.answer(_as_ruled(job, rules), file)
                    status, outcome, body = await unless_abandoned(request, answering)
                    answer = json.loads(body if status == 422 else unless_refused(status, body))
                    if supervisor.setup.keep and status == 200:
                        checked = answer["snapshot"]
                        failure = await supervisor.keep(file, upload_id, checked, job.context)
                        kept = {"kept": None if failure else upload_id, "keep_error": failure}
        except Refusal as refusal:
            return respond(
                request.scope, _unchecked(job, refusal, rules), refusal.status, refusal.headers
            )
        if job.action == "filter":
            answer = await asyncio.to_thread(_decided, job, answer, rules)
            outcome = answer["decision"]
        supervisor.metrics.answers.labels(job.action, outcome).inc()
        catalog = name_to_text(supervisor.setup.location)
        return respond(request.scope, {**answer, **kept, "catalog": catalog}, status)


def unless_refused(status: int, body: bytes) -> bytes:
    if status != 200:
        problem = json.loads(body)
        raise Refusal(status, problem["error"], problem.get("code"))
    return body


def _as_ruled(job: Job, rules: IdentifiedPolicy) -> Job:
    if job.action != "filter":
        return job
    return replace(job, effort=rules.policy.effort, false_match_rate=rules.policy.false_match_rate)


def _decided(job: Job, answer: dict[str, Any], rules: IdentifiedPolicy) -> dict[str, Any]:
    if "error" in answer:
        verdict = unreadable(answer["query"], answer["error"], rules.policy, job.context)
    else:
        verdict = decide(Identification.from_json(answer), rules.policy, job.context)
    return {**answer, **verdict.to_json(), "policy": rules.digest}


def _unchecked(job: Job, refusal: Refusal, rules: IdentifiedPolicy) -> dict[str, Any]:
    """The same object as for an unreadable file, so a client that skips the status is safe."""
    name = job.name or _UNNAMED
    answer = {"query": name, "matches": [], "error": f"{name}: {refusal}", "code": refusal.code}
    if job.action != "filter":
        return answer
    return {**_decided(job, answer, rules), "reason": f"not checked: {refusal}"}
