"""Every registered scheme through ingest, identify, hash and compare, with a secret key."""

import json
from functools import cache

import numpy as np
import pytest

from earmark.evaluation import attacks
from earmark.hashing.schemes.registry import SCHEME_NAMES, load_scheme, takes_key
from earmark.lookup.compare.comparison import compare
from earmark.lookup.hash_query import hash_audio
from earmark.lookup.searcher import Catalog
from earmark.schemas.errors import WrongKeyError
from support.command import run, run_json
from support.music import RATE, excerpt, piece, write_wav

SECRET = b"a secret of some length"
START = 7.313
every_scheme = pytest.mark.parametrize("name", SCHEME_NAMES)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("schemes")
    for seed in (1, 2, 3):
        write_wav(folder / "audio" / f"{seed}.wav", piece(seed))
    write_wav(folder / "clip.wav", clip())
    (folder / "key").write_bytes(SECRET + b"\n")
    options = [f"--scheme={name}" for name in SCHEME_NAMES] + ["--key-file", folder / "key"]
    [report] = run_json("ingest", folder / "audio", folder / "catalog", "--workers=1", *options)
    assert report["added"] == 3
    return folder


@cache
def clip():
    return attacks.mp3(excerpt(2, START, 16), RATE, kbits=32)


def assert_is_the_clip(matches):
    [match] = matches
    assert match.track == "2.wav"
    assert match.track_start - match.query_start == pytest.approx(START, abs=0.2)
    assert match.query_end - match.query_start > 14


@every_scheme
def test_an_mp3_clip_is_found_and_so_is_its_hash(folder, name):
    catalog = Catalog(folder / "catalog", scheme=name, key=SECRET)
    assert_is_the_clip(catalog.identify(folder / "clip.wav").matches)
    document = hash_audio(folder / "clip.wav", scheme=name, key=SECRET)
    assert_is_the_clip(catalog.identify(json.dumps(document.to_json()).encode()).matches)


@every_scheme
def test_other_music_noise_and_silence_match_nothing(folder, name):
    catalog = Catalog(folder / "catalog", scheme=name, key=SECRET)
    noise = np.random.default_rng(0).standard_normal(6 * RATE) / 10
    assert catalog.identify(np.append(excerpt(4, 0, 16), noise), sample_rate=RATE).matches == ()
    assert catalog.identify(np.zeros(16 * RATE), sample_rate=RATE).note == "silent"
    assert catalog.identify(clip()[: RATE // 4], sample_rate=RATE).note == "too short"


@every_scheme
def test_a_long_query_gives_each_play_once(folder, name):
    query = np.concatenate([excerpt(4, 0, 5), piece(1), excerpt(3, 4, 20)])
    catalog = Catalog(folder / "catalog", scheme=name, key=SECRET)
    matches = sorted(catalog.identify(query, sample_rate=RATE).matches, key=lambda m: m.query_start)
    assert [match.track for match in matches] == ["1.wav", "3.wav"]
    times = [(match.query_start, match.query_end, match.track_start) for match in matches]
    assert np.allclose(times, [(5, 35, 0), (35, 55, 4)], atol=4 if "mclt" in name else 2)


@pytest.mark.parametrize("name", [name for name in SCHEME_NAMES if takes_key(load_scheme(name))])
@pytest.mark.parametrize("key", [None, b"not the secret"])
def test_a_wrong_or_missing_key_is_an_error(folder, name, key):
    with pytest.raises(WrongKeyError):
        Catalog(folder / "catalog", scheme=name, key=key)


def test_the_commands_take_a_scheme_and_a_key(folder):
    options = ("--scheme", "svd-mfcc", "--key-file", folder / "key")
    document = run("hash", folder / "clip.wav", *options).stdout.encode()
    [answer] = run_json("identify", folder / "catalog", "-", *options, stdin=document)
    assert answer["matches"][0]["track"] == "2.wav"
    refused = run("identify", folder / "catalog", folder / "clip.wav", *options[:2], expect=1)
    assert "--key-file" in refused.stderr
    assert refused.stdout == ""


def test_the_catalog_holds_annoy_forests_and_not_the_key(folder):
    files = [path for path in (folder / "catalog").rglob("*") if path.is_file()]
    vectors = [name for name in SCHEME_NAMES if load_scheme(name).kind == "vectors"]
    assert sum(path.suffix == ".ann" for path in files) == len(vectors)
    for path in files:
        content = path.read_bytes()
        assert SECRET not in content
        assert SECRET.hex().encode() not in content


@every_scheme
def test_compare_aligns_a_clip_and_turns_other_music_away(name):
    options = {"scheme": name, "key": SECRET, "sample_rate": RATE}
    same = compare(piece(2), clip(), **options)
    assert (same.verdict, same.differences) == ("excerpt", ())
    assert same.offset == pytest.approx(START, abs=0.002)
    other = compare(excerpt(4, 0, 8), clip(), **options)
    assert (other.verdict, other.segments) == ("different", ())
    assert other.score < same.score
