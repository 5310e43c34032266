"""What every store promises."""

import gzip
import io
import multiprocessing
import os
import pickle
import random
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pyarrow as pa
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from earmark.schemas.errors import AlreadyExistsError, NotFoundError, StoreError, UsageError
from earmark.storage.buckets import store as bucket_store
from earmark.storage.locations import locate, open_store
from earmark.storage.store import ObjectInfo, name_to_text, text_to_name
from support.emulators import gcs_emulator, s3_emulator

ODD_NAMES = [
    "Björk/Jóga.flac",
    "Bjo\u0308rk.flac",
    "坂本龍一/戦場.mp3",
    "🎵.ogg",
    " two  spaces .wav",
    "a+b&c=d;e.mp3",
    "[live] *?.mp3",
    "100% #1.mp3",
    "a%20b%2Fc.mp3",
]


@pytest.fixture(scope="module", params=["folder", "gs", "s3"])
def service(request):
    if request.param == "folder":
        yield None
        return
    with {"gs": gcs_emulator, "s3": s3_emulator}[request.param]() as running:
        running.page_size = 3
        yield running


@pytest.fixture
def store(service, tmp_path):
    return open_store(f"{service.new_bucket() if service else tmp_path}/my root")


def names(entries):
    return sorted(entry.name if isinstance(entry, ObjectInfo) else entry for entry in entries)


def test_an_object_is_written_described_read_and_deleted(store, tmp_path):
    store.write("a/b.bin", b"first")
    first = store.stat("a/b.bin")
    (tmp_path / "source").write_bytes(b"the second")
    store.write("a/b.bin", tmp_path / "source")
    second = store.stat("a/b.bin")
    assert (second.name, second.size) == ("a/b.bin", 10)
    assert second.version != first.version
    assert second.modified == pytest.approx((tmp_path / "source").stat().st_mtime, abs=60)
    assert [info.version for info in store.list()] == [second.version]
    store.download("a/b.bin", tmp_path / "new" / "copy")
    assert store.read("a/b.bin") == (tmp_path / "new" / "copy").read_bytes() == b"the second"
    store.delete("a/b.bin")
    store.delete("a/b.bin")
    assert list(store.list()) == []


@pytest.mark.parametrize("data", [b"", b"\r\n\r", bytes(range(256)), gzip.compress(b"x", mtime=0)])
def test_bytes_come_back_as_stored(store, data):
    store.write("x.gz", data)
    info = store.stat("x.gz")
    assert store.read("x.gz") == data
    with store.open("x.gz", version=info.version, size=info.size) as file:
        assert file.read() == data


def test_a_missing_object_is_named(store, tmp_path):
    store.write("folder/present", b"1")
    for name in ("absent", "folder", "folder/present/below"):
        for action in (store.stat, store.read, lambda n: store.download(n, tmp_path / "copy")):
            with pytest.raises(NotFoundError, match=f"my root/{name}"):
                action(name)
    assert not (tmp_path / "copy").exists()


def test_names_are_literal(store):
    for name in [*ODD_NAMES, "l xy.mp3"]:
        store.write(name, name.encode())
    store.delete("[l] *?.mp3")
    assert names(store.list()) == sorted([*ODD_NAMES, "l xy.mp3"])
    assert names(store.list("[live] *")) == ["[live] *?.mp3"]
    for name in ODD_NAMES:
        assert store.stat(name).size == len(name.encode())
        holder, found = locate(store.url_of(name))
        assert holder.read(found) == name.encode()


def test_listings_span_pages_and_stay_below_the_root(store):
    written = [f"{folder}{n}" for folder in ("", "a/", "a/deep/", "ab/") for n in range(4)]
    for name in written:
        store.write(name, b"x")
    open_store(store.url + " too").write("neighbour", b"x")
    assert names(store.list()) == sorted(written)
    assert names(store.list("a/d")) == [f"a/deep/{n}" for n in range(4)]
    assert names(store.list_level()) == ["0", "1", "2", "3", "a/", "ab/"]
    assert names(store.list_level("a/")) == ["a/0", "a/1", "a/2", "a/3", "a/deep/"]
    assert names(store.list_level("a")) == ["a/", "ab/"]
    assert names(store.list("nothing/")) == names(store.list("0/")) == []
    assert open_store(store.url + "/") == store


def test_a_missing_root_is_not_an_empty_listing(service, tmp_path):
    store = open_store(f"{service.scheme}://absent/music" if service else tmp_path / "absent")
    for listing in (store.list, store.list_level):
        with pytest.raises(StoreError, match=r"absent.*no such (bucket|folder)"):
            list(listing("a/"))


