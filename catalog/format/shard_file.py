"""The container of shards and tiers: named arrays in one file, laid out to be memory-mapped.

The file is 8 magic bytes, a little-endian uint32 length, that many bytes of JSON which give each
array's type, shape and offset, and then the arrays, each on a 64-byte boundary.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from earmark.schemas.errors import DamagedCatalogError, StoreError
from earmark.storage.mapping import map_file, request_pages

MAGIC = b"EARMARK1"
_ALIGNMENT = 64
_PREAMBLE = len(MAGIC) + 4
_READ_ON_OPENING = ("track_keys", "track_starts")


def _aligned(offset: int) -> int:
    return -(-offset // _ALIGNMENT) * _ALIGNMENT


def write_arrays(path: Path, arrays: Mapping[str, NDArray[Any]]) -> None:
    layout, offset = {}, 0
    for name, array in arrays.items():
        layout[name] = {"type": array.dtype.str, "shape": array.shape, "offset": offset}
        offset = _aligned(offset + array.nbytes)
    header = json.dumps(layout).encode()
    with path.open("wb") as file:
        file.write(MAGIC + len(header).to_bytes(4, "little") + header)
        for array in arrays.values():
            file.write(bytes(_aligned(file.tell()) - file.tell()))
            file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def map_arrays(path: Path) -> dict[str, NDArray[Any]]:
    """Read-only views of the file, which stay valid after it is deleted."""
    try:
        mapped = map_file(path)
        if mapped[: len(MAGIC)].tobytes() != MAGIC:
            raise ValueError("it does not start as a shard does")
        end = _PREAMBLE + int.from_bytes(mapped[len(MAGIC) : _PREAMBLE].tobytes(), "little")
        arrays = {
            name: np.frombuffer(
                mapped, place["type"], math.prod(place["shape"]), _aligned(end) + place["offset"]
            ).reshape(place["shape"])
            for name, place in json.loads(mapped[_PREAMBLE:end].tobytes()).items()
        }
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise DamagedCatalogError(f"{path}: unreadable shard: {error}") from None
    except OSError as error:
        raise StoreError(f"{path}: cannot map: {error.strerror}") from error
    for name in arrays.keys() & _READ_ON_OPENING:
        request_pages(arrays[name])
    return arrays
