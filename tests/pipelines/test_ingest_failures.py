"""Nights that go wrong. The catalog stays whole, and finished work is not done twice."""

import errno
import json
import os
import re
import resource
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from earmark.catalog.upkeep.gc import gc
from earmark.catalog.upkeep.status import rejects, status
from earmark.catalog.upkeep.takedowns import remove
from earmark.pipelines.index.pipeline import compact
from earmark.pipelines.ingest.pipeline import ingest
from earmark.schemas.errors import CatalogError, NewerFormatError, StoreError
from earmark.storage.local import LocalStore
from support.catalogs import files_of, searchable, write_source, write_track
from support.command import EARMARK, run_forked
from support.nights import NAMES, before_first, counts
from support.replays import Replays

NEW = ["n1.wav", "n2.wav", "n3.wav"]

# It also runs once as an ordinary script, which has no `__main__` guard.
KILLED_SCRIPT = """
import io, os, signal, sys
from earmark.storage import local
from earmark.storage.local import LocalStore
from earmark.pipelines.ingest.pipeline import ingest

source, catalog, method, prefix = sys.argv[1:]
real, real_save = getattr(LocalStore, method, None), local.save

# Other threads may be in the middle of their own writes.
def then_die(store, name, *arguments):
    result = real(store, name, *arguments)
    if name.startswith(prefix):
        os.kill(os.getpid(), signal.SIGKILL)
    return result

class DiesAtTheEnd(io.BytesIO):
    def read(self, size):
        return super().read(size) or os.kill(os.getpid(), signal.SIGKILL)

def cut(data, path, **options):
    if str(path).startswith(f"{catalog}/{prefix}"):
        content = data.read()
        data = DiesAtTheEnd(content[: len(content) // 2])
    real_save(data, path, **options)

if method == "cut":
    local.save = cut
else:
    setattr(LocalStore, method, then_die)
ingest(source, catalog, workers=1, source_name="s")
"""


def leftovers(catalog):
    return [name for name in files_of(catalog) if name.startswith(("work/", "runs/"))]


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, check=False)
    return state.stdout.strip()[:1] not in (b"", b"Z")


@pytest.mark.parametrize(
    ("method", "prefix", "least_saved"),
    [
        ("list_level", "album/", 0),
        ("write", "work/", 1),
        ("write", "shards/", 3),
        ("write", "tracks/", 3),
        ("write", "tiers/", 3),
        ("create", "snapshots/", 3),
        ("cut", "work/", 0),
        ("cut", "shards/", 3),
        ("cut", "snapshots/", 3),
    ],
)
def test_after_kill_9_the_next_run_reuses_the_work(
    night, decoded, tmp_path, method, prefix, least_saved
):
    night.ingest()  # so that all that is staged below is hashing
    write_source(night.source, NEW, first_seed=10)
    arguments = night.source, night.catalog, method, prefix
    if method == "create":
        (script := tmp_path / "nightly.py").write_text(KILLED_SCRIPT)
        killed = subprocess.run([sys.executable, script, *arguments], check=False)
    else:
        killed = run_forked(KILLED_SCRIPT, *arguments)
    assert killed.returncode == -signal.SIGKILL
    assert set(searchable(night.catalog)) == {*NAMES, *(NEW if method == "create" else ())}
    assert status(night.catalog).running == ()
    assert method != "cut" or list((night.catalog / prefix).rglob(".earmark-partial-*"))

    gc(night.catalog, keep=1)
    assert not list(night.catalog.rglob(".earmark-partial-*"))
    report = night.ingest()
    assert len(decoded) <= len(NEW) - least_saved
    assert report.added == len(decoded) + report.reused
    ingest(night.source, tmp_path / "clean")
    assert searchable(night.catalog) == searchable(tmp_path / "clean")
    assert leftovers(night.catalog) == []
    gc(night.catalog, keep=1)
    assert len(files_of(night.catalog)) == len(files_of(tmp_path / "clean"))


