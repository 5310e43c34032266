import hashlib
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor

import pytest

from earmark.schemas.errors import DamagedCatalogError, NotFoundError, StoreError, UsageError
from earmark.storage.cache import local_copy
from earmark.storage.locations import open_store
from support.emulators import gcs_emulator

DATA = b"shard" * 200


@pytest.fixture(scope="module")
def service():
    with gcs_emulator() as running:
        yield running


@pytest.fixture
def store(service, tmp_path, monkeypatch):
    monkeypatch.setenv("EARMARK_CACHE", str(tmp_path / "cache"))
    store = open_store(service.new_bucket())
    store.write("shard", DATA)
    service.reset()
    return store


def copy(store, name="shard", data=DATA):
    return local_copy(store, name, size=len(data), sha256=hashlib.sha256(data).hexdigest())


def cached(store, name, *, hours_ago=0):
    data = name.encode() * 1000
    store.write(name, data)
    path = copy(store, name, data)
    os.utime(path, (time.time() - hours_ago * 3600,) * 2)
    return path


def test_a_local_file_is_used_in_place(tmp_path):
    assert copy(open_store(tmp_path)) == tmp_path / "shard"


def test_a_copy_is_fetched_once_and_outlives_its_object(service, store):
    assert copy(store).read_bytes() == copy(store).read_bytes() == DATA
    assert len(service.requests) == 1
    store.delete("shard")
    assert copy(store).read_bytes() == DATA


@pytest.mark.parametrize("damage", [b"", DATA[:-1], b"S" + DATA[1:]])
def test_a_damaged_copy_is_replaced(store, damage):
    copy(store).write_bytes(damage)
    assert copy(store).read_bytes() == DATA


def test_damage_on_the_way_is_fetched_again(service, store):
    service.fail("flip")
    assert copy(store).read_bytes() == DATA


@pytest.mark.parametrize(("stored", "cause"), [(DATA[::-1], "checksum"), (b"short", "5 bytes")])
def test_a_damaged_object_is_refused_and_not_kept(store, tmp_path, stored, cause):
    store.write("shard", stored)
    with pytest.raises(DamagedCatalogError, match=f"/shard: .*{cause}"):
        copy(store)
    assert os.listdir(tmp_path / "cache/objects") == ["locks"]


def test_a_missing_object_or_a_false_checksum_is_refused(store):
    with pytest.raises(NotFoundError):
        copy(store, "absent")
    with pytest.raises(DamagedCatalogError, match="not a SHA-256"):
        local_copy(store, "shard", size=1, sha256="../elsewhere")


def test_processes_that_start_together_download_once(service, store):
    service.latency = 0.2
    with ProcessPoolExecutor(4, multiprocessing.get_context("fork")) as pool:
        paths = list(pool.map(copy, [store] * 4))
    assert [path.read_bytes() for path in paths] == [DATA] * 4
    assert len(service.requests) == 1


def test_the_least_recently_used_copies_make_room(store, monkeypatch):
    paths = [cached(store, name, hours_ago=age) for name, age in zip("abc", (9, 8, 7), strict=True)]
    copy(store, "a", b"a" * 1000)
    monkeypatch.setenv("EARMARK_CACHE_GB", "3.5e-6")
    with paths[1].open("rb") as still_open:
        copy(store)
        assert [path.exists() for path in paths] == [True, False, True]
        assert still_open.read() == b"b" * 1000


def test_a_snapshot_larger_than_the_limit_still_opens(store, monkeypatch):
    monkeypatch.setenv("EARMARK_CACHE_GB", "0")
    paths = [cached(store, name) for name in "abc"]
    assert all(path.exists() for path in paths)


def test_copies_unused_for_a_month_go_even_below_the_limit(store):
    paths = [cached(store, "a", hours_ago=29 * 24), cached(store, "b", hours_ago=31 * 24)]
    copy(store)
    assert [path.exists() for path in paths] == [True, False]


def test_bad_settings_are_named(store, tmp_path, monkeypatch):
    monkeypatch.setenv("EARMARK_CACHE_GB", "lots")
    with pytest.raises(UsageError, match="EARMARK_CACHE_GB"):
        copy(store)
    (tmp_path / "file").touch()
    monkeypatch.setenv("EARMARK_CACHE", str(tmp_path / "file"))
    with pytest.raises(StoreError, match="set EARMARK_CACHE"):
        copy(store)
