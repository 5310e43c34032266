"""Which of a policy's selections hold a track, in a time that hardly grows with their number."""

from __future__ import annotations

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

_Choices: TypeAlias = frozenset[tuple[str, str]]
"""One condition on metadata: a name with each of the values that meet it."""


class _Selection(Protocol):
    tracks: frozenset[str]
    prefixes: frozenset[str]
    metadata: dict[str, frozenset[str]]


def folded(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip().casefold())


class SelectionIndex:
    def __init__(self, selections: Sequence[_Selection]) -> None:
        self._conditions = [_conditions_of(one.metadata) for one in selections]
        self._by_track: dict[str, list[int]] = defaultdict(list)
        self._by_prefix: dict[str, list[int]] = defaultdict(list)
        self._by_value: dict[tuple[str, str], list[int]] = defaultdict(list)
        uses = Counter(pair for some in self._conditions for one in some for pair in one)
        for number, selection in enumerate(selections):
            for track in selection.tracks:
                self._by_track[track].append(number)
            for prefix in selection.prefixes:
                self._by_prefix[prefix].append(number)
            # All its conditions have to hold, so it is filed under the rarest alone.
            rarest = min(
                self._conditions[number],
                key=lambda choices: max((uses[pair] for pair in choices), default=0),
                default=frozenset(),
            )
            for pair in rarest:
                self._by_value[pair].append(number)
        self._prefix_lengths = {len(prefix) for prefix in self._by_prefix}

    def holding(self, track: str, metadata: Mapping[str, str]) -> list[int]:
        """Their positions, in order."""
        found = set(self._by_track.get(track, ()))
        for length in self._prefix_lengths:
            found.update(self._by_prefix.get(track[:length], ()))
        if self._by_value:
            present = {(folded(name), folded(value)) for name, value in metadata.items()}
            filed = {number for pair in present for number in self._by_value.get(pair, ())}
            found.update(n for n in filed if all(present & one for one in self._conditions[n]))
        return sorted(found)


def _conditions_of(metadata: Mapping[str, frozenset[str]]) -> list[_Choices]:
    return [
        frozenset((folded(name), folded(value)) for value in values)
        for name, values in metadata.items()
    ]
