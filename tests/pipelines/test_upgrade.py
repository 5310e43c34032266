"""A format-1 catalog stays so until it is upgraded, and the upgrade loses no track."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from earmark.catalog.upkeep.gc import gc
from earmark.catalog.upkeep.rollback import rollback
from earmark.catalog.upkeep.status import status
from earmark.catalog.upkeep.takedowns import remove
from earmark.lookup.searcher import Catalog
from earmark.pipelines.index.pipeline import compact, reindex
from earmark.pipelines.ingest.pipeline import CompareWithCatalog, ingest
from earmark.pipelines.ingest.plan import IngestPlan
from earmark.schemas.errors import WrongKeyError
from support.catalogs import (
    files_of,
    index_of,
    searchable,
    start_format_1,
    track_rows,
    write_source,
    write_track,
)
from support.nights import NAMES, Night, before_first, counts

SECRET = b"a secret of some length"


@pytest.fixture
def empty(first_night, decoded, tmp_path):
    source = shutil.copytree(first_night.source, tmp_path / "source")
    return Night(source, start_format_1(tmp_path / "catalog"))


@pytest.fixture
def old(empty, decoded):
    empty.ingest()
    decoded.clear()
    return empty


def state(catalog):
    """The format, contrast's version, and its rows in old segments and in tiered ones."""
    searchable(catalog)
    held, index = status(catalog), index_of(catalog)
    rows = [sum(s.fingerprints.rows for s in index.segments if s.tiered == t) for t in (0, 1)]
    return held.format_version, index.identity.version, *rows


def test_format_1_stays_format_1(empty):
    empty.ingest(schemes=["haitsma"])
    write_track(empty.source / "new.wav", 10)
    assert counts(empty.ingest(schemes=["contrast"])) == {"added": 1, "backfilled": 4}
    reindex(empty.catalog)
    assert state(empty.catalog) == (1, 1, 5, 0)
    record = json.loads(max(empty.catalog.glob("snapshots/*")).read_bytes())
    assert set(record["schemes"][1]) == {"identity", "segments", "deletions"}


@pytest.mark.parametrize("key", [None, SECRET])
def test_an_upgrade_reads_each_track_once_and_leaves_nothing_old(empty, decoded, tmp_path, key):
    options = {}
    if key:
        (tmp_path / "key").write_bytes(key)
        options["key_file"] = tmp_path / "key"
    catalog, schemes = empty.catalog, ("contrast", "haitsma")
    empty.ingest(schemes=schemes, **options)
    before, opened = [searchable(catalog, s) for s in schemes], Catalog(catalog, key=key)
    if key:
        with pytest.raises(WrongKeyError, match="--key-file"):
            empty.ingest(upgrade=True)
    decoded.clear()
    files = files_of(catalog)
    assert counts(empty.ingest(upgrade=True, dry_run=True, **options)) == {"backfilled": 4}
    assert files_of(catalog) == files

    report = empty.ingest(upgrade=True, **options)
    assert (counts(report), report.warnings) == ({"backfilled": 4}, ())
    assert state(catalog) == (2, 2, 0, 4)
    assert [searchable(catalog, s) for s in schemes] == before
    assert [(s.shards, s.deleted) for s in status(catalog).schemes] == [(1, 0), (1, 0)]
    assert empty.ingest(upgrade=True, **options).snapshot == report.snapshot
    assert sorted(decoded) == sorted(NAMES)
    for searcher in (opened, Catalog(catalog, key=key)):
        assert searcher.identify(empty.source / "a.wav").matches[0].track == "a.wav"


