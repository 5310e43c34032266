"""Staged files: a batch's row edits and fingerprints, between hashing and the commit.

They are no part of the catalog's format. A run that is killed leaves them behind, and the next
takes their results instead of decoding again.
"""

import dataclasses
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import pyarrow as pa

from earmark.catalog.format.files import (
    WORK_FOLDER,
    FileWriter,
    conformed,
    from_parquet,
    read_checked,
    rows_of,
    run_of,
    table_of,
    to_parquet,
)
from earmark.catalog.format.segments import StoredFingerprint, decode, encode
from earmark.catalog.format.track_keys import TrackKeyRange
from earmark.schemas.errors import NotFoundError
from earmark.schemas.fingerprint import Fingerprint, SchemeIdentity
from earmark.schemas.snapshot import FileRef
from earmark.schemas.tables import FINGERPRINTS, TRACKS, TrackRow
from earmark.storage.store import SMALL_REQUEST_THREADS, Store

_LAYOUT_VERSION = 2
_BYTES_READ_TOGETHER = 128 << 20
EDITS = pa.schema([*TRACKS, ("action", pa.int8()), ("reason", pa.string())])
_FINGERPRINT = pa.struct(list(FINGERPRINTS)[2:])


class Action(IntEnum):
    """Where one id has several, the later in this order wins."""

    RELABEL = 0
    """Something in the track's row is new; its audio is not."""
    DROP = 1
    FORGET_REJECT = 2
    REJECT = 3
    PUT = 4
    """The track was hashed, so any reject of it is void too."""
    CONFIRM = 5
    """The file holds the audio that is stored under this key. Only a resumed run uses that."""
    DESCRIBE_REMOVAL = 6
    """The size and version of a taken-down id's file, for a removal that lacks them."""


class RowEdit(NamedTuple):
    action: Action
    track: TrackRow
    reason: str = ""
    fingerprints: Mapping[str, Fingerprint] = {}


@dataclass(frozen=True)
class Staged:
    file: FileRef
    keys: TrackKeyRange
    frames: dict[str, int] = field(default_factory=dict)
    """For each scheme that the file has fingerprints of."""
    worth_a_commit: bool = True


def work_prefix(source: str, schemes: Iterable[SchemeIdentity]) -> str:
    """Runs share a folder when the results of one are good for the other."""
    identities = sorted(json.dumps(dataclasses.asdict(s), sort_keys=True) for s in schemes)
    digest = hashlib.sha256(json.dumps([_LAYOUT_VERSION, source, identities]).encode())
    return f"{WORK_FOLDER}/{digest.hexdigest()[:16]}/"


def stage(writer: FileWriter, prefix: str, keys: TrackKeyRange, edits: Sequence[RowEdit]) -> Staged:
    table = table_of([(*e.track, int(e.action), e.reason) for e in edits], EDITS)
    frames = {}
    for scheme in sorted({name for edit in edits for name in edit.fingerprints}):
        column = [edit.fingerprints.get(scheme) for edit in edits]
        frames[scheme] = sum(len(found) for found in column if found is not None)
        cells = [None if found is None else encode(found) for found in column]
        table = table.append_column(_column(scheme), pa.array(cells, _FINGERPRINT))
    content = to_parquet(table, use_dictionary=False, write_statistics=False)
    name = f"{prefix}{keys.first:016x}-{keys.last:016x}-"
    worth_a_commit = any(edit.action <= Action.PUT for edit in edits)
    return Staged(writer.put(name, "staged", content), keys, frames, worth_a_commit)


def _column(scheme: str) -> str:
    return f"fingerprint_{scheme}"


def read_edits(store: Store, file: FileRef) -> pa.Table:
    """The columns of the track table, `action` and `reason`."""
    return from_parquet(read_checked(store, file), EDITS.names).cast(EDITS)


def read_staged_fingerprints(
    store: Store, files: Sequence[FileRef], scheme: SchemeIdentity
) -> Iterator[StoredFingerprint]:
    def read(file: FileRef) -> pa.Table:
        return from_parquet(read_checked(store, file), ["key", "id", _column(scheme.name)])

    largest = max((file.size for file in files), default=1)
    count = min(max(_BYTES_READ_TOGETHER // largest, 1), SMALL_REQUEST_THREADS)
    with ThreadPoolExecutor(count) as pool:
        for start in range(0, len(files), count):
            for table in pool.map(read, files[start : start + count]):
                for key, name, cell in zip(*table.columns, strict=True):
                    if cell.is_valid:
                        fingerprint = decode(cell, scheme.width)
                        yield StoredFingerprint(key.as_py(), name.as_py(), fingerprint)


def leftovers(store: Store, prefix: str, keys: TrackKeyRange | None = None) -> Iterator[str]:
    """The names of the staged files of any run that may hold edits in this range."""
    start = f"{keys.first:016x}"[0] if keys else ""
    try:
        for info in store.list(prefix + start):
            if run_of(info.name):
                bounds = info.name.rpartition("/")[2].split("-")[:2]
                first, last = (int(bound, 16) for bound in bounds)
                if keys is None or (first <= keys.last and keys.first <= last):
                    yield info.name
    except NotFoundError:  # there is no catalog yet
        return


def read_results(store: Store, name: str, schemes: Iterable[SchemeIdentity] = ()) -> list[RowEdit]:
    """What came of the files that another run read. Nothing, if that is gone or damaged."""
    try:
        content = store.read(name)
    except NotFoundError:
        return []
    if not name.endswith(f"-{hashlib.sha256(content).hexdigest()[:16]}.staged"):
        return []
    table = from_parquet(content)
    held = [(s, table[_column(s.name)]) for s in schemes if _column(s.name) in table.column_names]
    results = []
    for row, (*track, action, reason) in enumerate(rows_of(conformed(table, EDITS))):
        if action in (Action.PUT, Action.REJECT, Action.CONFIRM):
            found = {
                s.name: decode(cells[row], s.width) for s, cells in held if cells[row].is_valid
            }
            results.append(RowEdit(Action(action), TrackRow(*track), reason, found))
    return results
