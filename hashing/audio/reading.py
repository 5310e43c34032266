"""Decoding a source by its plan, as one stream of events that accounts for every byte.

Three consumers take these events: `reader` for ingest, `upload` for queries, and the monitor.
"""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from functools import cache, partial
from itertools import count
from typing import NamedTuple, TypeAlias

import numpy as np

from earmark.hashing.audio import plan
from earmark.hashing.audio.decoders import ffmpeg
from earmark.hashing.audio.decoders.decoder import (
    LIBSNDFILE_FORMATS,
    Decoder,
    LibsndfileDecoder,
    Pcm,
    open_plain_wav,
)
from earmark.hashing.audio.decoders.ffmpeg import Clock, FFmpegDecoder
from earmark.hashing.audio.events import (
    Gap,
    NoSound,
    Samples,
    SoundFormat,
    UndecodableError,
    Unread,
    Why,
)
from earmark.hashing.audio.formats import regions, search
from earmark.hashing.audio.formats.demuxer import Demuxer
from earmark.hashing.audio.formats.search import ARCHIVES
from earmark.hashing.audio.formats.tags import find_stray, start_of_last_tags
from earmark.hashing.audio.plan import Attachment, Lineup
from earmark.hashing.audio.samples import Downmixer
from earmark.hashing.audio.source import Allowance, ByteSource, has_hole, read_at

_MAX_FAILED_FILES = 20
_MAX_FILES = 10_000
# A piece from the middle of a stream starts with the rest of a frame, a page or a block.
_TORN_BYTES = {"dts": 1 << 15, "flac": 1 << 16, "ogg": 1 << 17, "wv": 1 << 19}
_INDEX_SHARE = 0.02
"""What may follow the last packet of a file whose size is not stated, or wrongly."""
# A gap is filled only as far as the bytes read could account for it. A wild timestamp would
# otherwise turn a small file into days of silence.
_FREE_GAP_SECONDS, _FREE_PAUSE_SECONDS = 60, 600
_LEAST_BYTES_A_SECOND = 500
_SHORTFALL_SECONDS = 0.5
_AUDIBLE = 1e-3
"""60 dB below full scale, which is above the dither of an unused channel."""


class Streams(NamedTuple):
    """A file has several audio streams. They are numbered from 1, and on through joined files."""

    chosen: int
    """The one whose samples follow."""
    others: dict[int, regions.Region]
    """For `read_stream`."""


class Archive(NamedTuple):
    """The rest of the source starts with one."""

    region: regions.Region


Event: TypeAlias = SoundFormat | Samples | Gap | Unread | Streams | Attachment | Archive | NoSound


def read_source(source: ByteSource, allowance: Allowance) -> Generator[Event, None, None]:
    """One sound: the best audio stream of each file in the source, end to end."""
    return _SoundReader(source, allowance).every_file()


def read_stream(
    source: ByteSource, region: regions.Region, allowance: Allowance
) -> Generator[Event, None, None]:
    """One of the other streams that `read_source` has named."""
    return _SoundReader(source, allowance).one_stream(region)


class _Outcome(NamedTuple):
    """Of decoding one region, or all of a file's."""

    was_heard: bool = False
    failure: str | None = None
    cut_short: Unread | None = None
    """Not yet reported, because the rest of the file may still turn up."""
    read_to: int = 0
    judged_by_size: bool = False
    is_mute_video: bool = False


