"""What a decoder gives, and the two that do without FFmpeg.

Plain WAV is read directly, because FFmpeg takes longer to open one than a lookup may take in all.
So is big-endian WAV, whose samples FFmpeg takes for little-endian ones. libsndfile gets a try at
ordinary files that FFmpeg refuses. It is slower and reads no AAC.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import av
import numpy as np
from numpy.typing import NDArray

from earmark.hashing.audio.events import Gap, UndecodableError
from earmark.hashing.audio.formats import tags
from earmark.hashing.audio.formats.demuxer import View
from earmark.hashing.audio.formats.regions import Region
from earmark.hashing.audio.formats.wav import FLOATS, INTEGERS, Wav, parse
from earmark.hashing.audio.samples import MAX_CHANNELS, MAX_RATE, MIN_RATE, to_floats
from earmark.hashing.audio.source import ByteSource, read_at
from earmark.schemas.fingerprint import Floats

SAMPLES_A_BLOCK = 32_000
"""Few, since a large block costs more in fresh memory than it saves in calls."""
_SAMPLE_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}

# Given anything else, libsndfile looks for a Macintosh resource fork in another file.
LIBSNDFILE_FORMATS = ("ogg", "wav", "w64", "aiff", "caf", "au")
# By the order of bytes, the kind of number and the bytes of a sample.
_WAV_TYPES = {
    ("little", INTEGERS, 2): ("<i2", "pcm_s16le"),
    ("little", FLOATS, 4): ("<f4", "pcm_f32le"),
    ("big", INTEGERS, 1): ("u1", "pcm_u8"),
    ("big", INTEGERS, 2): (">i2", "pcm_s16be"),
    ("big", INTEGERS, 3): (">i4", "pcm_s24be"),
    ("big", INTEGERS, 4): (">i4", "pcm_s32be"),
    ("big", INTEGERS, 8): (">i8", "pcm_s64be"),
    ("big", FLOATS, 4): (">f4", "pcm_f32be"),
    ("big", FLOATS, 8): (">f8", "pcm_f64be"),
}
_INFO_NAMES = {
    b"IART": "artist",
    b"ICMT": "comment",
    b"ICOP": "copyright",
    b"ICRD": "date",
    b"IGNR": "genre",
    b"INAM": "title",
    b"IPRD": "album",
    b"IPRT": "track",
    b"ISFT": "encoder",
    b"ITRK": "track",
}
_PLAIN_CHUNKS = (b"fmt ", b"data", b"fact", b"PEAK", b"JUNK", b"PAD ")
_LONGEST_LIST = 1 << 14


class Pcm(NamedTuple):
    """Whole seconds of each channel, except before a gap, a change of format or the end."""

    channels: Sequence[Floats]
    rate: int


class Decoder(ABC):
    """Reads one audio stream of one region."""

    codec: str
    stated_seconds: float | None = None
    """The length that a header promises."""
    judged_by_size = False
    """Whether that length may be its picture's, or a guess, so that sizes must tell."""

    @abstractmethod
    def events(self) -> Iterator[Pcm | Gap]:
        """Raises `UndecodableError` where it cannot go on."""

    @abstractmethod
    def tags(self) -> dict[str, str]: ...

    @property
    def offset(self) -> int:
        """How far into the source it has got. Only one that can give gaps has to know."""
        return 0

    @property
    def read_to(self) -> int:
        """Where its last packet ended, once the events are exhausted, or 0 if that is unknown."""
        return 0

    def late_seconds(self) -> float:
        """How long after the file's start its sound began. A stated length may include that."""
        return 0.0

    def close(self) -> None:  # noqa: B027
        """Releases what it holds, if anything."""


