import random

import pytest

from earmark.lookup.monitor.web.playlists import MediaPlaylist, MediaSegment, Resource, parse
from earmark.lookup.monitor.web.stream import resolve, whole
from earmark.schemas.errors import InputError

MEDIA = b"""\xef\xbb\xbf#EXTM3U\r
#EXT-X-TARGETDURATION:5.5\r
#EXT-X-MEDIA-SEQUENCE:18446744073709551615
#EXT-X-DISCONTINUITY-SEQUENCE:7
#EXT-X-PROGRAM-DATE-TIME:yesterday
#EXT-X-MAP:BYTERANGE="10@2",URI="a,b.mp4"
#EXTINF:4.5,Title\xe2\x80\xa8on two lines
#EXT-X-BYTERANGE:5@12
all.mp4
#EXT-X-BYTERANGE:3
#EXTINF:4
all.mp4
#EXT-X-DISCONTINUITY
#EXT-X-KEY:METHOD=AES-128,URI="METHOD=NONE"
#EXT-X-MAP:URI="c.mp4"
http://[::1]/ad.m4s
"""
MASTER = b"""#EXTM3U
#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="low",DEFAULT=YES,URI="words"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="high",DEFAULT=YES,URI="high"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="low",NAME="a,DEFAULT=YES",URI="first"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="low",AUTOSELECT=YES,DEFAULT=NO,URI="auto"
#EXT-X-MEDIA:URI="main",DEFAULT=YES,GROUP-ID="low",TYPE=AUDIO
#EXT-X-STREAM-INF:BANDWIDTH=1,CODECS="avc1.4d401e"
silent
#EXT-X-STREAM-INF:BANDWIDTH=2,CODECS="avc1.4d401e,mp4a.40.2",AUDIO="low"
variant
"""
XSPF = b"""<?xml version="1.0"?><playlist><location>itself</location><trackList>
<track><location> a?b=1&amp;c=2 </location></track><track><location>d</location></track>
</trackList></playlist>"""


def test_playlists_in_xml():
    assert parse(XSPF) == ["a?b=1&c=2", "d"]
    assert parse(b'<ASX version="3.0"><Entry><Ref href="a" /></Entry></ASX>') == ["a"]


def test_each_segment_has_the_tags_that_apply_to_it():
    playlist, init = parse(MEDIA), Resource("a,b.mp4", range(2, 12))
    assert playlist.segments == [
        MediaSegment(Resource("all.mp4", range(12, 17)), init, 4.5, False, False),
        MediaSegment(Resource("all.mp4", range(17, 20)), init, 4, False, False),
        MediaSegment(Resource("http://[::1]/ad.m4s", None), Resource("c.mp4", None), 0, True, True),
    ]
    assert playlist == MediaPlaylist(playlist.segments, 2**64 - 1, 7, 5.5, ended=False)


@pytest.mark.parametrize(
    ("removed", "chosen"),
    [
        ([], "main"),
        ([b'URI="main",'], "variant"),
        ([b'"main",DEFAULT=YES'], "auto"),
        ([b'"main",DEFAULT=YES', b"AUTOSELECT=YES,"], "first"),
        ([b',AUDIO="low"'], "variant"),
        ([b',AUDIO="low"', b",mp4a.40.2"], "high"),
        ([b"TYPE=AUDIO"], "variant"),
    ],
)
def test_the_audio_that_a_player_would_choose(removed, chosen):
    master = MASTER
    for text in removed:
        master = master.replace(text, b"")
    assert parse(master)[0] == chosen


def test_an_endless_playlist_is_refused():
    with pytest.raises(InputError, match="a playlist larger than"):
        whole(iter(lambda: bytes(1 << 20), None), "a playlist")


def test_a_mangled_playlist_is_read_or_refused():
    rng, outcomes = random.Random(0), set()
    odd = [
        b"",
        b"\n",
        b'"',
        b",",
        b"=",
        b"@",
        b"-",
        b"[",
        b"#",
        b"\xff",
        b"\0",
        b"nan",
        b"9" * 5000,
    ]
    for _ in range(3000):
        text = bytearray(rng.choice([MEDIA, MASTER, b"[playlist]\nFile1=http://a/b", XSPF]))
        for _ in range(rng.randint(1, 6)):
            at = rng.randrange(len(text) + 1)
            text[at : at + rng.choice([0, 1, 9, 200])] = rng.choice(odd)
        try:
            found = parse(bytes(text))
            uris = found if isinstance(found, list) else [s.media.uri for s in found.segments]
            assert all(uri and resolve("http://host/", uri) for uri in uris)
            assert isinstance(found, list) or 1 <= found.target_seconds <= 60
        except InputError as error:
            found = error
        outcomes.add(type(found))
    assert outcomes == {MediaPlaylist, list, InputError}
