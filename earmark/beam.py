"""Earmark's transforms, for a Beam pipeline of your own."""

from earmark.pipelines.transforms import FingerprintAudio, MatchAudio, ReadTracks, WriteToCatalog

__all__ = ["FingerprintAudio", "MatchAudio", "ReadTracks", "WriteToCatalog"]
