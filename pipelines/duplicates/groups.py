"""From links between pairs of tracks to groups."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Literal

from earmark.pipelines.duplicates.links import Link, Member
from earmark.schemas.bulk import DuplicateGroup


def groups_of(links: Iterable[Link]) -> list[DuplicateGroup]:
    """Copies of copies are one group. Containing joins nothing, or an album would be one piece."""
    ordered = sorted(links)
    leaders: dict[Member, Member] = {}
    groups = []
    for offsets in _copies(link for link in ordered if link.same):
        leaders.update(dict.fromkeys(offsets, min(offsets)))
        groups.append(_group("same", offsets))
    told = set()
    for link in ordered:
        whole, piece = (leaders.get(member, member) for member in (link.whole, link.piece))
        if whole != piece and (whole, piece) not in told:
            told.add((whole, piece))
            groups.append(_group("contains", {link.whole: 0.0, link.piece: link.offset}))
    return sorted(groups, key=lambda group: (group.relation != "same", group.tracks))


def _copies(links: Iterable[Link]) -> Iterator[dict[Member, float]]:
    """Each set of linked tracks, with where each starts in the one that has the most sound."""
    neighbours = defaultdict(list)
    for link in links:
        neighbours[link.whole].append((link.piece, link.offset))
        neighbours[link.piece].append((link.whole, -link.offset))
    for first in sorted(neighbours):
        offsets, waiting = {first: 0.0}, deque([first])
        while waiting:
            member = waiting.popleft()
            for other, offset in neighbours.pop(member, ()):
                if other not in offsets:
                    offsets[other] = offsets[member] + offset
                    waiting.append(other)
        if len(offsets) > 1:
            yield offsets


def _group(
    relation: Literal["same", "contains"], offsets: Mapping[Member, float]
) -> DuplicateGroup:
    members = sorted(offsets)
    return DuplicateGroup(
        tuple(member.id for member in members),
        relation,
        tuple(round(member.seconds, 3) for member in members),
        tuple(round(offsets[member], 2) + 0.0 for member in members),  # no negative zero
    )
