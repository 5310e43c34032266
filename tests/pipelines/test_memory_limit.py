"""A file that exhausts a worker's memory costs that file alone."""

import sys

import pytest

from earmark.catalog.upkeep.status import rejects
from earmark.pipelines.ingest.pipeline import ingest
from earmark.schemas.errors import UsageError
from support.catalogs import searchable, write_source
from support.nights import counts

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")


def test_only_the_greedy_file_is_rejected_even_at_the_lowest_limit(sabotage, tmp_path, monkeypatch):
    monkeypatch.setenv("EARMARK_WORKER_MEMORY_GB", "0.5")
    source = write_source(tmp_path / "source", ["a.wav", "greedy.wav", "z.wav"])
    report = ingest(source, catalog := tmp_path / "catalog", workers=1)
    assert counts(report) == {"added": 2, "rejected": 1}
    [reject] = rejects(catalog)
    assert "ran out of memory (the limit is 0.5 GB; see EARMARK_WORKER_MEMORY_GB)" in reject.reason
    assert set(searchable(catalog)) == {"a.wav", "z.wav"}


def test_a_limit_too_low_to_start_blames_no_file(tmp_path, monkeypatch):
    monkeypatch.setenv("EARMARK_WORKER_MEMORY_GB", "0.05")
    with pytest.raises(UsageError, match="EARMARK_WORKER_MEMORY_GB"):
        ingest(write_source(tmp_path / "source", ["a.wav"]), tmp_path / "catalog", workers=1)
    assert not (tmp_path / "catalog" / "snapshots").exists()
