"""`rescan`: new tracks against the uploads that were kept."""

import json
import shutil
from operator import itemgetter
from types import SimpleNamespace

import numpy as np
import pyarrow.parquet as pq
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

import earmark
from earmark.beam import RescanUploads
from earmark.evaluation import attacks
from earmark.pipelines.rescan import pipeline, plan
from earmark.pipelines.runtime.beam_import import beam
from earmark.schemas.tables import MATCHES
from support.command import run
from support.encoding import encode
from support.music import piece, write_wav
from support.uploads import png, zipped
from support.voices import talk, under

RATE = 8000


def tune(seed, start=0, seconds=20):
    return piece(seed, 20, RATE)[start * RATE :][: seconds * RATE]


def put(folder, name, samples):
    return write_wav(folder / name, samples / max(np.abs(samples).max(), 1), RATE)


def rows_in(output):
    return sorted(pq.read_table(output).to_pylist(), key=itemgetter("query", "rank"))


def pairs_in(output):
    return {(row["query"], row["track"]) for row in rows_in(output)}


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """Two tracks, and uploads whose audio is gone once `match` has answered for them."""
    home = tmp_path_factory.mktemp("rescan")
    music, audio = home / "music", home / "audio"
    put(music, "one.wav", tune(1)), put(music, "two.wav", tune(2))
    put(audio, "plain.wav", np.concatenate([tune(90, 0, 6), tune(1, 4, 12)]))
    put(audio, "fast.wav", attacks.speed(tune(1), RATE, factor=1.25))
    put(audio, "backwards.wav", tune(2, 2, 14)[::-1])
    put(audio, "twice.wav", np.concatenate([tune(2, 5, 8), tune(91, 0, 7), tune(2, 5, 8)]))
    put(audio, "talk.wav", under(tune(1, 2, 15), talk(0, 15, RATE), 12))
    put(audio, "own work.wav", tune(92))
    members = {"a.wav": tune(93), "b.wav": tune(2, 3, 10), "c.wav": tune(2, 3, 10)}
    (audio / "album.zip").write_bytes(
        zipped((n, encode("wav", s, RATE)) for n, s in members.items())
    )
    document = earmark.hash_audio(encode("wav", tune(1, 0, 12), RATE))
    (audio / "hash.json").write_text(json.dumps(document.to_json()))
    (audio / "cover.png").write_bytes(png(np.zeros((4, 4), np.uint8)))
    earmark.ingest(music, home / "tracks", workers=1)
    earmark.match(home / "tracks", audio, home / "matched", policy=earmark.Policy(), workers=1)
    kept = earmark.ingest(audio, home / "uploads", uploads=True, workers=1)
    shutil.rmtree(audio)
    return SimpleNamespace(tracks=home / "tracks", uploads=home / "uploads", kept=kept, home=home)


@pytest.fixture
def uploads(world, tmp_path):
    """A copy, since a rescan leaves its record there."""
    return shutil.copytree(world.uploads, tmp_path / "uploads")


def test_it_gives_the_rows_of_match_without_the_uploads_audio(world, uploads, tmp_path):
    assert (world.kept.added, world.kept.skipped, world.kept.rejected) == (8, 1, 0)
    progress, output = [], tmp_path / "out"
    options = {"policy": earmark.Policy(), "progress": lambda *done: progress.append(done)}
    report = earmark.rescan(world.tracks, uploads, output, workers=1, **options)
    assert (report.tracks, report.uploads, report.matched, report.blocked) == (2, 8, 7, 7)
    assert (report.next_since, report.warnings) == (1, ()) and progress[-1][0] == progress[-1][1]
    assert json.loads((output / "_SUCCESS").read_text()) == report.to_json()
    assert {path.name[:8] for path in output.iterdir()} == {"_SUCCESS", "matches-"}
    assert pq.read_table(output).schema.equals(MATCHES)

    def place(row):
        return row["query"], row["member"] or "", round(row["query_start"] / 5)

    expected = [row for row in rows_in(world.home / "matched") if row["track"]]
    within = {"tempo": 0.01, "pitch_cents": 15, "confidence": 1e-9}
    within |= dict.fromkeys(("query_start", "query_end", "track_start", "track_end"), 0.7)
    for row, forward in zip(
        sorted(rows_in(output), key=place), sorted(expected, key=place), strict=True
    ):
        for name in set(MATCHES.names) - {"score", "reason", "rank"}:
            near = pytest.approx(forward[name], abs=within[name]) if name in within else None
            assert row[name] == (forward[name] if near is None else near), (place(row), name)


