import gzip
import time

import numpy as np
import pytest

from earmark.lookup.monitor.live import decoder
from earmark.lookup.monitor.watch import monitor
from earmark.lookup.monitor.web import stream
from earmark.schemas.errors import AudioError, StoreError
from support.encoding import id3, with_ffmpeg
from support.listening import HEARD_RATE, assert_plays
from support.music import RATE
from support.serving import ODD_ID, file_of, music
from support.station import (
    OK,
    assert_clips,
    broadcasting,
    clip,
    encoded,
    hls_segments,
    listen,
    sized,
)

BREAK, END = "#EXT-X-DISCONTINUITY", "#EXT-X-ENDLIST"
JUNK = np.random.default_rng(0).bytes(30_000)


def playlist(*lines, first=0):
    head = ["#EXTM3U", "#EXT-X-TARGETDURATION:2", f"#EXT-X-MEDIA-SEQUENCE:{first}"]
    entries = [line if line.startswith("#") else f"#EXTINF:2,\n{line}" for line in lines]
    return OK + "\n".join(head + entries).encode()


def publish(station, name, init, segments):
    """Returns the playlist's lines for them."""
    files = {f"{name}{number}": segment for number, segment in enumerate(segments)}
    station.replies |= {f"/{path}": [OK + content] for path, content in files.items()}
    if init is None:
        return list(files)
    station.replies[f"/{name}.init"] = [OK + init]
    return [f'#EXT-X-MAP:URI="{name}.init"', *files]


def hear(station, *playlists):
    station.replies["/a.m3u8"] = list(playlists)
    return listen(f"{station.url}/a.m3u8", give_up_seconds=60)


def ts(number, codec="aac", rate=RATE, **options):
    return hls_segments(encoded(number, "mpegts", codec, rate), **options)


def fmp4(number, codec="aac", rate=RATE, **options):
    return hls_segments(encoded(number, "mp4", codec, rate), "fmp4", **options)


