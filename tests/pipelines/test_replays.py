"""A commit that has landed is a success, whatever the runner does again afterwards."""

from dataclasses import replace

import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from earmark.beam import WriteToCatalog
from earmark.catalog.commit import Transaction
from earmark.catalog.format import tier
from earmark.catalog.upkeep.status import status
from earmark.catalog.upkeep.takedowns import remove
from earmark.pipelines.index.build import BuiltRanges, BuiltSegments, BuiltShares
from earmark.pipelines.index.pipeline import BuildFiles, CommitShards, PlanRound, reindex
from earmark.pipelines.ingest import pipeline, publish
from earmark.pipelines.ingest.pipeline import (
    CommitSnapshot,
    CompareWithCatalog,
    HashAndStage,
    PlanBuilds,
)
from earmark.pipelines.runtime import runner
from earmark.pipelines.runtime.beam_import import beam
from earmark.schemas.errors import StoreError
from earmark.storage.local import LocalStore
from support.catalogs import files_of, searchable, write_source, write_track
from support.nights import NAMES, counts
from support.replays import Replays

NEW = ["n1.wav", "n2.wav", "n3.wav"]
STEPS = (
    (CompareWithCatalog, None),
    (HashAndStage, 0),
    (PlanBuilds, 0),
    (BuildFiles, 0),
    (PlanRound, 0),
    (BuildFiles, 1),
    (PlanRound, 1),
    (BuildFiles, 2),
    (CommitSnapshot, 0),
)


@pytest.fixture(autouse=True)
def work_in_every_round(monkeypatch):
    monkeypatch.setattr(tier, "RANGE_FRAMES", 100)


def replayed_from(replays, first):
    """What Dask does when the results of all the steps since `first` are lost."""
    outputs = replays.again(*first)
    for step in STEPS[STEPS.index(first) + 1 :]:
        outputs = replays.again(*step, [value for _, value in outputs])
    return outputs


@pytest.mark.parametrize("first", STEPS)
def test_a_replay_after_the_commit_gives_the_same_report(night, monkeypatch, first):
    write_source(night.source, NEW, first_seed=10)
    replays, again, real = Replays(monkeypatch), [], pipeline.end_run

    def replay_then_clear(plan, report):
        remove(night.catalog, ["a.wav"])
        again.extend(replayed_from(replays, first))
        return real(plan, report)

    monkeypatch.setattr(pipeline, "end_run", replay_then_clear)
    report = night.ingest()
    assert (report.snapshot, counts(report)) == (2, {"added": 3, "unchanged": 4})
    assert again == [report] and status(night.catalog).snapshot == 3
    assert set(searchable(night.catalog)) == {*NAMES[1:], *NEW}
    assert not [name for name in files_of(night.catalog) if name.startswith(("work/", "runs/"))]


@pytest.mark.parametrize("first", STEPS[1:])
def test_a_late_bundle_succeeds_when_the_staged_files_are_gone(night, tmp_path, monkeypatch, first):
    replays, catalog = Replays(monkeypatch), tmp_path / "new"
    with beam.Pipeline(FnApiRunner()) as pipeline:
        _ = pipeline | beam.Create([night.source / n for n in NAMES]) | WriteToCatalog(catalog)
    assert not list(catalog.rglob("*.staged"))
    (report,) = replayed_from(replays, first)
    assert (report.snapshot, report.added, status(catalog).snapshot) == (1, 4, 1)
    assert len(searchable(catalog)) == 4


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_job_that_fails_after_its_commit_is_a_success(night, monkeypatch, on_cluster):
    real = Transaction.commit

    def commit_then_fail(*arguments):
        real(*arguments)
        raise StoreError("the connection was lost")

    def fail(*_):
        raise StoreError("the worker was lost")

    options = {}
    if on_cluster:
        monkeypatch.setattr(runner, "_LOCAL_RUNNERS", set())
        options["beam_options"] = [f"--runner={FnApiRunner.__module__}.FnApiRunner"]
    monkeypatch.setattr(Transaction, "commit", commit_then_fail)
    monkeypatch.setattr(runner, "_deliver", fail)
    write_source(night.source, NEW, first_seed=10)
    report = night.ingest(**options)
    assert (report.snapshot, counts(report)) == (2, {"added": 3, "unchanged": 4})
    assert reindex(night.catalog, **options).snapshot == 3


def test_a_rebuild_that_commits_twice_lands_once(night, monkeypatch):
    replays = Replays(monkeypatch, at_once=True)
    assert reindex(night.catalog).snapshot == status(night.catalog).snapshot == 2
    assert any(isinstance(step, CommitShards) for _, step, _ in replays.calls)


def spoil_first(monkeypatch, step, spoil):
    """Lets `spoil` change a step's inputs, until it has found something to change."""
    real, spoilt = step.process, []

    def process(self, group):
        values = list(group[1])
        if not spoilt and spoil(values):
            spoilt.append(True)
        yield from real(self, (group[0], values))

    monkeypatch.setattr(step, "process", process)
    return spoilt


def add_earlier_batch(batches):
    old = next(batch for batch in batches if batch.staged)
    batches.append(replace(old, stamp=old.stamp._replace(origin="old"), listing=None))
    return True


def from_earlier_plan(kind, **nothing):
    def spoil(results):
        if old := next((result for result in results if isinstance(result.built, kind)), None):
            results.remove(old)
            built, note = replace(old.built, **nothing), old.note._replace(origin="old")
            results.append(replace(old, built=built, note=note))
        return old

    return spoil


MIXED_ROUNDS = [
    (PlanRound, from_earlier_plan(BuiltSegments, replaced=(), segments=())),
    (PlanRound, from_earlier_plan(BuiltShares, shares=())),
]
MIXED_RANGES = from_earlier_plan(BuiltRanges, first=9)


@pytest.mark.parametrize(
    "mixed", [(PlanBuilds, add_earlier_batch), *MIXED_ROUNDS, (CommitSnapshot, MIXED_RANGES)]
)
def test_results_from_before_and_after_a_replay_are_not_committed_together(
    night, monkeypatch, mixed
):
    write_track(night.source / "n1.wav", 10)
    spoil_first(monkeypatch, *mixed)
    assert counts(night.ingest()) == {"added": 1, "unchanged": 4, "reused": 1}
    assert set(searchable(night.catalog)) == {*NAMES, "n1.wav"}


@pytest.mark.parametrize("mixed", [*MIXED_ROUNDS, (CommitShards, MIXED_RANGES)])
def test_a_rebuild_with_mixed_results_starts_over(night, monkeypatch, mixed):
    spoilt = spoil_first(monkeypatch, *mixed)
    assert reindex(night.catalog).snapshot == 2 and spoilt
    assert set(searchable(night.catalog)) == set(NAMES)


def test_a_late_copy_of_the_commit_changes_nothing_whatever_it_comes_to(night, monkeypatch):
    """The copy has found no snapshot of this run, and is held up while the first one lands."""
    write_source(night.source, NEW, first_seed=10)
    real, reports = publish._publish, []

    def first_then_late(plan, results, worker):
        reports.append(real(plan, results, worker))
        publish._planned(results).tally.counts.update(added=-1, deferred=1)
        monkeypatch.setattr(LocalStore, "create", fail)
        return real(plan, results, worker)

    def fail(*_):
        raise StoreError("the connection was lost")

    monkeypatch.setattr(publish, "_publish", first_then_late)
    report = night.ingest()
    assert [report] == reports and counts(report) == {"added": 3, "unchanged": 4}
    assert status(night.catalog).snapshot == 2
