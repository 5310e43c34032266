"""`earmark.beam`, in pipelines as a user writes them."""

import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.display import DisplayData
from apache_beam.typehints.schemas import schema_from_element_type

import earmark
from earmark.beam import FingerprintAudio, MatchAudio, ReadTracks, WriteToCatalog
from earmark.catalog.format import partitions
from earmark.catalog.upkeep.status import rejects, status
from earmark.pipelines.runtime.beam_import import beam
from earmark.schemas.errors import CatalogError, InputError, StoreError, UsageError, WrongKeyError
from earmark.schemas.tables import MATCHES, TRACKS, CatalogTrackRow, MatchRow
from earmark.storage.local import LocalStore
from support.catalogs import files_of, searchable, track_rows, write_source, write_track
from support.nights import NAMES

PAGE = Path(__file__).parents[2] / "docs/data.md"
collected = []

TRACK_COLUMNS = [
    name for name in TRACKS.names if name not in ("digest", "claims", "arrived", "upload")
]


def collect(row):
    sys.modules[__name__].collected.append(row)


def run(transform, elements=None):
    """The rows, after a trip through their coder, and the counters."""
    collected.clear()
    pipeline = beam.Pipeline(FnApiRunner())
    rows = (pipeline if elements is None else pipeline | beam.Create(elements)) | transform
    fields = schema_from_element_type(rows.element_type).fields
    assert "logical_type" not in str(fields)  # A field of no known type would be pickled.
    _ = rows | beam.Reshuffle() | beam.Map(collect)
    counters = Counter()
    for counter in pipeline.run().metrics().query()["counters"]:
        counters[counter.key.metric.name] += counter.committed
    return sorted(collected, key=lambda row: row[:2]), counters


def rows_for(night, names=NAMES):
    return [{"uri": str(night.source / name), "id": name} for name in names]


def test_the_pipelines_in_the_manual(tmp_path):
    write_source(tmp_path / "music", ["a.wav", "b.wav", "c.wav"])
    releases = {
        "path": ["music/a.wav", "music/b.wav", "music/c.wav", "music/gone.wav"],
        "isrc": ["A", "B", "C", "D"],
        "title": ["Première", "Second", "Third", None],
        "licensed": [True, False, True, True],
    }
    pq.write_table(pa.table(releases), tmp_path / "releases.parquet")
    write_source(tmp_path / "uploads", ["1.wav", "2.wav"])
    (tmp_path / "uploads/3.mp3").write_text("not audio")
    script = max(re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL), key=len)
    (tmp_path / "nightly.py").write_text(script)
    printed = subprocess.check_output([sys.executable, "nightly.py"], cwd=tmp_path, text=True)
    assert printed == "2 added, 1 rejected\n"
    assert set(searchable(tmp_path / "licensed")) == {"A", "C"}
    table = pq.read_table(tmp_path / "answers").sort_by("query")
    assert table.schema.names == MATCHES.names
    assert table["track"].to_pylist() == ["A", None, None]
    assert table["metadata"][0].as_py() == [("title", "Première")]
    assert [bool(error) for error in table["error"].to_pylist()] == [False, False, True]


def test_writing_gives_what_ingest_gives(first_night, decoded, tmp_path):
    (report,), counters = run(WriteToCatalog(tmp_path), rows_for(first_night))
    assert (report.snapshot, report.added, report.audio_seconds) == (1, 4, 16)
    assert [counters[name] for name in ("listed", "added", "shards_built")] == [4, 4, 1]
    assert searchable(tmp_path) == searchable(first_night.catalog)
    assert len(files_of(tmp_path)) == 6 and status(tmp_path).running == ()

    decoded.clear()
    (report,), _ = run(WriteToCatalog(tmp_path, prune=True), rows_for(first_night, NAMES[1:]))
    assert (report.snapshot, report.removed, report.unchanged, decoded) == (2, 1, 3, [])


