"""Commits, readers, rollback, gc and verify, on catalogs of simulated fingerprints."""

import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.catalog.commit import ConflictError, hold_lease, transaction
from earmark.catalog.format import tier
from earmark.catalog.format.track_keys import TrackKeyRange, new_track_key, place_of
from earmark.catalog.reader import CatalogReader, CollectedError
from earmark.catalog.upkeep.gc import gc
from earmark.catalog.upkeep.rollback import rollback
from earmark.catalog.upkeep.status import history, status
from earmark.catalog.upkeep.takedowns import remove, restore
from earmark.lookup.searcher import Catalog
from earmark.pipelines.index.build import verify
from earmark.pipelines.index.pipeline import reindex
from earmark.schemas.errors import CatalogError, DamagedCatalogError
from earmark.storage.locations import open_store
from support.catalogs import add_simulated, files_of, index_of, searchable


@pytest.fixture
def catalog(tmp_path):
    add_simulated(tmp_path, "abc")
    add_simulated(tmp_path, "de")
    return tmp_path


def test_of_two_commits_on_one_base_one_lands(catalog):
    with transaction(catalog, "one") as first, transaction(catalog, "two") as second:
        landed = first.commit(first.base, {})
        assert first.commit(first.base, {}) == landed
        with pytest.raises(ConflictError):
            second.commit(second.base, {})
    assert [entry.operation for entry in history(catalog)] == ["ingest", "ingest", "one"]


def test_racing_takedowns_all_land(catalog):
    with ThreadPoolExecutor(4) as pool:
        reports = list(pool.map(lambda track: remove(catalog, [track]), "abcd"))
    assert sorted(report.snapshot for report in reports) == [3, 4, 5, 6]
    assert list(searchable(catalog)) == ["e"]
    assert remove(catalog, ["a"]).snapshot == restore(catalog, ["e"]).snapshot == 6


def test_an_open_reader_outlives_its_files(catalog):
    expected = searchable(catalog)["d"]
    opened, late = CatalogReader.open(catalog), CatalogReader.open(catalog)
    shard = opened.shards("contrast")[1]
    rollback(catalog, 1)
    assert gc(catalog, keep=1).files_deleted == 4
    assert shard.fingerprint(0).values.tobytes() == expected
    assert opened.track("d").key == shard.track_keys[0]
    with pytest.raises(CollectedError, match="open the catalog again"):
        late.shards("contrast")


def test_readers_always_see_a_whole_snapshot_during_commits_and_gc(tmp_path):
    add_simulated(tmp_path, ["kept"])
    finished = threading.Event()

    def write():
        try:
            for night in range(15):
                add_simulated(tmp_path, [f"{night}a", f"{night}b"])
                rollback(tmp_path)
                gc(tmp_path, keep=1)
        finally:
            finished.set()

    with ThreadPoolExecutor(1) as pool:
        writer, last = pool.submit(write), False
        while not last:
            last = finished.is_set()
            reader = Catalog(tmp_path).reader
            keys = [key for shard in reader.shards("contrast") for key in shard.track_keys]
            assert len(reader.tracks_by_key(keys)) == len(keys) == (1 if reader.number % 2 else 3)
        writer.result()
    assert reader.number == 31


def test_gc_spares_kept_snapshots_running_writers_and_foreign_files(catalog):
    (catalog / "tracks/notes.parquet").touch()
    with transaction(catalog, "ingest") as opened:
        pending = opened.files.put("shards/contrast/", "shard", b"not yet committed")
        remove(catalog, ["a"])
        remove(catalog, ["b"])
        assert gc(catalog, keep=1).snapshots_kept == 3
        assert pending.name in files_of(catalog) and verify(catalog, snapshot=2).ok
    assert gc(catalog, keep=2).snapshots_kept == 2
    assert pending.name not in files_of(catalog) and "tracks/notes.parquet" in files_of(catalog)
    assert verify(catalog, snapshot=3).ok and verify(catalog, snapshot=4).ok


def test_the_lease_of_another_machine_holds_until_it_is_stale(catalog):
    lease, run = catalog / f"runs/{'1' * 16}.json", "1" * 16
    lease.write_text(json.dumps({"operation": "ingest", "base": 1, "machine": "other", "pid": 1}))
    (catalog / f"tracks/{run}-{run}.parquet").touch()
    assert (gc(catalog, keep=1).files_deleted, status(catalog).running) == (0, ("ingest",))
    os.utime(lease, (0, 0))
    assert gc(catalog, keep=1).files_deleted == 2 and not lease.exists()


