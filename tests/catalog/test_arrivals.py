"""When tracks arrived, whatever has happened to the catalog since."""

import json
import shutil
from pathlib import Path

import pytest

import earmark
from earmark.catalog.listing import Arrivals
from earmark.catalog.reader import CatalogReader
from earmark.lookup.track_search import find_tracks
from earmark.pipelines.ingest import publish
from support.catalogs import write_source, write_track
from support.command import run


def since(catalog, number):
    reader = CatalogReader.open(catalog)
    arrivals = Arrivals(reader.store, reader.snapshot, number)
    return [row[0] for row in find_tracks(reader, (), None, (), arrivals)], arrivals.warnings


def test_arrivals_survive_upkeep_and_a_rollback_brings_tracks_anew(tmp_path):
    music, catalog = write_source(tmp_path / "music", ["a.wav", "b.wav", "c.wav"]), tmp_path / "c"
    earmark.ingest(music, catalog, workers=1)
    write_track(music / "b.wav", 7, 5), write_track(music / "d.wav", 8)
    earmark.ingest(music, catalog, workers=1)
    earmark.remove(catalog, ["c.wav"])
    assert [since(catalog, n)[0] for n in (1, 2)] == [["b.wav", "d.wav"], []]

    assert earmark.rollback(catalog, 1).snapshot == 4
    assert since(catalog, 3) == (["b.wav", "c.wav"], [])
    earmark.remove(catalog, ["b.wav"])
    earmark.compact(catalog, workers=1)
    earmark.gc(catalog, keep=1)
    assert [since(catalog, n)[0] for n in (0, 1, 3, 4)] == [
        ["a.wav", "c.wav"],
        *[["c.wav"]] * 2,
        [],
    ]
    assert earmark.Catalog(catalog).tracks()["arrived"].to_pylist() == [1, 4]
    assert earmark.verify(catalog).ok
    with pytest.raises(earmark.CatalogError, match="has no snapshot 99"):
        since(catalog, 99)


def test_an_ingest_that_takedowns_overtook_counts_from_its_commit(tmp_path, monkeypatch):
    music, catalog = write_source(tmp_path / "music", ["a.wav", "b.wav"]), tmp_path / "c"
    earmark.ingest(music, catalog, workers=1)
    write_track(music / "new.wav", 7)
    commit = publish.commit_over_takedowns

    def overtaken(*arguments):
        earmark.remove(catalog, ["a.wav"])
        return commit(*arguments)

    monkeypatch.setattr(publish, "commit_over_takedowns", overtaken)
    assert earmark.ingest(music, catalog, workers=1).snapshot == 3
    earmark.remove(catalog, ["b.wav"])
    earmark.gc(catalog, keep=1)
    assert [since(catalog, n)[0] for n in (2, 3)] == [["new.wav"], []]


def test_an_earlier_releases_tracks_are_compared_or_else_doubted(tmp_path):
    catalog = shutil.copytree(Path(__file__).with_name("format-2") / "catalog", tmp_path / "c")
    released = earmark.status(catalog).snapshot
    earmark.ingest(write_source(tmp_path / "music", ["new.wav"], 9), catalog, workers=1)
    assert since(catalog, released) == since(catalog, released - 1) == (["new.wav"], [])
    earmark.gc(catalog, keep=1)
    assert since(catalog, released) == (["new.wav"], [])
    done = run("tracks", catalog, "--since", released - 1, "--json")
    arrived = {row["track"]: row["arrived"] for row in map(json.loads, done.stdout.splitlines())}
    assert arrived == {"001": None, "002": None, "new.wav": released + 1}
    assert "an earlier release stored 2 tracks without saying when" in done.stderr
