"""Earmark's transforms, for a Beam pipeline of your own."""

from earmark.pipelines.transforms import (
    FingerprintAudio,
    MatchAudio,
    ReadTracks,
    RescanUploads,
    WriteToCatalog,
)

__all__ = ["FingerprintAudio", "MatchAudio", "ReadTracks", "RescanUploads", "WriteToCatalog"]
