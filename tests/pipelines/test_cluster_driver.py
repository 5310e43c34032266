"""The driver of a job on a cluster, with Beam's real Dataflow polling."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

from earmark.catalog.upkeep.status import status
from earmark.pipelines.runtime import runner
from earmark.schemas.errors import EarmarkError, InputError
from earmark.storage.store import ArchivedObject
from support.command import EARMARK
from support.dataflow import JOB, dataflow_service


@pytest.fixture
def service(monkeypatch):
    monkeypatch.setattr(runner, "_POLL_SECONDS", 0.01)
    with dataflow_service() as running:
        yield running


def deliver_then(night, state):
    """An answer of the service, before which the job's last step has recorded its success."""

    def finish():
        (lease,) = (night.catalog / "runs").glob("*.json")
        result = lease.with_name(f"{lease.stem}-job.result")
        result.write_text('{"snapshot": 2, "added": 5, "warnings": []}')
        return state

    return finish


def test_failed_polls_cost_neither_the_job_nor_its_lease(service, night, capfd, caplog):
    finish = deliver_then(night, "DONE")
    service.answers = [429, "RUNNING", "RUNNING", 429, "RUNNING", 429, 429, 429, "RUNNING", finish]
    assert night.ingest(beam_options=service.options).added == 5
    assert not service.requested and "Traceback" not in capfd.readouterr().err
    assert "asking for the job's status failed" in caplog.text


def test_a_late_bundle_that_fails_the_job_does_not_undo_its_success(service, night):
    service.error = "earmark.schemas.errors.NotFoundError: staged: no such object"
    service.answers = ["RUNNING", deliver_then(night, "RUNNING"), "FAILED"]
    assert night.ingest(beam_options=service.options).added == 5


def test_a_job_that_someone_cancels_is_named_with_its_state(service, night):
    service.answers = ["RUNNING", "RUNNING", "CANCELLED"]
    with pytest.raises(EarmarkError, match=f"^the Beam job {JOB} ended as CANCELLED$"):
        night.ingest(beam_options=service.options)


@pytest.mark.parametrize(
    ("last_line", "kind", "cause"),
    [
        ("earmark.schemas.errors.InputError: no key [while running 'A/B']", InputError, "no key"),
        ("earmark.storage.store.ArchivedObject: x [while running 'A/B']", ArchivedObject, "x"),
        ("The worker lost contact.", EarmarkError, "The worker lost contact."),
    ],
)
def test_a_failed_job_gives_its_cause_and_state(service, night, last_line, kind, cause):
    service.error = f"Traceback (most recent call last):\n  File 'x.py'\n{last_line}\n"
    service.answers = ["RUNNING", "RUNNING", "FAILED"]
    with pytest.raises(kind) as raised:
        night.ingest(beam_options=service.options)
    assert str(raised.value) == f"{cause} (the Beam job {JOB} ended as FAILED)"


@pytest.mark.parametrize("recovers", [True, False])
def test_a_driver_that_gives_up_cancels(service, night, monkeypatch, recovers):
    real = runner._cancel

    def cancel(job):
        service.answers = [*[429] * 8, "RUNNING"] if recovers else [429]
        return real(job)

    monkeypatch.setattr(runner, "_cancel", cancel)
    monkeypatch.setattr(runner, "_PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr(runner, "_CANCEL_PAUSE_SECONDS", 0.01)
    monkeypatch.setattr(runner, "_CANCEL_SECONDS", 60 if recovers else 0.2)
    service.answers = [429]
    outcome = "is CANCELLING" if recovers else "may still be running"
    with pytest.raises(EarmarkError, match=f"Quota exceeded.*{JOB} .*gave no status.*{outcome}"):
        night.ingest(beam_options=service.options)
    assert service.requested == ["JOB_STATE_CANCELLED"] * recovers
    assert status(night.catalog).running == ()


def test_sigterm_cancels_the_job_and_ends_the_lease(service, night):
    with subprocess.Popen(
        [*EARMARK, "ingest", night.source, night.catalog, "--", *service.options],
        env={**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])},
        stderr=subprocess.PIPE,
        text=True,
    ) as driver:
        try:
            assert service.polled.wait(120)
            driver.send_signal(signal.SIGTERM)
            _, errors = driver.communicate(timeout=60)
        finally:
            driver.kill()
    assert driver.returncode == 143 and service.requested == ["JOB_STATE_CANCELLED"]
    assert f"{JOB} was told to cancel, and is CANCELLING" in errors and "Traceback" not in errors
    assert not list((night.catalog / "runs").iterdir())
