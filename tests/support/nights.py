"""Fixtures for tests that ingest night after night. A conftest imports the ones it needs."""

import os
import shutil
import threading
from dataclasses import dataclass
from pathlib import Path

import pytest

from earmark.isolation.pool import ProcessPool
from earmark.pipelines.ingest.pipeline import ingest
from earmark.pipelines.runtime import worker
from earmark.storage.local import LocalStore
from support.catalogs import write_source

NAMES = ("a.wav", "album/b.wav", "album/c.wav", "other/deep/er/d.wav")


@dataclass
class Night:
    source: Path
    catalog: Path

    def ingest(self, **options):
        return ingest(self.source, self.catalog, **{"workers": 1, "source_name": "s", **options})


class WarmPool(ProcessPool):
    """Real helpers that outlive a run, since starting one costs more than a test's audio."""

    def __init__(self):
        super().__init__(1)
        self.names = []

    def call(self, function, *arguments, **options):
        if options.get("file"):
            self.names.append(arguments[0])
        return super().call(function, *arguments, **options)

    def close(self):
        pass


@pytest.fixture(scope="session")
def warm_pool():
    yield (pool := WarmPool())
    ProcessPool.close(pool)


@pytest.fixture
def decoded(warm_pool, monkeypatch):
    """The ids of the files that were handed to a decoder."""
    monkeypatch.setattr(worker, "ProcessPool", lambda size, **_: warm_pool)
    warm_pool.names = []
    return warm_pool.names


@pytest.fixture(scope="session")
def first_night(tmp_path_factory, warm_pool):
    """Shared: do not change it."""
    folder = tmp_path_factory.mktemp("first-night")
    night = Night(write_source(folder / "source", NAMES), folder / "catalog")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(worker, "ProcessPool", lambda size, **_: warm_pool)
        night.ingest()
    return night


@pytest.fixture
def night(first_night, decoded, tmp_path):
    """A source and its catalog after one ingest, to change at will."""
    shutil.copytree(first_night.source.parent, tmp_path, dirs_exist_ok=True)
    return Night(tmp_path / "source", tmp_path / "catalog")


@pytest.fixture
def sabotage(monkeypatch, tmp_path_factory):
    """Makes new helpers fail on some names. Returns the folder where they note their pids."""
    marks = tmp_path_factory.mktemp("marks")
    folder = str(Path(__file__).with_name("sabotage"))
    monkeypatch.setenv("PYTHONPATH", folder, prepend=os.pathsep)
    monkeypatch.setenv("SABOTAGE_MARKS", str(marks))
    monkeypatch.setattr(worker, "ProcessPool", ProcessPool)
    return marks


def before_first(monkeypatch, method, prefix, action):
    """Runs `action` when a store is first asked to do `method` to a name with this prefix."""
    real, once = getattr(LocalStore, method), threading.Lock()

    def spy(store, name, *arguments, **options):
        if name.startswith(prefix) and once.acquire(blocking=False):
            action()
        return real(store, name, *arguments, **options)

    monkeypatch.setattr(LocalStore, method, spy)


def counts(report):
    """The counts of a report that are not zero."""
    other = ("snapshot", "bytes_read", "audio_seconds", "dry_run", "warnings", "created")
    return {name: n for name, n in report.to_json().items() if n and name not in other}
