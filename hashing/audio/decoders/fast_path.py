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

from earmark.hashing.audio.decoders.pcm import block_samples
from earmark.hashing.audio.formats import mp3, ogg
from earmark.hashing.audio.formats.parts import Part
from earmark.hashing.audio.formats.tags import end_of_tags
from earmark.hashing.audio.source import Source, read_at

SIZES = range(1 << 15, 1 << 26)
"""In bytes. Opening a smaller file twice costs more than it saves, and a copy is held in memory."""
_CODECS = {"vorbis": "vorbis", "opus": "opus", "mp3": "mp3float"}
_JITTER_SECONDS = 0.05
_FIRST_STEP_SAMPLES = 4096


class FallBackError(Exception):
    """The frames so far are valid, but the rest needs the repairing decoder."""


def frames(source: Source, part: Part, stream: av.AudioStream) -> Iterator[av.AudioFrame]:
    """Frames of whole seconds, and a shorter last one. `stream` is the part's only audio."""
    codec = _CODECS.get(stream.codec_context.codec.canonical_name)
    whole_file = not (part.start or part.headless or part.prefix)
    suits = part.demuxer in ("mp3", "ogg") and whole_file and (source.size or 0) in SIZES
    if not (codec and suits and hasattr(os, "memfd_create")):
        raise FallBackError
    data = read_at(source, 0, source.size or 0)
    if part.demuxer == "mp3":
        end, count, rate = mp3.uniform_frames(data, end_of_tags(source, 0))
        if not count or end_of_tags(source, end) != len(data):
            raise FallBackError
        data, seconds = data[:end], None
    elif (granule := ogg.last_granule(data)) and (rate := stream.rate):
        seconds = granule / rate
    else:
        raise FallBackError
    size = block_samples(rate, max(stream.channels, 2), live=False)
    try:
        with _in_memory(data) as descriptor, _graph() as graph:
            del data
            yield from _without_gaps(_decode(graph, descriptor, part.demuxer, codec, size), seconds)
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
