"""What gc keeps, and the partial files that it sweeps."""

import json
import multiprocessing
import os
import shutil
import signal
import time
from datetime import UTC, datetime, timedelta

import pytest

from earmark.catalog.commit import transaction
from earmark.catalog.snapshots import snapshot_name, snapshot_numbers
from earmark.catalog.upkeep.gc import gc
from earmark.catalog.upkeep.takedowns import remove
from earmark.schemas.errors import CatalogError, UsageError
from earmark.schemas.snapshot import TIME_FORMAT
from earmark.storage.local import PARTIAL_PREFIX, atomic_file
from earmark.storage.locations import open_store
from support.catalogs import add_simulated, files_of, searchable
from support.command import run_json
from support.links import point
from support.nights import before_first


@pytest.fixture
def catalog(tmp_path):
    add_simulated(tmp_path / "catalog", "abcdefghijk", frames=5)
    return tmp_path / "catalog"


def with_history(catalog, ages_in_days):
    for track in "abcdefghijk"[: len(ages_in_days) - 1]:
        remove(catalog, [track])
    for number, days in enumerate(ages_in_days, 1):
        record = json.loads((path := catalog / snapshot_name(number)).read_bytes())
        record["created"] = (datetime.now(UTC) - timedelta(days)).strftime(TIME_FORMAT)
        path.write_text(json.dumps(record))
    return catalog


BUSY_DAY = [30, 20, 9, 3, *[0] * 7]


@pytest.mark.parametrize(
    ("ages", "options", "oldest_kept"),
    [
        (BUSY_DAY, {}, 3),  # which was the latest a week ago
        (BUSY_DAY, {"keep": 7}, 5),
        (BUSY_DAY, {"keep_days": 0}, 5),
        (BUSY_DAY, {"keep_days": 25}, 1),
        (BUSY_DAY, {"keep": 1, "keep_days": 0.5}, 4),
        ([30] * 9, {}, 3),
        ([30, 1, *[30] * 8], {}, 1),  # a writer's clock was wrong
    ],
)
def test_which_snapshots_stay(catalog, ages, options, oldest_kept):
    report = gc(with_history(catalog, ages), **options)
    assert snapshot_numbers(open_store(catalog)) == list(range(oldest_kept, len(ages) + 1))
    assert report.snapshots_deleted == oldest_kept - 1 and searchable(catalog)


def test_the_commands_flags(catalog):
    with_history(catalog, BUSY_DAY)
    for flags, kept in (([], 9), (["--keep", 7], 7), (["--keep-days", 25], 11)):
        assert run_json("gc", catalog, "--dry-run", *flags)[0]["snapshots_kept"] == kept
    for days in (-1, float("nan")):
        with pytest.raises(UsageError, match="keep_days"):
            gc(catalog, keep_days=days)


def test_two_at_once(catalog, monkeypatch):
    with_history(catalog, [0] * 3)
    before_first(monkeypatch, "read", snapshot_name(1), lambda: gc(catalog, keep=1))
    gc(catalog, keep=3)
    assert len(searchable(catalog)) == 9


def test_a_catalog_that_takes_the_place_of_the_one_being_collected_is_spared(catalog, monkeypatch):
    with_history(catalog, [0] * 3)
    add_simulated(other := catalog.with_name("other"), "x")
    link, before = point(catalog.with_name("live"), catalog), files_of(other)
    before_first(monkeypatch, "delete", "snapshots/", lambda: point(link, other))
    assert gc(link, keep=2).snapshots_deleted == 1 and files_of(other) == before

    def replace():
        shutil.rmtree(catalog)
        shutil.copytree(other, catalog)

    before_first(monkeypatch, "list", "work/", replace)
    with pytest.raises(CatalogError, match="replaced while gc ran"):
        gc(catalog, keep=1)
    assert files_of(catalog) == before


def die_while_writing(path):
    with atomic_file(path) as file:
        file.write(bytes(100_000))
        file.flush()
        os.kill(os.getpid(), signal.SIGKILL)


def test_a_killed_writers_partial_files_go_at_once_and_a_running_ones_stay(catalog):
    folders = ("snapshots", "runs", "work/some/depth", "shards/contrast", "not-ours")
    for folder in folders:
        path = catalog / folder / "file"
        writer = multiprocessing.get_context("fork").Process(target=die_while_writing, args=(path,))
        writer.start()
        writer.join()
    with transaction(catalog, "ingest"), atomic_file(catalog / "tracks/running"):
        foretold = gc(catalog, dry_run=True)
        assert (foretold.files_deleted, foretold.bytes_deleted) == (4, 400_000)
        assert gc(catalog).files_deleted == 4
        left = {path.parent.name for path in catalog.rglob(f"{PARTIAL_PREFIX}*")}
        assert left == {"tracks", "not-ours"}


@pytest.mark.parametrize("writer", ["f" * 32, f"{'0' * 16}-{os.getpid()}-{'f' * 32}"], ids=len)
def test_partial_files_of_a_writer_that_cannot_be_asked_wait_for_the_leases(catalog, writer):
    table, lease = (catalog / folder / f"{PARTIAL_PREFIX}{writer}" for folder in ("tracks", "runs"))
    table.touch(), lease.touch()
    with transaction(catalog, "ingest"):
        assert gc(catalog).files_deleted == 0
    assert gc(catalog).files_deleted == 1 and lease.exists()
    os.utime(lease, (time.time() - 3600,) * 2)
    assert gc(catalog).files_deleted == 1