def test_one_of_many_creators_wins(store):
    def create(number):
        try:
            store.create("snapshots/1", b"%d" % number)
        except AlreadyExistsError:
            return None
        return b"%d" % number

    with ThreadPoolExecutor(8) as pool:
        winners = [data for data in pool.map(create, range(8)) if data]
    assert winners == [store.read("snapshots/1")]
    with pytest.raises(AlreadyExistsError, match="snapshots/1"):
        store.create("snapshots/1", winners[0])
    assert names(store.list()) == ["snapshots/1"]


def test_an_open_object_seeks_like_a_file(store, monkeypatch):
    monkeypatch.setattr(bucket_store, "BLOCK_BYTES", 100_000)
    chance = random.Random(1)
    data = chance.randbytes(400_000)
    store.write("x", data)
    plain = io.BytesIO(data)
    with store.open("x") as file:
        for _ in range(25):
            offset, count = chance.randrange(410_000), chance.choice([1, 999, 150_000])
            assert file.seek(offset) == plain.seek(offset)
            assert file.read(count) == plain.read(count)
            assert file.tell() == plain.tell()
        assert file.seek(-10, os.SEEK_END) == len(data) - 10
        assert file.read() == data[-10:]


def test_a_replaced_version_cannot_be_opened(store):
    store.write("x", b"old")
    old = store.stat("x")
    store.write("x", b"newer")
    for size in (old.size, None):
        with pytest.raises(NotFoundError, match="changed"):
            store.open("x", version=old.version, size=size)


def test_a_change_during_a_read_is_an_error_and_not_mixed_bytes(store, monkeypatch):
    monkeypatch.setattr(bucket_store, "BLOCK_BYTES", 300_000)
    store.write("x", b"a" * 900_000)
    with store.open("x") as file:
        assert file.read(10) == b"a" * 10
        if path := store.local_path("x"):
            path.write_bytes(b"b" * 900_001)
        else:
            store.write("x", b"b" * 900_000)
        with pytest.raises(NotFoundError, match="changed"):
            file.read()


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_processes_and_threads_share_a_store(store, start):
    wanted = [str(number) for number in range(6)]
    for name in wanted:
        store.write(name, name.encode() * 1000)
    expected = [name.encode() * 1000 for name in wanted] * 3
    assert len(pickle.dumps(store)) < 400
    context = multiprocessing.get_context(start)
    with ProcessPoolExecutor(1, context) as processes, ThreadPoolExecutor(3) as threads:
        in_child = processes.map(store.read, wanted * 3)
        assert list(threads.map(store.read, wanted * 3)) == expected
        assert list(in_child) == expected


def test_no_cloud_library_is_imported_until_a_request_is_made():
    script = """
import sys
import earmark.storage.cache
from earmark.storage.locations import open_store
open_store("gs://bucket/a"), open_store("s3://bucket/a")
print([name for name in sys.modules if name.startswith(("google.", "boto", "requests"))])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_locations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert open_store("a:b/é #1/").url == str(tmp_path / "a:b/é #1")
    assert open_store((tmp_path / "é #1").as_uri()) == open_store("é #1")
    assert open_store("GS://bucket/").url == "gs://bucket"
    assert locate("s3://bucket/a/b%20?#.mp3") == (open_store("s3://bucket"), "a/b%20?#.mp3")
    assert locate("x.mp3") == (open_store(tmp_path), "x.mp3")


@pytest.mark.parametrize(
    ("location", "cause"),
    [
        ("", "empty"),
        ("gs://", "bucket"),
        ("gs:/bucket/x", "two slashes"),
        ("s3:///x", "bucket"),
        ("ftp://localhost/x", "not supported"),
        ("file://music/x", "three slashes"),
        ("gs://bucket/folder/", "not one object"),
    ],
)
def test_a_bad_location_says_why(location, cause):
    with pytest.raises(UsageError, match=cause):
        locate(location)


@given(st.lists(st.sampled_from([b"\\", b"x", b"5c", b"e9", b"\xe9", b"\xc3", b"\xa9", b"a"])))
@example([b"\\xe9\xe9\\\xe9\\x5c"])
def test_any_name_has_a_text_form_that_leads_back(pieces):
    name = b"".join(pieces).decode(errors="surrogateescape")
    assert text_to_name(pa.scalar(name_to_text(name)).as_py()) == name


def test_the_text_form_of_an_ordinary_name_is_the_name():
    assert [name_to_text(name) for name in ODD_NAMES] == ODD_NAMES
    assert name_to_text("AC\\DC\\xylophone") == "AC\\DC\\xylophone"
    assert name_to_text("caf\udce9.mp3") == "caf\\xe9.mp3"
