"""Parts: the shares of a catalog's tracks that several machines hold between them.

Lay the index's own parts side by side, each as wide as the range of track keys. Part i of n is the
i-th of n equal pieces of that line. It takes whole segments if n divides the index's parts.
"""

from __future__ import annotations

from typing import NamedTuple

from earmark.catalog.format.track_keys import KEY_BITS
from earmark.schemas.snapshot import SchemeIndex, Segment


class Part(NamedTuple):
    number: int
    """From 0."""
    of: int

    def track_keys(self, index: SchemeIndex, segment: Segment) -> range:
        """Those of the segment's track keys that are this part's; none if it needs no such file."""
        edges = (n * index.parts - segment.part * self.of for n in (self.number, self.number + 1))
        low, high = (-(-(min(max(edge, 0), self.of) << KEY_BITS) // self.of) for edge in edges)
        return range(low, high)

    def is_efficient(self, index: SchemeIndex) -> bool:
        """Whether its files hold no other part's tracks."""
        return index.parts % self.of == 0


WHOLE = Part(0, 1)
