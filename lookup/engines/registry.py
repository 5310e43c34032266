"""The search engine for a scheme."""

from __future__ import annotations

from earmark.catalog.open_index import OpenIndex
from earmark.hashing.schemes.contrast import Contrast
from earmark.hashing.schemes.protocol import Scheme
from earmark.lookup.engines.contrast.engine import ContrastEngine
from earmark.lookup.engines.protocol import Engine


def open_engine(scheme: Scheme, index: OpenIndex) -> Engine:
    if isinstance(scheme, Contrast):
        return ContrastEngine(scheme, index)
    from earmark.lookup.engines.papers.engine import PaperEngine

    return PaperEngine(scheme, index)