def test_rollback_mends_a_damaged_snapshot_but_needs_its_files(catalog):
    (catalog / "snapshots/0000000002.json").write_text('{"format_ver')
    with pytest.raises(DamagedCatalogError, match="unreadable snapshot"):
        status(catalog)
    with hold_lease(open_store(catalog), "gc", 2), pytest.raises(CatalogError, match="gc is runn"):
        rollback(catalog)
    assert rollback(catalog).tracks == 3
    with pytest.raises(DamagedCatalogError, match="--keep 1"):
        gc(catalog)
    gc(catalog, keep=1)
    remove(catalog, ["a"])
    next(catalog.rglob("*.shard")).unlink()
    with pytest.raises(DamagedCatalogError, match="is missing"):
        rollback(catalog)


def test_verify_names_any_file_that_is_damaged_or_missing(catalog):
    remove(catalog, ["a"])
    files = list(CatalogReader.open(catalog).snapshot.files())
    assert len(files) == verify(catalog).files == 9
    for file in files:
        content = (path := catalog / file.name).read_bytes()
        path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
        assert f"{file.name}: fails its checksum" in verify(catalog).problems[0]
        path.unlink()
        assert f"{file.name}: is missing" in verify(catalog).problems[0]
        path.write_bytes(content)


def commit_faulty(catalog, **changes):
    with transaction(catalog, "faulty") as opened:
        (index,) = opened.base.schemes
        opened.commit(replace(opened.base, schemes=(replace(index, **changes),)), {})


@pytest.mark.parametrize(
    ("rearrange", "problem"),
    [
        (lambda a, b: (replace(a, shard=b.shard), b), "disagrees with fingerprints/"),
        (lambda a, b: (a,), "2 keys are in no shard"),
        (lambda a, b: (a, a, b), "3 are held twice"),
    ],
)
def test_verify_finds_whole_files_that_disagree(catalog, rearrange, problem):
    index = index_of(catalog)
    segments = rearrange(*index.segments)
    shards = {segment.shard.name for segment in segments}
    tiers = tuple(tier for tier in index.tiers if shards.issuperset(tier.shards))
    commit_faulty(catalog, segments=segments, tiers=tiers)
    (found,) = verify(catalog).problems
    assert problem in found


@pytest.mark.parametrize(
    ("rearrange", "problem"),
    [
        (lambda a, b: (a,), "is in 0 tiers"),
        (lambda a, b: (a, a, b), "is in 2 tiers"),
        (lambda a, b: (a, b, replace(b, shards=("shards/x",))), "no tiered segment's shard"),
        (lambda a, b: (a, replace(b, ranges=b.ranges * 3)), "1 shards and 3 files"),
        (lambda a, b: (a, replace(b, ranges=a.ranges)), "disagrees with its tier's fingerprints"),
    ],
)
def test_verify_finds_wrong_tiers_and_reindex_mends_them(catalog, rearrange, problem):
    commit_faulty(catalog, tiers=rearrange(*index_of(catalog).tiers))
    (found,) = verify(catalog).problems
    assert problem in found and "earmark reindex" in found
    reindex(catalog)
    assert verify(catalog).ok


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [
        (lambda anchors: np.concatenate([anchors, anchors[:1]]), "34 entries in table 3, not 32"),
        (lambda anchors: anchors[:0], "disagrees with its tier's fingerprints"),
    ],
)
def test_verify_counts_and_looks_up_anchors(tmp_path, monkeypatch, spoil, problem):
    real = tier.postings_of

    def postings(fingerprints):
        return real(replace(one, anchors=spoil(one.anchors)) for one in fingerprints)

    monkeypatch.setattr(tier, "postings_of", postings)
    add_simulated(tmp_path, "ab")
    (found,) = verify(tmp_path).problems
    assert problem in found


def test_status_counts_tiers_and_their_bytes(catalog):
    held = status(catalog)
    (scheme,) = held.schemes
    files = [*catalog.glob("shards/*/*"), *catalog.glob("tiers/*/*")]
    assert scheme.index_bytes == sum(path.stat().st_size for path in files)
    assert (held.tiers, held.parts, held.awaiting_upgrade, scheme.tiers) == (2, 1, 0, 2)


def test_gc_takes_the_shares_of_ended_runs_only(catalog):
    (left := catalog / f"runs/{'1' * 16}-{'2' * 16}.share").touch()
    with transaction(catalog, "reindex") as opened:
        running = opened.files.put("runs/", "share", b"in use")
        assert gc(catalog).files_deleted == 1
        assert running.name in files_of(catalog) and not left.exists()


@given(st.text(min_size=1), st.text(), st.integers(0, 20))
def test_an_id_and_its_keys_lead_to_one_partition(track, version, bits):
    keys = TrackKeyRange.holding(place_of(track), bits)
    key = new_track_key(track, "uri", version, 1)
    assert keys.first <= key <= keys.last < 1 << 63
    assert key != new_track_key(track, "uri", version, 2)
