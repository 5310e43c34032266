"""A commit that has landed is a success, whatever the runner does again afterwards."""

from dataclasses import replace

import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from earmark.beam import WriteToCatalog
from earmark.catalog.commit import Transaction
from earmark.catalog.upkeep.status import status
from earmark.catalog.upkeep.takedowns import remove
from earmark.pipelines.index.command import reindex
from earmark.pipelines.index.pipeline import BuildFiles, CommitShards
from earmark.pipelines.ingest import command
from earmark.pipelines.ingest.pipeline import (
    CommitSnapshot,
    CompareWithCatalog,
    HashAndStage,
    PlanBuilds,
)
from earmark.pipelines.runtime import runner
from earmark.pipelines.runtime.beam_import import beam
from earmark.schemas.errors import StoreError
from support.catalogs import files_of, searchable, write_source, write_track
from support.nights import NAMES, counts
from support.replays import Replays

NEW = ["n1.wav", "n2.wav", "n3.wav"]
STEPS = (CompareWithCatalog, HashAndStage, PlanBuilds, BuildFiles, CommitSnapshot)


def replayed_from(replays, first):
    """What Dask does when the results of all the steps since `first` are lost."""
    outputs = replays.again(first)
    for step in STEPS[STEPS.index(first) + 1 :]:
        outputs = replays.again(step, [value for _, value in outputs])
    return outputs


@pytest.mark.parametrize("first", STEPS)
def test_a_replay_after_the_commit_gives_the_same_report(night, monkeypatch, first):
    write_source(night.source, NEW, first_seed=10)
    replays, again, real = Replays(monkeypatch), [], command.clear_staged

    def replay_then_clear(plan):
        remove(night.catalog, ["a.wav"])
        again.extend(replayed_from(replays, first))
        real(plan)

    monkeypatch.setattr(command, "clear_staged", replay_then_clear)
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


@pytest.mark.parametrize("mixed", [PlanBuilds, CommitSnapshot])
def test_results_from_before_and_after_a_replay_are_not_committed_together(
    night, monkeypatch, mixed
):
    write_track(night.source / "n1.wav", 10)
    real = mixed.process

    def process(step, group):
        values = list(group[1])
        if mixed is PlanBuilds:  # An earlier comparison's batch is there beside this one's.
            old = next(value for value in values if value.staged)
            values.append(replace(old, stamp=old.stamp._replace(origin="old"), listing=None))
        else:  # The shard is an earlier plan's, which had nothing to put in it.
            old = next(value for value in values if hasattr(value.built, "segments"))
            values.remove(old)
            empty = replace(old.built, replaced=(), segments=())
            values.append(replace(old, built=empty, note=old.note._replace(origin="old")))
        yield from real(step, (group[0], values))

    monkeypatch.setattr(mixed, "process", process)
    assert counts(night.ingest()) == {"added": 1, "unchanged": 4, "reused": 1}
    assert set(searchable(night.catalog)) == {*NAMES, "n1.wav"}
