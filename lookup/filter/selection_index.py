"""Which of a policy's selections hold a track, in a time that hardly grows with their number."""

from __future__ import annotations

import json
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Protocol, TypeAlias

_Choices: TypeAlias = frozenset[tuple[str, str]]
"""One condition: a name with each of the values that meet it."""


class _Selection(Protocol):
    tracks: frozenset[str]
    prefixes: frozenset[str]
    metadata: dict[str, frozenset[str]]


def folded(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip().casefold())


class SelectionIndex:
    def __init__(self, selections: Sequence[_Selection]) -> None:
        self._by_metadata = ConditionIndex([one.metadata for one in selections])
        self._by_track: dict[str, list[int]] = defaultdict(list)
        self._by_prefix: dict[str, list[int]] = defaultdict(list)
        for number, selection in enumerate(selections):
            for track in selection.tracks:
                self._by_track[track].append(number)
            for prefix in selection.prefixes:
                self._by_prefix[prefix].append(number)
        self._prefix_lengths = {len(prefix) for prefix in self._by_prefix}

    def holding(self, track: str, metadata: Mapping[str, str]) -> list[int]:
        """Their positions, in order."""
        found = set(self._by_track.get(track, ()))
        for length in self._prefix_lengths:
            found.update(self._by_prefix.get(track[:length], ()))
        return sorted(found | self._by_metadata.met_by(metadata))


class ConditionIndex:
    """Sets of conditions, each a name with the values that meet it, in any case."""

    def __init__(self, sets: Sequence[Mapping[str, frozenset[str]]]) -> None:
        self._sets = [
            [frozenset((folded(name), folded(v)) for v in values) for name, values in one.items()]
            for one in sets
        ]
        self._by_value: dict[tuple[str, str], list[int]] = defaultdict(list)
        uses = Counter(pair for some in self._sets for one in some for pair in one)
        for number, conditions in enumerate(self._sets):
            # All of them have to hold, so the set is filed under the rarest alone.
            rarest: _Choices = min(
                conditions,
                key=lambda choices: max((uses[pair] for pair in choices), default=0),
                default=frozenset(),
            )
            for pair in rarest:
                self._by_value[pair].append(number)

    def met_by(self, values: Mapping[str, str]) -> set[int]:
        """The positions of the sets that hold. An empty one never does."""
        present = selectable(values.items()) if self._by_value else set()
        filed = {number for pair in present for number in self._by_value.get(pair, ())}
        return {number for number in filed if all(present & one for one in self._sets[number])}


def selectable(pairs: Iterable[tuple[str, str]]) -> set[tuple[str, str]]:
    """Each name with its value and, if that is a list in JSON, with each of its members."""
    found = set()
    for name, value in pairs:
        members = []
        if value.lstrip().startswith("["):
            with suppress(ValueError, RecursionError):
                members = json.loads(value, parse_int=str, parse_float=str)
        texts = (str(one) for one in (value, *members) if isinstance(one, str | bool))
        found |= {(folded(name), folded(text)) for text in texts}
    return found