class _SoundReader:
    def __init__(self, source: ByteSource, allowance: Allowance) -> None:
        self._source, self._allowance = source, allowance
        self._mixdown = _Mixdown(allowance)
        self._stream_count = 0

    def one_stream(self, region: regions.Region) -> Generator[Event, None, None]:
        outcome = yield from self._region(region, Clock())
        yield from filter(None, [outcome.cut_short])
        yield from self._mixdown.finish()
        if not outcome.was_heard:
            yield NoSound(str(outcome.failure))

    def every_file(self) -> Generator[Event, None, None]:
        source, mixdown = self._source, self._mixdown
        region = search.first_region(source)
        clock = Clock(0.0 if region and region.missing_bytes and region.headless else None)
        claimed_to, slack, failures, is_mute = 0, regions.SLACK_BYTES, 0, False
        cause: str | None = None
        cut_short: Unread | None = None
        for _ in count() if self._allowance.limits.max_seconds is None else range(_MAX_FILES):
            if region is None or region.demuxer in ARCHIVES or failures == _MAX_FAILED_FILES:
                break
            file = plan.plan_file(source, region, self._allowance)
            outcome = yield from self._file(region, file, clock)
            end, next_slack = _end_of(region, file.extent, outcome)
            if is_claimed := outcome.was_heard or outcome.is_mute_video:
                torn = _TORN_BYTES.get(region.demuxer, regions.HOLE_BYTES) if region.headless else 0
                yield from self._unclaimed(claimed_to, region.start, max(slack, torn), cause)
                claimed_to, slack, failures, cause = end or 0, next_slack, 0, None
                cut_short, is_mute = outcome.cut_short, is_mute or outcome.is_mute_video
            else:
                failures, cause = failures + 1, cause or outcome.failure
            following = plan.next_file(source, region, end, was_heard=is_claimed)
            goes_on = following and following.headless and following.demuxer == region.demuxer
            if cut_short and not goes_on:
                yield cut_short
                cut_short = None
            if following and following.headless and not mixdown.seconds:
                clock = Clock(0.0)
            elif not (goes_on and following and following.start != end):
                clock = Clock()
            region = following
        yield from filter(None, [cut_short])
        archive = region if region and region.demuxer in ARCHIVES else None
        if mixdown.seconds or archive or is_mute:
            end = archive.start if archive else start_of_last_tags(source)
            yield from self._unclaimed(claimed_to, end, slack, cause)
        yield from mixdown.finish()
        if archive:
            yield Archive(archive)
        if not mixdown.seconds:
            seen = "no audio stream" if is_mute else "an archive, not audio" if archive else None
            yield NoSound(cause or seen or search.why_not_audio(source), is_mute)

    def _unclaimed(self, start: int, end: int, slack: int, cause: str | None) -> Iterator[Unread]:
        if self._source.size is None:
            yield from [Unread(Why.LEFT_OUT, cause)] if cause else ()
        elif end - start > slack and find_stray(self._source, start, end, slack):
            yield Unread(Why.UNCLAIMED, start, end, cause or "not known audio")

    def _file(
        self, start: regions.Region, file: plan.FilePlan, clock: Clock
    ) -> Generator[Event, None, _Outcome]:
        mixdown, extent, streams_before = self._mixdown, file.extent, self._stream_count
        seconds_before, lost_before = mixdown.seconds, mixdown.filled_seconds
        whole = outcome = _Outcome()
        for number, group in enumerate(file.groups):
            yield from filter(None, [outcome.cut_short])
            lineup = plan.line_up(self._source, group)
            yield from lineup.attachments
            region = yield from self._choose(lineup)
            outcome = yield from self._region(region, Clock() if number else clock, lineup.opened)
            if outcome.was_heard or not whole.was_heard:
                whole = outcome
            is_mute = lineup.has_only_pictures
            if is_mute and (end := plan.end_of_video(self._source, region, extent)):
                whole = outcome._replace(is_mute_video=True, read_to=end)
            if len(file.groups) > 1 and not outcome.was_heard:
                yield Unread(Why.STREAM, region.start, outcome.failure)
        yield from filter(None, [file.doubt])
        yield from file.hidden_files(self._source)
        cut_short, lost = outcome.cut_short, mixdown.filled_seconds - lost_before
        has_streams = self._stream_count > streams_before
        is_late = clock.late_seconds > _SHORTFALL_SECONDS
        by_size = whole.judged_by_size or has_streams or start.demuxer == "avi" or is_late
        if extent and extent.is_cut_short and by_size:
            cut_short = cut_short or Unread(Why.CUT_SHORT)
        if extent and (heard := mixdown.seconds - seconds_before - lost) > 0:
            # Stray bytes that took the place of sound have been reported as a gap.
            explained = 2 * lost * (extent.end - start.start - extent.stray) / heard
            if extent.stray > regions.HOLE_BYTES + explained:
                yield Unread(Why.BETWEEN_FRAMES, extent.stray)
        return whole._replace(cut_short=cut_short)

    def _choose(self, lineup: Lineup) -> Generator[Streams, None, regions.Region]:
        """A broadcast master has a stream for each channel, and the first may be unused."""
        streams = lineup.streams
        if len(streams) == 1:
            return streams[0]
        ranked = sorted(range(len(streams)), key=lambda index: index != lineup.best)
        tried = ranked[: self._allowance.limits.max_streams]
        chosen = next((n for n in tried if self._is_audible(streams[n], len(tried))), lineup.best)
        numbered = dict(enumerate(streams, first := self._stream_count + 1))
        self._stream_count += len(streams)
        del numbered[first + chosen]
        yield Streams(first + chosen, numbered)
        return streams[chosen]

    def _is_audible(self, region: regions.Region, sharers: int) -> bool:
        """Decodes up to the first sound, within its share of the limit on length."""
        seconds = 0.0
        with suppress(UndecodableError), closing(self._ffmpeg(region, Clock())) as decoder:
            for event in decoder.events():
                if isinstance(event, Pcm):
                    if any(np.ptp(channel) > 2 * _AUDIBLE for channel in event.channels):
                        return True
                    seconds += len(event.channels[0]) / event.rate
                    if not self._allowance.has_seconds(seconds * sharers):
                        break
        return False

    def _region(
        self, region: regions.Region, clock: Clock, opened: Demuxer | None = None
    ) -> Generator[Event, None, _Outcome]:
        """Each decoder takes over, at the same sample, from one that could not go on."""
        mixdown, outcome, done = self._mixdown, _Outcome(), 0
        before, clock_before = mixdown.seconds + mixdown.skipped_seconds, clock.next_seconds
        for open_decoder, is_second_opinion in self._decoders(region, clock, opened):
            if outcome.was_heard and not is_second_opinion:
                continue
            is_whole = outcome.was_heard and not outcome.cut_short
            if is_whole and plan.opens(self._source, region.limit or 0):
                break
            clock.next_seconds, done_before = 0.0 if region.starts_damaged else clock_before, done
            try:
                with closing(open_decoder()) as decoder:
                    is_guess = decoder.judged_by_size and region.demuxer == "avi"
                    stated = 0 if is_guess else decoder.stated_seconds or 0
                    least = max(region.least_seconds, stated)
                    if not done:
                        self._allowance.check_seconds(least - plan.ENCODER_PADDING_SECONDS)
                    for event in _after(decoder.events(), done):
                        done += len(event.channels[0]) if isinstance(event, Pcm) else 0
                        yield from mixdown.add(event, decoder)
                    if not done:
                        raise UndecodableError(f"no {decoder.codec} audio in it could be decoded")
                    seconds = mixdown.seconds + mixdown.skipped_seconds - before
                    cut_short = self._shortfall(region, decoder, seconds)
                    outcome = _Outcome(
                        True, None, cut_short, decoder.read_to, decoder.judged_by_size
                    )
            except ffmpeg.FallBackError:
                continue
            except UndecodableError as error:
                outcome = _Outcome(done > 0, outcome.failure or str(error))
                if done:
                    yield Unread(Why.STOPPED, mixdown.seconds, error)
            if is_second_opinion and done > done_before:
                yield Unread(Why.DISPUTED, region.limit)
        return outcome

    def _shortfall(self, region: regions.Region, decoder: Decoder, seconds: float) -> Unread | None:
        stated = decoder.stated_seconds or 0
        if stated <= seconds + _SHORTFALL_SECONDS:
            return None
        is_late = stated <= seconds + decoder.late_seconds() + _SHORTFALL_SECONDS
        may_be_whole = is_late or decoder.judged_by_size
        if may_be_whole and not has_hole(self._source, region.start, region.limit or 0):
            return None
        return Unread(Why.SHORT_OF_TIME, seconds, stated)

    def _decoders(
        self, region: regions.Region, clock: Clock, opened: Demuxer | None
    ) -> Iterator[tuple[Callable[[], Decoder], bool]]:
        """In the order to try them, and whether each is a second opinion on where the file ends."""
        source, is_file = self._source, region.limit is not None
        if region.uniform and ffmpeg.suits_fast_decoder(region) and clock.next_seconds is None:
            yield partial(ffmpeg.FastDecoder, source, region, region.uniform), False

        def preferred() -> Decoder:
            if region.demuxer == "wav" and is_file:
                if plain := open_plain_wav(region.of(source), region):
                    return plain
                if read_at(source, region.start, 4) == b"RIFX":
                    return LibsndfileDecoder(region.of(source), region)
            return self._ffmpeg(region, clock, opened)

        yield preferred, False
        if region.demuxer in LIBSNDFILE_FORMATS and is_file and not region.headless:
            yield partial(LibsndfileDecoder, region.of(source), region), False
        if region.limit_is_guess:  # Our parsing may add to what FFmpeg reads, but not take away.
            yield partial(self._ffmpeg, replace(region, limit=source.size), clock), True

    def _ffmpeg(
        self, region: regions.Region, clock: Clock, opened: Demuxer | None = None
    ) -> Decoder:
        source = self._source
        is_intact = cache(partial(plan.is_intact, source, region))
        return FFmpegDecoder(source, opened or Demuxer(source, region), clock, is_intact)


