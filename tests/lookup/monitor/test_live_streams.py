import logging
import os
import random
import threading
import time
from contextlib import closing
from itertools import count

import numpy as np
import pytest

from earmark.lookup.monitor.feed import Feed
from earmark.lookup.monitor.live import decoder, splices
from earmark.lookup.monitor.live.splices import AudioTracks, Splice, Splitter
from earmark.schemas.errors import AudioError, StoreError
from support.encoding import cover_art, encode, id3
from support.listening import HEARD_RATE, Pipe, assert_plays, hear_live
from support.music import RATE
from support.station import OK, assert_clips, clip, encoded, listen, sized

JUNK = np.random.default_rng(0).bytes(400_000)
RELATIVE = {"movflags": "empty_moov+default_base_moof", "frag_duration": "1000000"}
ABSOLUTE = RELATIVE | {"movflags": "empty_moov"}
FORMATS = {
    "ts": lambda n: encoded(n, "mpegts"),
    "ts pid": lambda n: encoded(n, "mpegts", mpegts_start_pid="512"),
    "ts program": lambda n: encoded(
        n, "mpegts", mpegts_start_pid="99", mpegts_pmt_start_pid="256", mpegts_service_id="7"
    ),
    "ts mp2": lambda n: encoded(n, "mpegts", "mp2"),
    "ts mp3": lambda n: encoded(n, "mpegts", "libmp3lame"),
    "ts latm": lambda n: encoded(n, "mpegts", mpegts_flags="latm"),
    "ts dvb ac3": lambda n: encoded(n, "mpegts", "ac3", mpegts_flags="system_b"),
    "ts opus": lambda n: encoded(n, "mpegts", "libopus"),
    "ts later": lambda n: encoded(n, "mpegts", output_ts_offset="40"),
    "ts video": lambda n: encoded(n, "mpegts", video="mpeg2video"),
    "m2ts": lambda n: encoded(n, "mpegts", "ac3", mpegts_m2ts_mode="1"),
    "mp4": lambda n: encoded(n, "mp4", **RELATIVE),
    "mp4 48k": lambda n: encoded(n, "mp4", rate=48000, **ABSOLUTE),
    "mp3": lambda n: encoded(n, "mp3", "libmp3lame"),
    "aac": lambda n: encoded(n, "adts"),
    "ogg": lambda n: encode("ogg", clip(n), RATE),
    "webm": lambda n: encoded(n, "webm", "libopus", live="1"),
    "wav": lambda n: encoded(n, "wav", "pcm_s16le"),
    "wav 48k": lambda n: encoded(n, "wav", "pcm_s16le", 48000),
}
CHANGES = [
    *(("ts", other) for other in FORMATS if other.startswith("ts ")),
    ("ts mp2", "ts mp3"),
    ("ts dvb ac3", "ts opus"),
    ("m2ts", "ts"),
    ("mp4", "mp4 48k"),
    ("mp4", "ts"),
    ("webm", "webm"),
    ("ogg", "ogg"),
    ("wav", "wav 48k"),
]


@pytest.mark.parametrize(("usual", "other"), CHANGES)
def test_a_change_that_the_bytes_show_loses_nothing(caplog, usual, other):
    stream = FORMATS[usual](0) + FORMATS[other](1) + FORMATS[usual](2)
    assert_clips(listen(Pipe(stream)), [0, 1, 2])
    jump = "radio: the timestamps jump ahead; no silence is put in"
    assert caplog.messages == ([jump] if other == "ts later" else [])


@pytest.mark.parametrize(
    ("usual", "other"), [("mp3", "aac"), ("ts mp3", "mp3"), ("ogg", "mp3"), ("mp4", "aac")]
)
def test_a_change_without_a_mark_is_found_by_trial(usual, other):
    stream = FORMATS[usual](0) + FORMATS[other](1) + FORMATS[usual](2)
    assert_clips(listen(Pipe(stream)), [0, 1, 2], within=1)


def test_a_change_to_a_far_lower_bit_rate_is_found_by_the_clock(monkeypatch):
    dense = encoded(0, "mpegts", muxrate="3000000")
    pipe = Pipe(dense + FORMATS["mp3"](1))
    monkeypatch.setattr(decoder, "monotonic", lambda: max(pipe.position - len(dense), 0) / 12_000)
    assert_clips(listen(pipe), [0, 1], within=1)


def test_a_pid_changes_over_http(station):
    stream = FORMATS["ts"](0) + FORMATS["ts pid"](1)
    station.replies["/live"] = [sized(stream, len(stream))]
    assert_clips(listen(f"{station.url}/live"), [0, 1])


