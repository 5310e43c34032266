"""Building a tier from fingerprint Parquet alone, in steps of bounded memory.

Each segment's postings are first cut into a share for every file of the tier, and then each file
is merged from its shares. So every posting is read twice, however large the tier is.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from earmark.catalog.format.files import FileWriter, fetch_checked, scratch_folder
from earmark.catalog.format.segments import read_fingerprints
from earmark.catalog.format.shard_file import map_arrays, write_arrays
from earmark.catalog.format.tier import (
    Arrays,
    postings_of,
    range_bits_for,
    split_by_range,
    write_range,
)
from earmark.schemas.fingerprint import SchemeIdentity
from earmark.schemas.snapshot import FileRef, Segment, Tier
from earmark.storage.mapping import load_pages


def write_shares(
    writer: FileWriter, scheme: SchemeIdentity, segment: Segment, range_bits: int
) -> tuple[FileRef, ...]:
    """They lie beside the run's lease, and go when it does."""
    files = []
    with scratch_folder() as scratch:
        for share in split_by_range(_postings(writer, scheme, segment), range_bits):
            write_arrays(scratch / "share", share)
            files.append(writer.put("runs/", "share", scratch / "share"))
    return tuple(files)


def merge_shares(
    writer: FileWriter,
    scheme: str,
    shares: Sequence[FileRef],
    shard_frames: Sequence[int],
    range_bits: int,
) -> FileRef:
    """One file of a tier, from the share of each of its segments in turn."""
    with scratch_folder() as scratch:
        # Equal shares have one name, and a file must not be fetched again while it is mapped.
        paths = {share: fetch_checked(writer.store, share, scratch) for share in set(shares)}
        arrays = [map_arrays(paths[share]) for share in shares]
        for array in (array for share in arrays for array in share.values()):
            load_pages(array)
        return _put_range(writer, scheme, arrays, shard_frames, range_bits, scratch)


def write_tier(writer: FileWriter, scheme: SchemeIdentity, segments: Sequence[Segment]) -> Tier:
    """All the steps in one process. A tier of one file needs no shares."""
    frames = [segment.frames for segment in segments]
    if range_bits := range_bits_for(frames):
        shares = [write_shares(writer, scheme, segment, range_bits) for segment in segments]
        files = [
            merge_shares(writer, scheme.name, one, frames, range_bits)
            for one in zip(*shares, strict=True)
        ]
    else:
        with scratch_folder() as scratch:
            postings = [_postings(writer, scheme, segment) for segment in segments]
            files = [_put_range(writer, scheme.name, postings, frames, 0, scratch)]
    return Tier(tuple(segment.shard.name for segment in segments), tuple(files))


def _postings(writer: FileWriter, scheme: SchemeIdentity, segment: Segment) -> Arrays:
    rows = read_fingerprints(writer.store, segment.fingerprints, scheme)
    return postings_of(row.fingerprint for row in rows)


def _put_range(
    writer: FileWriter,
    scheme: str,
    shares: Sequence[Arrays],
    frames: Sequence[int],
    range_bits: int,
    scratch: Path,
) -> FileRef:
    write_range(scratch / "range", shares, frames, range_bits)
    return writer.put(f"tiers/{scheme}/", "lsh", scratch / "range")
