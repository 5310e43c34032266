"""Beam's own Dataflow client and polling, against a loopback stand-in for the jobs API.

Nothing is staged or executed: the job exists from the start, and is in the states that a test says.
"""

import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from apache_beam.runners.dataflow import dataflow_runner
from apache_beam.runners.dataflow.internal import apiclient
from apache_beam.utils import retry
from google.api_core.exceptions import GoogleAPICallError
from google.cloud.dataflow_v1beta3 import Job, JobState

JOB = "2026-01-01-job"


class LoopbackRunner(dataflow_runner.DataflowRunner):
    def run_pipeline(self, pipeline, options, pipeline_proto=None):
        dataflow_runner.time = SimpleNamespace(sleep=lambda _: time.sleep(0.01), time=time.time)
        # As with Beam's `gcp` extra, under which it does not retry a 429.
        retry.GoogleAPICallError = GoogleAPICallError
        self.dataflow_client = apiclient.DataflowApplicationClient(options)
        job = Job(id=JOB, current_state=JobState.JOB_STATE_RUNNING)
        return dataflow_runner.DataflowPipelineResult(job, self, options)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        service = self.server.service
        if "/messages" in self.path:
            message = {"time": "2026-01-01T00:00:00Z", "messageImportance": "JOB_MESSAGE_ERROR"}
            messages = [{**message, "messageText": service.error}] if service.error else []
            return self._send(200, {"jobMessages": messages})
        service.polled.set()
        answer = service.answers.pop(0) if len(service.answers) > 1 else service.answers[0]
        answer = answer() if callable(answer) else answer
        if isinstance(answer, int):
            return self._send(answer, {"error": {"code": answer, "message": "Quota exceeded"}})
        return self._send(200, {"id": JOB, "currentState": f"JOB_STATE_{answer}"})

    def do_PUT(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.service.requested.append(Job.from_json(body).requested_state.name)
        self.server.service.answers[:] = ["CANCELLING"]
        self._send(200, {"id": JOB})

    def _send(self, status, record):
        self.send_response(status)
        self.send_header("Content-Length", len(body := json.dumps(record).encode()))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def dataflow_service():
    """`answers` are states, HTTP errors or functions that give one; the last is repeated."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.service = SimpleNamespace(
            answers=["RUNNING"],
            error=None,
            requested=[],
            polled=threading.Event(),
            options=[
                "--runner=support.dataflow.LoopbackRunner",
                f"--dataflow_endpoint=http://localhost:{server.server_port}",
                "--no_auth",
                "--project=p",
                "--region=r",
            ],
        )
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server.service
        server.shutdown()
