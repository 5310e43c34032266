"""A whole catalog is never called damaged for what happens around it."""

import os
import resource
import shutil
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from earmark.catalog.format import shard
from earmark.catalog.upkeep.gc import gc
from earmark.catalog.upkeep.rollback import rollback
from earmark.catalog.upkeep.status import history
from earmark.pipelines.index.build import verify
from earmark.schemas.errors import CollectedError, StoreError
from support.catalogs import add_simulated
from support.links import point
from support.nights import before_first


@pytest.fixture
def catalog(tmp_path):
    for ids in ("a", "b", "c"):
        add_simulated(tmp_path / "catalog", ids)
    return tmp_path / "catalog"


def once(action):
    pending = [action]
    return lambda *_: pending and pending.pop()()


def collect(catalog):
    rollback(catalog, 1)
    gc(catalog, keep=1)


def test_gc_spares_the_snapshot_that_is_being_verified(catalog):
    report = verify(catalog, progress=once(lambda: collect(catalog)))
    assert (report.snapshot, report.ok) == (3, True)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("moment", ["before the lease", "without a lease"])
def test_a_snapshot_that_gc_took_is_not_damaged(catalog, monkeypatch, named, moment):
    def refuse():
        raise StoreError("read-only")

    late, action = moment == "without a lease", lambda: collect(catalog)
    before_first(monkeypatch, "write", "runs/", refuse if late else action)
    progress = once(action) if late else None
    if named:
        with pytest.raises(CollectedError, match="gc has deleted snapshot 3"):
            verify(catalog, snapshot=3, progress=progress)
    else:
        report = verify(catalog, progress=progress)
        assert (report.snapshot, report.ok) == (4, True)


def test_the_history_passes_over_what_gc_takes_meanwhile(catalog):
    entries = history(catalog)
    next(entries)
    gc(catalog, keep=1)
    assert [entry.snapshot for entry in entries] == [3]


def test_a_switched_link_is_no_damage(catalog):
    add_simulated(other := catalog.with_name("other"), "x")
    link = point(catalog.with_name("live"), catalog)
    report = verify(link, progress=once(lambda: point(link, other)))
    assert (report.snapshot, report.ok) == (3, True)


@contextmanager
def free_descriptors(count):
    limits, held = resource.getrlimit(resource.RLIMIT_NOFILE), []
    highest = max(map(int, os.listdir("/dev/fd")))
    resource.setrlimit(resource.RLIMIT_NOFILE, (highest + 32, limits[1]))
    try:
        with suppress(OSError):
            while True:
                held.append(os.open(os.devnull, os.O_RDONLY))
        for _ in range(count):
            os.close(held.pop())
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        for descriptor in held:
            os.close(descriptor)


def test_running_out_of_descriptors_is_no_damage(catalog, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(catalog.parent))
    for night in range(12):
        add_simulated(catalog, [str(night)], frames=5)
    assert verify(catalog).ok
    outcomes = []
    for count in range(8):
        with free_descriptors(count):
            try:
                outcomes.append(verify(catalog).ok)
            except StoreError as error:
                assert "no sign of damage" in str(error)
                outcomes.append(None)
    assert set(outcomes) == {None, True} and outcomes[-1]


@pytest.mark.parametrize("step", ["_make_room_for_descriptor", "map_file"])
def test_nor_is_it_when_a_forest_is_opened(tmp_path, monkeypatch, step):
    frozen = Path(__file__).parents[1] / "format-1/catalog"
    catalog, real = shutil.copytree(frozen, tmp_path / "catalog"), getattr(shard, step)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    shortage = free_descriptors(0)

    def step_then_run_short(path):
        result = real(path)
        if path.suffix == ".ann":
            shortage.__enter__()
        return result

    monkeypatch.setattr(shard, step, step_then_run_short)
    real_open = shard.AnnoyForest.__init__

    def open_forest(*arguments):
        try:
            real_open(*arguments)
        finally:
            shortage.__exit__(None, None, None)

    monkeypatch.setattr(shard.AnnoyForest, "__init__", open_forest)
    with pytest.raises(StoreError, match=r"(?i)too many open files"):
        verify(catalog)
