"""Catalogs for tests: small sources of audio, and catalogs written without any audio."""

from dataclasses import replace

import numpy as np

from earmark.catalog.commit import transaction
from earmark.catalog.format.files import read_table
from earmark.catalog.format.partitions import with_tracks
from earmark.catalog.format.segments import StoredFingerprint, write_segments
from earmark.catalog.format.tier import write_tier
from earmark.catalog.format.track_keys import new_track_key
from earmark.catalog.reader import CatalogReader
from earmark.hashing.schemes.registry import identity, load_scheme
from earmark.pipelines.index.build import verify
from earmark.schemas.fingerprint import ANCHOR, Fingerprint
from earmark.schemas.snapshot import SchemeIndex
from earmark.schemas.tables import TRACKS, TrackRow
from support.music import piece, write_wav

RATE = 8000


def write_track(path, seed, seconds=4):
    return write_wav(path, piece(seed, seconds, RATE), RATE)


def write_source(folder, names, first_seed=1):
    for seed, name in enumerate(names, first_seed):
        write_track(folder / name, seed)
    return folder


def random_fingerprint(scheme, frames, seed):
    rng = np.random.default_rng(seed)
    if scheme.kind == "bits":
        values = rng.integers(0, 256, (frames, scheme.width), np.uint8)
    else:
        values = rng.random((frames, scheme.width), np.float32)
    active, anchors = rng.random(frames) < 0.95, None
    if identity(scheme).has_anchors:
        anchors = np.zeros(frames // 3, ANCHOR)
        anchors["tick"], anchors["band"] = 12 * np.arange(len(anchors)), 100
        anchors["words"] = rng.integers(0, 1 << 32, (len(anchors), 2))
    return Fingerprint(values, active, anchors)


def start_format_1(catalog):
    """An empty catalog that stays in format 1 as it grows."""
    with transaction(catalog, "ingest", create=True) as opened:
        opened.commit(replace(opened.base, format_version=1), {})
    return catalog


def index_of(catalog, scheme="contrast"):
    return CatalogReader.open(catalog).snapshot.index(scheme)


def add_simulated(catalog, ids, *, frames=50, scheme="contrast"):
    """Commits random fingerprints through the real writers. Returns them by id."""
    with transaction(catalog, "ingest", create=True) as opened:
        scheme = load_scheme(scheme, version=opened.base.format_version)
        keys = {track: new_track_key(track, track, "1", opened.base.number) for track in ids}
        made = {track: random_fingerprint(scheme, frames, key) for track, key in keys.items()}
        stored = (StoredFingerprint(keys[track], track, made[track]) for track in keys)
        segments = write_segments(opened.files, identity(scheme), scheme.index_entries, stored)
        old = opened.base.index(scheme.name) or SchemeIndex(identity(scheme))
        index = replace(old, segments=(*old.segments, *segments))
        if index.identity.has_anchors:
            tier = write_tier(opened.files, index.identity, segments)
            index = replace(index, tiers=(*index.tiers, tier))
        seconds = frames * scheme.frame_seconds
        rows = [
            TrackRow(key, track, "simulated", track, 0, "1", (), [scheme.name], seconds)
            for track, key in keys.items()
        ]
        rows = [row._replace(anchored=index.identity.has_anchors) for row in rows]
        opened.commit(replace(with_tracks(opened.files, opened.base, rows), schemes=(index,)), {})
    return made


def track_rows(catalog):
    reader = CatalogReader.open(catalog)
    tables = (read_table(reader.store, part.tracks, TRACKS) for part in reader.snapshot.partitions)
    return {row["id"]: row for table in tables for row in table.to_pylist()}


def searchable(catalog, scheme="contrast"):
    """By id, the frames that a lookup would search. The catalog has to be whole."""
    assert verify(catalog).problems == ()
    return searched_by(CatalogReader.open(catalog), scheme)


def searched_by(reader, scheme="contrast"):
    found = {}
    for shard in reader.shards(scheme):
        for position in np.flatnonzero(shard.live):
            key = int(shard.track_keys[position])
            track = reader.tracks_by_key([key])[key]
            assert track.id not in found
            found[track.id] = shard.fingerprint(position).values.tobytes()
    return found


def files_of(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}
