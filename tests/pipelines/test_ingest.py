"""Ordinary nights."""

import os
import shutil

import numpy as np
import pytest

from earmark.catalog.format import partitions
from earmark.catalog.reader import CatalogReader
from earmark.catalog.upkeep.status import rejects, status
from earmark.catalog.upkeep.takedowns import remove, restore
from earmark.hashing.document import fingerprint_audio
from earmark.hashing.schemes.registry import load_scheme
from earmark.lookup.searcher import Catalog
from earmark.pipelines.ingest.pipeline import ingest
from earmark.schemas.errors import CatalogError, InputError, NotFoundError, UsageError
from support.catalogs import RATE, files_of, searchable, track_rows, write_source, write_track
from support.music import write_wav
from support.nights import NAMES, counts


def hashed(path, scheme="contrast"):
    return fingerprint_audio(path, [load_scheme(scheme)])[1][scheme].values.tobytes()


def test_the_catalog_holds_each_files_own_fingerprint(first_night):
    source, catalog = first_night.source, first_night.catalog
    assert searchable(catalog) == {name: hashed(source / name) for name in NAMES}
    row = track_rows(catalog)["album/b.wav"]
    assert (row["uri"], row["seconds"], row["channels"]) == (str(source / "album/b.wav"), 4, 1)
    folders = sorted(name.split("/")[0] for name in files_of(catalog))
    assert folders == ["fingerprints", "shards", "snapshots", "sources", "tiers", "tracks"]
    assert Catalog(catalog).identify(source / "album/c.wav").matches[0].track == "album/c.wav"


def test_an_unchanged_night_reads_and_writes_nothing(first_night, decoded):
    before = files_of(first_night.catalog)
    report = first_night.ingest(prune=True)
    assert (report.snapshot, counts(report), decoded) == (1, {"unchanged": 4}, [])
    assert files_of(first_night.catalog) == before


def test_only_what_changed_is_read_and_a_dry_run_foretells_it(night, decoded):
    write_track(night.source / "a.wav", 10)
    write_track(night.source / "new.wav", 11)
    (night.source / "album/b.wav").unlink()
    for name in ("cover.jpg", "album/._c.wav", "album/disc.cue"):
        (night.source / name).write_bytes(b"not audio")
    expected = {"added": 1, "changed": 1, "removed": 1, "unchanged": 2, "skipped": 3}
    before = files_of(night.catalog)
    assert counts(night.ingest(prune=True, dry_run=True)) == expected
    assert (files_of(night.catalog), decoded) == (before, [])

    progress = []
    report = night.ingest(prune=True, progress=lambda *step: progress.append(step))
    assert (report.snapshot, counts(report), report.audio_seconds) == (2, expected, 8)
    assert sorted(decoded) == ["a.wav", "new.wav"]
    assert progress == sorted(progress) and 0 < progress[0][0] < progress[-1][0] == progress[-1][1]
    names = {*NAMES, "new.wav"} - {"album/b.wav"}
    assert searchable(night.catalog) == {name: hashed(night.source / name) for name in names}
    assert status(night.catalog).shards == 1


def test_pruning_is_asked_for_and_refuses_to_drop_most(night, tmp_path):
    night.source.rename(tmp_path / "unmounted")
    with pytest.raises(NotFoundError, match="source: no such file or folder"):
        night.ingest(prune=True)
    night.source.mkdir()
    assert counts(night.ingest()) == {"missing": 4}
    with pytest.raises(CatalogError, match=r"would drop 4 of this source's 4 tracks.*--force"):
        night.ingest(prune=True)
    assert set(searchable(night.catalog)) == set(NAMES)
    assert counts(night.ingest(prune=True, force=True)) == {"removed": 4}
    assert searchable(night.catalog) == {}

    # The same files return while the shard still holds their deleted selves.
    (tmp_path / "unmounted").rename(night.source)
    assert counts(night.ingest()) == {"added": 4}
    assert set(searchable(night.catalog)) == set(NAMES)


