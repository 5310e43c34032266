"""The commands as a newcomer meets them, on a terminal of 80 columns."""

import json
import re
import sys

import pytest

from earmark.cli.main import _COMMANDS, main
from earmark.hashing.schemes.registry import SCHEME_NAMES
from earmark.lookup.monitor.web import stream
from support.catalogs import write_source
from support.command import run
from support.station import broadcasting, sized

LONG_ID = "The-Examples/2019-Live-at-the-Hall/01-Morning-Again.wav"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    write_source(home / "audio", [LONG_ID, "b.wav"])
    (home / "files.txt").write_text(f"audio/{LONG_ID}\naudio/b.wav\naudio/gone.wav\n")
    options = "--id-prefix", "x/", "--strict", "--json", "--workers", 1
    done = run("ingest", home / "files.txt", home / "catalog", *options, expect=3)
    assert json.loads(done.stdout)["added"] == 2 and "1 rejected" in done.stderr
    return home


@pytest.fixture
def earmark(home, monkeypatch, capsys):
    """Runs a command in this process, and gives all that it printed."""
    monkeypatch.chdir(home)
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("gc.set_threshold", lambda _: None)

    def command(*arguments, expect=0):
        monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
        monkeypatch.setattr(sys, "argv", ["earmark", *arguments])
        with pytest.raises(SystemExit) as caught:
            main()
        printed = "".join(capsys.readouterr())
        assert caught.value.code == expect, printed
        return printed

    return command


@pytest.mark.parametrize("command", ["identify", "filter"])
def test_ids_and_times_stay_whole(earmark, command):
    printed = earmark(command, "catalog", f"audio/{LONG_ID}")
    assert f"x/audio/{LONG_ID}" in printed.splitlines()
    assert len(re.findall(r"0:00\.\d-0:0[34]\.\d", printed)) == 2
    assert max(map(len, printed.splitlines())) <= 80


@pytest.mark.parametrize("command", _COMMANDS)
def test_help_is_plain_and_fits(earmark, command):
    printed = earmark(command, "--help")
    assert not re.search(r"<\w|\{\w|\.\.\.\W*\.\.\.", printed)
    assert max(map(len, printed.splitlines())) <= 80
    if command in ("ingest", "identify", "hash"):
        assert set(SCHEME_NAMES) <= set(re.findall(r"[\w-]+", printed))


def test_mistakes_get_advice_that_helps(earmark):
    for command in (("identify", "catalog", "audio"), ("match", "catalog", "audio", "out")):
        printed = earmark(*command, "--scheme", "contrst", expect=2)
        assert "did you mean contrast?" in printed and "ingest" not in printed
    printed = earmark("ingest", "a.flac", "b.flac", "c.flac", "new", expect=2)
    assert "takes SOURCE CATALOG" in printed and "their folder" in printed


def test_tracks_and_takedowns(earmark, home):
    record = json.loads(earmark("tracks", "catalog", "B.WAV", "--json"))
    source = str(home / "files.txt")
    assert record == {
        "track": "x/audio/b.wav",
        "seconds": 4,
        "source": source,
        "metadata": {},
        "arrived": 1,
    }
    assert earmark("tracks", "catalog", "--removed") == "No takedowns.\n"
    earmark("remove", "catalog", "x/audio/b.wav", "--reason", "notice 114")
    assert "b.wav" not in earmark("tracks", "catalog")
    track, time, reason = json.loads(earmark("tracks", "catalog", "--removed", "--json")).values()
    assert (track, reason) == ("x/audio/b.wav", "notice 114")
    assert re.fullmatch(r"20\d\d-\d\d-\d\dT[\d:]{8}Z", time)
    assert "NAME=VALUE" in earmark("tracks", "catalog", "--metadata", "title", expect=2)


def test_an_http_url_is_read_and_its_secrets_are_not_shown(earmark, home):
    audio = (home / "audio" / LONG_ID).read_bytes()
    with broadcasting() as station:
        station.replies["/a?s=hush"] = [sized(audio[:9000], len(audio)), sized(audio, len(audio))]
        url = station.url.replace("//", "//me:hush@")
        answer = json.loads(earmark("identify", "catalog", f"{url}/a?s=hush", "--json"))
        assert (answer["query"], answer["seconds"]) == (f"{station.url}/a", 4)
        assert answer["matches"][0]["track"].endswith(LONG_ID)
        printed = earmark("filter", "catalog", f"{url}/gone?s=hush", expect=1)
        assert "REVIEW" in printed and "404" in printed and "hush" not in printed


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (b"ICY 200 OK\r\nicy-name: Radio\r\n\r\n" + bytes(9000), "it has no end"),
        (b"HTTP/1.0 200 OK\r\n\r\n" + bytes(9000), "states no length"),
        (sized(bytes(9000), 20_000), "connection was cut"),
    ],
    ids=["radio", "endless", "cut"],
)
def test_a_url_without_an_end_is_refused(earmark, monkeypatch, reply, cause):
    monkeypatch.setattr(stream, "_UNSTATED_LENGTH_SECONDS", -1)
    with broadcasting() as station:
        station.replies["/a"] = [reply]
        assert cause in earmark("identify", "catalog", f"{station.url}/a", expect=1)
