"""Whether some nodes add up to a whole snapshot, and which of them to ask for each part."""

from __future__ import annotations

import random
from collections import defaultdict
from collections.abc import Iterable, Sequence

from earmark.catalog.format.parts import Part
from earmark.lookup.service.nodes.remote import RemoteNode
from earmark.lookup.service.refusal import Refusal
from earmark.lookup.service.worker import Opened
from earmark.schemas.snapshot import SnapshotId

_MOST_NAMED = 4


class Uncovered(Refusal):
    """The nodes cannot give a whole answer. `summary` names no address."""

    def __init__(self, summary: str, details: Iterable[str]) -> None:
        self.summary, listed = summary, _some_of(details, "; ")
        super().__init__(503, f"{summary}: {listed}" if listed else summary)


def replicas(nodes: Sequence[RemoteNode]) -> dict[Part, list[RemoteNode]]:
    """The nodes that are up and warm."""
    by_part = defaultdict(list)
    for node in nodes:
        if node.state and not node.trouble:
            by_part[node.state.part].append(node)
    return dict(by_part)


def whole(nodes: Sequence[RemoteNode], snapshot: SnapshotId, ours: Opened) -> list[Part]:
    """The parts to ask for an answer from this snapshot, or raises `Uncovered`."""
    states = {node.url: node.state for node in nodes if node.state and not node.trouble}
    troubles = [f"{node.url}: {node.trouble}" for node in nodes if node.trouble]
    if not states:
        raise Uncovered("no node is available", troubles)
    if len(counts := {state.part.of: url for url, state in states.items()}) > 1:
        details = (f"{url} has {count}" for count, url in counts.items())
        raise Uncovered("the nodes disagree on the number of parts", details)
    if odd := [f"{url} has {s.scheme}" for url, s in states.items() if s.scheme != ours.scheme]:
        raise Uncovered(f"a node's scheme is not the front's {ours.scheme}", odd)
    (count,) = counts
    # A part is called what its nodes call it, even those that are down now.
    named = {node.state.part: node.state.part for node in nodes if node.state}
    parts = [named.get(part := Part(number, count), part) for number in range(count)]
    served = {state.part for state in states.values() if not state.failure(snapshot)}
    if missing := [part for part in parts if part not in served]:
        unopened = [
            f"{url}: cannot open snapshot {snapshot}: {state.failure(snapshot)}"
            for url, state in states.items()
            if state.part in missing
        ]
        summary = f"part {_some_of(map(str, missing), ', ')} has no node"
        raise Uncovered(summary, unopened + troubles)
    return parts


def best(nodes: Iterable[RemoteNode], snapshot: SnapshotId) -> RemoteNode | None:
    """The least busy of those that have the snapshot open, or else of those that have to wait."""

    def rank(node: RemoteNode) -> tuple[bool, int, float]:
        return not node.has_open(snapshot), node.load, random.random()

    return min(nodes, key=rank, default=None)


def _some_of(texts: Iterable[str], separator: str) -> str:
    listed = list(texts)
    more = f" and {len(listed) - _MOST_NAMED} more" if len(listed) > _MOST_NAMED else ""
    return separator.join(listed[:_MOST_NAMED]) + more
