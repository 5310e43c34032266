"""One catalog's life: random commands, what each should lead to, and checking that it did."""

from __future__ import annotations

import io
import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import soundfile

import earmark
from benchmarks.soak.child import Ending
from earmark.catalog.commit import transaction
from earmark.catalog.format.files import DATA_FOLDERS
from earmark.catalog.reader import CatalogReader
from earmark.catalog.snapshots import load_snapshot, snapshot_numbers
from earmark.catalog.upkeep.gc import gc
from earmark.catalog.upkeep.rollback import rollback
from earmark.catalog.upkeep.takedowns import remove, removed_ids, restore
from earmark.evaluation.synthesis import compose
from earmark.pipelines.index.build import verify
from earmark.pipelines.index.pipeline import compact
from earmark.storage.local import PARTIAL_PREFIX
from earmark.storage.locations import open_store

COMMANDS = ("ingest", "remove", "restore", "compact", "rollback", "gc")
_IDS = tuple(f"{number}.wav" for number in range(6))
_PIECES, _SECONDS, _RATE = 12, 3, 8000
_MOST_SNAPSHOTS = 6


class Violation(Exception):
    """The catalog, or a command's answer, is not as it should be."""


@dataclass(frozen=True)
class State:
    tracks: Mapping[str, int] = field(default_factory=dict)
    """The number of each id's piece of music."""
    taken_down: frozenset[str] = frozenset()

    def without(self, ids: frozenset[str]) -> State:
        kept = {track: piece for track, piece in self.tracks.items() if track not in ids}
        return State(kept, self.taken_down | ids)


@dataclass(frozen=True)
class Step:
    name: str
    command: Callable[[], object]
    goal: State
    deletes: frozenset[int] = frozenset()
    """The snapshots that it is to delete."""


@cache
def _wav(piece: int) -> bytes:
    soundfile.write(sink := io.BytesIO(), compose(piece, _SECONDS, _RATE), _RATE, format="WAV")
    return sink.getvalue()


@cache
def _pieces_by_frames() -> dict[bytes, int]:
    return {earmark.hash_audio(_wav(n)).fingerprint.values.tobytes(): n for n in range(_PIECES)}


