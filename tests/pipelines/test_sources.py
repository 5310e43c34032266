"""No night freezes or is missed in silence, and no track is stored as useless without a word."""

import json
import os
import re
import shlex

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

import earmark
from earmark.beam import WriteToCatalog
from earmark.catalog.upkeep import status
from earmark.pipelines.runtime.beam_import import beam
from support.catalogs import RATE, searchable, track_rows, write_source, write_track
from support.command import run, run_json
from support.music import write_wav

NAMES = ["a.wav", "b.wav", "c.wav", "d.wav", "e.wav"]


@pytest.fixture
def catalog(decoded, tmp_path):
    write_source(tmp_path / "audio", NAMES)
    return tmp_path / "catalog"


def feed(catalog, name, **titles):
    """Each keyword is an id, whose file has the same letter."""
    rows = [f"{id_},{catalog.parent}/audio/{id_}.wav,{title}\n" for id_, title in titles.items()]
    (path := catalog.parent / name).parent.mkdir(exist_ok=True)
    path.write_text("id,uri,title\n" + "".join(rows))
    return path


def titles(catalog):
    return {track: dict(row["metadata"])["title"] for track, row in track_rows(catalog).items()}


def remedy(report):
    """The keywords of the command that the report names."""
    [command] = [found[1] for one in report.warnings if (found := re.search("run `(.*)`", one))]
    flags = [word.split("=", 1) for word in shlex.split(command) if "=" in word]
    names = [value for flag, value in flags if flag == "--replaces"]
    return {"source_name": dict(flags)["--source-name"], "replaces": names}


def test_a_dated_feed_fails_and_the_command_that_is_named_mends_it(catalog):
    earmark.ingest(feed(catalog, "it's feed-1219.csv", a="A", b="B", c="C"), catalog)
    tonight = feed(catalog, "it's feed-1220.csv", a="A", b="New")
    done = run("ingest", tonight, catalog, "--prune", "--strict", "--json", expect=3)
    assert json.loads(done.stdout)["overruled"] == 2
    assert titles(catalog) == {"a": "A", "b": "B", "c": "C"}
    [report] = run_json(*shlex.split(re.search("run `(.*)`", done.stderr)[1])[1:], "--strict")
    assert (report["changed"], report["removed"], report["overruled"]) == (1, 1, 0)
    assert titles(catalog) == {"a": "A", "b": "New"}
    [source] = earmark.status(catalog).sources
    tomorrow = feed(catalog, "it's feed-1221.csv", a="Newer", b="New")
    assert earmark.ingest(tomorrow, catalog, source_name=source.name, strict=True).changed == 1


@pytest.mark.parametrize(
    ("names", "deletes_yesterdays"),
    [
        (["1/f.csv", "2/f.csv", "3/f.csv"], False),
        (["f1.csv", "f2.csv", "f3.csv"], True),
        (["mon.csv", "tue.csv", "wed.csv"], False),
    ],
)
def test_it_is_mended_after_several_frozen_nights(catalog, names, deletes_yesterdays):
    nights = [
        {"a": "A", "b": "B", "c": "C"},
        {"a": "A", "b": "B", "d": "D"},
        {"a": "A", "b": "New", "e": "E"},
    ]
    for name, rows in zip(names, nights, strict=True):
        report = earmark.ingest(path := feed(catalog, name, **rows), catalog, prune=True)
        if deletes_yesterdays and name != names[-1]:
            path.unlink()
    assert report.overruled >= 1
    earmark.ingest(path, catalog, prune=True, strict=True, **remedy(report))
    assert titles(catalog) == nights[-1] and len(searchable(catalog)) == 3
    assert [(one.tracks, one.claims) for one in earmark.status(catalog).sources] == [(3, 0)]


def test_running_it_again_fails_again(catalog):
    earmark.ingest(feed(catalog, "feed-1.csv", a="A", b="B", c="C"), catalog)
    for _ in range(2):
        with pytest.raises(earmark.UnreadFilesError, match="2 changes or removals had no effect"):
            earmark.ingest(
                feed(catalog, "feed-2.csv", a="A", b="New"), catalog, prune=True, strict=True
            )


def test_a_new_master_and_a_forgotten_name(catalog):
    earmark.ingest(feed(catalog, "feed.csv", a="A", b="B"), catalog, source_name="label")
    before = searchable(catalog)
    path = feed(catalog, "feed.csv", a="A", b="B")
    path.write_text(path.read_text().replace("b.wav", "e.wav"))
    report = earmark.ingest(path, catalog)
    assert (report.rejected, report.overruled, remedy(report)["source_name"]) == (1, 1, "label")
    assert earmark.ingest(path, catalog, strict=True, **remedy(report)).changed == 1
    assert searchable(catalog)["b"] != before["b"] and not earmark.rejects(catalog)


