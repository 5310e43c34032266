"""Versions of one recording that differ in a few seconds."""

import numpy as np
import pytest

import earmark
from earmark.catalog.format.track_keys import Part
from earmark.evaluation import attacks
from earmark.lookup.parts import combined
from earmark.lookup.searcher import CatalogPart
from support.encoding import encode
from support.indexed import RATE, catalog_of
from support.music import piece

ADVERT = piece(1, 24, RATE)


def with_other_seconds(start, seconds, seed):
    changed = ADVERT.copy()
    changed[start * RATE :][: seconds * RATE] = piece(seed, seconds, RATE)
    return changed


@pytest.fixture(scope="module")
def adverts(tmp_path_factory):
    tracks = {
        "aired": ADVERT,
        "its copy": attacks.mp3(ADVERT, RATE, kbits=24),
        "its first half": ADVERT[: 12 * RATE],
        "other tag line": with_other_seconds(21, 3, 2),
        "other word": with_other_seconds(10, 1, 3),
        "other opening": with_other_seconds(0, 7, 4),
        "unrelated": piece(5, 24, RATE),
    }
    return catalog_of(tmp_path_factory.mktemp("adverts"), tracks)


BEST = {"aired", "its copy", "its first half"}
ON_AIR = np.concatenate([piece(8, 6, RATE), ADVERT, piece(9, 12, RATE)])


def test_variants_are_marked_and_copies_are_not(adverts):
    matches = adverts.identify(ON_AIR, sample_rate=RATE).matches
    assert {match.track for match in matches if not match.outdone_by} == BEST
    outdone = {match.track: match.outdone_by for match in matches if match.outdone_by}
    assert outdone == dict.fromkeys(("other tag line", "other word", "other opening"), "aired")
    parts = (CatalogPart(adverts.reader.location, Part(number, 3)) for number in range(3))
    joined = combined([part.identify(ON_AIR, sample_rate=RATE) for part in parts])
    assert {match.track for match in joined.matches if not match.outdone_by} == BEST


def test_nothing_is_marked_where_the_variants_do_not_differ_or_two_tracks_are_mixed(adverts):
    shared = adverts.identify(ADVERT[12 * RATE : 20 * RATE], sample_rate=RATE).matches
    mixed = adverts.identify(ADVERT + piece(5, 24, RATE), sample_rate=RATE).matches
    assert len(shared) == 5 and not any(match.outdone_by for match in shared)
    assert {"aired", "unrelated"} <= {match.track for match in mixed if not match.outdone_by}


def test_the_monitor_logs_only_the_best(adverts):
    plays = earmark.monitor(adverts, encode("mp3", ON_AIR, RATE))
    assert sorted(play.track for play in plays) == sorted(BEST)
