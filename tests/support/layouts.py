"""Laying a catalog's `contrast` index out anew, through the real writers."""

from dataclasses import replace

from earmark.catalog.commit import transaction
from earmark.catalog.format.segments import read_fingerprints, write_segments
from earmark.catalog.format.tier import write_tier
from earmark.hashing.schemes.registry import load_scheme


def lay_out(catalog, *tiered):
    """Deals the tracks to a part for each argument: a tier if true, else a format-1 shard."""
    entries = load_scheme("contrast", version=1).index_entries
    with transaction(catalog, "reindex") as opened:
        files, index = opened.files, opened.base.index("contrast")
        read = (
            read_fingerprints(files.store, s.fingerprints, index.identity) for s in index.segments
        )
        rows = sorted((row for file in read for row in file), key=lambda row: row.id)
        segments, tiers = [], []
        for part, in_tier in enumerate(tiered):
            ours, scheme = sorted(rows[part :: len(tiered)], key=lambda r: r.key), index.identity
            if not in_tier:
                scheme = scheme.without_anchors()
                ours = [replace(r, fingerprint=replace(r.fingerprint, anchors=None)) for r in ours]
            written = [replace(s, part=part) for s in write_segments(files, scheme, entries, ours)]
            segments += written
            tiers += [write_tier(files, scheme, written)] if in_tier else []
        scheme = index.identity if tiers else index.identity.without_anchors()
        index = replace(
            index, identity=scheme, segments=(*segments,), tiers=(*tiers,), parts=len(tiered)
        )
        opened.commit(replace(opened.base, schemes=(index,)), {})
    return catalog
