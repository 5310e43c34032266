"""`match`: uploads to Parquet."""

import json
import re
from dataclasses import replace
from pathlib import Path

import duckdb
import pyarrow.parquet as pq
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from earmark.catalog.format.track_keys import WHOLE, Part
from earmark.catalog.reader import CatalogReader
from earmark.catalog.upkeep.gc import gc
from earmark.catalog.upkeep.takedowns import remove
from earmark.isolation.pool import CrashError
from earmark.lookup.searcher import Catalog
from earmark.pipelines.match import answers, pipeline
from earmark.pipelines.match.output import MARKER
from earmark.pipelines.match.pipeline import DealToParts, JoinParts, PartTask, Split, match
from earmark.pipelines.runtime import runner
from earmark.pipelines.runtime.worker import Packed
from earmark.pipelines.sources import listing
from earmark.pipelines.sources.source import ObjectBatch, SourceObject
from earmark.schemas.errors import EarmarkError, StoreError, UsageError
from earmark.schemas.tables import MATCHES
from earmark.storage.locations import open_store
from support.catalogs import RATE, files_of, write_track
from support.command import run_json
from support.emulators import ALWAYS, gcs_emulator
from support.layouts import lay_out
from support.music import piece, write_wav


@pytest.fixture
def uploads(tmp_path):
    folder = tmp_path / "uploads"
    write_track(folder / "copy [1].wav", 1)
    write_wav(folder / "deep/mix.wav", [*piece(2, 4, RATE), *piece(3, 4, RATE)], RATE)
    write_track(folder / "own work.wav", 99)
    write_wav(folder / "silence.wav", [0.0] * 3 * RATE, RATE)
    (folder / "text.mp3").write_text("not audio")
    (folder / "cover.jpg").write_text("a picture")
    return folder


def rows_in(output):
    rows = pq.read_table(output).to_pylist()
    return sorted(rows, key=lambda row: (row["query"], row["rank"]))


def test_every_upload_has_its_rows_and_they_equal_identify(night, uploads, tmp_path):
    progress = []
    report = match(night.catalog, uploads, tmp_path / "out", progress=lambda *p: progress.append(p))
    counts = (report.uploads, report.matched, report.unmatched, report.unreadable, report.skipped)
    assert (counts, report.matches, report.audio_seconds) == ((5, 2, 2, 1, 1), 3, 19)
    assert json.loads((tmp_path / "out/_SUCCESS").read_text()) == report.to_json()
    assert progress[-1][0] == progress[-1][1]

    copy, first, second, own, silence, text = rows_in(tmp_path / "out")
    expected = Catalog(night.catalog).identify(uploads / "deep/mix.wav").matches
    assert {match.track for match in expected} == {"album/b.wav", "album/c.wav"}
    for rank, (row, found) in enumerate(zip((first, second), expected, strict=True), 1):
        assert row.items() >= {**found.to_json(), "metadata": [], "rank": rank}.items()
    assert (copy["query"], copy["track"], copy["snapshot"]) == ("copy [1].wav", "a.wav", 1)
    assert copy["query_uri"] == str(uploads / "copy [1].wav")
    assert (own["track"], own["error"], own["query_seconds"]) == (None, None, 4)
    assert silence["note"] == "silent"
    assert text["error"] and text["track"] is None


