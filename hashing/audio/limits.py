"""How much of an upload or a recording is read before it is refused."""

from __future__ import annotations

from dataclasses import dataclass

from earmark.schemas.errors import AudioLimitError

_ROUNDING_SECONDS = 1e-6


@dataclass(frozen=True)
class Limits:
    """The most to read; more is an `AudioLimitError`. None is no limit.

    Args:
        max_bytes: The size of the encoded file.
        max_seconds: The length of the decoded audio, over all members and streams.
        max_members: The entries of all the archives in a query.
        max_depth: How many archives may lie inside each other.
        max_streams: The audio streams of one file in a query.
        max_expanded_bytes: All that a query's archives are expanded to. Whatever this is, they
            may expand to no more than 256 MiB plus 20 times the query's size.

    Example:
        >>> limits = earmark.Limits(max_seconds=600)
    """

    max_bytes: int | None = 64 << 30
    max_seconds: float | None = 48 * 3600
    max_members: int = 5000
    max_depth: int = 5
    max_streams: int = 64
    max_expanded_bytes: int = 16 << 30

    def check_size(self, name: str, size: int) -> None:
        if self.max_bytes is not None and size > self.max_bytes:
            raise AudioLimitError(name, f"larger than the limit of {self.max_bytes:,} bytes")


DEFAULT_LIMITS = Limits()
NO_LIMITS = Limits(None, None)


class Allowance:
    """What one source has used of its limits, over all its members and streams."""

    def __init__(self, name: str, limits: Limits) -> None:
        self.name, self.limits = name, limits
        self._seconds, self._members = 0.0, 0

    def has_seconds(self, seconds: float) -> bool:
        most = self.limits.max_seconds
        return most is None or self._seconds + seconds <= most + _ROUNDING_SECONDS

    def check_seconds(self, seconds: float) -> None:
        if not self.has_seconds(seconds):
            raise self.refusal(f"longer than the limit of {self.limits.max_seconds:g} seconds")

    def spend_seconds(self, seconds: float) -> None:
        self._seconds += seconds
        self.check_seconds(0)

    def spend_member(self) -> None:
        self._members += 1
        if self._members > (most := self.limits.max_members):
            raise self.refusal(f"more than the limit of {most:,} members")

    def refusal(self, cause: str) -> AudioLimitError:
        return AudioLimitError(self.name, cause)
