"""How gs:// and s3:// stores meet a service that misbehaves."""

import os
import random
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from earmark.schemas.errors import AlreadyExistsError, NotFoundError, StoreError, UsageError
from earmark.storage.buckets import client as bucket_client
from earmark.storage.buckets import store as bucket_store
from earmark.storage.buckets.gcs import GcsClient
from earmark.storage.locations import open_store
from support.emulators import ALWAYS, gcs_emulator, s3_emulator

DATA = random.Random(0).randbytes(400_000)


@pytest.fixture(scope="module", params=[gcs_emulator, s3_emulator])
def service(request):
    with request.param() as running:
        yield running


@pytest.fixture
def store(service):
    service.reset()
    store = open_store(service.new_bucket())
    store.write("x", DATA)
    return store


def read_listed(store, info):
    with store.open(info.name, version=info.version, size=info.size) as file:
        return file.read()


def test_folder_placeholders_are_not_objects(store):
    for name in ("music/", "music/album/", "music/album_$folder$", "music/album/01.flac"):
        store.write(name, b"")
    music = open_store(store.url_of("music"))
    assert [info.name for info in music.list()] == ["album/01.flac"]
    assert list(music.list_level()) == ["album/"]


def test_a_small_object_costs_one_request(service, store):
    info = store.stat("x")
    for read in (lambda: store.read("x"), lambda: read_listed(store, info)):
        service.reset()
        assert read() == DATA
        assert len(service.requests) == 1


@pytest.mark.parametrize("fault", [429, 500, 503, "drop", "lose"])
def test_transient_failures_are_retried(service, store, fault):
    for action, result in [
        (lambda: store.write("y", DATA), None),
        (lambda: store.create("z", b"1"), None),
        (lambda: store.read("y"), DATA),
        (lambda: store.stat("y").size, len(DATA)),
        (lambda: store.delete("y"), None),
        (lambda: [info.name for info in store.list()], ["x", "z"]),
    ]:
        injected = service.fail(fault, times=3)
        assert action() == result
        assert injected.times == 0


def test_a_lasting_failure_is_not_a_missing_object(service, store):
    service.fail(503, times=ALWAYS)
    with pytest.raises(StoreError, match=r"/x: cannot read: gave up.*503") as caught:
        store.read("x")
    assert not isinstance(caught.value, NotFoundError)


def test_a_refusal_is_not_retried(service, store):
    service.reset()
    service.fail(403, times=ALWAYS)
    with pytest.raises(StoreError, match=r"cannot list.*403"):
        list(store.list())
    assert len(service.requests) == 1


def test_a_listing_continues_from_the_page_that_failed(service, store):
    for name in "abcd":
        store.write(name, b"1")
    service.page_size = 2
    service.fail("cut", after=1)
    service.fail(503, after=1)
    assert [info.name for info in store.list()] == list("abcdx")
    assert [fault.times for fault in service.faults] == [0, 0]
    service.fail(503, after=1, times=ALWAYS)
    with pytest.raises(StoreError, match="cannot list"):
        list(store.list())


def test_a_cut_download_resumes(service, store):
    info = store.stat("x")
    service.reset()
    service.fail("cut", times=2)
    assert read_listed(store, info) == DATA
    starts = [int(span[6:].split("-")[0]) for _, _, span in service.requests[1:]]
    assert 0 < starts[0] < starts[1]
    service.fail("cut", times=3, method="GET")
    assert store.read("x") == DATA


def test_progress_renews_the_retries(service, store, monkeypatch):
    monkeypatch.setattr(bucket_client, "RETRIES", 1)
    info = store.stat("x")
    service.fail("cut", times=2)
    assert read_listed(store, info) == DATA


def test_a_change_between_a_cut_and_its_resumption_is_noticed(service, store):
    info = store.stat("x")
    service.fail("cut")
    service.fail(lambda: store.write("x", DATA[::-1]))
    with pytest.raises(NotFoundError, match="changed"):
        read_listed(store, info)


def test_a_whole_object_that_fails_its_checksum_is_fetched_again(service, store):
    info = store.stat("x")
    service.fail("flip")
    assert read_listed(store, info) == DATA


