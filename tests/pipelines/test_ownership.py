"""Several sources, and sources that move: no track is lost, and none changes hands twice."""

import hashlib
import io
import os
import random
import shutil

import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from earmark.beam import WriteToCatalog
from earmark.catalog.upkeep.status import rejects, status
from earmark.isolation.pool import LentFile
from earmark.pipelines.ingest.hash_batch import DigestedFile
from earmark.pipelines.ingest.pipeline import ingest
from earmark.pipelines.runtime.beam_import import beam
from earmark.storage.local import LocalStore
from support.catalogs import searchable, start_format_1, track_rows, write_source, write_track
from support.earlier_release import drop_new_columns
from support.nights import counts

TWO = ["01.wav", "02.wav"]


@pytest.fixture
def catalog(decoded, tmp_path):
    return tmp_path / "catalog"


@pytest.fixture(params=["format 2", "the first release"])
def fed(request, catalog, decoded, tmp_path):
    """The folder A, in the catalog. Returns whether its rows lack digests."""
    old = request.param == "the first release"
    ingest(write_source(tmp_path / "A", TWO), start_format_1(catalog) if old else catalog)
    if old:
        drop_new_columns(catalog)
    decoded.clear()
    return old


def listers(catalog, track="01.wav"):
    row = track_rows(catalog)[track]
    return [os.path.basename(one["source"]) for one in (row, *(row["claims"] or ()))]


def write_manifest(path, *rows):
    path.write_text("id,uri,title\n" + "".join(f"{row}\n" for row in rows))
    return path


def test_equal_name_size_and_time_do_not_take_an_unmounted_track(
    fed, catalog, tmp_path, monkeypatch
):
    ours, before = tmp_path / "A/01.wav", searchable(catalog)
    # Only a tenth of a second in the middle differs.
    content, middle = bytearray(ours.read_bytes()), ours.stat().st_size // 2
    content[middle : middle + 1600] = random.Random(1).randbytes(1600)
    (rival := tmp_path / "B/01.wav").parent.mkdir()
    rival.write_bytes(content)
    shutil.copystat(ours, rival)
    write_track(tmp_path / "B/02.wav", 50, seconds=5)
    (tmp_path / "A").rename(tmp_path / "unmounted")

    assert counts(ingest(tmp_path / "B", catalog, prune=True)) == {"rejected": 2, "overruled": 2}
    assert all("its id belongs to" in reject.reason for reject in rejects(catalog))
    opened, real = [], LocalStore.open
    monkeypatch.setattr(LocalStore, "open", lambda s, n, **o: opened.append(n) or real(s, n, **o))
    assert counts(ingest(tmp_path / "B", catalog)) == {"still_rejected": 2, "overruled": 2}
    assert "01.wav" not in opened and searchable(catalog) == before

    # Once the id is free, the other file gets it.
    (tmp_path / "unmounted").rename(tmp_path / "A")
    ours.unlink()
    assert counts(ingest(tmp_path / "A", catalog, prune=True)) == {"removed": 1, "unchanged": 1}
    last = counts(ingest(tmp_path / "B", catalog))
    assert last == {"added": 1, "still_rejected": 1, "overruled": 1}


def test_a_moved_folder_takes_its_tracks_and_prunes_them(fed, catalog, decoded, tmp_path):
    moved = (tmp_path / "A").rename(tmp_path / "B")
    foretold = ingest(moved, catalog, dry_run=True)
    assert counts(foretold) == {"unchanged": 2}
    assert any("take one hashing" in warning for warning in foretold.warnings) == fed
    assert counts(ingest(moved, catalog)) == {"unchanged": 2}
    # Without a digest or the old file, the fingerprint is the only evidence. It is needed once.
    assert sorted(decoded) == (TWO if fed else []) and listers(catalog) == ["B"]
    decoded.clear()
    moved = moved.rename(tmp_path / "C")
    os.utime(moved / "02.wav", (1, 1))
    assert counts(ingest(moved, catalog)) == {"unchanged": 2} and decoded == []
    (moved / "01.wav").unlink()
    assert counts(ingest(moved, catalog, prune=True)) == {"removed": 1, "unchanged": 1}
    assert list(searchable(catalog)) == ["02.wav"]


def test_a_folder_and_its_copy_share_their_tracks(fed, catalog, decoded, tmp_path):
    original, copy = tmp_path / "A", shutil.copytree(tmp_path / "A", tmp_path / "B")
    joined = ingest(copy, catalog)
    assert (counts(joined), listers(catalog)) == ({"unchanged": 2}, ["B", "A"])
    assert ingest(original, catalog, prune=True).snapshot == joined.snapshot
    (copy / "01.wav").unlink()
    assert counts(ingest(copy, catalog, prune=True)) == {"released": 1, "unchanged": 1}
    assert track_rows(catalog)["01.wav"]["uri"] == str(original / "01.wav") and decoded == []

    # The owner's file changes, and then the owner lets go: the other's audio must return.
    before = searchable(catalog)
    write_track(copy / "02.wav", 60)
    assert counts(ingest(copy, catalog)) == {"changed": 1}
    (copy / "02.wav").unlink()
    assert counts(ingest(copy, catalog, prune=True, force=True)) == {"released": 1}
    assert counts(ingest(original, catalog)) == {"changed": 1, "unchanged": 1}
    assert searchable(catalog) == before