def test_a_pid_changes_in_a_named_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "tuner")
    stream = FORMATS["ts"](0) + FORMATS["ts pid"](1)
    threading.Thread(target=path.write_bytes, args=(stream,), daemon=True).start()
    assert_clips(listen(path), [0, 1])
    with pytest.raises(AudioError, match="is a directory"):
        listen(tmp_path)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_steady_stream_is_heard_sample_for_sample(caplog, kind):
    stream = FORMATS[kind](0)
    assert np.array_equal(listen(Pipe(stream)), hear_live(Pipe(stream)))
    assert not caplog.text


def test_cover_art_and_a_leap_in_bit_rate_are_no_alarm(caplog):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, 6 * RATE)
    flac = encode("flac", np.concatenate([np.zeros(20 * RATE), noise]), RATE)
    art = id3(APIC=cover_art() * 9 + b"\0\0\0\x1cftypavif")
    for stream in (flac, art + FORMATS["mp3"](0)):
        assert np.array_equal(listen(Pipe(stream)), hear_live(Pipe(stream)))
    assert not caplog.text


@pytest.mark.parametrize("kind", ["ts", "mp4", "mp4 48k", "mp3", "aac", "ogg", "webm"])
def test_junk_is_named_and_sound_returns(caplog, kind):
    caplog.set_level(logging.INFO)
    stream = FORMATS[kind](0)
    cut = len(stream) // 3
    heard = listen(Pipe(stream[:cut] + JUNK + stream[cut:]))
    assert_plays(heard, len(heard) / HEARD_RATE - 2, clip(0), 6, within=0.2, likeness=0.8)
    assert caplog.text.count(decoder.DEAF) == 1
    assert caplog.messages[-1] == "radio: hearing it again"


