"""Undamaged Ogg and MP3, decoded wholly inside FFmpeg.

Their frames are so short that handing each to Python adds a third to the cost of decoding. This
path gives the same samples as the repairing decoder, and falls back to it at any sign of damage.
"""

from __future__ import annotations

import gc
import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import av
from av.filter import Graph

from earmark.hashing.audio.decoders.decoder import Decoder, Pcm, block_samples, to_pcm
from earmark.hashing.audio.decoders.ffmpeg import read_tags, stated_by_frames
from earmark.hashing.audio.events import Gap
from earmark.hashing.audio.formats.regions import Region, Uniform
from earmark.hashing.audio.source import ByteSource, read_at

SIZES = range(1 << 15, 1 << 26)
"""In bytes. A smaller file is not worth the setting up, and a copy is held in memory."""
_DECODERS = {"vorbis": "vorbis", "opus": "opus", "mp3": "mp3float"}
_JITTER_SECONDS = 0.05
_FIRST_STEP_SAMPLES = 4096


class FallBackError(Exception):
    """The samples so far are valid, but the rest needs the repairing decoder."""


def suits(region: Region) -> bool:
    is_whole = not (region.start or region.headless or region.prefix)
    return is_whole and (region.limit or 0) in SIZES and hasattr(os, "memfd_create")


class FastDecoder(Decoder):
    def __init__(self, source: ByteSource, region: Region, uniform: Uniform) -> None:
        self._source, self._region, self._uniform = source, region, uniform
        self.codec, self.stated_seconds = uniform.codec, stated_by_frames(source, region)

    def tags(self) -> dict[str, str]:
        return read_tags(self._source, self._region)

    @property
    def offset(self) -> int:
        return 0

    def events(self) -> Iterator[Pcm | Gap]:
        region, (codec, rate, channels, seconds) = self._region, self._uniform
        size = block_samples(rate, max(channels, 2))
        data = read_at(self._source, 0, region.limit or 0)
        try:
            with _in_memory(data) as descriptor, _graph() as graph:
                del data
                frames = _decode(graph, descriptor, region.demuxer, _DECODERS[codec], size)
                yield from map(to_pcm, _without_gaps(frames, seconds))
        except (av.FFmpegError, OSError, ValueError) as error:
            raise FallBackError from error


@contextmanager
def _in_memory(data: bytes) -> Iterator[int]:
    """A filter cannot read from Python. With a copy it needs no path, and storage cannot fail."""
    with open(os.memfd_create("audio"), "w+b") as file:
        file.write(data)
        del data
        file.seek(0)
        yield file.fileno()


@contextmanager
def _graph() -> Iterator[Graph]:
    graph = Graph()
    graph.threads = 1
    try:
        yield graph
    finally:
        # A graph has no `close`, and it and its filters refer to each other. Left so, it would
        # keep the file's copy open until the next full collection, thousands of files later.
        for filters in gc.get_referents(graph):
            if isinstance(filters, dict | list):
                filters.clear()


def _decode(
    graph: Graph, descriptor: int, demuxer: str, codec: str, size: int
) -> Iterator[av.AudioFrame]:
    # The headers say all that the decoder needs, so FFmpeg need not decode some frames on trial.
    options = f"fd={descriptor}:protocol_whitelist=fd:codec_whitelist={codec}:probesize=32"
    movie = graph.add(
        "amovie", filename="fd:", format_name=demuxer, format_opts=options, dec_threads="1"
    )
    # In two steps, because seconds of small frames left waiting would each need fresh memory.
    gatherers = [graph.add("asetnsamples", n=str(n), pad="0") for n in (_FIRST_STEP_SAMPLES, size)]
    sink = graph.add("abuffersink")
    graph.link_nodes(movie, *gatherers, sink).configure()
    while True:
        try:
            frame = sink.pull()
        except EOFError:
            return
        if isinstance(frame, av.AudioFrame):
            yield frame


def _without_gaps(decoded: Iterator[av.AudioFrame], end: float | None) -> Iterator[av.AudioFrame]:
    """Falls back at a timestamp gap. Holds two frames, since a loss can show two frames late."""
    held: deque[av.AudioFrame] = deque()
    expected = 0.0
    for frame in decoded:
        if frame.time is None or (held and abs(frame.time - expected) > _JITTER_SECONDS):
            raise FallBackError
        if len(held) == 2:
            yield held.popleft()
        held.append(frame)
        expected = frame.time + frame.samples / frame.sample_rate
    if not held or (end is not None and abs(end - expected) > _JITTER_SECONDS):
        raise FallBackError
    yield from held