def test_a_failed_download_or_upload_leaves_the_old_content(service, store, tmp_path, monkeypatch):
    monkeypatch.setattr(bucket_store, "BLOCK_BYTES", 100_000)
    (tmp_path / "copy").write_bytes(b"old")
    service.fail(503, after=3, times=ALWAYS)
    with pytest.raises(StoreError):
        store.download("x", tmp_path / "copy")
    with pytest.raises(StoreError, match="cannot write"):
        store.write("x", b"new")
    service.reset()
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
    assert store.read("x") == DATA


def test_a_create_whose_answer_was_lost_has_won(service, store):
    service.fail("lose")
    store.create("snapshot", b"mine")
    assert store.read("snapshot") == b"mine"


def test_a_retried_create_loses_to_a_rival_with_the_same_bytes(service, store):
    service.fail("drop")
    service.fail(lambda: store.create("snapshot", b"same"))
    with pytest.raises(AlreadyExistsError):
        store.create("snapshot", b"same")


def test_a_large_file_is_uploaded_through_a_failure(service, store, tmp_path):
    data = DATA * 23  # more than one chunk
    (tmp_path / "large").write_bytes(data)
    injected = service.fail(503, method="PUT", after=service.scheme == "gs")
    store.write("large", tmp_path / "large")
    assert injected.times == 0
    assert store.read("large") == data


def test_a_large_object_is_fetched_where_it_is_read_and_a_block_ahead(service, store, monkeypatch):
    def fetched(count):
        deadline = time.monotonic() + 60
        while len(service.requests) < count and time.monotonic() < deadline:
            time.sleep(0.01)
        return [int(span[len("bytes=") :].split("-")[0]) // 50_000 for *_, span in service.requests]

    monkeypatch.setattr(bucket_store, "BLOCK_BYTES", 50_000)
    info = store.stat("x")
    service.reset()
    with store.open("x", version=info.version, size=info.size) as file:
        assert fetched(2) == [0, 1]
        # The first block comes twice, because only two are kept.
        for block, requests in ((6, 3), (0, 3), (1, 4), (2, 5), (0, 6)):
            file.seek(offset := block * 50_000)
            assert file.read(10) == DATA[offset : offset + 10]
            assert len(fetched(requests)) == requests
    assert fetched(6) == [0, 1, 6, 2, 3, 0]


def test_many_threads_keep_their_connections(service, store, caplog):
    together = threading.Barrier(16, timeout=25)
    service.fail(together.wait, times=16)
    with ThreadPoolExecutor(16) as pool:
        assert {info.size for info in pool.map(store.stat, "x" * 16)} == {len(DATA)}
    assert "pool is full" not in caplog.text


def test_names_and_buckets_that_cannot_work_are_explained(service, store):
    with pytest.raises(NotFoundError, match="UTF-8"):
        store.read("caf\udce9")
    with pytest.raises(StoreError, match="no such bucket"):
        open_store(f"{service.scheme}://absent").create("x", b"1")


def test_a_bad_retry_setting_is_named(store, monkeypatch):
    monkeypatch.setenv("EARMARK_RETRY_SECONDS", "soon")
    with pytest.raises(UsageError, match="EARMARK_RETRY_SECONDS"):
        store.stat("x")


def test_missing_aws_credentials_are_explained(monkeypatch):
    with s3_emulator() as service, monkeypatch.context() as patch:
        store = open_store(service.new_bucket())
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            if name not in service.environment or "KEY" in name:
                patch.delenv(name)
        with pytest.raises(StoreError, match="no AWS credentials"):
            store.stat("x")


def test_missing_google_credentials_are_explained(monkeypatch, tmp_path):
    monkeypatch.delenv("STORAGE_EMULATOR_HOST", raising=False)
    monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(tmp_path / "absent.json"))
    with pytest.raises(bucket_client.RequestError, match=r"Google credentials.*absent\.json"):
        GcsClient()


def test_s3_without_boto3_says_what_to_install():
    script = """
import sys
sys.modules["boto3"] = None
from earmark.storage.buckets.gcs import GcsClient
from earmark.storage.locations import open_store
from earmark.schemas.errors import StoreError
try:
    open_store("s3://bucket").read("x")
except StoreError as error:
    print(error)
"""
    assert "`s3` extra" in subprocess.check_output([sys.executable, "-c", script], text=True)