class Life:
    """A source and its catalog below `location`. One of format 2 starts as nothing at all."""

    def __init__(self, location: str, format_version: int, chance: random.Random) -> None:
        self._source, self._catalog = f"{location}/source", f"{location}/catalog"
        self._store, self._chance = open_store(self._catalog), chance
        self._files: dict[str, int] = {}
        self._history: dict[int, State] = {}
        self._is_compact = True
        self._edit_source(len(_IDS))
        if format_version == 1:
            with transaction(self._catalog, "ingest", create=True) as opened:
                opened.commit(replace(opened.base, format_version=1), {})
            self._history[1] = State()

    @property
    def _state(self) -> State:
        return self._history[max(self._history)] if self._history else State()

    def warm_up(self) -> None:
        """Runs an ingest and its check in this process."""
        self.next_step().command()
        self._observed()

    def next_step(self) -> Step:
        """A command that has work to do."""
        state, chance, numbers = self._state, self._chance, sorted(self._history)
        has_work = {
            "ingest": True,
            "remove": state.tracks,
            "restore": state.taken_down,
            "compact": not self._is_compact,
            "rollback": len(numbers) > 1,
            "gc": len(numbers) > 1,
        }
        name = chance.choice([name for name in COMMANDS if has_work[name]])
        name = "gc" if len(numbers) > _MOST_SNAPSHOTS else name
        if name == "ingest":
            self._edit_source(2)
            prune = chance.random() < 0.5
            options = {"prune": prune, "force": prune, "workers": 1}
            goal = State({**({} if prune else state.tracks), **self._files})
            command = partial(earmark.ingest, self._source, self._catalog, **options)
            return Step(name, command, goal.without(state.taken_down))
        if name in ("remove", "restore"):
            among = sorted(state.tracks if name == "remove" else state.taken_down)
            ids = frozenset(chance.choices(among, k=2))
            if name == "remove":
                return Step(name, partial(remove, self._catalog, ids), state.without(ids))
            goal = replace(state, taken_down=state.taken_down - ids)
            return Step(name, partial(restore, self._catalog, ids), goal)
        if name == "rollback":
            number, keep = chance.choice(numbers[:-1]), chance.random() < 0.5
            goal = self._history[number].without(state.taken_down if keep else frozenset())
            return Step(name, partial(rollback, self._catalog, number, keep_takedowns=keep), goal)
        if name == "gc":
            kept = chance.randint(1, 3)
            command = partial(gc, self._catalog, keep=kept)
            return Step(name, command, state, frozenset(numbers[:-kept]))
        return Step(name, partial(compact, self._catalog, workers=1), state)

    def _edit_source(self, count: int) -> None:
        source = open_store(self._source)
        for name in self._chance.sample(_IDS, count):
            if name in self._files and len(self._files) > 3 and self._chance.random() < 0.4:
                source.delete(name)
                del self._files[name]
            else:
                self._files[name] = self._chance.randrange(_PIECES)
                source.write(name, _wav(self._files[name]))

    def check(self, step: Step, ending: Ending) -> bool:
        """Raises `Violation`, or returns whether the command committed."""
        if ending.how == "crashed":
            raise Violation(f"it did not end with a clear error: {ending.detail}")
        if ending.how != "done" and not ending.was_struck:
            raise Violation(f"it failed with no fault: {ending.detail}")
        before, latest = self._state, max(self._history, default=0)
        numbers = set(snapshot_numbers(self._store))
        committed = latest + 1 in numbers
        gone, new = set(self._history) - numbers, numbers - set(self._history)
        if new - {latest + 1} or gone - step.deletes:
            raise Violation(f"the snapshots {sorted(self._history)} became {sorted(numbers)}")
        if committed and ending.how == "failed":
            raise Violation(f"it committed, and yet said: {ending.detail}")
        if ending.how == "done" and numbers & step.deletes:
            raise Violation("old snapshots were left")
        found = self._observed() if numbers else State()
        expected = step.goal if committed or ending.how == "done" else before
        if not _agree(found, expected, before, getattr(ending.detail, "deferred", 0)):
            raise Violation(f"{before} became {found}, and not {expected}")
        self._history = {n: self._history.get(n, found) for n in numbers}
        if committed or (step.name == "compact" and ending.how == "done"):
            self._is_compact = step.name == "compact" or not found.tracks
        if step.name == "gc":
            self._check_files(swept=ending.how == "done" and not ending.was_struck)
        return committed

    def _observed(self) -> State:
        """What a lookup would search."""
        if problems := verify(self._catalog).problems:
            raise Violation(f"verify: {problems}")
        reader, tracks = CatalogReader.open(self._catalog), {}
        for shard in reader.shards("contrast") if reader.schemes else ():
            for position in np.flatnonzero(shard.live):
                key = int(shard.track_keys[position])
                if (track := reader.tracks_by_key([key])[key].id) in tracks:
                    raise Violation(f"{track} is in the index twice")
                tracks[track] = _pieces_by_frames()[shard.fingerprint(position).values.tobytes()]
        return State(tracks, frozenset(removed_ids(reader.store, reader.snapshot)))

    def _check_files(self, *, swept: bool) -> None:
        """Each snapshot that is left has its files, and a whole gc leaves no others."""
        snapshots = (load_snapshot(self._store, number) for number in self._history)
        needed = {file.name for snapshot in snapshots for file in snapshot.files()}
        stored = {info.name for info in self._store.list()}
        if needed - stored:
            raise Violation(f"gc deleted {sorted(needed - stored)}")
        spare = [name for name in stored - needed if name.startswith((*DATA_FOLDERS, "runs"))]
        if folder := self._store.local_path(""):
            spare += map(str, folder.rglob(f"{PARTIAL_PREFIX}*"))
        if swept and spare:
            raise Violation(f"gc left {spare}")


def _agree(found: State, expected: State, before: State, deferred: int) -> bool:
    """An ingest may defer a file that it cannot read. That track then has to stay as it was."""
    ids = {*found.tracks, *expected.tracks}
    behind = [track for track in ids if found.tracks.get(track) != expected.tracks.get(track)]
    return (
        found.taken_down == expected.taken_down
        and len(behind) <= deferred
        and all(found.tracks.get(track) == before.tracks.get(track) for track in behind)
    )