def test_no_pair_is_left_out_whatever_the_order(tmp_path, monkeypatch):
    music, audio, catalog, uploads = (tmp_path / name for name in ("m", "a", "tracks", "uploads"))
    nights = iter(range(9))

    def night(since="last"):
        earmark.ingest(music, catalog, workers=1)
        earmark.ingest(audio, uploads, uploads=True, prune=True, force=True, workers=1)
        return again(since)

    def again(since="last"):
        output = tmp_path / f"night-{next(nights)}"
        return earmark.rescan(catalog, uploads, output, since=since, workers=1), pairs_in(output)

    put(music, "1.wav", tune(1)), put(audio, "leak of 2.wav", tune(2)), put(audio, "3.wav", tune(3))
    assert night()[1] == set()

    # Track 3 cannot be read on its first night, and an upload of track 1 comes late.
    put(music, "2.wav", tune(2)), put(music, "3.wav", tune(3))
    put(audio, "late.wav", attacks.speed(tune(1), RATE, factor=0.9))
    earmark.ingest(music, catalog, workers=1)
    earmark.ingest(audio, uploads, uploads=True, workers=1)
    (music / "3.wav").rename(tmp_path / "away")
    report, pairs = again(1)
    assert pairs == {("leak of 2.wav", "2.wav"), ("late.wav", "1.wav")}
    assert (report.unread_tracks, report.late_uploads, report.next_since) == (("3.wav",), 1, 2)
    assert report.warnings[0].startswith("3.wav: not read")
    (tmp_path / "away").rename(music / "3.wav")
    report, pairs = again(report.next_since)
    assert (pairs, report.tracks, report.unread_tracks) == ({("3.wav", "3.wav")}, 1, ())
    assert again()[0].tracks == 0

    # With too many older tracks to read, a late upload's fingerprint is the query.
    monkeypatch.setattr(plan, "OLDER_TRACKS_READ", 2)
    put(audio, "later.wav", tune(2, 4, 10)), (audio / "3.wav").unlink()
    report, pairs = night()
    assert (pairs, report.tracks) == ({("later.wav", "2.wav")}, 0)
    assert "only at their own tempo and pitch" in report.warnings[0]

    earmark.remove(uploads, ["late.wav"])
    assert {upload for upload, _ in again(0)[1]} == {"leak of 2.wav", "later.wav"}


def test_going_on_from_a_snapshot_that_no_rescan_reached_is_not_silent(world, uploads, tmp_path):
    report = earmark.rescan(world.tracks, uploads, tmp_path / "out", since=1)
    assert report.tracks == 0 and "no earlier rescan is on record" in report.warnings[0]
    tracks = shutil.copytree(world.tracks, tmp_path / "tracks")
    earmark.rescan(tracks, uploads, tmp_path / "first", since=1)
    earmark.remove(tracks, ["one.wav"])
    report = earmark.rescan(tracks, uploads, tmp_path / "second", since=2)
    assert "the last rescan went up to snapshot 1" in report.warnings[0]


def test_a_stopped_run_is_taken_up(world, uploads, tmp_path, monkeypatch):
    def stop(*_):
        raise earmark.StoreError("the disk is full")

    with monkeypatch.context() as patch, pytest.raises(earmark.StoreError):
        patch.setattr(pipeline, "complete", stop)
        earmark.rescan(world.tracks, uploads, tmp_path / "out", workers=1)
    assert not (uploads / "rescans").exists() and not (tmp_path / "out/_SUCCESS").exists()
    monkeypatch.setattr(pipeline, "read_isolated", stop)
    report = earmark.rescan(world.tracks, uploads, tmp_path / "out", workers=1)
    assert (report.reused, report.matched) == (2, 7)
    with pytest.raises(earmark.EarmarkError, match="--overwrite"):
        earmark.rescan(world.tracks, uploads, tmp_path / "out")