class _Mixdown:
    """Mixes what the decoders give to mono, and settles the length of the gaps between."""

    def __init__(self, allowance: Allowance) -> None:
        self._allowance = allowance
        self._mixer: Downmixer | None = None
        self._format = (0, 0)
        self._gap: Gap | None = None
        self.seconds = self.filled_seconds = 0.0
        """All of the sound so far, and how much of that is gaps."""
        self.skipped_seconds = 0.0
        """Pauses that were too long to fill."""

    def add(self, event: Pcm | Gap, decoder: Decoder) -> Iterator[Event]:
        if isinstance(event, Gap):
            held = self._gap or Gap(0.0, is_pause=True)
            self._gap = Gap(held.seconds + event.seconds, held.is_pause and event.is_pause)
            return
        channels, rate = event
        if self._mixer is None:
            yield SoundFormat(decoder.codec, rate, len(channels), decoder.tags)
        if self._mixer is None or self._gap or self._format != (rate, len(channels)):
            self._mixer, self._format = Downmixer(rate), (rate, len(channels))
        if gap := self._gap:
            self._gap = None
            yield self._settled(gap, rate, decoder.offset)
        self._advance(len(channels[0]) / rate)
        yield Samples(self._mixer.mix(channels), rate)

    def finish(self) -> Iterator[Unread]:
        if self._gap and self.seconds:
            yield Unread(Why.DAMAGED_END, self.seconds)

    def _settled(self, gap: Gap, rate: int, bytes_read: int) -> Gap | Unread:
        free = _FREE_PAUSE_SECONDS if gap.is_pause else _FREE_GAP_SECONDS
        plausible = free + bytes_read / _LEAST_BYTES_A_SECOND - self.filled_seconds
        start, seconds = self.seconds, round(gap.seconds * rate) / rate
        if not 0 < seconds <= plausible:
            self.skipped_seconds += gap.seconds * gap.is_pause
            return Unread(Why.LONG_PAUSE if gap.is_pause else Why.DAMAGED_AT, start)
        self.filled_seconds += seconds
        self._advance(seconds)
        return Gap(seconds, gap.is_pause, start, rate)

    def _advance(self, seconds: float) -> None:
        self.seconds += seconds
        self._allowance.spend_seconds(seconds)


def _end_of(
    region: regions.Region, extent: regions.Extent | None, outcome: _Outcome
) -> tuple[int | None, int]:
    """Where a file ends, and how many stray bytes after that may still be its own."""
    read_to = outcome.read_to
    if extent is None:
        return read_to or None, regions.SLACK_BYTES
    if extent.end <= region.start and (outcome.was_heard or outcome.is_mute_video):
        read_to = read_to or extent.limit
    has_size = region.demuxer == "au" and extent.end > region.start + regions.SLACK_BYTES
    # Some demuxers make packets of whatever follows.
    if read_to <= extent.end or has_size or region.demuxer in regions.BARE_FRAMES:
        return max(extent.end, 1), regions.SLACK_BYTES
    end = min(read_to, extent.limit)
    return end, regions.HOLE_BYTES + round(_INDEX_SHARE * (end - region.start))


def _after(events: Iterator[Pcm | Gap], samples: int) -> Iterator[Pcm | Gap]:
    """Without the first `samples`, which another decoder has given."""
    for event in events:
        if samples <= 0:
            yield event
        elif isinstance(event, Pcm):
            if samples < len(event.channels[0]):
                yield Pcm([channel[samples:] for channel in event.channels], event.rate)
            samples -= len(event.channels[0])
