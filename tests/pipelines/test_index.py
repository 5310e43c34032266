"""Reindexing and compaction: shards, tiers and parts."""

import shutil

import pytest

from earmark.catalog import commit
from earmark.catalog.format import shard, tier
from earmark.catalog.format.segments import read_fingerprints
from earmark.catalog.reader import CatalogReader
from earmark.catalog.upkeep.gc import gc
from earmark.catalog.upkeep.status import status
from earmark.catalog.upkeep.takedowns import remove
from earmark.pipelines.index.build import verify
from earmark.pipelines.index.pipeline import compact, reindex
from earmark.pipelines.ingest.pipeline import ingest
from earmark.pipelines.runtime import runner
from earmark.schemas.errors import DamagedCatalogError, UsageError
from support.catalogs import add_simulated, index_of, searchable, start_format_1, write_track


@pytest.mark.parametrize(
    ("scheme", "pattern"), [("contrast", "*.shard"), ("contrast", "*.lsh"), ("ssc", "*.ann")]
)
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


def test_compaction_joins_tiers_even_if_no_shard_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(shard, "MAX_SHARD_FRAMES", 1000)
    add_simulated(tmp_path, "a", frames=600)
    add_simulated(tmp_path, "b", frames=600)
    report = compact(tmp_path, workers=1)
    assert (report.shards_built, report.tiers_built, status(tmp_path).tiers) == (0, 1, 1)
    assert set(searchable(tmp_path)) == {"a", "b"}


@pytest.mark.parametrize("isolated", [False, True])
def test_large_tiers_are_built_from_the_parquet_alone(tmp_path, monkeypatch, isolated):
    for ids in ("abcd", "efg", "hi"):
        add_simulated(tmp_path, ids)
    before = searchable(tmp_path)
    for folder in ("shards", "tiers"):
        shutil.rmtree(tmp_path / folder)
    monkeypatch.setattr(tier, "RANGE_FRAMES", 100)
    monkeypatch.setattr(tier, "MAX_TIER_FRAMES", 2 << tier.PAGE_BITS)
    if isolated:
        monkeypatch.setattr(shard, "MAX_SHARD_FRAMES", 200)
    progress = []
    report = reindex(tmp_path, workers=2, progress=lambda *step: progress.append(step))
    assert (report.shards_built, report.tiers_built) == (3, 2)
    built = sorted((len(one.shards), len(one.ranges)) for one in index_of(tmp_path).tiers)
    assert built == [(1, 1), (2, 4)]
    assert searchable(tmp_path) == before and not list(tmp_path.glob("runs/*"))
    assert progress[-1][0] == progress[-1][1] and all(a < b for a, b in progress[:-1])


@pytest.mark.parametrize(
    ("scheme", "version"), [("contrast", 1), ("contrast", 2), ("haitsma", 2), ("ssc", 1)]
)
def test_parts_are_even_and_stay_apart(tmp_path, scheme, version):
    def tracks_by_part():
        assert searchable(tmp_path, scheme) == before
        index = index_of(tmp_path, scheme)
        held = [[s for s in index.segments if s.part == part] for part in range(index.parts)]
        return [sum(segment.fingerprints.rows for segment in part) for part in held]

    if version == 1:
        start_format_1(tmp_path)
    for ids in ("abcdefg", "hijkl"):
        add_simulated(tmp_path, ids, scheme=scheme, frames=200)
    before = searchable(tmp_path, scheme)
    reindex(tmp_path, parts=3)
    assert tracks_by_part() == [4, 4, 4]
    assert reindex(tmp_path).shards == 4 and tracks_by_part() == [4, 4, 4]
    assert compact(tmp_path).shards == 3 and tracks_by_part() == [4, 4, 4]
    held = status(tmp_path)
    tiers = 3 if (scheme, version) == ("contrast", 2) else 0
    assert (held.format_version, held.parts, held.tiers) == (version, 3, tiers)
    reindex(tmp_path, parts=16)
    assert sorted(tracks_by_part()) == [0] * 4 + [1] * 12
    reindex(tmp_path, parts=1)
    assert tracks_by_part() == [12]


def test_a_night_goes_to_the_lightest_part_and_a_new_scheme_gets_the_parts(night):
    reindex(night.catalog, parts=2)
    remove(night.catalog, ["a.wav"])
    compact(night.catalog)
    heavier = max(index_of(night.catalog).segments, key=lambda segment: segment.frames)
    write_track(night.source / "new.wav", 10)
    night.ingest(schemes=["haitsma"])
    index = index_of(night.catalog)
    assert heavier in index.segments and [s.fingerprints.rows for s in index.segments] == [2, 2]
    assert {segment.part for segment in index_of(night.catalog, "haitsma").segments} == {0, 1}
    assert len(searchable(night.catalog)) == 4


def test_an_empty_catalog_takes_parts_for_its_nights_to_fill(decoded, tmp_path):
    (tmp_path / "source").mkdir()
    ingest(tmp_path / "source", catalog := tmp_path / "catalog")
    assert reindex(catalog, parts=4).snapshot == reindex(catalog, parts=4).snapshot == 2
    assert status(catalog).parts == 4


@pytest.mark.parametrize("parts", [0, -1, 1025, 2.0, "2"])
def test_a_bad_number_of_parts_is_refused(tmp_path, parts):
    with pytest.raises(UsageError, match="from 1 to 1024"):
        reindex(tmp_path, parts=parts)


def test_a_late_result_of_an_earlier_attempt_is_not_taken_for_the_next_ones(tmp_path, monkeypatch):
    add_simulated(tmp_path, "ab")
    results = {}

    def run_on_cluster(pipeline):
        if not results:
            add_simulated(tmp_path, "c")  # The first attempt loses to this.
        pipeline.run().wait_until_finish()
        if not results:
            results.update({path: path.read_bytes() for path in tmp_path.glob("runs/*.result")})
        for path, content in results.items():
            path.write_bytes(content)

    monkeypatch.setattr(runner, "run_on_cluster", run_on_cluster)
    monkeypatch.setattr(runner, "_is_local", lambda name: False)
    monkeypatch.setattr(commit, "DEADLINE_SECONDS", 0)
    report = reindex(tmp_path, beam_options=["--runner=FnApiRunner"])
    assert results and report.snapshot == status(tmp_path).snapshot == 3
