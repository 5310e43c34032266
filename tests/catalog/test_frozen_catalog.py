"""Catalogs that earlier releases wrote still open, answer and take changes.

These tests use only the public API and the documented format, as a user's programs do.
"""

import json
import re
import shutil
from pathlib import Path

import duckdb
import pyarrow.parquet as pq
import pytest

from earmark import Catalog, compact, ingest, rejects, rollback, status, verify

SCHEMES = ("contrast", "haitsma", "ssc")
CLIP_START = 2
FORMAT_PAGE = Path(__file__).parents[2] / "docs/format.md"


@pytest.fixture(params=[1, 2], ids="format-{}".format)
def version(request):
    return request.param


@pytest.fixture
def catalog(version, tmp_path):
    shutil.copytree(Path(__file__).with_name(f"format-{version}"), tmp_path, dirs_exist_ok=True)
    return tmp_path / "catalog"


def searchable(catalog, scheme="contrast"):
    """By id, the stored frames of the tracks that count. The catalog has to be whole."""
    assert verify(catalog).ok
    snapshot = json.loads(max(catalog.glob("snapshots/*.json")).read_bytes())
    [index] = [one for one in snapshot["schemes"] if one["identity"]["name"] == scheme]
    live = set(Catalog(catalog).tracks()["key"].to_pylist())
    tables = (pq.read_table(catalog / one["fingerprints"]["name"]) for one in index["segments"])
    rows = [row for table in tables for row in table.to_pylist() if row["key"] in live]
    return {row["id"]: row["bits"] or row["vectors"] for row in rows}


def found_in(catalog, clip):
    return [
        m.track for m in Catalog(catalog).identify(catalog.parent / f"clips/{clip}.ogg").matches
    ]


def test_it_is_whole(catalog, version):
    held = status(catalog)
    assert verify(catalog).ok and verify(catalog, snapshot=held.snapshot - 1).ok
    assert (held.format_version, held.tracks, held.taken_down) == (version, 2, 1)
    assert (held.tiers, held.parts, held.awaiting_upgrade) == {1: (0, 1, 2), 2: (2, 2, 1)}[version]
    assert [(s.name, s.tracks, s.deleted) for s in held.schemes] == [(s, 2, 1) for s in SCHEMES]
    assert [reject.id for reject in rejects(catalog)] == ["004"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_answers(catalog, scheme):
    identify = Catalog(catalog, scheme=scheme).identify
    for track, title in (("001", "Première"), ("002", "第二")):
        match = identify(catalog.parent / f"clips/{track}.ogg").matches[0]
        assert (match.track, match.metadata["title"]) == (track, title)
        assert match.track_start - match.query_start == pytest.approx(CLIP_START, abs=0.3)
    for absent in ("003", "stranger"):
        assert not identify(catalog.parent / f"clips/{absent}.ogg").matches


def test_it_takes_changes(catalog, version):
    before, latest = [searchable(catalog, scheme) for scheme in SCHEMES], status(catalog).snapshot
    compact(catalog, workers=1)
    assert [searchable(catalog, scheme) for scheme in SCHEMES] == before
    held = status(catalog)
    assert (held.format_version, [s.deleted for s in held.schemes]) == (version, [0, 0, 0])
    rollback(catalog, latest - 1)
    assert found_in(catalog, "003") == ["003"]


@pytest.mark.parametrize("upgrade", [False, True])
def test_it_takes_a_night_though_its_own_audio_is_gone(catalog, version, upgrade):
    waiting = status(catalog).awaiting_upgrade
    clip = catalog.parent / "clips/stranger.ogg"
    report = ingest(clip, catalog, source_name="label", upgrade=upgrade, workers=1)
    assert (report.added, report.missing) == (1, 2)
    held, now = status(catalog), 2 if upgrade else version
    assert (held.format_version, held.schemes[0].version) == (now, now)
    assert held.awaiting_upgrade == waiting + (now == 1)
    assert set(searchable(catalog)) == {"001", "002", clip.name}
    found = [found_in(catalog, name) for name in ("001", "002", "003", "stranger")]
    assert found == [["001"], ["002"], [], [clip.name]]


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
