"""Commits that race, that meet another catalog, and that cannot trust their store."""

import errno
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import pytest

from earmark.catalog import commit
from earmark.catalog.commit import (
    ConflictError,
    join_lease,
    new_run,
    rebasing,
    this_process,
    transaction,
)
from earmark.catalog.upkeep.rollback import rollback
from earmark.catalog.upkeep.status import history, status
from earmark.catalog.upkeep.takedowns import commit_over_takedowns, remove, restore
from earmark.schemas.errors import CatalogError, CommitUnknownError, StoreError
from earmark.schemas.snapshot import Partition, TableRef
from earmark.storage.locations import open_store
from support.catalogs import add_simulated, files_of, searchable
from support.emulators import gcs_emulator, s3_emulator
from support.links import point


def test_64_takedowns_from_16_threads_all_land(tmp_path):
    ids = [f"{n}.wav" for n in range(64)]
    add_simulated(tmp_path, [*ids, "kept"], frames=5)
    with ThreadPoolExecutor(16) as pool:
        reports = list(pool.map(lambda track: remove(tmp_path, [track]), ids))
    assert sorted(report.snapshot for report in reports) == list(range(2, 66))
    assert list(searchable(tmp_path)) == ["kept"] and status(tmp_path).taken_down == 64


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, pauses=[])

    def sleep(seconds):
        clock.pauses.append(seconds)
        clock.now += seconds

    monkeypatch.setattr(commit, "time", SimpleNamespace(monotonic=lambda: clock.now, sleep=sleep))
    return clock


def lose_every_race(catalog, clock, attempt_seconds):
    def attempt(_):
        clock.now += attempt_seconds
        raise ConflictError("here")

    add_simulated(catalog, "a")
    with transaction(catalog, "slow") as first, pytest.raises(ConflictError, match="nothing was"):
        rebasing(first, attempt)


def test_a_writer_backs_off_at_random_until_its_deadline(tmp_path, clock):
    lose_every_race(tmp_path, clock, 0.001)
    assert 300 <= clock.now < 306
    assert clock.pauses[0] <= 0.04 and 2.5 < max(clock.pauses) <= 5
    assert len(set(clock.pauses)) == len(clock.pauses)


def test_a_job_that_outlasts_the_deadline_still_gets_eight_attempts(tmp_path, clock):
    lose_every_race(tmp_path, clock, 3600)
    assert len(clock.pauses) == 7


def test_a_job_catches_up_with_many_takedowns_at_once_but_not_with_a_restore(tmp_path, clock):
    add_simulated(tmp_path, "abcde")
    with transaction(tmp_path, "job") as job:
        for track in "abc":
            remove(tmp_path, [track])
        landed = commit_over_takedowns(job, job.base, {})
        assert (landed.number, len(clock.pauses)) == (5, 1)
        assert commit_over_takedowns(job, job.base, {}) == landed
    assert set(searchable(tmp_path)) == {"d", "e"}
    with transaction(tmp_path, "job") as job, pytest.raises(ConflictError):
        remove(tmp_path, ["d"])
        restore(tmp_path, ["a"])
        commit_over_takedowns(job, job.base, {})


def test_a_run_does_not_commit_to_a_catalog_that_took_the_place_of_its_own(tmp_path):
    for name in ("old", "new"):
        add_simulated(tmp_path / name, [name])
    link = point(tmp_path / "live", tmp_path / "old")
    with transaction(link, "job") as job, pytest.raises(CatalogError, match="was replaced"):
        point(link, tmp_path / "new")
        job.commit(job.base, {})
    assert not list(tmp_path.glob("*/runs/*"))

    with transaction(link, "job") as job, pytest.raises(CatalogError, match="was replaced"):
        shutil.rmtree(link / "snapshots")
        add_simulated(link, ["anew"])
        job.commit(job.base, {})
    assert list(searchable(link)) == ["anew"]


def test_a_copy_that_has_the_lease_but_not_the_files_takes_no_commit(tmp_path):
    add_simulated(tmp_path / "old", "a")
    link = point(tmp_path / "live", tmp_path / "old")
    with transaction(link, "job") as job, pytest.raises(CatalogError, match="missing; nothing"):
        copy = shutil.copytree(tmp_path / "old", tmp_path / "copy")
        table = TableRef(**vars(job.files.put("tracks/", "parquet", b"rows")), rows=1)
        point(link, copy)
        job.commit(replace(job.base, partitions=(Partition(table),)), {})
    assert status(link).snapshot == 1


def test_nothing_is_written_where_a_dangling_link_leads(tmp_path):
    link = point(tmp_path / "live", tmp_path / "unmounted/catalog")
    with pytest.raises(StoreError, match="not a folder"):
        add_simulated(link, "a")
    assert not files_of(tmp_path)


@pytest.fixture(params=[gcs_emulator, s3_emulator])
def careless_bucket(request):
    """A catalog of two snapshots, on a service that then stops heeding create-if-absent."""
    with request.param() as service:
        add_simulated(url := service.new_bucket(), "abc")
        remove(url, ["c"])
        answer = service.answer

        def without_conditions(method, target, headers, body):
            del headers["If-None-Match"]
            return answer(method, target.replace("ifGenerationMatch=0", "x=0"), headers, body)

        service.answer = without_conditions
        yield url


def test_a_store_that_ignores_create_if_absent_gets_no_commit(careless_bucket, monkeypatch):
    url, store = careless_bucket, open_store(careless_bucket)
    before = set(store.list())
    for write in (
        lambda: remove(url, ["a"]),
        lambda: rollback(url),
        lambda: add_simulated(f"{url}/new", "x"),
        lambda: join_lease(store, new_run(), "ingest", 2, this_process()),
    ):
        with pytest.raises(StoreError, match="ignores create-if-absent"):
            write()
    assert set(store.list()) == before
    assert set(searchable(url)) == {"a", "b"}

    monkeypatch.setenv("EARMARK_SINGLE_WRITER", "1")
    with transaction(url, "job") as job:
        remove(url, ["a"])
        commit_over_takedowns(job, job.base, {})
    assert [entry.operation for entry in history(url)][2:] == ["remove", "job"]
    assert set(searchable(url)) == {"b"}


def test_a_disk_that_fails_as_a_commit_lands_leaves_its_outcome_unknown(tmp_path, monkeypatch):
    add_simulated(tmp_path, "ab")
    link = os.link

    def fail(*_, **__):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    with monkeypatch.context() as patch:

        def link_and_fail(partial, path):
            link(partial, path)
            patch.setattr(os, "stat", fail)
            fail()

        patch.setattr(os, "link", link_and_fail)
        with pytest.raises(CommitUnknownError, match="snapshot 2 may or may not have landed"):
            remove(tmp_path, ["a"])
    assert list(searchable(tmp_path)) == ["b"]