def test_every_form_of_input(night, tmp_path, monkeypatch):
    monkeypatch.chdir(night.source)
    odd = write_track(night.source / "caf\udce9.wav", 9)
    elements = [
        "a.wav",
        "a.wav",
        odd,
        beam.Row(uri="album/b.wav", id=7, metadata={"year": 1999, "none": None}),
        {"uri": (night.source / "album/c.wav").as_uri(), "id": None, "metadata": [("a", "b")]},
        "https://example.invalid/a.wav",
        "album/",
    ]
    (report,), _ = run(WriteToCatalog(tmp_path / "new"), elements)
    assert (report.added, report.rejected) == (4, 2)
    rows = track_rows(tmp_path / "new")
    assert rows["7"]["metadata"] == [("year", "1999")]
    assert rows["a.wav"]["uri"] == str(night.source / "a.wav")
    assert f"{night.source}/caf\\xe9.wav" in rows
    reasons = sorted(reject.reason for reject in rejects(tmp_path / "new"))
    assert "names a folder" in reasons[0] and "not supported" in reasons[1]


def test_an_empty_input_is_reported_and_prunes_nothing(night):
    (report,), _ = run(WriteToCatalog(night.catalog, source_name="s"), [])
    assert (report.missing, report.warnings) == (4, ["the source s: holds no audio"])
    with pytest.raises(CatalogError, match="would drop 4"):
        run(WriteToCatalog(night.catalog, source_name="s", prune=True), [])
    assert status(night.catalog).tracks == 4


def test_a_pipeline_that_is_run_again_writes_what_is_new(night, tmp_path):
    pipeline = beam.Pipeline(FnApiRunner())
    _ = pipeline | beam.Create(rows_for(night, ["a.wav", "n.wav"])) | WriteToCatalog(tmp_path / "c")
    pipeline.run()
    write_track(night.source / "n.wav", 9)
    pipeline.run()
    assert set(searchable(tmp_path / "c")) == {"a.wav", "n.wav"}


def test_windowed_input_is_still_one_commit(night, tmp_path):
    stamped = beam.Map(lambda row: beam.window.TimestampedValue(row, 100 * len(row["id"])))
    steps = stamped | beam.WindowInto(beam.window.FixedWindows(10)) | WriteToCatalog(tmp_path / "c")
    (report,), _ = run(steps, rows_for(night))
    assert (report.snapshot, report.added) == (1, 4)
    with pytest.raises(UsageError, match="bounded"):
        _ = beam.Pipeline(FnApiRunner()) | Stream() | WriteToCatalog(tmp_path / "c")


def test_a_failure_fails_the_pipeline(night, tmp_path, monkeypatch):
    twins = [{"uri": str(night.source / name), "id": "one"} for name in NAMES[:2]]
    with pytest.raises(InputError, match="an id of its own"):
        run(WriteToCatalog(tmp_path / "new"), twins)
    with pytest.raises(InputError, match="a row with a uri"):
        run(FingerprintAudio(), [{"path": "a.wav"}])
    with pytest.raises(CatalogError, match="no catalog here"):
        run(ReadTracks(tmp_path / "new"))
    (key := tmp_path / "key").write_bytes(b"some key of some length")
    for transform in (WriteToCatalog, MatchAudio):
        with pytest.raises(WrongKeyError):
            run(transform(night.catalog, key_file=key), [])

    def refuse(*_, **__):
        raise StoreError("the store is down")

    with monkeypatch.context() as patch:
        patch.setattr(LocalStore, "open", refuse)
        for transform in (FingerprintAudio(), WriteToCatalog(tmp_path / "new")):
            with pytest.raises(StoreError, match="is down"):
                run(transform, rows_for(night))
    next(night.catalog.rglob("*.shard")).unlink()
    with pytest.raises(CatalogError, match="is missing"):
        run(MatchAudio(night.catalog), rows_for(night))