def test_tracks_that_cannot_be_read_again_stay_searchable(old, tmp_path):
    other = write_source(tmp_path / "other", ["x.wav"], first_seed=20)
    ingest(other, old.catalog)
    before = searchable(old.catalog)
    gone = (old.source / "a.wav").rename(tmp_path / "a.wav")
    (old.source / "album/b.wav").write_text("no longer audio")
    report = old.ingest(upgrade=True)
    assert counts(report) == {"backfilled": 2, "missing": 1, "rejected": 1}
    assert report.warnings[-1].startswith("3 tracks still await the upgrade")
    assert state(old.catalog) == (2, 2, 3, 2) and searchable(old.catalog) == before
    assert Catalog(old.catalog).identify(gone).matches[0].track == "a.wav"

    # A plain night hashes new files with anchors, and upgrades none, even if it reads them.
    write_track(other / "y.wav", 21)
    report = ingest(other, old.catalog, schemes=["haitsma"])
    assert counts(report) == {"added": 1, "backfilled": 1}
    compact(old.catalog)
    reindex(old.catalog, parts=2)
    assert state(old.catalog) == (2, 2, 3, 3) and status(old.catalog).awaiting_upgrade == 3
    anchored = {name for name, row in track_rows(old.catalog).items() if row["anchored"]}
    assert anchored == {*NAMES[2:], "y.wav"}

    remove(old.catalog, ["a.wav", "album/b.wav"])
    assert counts(ingest(other, old.catalog, upgrade=True)) == {"backfilled": 1, "unchanged": 1}
    assert state(old.catalog) == (2, 2, 0, 4) and status(old.catalog).awaiting_upgrade == 0


def test_an_interrupted_upgrade_resumes_even_after_a_plain_night(old, decoded, monkeypatch):
    before_first(monkeypatch, "write", "tiers/", lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        old.ingest(upgrade=True)
    write_track(old.source / "new.wav", 10)
    old.ingest()
    gc(old.catalog, keep=1)
    assert state(old.catalog) == (1, 1, 5, 0)
    decoded.clear()
    assert counts(old.ingest(upgrade=True)) == {"backfilled": 5, "reused": 4}
    assert decoded == ["new.wav"] and state(old.catalog) == (2, 2, 0, 5)
    assert status(old.catalog).awaiting_upgrade == 0 and not list(old.catalog.rglob("*.staged"))


def test_a_catalog_of_paper_schemes_is_upgraded_without_audio(empty, decoded):
    empty.ingest(schemes=["haitsma"])
    decoded.clear()
    assert counts(empty.ingest(upgrade=True)) == {"unchanged": 4} and decoded == []
    assert counts(empty.ingest(schemes=["contrast"])) == {"backfilled": 4}
    assert state(empty.catalog) == (2, 2, 0, 4) and empty.ingest(upgrade=True).backfilled == 0


@pytest.mark.parametrize(("upgrade_wins", "rows"), [(True, (0, 5)), (False, (1, 4))])
def test_an_upgrade_and_a_plain_night_at_once_both_land(
    old, tmp_path, monkeypatch, upgrade_wins, rows
):
    other = write_source(tmp_path / "other", ["x.wav"], first_seed=20)
    runs = [lambda: old.ingest(upgrade=True), lambda: ingest(other, old.catalog)]
    winner, loser = runs if upgrade_wins else runs[::-1]
    with ThreadPoolExecutor(1) as pool:
        before_first(monkeypatch, "create", "snapshots/", lambda: pool.submit(winner).result())
        assert loser().reused == (0 if upgrade_wins else 4)
    assert state(old.catalog) == (2, 2, *rows)


def test_a_takedown_during_an_upgrade_holds(old, monkeypatch):
    before_first(monkeypatch, "write", "tiers/", lambda: remove(old.catalog, ["a.wav"]))
    assert old.ingest(upgrade=True).reused == 0
    assert set(searchable(old.catalog)) == set(NAMES[1:]) and state(old.catalog) == (2, 2, 0, 4)


def test_a_rollback_returns_to_format_1_even_in_the_middle_of_a_night(old, monkeypatch):
    old.ingest(upgrade=True)
    write_source(old.source, [f"n{number}.wav" for number in range(4)], first_seed=10)
    real, begun = IngestPlan.begin, []

    def begin(plan):
        if len(begun) == 8:  # Half of the ranges have seen format 2.
            rollback(old.catalog)
        begun.append(plan)
        return real(plan)

    def process(step, group, real=CompareWithCatalog.process):
        step.start_bundle()  # as on a cluster, where each range may have a worker of its own
        yield from real(step, group)

    monkeypatch.setattr(IngestPlan, "begin", begin)
    monkeypatch.setattr(CompareWithCatalog, "process", process)
    assert old.ingest().added == 4
    assert state(old.catalog) == (1, 1, 8, 0)
    gc(old.catalog, keep=1)
    assert not list(old.catalog.rglob("*.lsh"))
    assert old.ingest(upgrade=True).backfilled == 8 and state(old.catalog) == (2, 2, 0, 8)