def test_the_transform_searches_in_parts_and_names_unread_tracks(world, uploads, tmp_path):
    tracks = shutil.copytree(world.tracks, tmp_path / "tracks")
    earmark.ingest(put(tmp_path, "gone.wav", tune(3)), tracks, workers=1)
    (tmp_path / "gone.wav").unlink()
    earmark.reindex(uploads, parts=2, workers=1)
    with beam.Pipeline(FnApiRunner()) as running:
        rows = running | RescanUploads(tracks, uploads, parts=2, workers=1)
        _ = rows | beam.io.WriteToParquet(str(tmp_path / "rows/r"), file_name_suffix=".parquet")
    rows = pq.read_table(tmp_path / "rows").to_pylist()
    assert {(row["query"], row["track"]) for row in rows if row["error"]} == {("", "gone.wav")}
    found = {(row["query"], row["track"]) for row in rows if not row["error"]}
    assert found == {pair for pair in pairs_in(world.home / "matched") if pair[1]}


def test_every_copy_of_a_hit_is_found_in_keyed_catalogs(tmp_path):
    """More copies than an ordinary search reads of a bucket, or follows in a pass."""
    (key := tmp_path / "key").write_text("a key of some length")
    earmark.ingest(put(tmp_path, "hit.wav", tune(1, 0, 8)), tmp_path / "tracks", key_file=key)
    document = earmark.hash_audio(encode("mp3", tune(1, 1, 5), RATE), key=key).to_json()
    (tmp_path / "copy.json").write_text(json.dumps(document))
    edit = put(tmp_path, "slow.wav", attacks.speed(tune(1, 0, 8), RATE, factor=0.8))
    rows = [{"uri": tmp_path / "copy.json", "id": number} for number in range(300)]
    earmark.ingest([*rows, edit], tmp_path / "uploads", uploads=True, key_file=key, workers=1)
    places = [tmp_path / name for name in ("tracks", "uploads", "out")]
    with pytest.raises(earmark.WrongKeyError):
        earmark.rescan(*places)
    report = earmark.rescan(*places, key_file=key, workers=1)
    assert (report.matched, report.matches) == (301, 301)


def test_a_labels_hash_documents_protect_its_tracks(world, uploads, tmp_path):
    (label := tmp_path / "label").mkdir()
    record = earmark.hash_audio(encode("wav", tune(1), RATE)).to_json()
    (label / "one.json").write_text(json.dumps(record))
    (label / "notes.json").write_text('{"label": "Blue"}')
    report = earmark.ingest(label, tmp_path / "tracks", workers=1)
    assert (report.added, report.skipped, report.rejected) == (1, 1, 0)
    higher = attacks.pitch(tune(1, 2, 12), RATE, factor=1.2)
    assert earmark.Catalog(tmp_path / "tracks").identify(higher, sample_rate=RATE).best
    assert earmark.verify(tmp_path / "tracks").ok
    earmark.rescan(tmp_path / "tracks", uploads, tmp_path / "out", workers=1)
    assert {("plain.wav", "one.json"), ("hash.json", "one.json")} <= pairs_in(tmp_path / "out")

    (key := tmp_path / "key").write_text("a key of some length")
    report = earmark.ingest(label / "one.json", tmp_path / "keyed", key_file=key, workers=1)
    assert report.warnings == ("one.json: not hashed with the catalog's key",)


def test_each_kind_of_catalog_is_refused_where_the_other_belongs(world, tmp_path):
    tracks, uploads, music, out = (
        world.tracks,
        world.uploads,
        world.home / "music",
        tmp_path / "out",
    )
    for attempt in (
        lambda: earmark.Catalog(uploads),
        lambda: earmark.ingest(music, uploads),
        lambda: earmark.match(uploads, music, out),
        lambda: earmark.duplicates(uploads),
        lambda: earmark.rescan(uploads, uploads, out),
    ):
        with pytest.raises(earmark.CatalogError, match="is a catalog of uploads, where one of"):
            attempt()
    with pytest.raises(earmark.CatalogError, match="is a catalog of tracks, where one of"):
        earmark.ingest(music, tracks, uploads=True)
    assert "is a catalog of tracks" in run("rescan", tracks, tracks, out, expect=1).stderr
    assert earmark.status(uploads).uploads and earmark.verify(uploads).ok and not out.exists()
