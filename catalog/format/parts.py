"""Parts: the shares of a catalog's tracks that several machines hold between them.

Lay the index's own parts side by side, each as wide as the range of track keys. Part i of n is the
i-th of n equal pieces of that line. It takes whole segments if n divides the index's parts.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from earmark.catalog.format.track_keys import KEY_BITS
from earmark.schemas.errors import UsageError
from earmark.schemas.snapshot import SchemeIndex, Segment


class Part(NamedTuple):
    number: int
    """From 0."""
    of: int

    @classmethod
    def parse(cls, text: str) -> Part:
        """From "I/N". N/N is 0/N, so that one may count from 0 or from 1."""
        found = re.fullmatch("([0-9]{1,6})/([0-9]{1,6})", str(text))
        if not found or int(found[1]) > int(found[2]) or not int(found[2]):
            raise UsageError(f"a part is I/N, with I from 0 to N, such as 2/8; not {text!r}")
        number, of = map(int, found.groups())
        return LastPart(0, of) if number == of else cls(number, of)

    def __str__(self) -> str:
        return f"{self.number}/{self.of}"

    def track_keys(self, index: SchemeIndex, segment: Segment) -> range:
        """Those of the segment's track keys that are this part's; none if it needs no such file."""
        edges = (n * index.parts - segment.part * self.of for n in (self.number, self.number + 1))
        low, high = (-(-(min(max(edge, 0), self.of) << KEY_BITS) // self.of) for edge in edges)
        return range(low, high)

    def is_efficient(self, index: SchemeIndex) -> bool:
        """Whether its files hold no other part's tracks."""
        return index.parts % self.of == 0


class LastPart(Part):
    """Part 0, under the name that those who count from 1 give it."""

    def __str__(self) -> str:
        return f"{self.of}/{self.of}"


WHOLE = Part(0, 1)