def test_a_file_that_crashes_or_hangs_its_worker_is_rejected(sabotage, tmp_path):
    names = ["segfault.wav", "hang.wav", "killed-once.wav", "fine.wav"]
    source, catalog = write_source(tmp_path / "source", names), tmp_path / "catalog"
    # Long enough for a good file on a busy machine, where loading a scheme is the slow part.
    report = ingest(source, catalog, workers=2, stall_seconds=8)
    assert counts(report) == {"added": 2, "rejected": 2}
    reasons = {reject.id: reject.reason for reject in rejects(catalog)}
    assert "crashed (Segmentation fault" in reasons["segfault.wav"]
    assert "no progress for 8 s" in reasons["hang.wav"]
    assert set(searchable(catalog)) == {"killed-once.wav", "fine.wav"}
    assert not any(is_running(mark.read_text()) for mark in sabotage.iterdir())


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGKILL])
def test_stopping_the_command_leaves_no_helper_and_no_snapshot(sabotage, tmp_path, sent):
    source, catalog = write_source(tmp_path / "source", ["hang.wav"]), tmp_path / "catalog"
    (scratch := tmp_path / "scratch").mkdir()
    with subprocess.Popen(
        [*EARMARK, "ingest", source, catalog],
        env={**os.environ, "TMPDIR": str(scratch)},
        stderr=subprocess.PIPE,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # noqa: PLW1509
    ) as process:
        mark = sabotage / "hang.wav"
        wait_until(lambda: mark.exists() and mark.read_text())
        os.killpg(process.pid, sent)
        try:
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert not (catalog / "snapshots").exists()
    wait_until(lambda: not is_running(mark.read_text()))
    assert not list(scratch.glob("earmark-*"))
    if sent == signal.SIGINT:
        said = f"earmark: note: creating a new catalog at {catalog}".encode()
        assert (process.returncode, errors.strip(), files_of(catalog)) == (130, said, set())


@pytest.mark.parametrize("same_source", [True, False])
def test_two_ingests_at_once_both_land(night, decoded, tmp_path, monkeypatch, same_source):
    write_source(night.source, NEW, first_seed=10)
    other = write_source(tmp_path / "other", ["x.wav"], first_seed=20)
    rival = night.ingest if same_source else lambda: ingest(other, night.catalog)
    # Both have built their files on snapshot 1 when the rival commits.
    with ThreadPoolExecutor(1) as pool:
        before_first(monkeypatch, "create", "snapshots/", lambda: pool.submit(rival).result())
        report = night.ingest()
    if same_source:
        assert (report.snapshot, counts(report)) == (2, {"unchanged": 7})
    else:
        assert (report.snapshot, report.added, report.reused, len(decoded)) == (3, 3, 3, 4)
    assert set(searchable(night.catalog)) == {*NAMES, *NEW, *([] if same_source else ["x.wav"])}
    assert leftovers(night.catalog) == []


def test_takedowns_and_gc_during_an_ingest_cost_it_nothing(night, monkeypatch):
    def meanwhile():
        remove(night.catalog, ["a.wav"])
        remove(night.catalog, ["album/b.wav"])
        assert status(night.catalog).running == ("ingest",)
        assert gc(night.catalog, keep=1).files_deleted == 0

    write_source(night.source, [*NEW, "a.wav"], first_seed=10)
    before_first(monkeypatch, "create", "snapshots/", meanwhile)
    report = night.ingest()
    assert (report.snapshot, report.reused) == (4, 0)
    assert set(searchable(night.catalog)) == {*NAMES[2:], *NEW}
    assert status(night.catalog).taken_down == 2


def test_a_takedown_during_compaction_holds(night, monkeypatch):
    remove(night.catalog, ["a.wav"])
    before_first(monkeypatch, "write", "shards/", lambda: remove(night.catalog, ["album/b.wav"]))
    assert compact(night.catalog).snapshot == 4
    assert set(searchable(night.catalog)) == set(NAMES[2:])


def test_a_run_whose_lease_was_taken_does_not_commit(night, monkeypatch):
    write_source(night.source, NEW, first_seed=10)
    runs = night.catalog / "runs"
    before_first(monkeypatch, "write", "shards/", lambda: next(runs.glob("*.json")).unlink())
    with pytest.raises(CatalogError, match="lost its lease"):
        night.ingest()
    assert status(night.catalog).snapshot == 1


