"""Secret keys, and the pseudo-random numbers that keyed schemes draw from them.

Every draw comes from SHAKE-256, not from NumPy's generators, whose streams may change between
versions and would then change stored hashes.
"""

import hashlib
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from earmark.schemas.errors import InputError

MIN_KEY_BYTES = 8
MAX_KEY_BYTES = 65536
_PUBLIC_SECRET = b"earmark public key"


@dataclass(frozen=True)
class Key:
    """A secret that seeds a scheme. Its repr does not show it."""

    secret: bytes = field(repr=False)

    @classmethod
    def from_bytes(cls, content: bytes, name: str = "key") -> "Key":
        """The key in a key file's content. Line ends that editors add are not part of it."""
        secret = content.rstrip(b"\r\n")
        if not MIN_KEY_BYTES <= len(secret) <= MAX_KEY_BYTES:
            raise InputError(f"{name}: a key is {MIN_KEY_BYTES} to {MAX_KEY_BYTES} bytes long")
        return cls(secret)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Key":
        try:
            with Path(path).open("rb") as file:
                return cls.from_bytes(file.read(MAX_KEY_BYTES + 3), os.fspath(path))
        except OSError as error:
            raise InputError(f"{os.fspath(path)}: cannot read the key: {error.strerror}") from None

    @cached_property
    def id(self) -> str | None:
        """A digest that is safe to store, slow so as to hamper guessing; None if public."""
        if self.secret == _PUBLIC_SECRET:
            return None
        return hashlib.pbkdf2_hmac("sha256", self.secret, b"earmark key id", 100_000, 16).hex()

    def stream(self, label: str, size: int) -> bytes:
        """`size` bytes; each label gives an unrelated stream."""
        prefix = len(self.secret).to_bytes(4, "little")
        return hashlib.shake_256(prefix + self.secret + label.encode()).digest(size)

    def uniform(self, label: str, count: int) -> NDArray[np.float64]:
        """Draws from the open interval (0, 1)."""
        words = np.frombuffer(self.stream(label, 8 * count), "<u8")
        return ((words >> np.uint64(12)).astype(np.float64) + 0.5) / 2.0**52

    def normal(self, label: str, count: int) -> NDArray[np.float64]:
        radius, angle = self.uniform(label, 2 * count).reshape(count, 2).T
        return np.asarray(np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle))

    def permutation(self, label: str, count: int) -> NDArray[np.intp]:
        return np.argsort(self.uniform(label, count), kind="stable")


PUBLIC_KEY = Key(_PUBLIC_SECRET)
