"""The query network: its arithmetic, its odds, and what the search finds with it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from earmark.evaluation import attacks
from earmark.hashing.keys import PUBLIC_KEY, Key
from earmark.hashing.schemes.contrast import Contrast
from earmark.hashing.schemes.registry import fingerprint_samples
from earmark.lookup.engines.contrast import network
from earmark.lookup.engines.contrast.codes import similarities
from earmark.lookup.engines.contrast.network import Restoration, RestoredQuery, convolve, padded
from earmark.lookup.engines.contrast.query import PLAIN, AudioQuery
from earmark.lookup.engines.contrast.scoring import expected_similarity
from support.indexed import RATE, catalog_of
from support.music import excerpt
from support.voices import talk, under
from training import vocoder

NOISE = np.random.default_rng(0).standard_normal(10 * RATE, np.float32)
RESTORED = network.restored


def music(seed, start=0, seconds=30):
    return excerpt(seed, start, seconds, rate=RATE)


def song():
    return under(music(3), vocoder.sung(talk(3, 30, RATE), RATE, np.random.default_rng(3)), 3)


@given(
    name=st.sampled_from(list(network.LAYERS)),
    rows=st.integers(1, 9),
    bands=st.integers(1, 20),
)
def test_a_layer_is_the_convolution_that_scipy_computes(name, rows, bands):
    layer, rng = network.LAYERS[name], np.random.default_rng(rows)
    maps = rng.standard_normal((1, rows, bands, layer.inputs), np.float32)
    kernel = rng.standard_normal(network.SHAPES[name], np.float32)
    bias = rng.standard_normal(layer.outputs, np.float32)
    heard = maps[0].clip(0) if layer.rectified else maps[0]
    expected = bias + (maps[0] if layer.residual else 0)
    for tap in np.ndindex(layer.taps):
        shift = (np.array(layer.taps) // 2 - tap) * layer.dilation
        expected = expected + ndimage.shift(heard, (*shift, 0), order=0) @ kernel[tap]
    found = convolve(maps, padded(kernel), padded(bias), layer)
    np.testing.assert_allclose(found[0], expected, atol=1e-3)


def test_the_shipped_weights_fit_the_layers():
    with np.load(network.SHIPPED) as weights:
        assert {name: weights[name].shape for name in weights} == network.SHAPES
    assert network.SHIPPED.stat().st_size < 1e6


def agreement(recording, heard, head=None, key=PUBLIC_KEY):
    """With the recording's stored bits; and what the odds expect of that."""
    scheme = Contrast(key=key)
    stored, query = fingerprint_samples(scheme, recording), AudioQuery(scheme)
    query.feed(heard, last=True)
    if head is not None:
        restoration = Restoration(query)
        restoration.advance()
        query = RestoredQuery(restoration, head)
    codes = query.codes(np.arange(len(stored)) * scheme.frame_ticks, PLAIN)
    found = similarities(codes.planes, stored.values.view(np.uint64))
    return found.mean(), expected_similarity(codes.frame_rms).mean()


@pytest.mark.parametrize("key", [PUBLIC_KEY, Key(b"a secret of the catalog's own" * 2)])
def test_music_behind_talk_agrees_better_under_any_key(key):
    clip = music(0, 5, 10)
    heard = under(clip, talk(0, 10, RATE), 12)
    assert (
        agreement(clip, heard, network.MUSIC, key)[0] > 1.5 * agreement(clip, heard, None, key)[0]
    )


def test_the_odds_say_how_well_a_copy_agrees():
    clip = music(1, 5, 10)
    heard = (under(clip, NOISE, louder_db) for louder_db in (-60, 0, 10))
    found, expected = np.transpose([agreement(clip, one, network.MUSIC) for one in heard])
    assert np.all(np.diff(expected) < 0) and found[-1] < 0.5 * found[0]
    # A likeness reaches about half. For this synthetic music in loud noise the odds are too sure.
    assert np.all((0.7 * expected < found) & (found < 1.15 * expected))


def test_singing_is_left_alone():
    assert agreement(song(), song(), network.MUSIC)[0] > 0.9 * agreement(song(), song())[0]


def test_silence_has_no_odds():
    assert agreement(music(0, 0, 3), np.zeros(3 * RATE, np.float32), network.MUSIC) == (0, 0)


@pytest.fixture(scope="module", params=[1, 2], ids=["shards", "tier"])
def catalog(tmp_path_factory, request):
    tracks = {"0": music(0), "1": music(1), "song": song(), "talk": talk(9, 30, RATE)}
    return catalog_of(tmp_path_factory.mktemp("catalog"), tracks, version=request.param)


def found(catalog, samples):
    matches = catalog.identify(samples, sample_rate=RATE).matches
    return [
        (match.track, round(match.track_start - match.query_start * match.tempo))
        for match in matches
    ]


@pytest.mark.parametrize("louder_db", [10, 20])
def test_music_is_found_behind_talk(catalog, louder_db):
    assert found(catalog, under(music(1, 7, 10), talk(1, 10, RATE), louder_db)) == [("1", 7)]


def test_so_is_faster_music(catalog):
    faster = attacks.speed(music(0, 7, 12), RATE, factor=1.2)[: 10 * RATE]
    assert found(catalog, under(faster, talk(2, 10, RATE), 8)) == [("0", 7)]


def test_so_is_a_song(catalog):
    assert found(catalog, under(song()[4 * RATE : 14 * RATE], talk(4, 10, RATE), 8)) == [
        ("song", 4)
    ]


def test_so_is_a_piece_late_in_long_talk(catalog):
    quiet = np.pad(music(1, 7, 10), (115 * RATE, 15 * RATE))
    [match] = catalog.identify(under(quiet, talk(5, 140, RATE), 22), sample_rate=RATE).matches
    assert match.track == "1"
    assert (match.query_start, match.query_end) == pytest.approx((115, 125), abs=1)


@pytest.mark.parametrize(("other", "louder_db"), [(NOISE, 3), (music(7, 0, 10), -2)])
def test_spoken_word_is_found_in_noise_and_over_music(catalog, other, louder_db):
    words = talk(9, 30, RATE)[6 * RATE : 16 * RATE]
    assert found(catalog, under(words, other, louder_db)) == [("talk", 6)]


@given(seed=st.integers(100, 10_000))
def test_other_music_behind_talk_matches_nothing(catalog, seed):
    assert found(catalog, under(excerpt(seed, 0, 4, 4, RATE), talk(seed, 4, RATE), 10)) == []


def test_a_clear_copy_does_not_run_the_network(catalog, monkeypatch):
    runs = []
    monkeypatch.setattr(network, "restored", lambda *given: runs.append(1) or RESTORED(*given))
    assert (found(catalog, attacks.mp3(music(0, 9, 5), RATE, kbits=32)), runs) == ([("0", 9)], [])
    assert (found(catalog, music(7, 0, 5)), runs) == ([], [1])


def test_in_long_clear_music_the_network_hears_little_but_what_is_talked_over(catalog, monkeypatch):
    ticks = []
    monkeypatch.setattr(
        network,
        "restored",
        lambda scheme, banks: ticks.append(len(banks[0])) or RESTORED(scheme, banks),
    )
    hidden = under(music(1, 7, 8), talk(5, 8, RATE), 15)
    before, after = music(7), np.concatenate([music(8), music(9), music(10)])
    parts = (part / part.std() / 10 for part in (before, hidden, after))
    assert found(catalog, np.concatenate(list(parts))) == [("1", 7 - 30)]
    assert 0 < sum(ticks) * Contrast().tick_seconds < 64
