import json
from dataclasses import astuple

import numpy as np
import pytest

from earmark.evaluation import attacks
from earmark.hashing.audio.source import Limits
from earmark.lookup.compare.comparison import compare
from earmark.lookup.compare.plot import plot_comparison
from earmark.lookup.hash_query import hash_audio
from earmark.schemas.errors import AudioLimitError, InputError, UsageError
from support.command import run, run_json
from support.music import piece, write_wav

RATE = 8000
A, OTHER = piece(1, 30, RATE), piece(2, 30, RATE)
PAUSE = np.zeros(30 * RATE, np.float32)


def spliced(*parts):
    """Each part is the samples to take from, and the seconds to start and end at."""
    return np.concatenate([x[round(start * RATE) : round(end * RATE)] for x, start, end in parts])


def compared(b, a=A, **options):
    return compare(a, b, sample_rate=RATE, **options)


def assert_edits(result, *expected):
    assert result.verdict == "edited"
    assert [found.kind for found in result.differences] == [edit[-1] for edit in expected]
    times = [astuple(found)[:4] for found in result.differences]
    assert np.allclose(times, [edit[:4] for edit in expected], atol=0.3)


EDITS = {
    "replaced": ([(A, 0, 12), (OTHER, 3, 4), (A, 13, 30)], (12, 13, 12, 13, "replaced")),
    "cut": ([(A, 0, 12), (A, 13, 30)], (12, 13, 12, 12, "cut")),
    "inserted": ([(A, 0, 12), (OTHER, 3, 4), (A, 12, 30)], (12, 12, 12, 13, "inserted")),
    "muted": ([(A, 0, 12), (PAUSE, 0, 1), (A, 13, 30)], (12, 13, 12, 13, "replaced")),
    "paused": ([(A, 0, 12), (PAUSE, 0, 1), (A, 12, 30)], (12, 12, 12, 13, "inserted")),
    "from nearby": ([(A, 0, 12), (A, 16, 17), (A, 13, 30)], (12, 13, 12, 13, "replaced")),
    "repeated": ([(A, 0, 12), (A, 11, 30)], (12, 12, 12, 13, "inserted")),
    "near the start": ([(A, 0, 1), (A, 2, 30)], (1, 2, 1, 1, "cut")),
    "a long cut": ([(A, 0, 8), (A, 20, 30)], (8, 20, 8, 8, "cut")),
    "the last second": ([(A, 0, 29), (OTHER, 3, 4)], (29, 30, 29, 30, "replaced")),
}


@pytest.mark.parametrize(("parts", "expected"), EDITS.values(), ids=EDITS)
def test_an_edit_is_located(parts, expected):
    assert_edits(compared(spliced(*parts)), expected)


@pytest.mark.parametrize("scheme", ["contrast", "haitsma", "mclt-3"])
def test_several_edits_are_located_in_an_mp3_of_a_clip(scheme):
    b = spliced((A, 2, 8), (A, 9, 15), (OTHER, 0, 1), (A, 15, 21), (OTHER, 5, 6), (A, 22, 28))
    assert_edits(
        compared(attacks.mp3(b, RATE, kbits=32), scheme=scheme),
        (8, 9, 6, 6, "cut"),
        (15, 15, 12, 13, "inserted"),
        (21, 22, 19, 20, "replaced"),
    )


def test_a_recording_is_the_same_as_itself():
    result = compared(A)
    assert (result.verdict, result.score, result.distance, result.offset) == ("same", 1, 0, 0)
    assert [astuple(segment) for segment in result.segments] == [(0, 30, 0, 30)]


def test_noise_over_a_pause_and_silent_padding_are_no_edits():
    a = spliced((A, 0, 10), (PAUSE, 0, 2), (A, 10, 20))
    noisy = attacks.add_noise(a, RATE, np.random.default_rng(0), snr_db=20)
    assert compared(noisy, a).verdict == "same"
    padded = compared(np.pad(a, 2 * RATE), a)
    assert (padded.verdict, padded.offset) == ("same", -2)