def test_bad_files_are_recorded_once_and_old_fingerprints_kept(night, decoded):
    old = searchable(night.catalog)
    (night.source / "empty.mp3").touch()
    (night.source / "text.mp3").write_text("words " * 100)
    (night.source / "a.wav").write_text("no longer audio")
    report = night.ingest()
    assert counts(report) == {"unchanged": 3, "rejected": 3}
    assert any("a.wav" in warning and "kept" in warning for warning in report.warnings)
    found = {reject.id: reject for reject in rejects(night.catalog)}
    assert {name: r.kept for name, r in found.items()} == {
        "a.wav": True,
        "empty.mp3": False,
        "text.mp3": False,
    }
    assert "empty" in found["empty.mp3"].reason
    assert searchable(night.catalog) == old

    decoded.clear()
    assert counts(night.ingest(prune=True)) == {"unchanged": 3, "still_rejected": 3}
    assert decoded == []
    write_track(night.source / "a.wav", 20)
    (night.source / "text.mp3").unlink()
    report = night.ingest(retry_rejected=True)
    assert counts(report) == {"unchanged": 3, "changed": 1, "rejected": 1}
    assert [reject.id for reject in rejects(night.catalog)] == ["empty.mp3"]


def test_a_takedown_holds_until_it_is_lifted(night, decoded):
    remove(night.catalog, ["a.wav"])
    write_track(night.source / "a.wav", 30)
    assert counts(night.ingest()) == {"unchanged": 3, "taken_down": 1}
    assert "a.wav" not in searchable(night.catalog) and decoded == []
    restore(night.catalog, ["a.wav"])
    assert counts(night.ingest()) == {"unchanged": 3, "added": 1}
    assert searchable(night.catalog)["a.wav"] == hashed(night.source / "a.wav")


def test_new_schemes_are_backfilled_in_one_decode_and_then_kept(night, decoded):
    shards = CatalogReader.open(night.catalog).snapshot.index("contrast").segments
    assert counts(night.ingest(schemes=["ssc", "haitsma"])) == {"backfilled": 4}
    assert sorted(decoded) == sorted(NAMES)
    reader = CatalogReader.open(night.catalog)
    assert reader.snapshot.index("contrast").segments == shards
    annoy, forest = reader.snapshot.index("ssc").segments[0].annoy, reader.shards("ssc")[0].index
    assert (annoy.metric, annoy.dimensions) == ("euclidean", forest.dimensions)
    assert annoy.items == len(forest.item_frames) > 0

    write_track(night.source / "a.wav", 40)
    assert counts(night.ingest()) == {"unchanged": 3, "changed": 1}
    for scheme in ("contrast", "ssc", "haitsma"):
        expected = {name: hashed(night.source / name, scheme) for name in NAMES}
        assert searchable(night.catalog, scheme) == expected


def test_sources_do_not_prune_or_overwrite_each_other(night, tmp_path):
    old = searchable(night.catalog)
    second = write_source(tmp_path / "second", ["x.wav", "a.wav"], first_seed=50)
    report = ingest(second, night.catalog, prune=True)
    assert counts(report) == {"added": 1, "rejected": 1, "overruled": 1}
    (clash,) = rejects(night.catalog)
    assert (clash.uri, clash.kept) == (str(second / "a.wav"), False)
    assert "its id belongs to" in clash.reason
    assert counts(night.ingest(prune=True)) == {"unchanged": 4}
    assert searchable(night.catalog) == {**old, "x.wav": hashed(second / "x.wav")}


@pytest.mark.parametrize("move", [shutil.move, shutil.copytree])
def test_a_folder_that_moved_is_not_hashed_again(decoded, tmp_path, move):
    ingest(write_source(tmp_path / "old", ["a.wav"]), tmp_path / "catalog")
    move(tmp_path / "old", tmp_path / "new")
    assert counts(ingest(tmp_path / "new", tmp_path / "catalog")) == {"unchanged": 1}
    assert decoded == ["a.wav"]
    assert track_rows(tmp_path / "catalog")["a.wav"]["uri"] == str(tmp_path / "new/a.wav")


