"""Choosing what goes into which part, so that the parts hold about as many frames each."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import accumulate

from earmark.pipelines.index.staging import Staged
from earmark.schemas.snapshot import SchemeIndex, Segment

_TOLERANCE = 1 / 16
"""Of a part's fair share: the unevenness that is accepted to keep a night or a segment whole."""


def deal_staged(index: SchemeIndex, staged: Sequence[Staged]) -> dict[int, list[Staged]]:
    """By part. The lightest takes all, or if that is too much, its fair share and so on."""
    name, weights = index.identity.name, [0] * index.parts
    for segment in index.segments:
        weights[segment.part] += segment.frames
    left = deque(sorted((f for f in staged if name in f.frames), key=lambda f: f.file.name))
    frames = sum(file.frames[name] for file in left)
    fair = (sum(weights) + frames) / index.parts
    dealt: dict[int, list[Staged]] = {}
    for part in sorted(range(index.parts), key=weights.__getitem__):
        takes_all = weights[part] + frames <= fair * (1 + _TOLERANCE)
        while left and (takes_all or weights[part] < fair):
            dealt.setdefault(part, []).append(file := left.popleft())
            weights[part] += file.frames[name]
            frames -= file.frames[name]
    return dealt


def deal_segments(
    segments: Sequence[Segment], parts: int
) -> Iterator[tuple[Segment, int, tuple[int, ...]]]:
    """Each segment, the part that it starts in, and its frames at which the next parts start."""
    segments = sorted(segments, key=lambda segment: segment.part)
    starts = list(accumulate((segment.frames for segment in segments), initial=0))

    def edge(part: int) -> int:
        exact = starts[-1] * part // parts
        after = bisect_left(starts, exact)
        nearest = min(starts[max(after - 1, 0) : after + 1], key=lambda at: abs(at - exact))
        return nearest if abs(nearest - exact) <= _TOLERANCE * starts[-1] / parts else exact

    edges = [edge(part) for part in range(1, parts)]
    for segment, start in zip(segments, starts, strict=False):
        first, last = bisect_right(edges, start), bisect_left(edges, start + segment.frames)
        yield segment, first, tuple(at - start for at in edges[first:last])
