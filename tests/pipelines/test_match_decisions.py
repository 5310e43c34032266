"""`match --policy`, and an output that stays right whatever a runner does after the end."""

import functools
import json
import shutil
from dataclasses import replace

import pyarrow.parquet as pq
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

import earmark
from earmark.beam import MatchAudio
from earmark.catalog.format.track_keys import WHOLE
from earmark.catalog.snapshots import load_snapshot
from earmark.lookup.searcher import Catalog
from earmark.pipelines.match import answers, pipeline
from earmark.pipelines.runtime import runner
from earmark.pipelines.runtime.beam_import import beam
from earmark.storage.locations import open_store
from support.catalogs import RATE, write_source
from support.music import piece, write_wav
from support.uploads import zipped

POLICY = 'effort = "plain"\nunreadable = "block"\n[allow]\ntracks = ["album/b.wav", "typo.wav"]\n'


@pytest.fixture
def uploads(tmp_path):
    folder = write_source(tmp_path / "uploads", ["copy.wav", "cleared.wav"])
    (folder / "broken.mp3").write_text("words")
    return folder


@pytest.mark.parametrize("parts", [1, 2])
def test_decisions_are_the_filters(night, uploads, tmp_path, caplog, parts):
    (path := tmp_path / "policy.toml").write_text(POLICY)
    report = earmark.match(night.catalog, uploads, tmp_path / "out", policy=path, parts=parts)
    assert (report.blocked, report.to_review, report.allowed) == (2, 0, 1)
    assert "'typo.wav', which the catalog lacks" in caplog.text
    catalog, policy = earmark.Catalog(night.catalog), earmark.Policy.load(path)
    for row in pq.read_table(tmp_path / "out").to_pylist():
        verdict = earmark.filter_upload(catalog, row["query_uri"], policy)
        assert (row["decision"], row["reason"]) == (verdict.decision, verdict.reason)


def test_files_are_reused_only_under_the_same_policy(night, uploads, tmp_path):
    def run(*allowed):
        policy = earmark.Policy(effort="plain", allow={"tracks": allowed})
        return earmark.match(
            night.catalog, uploads, tmp_path / "out", policy=policy, overwrite=True
        )

    reports = run("a.wav", "x"), run("x", "a.wav"), run("x")
    assert [(report.reused, report.allowed) for report in reports] == [(0, 1), (3, 1), (0, 0)]
    with pytest.raises(earmark.UsageError, match="a policy sets the effort"):
        earmark.match(
            night.catalog, uploads, tmp_path / "o", policy=earmark.Policy(), effort="plain"
        )


@pytest.mark.parametrize("when", ["after the marker", "before the marker"])
@pytest.mark.parametrize("late_copy_fails", [True, False])
def test_a_late_copy_doubles_no_rows(night, uploads, tmp_path, monkeypatch, when, late_copy_fails):
    real, late_copies, out = pipeline.WriteFile.process, [], tmp_path / "out"

    @functools.wraps(real)
    def process(step, answers):
        rows = [row._replace(track=None, rank=None, error="gone") for row in answers.rows]
        failed = replace(answers, rows=rows, lasting=False)
        first, late = (answers, failed) if late_copy_fails else (failed, answers)
        late_copies.append(lambda: list(real(step, late)))
        yield from real(step, first)

    monkeypatch.setattr(pipeline.WriteFile, "process", process)
    earmark.match(night.catalog, uploads, out, effort="plain")
    before = pq.read_table(out)
    if when == "before the marker":
        (out / "_SUCCESS").unlink()
    for late_copy in late_copies:
        late_copy()
    assert late_copies and len(pq.read_table(out)) == 3
    if late_copy_fails or when == "after the marker":
        assert pq.read_table(out) == before


def test_a_job_that_fails_after_its_marker_has_succeeded(night, uploads, tmp_path, monkeypatch):
    real = runner.run_pipeline

    def failing_late(*arguments):
        real(*arguments)
        raise earmark.EarmarkError("the Beam job failed")

    monkeypatch.setattr(runner, "run_pipeline", failing_late)
    report = earmark.match(night.catalog, uploads, tmp_path / "out", effort="plain")
    assert report.matched == 2
    assert report.to_json() == json.loads((tmp_path / "out/_SUCCESS").read_text())


def test_a_worker_opens_no_other_catalogs_snapshot(night):
    store = open_store(night.catalog)
    catalog = answers.pin(store, load_snapshot(store), None, None, None)
    shutil.rmtree(night.catalog)
    assert night.ingest().snapshot == catalog.snapshot
    with pytest.raises(earmark.CatalogError, match="holds another catalog"):
        answers.opened(catalog, WHOLE, None)


def test_the_transform_names_and_judges_the_members_of_an_archive(night, uploads, tmp_path):
    members = [(name, (uploads / name).read_bytes()) for name in ("copy.wav", "cleared.wav")]
    (archive := tmp_path / "both.zip").write_bytes(zipped(members))
    with beam.Pipeline(FnApiRunner()) as steps:
        policy = earmark.Policy(effort="plain")
        rows = steps | beam.Create([str(archive)]) | MatchAudio(night.catalog, policy=policy)
        _ = rows | beam.io.WriteToParquet(str(tmp_path / "out/rows"))
    columns = ["member", "track", "sound_seconds", "decision"]
    found = pq.read_table(tmp_path / "out", columns=columns).to_pylist()
    assert {tuple(row.values()) for row in found} == {
        ("copy.wav", "a.wav", 4, "block"),
        ("cleared.wav", "album/b.wav", 4, "block"),
    }


def test_each_track_has_its_own_decision_and_the_manifest_is_the_context(night, tmp_path):
    write_wav(tmp_path / "mix.wav", [*piece(2, 4, RATE), *piece(3, 4, RATE)], RATE)
    (tmp_path / "uploads.csv").write_text(
        "uri,id,territory\nmix.wav,1,DE\nmix.wav,2,US\nmix.wav,3,US"
    )
    free = Catalog(night.catalog).identify(piece(2, 4, RATE), sample_rate=RATE).best.track
    rules = [
        {"tracks": free, "context": {"territory": "DE"}, "action": "allow"},
        {"context": {"id": 3}, "action": "allow"},
    ]
    policy = earmark.Policy(rules=rules)
    earmark.match(night.catalog, tmp_path / "uploads.csv", tmp_path / "out", policy=policy)
    rows = pq.read_table(tmp_path / "out").to_pylist()
    found = {r["query"]: (r["decision"], r["track_decision"]) for r in rows if r["track"] == free}
    assert found == {"1": ("block", "allow"), "2": ("block", "block"), "3": ("allow", "allow")}