def test_dated_copies_of_a_folder(catalog, tmp_path):
    earmark.ingest(write_source(tmp_path / "drop-1", NAMES[:3]), catalog)
    report = earmark.ingest(
        tonight := write_source(tmp_path / "drop-2", NAMES[:2]), catalog, prune=True
    )
    assert report.overruled == 1
    assert earmark.ingest(tonight, catalog, prune=True, strict=True, **remedy(report)).removed == 1


def test_sources_that_only_overlap_pass(catalog):
    earmark.ingest(feed(catalog, "all.csv", a="A", b="B", c="C", d="D"), catalog)
    for _ in range(2):
        earmark.ingest(feed(catalog, "some.csv", a="A", e="E"), catalog, prune=True, strict=True)
    assert [(one.tracks, one.claims) for one in earmark.status(catalog).sources] == [(4, 0), (1, 1)]


def test_a_name_that_replaces_nothing_is_warned_of(catalog):
    report = earmark.ingest(feed(catalog, "feed.csv", a="A"), catalog, replaces=["typo"])
    assert "--replaces" in report.warnings[0]


def test_status_shows_a_quiet_night_but_not_a_dry_or_a_failed_one(night):
    [note] = (night.catalog / "sources").iterdir()
    note.write_text(re.sub(r"\d{4}-", "2001-", note.read_text()))
    night.ingest(dry_run=True)
    for path in night.source.rglob("*.wav"):
        os.rename(path, f"{path}.txt")
    with pytest.raises(earmark.CatalogError):
        night.ingest(prune=True)
    assert earmark.status(night.catalog).sources[0].last_run.startswith("2001-")
    assert night.ingest().snapshot == 1
    [source] = run_json("status", night.catalog)[0]["sources"]
    assert (source["name"], source["tracks"]) == ("s", 4) and source["last_run"] > "2025"
    assert re.search(rf"s +4 +0 +{source['last_run']}", run("status", night.catalog).stdout)
    note.write_text("{")
    assert earmark.status(night.catalog).sources[0].last_run is None


def test_a_run_that_cannot_be_noted_says_so(night):
    (night.catalog / status._note_name("t")).mkdir()
    assert "will not show this run" in night.ingest(source_name="t").warnings[-1]


def test_useless_and_damaged_tracks_are_warned_of(catalog, tmp_path):
    write_wav(tmp_path / "audio/silent.wav", np.zeros(4 * RATE, np.float32), RATE)
    cut = write_track(tmp_path / "audio/cut.wav", 9)
    cut.write_bytes(cut.read_bytes()[:-20_000])
    report = earmark.ingest(tmp_path / "audio", catalog, strict=True)
    assert (report.added, report.warned) == (7, 2)
    assert report.warnings[0].startswith("cut.wav: cut short")
    assert report.warnings[1].startswith("silent.wav: it is silent")


def test_only_the_cue_sheet_of_an_album_in_one_file_is_warned_of(catalog, tmp_path):
    write_track(tmp_path / "audio/live/image.wav", 9)
    for name in ("live/Live.cue", "Studio.cue"):
        (tmp_path / "audio" / name).write_text("TRACK 01 AUDIO")
    report = earmark.ingest(tmp_path / "audio", catalog, strict=True)
    assert (report.added, report.skipped) == (6, 2)
    assert report.warnings[0].startswith("1 CUE sheets were not read, such as live/Live.cue")


@pytest.mark.parametrize("way", ["python", "beam", "beam row", "jsonl", "parquet"])
def test_flat_and_nested_metadata_come_out_alike_every_way(catalog, tmp_path, way):
    row = {"id": "a", "uri": f"{tmp_path}/audio/a.wav", "year": 1999, "metadata": {"label": "Blue"}}
    (tmp_path / "rows.jsonl").write_text(json.dumps(row))
    columns = {name: [value] for name, value in row.items()}
    columns["metadata"] = pa.array([[("label", "Blue")]], pa.map_(pa.string(), pa.string()))
    pq.write_table(pa.table(columns), tmp_path / "rows.parquet")
    if way.startswith("beam"):
        with beam.Pipeline(FnApiRunner()) as pipeline:
            rows = pipeline | beam.Create([beam.Row(**row) if "row" in way else row])
            _ = rows | WriteToCatalog(catalog, workers=1)
    else:
        earmark.ingest([row] if way == "python" else tmp_path / f"rows.{way}", catalog)
    assert dict(track_rows(catalog)["a"]["metadata"]) == {"label": "Blue", "year": "1999"}
