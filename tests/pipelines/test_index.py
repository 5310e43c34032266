"""Reindexing, compaction, and the packing that keeps shards few."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.catalog.format import shard
from earmark.catalog.format.segments import read_fingerprints
from earmark.catalog.format.track_keys import TrackKeyRange
from earmark.catalog.reader import CatalogReader
from earmark.catalog.upkeep.gc import gc
from earmark.catalog.upkeep.status import status
from earmark.catalog.upkeep.takedowns import remove
from earmark.pipelines.index.check import verify
from earmark.pipelines.index.command import compact, reindex
from earmark.pipelines.index.packing import nightly_jobs
from earmark.pipelines.index.staging import Staged
from earmark.schemas.errors import DamagedCatalogError
from earmark.schemas.fingerprint import SchemeIdentity
from earmark.schemas.snapshot import FileRef, SchemeIndex, Segment, TableRef
from support.catalogs import add_simulated, searchable

BITS = SchemeIdentity("bits", 1, "bits", 16, 0.128)
CAPACITY = shard.shard_capacity(BITS)


@pytest.mark.parametrize(("scheme", "pattern"), [("contrast", "*.shard"), ("ssc", "*.ann")])
def test_reindex_mends_a_damaged_shard(tmp_path, scheme, pattern):
    add_simulated(tmp_path, "abc", scheme=scheme, frames=200)
    before = searchable(tmp_path, scheme)
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(path.read_bytes()[:-64] + b"\xff" * 64)
    with pytest.raises(DamagedCatalogError, match=path.name):
        CatalogReader.open(tmp_path).shards(scheme)
    (problem,) = verify(tmp_path).problems
    assert path.name in problem and "earmark reindex" in problem
    reindex(tmp_path)
    assert searchable(tmp_path, scheme) == before


def test_damaged_fingerprints_are_never_indexed(tmp_path):
    add_simulated(tmp_path, "abc")
    (path,) = tmp_path.glob("fingerprints/*/*")
    path.write_bytes(path.read_bytes()[::-1])
    with pytest.raises(DamagedCatalogError, match=path.name):
        reindex(tmp_path)
    assert status(tmp_path).snapshot == 1


def test_compaction_fills_shards_and_erases_deleted_tracks(tmp_path, monkeypatch):
    # Shards this small count as large builds, so these run in a helper process.
    monkeypatch.setattr(shard, "MAX_SHARD_FRAMES", 200)
    add_simulated(tmp_path, "abcdefghi")
    add_simulated(tmp_path, "j")
    add_simulated(tmp_path, "k")
    remove(tmp_path, ["a", "j"])
    before = searchable(tmp_path)
    untouched = CatalogReader.open(tmp_path).snapshot.schemes[0].segments[1]
    report = compact(tmp_path, workers=1)
    assert (report.shards_before, report.shards, report.shards_built) == (5, 3, 2)
    assert searchable(tmp_path) == before
    gc(tmp_path, keep=1)
    reader = CatalogReader.open(tmp_path)
    (index,) = reader.snapshot.schemes
    assert index.deletions is None and untouched in index.segments
    files = (
        read_fingerprints(reader.store, s.fingerprints, index.identity) for s in index.segments
    )
    assert {row.id for rows in files for row in rows} == set(before)
    assert compact(tmp_path).snapshot == report.snapshot


def after_night(index, batches):
    staged = [
        Staged(FileRef(str(n), 0, ""), TrackKeyRange(0, 0), {"bits": frames})
        for n, frames in enumerate(batches)
    ]
    jobs = nightly_jobs(index, staged)
    assert sorted(f.name for job in jobs for f in job.staged) == sorted(s.file.name for s in staged)
    used = [id(segment) for job in jobs for segment in job.segments]
    kept = [segment for segment in index.segments if id(segment) not in used]
    built = [Segment(TableRef("", 0, "", 1), job.frames, FileRef("", 0, "")) for job in jobs]
    return SchemeIndex(BITS, (*kept, *built))


@given(st.lists(st.lists(st.integers(1, CAPACITY // 8), min_size=1, max_size=5), max_size=100))
def test_nights_keep_the_shard_count_bounded(nights):
    index, total = SchemeIndex(BITS), 0
    for batches in nights:
        index, total = after_night(index, batches), total + sum(batches)
        frames = [segment.frames for segment in index.segments]
        assert sum(frames) == total and max(frames) <= CAPACITY
        assert sum(count <= CAPACITY / 2 for count in frames) <= 4


def test_100000_tracks_of_four_minutes_make_a_dozen_shards():
    assert len(after_night(SchemeIndex(BITS), [10 * 1875] * 10_000).segments) == 12


def test_a_night_compacts_once_a_quarter_is_deleted():
    full = Segment(TableRef("", 0, "", 100), CAPACITY, FileRef("", 0, ""))
    for deleted, jobs in ((25, 0), (26, 1)):
        index = SchemeIndex(BITS, (full,), TableRef("", 0, "", deleted))
        assert len(nightly_jobs(index, [])) == jobs
