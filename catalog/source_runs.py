"""The sources of a catalog's tracks, and when each last ran.

A night that changes nothing commits no snapshot, so each run leaves a note of its own.
"""

from __future__ import annotations

import hashlib
import json
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from earmark.catalog.format.files import as_catalog_error, damaged
from earmark.schemas.errors import NotFoundError
from earmark.schemas.reports import IngestReport, SourceStatus
from earmark.schemas.snapshot import TIME_FORMAT, Snapshot, TableRef
from earmark.storage.parallel import SMALL_REQUEST_THREADS, for_each
from earmark.storage.store import Store

_FOLDER = "sources/"
_SHOWN_WITHOUT_TRACKS = timedelta(days=30)
_COUNTS = (
    "added",
    "changed",
    "removed",
    "unchanged",
    "rejected",
    "still_rejected",
    "deferred",
    "overruled",
)


def record_run(store: Store, source: str, report: IngestReport, replaced: Iterable[str]) -> None:
    counts = {name: getattr(report, name) for name in _COUNTS}
    note = {"name": source, "ended": datetime.now(UTC).strftime(TIME_FORMAT), "counts": counts}
    store.write(_note_name(source), json.dumps(note).encode())
    for_each(store.delete, {_note_name(one) for one in replaced if one != source})


def sources_of(store: Store, snapshot: Snapshot) -> tuple[SourceStatus, ...]:
    """By name. One that has no tracks is shown for a month after its last run."""
    owned, claimed = Counter[str](), Counter[str]()
    tables = [partition.tracks for partition in snapshot.partitions if partition.tracks]
    with ThreadPoolExecutor(SMALL_REQUEST_THREADS) as pool:
        read = pool.map(partial(_read_note, store), [info.name for info in store.list(_FOLDER)])
        for owners, claims in pool.map(partial(_count_sources, store), tables):
            owned.update(owners)
            claimed.update(claims)
    notes = {note["name"]: note for note in read if note}
    lately = (datetime.now(UTC) - _SHOWN_WITHOUT_TRACKS).strftime(TIME_FORMAT)
    shown = {*owned, *claimed, *(name for name, note in notes.items() if note["ended"] > lately)}
    return tuple(
        SourceStatus(name, owned[name], claimed[name], note.get("ended"), note.get("counts"))
        for name in sorted(shown)
        for note in [notes.get(name, {})]
    )


def _note_name(source: str) -> str:
    return f"{_FOLDER}{hashlib.sha256(source.encode()).hexdigest()[:32]}.json"


def _read_note(store: Store, name: str) -> dict[str, Any] | None:
    """A damaged note shows as no run at all, which is what an alert should see."""
    with suppress(NotFoundError, ValueError, KeyError, TypeError):
        note = json.loads(store.read(name))
        return {"name": str(note["name"]), "ended": str(note["ended"]), "counts": note["counts"]}
    return None


def _count_sources(store: Store, ref: TableRef) -> list[dict[str, int]]:
    """Of owners and of claims. Only those two columns are fetched."""
    with as_catalog_error(store, ref), store.open(ref.name) as file:
        try:
            table = pq.ParquetFile(file).read(
                ["source", "claims.list.element.source"], use_threads=False
            )
        except pa.ArrowException:
            raise damaged(store, ref, "is not readable as Parquet") from None
    claims = (
        pc.struct_field(pc.list_flatten(table["claims"]), "source")
        if table.num_columns > 1
        else pa.array([], pa.string())
    )
    counted = (pc.value_counts(column).to_pylist() for column in (table["source"], claims))
    return [{one["values"]: one["counts"] for one in counts} for counts in counted]
