"""The service goes on through new snapshots, damage, crashes and stalls."""

import gzip
import os
import resource
import signal
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from earmark.catalog.upkeep.gc import gc
from earmark.catalog.upkeep.rollback import rollback
from earmark.catalog.upkeep.takedowns import remove
from support.serving import damage_newest, eventually, file_of, music, serving

# Loaded by the service's processes. It stands in for a fault in the decoder's C code.
FAULTY_DECODER = """
import os, signal, sys, time

if sys.argv[0] == "-c" and "earmark.isolation.child" in sys.orig_argv[2]:
    from earmark.hashing.audio.upload import Upload

    sounds = Upload.sounds

    def faulty(self):
        if self._allowance.name == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        if self._allowance.name == "stall":
            time.sleep(600)
        if self._allowance.name == "slow":
            time.sleep(0.5)
        if self._allowance.name == "greedy":
            bytearray(3_000_000_000)
        return sounds(self)

    Upload.sounds = faulty
"""
SHORT_QUEUE = """
if "serve" in sys.orig_argv:
    from earmark.lookup.service.supervisor import Supervisor

    Supervisor._queue_seconds = 1
"""


@pytest.fixture(scope="module")
def clip():
    return file_of(music("one.wav", 10, 3))


@pytest.fixture
def faulty_decoder(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(FAULTY_DECODER)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)


@contextmanager
def traffic(service, clip):
    """Yields the list of answers, which grows meanwhile."""
    answers, stop = [], threading.Event()

    def ask():
        while not stop.wait(0.05):
            answers.append(service.client.post("/v1/identify", content=clip).raise_for_status())

    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(ask)
        try:
            yield answers
        finally:
            stop.set()
        asking.result()


def test_snapshots_change_under_traffic_and_a_damaged_one_is_passed_over(own_copy, clip):
    with serving(own_copy, workers=2) as service, traffic(service, clip) as answers:

        def reaches(snapshot):
            eventually(lambda: answers and answers[-1].json()["snapshot"] == snapshot)

        reaches(1)
        remove(own_copy, ["one.wav"])
        reaches(2)
        assert service.client.get("/v1/tracks/one.wav").status_code == 404
        rollback(own_copy)
        reaches(3)
        gc(own_copy, keep=1)
        for snapshot, folder in ((3, "shards"), (4, "tracks")):
            repairs = damage_newest(own_copy, folder)
            eventually(lambda kept=snapshot: f"on snapshot {kept}: " in service.log.read_text())
            assert service.client.get("/readyz").json()["snapshot"] == snapshot
            assert service.metric("earmark_latest_snapshot") == snapshot + 1
            for path, content in repairs.items():
                path.write_bytes(content)
            reaches(snapshot + 1)
        assert service.metric("earmark_worker_restarts_total") == 0
        if Path("/proc/self/maps").exists():
            for worker in service.workers():
                maps = Path(f"/proc/{worker}/maps")
                eventually(lambda maps=maps: maps.read_text().count(f"{own_copy}/shards/") == 3)
    seen = [(one.json()["snapshot"], bool(one.json()["matches"])) for one in answers]
    assert seen == sorted(seen)
    assert set(seen) == {(1, True), (2, False), (3, True), (4, True), (5, True)}


