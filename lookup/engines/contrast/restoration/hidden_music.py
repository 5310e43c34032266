"""The music that talk or noise hides in an upload, as the network predicts it, for keeping.

Under a loud voice the upload's own bits are those of the voice. Once its audio is gone, only this
prediction can tell which track was behind it.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.blas import one_blas_thread
from earmark.hashing.schemes.contrast import Contrast
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.frames.codes import BITS, RMS, RMS_STEP, TOTAL, Words
from earmark.lookup.engines.contrast.frames.query import PLAIN, AudioQuery, SampleBlocks
from earmark.lookup.engines.contrast.restoration.network import BOTH, MUSIC
from earmark.lookup.engines.contrast.restoration.restored_query import Restoration, RestoredQuery
from earmark.lookup.engines.contrast.restoration.screening import is_surely_clear, may_hide_music
from earmark.schemas.fingerprint import Fingerprint, Floats

_BLOCK_SECONDS = 60
_CONTEXT_TICKS = 256
_FRAME_BYTES = BITS // 8


class HiddenMusic:
    """Listens to one sound, in bounded memory apart from what it predicts."""

    def __init__(self, scheme: Contrast) -> None:
        self._scheme, self._audio = scheme, AudioQuery(scheme)
        self._restoration = Restoration(self._audio)
        self._blocks = SampleBlocks(_BLOCK_SECONDS * scheme.sample_rate)
        self._frames, self._planes = [np.empty(0, np.int64)], [np.empty((0, RMS + 1), np.uint64)]

    def feed(self, samples: Floats) -> None:
        for block in self._blocks.feed(samples):
            self._listen(block, last=False)

    def finish(self, active: NDArray[np.bool_]) -> dict[int, Words]:
        """The planes of each passage, by its first frame. `active` is that of the heard frames."""
        self._listen(self._blocks.rest(), last=True)
        frames, planes = np.concatenate(self._frames), np.concatenate(self._planes)
        planes[~active[frames]] = 0
        cuts = np.flatnonzero(np.diff(frames) > 1) + 1
        return {
            int(numbers[0]): passage
            for numbers, passage in zip(np.split(frames, cuts), np.split(planes, cuts), strict=True)
            if np.count_nonzero(passage[:, TOTAL]) >= tuning.LEAST_FRAMES
        }

    @one_blas_thread()
    def _listen(self, samples: Floats, *, last: bool) -> None:
        audio, start = self._audio, self._audio.end
        audio.forget_before(start - _CONTEXT_TICKS)
        audio.feed(samples, last=last)
        if audio.end == start:
            return
        if audio.end * self._scheme.tick_seconds > tuning.SCREENED_SECONDS:
            suspect = may_hide_music(audio, start, audio.end)
        else:
            suspect = np.full(audio.end - start, not is_surely_clear(audio))
        self._restoration.advance(suspect)
        music, both = (RestoredQuery(self._restoration, head) for head in (MUSIC, BOTH))
        ticks = start + np.flatnonzero(suspect)
        if len(ticks) and len(both.where_new(ticks)) < tuning.MIN_UNEXPLAINED_TICKS:
            ticks = music.where_hidden(ticks, tuning.HIDDEN_WHEN_KEPT)
        else:  # Talk changes the heard bits, however well the network sees through it.
            ticks = music.where_hidden(ticks, (tuning.HIDDEN_WHEN_KEPT[0], 1))
        if len(ticks := ticks[ticks % self._scheme.frame_ticks == 0]):
            self._frames.append(ticks // self._scheme.frame_ticks)
            self._planes.append(music.codes(ticks, PLAIN).planes)


def packed(planes: Words) -> Fingerprint:
    """The frames of a `Span`. Only signs that the network is fairly sure of go into the index."""
    count = len(planes)
    bits = planes[:, :TOTAL].reshape(count, 3, 2).swapaxes(0, 1).tobytes()
    levels = np.pad(planes[:, RMS].clip(max=0xFFFF).astype("<u2"), (0, -count % 8)).tobytes()
    values = np.frombuffer(bits + levels, np.uint8).reshape(-1, _FRAME_BYTES)
    sure = planes[:, RMS] * RMS_STEP >= tuning.INDEXED_ODDS
    return Fingerprint(values, np.pad(sure, (0, len(values) - count)))


def unpacked(values: NDArray[np.uint8], count: int) -> Words:
    """Undoes `packed`, for a span of so many frames."""
    planes = np.zeros((count, RMS + 1), np.uint64)
    words = values[: 3 * count].view("<u8").reshape(3, count, 2)
    planes[:, :TOTAL] = words.swapaxes(0, 1).reshape(count, TOTAL)
    planes[:, RMS] = values[3 * count :].view("<u2").ravel()[:count]
    twos, fours = np.bitwise_count(words[1:]).sum(axis=2, dtype=np.int64)
    planes[:, TOTAL] = (BITS + 2 * twos + 4 * fours) * (planes[:, RMS] > 0)
    return planes
