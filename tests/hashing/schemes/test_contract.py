"""What every registered scheme promises. A new scheme is picked up from the registry."""

import dataclasses
import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from earmark.hashing.keys import PUBLIC_KEY, Key
from earmark.hashing.schemes.measures import measure_of
from earmark.hashing.schemes.registry import (
    SCHEME_NAMES,
    SIZE_NAMES,
    fingerprint_samples,
    identity,
    load_scheme,
    restore_scheme,
    takes_key,
)
from earmark.schemas.errors import CatalogError, UsageError, WrongKeyError

PINS = Path(__file__).with_name("pinned_hashes.npz")
KEY, OTHER_KEY = Key(b"the first key"), Key(b"the second key")
KEYED = [name for name in SCHEME_NAMES if takes_key(load_scheme(name))]
SECONDS = 16
every_scheme = pytest.mark.parametrize("name", SCHEME_NAMES)
keyed_schemes = pytest.mark.parametrize("name", KEYED)


@cache
def signal(rate):
    """Notes over faint noise, from no generator that a library's release could change."""
    time, notes = np.arange(SECONDS * rate) / rate, 5 * SECONDS
    note, since = np.divmod(time, SECONDS / notes)
    samples = 0.004 * (PUBLIC_KEY.uniform("noise", len(time)) - 0.5)
    for voice, lowest_hz in enumerate((90, 350)):
        pitches, levels = PUBLIC_KEY.uniform(f"voice {voice}", 2 * notes).reshape(2, -1)
        hz, level = lowest_hz * 3 ** pitches[note.astype(int)], levels[note.astype(int)]
        for k in range(1, 6):
            wave = np.sin(2 * np.pi * k * hz * since) * (k * hz < rate / 2)
            samples += (0.03 + 0.1 * level) / k * np.exp(-6 * since) * wave
    return samples.astype(np.float32)


@cache
def hashed(name, key=None):
    scheme = load_scheme(name, key)
    return fingerprint_samples(scheme, signal(scheme.sample_rate))