def test_the_query_in_the_docs_runs(night, uploads, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/data.md").read_text()
    monkeypatch.chdir(tmp_path)
    match(night.catalog, uploads, "results")
    found = duckdb.sql(re.search(r"```sql\n(.*?)```", page, re.DOTALL)[1]).fetchall()
    assert sorted(row[1] for row in found) == ["a.wav", "album/b.wav", "album/c.wav"]
    assert all(f"`{name}`" in page for name in MATCHES.names)


def test_a_manifest_gives_ids_and_metadata(night, uploads, tmp_path):
    (uploads / "list.csv").write_text("uri,id,user\ncopy [1].wav,007,ann\ngone.wav,008,bob\n")
    assert match(night.catalog, uploads / "list.csv", tmp_path / "out").unreadable == 1
    there, gone = rows_in(tmp_path / "out")
    assert (there["query"], there["track"]) == ("007", "a.wav")
    assert (gone["query_metadata"], gone["error"]) == ([("user", "bob")], "no such file")

    write_track(uploads / "gone.wav", 2)
    assert match(night.catalog, uploads / "list.csv", tmp_path / "out", overwrite=True).matched == 2
    assert len(rows_in(tmp_path / "out")) == 2


def test_nothing_is_overwritten_unasked(night, uploads, tmp_path):
    output = uploads / "results"
    match(night.catalog, uploads, output)
    before = files_of(tmp_path)
    for taken, problem in [
        (output, "--overwrite replaces"),
        (night.catalog, "needs a folder of its own"),
        (uploads, "are one folder"),
        (uploads / "text.mp3", "is a file"),
    ]:
        with pytest.raises(EarmarkError, match=problem):
            match(night.catalog, uploads, taken, overwrite=taken != output)
    with pytest.raises(UsageError, match="unknown effort"):
        match(night.catalog, uploads, output, overwrite=True, effort="much")
    assert files_of(tmp_path) == before

    remove(night.catalog, ["a.wav"])
    report = match(night.catalog, uploads, output, overwrite=True)
    assert (report.matched, report.reused, report.skipped) == (1, 0, 1)
    assert {row["snapshot"] for row in rows_in(output)} == {2}


@pytest.mark.parametrize("parts", [1, 2])
def test_a_stopped_run_is_taken_up(night, uploads, tmp_path, decoded, monkeypatch, parts):
    def stop(*_):
        raise StoreError("the disk is full")

    monkeypatch.setattr(listing, "_BATCH_OBJECTS", 1)
    with monkeypatch.context() as patch, pytest.raises(StoreError, match="disk is full"):
        patch.setattr(pipeline.outputs, "finish", stop)
        match(night.catalog, uploads, tmp_path / "out", parts=parts)
    assert "_SUCCESS" not in files_of(tmp_path / "out")
    write_track(uploads / "own work.wav", 4)
    decoded.clear()
    report = match(night.catalog, uploads, tmp_path / "out", parts=parts)
    # A batch that is all pictures leaves no file to reuse.
    assert sorted(decoded) == sorted(["cover.jpg", "own work.wav"] * parts)
    assert (report.reused, report.matched) == (4, 3)
    assert len(rows_in(tmp_path / "out")) == 6


def test_a_crash_costs_one_upload(night, uploads, tmp_path, warm_pool, monkeypatch):
    real = warm_pool.call

    def call(function, *arguments, **options):
        if arguments[0] == "own work.wav":
            raise CrashError("the worker crashed (Segmentation fault)")
        return real(function, *arguments, **options)

    monkeypatch.setattr(warm_pool, "call", call)
    assert match(night.catalog, uploads, tmp_path / "out").matched == 2
    assert "crashed" in rows_in(tmp_path / "out")[3]["error"]


@pytest.mark.parametrize("parts", [2, 3])
def test_parts_give_the_rows_of_one(night, uploads, tmp_path, monkeypatch, parts):
    monkeypatch.setattr(listing, "_BATCH_OBJECTS", 2)
    lay_out(night.catalog, True, True)
    whole, progress = match(night.catalog, uploads, tmp_path / "one"), []
    options = {"parts": parts, "progress": lambda *p: progress.append(p)}
    assert match(night.catalog, uploads, tmp_path / "out", **options) == whole
    assert whole.matches == 3 and rows_in(tmp_path / "out") == rows_in(tmp_path / "one")
    assert progress[-1][0] == progress[-1][1] and all(done <= total for done, total in progress)


def test_the_default_is_one_part_here_and_the_indexs_on_a_cluster(
    night, uploads, tmp_path, decoded, monkeypatch, caplog
):
    lay_out(night.catalog, True, True)
    report = match(night.catalog, uploads, tmp_path / "one")
    assert len(decoded) == 6
    monkeypatch.setattr(runner, "_LOCAL_RUNNERS", set())
    cluster = [f"--runner={FnApiRunner.__module__}.FnApiRunner"]
    assert match(night.catalog, uploads, tmp_path / "two", beam_options=cluster) == report
    assert len(decoded) == 18 and "reindex" not in caplog.text
    match(night.catalog, uploads, tmp_path / "three", parts=3, beam_options=cluster)
    assert "reindex --parts 3" in caplog.text
    with pytest.raises(UsageError, match="parts is 0"):
        match(night.catalog, uploads, tmp_path / "none", parts=0)


def test_a_failure_in_one_part_is_an_error_and_is_tried_again(
    night, uploads, tmp_path, warm_pool, monkeypatch
):
    real = warm_pool.call

    def call(function, *arguments, **options):
        if arguments[0] == "deep/mix.wav" and Part(1, 2) in arguments:
            raise CrashError("the worker crashed (Segmentation fault)")
        return real(function, *arguments, **options)

    lay_out(night.catalog, True, True)
    with monkeypatch.context() as patch:
        patch.setattr(warm_pool, "call", call)
        report = match(night.catalog, uploads, tmp_path / "out", parts=2)
    row = rows_in(tmp_path / "out")[1]
    assert (report.matched, report.unreadable, row["track"]) == (1, 2, None)
    assert "crashed" in row["error"]
    assert match(night.catalog, uploads, tmp_path / "out", parts=2, overwrite=True).matched == 2


def batch_of(name):
    return ObjectBatch(Packed.of([SourceObject(name, name, 100, "1")]), 100)


def test_a_join_that_lacks_a_part_fails():
    step = JoinParts(runner.Execution(1, local=False).job(), None, Split(3, 0))
    tasks = [PartTask(Part(number, 3), batch_of("a"), 7) for number in (0, 2, 2)]
    with pytest.raises(EarmarkError, match="part 2 of 3 gave no answer"):
        list(step.process((7, tasks)))


def test_a_shuffle_key_has_one_part_and_enough_work_and_a_replay_deals_alike():
    def dealt(given):
        step = DealToParts(runner.Execution(1, local=False).job(), Split(3, part_bytes=4000))
        return [(key, task.part, task.join_key) for key, task in step.process((0, given))]

    given = [batch_of(str(number % 39)) for number in range(40)]
    tasks = dealt(given)
    assert len({task[0] for task in tasks}) == len({task[:2] for task in tasks}) == 12
    assert len({task[1:] for task in tasks}) == 120
    assert dealt([replace(batch, done_before=True) for batch in reversed(given)]) == tasks


def test_a_part_is_warmed_once_when_the_searches_repay_it(night, monkeypatch):
    reader, warmed = CatalogReader.open(night.catalog), []
    catalog = answers.pin(reader.store, reader.snapshot, None, None, None)
    size = answers.part_bytes(reader.snapshot.index("contrast"), 1)
    monkeypatch.setattr(answers, "_COLD_SEARCH_BYTES", size / 5)
    monkeypatch.setattr(Catalog, "warm", lambda self: warmed.append(self))
    counts = []
    for _ in range(4):
        answers.prepare(catalog, WHOLE, None, 2)
        counts.append(len(warmed))
    assert counts == [0, 0, 1, 1]


def test_gc_spares_the_snapshot_of_a_running_job(night, uploads, tmp_path, monkeypatch):
    real = pipeline.outputs.claim

    def meanwhile(*arguments, **options):
        remove(night.catalog, ["a.wav"])
        gc(night.catalog, keep=1)
        real(*arguments, **options)

    monkeypatch.setattr(pipeline.outputs, "claim", meanwhile)
    assert match(night.catalog, uploads, tmp_path / "out").matched == 2
    assert gc(night.catalog, keep=1).snapshots_deleted == 1


def test_a_catalog_that_may_only_be_read(night, uploads, tmp_path, monkeypatch):
    def refuse(*_):
        raise StoreError("permission denied")

    monkeypatch.setattr(answers, "hold_lease", refuse)
    assert match(night.catalog, uploads, tmp_path / "out").matched == 2


def test_a_damaged_catalog_is_not_blamed_on_the_uploads(night, uploads, tmp_path):
    next(night.catalog.rglob("*.shard")).unlink()
    with pytest.raises(EarmarkError, match="is missing"):
        match(night.catalog, uploads, tmp_path / "out")
    assert not files_of(tmp_path / "out")


def test_no_uploads_give_an_empty_table(night, tmp_path):
    (tmp_path / "empty").mkdir()
    assert match(night.catalog, tmp_path / "empty", tmp_path / "out").uploads == 0
    assert pq.read_table(tmp_path / "out").schema.names == MATCHES.names


def test_a_failing_bucket_stops_the_run_and_a_denied_object_is_asked_again(night, uploads):
    with gcs_emulator() as service:
        bucket = open_store(service.new_bucket())
        bucket.write("in/a.wav", uploads / "copy [1].wav")
        arguments = (night.catalog, f"{bucket.url}/in", f"{bucket.url}/out")
        service.fail(503, times=ALWAYS, path="a.wav")
        with pytest.raises(StoreError, match="503"):
            match(*arguments)
        service.reset()
        service.fail(403, times=ALWAYS, path="a.wav")
        assert match(*arguments).unreadable == 1
        service.reset()
        assert match(*arguments, overwrite=True).matched == 1
        marker, _ = sorted(info.name for info in bucket.list("out/"))
        assert marker == f"out/{MARKER}"


def test_the_command(first_night, uploads, tmp_path):
    options = ("--workers", 1, "--effort", "plain", "--parts", 2, "--", "--runner=DirectRunner")
    (report,) = run_json("match", first_night.catalog, uploads, tmp_path / "out", *options)
    assert (report["matched"], report["unreadable"]) == (2, 1)
