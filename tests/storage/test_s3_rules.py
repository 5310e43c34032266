"""Directory, versioned and requester-pays buckets, and services that only resemble S3."""

import json
import re
from pathlib import Path

import boto3
import pytest

from earmark.schemas.errors import StoreError, UsageError
from earmark.storage.buckets import store as bucket_store
from earmark.storage.buckets.s3 import checksum_settings
from earmark.storage.locations import open_store
from support.bucket_kinds import (
    directory_bucket,
    follow,
    new_directory_bucket,
    s3_error,
    s3_requester_pays,
    without_new_checksums,
)
from support.emulators import s3_emulator

DATA = bytes(range(256)) * 100


@pytest.fixture(scope="module")
def service():
    with s3_emulator() as running:
        yield running


@pytest.fixture
def store(service):
    service.reset()
    return open_store(service.new_bucket())


def read_whole(store, name):
    info = store.stat(name)
    with store.open(name, version=info.version, size=info.size) as file:
        return file.read()


def use_every_request(store):
    store.write("x", DATA)
    store.create("y", b"")
    assert store.read("x") == read_whole(store, "x") == DATA
    store.delete("y")
    assert [info.name for info in store.list()] == ["x"]


def test_a_service_without_the_new_checksums_works(service, store, monkeypatch):
    follow(monkeypatch, service, without_new_checksums)
    use_every_request(store)


def test_an_upload_to_it_that_is_damaged_on_the_way_is_sent_again(service, store, monkeypatch):
    damage = [b"?"]

    def damaging(request):
        if request.method == "PUT" and damage:
            request.body = damage.pop() + request.body[1:]
        return without_new_checksums(request)

    follow(monkeypatch, service, damaging)
    store.write("x", DATA)
    assert [method for method, *_ in service.requests] == ["PUT", "PUT"]


def test_etags_that_only_look_like_an_md5_cost_one_more_download(service, store, monkeypatch):
    def encrypted(request):
        del request.headers["If-Match"]
        (reply := request.serve()).headers["ETag"] = f'"{"0" * 32}"'
        return reply

    store.write("x", DATA)
    store.write("y", DATA[1:])
    follow(monkeypatch, service, encrypted)
    assert (read_whole(store, "x"), read_whole(store, "y")) == (DATA, DATA[1:])
    assert [path[-1] for method, path, _ in service.requests if method == "GET"] == list("xxy")


@pytest.mark.parametrize("place", ["environment", "profile"])
def test_the_users_own_checksum_settings_win(service, store, monkeypatch, tmp_path, place):
    settings = ("request_checksum_calculation", "response_checksum_validation")
    if place == "profile":
        lines = ["[default]", *(f"{name} = when_supported" for name in settings)]
        (tmp_path / "config").write_text("\n".join(lines))
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    else:
        for name in settings:
            monkeypatch.setenv(f"AWS_{name.upper()}", "when_supported")
    monkeypatch.setattr(bucket_store, "_clients", {})
    sent = set()

    def noting(request):
        sent.update(map(str.lower, request.headers))
        return request.serve()

    follow(monkeypatch, service, noting)
    store.write("x", DATA)
    flipped = service.fail("flip", method="GET")
    assert read_whole(store, "x") == DATA and not flipped.times
    assert {"x-amz-checksum-crc32", "x-amz-checksum-mode"} <= sent and "content-md5" not in sent


def test_amazons_own_endpoints_keep_the_new_checksums():
    for host in ("s3.amazonaws.com", "s3.cn-north-1.amazonaws.com.cn:443"):
        assert checksum_settings(f"https://{host}", {}) == {}
    assert len(checksum_settings("https://s3.amazonaws.com.example", {})) == 2


@pytest.mark.parametrize("root", ["", "/in/side"])
def test_a_directory_bucket_lists_any_prefix_as_others_do(service, store, monkeypatch, root):
    def listings(store):
        return [
            sorted(getattr(entry, "name", entry) for entry in listing(prefix))
            for listing in (store.list, store.list_level)
            for prefix in ("", "a", "a/", "a/d", "a/deep/1", "ab", "none", "none/x")
        ]

    def filled(url):
        filling = open_store(url + root)
        for name in ("0", "a.wav", "a/0", "a/d", "a/deep/1", "a/deep/er/1", "ab/1", "b/a"):
            filling.write(name, b"1")
        return filling

    service.page_size = 2
    expected, url = listings(filled(store.url)), new_directory_bucket(service)
    follow(monkeypatch, service, directory_bucket)
    directory = filled(url)
    assert listings(directory) == expected
    service.reset()
    assert len(list(directory.list("ab"))) == 1 and len(service.requests) == 2


def test_a_requester_pays_bucket_works_once_the_charges_are_accepted(service, store, monkeypatch):
    follow(monkeypatch, service, s3_requester_pays)
    with pytest.raises(StoreError, match=r"cannot list.*AccessDenied"):
        list(store.list())
    monkeypatch.setenv("EARMARK_REQUESTER_PAYS", "1")
    use_every_request(store)
    monkeypatch.setenv("EARMARK_REQUESTER_PAYS", "no")
    with pytest.raises(UsageError, match="EARMARK_REQUESTER_PAYS is 'no'"):
        store.stat("x")


def test_a_missing_right_to_the_kms_key_is_named(service, store, monkeypatch):
    def without_the_key(request):
        refusal = s3_error(403, "AccessDenied", "not authorized to perform: kms:Decrypt")
        return refusal if request.method == "GET" else request.serve()

    store.write("x", DATA)
    follow(monkeypatch, service, without_the_key)
    with pytest.raises(StoreError, match=r"/x: cannot read.*kms:Decrypt"):
        store.read("x")


def test_a_versioned_bucket_keeps_what_is_deleted_and_takes_the_rule_in_the_docs(store):
    s3, bucket = boto3.Session().client("s3"), {"Bucket": store.bucket}
    s3.put_bucket_versioning(**bucket, VersioningConfiguration={"Status": "Enabled"})
    store.create("catalog/x", DATA)
    store.delete("catalog/x")
    assert list(store.list()) == []
    assert [old["Size"] for old in s3.list_object_versions(**bucket)["Versions"]] == [len(DATA)]

    page = (Path(__file__).parents[2] / "docs/storage.md").read_text()
    rules = json.loads(re.search(r"```json\n(.*?)```", page, re.DOTALL)[1])
    s3.put_bucket_lifecycle_configuration(**bucket, LifecycleConfiguration=rules)
    (rule,) = s3.get_bucket_lifecycle_configuration(**bucket)["Rules"]
    assert rule["NoncurrentVersionExpiration"] == {"NoncurrentDays": 1}
