"""Hashing tracks again that an earlier release misread."""

import os
import shutil

import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from earmark.beam import WriteToCatalog
from earmark.catalog.upkeep.status import rejects
from earmark.catalog.upkeep.takedowns import remove
from earmark.pipelines.ingest.pipeline import ingest
from earmark.pipelines.runtime import runner
from earmark.pipelines.runtime.beam_import import beam
from earmark.schemas.errors import CatalogError, UsageError
from support.catalogs import searchable, start_format_1, track_rows, write_track
from support.earlier_release import drop_new_columns
from support.nights import NAMES, Night, before_first, counts


def misread(path, seed):
    """From now on the file decodes to other audio, though its size and time say it is the same."""
    status = path.stat()
    write_track(path, seed)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def labels(catalog):
    return {track: (row["source"], row["uri"]) for track, row in track_rows(catalog).items()}


@pytest.mark.parametrize("first_release", [False, True])
def test_only_fingerprints_that_differ_are_replaced(night, decoded, tmp_path, first_release):
    if first_release:
        night = Night(night.source, start_format_1(tmp_path / "old"))
    night.ingest()
    remove(night.catalog, ["album/c.wav"])
    if first_release:
        drop_new_columns(night.catalog)
    misread(night.source / "a.wav", 40)
    write_track(night.source / "new.wav", 41)
    before, audio = track_rows(night.catalog), searchable(night.catalog)
    decoded.clear()
    report = night.ingest(reread=True)
    assert counts(report) == {"changed": 1, "unchanged": 2, "skipped": 2}
    assert sorted(decoded) == sorted(before)
    after = track_rows(night.catalog)
    assert [track for track in after if after[track]["key"] != before[track]["key"]] == ["a.wav"]
    assert [t for t, now in searchable(night.catalog).items() if now != audio[t]] == ["a.wav"]
    assert all(row["digest"] for row in after.values())
    assert night.ingest(reread=True).snapshot == report.snapshot


def test_a_sub_folder_or_a_list_of_suspects_keeps_ids_and_owners(night, decoded, monkeypatch):
    night.ingest()
    remove(night.catalog, ["album/c.wav"])
    before = labels(night.catalog)
    misread(night.source / "album/b.wav", 40)
    assert counts(ingest(night.source / "album", night.catalog, reread=True, dry_run=True)) == {
        "unchanged": 1,
        "skipped": 1,
    }
    report = ingest(night.source / "album", night.catalog, reread=True)
    assert (counts(report), decoded) == ({"changed": 1, "skipped": 1}, ["album/b.wav"])

    # As on a cluster, where the steps share only the store.
    monkeypatch.setattr(runner, "_LOCAL_RUNNERS", set())
    monkeypatch.setattr("earmark.pipelines.ingest.plan._CLUSTER_RANGE_BITS", 2)
    options = ["--runner=apache_beam.runners.portability.fn_api_runner.FnApiRunner"]
    misread(night.source / "a.wav", 41)
    (night.source / NAMES[3]).unlink()
    rows = "".join(f"source/{name},other {name},x\n" for name in NAMES)
    (suspects := night.source.with_name("suspects.csv")).write_text(f"uri,id,title\n{rows}")
    report = ingest(suspects, night.catalog, reread=True, beam_options=options)
    assert counts(report) == {"changed": 1, "unchanged": 1, "deferred": 1, "skipped": 1}
    assert labels(night.catalog) == before and len(searchable(night.catalog)) == 3
    assert not any(row["metadata"] or row["claims"] for row in track_rows(night.catalog).values())
    assert not list(night.catalog.glob("runs/*"))


def test_a_reread_resumes_even_after_a_night_and_a_takedown(night, decoded, monkeypatch):
    night.ingest()
    for seed, name in enumerate(NAMES[:2], 40):
        misread(night.source / name, seed)
    before_first(monkeypatch, "create", "snapshots/", lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        night.ingest(reread=True)
    night.ingest()
    decoded.clear()
    before_first(monkeypatch, "create", "snapshots/", lambda: remove(night.catalog, NAMES[:1]))
    assert counts(night.ingest(reread=True)) == {"changed": 2, "unchanged": 2, "reused": 4}
    assert decoded == [] and set(searchable(night.catalog)) == set(NAMES[1:])
    assert not list(night.catalog.rglob("*.staged"))


def test_a_file_that_no_longer_decodes_keeps_its_fingerprint(night):
    night.ingest()
    before = searchable(night.catalog)
    (night.source / "a.wav").write_text("no longer audio")
    assert counts(ingest(night.source / "a.wav", night.catalog, reread=True)) == {"rejected": 1}
    assert [(r.source, r.kept) for r in rejects(night.catalog)] == [("s", True)]
    assert searchable(night.catalog) == before


def test_a_pipeline_rereads_its_input(night):
    night.ingest()
    before, audio = labels(night.catalog), searchable(night.catalog)
    misread(night.source / "a.wav", 40)
    with beam.Pipeline(FnApiRunner()) as pipeline:
        files = pipeline | beam.Create([night.source / name for name in NAMES[:2]])
        _ = files | WriteToCatalog(night.catalog, reread=True)
    assert [t for t, now in searchable(night.catalog).items() if now != audio[t]] == ["a.wav"]
    assert labels(night.catalog) == before


def test_a_reread_does_nothing_else(night):
    for other in ({"prune": True}, {"upgrade": True}, {"schemes": ["ssc"]}):
        with pytest.raises(UsageError, match="--reread"):
            night.ingest(reread=True, **other)
    shutil.rmtree(night.catalog)
    with pytest.raises(CatalogError, match="no catalog here"):
        night.ingest(reread=True)