def test_a_hole_keeps_its_time(caplog):
    stream = bytearray(FORMATS["ts"](0))
    start, size = 188 * (len(stream) // 188 // 4), 188 * (len(stream) // 188 // 2)
    stream[start : start + size] = bytes(size)
    assert_clips(listen(Pipe(bytes(stream))), [0])
    assert "s of audio is damaged or missing" in caplog.text


def test_a_jump_that_the_clock_bears_out_is_an_outage(caplog, monkeypatch):
    before = FORMATS["ts"](0)
    pipe = Pipe(before + FORMATS["ts later"](1), step=188)
    monkeypatch.setattr(decoder, "monotonic", lambda: 32 * (pipe.position > len(before)))
    assert_plays(listen(pipe), 42, clip(1), 2, within=0.2)
    assert decoder.DEAF not in caplog.text


@pytest.fixture
def slow_arrival(monkeypatch):
    """Each read takes half a second, which is about the speed of these streams."""
    ticks = count()
    monkeypatch.setattr(decoder, "monotonic", lambda: next(ticks) / 2)


def test_a_url_that_stays_deaf_is_reconnected(station, caplog, slow_arrival):
    last = FORMATS["ogg"](1)
    station.replies["/live"] = [OK + FORMATS["ogg"](0) + JUNK, sized(last, len(last))]
    assert_clips(listen(f"{station.url}/live"), [0, 1])
    assert f"{decoder.DEAF}; reconnecting" in caplog.text


def test_a_file_on_the_web_is_read_on_and_not_again(station, slow_arrival):
    stream = FORMATS["ts"](0) + JUNK + FORMATS["ts"](1)
    station.replies["/a.ts"] = [sized(stream, len(stream))]
    assert_clips(listen(f"{station.url}/a.ts", give_up_seconds=60), [0, 1])


def test_deafness_counts_towards_giving_up(station, slow_arrival):
    station.replies["/live"] = [sized(FORMATS["ts"](0) + JUNK, 1 << 31)]
    with pytest.raises(StoreError, match=f"no audio for .*{decoder.DEAF}"):
        listen(f"{station.url}/live", give_up_seconds=0)


def test_closing_a_deaf_feed_ends_its_thread(caplog):
    class Endless(Pipe):
        def readinto(self, buffer):
            if self.position == len(self.data):
                self.data, self.position = JUNK, 0
            return super().readinto(buffer)

    before = set(threading.enumerate())
    with closing(Feed(Endless(FORMATS["ts"](0)), "radio", HEARD_RATE, None)) as feed:
        (thread,) = set(threading.enumerate()) - before
        deadline = time.monotonic() + 120
        while decoder.DEAF not in caplog.text:
            assert time.monotonic() < deadline
            feed.next()
    thread.join(60)
    assert not thread.is_alive()


def runs_of(stream, step):
    chunks = (stream[at : at + step] for at in range(0, len(stream), step))
    runs = [b""]
    for item in Splitter().split(chunks):
        if isinstance(item, Splice):
            runs.append(b"")
        else:
            runs[-1] += item
    return runs


@pytest.mark.parametrize("kind", ["mp4", "mp4 48k"])
def test_no_decoder_indexes_much_of_a_fragmented_mp4(caplog, monkeypatch, kind):
    stream = FORMATS[kind](0)
    unbroken = listen(Pipe(stream))
    monkeypatch.setattr(splices, "SAMPLES_A_DECODER", 40)
    assert len(runs_of(stream, 3001)) >= 4
    heard = listen(Pipe(stream))
    assert len(heard) == len(unbroken) and not caplog.text
    assert_clips(heard, [0])


def packets_of(pid, table, number, body):
    """A section over as many packets as it takes, with its checksum worked out bit by bit."""
    section = bytes([table]) + (0xB000 | len(body) + 9).to_bytes(2) + number.to_bytes(2)
    section += b"\xc1\0\0" + body
    crc = 0xFFFFFFFF
    for bit in "".join(f"{byte:08b}" for byte in section):
        crc = (crc << 1 ^ (0x104C11DB7 if crc >> 31 != int(bit) else 0)) & 0xFFFFFFFF
    payload = b"\0" + section + crc.to_bytes(4)
    return [
        (b"G" + (pid | 0x4000 * (not at)).to_bytes(2) + b"\x10" + payload[at:][:184]).ljust(188)
        for at in range(0, len(payload), 184)
    ]


def test_only_a_change_of_audio_counts_in_the_tables():
    tables = AudioTracks()

    def changes(program, *tracks, flip=0):
        entries = b"".join(bytes([kind, 0xE1, pid, 0xF0, 0]) for kind, pid in tracks)
        long_description = b"\xe1\0\xf0\xf0" + bytes(0xF0)
        first, second = packets_of(0x20 + program, 2, program, long_description + entries)
        return tables.read(first) or tables.read(bytes([*second[:9], flip, *second[10:]]))

    assert not tables.read(*packets_of(0, 0, 1, b"\0\1\xe0\x21\0\2\xe0\x22"))
    assert not changes(1, (0x0F, 1)) and not changes(2, (0x03, 2)) and not changes(1, (0x0F, 1))
    assert not changes(1, (0x0F, 1), (0x1B, 3), (0x86, 4)) and not changes(1, (0x0F, 1))
    assert not changes(1, (0x0F, 5), flip=1)
    assert changes(1, (0x0F, 5)) and changes(1, (0x81, 5)) and len(tables.packets) == 3 * 188
    assert changes(1) and changes(2) and changes(2, (0x03, 2))


def test_tables_of_any_content_are_survived():
    rng, tables, changes = random.Random(0), AudioTracks(), 0
    for _ in range(400):
        tables.read(*packets_of(0, 0, 1, b"\0\1\xe0\x21" + rng.randbytes(rng.randrange(9))))
        body = bytes(rng.choice([0, 0, 0, 3, 5, 6, 0x6A, 255]) for _ in range(rng.randrange(60)))
        changes += tables.read(*packets_of(0x21, 2, 1, body))
        assert not tables.read(b"G\x40\x21" + rng.randbytes(185))
    assert changes > 20


@pytest.mark.parametrize("seed", range(12))
def test_mangled_streams_are_survived_however_they_arrive(seed):
    rng = random.Random(seed)
    stream = bytearray(b"".join(FORMATS[kind](0)[:30_000] for kind in rng.sample([*FORMATS], 3)))
    marks = [stream.find(mark) for mark in (b"moov", b"moof", b"trun", b"tfhd", b"G@\0", b"GP\0")]
    for _ in range(20):
        at = max(rng.choice([*marks, rng.randrange(len(stream))]) + rng.randint(-4, 24), 0)
        stream[at : at + rng.choice([1, 4, 500])] = rng.randbytes(rng.choice([0, 1, 4]))
    stream = FORMATS["ts"](1) + bytes(stream) + FORMATS["mp4"](2)
    assert runs_of(stream, rng.randint(50, 300)) == runs_of(stream, len(stream))
    heard = listen(Pipe(stream))
    assert_plays(heard, len(heard) / HEARD_RATE - 7, clip(2), 1, within=0.2, likeness=0.8)
