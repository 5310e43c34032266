"""Making a snapshot ready in a worker, so that no request waits for the disk or the compiler."""

import gc
import sys

import numpy as np

from earmark.hashing import precompile
from earmark.lookup.searcher import Catalog

_SECONDS = 4
_rehearsed: set[str] = set()


def warm_up(catalog: Catalog) -> None:
    """Reads the index into memory and loads the compiled code."""
    if catalog.scheme.name not in _rehearsed:
        rate = catalog.scheme.sample_rate
        noise = np.random.default_rng(0).uniform(-0.5, 0.5, _SECONDS * rate).astype(np.float32)
        catalog.identify(noise, sample_rate=rate)
        # That has imported every module of the search, but reached only the loops of a miss.
        for loop, types in precompile.listed(set(sys.modules)):
            precompile.load(loop, types)
        gc.freeze()  # A full collection would walk the compiler's objects for a tenth of a second.
        _rehearsed.add(catalog.scheme.name)
    catalog.warm()
