"""A source and its catalog in an S3 directory bucket, which lists only whole folders."""

from earmark.catalog.upkeep.gc import gc
from earmark.pipelines.ingest.pipeline import ingest
from earmark.pipelines.sources import listing
from earmark.storage.locations import open_store
from support.bucket_kinds import directory_bucket, follow, new_directory_bucket
from support.catalogs import searchable
from support.emulators import s3_emulator
from support.nights import NAMES, counts


def test_two_nights_and_gc(first_night, decoded, monkeypatch):
    monkeypatch.setattr(listing, "_FEW_FOLDERS", 1)  # so that folders are listed by their initials
    with s3_emulator() as service:
        bucket = open_store(new_directory_bucket(service))
        follow(monkeypatch, service, directory_bucket)
        for name in NAMES:
            bucket.write(f"audio/{name}", first_night.source / name)
        source, catalog = bucket.url_of("audio"), bucket.url_of("catalog")
        assert counts(ingest(source, catalog)) == {"added": 4}
        assert searchable(catalog) == searchable(first_night.catalog)

        bucket.delete("audio/a.wav")
        report = ingest(source, catalog, prune=True)
        assert (report.snapshot, report.unchanged) == (2, 3)
        assert not [*bucket.list("catalog/runs/"), *bucket.list("catalog/work/")]
        assert gc(catalog, keep=1).snapshots_deleted == 1
        assert set(searchable(catalog)) == set(NAMES[1:])