def test_retried_bundles_make_no_doubles(night, decoded, monkeypatch):
    Replays(monkeypatch, at_once=True)
    write_source(night.source, [*NEW, "a.wav"], first_seed=10)
    report = night.ingest()
    assert len(decoded) == 8
    assert (report.snapshot, counts(report)) == (2, {"added": 3, "changed": 1, "unchanged": 3})
    assert set(searchable(night.catalog)) == {*NAMES, *NEW}


def test_an_object_that_is_listed_twice_is_one_track(night, monkeypatch):
    real = LocalStore.list_level

    def twice(store, prefix=""):
        return [*real(store, prefix)] * (1 if prefix else 2)

    monkeypatch.setattr(LocalStore, "list_level", twice)
    write_source(night.source, NEW, first_seed=10)
    assert counts(night.ingest()) == {"added": 3, "unchanged": 4}
    assert set(searchable(night.catalog)) == {*NAMES, *NEW}


def test_a_disk_that_fills_at_any_stage_fails_cleanly(night, decoded, monkeypatch):
    write_source(night.source, NEW, first_seed=10)
    real = os.replace, os.link
    for folder in ("runs", "work", "fingerprints", "shards", "tracks", "tiers", "snapshots"):

        def full(call, folder=folder):
            def refuse(partial, path):
                if f"/catalog/{folder}/" in str(path):
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                call(partial, path)

            return refuse

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", full(real[0]))
            patch.setattr(os, "link", full(real[1]))
            with pytest.raises(StoreError, match=f"{folder}/.*No space left"):
                night.ingest()
            assert gc(night.catalog).snapshots_kept == 1
        assert set(searchable(night.catalog)) == set(NAMES)
    assert counts(night.ingest()) == {"added": 3, "unchanged": 4, "reused": 3}
    assert not list(rejects(night.catalog))


def test_a_write_that_the_kernel_cuts_short_fails_cleanly(night):
    write_track(night.source / "long.wav", 10, seconds=60)
    done = subprocess.run(
        [*EARMARK, "ingest", night.source, night.catalog, "--source-name", "s"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
        env={**os.environ, "PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 1
    assert re.fullmatch(r"earmark: error: .*: File too large\n", done.stderr)
    assert set(searchable(night.catalog)) == set(NAMES)
    assert not list(night.catalog.rglob(".earmark-partial-*"))
    assert night.ingest().added == 1


def test_one_file_on_a_bad_sector_does_not_stop_the_night(night, monkeypatch):
    def fail():
        raise StoreError("n1.wav: cannot read") from OSError(errno.EIO, "Input/output error")

    write_source(night.source, NEW, first_seed=10)
    before_first(monkeypatch, "open", "n1.wav", fail)
    report = night.ingest()
    assert counts(report) == {"added": 2, "deferred": 1, "unchanged": 4}
    assert report.warnings == ("n1.wav: cannot read",)
    assert night.ingest().added == 1


def test_damaged_leftovers_are_hashed_again(night, decoded, monkeypatch):
    write_source(night.source, NEW, first_seed=10)
    before_first(monkeypatch, "create", "snapshots/", lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        night.ingest()
    for path in night.catalog.rglob("*.staged"):
        path.write_bytes(path.read_bytes()[:-1])
    assert counts(night.ingest()) == {"added": 3, "unchanged": 4}


def test_objects_that_change_or_go_mid_run_wait_for_the_next(night, monkeypatch):
    write_source(night.source, NEW, first_seed=10)
    before_first(monkeypatch, "open", "n1.wav", lambda: write_track(night.source / "n1.wav", 99, 5))
    before_first(monkeypatch, "open", "n2.wav", (night.source / "n2.wav").unlink)
    assert counts(night.ingest()) == {"added": 1, "deferred": 2, "unchanged": 4}
    assert not list(rejects(night.catalog))
    report = night.ingest()
    assert (counts(report), report.audio_seconds) == ({"added": 1, "unchanged": 5}, 5)


def test_a_catalog_of_a_newer_format_is_left_alone(night):
    later = {"format_version": 3, "something": "else"}
    (night.catalog / "snapshots/0000000002.json").write_text(json.dumps(later))
    before = files_of(night.catalog)
    with pytest.raises(NewerFormatError, match="upgrade"):
        night.ingest()
    assert files_of(night.catalog) == before
