"""The search engine for a scheme."""

from __future__ import annotations

from collections.abc import Sequence

from earmark.catalog.format.shard import Shard
from earmark.hashing.schemes.contrast import Contrast
from earmark.hashing.schemes.protocol import Scheme
from earmark.lookup.engines.contrast.engine import ContrastEngine
from earmark.lookup.engines.protocol import Engine


def open_engine(scheme: Scheme, shards: Sequence[Shard]) -> Engine:
    if isinstance(scheme, Contrast):
        return ContrastEngine(scheme, shards)
    from earmark.lookup.engines.papers.engine import PaperEngine

    return PaperEngine(scheme, shards)
