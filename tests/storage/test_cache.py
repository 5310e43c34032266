import hashlib
import multiprocessing
import os
import resource
import shutil
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import pytest

from earmark.schemas.errors import DamagedCatalogError, StoreError, UsageError
from earmark.schemas.snapshot import FileRef
from earmark.storage.cache import fetch_copies
from earmark.storage.locations import open_store
from earmark.storage.store import THREADS
from support.emulators import gcs_emulator, s3_emulator

FORK = multiprocessing.get_context("fork")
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


def ref(name="shard", data=DATA):
    return FileRef(name, len(data), hashlib.sha256(data).hexdigest())


def copy(store, name="shard", data=DATA):
    (path,) = fetch_copies(store, [ref(name, data)])
    return path


def stored(store, count):
    """Files that share no download lock."""
    contents = {ref(data=data).sha256[:2]: data for data in (b"%d" % n for n in range(2 * count))}
    refs = [ref(f"file-{name}", data) for name, data in contents.items()][:count]
    for file in refs:
        store.write(file.name, contents[file.sha256[:2]])
    return refs


def cached(store, name, *, hours_ago=0):
    data = name.encode() * 1000
    store.write(name, data)
    path = copy(store, name, data)
    os.utime(path, (time.time() - hours_ago * 3600,) * 2)
    return path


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


@pytest.mark.parametrize(
    ("found", "cause"),
    [
        (DATA[::-1], "checksum"),
        (b"short", "5 bytes"),
        (b"", "0 bytes, not"),
        (DATA * 2, "2000 bytes"),
    ],
)
def test_a_damaged_object_is_refused_and_not_kept(store, tmp_path, found, cause):
    store.write("shard", found)
    with pytest.raises(DamagedCatalogError, match=f"/shard: .*{cause}"):
        copy(store)
    assert os.listdir(tmp_path / "cache/objects") == ["locks"]


def test_a_missing_object_or_a_false_checksum_is_refused(store):
    with pytest.raises(DamagedCatalogError, match="absent: is missing"):
        copy(store, "absent")
    with pytest.raises(DamagedCatalogError, match="not a SHA-256"):
        fetch_copies(store, [FileRef("shard", 1, "../elsewhere")])


def test_processes_that_start_together_download_once(service, store):
    service.latency = 0.2
    with ProcessPoolExecutor(4, FORK) as pool:
        paths = list(pool.map(copy, [store] * 4))
    assert [path.read_bytes() for path in paths] == [DATA] * 4
    assert len(service.requests) == 1


@pytest.mark.parametrize("emulator", [gcs_emulator, s3_emulator])
def test_a_download_resumes_where_it_was_cut_and_may_be_empty(emulator, tmp_path, monkeypatch):
    monkeypatch.setenv("EARMARK_CACHE", str(tmp_path))
    data = os.urandom(1 << 20)
    with emulator() as service:
        store = open_store(service.new_bucket())
        store.write("long", data)
        store.write("empty", b"")
        service.reset()
        service.fail("cut")
        assert copy(store, "long", data).read_bytes() == data
        first, second = (span for _, _, span in service.requests)
        assert first.startswith("bytes=0-") and not second.startswith("bytes=0-")
        assert copy(store, "empty", b"").read_bytes() == b""


def test_a_full_disk_is_blamed_on_the_cache(store):
    store.write("long", data := bytes(1 << 20))
    limit = (resource.RLIMIT_FSIZE, (1000, 1000))
    with (
        ProcessPoolExecutor(1, FORK, resource.setrlimit, limit) as pool,
        pytest.raises(StoreError, match="File too large; set EARMARK_CACHE"),
    ):
        pool.submit(copy, store, "long", data).result()


@pytest.mark.parametrize("processes", [1, 2])
def test_every_thread_of_every_process_downloads_a_file_of_its_own(service, store, processes):
    refs = stored(store, processes * THREADS)
    service.reset()
    # No request is answered until all are under way.
    together = threading.Barrier(len(refs), timeout=25)
    service.fail(together.wait, times=len(refs))
    with ProcessPoolExecutor(processes, FORK) as pool:
        results = list(pool.map(fetch_copies, [store] * processes, [refs] * processes))
    assert not together.broken and len(service.requests) == len(refs)
    assert all(len(paths) == len(refs) and all(map(os.path.exists, paths)) for paths in results)


def evict_all_it_can(store, *paths):
    """Whether each copy outlives a download, though long unused and over the limit."""
    for path in paths:
        for file in path.parent.glob(f"{path.name}*"):
            os.utime(file, (0, 0))
    store.write("new", data := os.urandom(10))
    copy(store, "new", data)
    return [path.exists() for path in paths]


def test_a_pin_lasts_as_long_as_its_last_holder(store):
    first, second = (fetch_copies(store, [ref()]) for _ in range(2))
    (path,) = first
    del first
    assert evict_all_it_can(store, path) == [True]
    del second
    assert evict_all_it_can(store, path) == [False]


def hold(store, refs, pipe):
    pins = [fetch_copies(store, [file]) for file in refs]
    pipe.send([path for one in pins for path in one])
    del pins[pipe.recv()]
    pipe.send("released")
    signal.pause()


def test_another_process_pins_until_it_lets_go_or_dies(store):
    ours, theirs = FORK.Pipe()
    holder = FORK.Process(target=hold, args=(store, stored(store, 2), theirs), daemon=True)
    holder.start()
    theirs.close()
    paths = ours.recv()
    assert evict_all_it_can(store, *paths) == [True, True]
    ours.send(0)
    ours.recv()
    assert evict_all_it_can(store, *paths) == [False, True]
    holder.kill()
    holder.join()
    assert evict_all_it_can(store, paths[1]) == [False]


def test_a_forked_child_keeps_the_pins_that_it_inherited(store):
    pins = fetch_copies(store, [ref()])
    (path,) = pins
    with ProcessPoolExecutor(1, FORK) as child:
        child.submit(os.getpid).result()
        pins.clear()
        assert evict_all_it_can(store, path) == [True]
    assert evict_all_it_can(store, path) == [False]


def test_pins_hold_again_after_the_cache_was_emptied(store, tmp_path):
    with ProcessPoolExecutor(1, FORK) as other:
        other.submit(os.getpid).result()
        copy(store)
        shutil.rmtree(tmp_path / "cache")
        pins = fetch_copies(store, [ref()])
        assert other.submit(evict_all_it_can, store, *pins).result() == [True]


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
    monkeypatch.delenv("EARMARK_CACHE_GB")
    (tmp_path / "file").touch()
    monkeypatch.setenv("EARMARK_CACHE", str(tmp_path / "file"))
    with pytest.raises(StoreError, match="set EARMARK_CACHE"):
        copy(store)
