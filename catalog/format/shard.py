"""An index shard: the frames of some tracks end to end, and an index into them."""

import json
import math
import resource
import weakref
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from earmark.schemas.errors import DamagedCatalogError, StoreError
from earmark.schemas.fingerprint import Fingerprint, Floats, IndexEntries, SchemeIdentity
from earmark.storage.capacity import map_file, request_pages

MAGIC = b"EARMARK1"
_ALIGNMENT = 64
_PREAMBLE = len(MAGIC) + 4
_READ_ON_OPENING = ("track_keys", "track_starts")

_MAX_TAG_BITS = 8
# Buckets of 8 to 16 postings fill one cache line, and keep the directory under half a byte each.
_BUCKET_LOG2 = 4

METRIC: Final = "euclidean"
TREES = 8

MAX_SHARD_FRAMES = 1 << 24
"""Frame numbers then leave 8 bits of a posting for the tag."""
MAX_SHARD_VALUE_BYTES = 1 << 28
"""Keeps a build under 2 GB when frames are wide."""


def _aligned(offset: int) -> int:
    return -(-offset // _ALIGNMENT) * _ALIGNMENT


def write_arrays(path: Path, arrays: Mapping[str, NDArray[Any]]) -> None:
    layout, offset = {}, 0
    for name, array in arrays.items():
        layout[name] = {"type": array.dtype.str, "shape": array.shape, "offset": offset}
        offset = _aligned(offset + array.nbytes)
    header = json.dumps(layout).encode()
    with path.open("wb") as file:
        file.write(MAGIC + len(header).to_bytes(4, "little") + header)
        for array in arrays.values():
            file.write(bytes(_aligned(file.tell()) - file.tell()))
            file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def map_arrays(path: Path) -> dict[str, NDArray[Any]]:
    """Read-only views of the file, which stay valid after it is deleted."""
    try:
        mapped = map_file(path)
        if mapped[: len(MAGIC)].tobytes() != MAGIC:
            raise ValueError("it does not start as a shard does")
        end = _PREAMBLE + int.from_bytes(mapped[len(MAGIC) : _PREAMBLE].tobytes(), "little")
        arrays = {
            name: np.frombuffer(
                mapped, place["type"], math.prod(place["shape"]), _aligned(end) + place["offset"]
            ).reshape(place["shape"])
            for name, place in json.loads(mapped[_PREAMBLE:end].tobytes()).items()
        }
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise DamagedCatalogError(f"{path}: unreadable shard: {error}") from None
    except OSError as error:
        raise StoreError(f"{path}: cannot map: {error.strerror}") from error
    for name in arrays.keys() & _READ_ON_OPENING:
        request_pages(arrays[name])
    return arrays


@dataclass(frozen=True, eq=False)
class LshTables:
    """Tables that each file a frame under the high bits of one 32-bit word of its hash.

    A posting has the frame's number in its low bits, and the word's next bits in the rest. That tag
    lets a search discard most of a bucket without reading a frame.
    """

    directory: NDArray[np.uint32]
    """(tables, 2 ** bucket_bits + 1): where each bucket starts in its row of postings."""
    postings: NDArray[np.uint32]
    """(tables, entries), sorted by bucket, then tag, then frame."""
    frame_bits: int

    @property
    def bucket_bits(self) -> int:
        return (int(self.directory.shape[1]) - 1).bit_length() - 1

    @property
    def tag_bits(self) -> int:
        return _tag_bits(self.frame_bits, self.bucket_bits)

    def frames_under(self, table: int, word: int) -> NDArray[np.uint32]:
        """The frames whose word starts as this one does, through bucket and tag."""
        bucket = word >> (32 - self.bucket_bits)
        tag = word >> (32 - self.bucket_bits - self.tag_bits) & ((1 << self.tag_bits) - 1)
        start, end = self.directory[table, bucket : bucket + 2]
        found: NDArray[np.uint32] = self.postings[table, start:end]
        found = found[found >> self.frame_bits == tag]
        return found & np.uint32((1 << self.frame_bits) - 1)


def frame_bits_for(frames: int) -> int:
    return max(frames - 1, 1).bit_length()


def _tag_bits(frame_bits: int, bucket_bits: int) -> int:
    return min(_MAX_TAG_BITS, 32 - frame_bits, 32 - bucket_bits)


def build_tables(
    frames: NDArray[np.uint32], words: NDArray[np.uint32], total_frames: int
) -> LshTables:
    """File `frames` (entries,) under `words` (entries, tables). No bucket is ever dropped."""
    entries, tables = words.shape
    frame_bits = frame_bits_for(total_frames)
    bucket_bits = max(entries.bit_length() - _BUCKET_LOG2, 1)
    tag_bits = _tag_bits(frame_bits, bucket_bits)
    directory = np.empty((tables, (1 << bucket_bits) + 1), np.uint32)
    postings = np.empty((tables, entries), np.uint32)
    bucket_starts = np.arange((1 << bucket_bits) + 1, dtype=np.uint64) << tag_bits + frame_bits
    for table in range(tables):
        order = words[:, table].astype(np.uint64)
        order >>= 32 - bucket_bits - tag_bits
        order <<= frame_bits
        order |= frames
        order.sort()
        directory[table] = np.searchsorted(order, bucket_starts)
        order &= (1 << tag_bits + frame_bits) - 1
        postings[table] = order
    return LshTables(directory, postings, frame_bits)


_forests: "weakref.WeakSet[AnnoyForest]" = weakref.WeakSet()


def build_forest(path: Path, vectors: Floats) -> None:
    """Item i is row i. Annoy cannot load an empty forest, so that is a 0-byte file."""
    from annoy import AnnoyIndex

    if not len(vectors):
        path.write_bytes(b"")
        return
    index = AnnoyIndex(vectors.shape[1], METRIC)
    index.set_seed(1)
    for item, vector in enumerate(vectors):
        index.add_item(item, vector.tolist())
    index.build(TREES, n_jobs=1)
    index.save(str(path))
    index.unload()


class AnnoyForest:
    """A memory-mapped forest whose items stand for frames of a shard."""

    def __init__(self, path: Path, dimensions: int, item_frames: NDArray[np.uint32]) -> None:
        from annoy import AnnoyIndex

        self.dimensions = dimensions
        self.item_frames = item_frames
        self._index = AnnoyIndex(dimensions, METRIC)
        self.content = np.empty(0, np.uint8)
        """The file, for reading it into memory: Annoy's own map is out of reach."""
        if len(item_frames):
            _make_room_for_descriptor(path)
            self.content = map_file(path)
            try:
                self._index.load(str(path))
            except OSError as error:
                # Annoy sets no errno. Only a failed system call is "Unable to ...".
                if str(error).startswith("Unable to") and path.exists():
                    raise StoreError(f"{path}: {error}") from error
                raise ValueError(error) from None
            _forests.add(self)
        # The file has no header, so its item count is the only sign that it is the right one.
        if self._index.get_n_items() != len(item_frames):
            raise ValueError(f"{path.name} does not hold {len(item_frames)} items")

    def nearest_frames(self, vector: Floats, count: int, search_k: int = -1) -> NDArray[np.uint32]:
        """The frames of about the `count` nearest items, nearest first."""
        if not len(self.item_frames):
            return self.item_frames
        items = self._index.get_nns_by_vector(vector.tolist(), count, search_k)
        return self.item_frames[np.array(items, np.intp)]


def _make_room_for_descriptor(path: Path) -> None:
    """Annoy keeps each file open. Forests get three quarters of the limit, which is raised."""
    needed = (len(_forests) + 1) * 4 // 3
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or needed <= soft:
        return
    raised = 2 * needed if hard == resource.RLIM_INFINITY else min(2 * needed, hard)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
    if needed > (limit := resource.getrlimit(resource.RLIMIT_NOFILE)[0]):
        raise StoreError(
            f"{path}: each Annoy forest keeps a file open, and this process may open only "
            f"{limit}; raise `ulimit -n`, or run `earmark compact`"
        )


def shard_capacity(scheme: SchemeIdentity) -> int:
    """The frames that one shard of this scheme should hold at most."""
    # Annoy's copy of the windows and its trees take several times the frames' own bytes.
    frame_bytes = scheme.width if scheme.kind == "bits" else 4 * 8 * scheme.width
    return min(MAX_SHARD_FRAMES, MAX_SHARD_VALUE_BYTES // frame_bytes)


@dataclass(frozen=True, eq=False)
class ShardTrack:
    track_key: int
    """Names one version of a track, in the track table and in deletions; fits an int64."""
    fingerprint: Fingerprint
    entries: IndexEntries | None
    """None if a tier is to index the shard."""


@dataclass(frozen=True, eq=False)
class Shard:
    track_keys: NDArray[np.int64]
    track_starts: NDArray[np.int64]
    """(tracks + 1,): the number, within the shard, of each track's first frame."""
    values: NDArray[Any]
    active_bits: NDArray[np.uint8]
    """Frame i is active if bit i % 8 of byte i // 8 is set."""
    index: LshTables | AnnoyForest | None
    """None if a tier indexes it."""
    live: NDArray[np.bool_]
    """(tracks,): False for tracks that the snapshot has deleted."""

    def track_of(self, frames: NDArray[Any]) -> NDArray[np.intp]:
        """Positions in `track_keys` of the tracks that hold these frames."""
        return np.searchsorted(self.track_starts, frames, side="right") - 1

    def fingerprint(self, track: int, start: int = 0, end: int | None = None) -> Fingerprint:
        """Frames of the track at this position in `track_keys`, clipped to its length."""
        first, last = self.track_starts[track : track + 2].tolist()
        low = min(first + max(start, 0), last)
        high = last if end is None else min(max(first + end, low), last)
        active = np.unpackbits(self.active_bits[low // 8 : high // 8 + 1], bitorder="little")
        return Fingerprint(self.values[low:high], active[low % 8 :][: high - low].view(np.bool_))


def annoy_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.ann")


def write_shard(path: Path, tracks: Iterable[ShardTrack]) -> list[Path]:
    """Build the shard of one or more tracks. Returns `path` and, for vectors, the Annoy file."""
    track_keys, starts = [], [0]
    values, active, frames, words = _RowBuffer(), _RowBuffer(), _RowBuffer(), _RowBuffer()
    for track in tracks:
        track_keys.append(track.track_key)
        values.append(track.fingerprint.values)
        active.append(track.fingerprint.active)
        if indexed := track.entries:
            frames.append((indexed.frames + starts[-1]).astype(np.uint32))
            words.append(indexed.words)
        starts.append(starts[-1] + len(track.fingerprint))
    arrays: dict[str, NDArray[Any]] = {
        "track_keys": np.array(track_keys, np.int64),
        "track_starts": np.array(starts, np.int64),
        "active": np.packbits(active.array(), bitorder="little"),
        "values": values.array(),
    }
    if not indexed:
        write_arrays(path, arrays)
        return [path]
    entry_frames, entry_words = frames.array(), words.array()
    if arrays["values"].dtype == np.uint8:
        tables = build_tables(entry_frames, entry_words, starts[-1])
        write_arrays(path, {**arrays, "directory": tables.directory, "postings": tables.postings})
        return [path]
    build_forest(annoy_path(path), entry_words)
    dimensions = np.array([entry_words.shape[1]], np.int64)
    write_arrays(path, {**arrays, "item_frames": entry_frames, "dimensions": dimensions})
    return [path, annoy_path(path)]


class _RowBuffer:
    """Rows in one buffer that grows in place, so that a build never holds two copies of all."""

    def __init__(self) -> None:
        self._buffer, self._rows = bytearray(), 0
        self._last: NDArray[Any] = np.empty(0)

    def append(self, rows: NDArray[Any]) -> None:
        self._buffer += rows.tobytes()
        self._rows, self._last = self._rows + len(rows), rows

    def array(self) -> NDArray[Any]:
        shape = (self._rows, *self._last.shape[1:])
        return np.frombuffer(self._buffer, self._last.dtype).reshape(shape)


def open_shard(path: Path, annoy: Path | None = None, deleted: Collection[int] = ()) -> Shard:
    """Memory-map a shard. `annoy` is its Annoy file, if that is not beside it."""
    arrays = map_arrays(path)
    try:
        starts, values = arrays["track_starts"], arrays["values"]
        if starts[0] != 0 or starts[-1] != len(values) or (np.diff(starts) < 0).any():
            raise ValueError("its tracks do not cover its frames")
        index: LshTables | AnnoyForest | None = None
        if "postings" in arrays:
            index = LshTables(arrays["directory"], arrays["postings"], frame_bits_for(len(values)))
        elif "item_frames" in arrays:
            dimensions = int(arrays["dimensions"][0])
            index = AnnoyForest(annoy or annoy_path(path), dimensions, arrays["item_frames"])
        live = ~np.isin(arrays["track_keys"], np.fromiter(deleted, np.int64, len(deleted)))
        return Shard(arrays["track_keys"], starts, values, arrays["active"], index, live)
    except (KeyError, IndexError, ValueError, FileNotFoundError) as error:
        raise DamagedCatalogError(f"{path}: unreadable shard: {error}") from None
    except OSError as error:  # no descriptor or no memory, which is not the file's fault
        raise StoreError(f"{error.filename or path}: cannot map: {error.strerror}") from error
