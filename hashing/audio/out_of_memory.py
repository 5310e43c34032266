"""Telling a lack of memory from damage, so that it never silently shortens a track."""

import numpy as np

_SPARE_BYTES = 256 << 20


def raise_if_out_of_memory(error: Exception) -> None:
    """FFmpeg also reports ENOMEM for an absurd size in a damaged file, with memory to spare."""
    if isinstance(error, MemoryError):
        np.empty(_SPARE_BYTES, np.uint8)  # raises MemoryError only if memory really is short
