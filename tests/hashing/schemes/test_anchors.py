"""Version 2 of `contrast`: version 1's frames, and anchors."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from earmark.evaluation import attacks
from earmark.hashing.keys import Key
from earmark.hashing.schemes.contrast import AnchoredContrast, Contrast, anchors
from earmark.hashing.schemes.registry import fingerprint_samples, identity
from support.music import piece
from training.projections import train_anchor_projection

RATE, SCHEME = 8000, AnchoredContrast()
MUSIC = piece(1, 80, RATE)  # Longer than two of the hasher's chunks.


def differing(one, other):
    return np.bitwise_count(one["words"] ^ other["words"]).sum(axis=-1) / 64


@pytest.mark.parametrize("key", [SCHEME.key, Key(b"a secret key")])
def test_the_frames_are_those_of_version_1(key):
    new, old = replace(SCHEME, key=key), Contrast(key=key)
    ours, theirs = (fingerprint_samples(scheme, MUSIC) for scheme in (new, old))
    assert np.array_equal(ours.values, theirs.values) and theirs.anchors is None
    assert np.array_equal(ours.active, theirs.active)
    assert identity(new).without_anchors().same_as(identity(old))


def test_streaming_gives_the_anchors_of_the_whole():
    features, salience = SCHEME.anchor_maps(MUSIC)
    tops = (salience == ndimage.maximum_filter(salience, (7, 9))) & (salience > 0)
    ticks, bands = np.nonzero(tops[:, slice(*SCHEME.anchor_bands)])
    peaks = list(zip(ticks, bands + SCHEME.anchor_bands[0], strict=True))
    made, expected = fingerprint_samples(SCHEME, MUSIC), []
    for block in range(len(salience) // 64 + 1):
        inside = [peak for peak in peaks if peak[0] // 64 == block]
        expected += sorted(inside, key=lambda peak: -salience[peak])[:5]
    expected = [peak for peak in sorted(expected) if made.active[peak[0] // 4]]
    assert len(expected) > 150 and made.anchors[["tick", "band"]].tolist() == expected

    places = np.array([(*peak, 0) for peak in expected], anchors.PEAK)
    signs = SCHEME.anchor_values(SCHEME.anchor_patches(features, places)) > 0
    stored = np.ascontiguousarray(made.anchors["words"]).view(np.uint8)
    assert (np.unpackbits(stored, axis=1, bitorder="little") != signs).mean() < 1e-3


@pytest.mark.parametrize("bands", [-8, 5])
def test_anchors_move_with_the_pitch_and_keep_their_bits(bands):
    factor = 2 ** (bands / anchors.BANDS_PER_OCTAVE)
    ours = fingerprint_samples(SCHEME, MUSIC).anchors
    theirs = fingerprint_samples(SCHEME, attacks.speed(MUSIC, RATE, factor=factor)).anchors
    same_time = abs(ours["tick"][:, None] / factor - theirs["tick"]) < 2
    mine, other = np.nonzero(
        same_time & (ours["band"][:, None] + np.int64(bands) == theirs["band"])
    )
    assert len(mine) > len(ours) / 2
    assert differing(ours[mine], theirs[other]).mean() < 0.15
    assert differing(ours[mine], theirs[np.roll(other, 40)]).mean() > 0.35


def test_a_key_changes_the_bits_and_not_the_places():
    ours, keyed = (
        fingerprint_samples(scheme, MUSIC).anchors
        for scheme in (SCHEME, replace(SCHEME, key=Key(b"a secret key")))
    )
    assert np.array_equal(ours[["tick", "band"]], keyed[["tick", "band"]])
    assert differing(ours, keyed).mean() == pytest.approx(0.5, abs=0.06)


def test_silence_has_no_anchors():
    for samples in (0, 5, 4 * RATE):
        assert len(fingerprint_samples(SCHEME, np.zeros(samples, np.float32)).anchors) == 0


def test_training_follows_its_seed():
    music = [piece(seed, 80, RATE) for seed in range(4)]
    first, again, other = (train_anchor_projection(music, seed) for seed in (1, 1, 2))
    assert first.sha256() == again.sha256() != other.sha256()
    assert first.directions.shape == (340, 64)