def block_samples(rate: int, channels: int, most: int = SAMPLES_A_BLOCK) -> int:
    """Whole seconds, and at least one."""
    if not MIN_RATE <= rate <= MAX_RATE:
        raise UndecodableError(f"a sample rate of {rate} Hz, outside {MIN_RATE} to {MAX_RATE}")
    if not 0 < channels <= MAX_CHANNELS:
        raise UndecodableError(f"{channels} channels, where the limit is {MAX_CHANNELS}")
    return rate * max(most // (rate * channels), 1)


def split_channels(interleaved: NDArray[Any], channels: int) -> list[Floats]:
    return [to_floats(interleaved[channel::channels]) for channel in range(channels)]


def to_pcm(frame: av.AudioFrame) -> Pcm:
    sample_type = _SAMPLE_TYPES[frame.format.name.removesuffix("p")]
    count, channels = frame.samples, frame.layout.nb_channels
    buffers: Sequence[Any] = frame.planes  # PyAV's stubs do not say that these are buffers
    if frame.format.is_planar:
        planes = [np.frombuffer(plane, sample_type, count) for plane in buffers]
        return Pcm([to_floats(plane) for plane in planes], frame.sample_rate)
    interleaved = np.frombuffer(buffers[0], sample_type, count * channels)
    return Pcm(split_channels(interleaved, channels), frame.sample_rate)


class PlainWavDecoder(Decoder):
    def __init__(self, source: ByteSource, wav: Wav, data: range, found: dict[str, str]) -> None:
        self._source, self._wav, self._data = source, wav, data
        self._type, self.codec = _WAV_TYPES[wav.order, wav.kind, wav.sample_bytes]
        self._block_bytes = block_samples(wav.rate, wav.channels) * wav.frame_bytes
        self._found = found
        self.stated_seconds = len(data) / wav.frame_bytes / wav.rate

    def tags(self) -> dict[str, str]:
        return tags.normalise([tags.from_latin1(self._found)])

    def events(self) -> Iterator[Pcm | Gap]:
        wav = self._wav
        for offset in self._data[:: self._block_bytes]:
            data = read_at(self._source, offset, min(self._block_bytes, self._data.stop - offset))
            if count := len(data) // wav.frame_bytes * wav.channels:
                if wav.sample_bytes == 3:
                    triples = np.frombuffer(data, np.uint8, 3 * count).reshape(count, 3)
                    data = np.pad(triples, ((0, 0), (0, 1))).tobytes()
                samples = np.frombuffer(data, self._type, count)
                yield Pcm(split_channels(samples, wav.channels), wav.rate)


def open_plain_wav(source: ByteSource, region: Region) -> PlainWavDecoder | None:
    """None for what FFmpeg reads better: rarer kinds of sample, and chunks that may hold tags."""
    wav = parse(source, region.start)
    if not (wav and wav.is_linear and (wav.order, wav.kind, wav.sample_bytes) in _WAV_TYPES):
        return None
    found: dict[str, str] = {}
    is_plain = wav.bits == 8 * wav.sample_bytes
    for name, body in wav.chunks:
        if name == b"LIST" and len(body) <= _LONGEST_LIST:
            is_plain &= _read_info(read_at(source, body.start, len(body)), wav, found)
        else:
            is_plain &= name in _PLAIN_CHUNKS
    size = source.size or 0
    data = range(wav.data.start, size if region.ignore_length else min(wav.data.stop, size))
    return PlainWavDecoder(source, wav, data, found) if is_plain or wav.order == "big" else None


def _read_info(data: bytes, wav: Wav, found: dict[str, str]) -> bool:
    """Add the tags of a LIST chunk, and say whether that was all it held."""
    at = 4
    while name := _INFO_NAMES.get(data[at : at + 4]):
        size = int.from_bytes(data[at + 4 : at + 8], wav.order)
        found[name] = data[at + 8 : at + 8 + size].partition(b"\0")[0].decode("latin-1")
        at += 8 + size + size % 2
    return data.startswith(b"INFO") and at >= len(data)


class LibsndfileDecoder(Decoder):
    def __init__(self, source: ByteSource, region: Region) -> None:
        import soundfile

        self._view = View(source, region.start)
        self._errors = soundfile.LibsndfileError
        try:
            self._file = soundfile.SoundFile(self._view, "r")
        except self._errors as error:
            raise UndecodableError(error.error_string) from error
        finally:
            self._view.check()
        self.codec = self._file.subtype.lower()
        if self._file.frames < 1 << 62:
            self.stated_seconds = self._file.frames / self._file.samplerate

    def close(self) -> None:
        self._file.close()

    def tags(self) -> dict[str, str]:
        return tags.normalise([self._file.copy_metadata()])

    @property
    def read_to(self) -> int:
        return self._view.offset

    def events(self) -> Iterator[Pcm | Gap]:
        rate = self._file.samplerate
        size = block_samples(rate, self._file.channels)
        while True:
            try:
                block = self._file.read(size, "float32", always_2d=True)
            except self._errors as error:
                raise UndecodableError(error.error_string) from error
            finally:
                self._view.check()
            if not len(block):
                return
            yield Pcm(split_channels(block.ravel(), block.shape[1]), rate)