def test_a_cut_in_looped_music_is_one_cut():
    looped = np.tile(A[: 7 * RATE + 100], 5)
    assert_edits(
        compared(spliced((looped, 0, 16), (looped, 17, 36)), looped), (16, 17, 16, 16, "cut")
    )


def test_either_side_may_be_the_clip():
    result = compared(A, spliced((A, 11.5, 16)))
    assert (result.verdict, result.offset) == ("excerpt", -11.5)


def test_a_recording_of_minutes_is_followed_across_blocks():
    a = piece(3, 200, RATE)
    assert_edits(compared(spliced((a, 0, 150), (a, 151, 200)), a), (150, 151, 150, 150, "cut"))


def test_a_faster_copy_is_aligned_but_a_papers_scheme_may_refuse_it():
    b = attacks.speed(spliced((A, 0, 11), (OTHER, 0, 1.1), (A, 12.1, 30)), RATE, factor=1.1)
    result = compared(b)
    assert_edits(result, (11, 12.1, 10, 11, "replaced"))
    assert result.tempo == pytest.approx(1.1, abs=0.01)
    assert result.pitch_cents == pytest.approx(165, abs=20)
    assert result.score > 0.6
    refused = compared(b, scheme="haitsma")
    assert (refused.match, refused.score) == (False, 0)
    assert refused.distance > refused.threshold
    assert "too much for haitsma" in refused.note


@pytest.mark.parametrize("scheme", ["cpe", "svd-mfcc"])
def test_a_scheme_that_stretches_its_hash_accepts_another_tempo(scheme):
    b = attacks.tempo(A[: 14 * RATE], RATE, factor=1.08)
    result = compared(b, scheme=scheme, key=b"a secret of some length")
    assert result.verdict == "excerpt"
    assert result.distance < 0.25


def test_two_noises_score_nothing_though_bmw_hashes_them_alike():
    a, b = np.random.default_rng(0).standard_normal((2, 8 * RATE)) / 10
    result = compared(b, a, scheme="bmw")
    assert result.distance < 0.02
    assert (result.verdict, result.score) == ("different", 0)


@pytest.mark.parametrize(("b", "note"), [(PAUSE, "B is silent"), (A[:10], "B is too short")])
def test_unusable_audio_says_so(b, note, tmp_path):
    result = compared(b)
    assert (result.verdict, result.note) == ("different", note)
    plot_comparison(result, tmp_path / "plot.svg")
    assert "nothing lines up" in (tmp_path / "plot.svg").read_text()


def test_bad_arguments(tmp_path):
    with pytest.raises(UsageError, match="sample_rate"):
        compare(A, A)
    with pytest.raises(AudioLimitError, match="A: longer"):
        compared(A, limits=Limits(max_seconds=10))
    document = json.dumps(hash_audio(write_wav(tmp_path / "a.wav", A, RATE)).to_json())
    with pytest.raises(InputError, match="the audio itself"):
        compared(document.encode())


def test_the_command(tmp_path):
    a = write_wav(tmp_path / "a $\\frac$ 音.wav", A, RATE)
    b = write_wav(tmp_path / "b.wav", spliced(*EDITS["cut"][0]), RATE)
    [answer] = run_json("compare", a, "-", "--plot", tmp_path / "plot.png", stdin=b.read_bytes())
    assert (answer["verdict"], answer["match"], answer["scheme"]) == ("edited", True, "contrast")
    assert answer["differences"][0]["a_start"] == pytest.approx(12, abs=0.3)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    lines = run("compare", a, b).stdout.splitlines()
    assert [line.split()[0] for line in lines[-3:]] == ["agrees", "cut", "agrees"]
    assert "missing.wav" in run("compare", a, tmp_path / "missing.wav", expect=1).stderr
    assert ".png" in run("compare", a, b, "--plot", "plot.doc", expect=2).stderr
