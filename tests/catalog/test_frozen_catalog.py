"""Catalogs that earlier releases wrote still open, answer and take changes."""

import re
import shutil
from pathlib import Path

import duckdb
import pytest

from earmark.catalog.upkeep.rollback import rollback
from earmark.catalog.upkeep.status import rejects, status
from earmark.lookup.searcher import Catalog
from earmark.pipelines.index.check import verify
from earmark.pipelines.index.command import compact
from support.catalogs import searchable
from support.frozen_catalog import CLIP_START, SCHEMES

FROZEN = Path(__file__).with_name("format-1")
FORMAT_PAGE = Path(__file__).parents[2] / "docs/format.md"


@pytest.fixture
def catalog(tmp_path):
    return shutil.copytree(FROZEN / "catalog", tmp_path / "catalog")


def test_it_is_whole(catalog):
    assert verify(catalog).ok and verify(catalog, snapshot=1).ok
    held = status(catalog)
    assert (held.format_version, held.tracks, held.taken_down) == (1, 2, 1)
    assert [(s.name, s.tracks, s.deleted) for s in held.schemes] == [(s, 2, 1) for s in SCHEMES]
    assert [reject.id for reject in rejects(catalog)] == ["004"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_answers(catalog, scheme):
    identify = Catalog(catalog, scheme=scheme).identify
    for track, title in (("001", "Première"), ("002", "第二")):
        match = identify(FROZEN / f"clips/{track}.ogg").matches[0]
        assert (match.track, match.metadata["title"]) == (track, title)
        assert match.track_start - match.query_start == pytest.approx(CLIP_START, abs=0.3)
    for absent in ("003", "stranger"):
        assert not identify(FROZEN / f"clips/{absent}.ogg").matches


def test_it_takes_changes(catalog):
    before = [searchable(catalog, scheme) for scheme in SCHEMES]
    assert compact(catalog, workers=1).shards_built == len(SCHEMES)
    assert [searchable(catalog, scheme) for scheme in SCHEMES] == before
    rollback(catalog, 1)
    assert Catalog(catalog).identify(FROZEN / "clips/003.ogg").matches[0].track == "003"


def test_the_format_pages_code_runs(catalog, monkeypatch):
    page = FORMAT_PAGE.read_text(encoding="utf-8")
    (query,) = re.findall(r"```sql\n(.*?)```", page, re.DOTALL)
    (program,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    monkeypatch.chdir(catalog.parent)
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        rows = database.execute(query).fetchall()
    frames = searchable(catalog)
    assert rows == [
        ("001", "Première", 16.0, len(frames["001"]) // 16),
        ("002", "第二", 16.0, len(frames["002"]) // 16),
    ]
    exec(program, names := {})  # noqa: S102
    assert {track: bits.tobytes() for track, bits in names["fingerprints"].items()} == frames