def test_a_manifest_gives_ids_and_metadata_that_change_without_audio(
    first_night, decoded, tmp_path
):
    audio, manifest, catalog = first_night.source, tmp_path / "list.csv", tmp_path / "catalog"
    rows = f"id,uri,title\n007,{audio}/a.wav,Café\n008,{audio}/album/b.wav,B\n009,late.wav,C\n"
    manifest.write_bytes(rows.encode("cp1252"))
    assert counts(ingest(manifest, catalog, encoding="cp1252")) == {"added": 2, "rejected": 1}
    assert [(r.id, r.reason) for r in rejects(catalog)] == [("009", "no such file")]
    assert CatalogReader.open(catalog).track("007").metadata == {"title": "Café"}

    decoded.clear()
    write_track(tmp_path / "late.wav", 60)
    manifest.write_text(rows.replace("Café", "Tea").replace("b.wav", "c.wav"))
    assert counts(ingest(manifest, catalog)) == {"added": 1, "changed": 2}
    assert sorted(decoded) == ["008", "009"]
    assert CatalogReader.open(catalog).track("007").metadata == {"title": "Tea"}
    assert searchable(catalog)["008"] == hashed(audio / "album/c.wav")
    assert not list(rejects(catalog))

    manifest.write_text(rows + "007,late.wav,again\n")
    with pytest.raises(InputError, match="007"):
        ingest(manifest, catalog, prune=True)
    assert status(catalog).snapshot == 2


def test_one_file_is_a_source(first_night, decoded, tmp_path):
    assert counts(ingest(first_night.source / "album/b.wav", tmp_path)) == {"added": 1}
    assert list(searchable(tmp_path)) == ["b.wav"]


def test_odd_names_silence_and_a_catalog_inside_the_source(decoded, tmp_path):
    names = ["é 音 [1] *?%#.WAV", os.fsdecode(b"caf\xe9.wav"), "catalog2/x.wav"]
    write_source(tmp_path, names)
    write_wav(tmp_path / "blip.wav", np.zeros(40, np.float32), RATE)
    (tmp_path / "loop").symlink_to(tmp_path)
    assert counts(ingest(tmp_path, tmp_path / "catalog")) == {"added": 4, "warned": 1}
    assert counts(ingest(tmp_path, tmp_path / "catalog")) == {"unchanged": 4}
    assert {names[0], "caf\\xe9.wav"} < set(searchable(tmp_path / "catalog"))
    assert remove(tmp_path / "catalog", [names[1]]).removed == 1
    with pytest.raises(UsageError, match="one folder"):
        ingest(tmp_path, tmp_path)
    with pytest.raises(UsageError, match="is a catalog"):
        ingest(tmp_path / "catalog", tmp_path / "catalog2")


def test_partitions_split_as_the_catalog_grows(night, monkeypatch):
    remove(night.catalog, ["a.wav"])
    monkeypatch.setattr(partitions, "PARTITION_ROWS", 1)
    copies = {f"folder {n}/copy.wav" for n in range(40)}
    for name in copies:
        (night.source / name).parent.mkdir()
        shutil.copy(night.source / "a.wav", night.source / name)
    assert counts(night.ingest()) == {"added": 40, "revived": 40, "unchanged": 3, "taken_down": 1}
    assert len(CatalogReader.open(night.catalog).snapshot.partitions) == 64
    shutil.rmtree(night.source / "folder 7")
    assert counts(night.ingest(prune=True)) == {"removed": 1, "unchanged": 42, "taken_down": 1}
    assert set(searchable(night.catalog)) == {*copies, *NAMES[1:]} - {"folder 7/copy.wav"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schemes": ["nope"]}, "unknown scheme"),
        ({"workers": 0}, "1 or more"),
        ({"beam_options": ["stray"]}, "not a Beam option"),
        ({"beam_options": ["--direct_num_workers=many"]}, "not valid"),
        ({"beam_options": ["--runner=Nope"]}, "Nope"),
    ],
)
def test_bad_options_are_usage_errors(first_night, options, message):
    with pytest.raises(UsageError, match=message):
        first_night.ingest(**options)