@pytest.mark.parametrize("scheme", ["contrast", "ssc"])
def test_fingerprints_are_the_catalogs_own(night, scheme, monkeypatch):
    monkeypatch.setattr(partitions, "PARTITION_ROWS", 1)
    write_track(night.source / "a.wav", 50)
    night.ingest(schemes=[scheme])
    earmark.remove(night.catalog, ["album/b.wav"])
    live = [name for name in NAMES if name != "album/b.wav"]
    tracks, counters = run(ReadTracks(night.catalog, fingerprints=True, scheme=scheme))
    assert sorted(track.id for track in tracks) == live and counters["tracks_read"] == 3

    (night.source / "text.mp3").write_text("not audio")
    elements = [*tracks, *rows_for(night, ["gone.wav", "text.mp3"])]
    rows, counters = run(FingerprintAudio(scheme), elements)
    assert (counters["fingerprinted"], counters["unreadable"]) == (3, 2)
    rows = {row.id: row for row in rows}
    assert (rows["gone.wav"].error, rows["text.mp3"].frames) == ("no such file", None)
    for track in tracks:
        row = rows[track.id]
        stored = row.frames, row.active, row.bits, row.vectors, row.anchors
        assert stored == track[-5:] and not row.error
        values = earmark.hash_audio(row.uri, scheme=scheme).fingerprint.values
        assert row.bits == values.tobytes() or row.vectors == values.ravel().tolist()


def test_tracks_of_one_snapshot_go_into_beams_sink(night, tmp_path):
    expected = track_rows(night.catalog)
    earmark.remove(night.catalog, ["a.wav"])
    assert len(run(ReadTracks(night.catalog))[0]) == 3
    with beam.Pipeline(FnApiRunner()) as pipeline:
        tracks = pipeline | ReadTracks(night.catalog, snapshot=1)
        _ = tracks | beam.io.WriteToParquet(str(tmp_path / "tracks/part"))
        hashed = tracks | FingerprintAudio("ssc")
        _ = hashed | "Hashes" >> beam.io.WriteToParquet(str(tmp_path / "hashes/part"))
    rows = pq.read_table(tmp_path / "tracks", columns=TRACK_COLUMNS).to_pylist()
    assert sorted(rows, key=lambda row: row["id"]) == [
        {name: expected[track][name] for name in TRACK_COLUMNS} for track in sorted(expected)
    ]
    assert pq.read_table(tmp_path / "hashes")["vectors"].null_count == 0


@pytest.mark.parametrize("parts", [None, 2])
def test_matching_gives_the_rows_of_match(night, tmp_path, parts):
    (tmp_path / "list.csv").write_text("uri,user\nsource/a.wav,ann\nother.wav,bob\ngone.wav,cy\n")
    write_track(tmp_path / "other.wav", 99)
    earmark.match(night.catalog, tmp_path / "list.csv", tmp_path / "out")
    expected = pq.read_table(tmp_path / "out").sort_by("query")
    elements = [
        {"uri": row["query_uri"], "id": row["query"], "metadata": row["query_metadata"]}
        for row in expected.to_pylist()
    ]
    rows, counters = run(MatchAudio(night.catalog, parts=parts), elements)
    assert [row._asdict() for row in rows] == expected.to_pylist(maps_as_pydicts="strict")
    assert [row.track for row in rows] == [None, None, "a.wav"]
    assert [counters[name] for name in ("matched", "unmatched", "unreadable")] == [1, 1, 1]


def test_rows_have_the_columns_of_their_tables():
    assert list(MatchRow._fields) == MATCHES.names
    assert list(CatalogTrackRow._fields[:-5]) == TRACK_COLUMNS


def test_display_data_names_the_catalog_and_no_key():
    def shown(transform):
        return {item.key: item.value for item in DisplayData.create_from(transform).items}

    for transform in (WriteToCatalog, MatchAudio):
        items = shown(transform("gs://b/catalog", key_file="gs://b/secret"))
        assert (items["catalog"], items["keyed"]) == ("gs://b/catalog", True)
        assert "secret" not in str(items)
    assert shown(ReadTracks("gs://b/catalog", snapshot=3))["snapshot"] == 3
    assert shown(FingerprintAudio("ssc"))["scheme"] == "ssc"