def test_a_crash_or_stall_costs_its_own_request(own_copy, clip, faulty_decoder):
    with serving(own_copy, "--timeout-seconds", 8, workers=2) as service:

        def post(name, **headers):
            return service.client.post(f"/v1/filter?name={name}", content=clip, headers=headers)

        address = ("127.0.0.1", service.client.base_url.port)
        with traffic(service, clip) as answers, socket.create_connection(address) as dawdler:
            dawdler.sendall(b"POST /v1/filter HTTP/1.1\r\nHost: localhost\r\n")
            dawdler.sendall(b"Content-Length: 9\r\n\r\n")
            for name, cause in (("crash", "crashed"), ("stall", "limit of 8 seconds")):
                failed = post(name)
                assert (failed.status_code, failed.json()["decision"]) == (422, "review")
                assert cause in failed.json()["error"]
            assert dawdler.recv(100).startswith(b"HTTP/1.1 408")
        assert answers and all(answer.json()["matches"] for answer in answers)

        service.wait_for_workers(2)
        assert service.metric("earmark_worker_restarts_total") == 2
        # With every worker gone and their snapshot too, the request still only has to wait.
        for worker in service.workers():
            os.kill(worker, signal.SIGKILL)
        remove(own_copy, ["jingle.wav"])
        gc(own_copy, keep=1)
        assert post("clip").json()["decision"] == "block"

        for header in ({"Host": "example.org"}, {"Origin": "https://example.org"}):
            assert post("clip", **header).status_code == 403

        workers = service.workers()
        with ThreadPoolExecutor(1) as pool:
            last = pool.submit(post, "slow")
            eventually(lambda: last.done() or service.metric("earmark_requests_in_progress"))
            for worker in workers:
                os.kill(worker, signal.SIGTERM)
            service.process.terminate()
            assert last.result().json()["decision"] == "block"
        assert service.process.wait(60) == 0
        for worker in workers:
            with pytest.raises(ProcessLookupError):
                os.kill(worker, 0)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_running_out_of_memory_costs_its_own_request(own_copy, clip, faulty_decoder, monkeypatch):
    monkeypatch.delenv("EARMARK_WORKER_MEMORY_GB", raising=False)
    with serving(own_copy, token="open-sesame") as service:
        [first] = service.workers()
        assert b"open-sesame" not in Path(f"/proc/{first}/environ").read_bytes()
        with traffic(service, clip) as answers:
            failed = service.client.post("/v1/filter?name=greedy", content=clip)
            count = len(answers)
            eventually(lambda: len(answers) > count + 1)
        assert (failed.status_code, failed.json()["decision"]) == (422, "review")
        cause = "ran out of memory (the limit is 2 GB; see EARMARK_WORKER_MEMORY_GB)"
        assert cause in failed.json()["error"]
        assert all(answer.json()["matches"] for answer in answers)
        assert first not in service.workers()
        assert service.metric("earmark_worker_restarts_total") == 1


def test_requests_that_wait_too_long_are_refused(own_copy, clip, faulty_decoder, tmp_path):
    with (tmp_path / "sitecustomize.py").open("a") as script:
        script.write(SHORT_QUEUE)
    with serving(own_copy) as service, ThreadPoolExecutor(6) as pool:

        def post(name):
            return service.client.post(f"/v1/filter?name={name}", content=clip)

        answers = list(pool.map(post, ["slow"] * 6))
        assert {answer.status_code for answer in answers} == {200, 503}
        for refused in (answer.json() for answer in answers if answer.status_code == 503):
            assert refused["error"] == "slow: no worker came free in 1 seconds"
            assert refused["decision"] == "review"
        assert post("clip").json()["decision"] == "block"


def test_a_catalog_that_cannot_be_polled_counts_as_stale(location, tmp_path):
    (mount := tmp_path / "mount").symlink_to(location)
    with serving(mount) as service:
        assert service.metric("earmark_snapshot_stale") == 0
        mount.unlink()
        eventually(lambda: service.metric("earmark_snapshot_stale") == 1)
        mount.symlink_to(location)
        eventually(lambda: service.metric("earmark_snapshot_stale") == 0)


def test_a_full_disk_is_not_the_uploads_fault(own_copy):
    archive = gzip.compress(bytes(20 << 20), 1)
    with serving(own_copy) as service:
        for pid in service.workers():  # A write past this limit fails as one to a full disk does.
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))
        for route in ("filter", "identify"):
            assert service.client.post(f"/v1/{route}", content=archive).status_code == 503