def pinned_now(name, version=0):
    """The identity, and an even sample of the values and of the index's keys."""
    scheme = load_scheme(name, KEY, version)
    fingerprint = fingerprint_samples(scheme, signal(scheme.sample_rate))
    values, keys = fingerprint.values[fingerprint.active], scheme.index_entries(fingerprint).words
    return {
        "identity": np.array(json.dumps(dataclasses.asdict(identity(scheme)), sort_keys=True)),
        "frames": np.array([len(fingerprint), len(values), len(keys)]),
        "values": values[:: 1 + values.nbytes // 2000],
        "keys": keys[:: 1 + keys.nbytes // 1000],
    }


@pytest.mark.parametrize(
    ("name", "version"), [*((name, 0) for name in SCHEME_NAMES + SIZE_NAMES), ("contrast", 1)]
)
def test_the_hash_is_the_pinned_one(name, version):
    """To change a hash, raise the scheme's version and run this file as a script."""
    now, version = pinned_now(name, version), load_scheme(name, version=version).version
    with np.load(PINS) as pins:
        then = {part: pins[f"{name} {version} {part}"] for part in now}
    assert json.loads(str(now["identity"])) == json.loads(str(then["identity"]))
    assert now["frames"].tolist() == then["frames"].tolist()
    # Another processor rounds differently, which tips the few values that sit on a boundary.
    for part in ("values", "keys"):
        if now[part].dtype == np.float32:
            assert np.isclose(now[part], then[part], rtol=2e-3, atol=2e-3).mean() > 0.95
        else:
            assert np.unpackbits((now[part] ^ then[part]).view(np.uint8)).mean() < 0.005


@every_scheme
def test_the_hash_does_not_depend_on_the_blocks(name):
    scheme = load_scheme(name, KEY)
    samples, hasher = signal(scheme.sample_rate), scheme.hasher()
    cuts = np.random.default_rng(0).integers(len(samples), size=40)
    for block in np.split(samples.copy(), np.sort([0, 1, 1, 2, *cuts])):
        hasher.feed(block)
        block[:] = 1  # A caller may use its buffer again.
    found = hasher.finish()
    assert np.array_equal(found.values, hashed(name, KEY).values)
    assert np.array_equal(found.active, hashed(name, KEY).active)
    assert np.array_equal(found.anchors, hashed(name, KEY).anchors)


@every_scheme
def test_the_hash_and_its_index_entries_have_the_stated_form(name):
    scheme, fingerprint = load_scheme(name), hashed(name, KEY)
    assert fingerprint.values.dtype == (np.uint8 if scheme.kind == "bits" else np.float32)
    assert fingerprint.values.shape == (len(fingerprint.active), scheme.width)
    assert SECONDS - 1.6 < len(fingerprint) * scheme.frame_seconds < SECONDS + 0.2
    entries = scheme.index_entries(fingerprint)
    assert entries.words.dtype == (np.uint32 if scheme.kind == "bits" else np.float32)
    assert len(entries.words) == len(entries.frames) > 0
    assert (np.diff([-1, *entries.frames, len(fingerprint)]) > 0).all()
    assert np.array_equal(entries.words, load_scheme(name, KEY).index_entries(fingerprint).words)


@every_scheme
@pytest.mark.parametrize(("seconds", "level"), [(0, 0), (0.001, 0), (0.3, 0), (4, 0), (4, 0.25)])
def test_silence_of_any_length_gives_nothing_to_index(name, seconds, level):
    scheme = load_scheme(name, KEY)
    samples = np.full(round(seconds * scheme.sample_rate), level, np.float32)
    with np.errstate(divide="raise", invalid="raise"):
        fingerprint = fingerprint_samples(scheme, samples)
    assert np.isfinite(fingerprint.values).all()
    assert len(scheme.index_entries(fingerprint).frames) == 0


@every_scheme
def test_the_level_plays_no_part(name):
    scheme, ours = load_scheme(name, KEY), hashed(name, KEY)
    quiet, measure = fingerprint_samples(scheme, signal(scheme.sample_rate) / 9), measure_of(scheme)
    distance = measure.distance(ours.values[ours.active], quiet.values[ours.active])
    assert distance < 0.02 * measure.unrelated


@keyed_schemes
def test_two_keys_give_unrelated_hashes(name):
    measure = measure_of(load_scheme(name))
    for other in (hashed(name, OTHER_KEY), hashed(name)):
        both = other.active & hashed(name, KEY).active
        distance = measure.distance(hashed(name, KEY).values[both], other.values[both])
        assert distance > 0.8 * measure.unrelated


def test_which_schemes_take_a_key():
    assert set(KEYED) >= {"contrast", "lspe", "cpe", "svd-mfcc", "mclt-1", "mclt-2", "mclt-3"}


@keyed_schemes
def test_a_wrong_or_missing_key_is_an_error(name):
    keyed, public = identity(load_scheme(name, KEY)), identity(load_scheme(name))
    assert restore_scheme(keyed, KEY, "here") == load_scheme(name, KEY)
    assert "first key" not in repr(keyed) + repr(load_scheme(name, KEY))
    cases = (keyed, OTHER_KEY, "another key"), (keyed, None, "key-file"), (public, KEY, "without")
    for stored, key, message in cases:
        with pytest.raises(WrongKeyError, match=message):
            restore_scheme(stored, key, "here")


@every_scheme
def test_a_hash_of_another_version_or_with_other_parameters_is_refused(name):
    stored = identity(load_scheme(name))
    for change in ({"version": stored.version + 1}, {"parameters": {}}):
        with pytest.raises(CatalogError, match="this release"):
            restore_scheme(dataclasses.replace(stored, **change), None, "here")


def test_an_unknown_scheme_lists_the_known_ones():
    with pytest.raises(UsageError, match="haitsma"):
        load_scheme("hiatsma")


if __name__ == "__main__":
    fresh = {
        f"{name} {load_scheme(name).version} {part}": array
        for name in SCHEME_NAMES + SIZE_NAMES
        for part, array in pinned_now(name).items()
    }
    # A version that is pinned stays as it is.
    np.savez_compressed(PINS, **(fresh | (dict(np.load(PINS)) if PINS.exists() else {})))
