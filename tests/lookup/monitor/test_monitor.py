import csv
import io
import json
import signal
import subprocess
import threading
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from earmark.catalog.upkeep.rollback import rollback
from earmark.catalog.upkeep.takedowns import remove
from earmark.hashing.audio.samples import resample
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.monitor.watch import Airing, PlayFinder, csv_log, monitor
from earmark.lookup.searcher import Catalog
from earmark.schemas.errors import AudioError, InputError
from support.command import EARMARK, run
from support.listening import Pipe
from support.music import RATE
from support.serving import FORMULA, ODD_ID, damage_newest, file_of, music, stranger

PLAYS = [("one.wav", 4, 18), ("jingle.wav", 18, 26), ("jingle.wav", 26, 34), (ODD_ID, 46, 56)]


def programme():
    jingle = music("jingle.wav")
    parts = [stranger(4), music("one.wav", 9, 14), jingle, jingle, stranger(12, 4)]
    return np.concatenate([*parts, music(ODD_ID, 6, 10)])


def assert_plays(found, expected, within=1):
    spans = [(play.track, play.query_start, play.query_end) for play in found]
    near = [(track, *(pytest.approx(t, abs=within) for t in span)) for track, *span in expected]
    assert spans == near


def test_a_file_gives_one_record_a_play_and_repeats_stay_apart(catalog):
    plays = list(monitor(catalog, file_of(programme())))
    assert_plays(plays, PLAYS)
    assert plays[0].track_start == pytest.approx(9, abs=1) and plays[0].started_at is None


@pytest.mark.parametrize(
    "seams", [[], [10], [7, 9, 12], [15], [18], [22, 26], [24, 33], [40, 51, 54]], ids=str
)
def test_plays_are_whole_and_prompt_wherever_the_search_starts_anew(catalog, seams):
    rate = catalog.scheme.sample_rate
    samples = resample(programme(), RATE, rate)
    finder, plays = PlayFinder(catalog, SearchOptions(live=True)), []
    for second in range(1, 57):
        ended = finder.feed(samples[(second - 1) * rate : second * rate])
        ended += finder.seam() if second in seams else []
        # The decoder holds up to a second more.
        assert all(second - play.query_end <= 9 for play in ended)
        plays += ended
    assert_plays(plays + finder.flush(), PLAYS)


def test_a_live_stream_moves_to_sound_snapshots_alone(own_copy, caplog):
    opened = Catalog(own_copy)
    remove(own_copy, [ODD_ID])
    plays = list(monitor(opened, Pipe(file_of(programme())), poll_seconds=0))
    assert_plays(plays, PLAYS[:3])
    assert 0 < (datetime.now(UTC) - plays[0].ended_at).total_seconds() < 600

    rollback(own_copy)
    damage_newest(own_copy, "tracks")
    assert_plays(monitor(opened, Pipe(file_of(programme())), poll_seconds=0), PLAYS)
    assert "staying on snapshot 1" in caplog.text


def test_a_failing_source_loses_no_play(catalog):
    class Failing(Pipe):
        def readinto(self, buffer):
            if count := super().readinto(buffer):
                return count
            raise OSError("the tuner is gone")

    with closing(monitor(catalog, Failing(file_of(music("one.wav", 0, 12))))) as plays:
        assert next(plays).track == "one.wav"
        with pytest.raises(OSError, match="tuner"):
            next(plays)
    with pytest.raises(AudioError, match="text"):
        list(monitor(catalog, b"no audio here"))


def test_leaving_early_leaves_no_thread(catalog):
    before = set(threading.enumerate())
    with closing(monitor(catalog, file_of(programme()))) as plays:
        next(plays)
        (decoder,) = set(threading.enumerate()) - before
    decoder.join(60)
    assert not decoder.is_alive()


def test_the_command_reports_from_a_pipe_that_stays_open(location, tmp_path):
    command = [*EARMARK, "monitor", location, "-", "--json", "--csv", tmp_path / "plays.csv"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, **pipes) as process:
        parts = [music("one.wav", 0, 8), stranger(3), music(ODD_ID, 0, 6)]
        process.stdin.write(file_of(*parts, kind="mp3"))
        process.stdin.flush()
        first = json.loads(process.stdout.readline())
        process.send_signal(signal.SIGTERM)
        second = json.loads(process.stdout.readline())
        assert (process.wait(60), process.stderr.read()) == (0, b"")
    assert (first["track"], second["track"]) == ("one.wav", ODD_ID)
    assert datetime.fromisoformat(first["ended_at"]) > datetime.fromisoformat(first["started_at"])
    with (tmp_path / "plays.csv").open(encoding="utf-8-sig", newline="") as file:
        one, two = csv.DictReader(file)
    assert (one["artist"], float(one["query_end"])) == ("Zoë", first["query_end"])
    assert two["title"].replace("'", "") == FORMULA != two["title"]


def test_the_command_prints_for_people(location):
    printed = run("monitor", location, "-", stdin=file_of(music("jingle.wav"))).stdout
    assert printed.count("\n") == 1 and "jingle.wav (Jingle)" in printed


AIRING = Airing("a.wav", 1.0, 2.0, 0.0, 1.0, 1.0, -30, 1.0, 9.0, 5.0)


@pytest.mark.parametrize(
    "text", ["=1", "+1", "-1", "@a", " \t=1", "a;=1", "a\r\n=1", 'a;"=1', "\0=1"]
)
def test_no_cell_can_start_a_formula(text):
    output = io.BytesIO()
    with csv_log(output) as write:
        write(replace(AIRING, track=text, metadata={"TITLE": text}))
    for delimiter in ",;\t":
        rows = csv.reader(io.StringIO(output.getvalue().decode(), newline=""), delimiter=delimiter)
        risky = [cell for row in rows for cell in row if cell.strip().startswith(tuple("=+-@"))]
        assert risky == (["-30"] if delimiter == "," else [])


def test_a_log_is_added_to_and_another_file_is_left_alone(tmp_path):
    path = tmp_path / "plays.csv"
    for _ in range(2):
        with csv_log(path) as write:
            write(AIRING)
        path.write_bytes(path.read_bytes().rstrip())
    rows = csv.DictReader(path.read_text("utf-8-sig").splitlines())
    assert [row["track"] for row in rows] == ["a.wav", "a.wav"]
    path.write_text("precious")
    with pytest.raises(InputError, match="other content"), csv_log(path):
        pass
    assert path.read_text() == "precious"