def packed(number, container, codec):
    stamp = id3(PRIV=b"com.apple.streaming.transportStreamTimestamp\0" + bytes(8))
    return None, [stamp + encoded(number, container, codec)]


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The pauses between reloads, which are noted and not waited out."""
    noted = []
    clock = type("Clock", (), {"monotonic": lambda: sum(noted), "sleep": noted.append})
    monkeypatch.setattr(stream, "time", clock)
    return noted


ADVERTS = {
    "pid": (ts, lambda: ts(1, mpegts_start_pid=0x200, mpegts_pmt_start_pid=0x300)),
    "codec": (ts, lambda: ts(1, "libmp3lame", 44100)),
    "rate": (ts, lambda: ts(1, rate=48000)),
    "later": (ts, lambda: ts(1, output_ts_offset=50)),
    "packed": (ts, lambda: packed(1, "adts", "aac")),
    "packed codec": (lambda n: packed(n, "adts", "aac"), lambda: packed(1, "ac3", "ac3")),
    "map rate": (fmp4, lambda: fmp4(1, rate=48000)),
    "map codec": (fmp4, lambda: fmp4(1, "flac")),
}


@pytest.mark.parametrize("change", ADVERTS)
def test_an_advert_and_what_follows_are_heard(station, caplog, change):
    show, advert = ADVERTS[change]
    before, after = publish(station, "a", *show(0)), publish(station, "c", *show(2))
    lines = [*before, BREAK, *publish(station, "b", *advert()), BREAK, *after, END]
    assert_clips(hear(station, playlist(*lines)), [0, 1, 2])
    assert not caplog.text


@pytest.mark.parametrize("change", ADVERTS)
def test_so_they_are_without_the_discontinuity_tags(station, change):
    show, advert = ADVERTS[change]
    parts = zip("abc", (show(0), advert(), show(2)), strict=True)
    lines = [line for name, part in parts for line in publish(station, name, *part)]
    assert_clips(hear(station, playlist(*lines, END)), [0, 1, 2], within=0.8)


def test_plays_after_an_advert_are_reported_at_their_times(catalog, station):
    first = hls_segments(file_of(music("one.wav", 2, 10), kind="ts"))
    second = hls_segments(file_of(music(ODD_ID, 0, 10), kind="ts"), output_ts_offset=40)
    lines = [*publish(station, "a", *first), BREAK]
    lines += [*publish(station, "b", *ts(1, "ac3", mpegts_start_pid=0x200)), BREAK]
    station.replies["/a.m3u8"] = [playlist(*lines, *publish(station, "c", *second), END)]
    one, two = monitor(catalog, f"{station.url}/a.m3u8")
    assert (one.track, two.track) == ("one.wav", ODD_ID)
    assert (one.query_end, two.query_start, two.query_end) == pytest.approx((10, 18, 28), abs=1)


def test_an_init_segment_counts_by_its_content(station):
    (init, segments), (other, more) = fmp4(0), fmp4(1, rate=48000)
    station.replies |= {"/init?1": [OK + init], "/init?2": [OK + init, OK + other]}
    a, b = publish(station, "a", None, segments), publish(station, "b", None, more)
    lines = ['#EXT-X-MAP:URI="init?1"', *a[:2], '#EXT-X-MAP:URI="init?2"', *a[2:], BREAK, *b, END]
    heard = hear(station, playlist(*lines))
    assert_clips(heard, [0, 1])
    unbroken = hear(station, playlist(*publish(station, "a", init, segments), END))
    assert np.array_equal(heard[: 7 * HEARD_RATE], unbroken[: 7 * HEARD_RATE])


@pytest.mark.parametrize("mark", [BREAK, "#EXT-X-DISCONTINUITY-SEQUENCE:1"])
def test_a_small_jump_at_a_reload_adds_no_silence(station, caplog, mark):
    a = publish(station, "a", None, [encoded(0, "mpegts")])
    b = publish(station, "b", None, [encoded(1, "mpegts", output_ts_offset="9.5")])
    assert_clips(hear(station, playlist(*a), playlist(mark, *b, END, first=1)), [0, 1])
    assert not caplog.text


def test_reloads_wait_a_target_duration_or_half_if_nothing_was_new(station, pauses):
    names = publish(station, "a", *ts(0))
    same, last = playlist(*names[:3]), playlist(*names[1:], END, first=1)
    assert_clips(hear(station, same, same, same, last), [0])
    assert pauses == [2, 1, 1]


@pytest.mark.parametrize("honoured", [True, False])
def test_byte_ranges(station, honoured):
    init, segments = fmp4(0)
    content = b"".join([b"padding", init, *segments])

    def part(headers):
        start, last = map(int, headers["Range"].removeprefix("bytes=").split("-"))
        return (
            b"HTTP/1.0 206 Part\r\n\r\n" + content[start : last + 1] if honoured else OK + content
        )

    station.replies["/all"] = part
    lines = [f'#EXT-X-MAP:URI="all",BYTERANGE="{len(init)}@7"']
    for segment in segments:
        offset = f"@{7 + len(init)}" if segment is segments[0] else ""
        lines += [f"#EXT-X-BYTERANGE:{len(segment)}{offset}", "all"]
    assert_clips(hear(station, playlist(*lines, END)), [0])


def test_cookies_are_kept_across_redirects_and_connections(station):
    def guarded(content):
        refusal = b"HTTP/1.0 403 Forbidden\r\n\r\n"
        return lambda headers: content if headers["Cookie"] == "session=1" else refusal

    moved = b"HTTP/1.0 302 Found\r\nLocation: /b.m3u8\r\n"
    station.replies["/b.m3u8"] = guarded(playlist("0", "gone", "1", END))
    station.replies |= {f"/{n}": guarded(OK + encoded(n, "mpegts")) for n in (0, 1)}
    assert_clips(hear(station, moved + b"Set-Cookie: session=1\r\n\r\n", moved + b"\r\n"), [0, 1])


def test_the_default_rendition_is_followed(station):
    master = """#EXTM3U
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="Commentary",URI="other.m3u8"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="Main",DEFAULT=YES,URI="main.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=1,AUDIO="a"
video.m3u8"""
    station.replies["/other.m3u8"] = [playlist(*publish(station, "o", *ts(0)), END)]
    station.replies["/main.m3u8"] = [playlist(*publish(station, "m", *ts(1)), END)]
    assert_clips(hear(station, OK + master.encode()), [1])


def test_segments_are_relative_to_where_each_reload_led(station):
    for edge, names in (("east", ["0"]), ("west", ["0", "1", END])):
        station.replies[f"/{edge}/list"] = [playlist(*names)]
    station.replies["/east/list"].append(b"HTTP/1.0 302 Found\r\nLocation: /west/list\r\n\r\n")
    station.replies["/east/0"] = [OK + encoded(0, "mpegts")]
    station.replies["/west/1"] = [OK + encoded(1, "mpegts")]
    assert_clips(listen(f"{station.url}/east/list", give_up_seconds=0), [0, 1])


def video_only():
    stream = with_ffmpeg("mpegts", "aac", clip(1), RATE, video="mpeg2video")
    packets = (stream[at : at + 188] for at in range(0, len(stream), 188))
    return b"".join(p for p in packets if int.from_bytes(p[1:3]) & 0x1FFF != 0x101)


@pytest.mark.parametrize(
    ("lines", "reply", "words"),
    [
        ([BREAK, "bad"], lambda: OK + JUNK, "left out"),
        ([BREAK, "bad"], lambda: OK + b"<html>No advert today</html>", "text, not audio"),
        ([BREAK, "bad"], lambda: OK + video_only(), "left out"),
        (["bad"], lambda: OK, "a segment is empty"),
        (["bad"], lambda: sized(b"", 999), "the connection was cut"),
        (["#EXT-X-KEY:METHOD=AES-128", "bad", "#EXT-X-KEY:METHOD=NONE"], lambda: OK, "encryption"),
        (['#EXT-X-MAP:URI="none"', "bad", "#EXT-X-MAP:"], lambda: OK, "404"),
    ],
    ids=["junk", "page", "video", "empty", "cut", "encrypted", "no init"],
)
def test_an_advert_without_sound_is_named_and_passed(station, caplog, lines, reply, words):
    station.replies["/bad"] = [reply()]
    a, c = publish(station, "a", *ts(0)), publish(station, "c", *ts(2))
    whole = playlist(*a, *lines, BREAK, *c, END)
    assert_clips(hear(station, whole, whole), [0, 2])
    assert words in caplog.text


@pytest.mark.parametrize("damage", [lambda s: s[: len(s) // 2], lambda s: b"<html>Oops</html>"])
def test_fragmented_mp4_goes_on_after_a_broken_segment(station, caplog, damage):
    init, segments = fmp4(0)
    segments[1] = damage(segments[1])
    heard = hear(station, playlist(*publish(station, "a", init, segments), END))
    assert_plays(heard, len(heard) / HEARD_RATE - 3.5, clip(0), 4.5, within=0.2)
    assert "a damaged stretch" in caplog.text


def test_a_reconnection_for_deafness_loses_no_good_segment(station, caplog, monkeypatch):
    waited = []
    monkeypatch.setattr(decoder, "monotonic", lambda: time.monotonic() + sum(waited))

    def late(content):
        return lambda _: waited.append(3) or OK + content

    station.replies |= {"/bad": late(JUNK[:999]), "/good": late(encoded(1, "mpegts"))}
    whole = playlist(*publish(station, "a", *ts(0)), *["bad"] * 4, "good", END)
    assert_clips(hear(station, whole, whole), [0, 1])
    assert f"{decoder.DEAF}; reconnecting" in caplog.text


def test_a_stream_that_cannot_be_heard_at_all_is_an_error(station):
    with pytest.raises(StoreError, match="encryption is not supported"):
        hear(station, playlist('#EXT-X-KEY:METHOD=AES-128,URI="key"', "0"))
    station.replies["/junk"] = lambda _: OK + JUNK
    with pytest.raises(AudioError, match="not a known audio format"):
        hear(station, playlist(*[BREAK, "junk"] * 9, "#EXT-X-PLAYLIST-TYPE:VOD"))


@pytest.mark.parametrize(
    "listing",
    [
        "[playlist]\nFile1=/gone\nFile2=/page\nFile3=/broken.m3u8\nFile4=/b.m3u8",
        "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\n/broken.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=1\n/b.m3u8",
        "<playlist><trackList><location>/gone</location><location>/b.m3u8</location>",
    ],
    ids=["pls", "hls", "xspf"],
)
def test_the_first_mirror_that_works_is_heard_whole(station, listing):
    station.replies["/page"] = [OK + b"<html><body>The stream is offline.</body></html>"]
    station.replies["/broken.m3u8"] = [playlist("gone0", "gone1", END)]
    station.replies["/b.m3u8"] = [playlist(*publish(station, "b", *ts(0)), END)]
    assert_clips(hear(station, OK + listing.encode()), [0])


def test_mirrors_that_all_fail_give_the_first_ones_error(station):
    nested = OK + "\n".join(["#EXTM3U", "/gone", *(f"/a.m3u8?{n}" for n in range(20))]).encode()
    station.replies |= {f"/a.m3u8?{n}": lambda _: nested for n in range(20)}
    with pytest.raises(StoreError, match="404"):
        hear(station, nested)
    assert len(station.requests) < 40


def test_what_a_server_compresses_unasked_is_read(station):
    def compressed(reply):
        head = b"HTTP/1.0 200 OK\r\nContent-Encoding: gzip\r\n\r\n"
        return head + gzip.compress(reply.removeprefix(OK))

    names = publish(station, "a", *ts(0))
    station.replies["/a1"] = [compressed(station.replies["/a1"][0])]
    replies = playlist(*names[:2]), playlist(*names, END)
    assert_clips(hear(station, *map(compressed, replies)), [0])


def test_a_password_follows_redirects_on_its_own_server_only(station):
    def moved(url):
        return [f"HTTP/1.0 302 Found\r\nLocation: {url}\r\n\r\n".encode()]

    with broadcasting() as other:
        names = publish(station, "a", *ts(0))
        other.replies["/a1"], station.replies["/a1"] = (
            station.replies["/a1"],
            moved(f"{other.url}/a1"),
        )
        station.replies["/old"] = moved(f"{station.url}/a.m3u8")
        station.replies["/a.m3u8"] = [playlist(*(f"{station.url}/{name}" for name in names), END)]
        assert_clips(listen(station.url.replace("//", "//me:secret@") + "/old"), [0])
    assert {one["Authorization"] for one in station.requests} == {"Basic bWU6c2VjcmV0"}
    assert [one["Authorization"] for one in other.requests] == [None]


@pytest.mark.parametrize("kind", [ts, fmp4])
def test_a_gap_is_not_fetched_and_keeps_its_time(station, kind):
    before, after = publish(station, "a", *kind(0)), publish(station, "b", *kind(1))
    gap = ["#EXT-X-GAP", "absent"] * 3
    heard = hear(station, playlist(*before, *gap, *after, END))
    assert_plays(heard, 16, clip(1), 2, within=0.3, likeness=0.8)
    assert len(station.requests) == 1 + len(before) + len(after)


@pytest.mark.parametrize("copies", [1, 20])
def test_an_old_copy_of_the_playlist_is_not_played_again(station, copies):
    names = publish(station, "a", *ts(0)) + publish(station, "b", *ts(1))
    station.replies |= {path: 9 * replies for path, replies in station.replies.items()}
    old = [playlist(names[0])] * copies
    heard = hear(station, playlist(*names[:3]), playlist(*names[:5]), *old, playlist(*names, END))
    assert_clips(heard, [0, 1], within=0.6)


def test_an_encoder_that_starts_over_is_followed(station):
    before, after = publish(station, "a", *ts(0)), publish(station, "b", *ts(1))
    again = [playlist(after[0])] + [playlist(*after[:2])] * 20 + [playlist(*after, END)]
    heard = hear(station, playlist(*before[:3], first=9), playlist(*before, first=9), *again)
    assert_clips(heard, [0, 1])
