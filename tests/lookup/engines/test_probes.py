"""Which buckets a search looks in."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.catalog.format.tier import Layout
from earmark.lookup.engines.contrast.codes import BITS, encode
from earmark.lookup.engines.contrast.passes import probes_into
from earmark.lookup.engines.contrast.probes import RowProbes, Tables
from earmark.lookup.engines.contrast.tuning import DEEP

BUCKET_BITS = 16
TABLES = Tables(np.zeros((3, 1, 2), np.int64), Layout(BUCKET_BITS, 8, 24, 4))


def chosen(odds, most, enough=np.inf):
    codes = encode(odds.astype(np.float32))
    probes = RowProbes(codes, np.arange(len(odds)), codes.frame_rms).into(TABLES, most, enough)
    words = probes.words[probes.owners]
    return list(zip(words["row"], words["table"], probes.buckets, strict=True))


def random_odds(seed, rows, rms):
    return np.random.default_rng(seed).standard_normal((rows, BITS)) * np.reshape(rms, (-1, 1))


@given(seed=st.integers(0, 1000), most=st.integers(5, 200))
def test_the_budget_goes_to_about_the_likeliest_buckets(seed, most):
    odds = random_odds(seed, 4, [1.5, 2, 3, 4])
    bits = odds.reshape(4, 4, 32)[:, :3, -BUCKET_BITS:]
    signs = 2 * (np.arange(1 << BUCKET_BITS)[:, None] >> np.arange(BUCKET_BITS) & 1) - 1
    chances = np.exp(bits @ signs.T / 2) / (2 * np.cosh(bits / 2)).prod(axis=-1, keepdims=True)
    probes = chosen(odds, most)
    assert 0.6 * 12 * most <= len(set(probes)) == len(probes) <= 12 * most
    best = np.sort(chances, axis=None)[-len(probes) :].sum()
    assert sum(chances[probe] for probe in probes) > 0.95 * best


def test_sure_rows_need_few_probes():
    assert len(chosen(random_odds(0, 50, 8), 200, enough=1)) < 0.02 * 50 * 3 * 200


@pytest.mark.parametrize("rows", [0, 5])
def test_silence_gets_none(rows):
    assert chosen(np.zeros((rows, BITS)), 10) == []


def test_a_small_tier_gets_fewer_probes_beside_a_large_one_than_alone():
    def probes(bits, most_bits):
        tables = Tables(TABLES.addresses, Layout(bits, 8, 24, 4))
        tier = SimpleNamespace(frames=tables, anchors=tables, most_bucket_bits=most_bits)
        return probes_into(tier, DEEP)

    assert probes(14, 24) < probes(14, 14) / 10
    assert probes(14, 14) == probes(20, 24) < probes(24, 24) == probes(26, 26)
