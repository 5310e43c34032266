"""A catalog of samples, written through the real writers without a pipeline."""

from dataclasses import replace

import numpy as np

from earmark.catalog.commit import transaction
from earmark.catalog.format.partitions import with_tracks
from earmark.catalog.format.segments import StoredFingerprint, write_segments
from earmark.catalog.format.tier import write_tier
from earmark.catalog.format.track_keys import new_track_key
from earmark.hashing.schemes.registry import fingerprint_samples, identity, load_scheme
from earmark.lookup.searcher import Catalog
from earmark.schemas.snapshot import SchemeIndex
from earmark.schemas.tables import TrackRow

RATE = 8000


def catalog_of(folder, *shards, version=2):
    """Each shard is a dict of samples at RATE by track id."""
    scheme, rows, segments = load_scheme("contrast", version=version), [], []
    with transaction(folder, "ingest", create=True) as opened:
        for tracks in shards:
            stored = []
            for track, samples in tracks.items():
                key, seconds = new_track_key(track, track, "1", 0), len(samples) / RATE
                made = fingerprint_samples(scheme, np.asarray(samples, np.float32))
                stored.append(StoredFingerprint(key, track, made))
                rows.append(
                    TrackRow(
                        key,
                        track,
                        "test",
                        track,
                        0,
                        "1",
                        (),
                        [scheme.name],
                        seconds,
                        anchored=version > 1,
                    )
                )
            stored.sort(key=lambda row: row.key)
            segments += write_segments(opened.files, identity(scheme), scheme.index_entries, stored)
        tiers = (write_tier(opened.files, identity(scheme), segments),) if version > 1 else ()
        index = SchemeIndex(identity(scheme), tuple(segments), tiers=tiers)
        opened.commit(replace(with_tracks(opened.files, opened.base, rows), schemes=(index,)), {})
    return Catalog(folder)
