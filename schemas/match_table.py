"""The Arrow schema of what `match` writes: a row a match, or one for an upload that has none."""

import pyarrow as pa

_TEXT_MAP = pa.map_(pa.string(), pa.string())

MATCHES = pa.schema(
    {
        "query": pa.string(),
        "query_uri": pa.string(),
        "query_version": pa.string(),
        "query_seconds": pa.float64(),
        "query_metadata": _TEXT_MAP,
        "rank": pa.int32(),
        "track": pa.string(),
        "query_start": pa.float64(),
        "query_end": pa.float64(),
        "track_start": pa.float64(),
        "track_end": pa.float64(),
        "tempo": pa.float64(),
        "pitch_cents": pa.int32(),
        "confidence": pa.float64(),
        "score": pa.float64(),
        "track_seconds": pa.float64(),
        "metadata": _TEXT_MAP,
        "note": pa.string(),
        "warnings": pa.list_(pa.field("element", pa.string())),
        "error": pa.string(),
        "snapshot": pa.int64(),
        "scheme": pa.string(),
        "member": pa.string(),
        "stream": pa.int32(),
        "sound_seconds": pa.float64(),
        "incomplete": pa.bool_(),
        "decision": pa.string(),
        "reason": pa.string(),
        "reversed": pa.bool_(),
        "track_decision": pa.string(),
        "outdone_by": pa.string(),
    },
    metadata={"earmark.table": "matches", "earmark.format_version": "1"},
)
