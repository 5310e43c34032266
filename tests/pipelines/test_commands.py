"""The commands that keep a catalog, as an operator runs them."""

import json
import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

import pytest

from earmark.cli.main import main
from support.catalogs import files_of, searchable, start_format_1, write_source, write_track
from support.command import EARMARK, run
from support.nights import NAMES


@pytest.fixture
def earmark(monkeypatch, capsys):
    """The real entry point, in this process: a new one would spend seconds importing Beam."""

    def call(*arguments, expect=0):
        monkeypatch.setattr(sys, "argv", ["earmark", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        printed = capsys.readouterr()
        assert ended.value.code == expect, printed.err
        return printed

    return call


@pytest.fixture
def record(earmark):
    return lambda *arguments, **options: json.loads(earmark(*arguments, "--json", **options).out)


def test_ingest_status_and_rejects(night, earmark, record):
    (night.source / "[bold]text.mp3").write_text("words " * 100)
    write_track(night.source / "new.wav", 10)
    ingest = "ingest", night.source, night.catalog, "--source-name", "s"
    assert earmark(*ingest, "--dry-run").out.startswith("Dry run: 2 added")
    printed = earmark(*ingest, "--json")
    expected = {
        "snapshot": 2,
        "added": 1,
        "changed": 0,
        "removed": 0,
        "unchanged": 4,
        "rejected": 1,
    }
    assert expected.items() <= json.loads(printed.out).items()
    assert "warning: [bold]text.mp3: " in printed.err
    assert "5 unchanged, 0 rejected, 1 still rejected." in earmark(*ingest).out

    reject = record("rejects", night.catalog)
    assert (reject["id"], reject["kept"]) == ("[bold]text.mp3", False)
    assert re.search(rf"\[bold]text.mp3 +{reject['reason']}", earmark("rejects", night.catalog).out)
    held = record("status", night.catalog)
    assert [held[n] for n in ("snapshot", "tracks", "audio_seconds", "rejected")] == [2, 5, 20, 1]
    assert "5 tracks, 0:20.0 of audio" in earmark("status", night.catalog).out
    history = earmark("status", night.catalog, "--history").out
    assert re.search(r"\n2 .* ingest +5 +added 1, rejected 1", history)


def test_a_manifest_in_a_legacy_encoding(first_night, decoded, earmark, record, tmp_path):
    manifest, catalog = tmp_path / "list.csv", tmp_path / "catalog"
    manifest.write_bytes(f"id;uri\r\n歌;{first_night.source}/a.wav\r\n".encode("shift_jis"))
    assert "--encoding" in earmark("ingest", manifest, catalog, expect=1).err
    assert "nope" in earmark("ingest", manifest, catalog, "--encoding", "nope", expect=2).err
    assert record("ingest", manifest, catalog, "--encoding", "shift_jis")["added"] == 1
    assert list(searchable(catalog)) == ["歌"]


def test_remove_compact_rollback_and_gc(night, earmark, record):
    catalog, whole = night.catalog, searchable(night.catalog)
    assert "no such track: 'b.wav'" in earmark("remove", catalog, "a.wav", "b.wav", expect=1).err
    assert record("remove", catalog, "a.wav") == {"snapshot": 2, "removed": 1, "restored": 0}
    assert record("identify", catalog, night.source / "a.wav")["matches"] == []
    assert record("status", catalog)["schemes"][0]["deleted"] == 1
    assert record("compact", catalog)["shards_built"] == 1
    assert record("status", catalog)["schemes"][0]["deleted"] == 0

    printed = earmark("rollback", catalog, 1)
    assert printed.out == "Snapshot 4: as 1, with 4 tracks.\n"
    assert "a.wav: its takedown is undone" in printed.err
    assert searchable(catalog) == whole

    before = files_of(catalog)
    foretold = record("gc", catalog, "--keep", 1, "--dry-run")
    assert files_of(catalog) == before
    assert record("gc", catalog, "--keep", 1) == {**foretold, "dry_run": False}
    assert len(before - files_of(catalog)) == foretold["files_deleted"] + 3
    assert len(files_of(catalog)) == 6 and searchable(catalog) == whole
    assert "has no snapshot 3" in earmark("rollback", catalog, expect=1).err


def test_upgrade_and_parts(first_night, decoded, earmark, record, tmp_path):
    ingest = "ingest", first_night.source, start_format_1(tmp_path)
    earmark(*ingest)
    assert "4 tracks await `earmark ingest --upgrade`" in earmark("status", tmp_path).out
    assert "4 backfilled" in earmark(*ingest, "--upgrade").out
    assert "from 1 to 1024" in earmark("reindex", tmp_path, "--parts", 0, expect=2).err
    assert "Tiers: 2 built." in earmark("reindex", tmp_path, "--parts", 2).out
    held = record("status", tmp_path)
    assert [held[n] for n in ("format_version", "tiers", "parts", "awaiting_upgrade")] == [
        2,
        2,
        2,
        0,
    ]


def test_a_damaged_shard_is_reported_and_reindexed(night, earmark, record):
    (shard,) = night.catalog.rglob("*.shard")
    content = bytearray(shard.read_bytes())
    content[len(content) // 2] ^= 1
    shard.write_bytes(content)
    query = night.source / "a.wav"
    assert "earmark verify" in earmark("identify", night.catalog, query, expect=1).err
    (problem,) = record("verify", night.catalog, expect=1)["problems"]
    assert shard.name in problem
    assert "Shards: 1 built" in earmark("reindex", night.catalog).out
    assert "Snapshot 2 is whole" in earmark("verify", night.catalog).out
    assert record("identify", night.catalog, query)["matches"][0]["track"] == "a.wav"


@pytest.mark.parametrize(
    "command", ["status", "rejects", "verify", "reindex", "compact", "rollback", "gc", "remove"]
)
def test_no_catalog_or_a_newer_one_is_an_error_and_is_left_alone(earmark, tmp_path, command):
    ids = ["a.wav"] if command == "remove" else []
    assert "no catalog here" in earmark(command, tmp_path / "typo", *ids, expect=1).err
    (tmp_path / "snapshots").mkdir()
    (tmp_path / "snapshots/0000000001.json").write_text('{"format_version": 3}')
    assert "upgrade earmark" in earmark(command, tmp_path, *ids, expect=1).err
    assert [path.name for path in tmp_path.iterdir()] == ["snapshots"]


def test_an_error_inside_the_pipeline_is_one_line(night, tmp_path):
    (empty := tmp_path / "empty").mkdir()
    done = run("ingest", empty, night.catalog, "--source-name", "s", "--prune", "--json", expect=1)
    assert done.stdout == "" and re.fullmatch(r"earmark: error: .* add --force\n", done.stderr)
    assert set(searchable(night.catalog)) == set(NAMES)


def test_a_terminal_gets_a_bar_with_the_time_left_and_stdout_only_json(tmp_path):
    source = write_source(tmp_path / "source", NAMES[:2])
    ours, theirs = pty.openpty()
    command = [*EARMARK, "ingest", source, tmp_path / "catalog", "--json", "--workers", "1"]
    environment = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment) as job:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # how Linux ends a terminal
            while chunk := os.read(ours, 4096):
                shown += chunk
        os.close(ours)
        assert json.loads(job.stdout.read())["added"] == 2
    assert re.search(rb"Hashing.*100%.*\d:\d\d:\d\d", shown)


def test_no_catalog_is_started_among_audio(night, earmark, record, tmp_path):
    before = files_of(night.source)
    refusal = earmark("ingest", night.source / "album", night.source / "other", expect=2).err
    assert "holds audio, such as deep/er/d.wav" in refusal and files_of(night.source) == before

    (beside_a_key := tmp_path / "new").mkdir()
    (beside_a_key / "secret.key").touch()
    ingest = "ingest", night.source / "a.wav", beside_a_key
    assert "would create a new catalog" in earmark(*ingest, "--dry-run").err
    printed = earmark(*ingest, "--json")
    assert printed.err == f"earmark: note: creating a new catalog at {beside_a_key}\n"
    assert json.loads(printed.out)["created"]
    write_track(beside_a_key / "clip.wav", 1)
    again = record(*ingest, "--reread")
    assert (again["created"], again["unchanged"], again["audio_seconds"]) == (False, 1, 4)