@pytest.mark.parametrize("first_to_prune", [0, 1])
def test_two_manifests_share_an_id_until_both_drop_it(catalog, decoded, tmp_path, first_to_prune):
    write_source(tmp_path, ["x.wav"])
    lists = [write_manifest(tmp_path / f"{name}.csv", f"7,x.wav,by {name}") for name in "AB"]
    ingest(lists[0], start_format_1(catalog) if first_to_prune else catalog)
    joined = ingest(lists[1], catalog)
    assert counts(joined) == {"unchanged": 1, "overruled": 1}
    assert "A.csv lists it too" in joined.warnings[0]
    assert {ingest(one, catalog, prune=True).snapshot for one in lists} == {joined.snapshot}
    assert track_rows(catalog)["7"]["metadata"] == [("title", "by A")]

    write_track(tmp_path / "x.wav", 9)
    assert [counts(ingest(one, catalog)) for one in lists[::-1]] == [
        {"changed": 1, "overruled": 1},
        {"unchanged": 1},
    ]
    assert listers(catalog, "7") == ["A.csv", "B.csv"] and decoded == ["7", "7"]

    first, last = lists[first_to_prune], lists[1 - first_to_prune]
    report = ingest(write_manifest(first), catalog, prune=True, force=True)
    assert counts(report) == {"released": 1} | ({"overruled": 1} if first_to_prune else {})
    assert track_rows(catalog)["7"]["metadata"] == [("title", f"by {last.stem}")]
    assert listers(catalog, "7") == [last.name] and list(searchable(catalog)) == ["7"]
    assert counts(ingest(write_manifest(last), catalog, prune=True, force=True)) == {"removed": 1}


def test_a_manifest_keeps_its_claim_while_its_audio_is_unmounted(catalog, tmp_path):
    shutil.copytree(write_source(tmp_path / "disk", ["x.wav"]), tmp_path / "copy")
    ingest(write_manifest(tmp_path / "A.csv", "7,disk/x.wav,"), catalog)
    shutil.rmtree(tmp_path / "disk")
    ingest(write_manifest(tmp_path / "B.csv", "7,copy/x.wav,"), catalog)
    assert listers(catalog, "7") == ["A.csv", "B.csv"]


def test_a_renamed_manifest_and_a_newly_named_source_are_the_same_source(catalog, tmp_path):
    write_source(tmp_path, ["x.wav"])
    ingest(old := write_manifest(tmp_path / "A.csv", "7,x.wav,"), catalog)
    ingest(new := old.rename(tmp_path / "B.csv"), catalog)
    assert listers(catalog, "7") == ["B.csv"]
    ingest(new, catalog, source_name="label")
    assert listers(catalog, "7") == ["label"]


def test_a_file_that_changed_in_the_move_passes_under_the_old_name(catalog, decoded, tmp_path):
    ingest(old := write_source(tmp_path / "A", TWO), catalog)
    write_track((moved := old.rename(tmp_path / "B")) / "01.wav", 9)
    assert counts(ingest(moved, catalog)) == {"rejected": 1, "unchanged": 1, "overruled": 1}
    assert counts(ingest(moved, catalog, source_name=str(old))) == {"changed": 1, "unchanged": 1}
    assert [listers(catalog, name) for name in TWO] == [["A"], ["A"]] and not list(rejects(catalog))


def test_a_move_and_a_new_scheme_in_one_night(catalog, tmp_path):
    ingest(write_source(tmp_path / "A", TWO), catalog)
    moved = (tmp_path / "A").rename(tmp_path / "B")
    assert counts(ingest(moved, catalog, schemes=["haitsma"])) == {"backfilled": 2}
    assert sorted(searchable(catalog, "haitsma")) == TWO and listers(catalog) == ["B"]


def test_two_pipelines_share_an_id(catalog, tmp_path):
    def write(name, *files):
        with beam.Pipeline(FnApiRunner()) as pipeline:
            rows = pipeline | beam.Create([{"id": "01.wav", "uri": str(file)} for file in files])
            _ = rows | WriteToCatalog(catalog, source_name=name, prune=True, force=True)
        return listers(catalog)

    file = write_source(tmp_path / "A", TWO[:1]) / TWO[0]
    assert write("A", file) == ["A"]
    assert write("B", shutil.copy(file, tmp_path / "copy.wav")) == ["A", "B"]
    assert write("A") == ["B"] and status(catalog).tracks == 1


def test_the_digest_is_the_files_whatever_the_order_of_reads():
    rng = random.Random(1)
    for _ in range(200):
        content = rng.randbytes(rng.randrange(50))
        file = DigestedFile(LentFile(io.BytesIO(content), len(content)))
        for _ in range(rng.randrange(8)):
            start = rng.choice([0, rng.randint(0, len(content))])
            file.read(start, rng.randint(0, len(content) - start))
        assert file.digest() == hashlib.sha256(content).digest()[:16]


def test_a_folder_that_goes_by_its_old_location_has_not_departed(catalog, tmp_path):
    old, new = write_source(tmp_path / "old", TWO), tmp_path / "new"
    ingest(old, catalog)
    ingest(old.rename(new), catalog, source_name=str(old))
    manifest = write_manifest(tmp_path / "list.csv", "01.wav,new/01.wav,One")
    ingest(manifest, catalog)
    assert listers(catalog) == ["old", "list.csv"]
    assert counts(ingest(write_manifest(manifest), catalog, prune=True, force=True)) == {
        "released": 1,
        "overruled": 1,
    }
    assert set(searchable(catalog)) == set(TWO)
