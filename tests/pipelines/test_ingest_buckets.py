"""Sources and catalogs in gs:// and s3://, on emulators that misbehave."""

import boto3
import pyarrow as pa
import pytest

from earmark.catalog.format.files import to_parquet
from earmark.catalog.reader import CatalogReader
from earmark.catalog.upkeep.gc import gc
from earmark.catalog.upkeep.status import rejects, status
from earmark.catalog.upkeep.takedowns import remove
from earmark.pipelines.index.pipeline import compact
from earmark.pipelines.ingest.pipeline import ingest
from earmark.schemas.errors import CommitUnknownError, NotFoundError, StoreError
from earmark.storage.locations import open_store
from support.catalogs import searchable
from support.emulators import ALWAYS, gcs_emulator, s3_emulator
from support.nights import NAMES, counts


@pytest.fixture(scope="module", params=[gcs_emulator, s3_emulator])
def emulator(request):
    with request.param() as service:
        yield service


@pytest.fixture
def service(emulator):
    emulator.reset()
    return emulator


@pytest.fixture
def bucket(service, first_night, decoded):
    url = service.new_bucket()
    for name in NAMES:
        open_store(url).write(f"audio/{name}", first_night.source / name)
    return url


def test_nights_in_a_bucket_that_fails_now_and_then(service, bucket, first_night):
    source, catalog = f"{bucket}/audio", f"{bucket}/audio/catalog"
    service.page_size = 2
    faults = [
        service.fail(429, times=2, method="GET", path="a.wav"),
        service.fail(503, times=2, method="GET", path="b.wav"),
        service.fail("cut", method="GET", path="c.wav"),
        service.fail("drop", method="GET", path="d.wav"),
        service.fail(503, method="GET", path="prefix=audio/album"),
        service.fail("lose", method="POST" if service.scheme == "gs" else "PUT", after=2),
    ]
    assert counts(ingest(source, catalog)) == {"added": 4}
    assert not any(fault.times for fault in faults)
    assert searchable(catalog) == searchable(first_night.catalog)

    service.requests.clear()
    assert counts(ingest(source, catalog, prune=True)) == {"unchanged": 4}
    assert not [target for _, target, _ in service.requests if ".wav" in target.split("?")[0]]

    reader = CatalogReader.open(catalog)
    remove(catalog, ["a.wav"])
    compact(catalog)
    assert gc(catalog, keep=1).snapshots_deleted == 2
    assert set(searchable(catalog)) == set(NAMES[1:])
    assert reader.track("a.wav").uri == f"{source}/a.wav"


def test_an_outage_fails_the_run_and_blames_no_file(service, bucket, tmp_path):
    service.fail(503, times=ALWAYS, method="GET", path="b.wav")
    with pytest.raises(StoreError, match=r"b\.wav"):
        ingest(f"{bucket}/audio", tmp_path)
    service.reset()
    assert ingest(f"{bucket}/audio", tmp_path).added == 4
    assert not list(rejects(tmp_path))


def test_a_private_object_waits_but_a_private_source_fails(service, bucket, tmp_path):
    service.fail(403, times=ALWAYS, method="GET", path=".wav")
    with pytest.raises(StoreError, match="no new file could be read"):
        ingest(f"{bucket}/audio", tmp_path)
    service.reset()
    service.fail(403, times=ALWAYS, method="GET", path="b.wav")
    assert counts(ingest(f"{bucket}/audio", tmp_path)) == {"added": 3, "deferred": 1}
    assert not list(rejects(tmp_path))


def test_many_folders_are_listed_in_few_requests(service, bucket, tmp_path):
    store = open_store(f"{bucket}/many")
    names = [f"disc {n:02}/x.mp3" for n in range(34)] + ["disc 0.mp3", "top.mp3"]
    for name in names:
        store.write(name, b"x")
    store.write("list.csv", "\n".join(["uri", *names, "absent.mp3"]).encode())
    for source, others in (
        (store.url, {"skipped": 1}),
        (store.url_of("list.csv"), {"rejected": 1}),
    ):
        service.requests.clear()
        assert counts(ingest(source, tmp_path, dry_run=True)) == {"added": 36, **others}
        assert len(service.requests) < 10


def test_a_commit_without_an_answer_says_so(service, bucket):
    ingest(f"{bucket}/audio/a.wav", catalog := f"{bucket}/catalog")
    # After the lease, the check of create-if-absent, and the tables: removals and deletions.
    upload = "POST" if service.scheme == "gs" else "PUT"
    service.fail("drop", times=ALWAYS, method=upload, after=4)
    with pytest.raises(CommitUnknownError, match="snapshot 2 may or may not have landed"):
        remove(catalog, ["a.wav"])
    assert status(catalog).tracks == 1


def test_a_folder_of_parts_in_a_bucket(bucket, tmp_path):
    for number, name in enumerate(NAMES[:2]):
        part = to_parquet(pa.table({"uri": [f"audio/{name}"]}))
        open_store(bucket).write(f"list.parquet/part-{number:05}.parquet", part)
    assert counts(ingest(f"{bucket}/list.parquet", tmp_path, dry_run=True)) == {"added": 2}
    with pytest.raises(NotFoundError, match="typo"):
        ingest(f"{bucket}/typo.parquet", tmp_path)


@pytest.mark.parametrize("emulator", [s3_emulator], indirect=True)
def test_archived_objects_fail_no_night_and_are_read_once_restored(bucket, first_night, tmp_path):
    source, s3 = f"{bucket}/audio", boto3.Session().client("s3")
    ingest(source, tmp_path)
    before, content = searchable(tmp_path), (first_night.source / NAMES[1]).read_bytes()
    cold = [f"cold {number}.wav" for number in range(10)] + [NAMES[0]]
    places = [{"Bucket": open_store(bucket).bucket, "Key": f"audio/{name}"} for name in cold]
    for place in places:
        s3.put_object(**place, Body=content, StorageClass="GLACIER")
    report = ingest(source, tmp_path, prune=True)
    assert counts(report) == {"deferred": 11, "unchanged": 3}
    assert "is archived" in report.warnings[0] and searchable(tmp_path) == before
    for place in places[-2:]:
        s3.restore_object(**place, RestoreRequest={"Days": 1})
    report = ingest(source, tmp_path)
    assert counts(report) == {"added": 1, "changed": 1, "deferred": 9, "unchanged": 3}
