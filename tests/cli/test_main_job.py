"""From a folder of audio to an answer, through the commands."""

import json
import os
import signal
import subprocess

import pytest

from earmark.evaluation import attacks
from support.command import EARMARK, run, run_json
from support.music import RATE, excerpt, piece, write_wav


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    for seed, name in enumerate(["album/01.wav", "[bold]é\x1b[2J.wav"]):
        write_wav(home / "audio" / name, piece(seed))
    run("ingest", home / "audio", home / "catalog", "--workers", 1)
    write_wav(home / "clips/a.wav", attacks.speed(excerpt(0, 10, 5.5), RATE, factor=1.1))
    write_wav(home / "clips/b.wav", excerpt(5, 0, 4))
    (home / "clips/c.mp3").write_text("not audio")
    write_wav(home / "clips/d.wav", excerpt(1, 20, 3))
    (home / "clips/cover.jpg").write_bytes(b"picture")
    return home


def test_each_query_gets_a_line_and_an_unreadable_one_fails_the_run(home):
    warped, stranger, text, plain = run_json("identify", home / "catalog", home / "clips", expect=1)
    (match,) = warped["matches"]
    expected = {"query_start": 0, "query_end": 5, "track_start": 10, "track_end": 15.5}
    assert {name: match[name] for name in expected} == pytest.approx(expected, abs=0.1)
    assert (match["track"], match["tempo"]) == ("album/01.wav", pytest.approx(1.1, abs=0.01))
    assert (stranger["query"], stranger["matches"]) == (str(home / "clips/b.wav"), [])
    assert "c.mp3" in text["error"]
    assert plain["matches"][0]["track"] == "[bold]é\x1b[2J.wav"


def test_people_get_a_table_in_which_names_stay_text(home):
    output = run("identify", home / "catalog", home / "clips/b.wav", home / "clips/d.wav").stdout
    assert "b.wav: no match" in output
    assert "[bold]é\\x1b[2J.wav" in output
    assert "0:20.0-0:23.0" in output


def test_a_hash_piped_into_identify(home):
    document = run("hash", "-", stdin=(home / "clips/d.wav").read_bytes()).stdout
    assert json.loads(document)["scheme"] == "contrast"
    (answer,) = run_json("identify", home / "catalog", "-", stdin=document.encode())
    assert answer["matches"][0]["track_start"] == pytest.approx(20, abs=0.1)


def test_errors_name_the_cause_and_set_the_exit_code(home):
    assert "nowhere" in run("identify", home / "nowhere", home / "clips/a.wav", expect=1).stderr
    assert "contrast" in run("hash", home / "clips/a.wav", "--scheme", "none", expect=2).stderr
    assert "QUERY" in run("identify", home / "catalog", expect=2).stderr


def test_ctrl_c_leaves_no_traceback(home):
    command = [*EARMARK, "identify", "--json", home / "catalog", home / "clips/d.wav", "-"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    # A child would inherit the ignored SIGINT of a background job, but not a handler.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, **pipes) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
        assert b"Traceback" not in process.stderr.read()


def test_the_help_lists_every_command():
    output = run("--help", env={**os.environ, "COLUMNS": "200"}).stdout
    commands = "demo ingest identify status rejects verify remove reindex compact gc rollback"
    commands += " filter monitor duplicates match compare hash serve evaluate"
    assert [name for name in commands.split() if f" {name} " not in output] == []


def test_the_demo_gets_every_clip_right():
    assert "8 of 8 right" in run("demo").stdout


def test_the_demo_takes_a_folder(home):
    assert "8 of 8 right" in run("demo", home / "audio").stdout
