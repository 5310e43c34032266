"""A crash is not held against a file on a sick worker, nor for good on a healthy one."""

from dataclasses import replace
from datetime import timedelta

import pytest

from earmark.catalog.upkeep.status import rejects, status
from earmark.isolation.pool import CrashError
from earmark.pipelines.ingest import hash_batch
from earmark.pipelines.ingest.pipeline import ingest
from earmark.pipelines.ingest.plan import IngestPlan
from earmark.schemas.errors import EarmarkError
from support.catalogs import write_source
from support.nights import counts

NEW = ["n1.wav", "n2.wav", "n3.wav"]


@pytest.fixture
def crashing(warm_pool, monkeypatch):
    """The names on which the decoder dies."""
    names, real = set(), warm_pool.call

    def call(function, *arguments, **options):
        if options.get("file") and arguments[0] in names:
            warm_pool.names.append(arguments[0])
            raise CrashError("the worker crashed (Killed)")
        return real(function, *arguments, **options)

    monkeypatch.setattr(warm_pool, "call", call)
    return names


def test_a_worker_without_a_cache_for_numba_fails_the_run(tmp_path, monkeypatch):
    source, catalog = write_source(tmp_path / "source", NEW[:1]), tmp_path / "catalog"
    (blocked := tmp_path / "not a folder").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(blocked / "cache"))
    monkeypatch.setenv("NUMBA_CACHE_LOCATOR_CLASSES", "UserProvidedCacheLocator")
    with pytest.raises(EarmarkError, match=r"cannot hash even.*cannot cache.*No file is blamed"):
        ingest(source, catalog, workers=1)
    assert not (catalog / "snapshots").exists()


def test_a_run_fails_when_most_files_crash_and_the_next_reads_them(night, crashing):
    write_source(night.source, [*NEW, "fine.wav"], first_seed=10)
    crashing.update(NEW)
    with pytest.raises(EarmarkError, match=r"3 of 4 files crashed.*n\d\.wav.*--force"):
        night.ingest()
    assert status(night.catalog).snapshot == 1
    crashing.clear()
    assert counts(night.ingest()) == {"added": 4, "reused": 1, "unchanged": 4}


def test_a_crash_is_retried_in_three_runs_and_then_weekly(night, crashing, decoded, monkeypatch):
    write_source(night.source, NEW, first_seed=10)
    crashing.update(NEW)
    assert counts(night.ingest(force=True)) == {"rejected": 3, "unchanged": 4}
    assert counts(night.ingest()) == {"still_rejected": 3, "unchanged": 4}
    crashing.remove("n1.wav")
    assert counts(night.ingest()) == {"added": 1, "still_rejected": 2, "unchanged": 4}

    crashing.clear()
    decoded.clear()
    assert night.ingest().still_rejected == 2 and decoded == []
    real = IngestPlan.checked

    def a_week_later(*arguments):
        return replace(plan := real(*arguments), today=plan.today + timedelta(days=7))

    monkeypatch.setattr(IngestPlan, "checked", a_week_later)
    assert night.ingest().added == 2 and not list(rejects(night.catalog))


def test_a_crash_that_an_earlier_release_made_final_is_retried(night, crashing, monkeypatch):
    write_source(night.source, NEW[:1], first_seed=10)
    crashing.update(NEW)
    monkeypatch.setattr(hash_batch, "crash_version", lambda version, *_: version)
    assert night.ingest().rejected == 1
    crashing.clear()
    assert night.ingest().added == 1
