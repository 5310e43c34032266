"""A network that predicts, from a damaged query, the log-odds of each bit that a catalog holds.

It is written once, for NumPy and for training's tensors. Its maps are (clips, rows, bands,
channels), and one of their rows is two ticks.

It gives each feature a gain and an offset, and each moment a certainty, and the scheme's own
projection makes frames of those. So stored frames do not change, and it serves every catalog and
key. Where there is talk over music, a catalog may hold the music, the talk or both, and it predicts
all three. Singing counts as music.

It has 266,000 weights, and takes about 40 million multiply-adds for a second of audio. It runs in
Numba, since an inference runtime gained too little to be worth a dependency.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled, has_feature
from earmark.hashing.schemes.contrast import Contrast
from earmark.hashing.schemes.contrast.features import mean_over_ticks
from earmark.lookup.engines.contrast import query, tuning
from earmark.lookup.engines.contrast.codes import BITS, Codes, encode, joined
from earmark.lookup.engines.contrast.scoring import expected_similarity
from earmark.schemas.fingerprint import Floats

BANDS, BANKS, ROW_TICKS = 130, 2, 2
MUSIC, BOTH, TALK = HEADS = range(3)
"""Where there is talk over music, a catalog may hold either or both. It predicts all three."""
TICK_MULTIPLE = 2 * ROW_TICKS

_PLANES = 4
_LEVEL_TICKS, _STEADY_TICKS = 95, 47
_FINE, _COARSE, _WIDE, _NARROW = 16, 32, 128, 4

_LANES = 16
_CELLS = 11 if has_feature("avx512f") else 6
"""The sums of so many fit the registers, and both numbers divide the bands with little waste."""
_FLOAT_BYTES = 4

SHIPPED = Path(__file__).with_name("weights.npz")
_KEPT_BYTES = 40 << 20

_MOST_PIECE_TICKS = 640
_CONTEXT_TICKS = 32
_PATCH_TICKS = 9


class Layer(NamedTuple):
    inputs: int
    outputs: int
    taps: tuple[int, int] = (1, 1)
    """In rows and in bands, as is `dilation`."""
    dilation: tuple[int, int] = (1, 1)
    rectified: bool = True
    """Whether negative inputs count as 0."""

    @property
    def residual(self) -> bool:
        """Whether its inputs are added to its outputs."""
        return self.rectified and self.inputs == self.outputs


LAYERS = {
    "stem": Layer(ROW_TICKS * BANKS * _PLANES, _FINE, (3, 3), rectified=False),
    "fine_in": Layer(_FINE, _FINE, (3, 3)),
    "down": Layer(4 * _FINE, _COARSE),
    "coarse_1": Layer(_COARSE, _COARSE, (3, 3)),
    "coarse_2": Layer(_COARSE, _COARSE, (3, 3), (2, 3)),
    "squeeze": Layer(_COARSE, _NARROW),
    "gather": Layer(BANDS // 2 * _NARROW, _WIDE, rectified=False),
    "wide_1": Layer(_WIDE, _WIDE, (3, 1)),
    "wide_2": Layer(_WIDE, _WIDE, (3, 1), (3, 1)),
    "wide_3": Layer(_WIDE, _WIDE, (3, 1), (7, 1)),
    "scatter": Layer(_WIDE, BANDS // 2 * _NARROW),
    "expand": Layer(_NARROW, _COARSE, rectified=False),
    "coarse_3": Layer(_COARSE, _COARSE, (3, 3), (1, 7)),
    "coarse_4": Layer(_COARSE, _COARSE, (3, 3), (4, 1)),
    "up": Layer(_COARSE, 4 * _FINE),
    "fine_out": Layer(_FINE, _FINE, (3, 3)),
    "corrections": Layer(_FINE, 2 * len(HEADS) * BANKS, rectified=False),
    "certainty": Layer(_WIDE, len(HEADS)),
}
SHAPES = {
    "band_bias": (BANDS, _FINE),
    **{name: (*one.taps, one.inputs, one.outputs) for name, one in LAYERS.items()},
    **{f"{name}_bias": (one.outputs,) for name, one in LAYERS.items()},
}


class Convolve(Protocol):
    def __call__(self, maps: Any, kernel: Any, bias: Any, layer: Layer, /) -> Any:
        """Zero beyond the edges, so that rows and bands keep their number."""


def inputs(scheme: Contrast, banks: Sequence[Floats]) -> tuple[Floats, Floats]:
    """From each bank's amplitudes: the features (ticks, bands, banks), and one clip's map."""
    ticks = len(banks[0])
    padded = -(-ticks // TICK_MULTIPLE) * TICK_MULTIPLE
    planes = np.zeros((BANKS, _PLANES, padded, BANDS), np.float32)
    level = np.abs(mean_over_ticks(banks[0].mean(axis=1, keepdims=True), _LEVEL_TICKS)) + 1e-12
    for amplitudes, bank in zip(banks, planes[:, :, :ticks], strict=True):
        contrast = scheme.contrast(amplitudes)
        loudness = np.log(amplitudes / level + np.float32(2e-3))
        bank[0] = scheme.features(contrast)
        bank[1] = np.log(contrast + np.float32(0.1))
        bank[2] = loudness / 2 + np.float32(0.5)
        bank[3] = (loudness - mean_over_ticks(loudness, _STEADY_TICKS)) * np.float32(0.7)
    features = np.ascontiguousarray(planes[:, 0, :ticks].transpose(1, 2, 0))
    planes[:, 0] *= 5  # To about the spread of the others.
    by_row = planes.reshape(BANKS * _PLANES, -1, ROW_TICKS, BANDS).transpose(1, 3, 2, 0)
    return features, by_row.reshape(-1, BANDS, LAYERS["stem"].inputs)


def forward(maps: Any, weights: Mapping[str, Any], convolve: Convolve) -> tuple[Any, Any]:
    """The corrections (clips, rows, bands, 2, heads, banks) and (clips, rows / 2, heads).

    A feature f becomes exp(c) (f (1 + tanh a) + b), for the two corrections a and b of its cell
    and the certainty c of its moment. Projected as frames are, these are the bits' log-odds.
    """

    def layers(values: Any, *names: str) -> Any:
        for name in names:
            values = convolve(values, weights[name], weights[f"{name}_bias"], LAYERS[name])
        return values

    clips, rows = maps.shape[:2]
    half = clips, rows // 2, BANDS // 2
    fine = layers(layers(maps, "stem") + weights["band_bias"], "fine_in")
    squares = fine.reshape(clips, rows // 2, 2, BANDS // 2, -1).swapaxes(2, 3).reshape(*half, -1)
    coarse = layers(squares, "down", "coarse_1", "coarse_2")
    # One path sees all bands at once, as it takes to tell a voice's harmonics from a chord's.
    wide = layers(coarse, "squeeze").reshape(clips, rows // 2, 1, -1)
    wide = layers(wide, "gather", "wide_1", "wide_2", "wide_3")
    coarse = coarse + layers(layers(wide, "scatter").reshape(*half, -1), "expand")
    squares = layers(coarse, "coarse_3", "coarse_4", "up").reshape(*half, 2, -1).swapaxes(2, 3)
    fine = (fine.reshape(squares.shape) + squares).reshape(fine.shape)
    corrections = layers(fine, "fine_out", "corrections")
    return (
        corrections.reshape(clips, rows, BANDS, 2, len(HEADS), BANKS),
        layers(wide, "certainty").reshape(clips, rows // 2, len(HEADS)),
    )


def padded(weights: Floats) -> Floats:
    """A kernel or its bias, with zeros for as many more outputs as `convolve` needs."""
    return np.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, -weights.shape[-1] % _LANES)])


def convolve(maps: Floats, kernel: Floats, bias: Floats, layer: Layer) -> Floats:
    """For one clip, with `padded` weights."""
    clip, (row_step, band_step) = maps[0], layer.dilation
    if clip.shape[1] == 1:  # Tiles lie along a row, so make the one column a row.
        clip, kernel, row_step, band_step = clip.swapaxes(0, 1), kernel.swapaxes(0, 1), 1, row_step
    clip, kernel = np.ascontiguousarray(clip), np.ascontiguousarray(kernel)
    out = _convolved(clip, kernel, bias, row_step, band_step, layer.rectified, layer.residual)
    return out[..., : layer.outputs].reshape(*maps.shape[:-1], -1)


@intrinsic
def _tile(
    typing_context: Any,
    source: Any,
    cell_bytes: Any,
    offsets: Any,
    count: Any,
    weights: Any,
    bias: Any,
    target: Any,
    output_bytes: Any,
) -> Any:
    """16 outputs of some neighbouring cells, summed in registers, as Numba would not.

    All arrays are given by address. `offsets` leads from a cell to each of its `count` inputs.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, cell_bytes, offsets, count, weights, bias, target, output_bytes = arguments
        lanes, word = ir.VectorType(ir.FloatType(), _LANES), ir.IntType(64)
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None)

        def at(start: Any, index: Any, step: Any, kind: Any) -> Any:
            return builder.inttoptr(builder.add(start, builder.mul(index, step)), kind.as_pointer())

        start = builder.load(at(bias, word(0), word(0), lanes), align=_FLOAT_BYTES)
        sums = [cgutils.alloca_once_value(builder, start) for _ in range(_CELLS)]
        with cgutils.for_range(builder, count) as loop:
            weight = builder.load(at(weights, loop.index, output_bytes, lanes), align=_FLOAT_BYTES)
            first = builder.add(source, builder.load(at(offsets, loop.index, word(8), word)))
            for cell, total in enumerate(sums):
                value = builder.load(at(first, word(cell), cell_bytes, ir.FloatType()))
                spread = builder.insert_element(start, value, ir.IntType(32)(0))
                spread = builder.shuffle_vector(spread, spread, first_lane)
                product = builder.fmul(spread, weight, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for cell, total in enumerate(sums):
            place = at(target, word(cell), output_bytes, lanes)
            builder.store(builder.load(total), place, align=_FLOAT_BYTES)
        return context.get_dummy_value()

    return types.void(*[types.int64] * 8), generate


@compiled()
def _convolved(
    maps: Floats,
    kernel: Floats,
    bias: Floats,
    row_step: int,
    band_step: int,
    rectified: bool,
    residual: bool,
) -> Floats:
    rows, bands, inputs = maps.shape
    row_taps, band_taps, _, outputs = kernel.shape
    reach, margin = row_taps // 2 * row_step, band_taps // 2 * band_step
    # The rows in reach, between zeros, take turns in a ring that stays in the cache.
    ring = np.zeros((2 * reach + 1, (bands + 2 * margin + _CELLS) * inputs), np.float32)
    offsets = np.empty((row_taps, band_taps, inputs), np.int64)
    out = np.empty((rows * bands + _CELLS) * outputs, np.float32)
    least = np.float32(0 if rectified else -np.inf)
    for row in range(-reach, rows):
        entering = ring[(row + reach) % len(ring), margin * inputs :]
        if row + reach < rows:
            source = maps[row + reach].ravel()
            for i in range(len(source)):
                entering[i] = max(source[i], least)
        else:
            entering[:] = 0
        if row < 0:
            continue
        for tap, band in np.ndindex(row_taps, band_taps):
            first = (row - reach + tap * row_step) % len(ring) * ring.shape[1]
            for channel in range(inputs):
                offsets[tap, band, channel] = (
                    first + band * band_step * inputs + channel
                ) * _FLOAT_BYTES
        target = out[row * bands * outputs :]
        for cell in range(0, bands, _CELLS):
            for lane in range(0, outputs, _LANES):
                _tile(
                    ring.ctypes.data + cell * inputs * _FLOAT_BYTES,
                    inputs * _FLOAT_BYTES,
                    offsets.ctypes.data,
                    offsets.size,
                    kernel.ctypes.data + lane * _FLOAT_BYTES,
                    bias.ctypes.data + lane * _FLOAT_BYTES,
                    target.ctypes.data + (cell * outputs + lane) * _FLOAT_BYTES,
                    outputs * _FLOAT_BYTES,
                )
        if residual:
            source = maps[row].ravel()
            for i in range(len(source)):
                target[i] += source[i]
    return out[: rows * bands * outputs].reshape(rows, bands, outputs)


def save(weights: Mapping[str, Floats], path: Path) -> None:
    with path.open("wb") as file:
        np.savez(file, allow_pickle=False, **{k: v.astype("<f2") for k, v in weights.items()})


@cache
def _shipped() -> dict[str, Floats]:
    # glibc keeps twice the largest block ever freed. Without one of this size it would hand each
    # layer's memory back to the kernel, and faulting it in again takes 40% of the time.
    np.empty(_KEPT_BYTES // 2, np.uint8)
    with np.load(SHIPPED) as arrays:
        return {name: padded(np.ascontiguousarray(arrays[name], np.float32)) for name in arrays}


def restored(scheme: Contrast, banks: Sequence[Floats]) -> Floats:
    """From both banks' amplitudes, (heads, ticks, bands of `fine_hz`): features whose frames are
    the log-odds of the clean recording's bits."""
    features, maps = inputs(scheme, banks)
    corrections, certainty = forward(maps[None], _shipped(), convolve)
    gains, offsets = np.ascontiguousarray(corrections[0].transpose(2, 3, 0, 1, 4))
    flat = (len(gains), -1, features[0].size)
    return _corrected(
        features.reshape(len(features), -1),
        1 + np.tanh(gains.reshape(flat)),
        offsets.reshape(flat),
        np.exp(certainty[0]),
    )


@compiled(fastmath=True)
def _corrected(features: Floats, gains: Floats, offsets: Floats, scales: Floats) -> Floats:
    """A tick between two rows gets the mean of theirs. Digital silence stays empty."""
    out = np.zeros((len(gains), *features.shape), np.float32)
    for tick in range(len(features)):
        if not features[tick].any():
            continue
        for head in range(len(gains)):
            target, source = out[head, tick], features[tick]
            for row in (tick // ROW_TICKS, min((tick + 1) // ROW_TICKS, gains.shape[1] - 1)):
                gain, offset, scale = gains[head, row], offsets[head, row], scales[row // 2, head]
                for band in range(len(source)):
                    target[band] += (source[band] * gain[band] + offset[band]) * scale / 2
    return out


class _Piece:
    def __init__(self, audio: query.AudioQuery, start: int, end: int, is_suspect: bool) -> None:
        self._audio, self.end, self.is_suspect = audio, end, is_suspect
        self._first = max(start - _CONTEXT_TICKS, audio.first)
        self._last = min(end + _CONTEXT_TICKS, audio.analysed)
        # Not `cached_property`, which in Python 3.11 would let only one thread restore at a time.
        self._made: Floats | None = None
        self._new: NDArray[np.bool_] | None = None
        self._plain: dict[int, Codes] = {}

    @property
    def _features(self) -> Floats:
        if self._made is None:
            self._first = max(self._first, self._audio.first)
            self._made = restored(self._audio.scheme, self._audio.banks(self._first, self._last))
        return self._made

    def codes(self, head: int, ticks: NDArray[np.int64], warp: query.Warp) -> Codes:
        scheme, features = self._audio.scheme, self._features[head]
        if not query.keeps_frames(scheme, warp):
            return query.frames_of(scheme, features, ticks - self._first, warp)
        if head not in self._plain:
            rows = np.arange(len(features))
            self._plain[head] = query.frames_of(scheme, features, rows, query.PLAIN)
        return self._plain[head].rows(ticks - self._first)

    def where_new(self, head: int, ticks: NDArray[np.int64]) -> NDArray[np.int64]:
        if self._new is None:
            self._new = _unlike_earlier_heads(self._features)
        return np.asarray(ticks[self._new[ticks - self._first, head]])


def _unlike_earlier_heads(features: Floats) -> NDArray[np.bool_]:
    """(ticks, heads), from (heads, ticks, bands)."""
    by_tick, heads = features.swapaxes(0, 1), len(features)
    flat = (by_tick @ by_tick.swapaxes(1, 2)).reshape(-1, heads * heads)
    products = mean_over_ticks(flat, _PATCH_TICKS).reshape(-1, heads, heads)
    sizes = np.sqrt(np.abs(np.einsum("thh->th", products)))
    alike = products >= tuning.SAME_PREDICTION * sizes[:, :, None] * sizes[:, None, :]
    return np.asarray(~np.tril(alike, -1).any(axis=2))


class Restoration:
    """Pieces are cut as the audio arrives, so that none depends on what was looked at first."""

    def __init__(self, audio: query.AudioQuery) -> None:
        self.audio = audio
        self._pieces: list[_Piece] = []

    def advance(self, suspect: NDArray[np.bool_] | None = None) -> None:
        """`suspect` says which of the new ticks may hide music, if not all of them."""
        audio, start = self.audio, self._pieces[-1].end if self._pieces else 0
        suspect = np.ones(audio.end - start, np.bool_) if suspect is None else suspect
        self._pieces = [piece for piece in self._pieces if piece.end > audio.first]
        for low, high in _runs(suspect):
            count = -(-(high - low) // _MOST_PIECE_TICKS)
            bounds = [start + low + (high - low) * n // count for n in range(count + 1)]
            self._pieces += [_Piece(audio, a, b, bool(suspect[low])) for a, b in pairwise(bounds)]

    def by_piece(self, ticks: NDArray[np.int64]) -> list[tuple[_Piece, NDArray[np.int64]]]:
        numbers = np.searchsorted([piece.end for piece in self._pieces], ticks, side="right")
        return [(self._pieces[numbers[start]], ticks[start:end]) for start, end in _runs(numbers)]


def _runs(values: NDArray[Any]) -> Iterable[tuple[int, int]]:
    """The bounds of each run of equal values."""
    return pairwise([0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)])


class RestoredQuery:
    """What one of the network's heads predicts."""

    calibrated = True

    def __init__(self, restoration: Restoration, head: int, *, screened: bool = False) -> None:
        """A `screened` one is silent wherever no hidden music is suspected."""
        self._restoration, self._head, self._screened = restoration, head, screened
        self.spoken = head != MUSIC

    @property
    def first(self) -> int:
        return self._restoration.audio.first

    @property
    def end(self) -> int:
        return self._restoration.audio.end

    def codes(self, ticks: NDArray[np.int64], warp: query.Warp) -> Codes:
        return joined(
            [
                piece.codes(self._head, run, warp)
                if piece.is_suspect or not self._screened
                else encode(np.zeros((len(run), BITS), np.float32))
                for piece, run in self._restoration.by_piece(ticks)
            ]
        )

    def where_hidden(
        self, ticks: NDArray[np.int64], between: tuple[float, float]
    ) -> NDArray[np.int64]:
        """Those around which the similarity that is expected of a copy lies between these."""
        if not len(ticks):
            return ticks
        expected = expected_similarity(self.codes(ticks, query.PLAIN).frame_rms).astype(np.float32)
        around = mean_over_ticks(expected[:, None], tuning.HIDDEN_TICKS)[:, 0]
        return ticks[(around > between[0]) & (around < between[1])]

    def where_new(self, ticks: NDArray[np.int64]) -> NDArray[np.int64]:
        """Those at which no earlier head predicts the same, which takes talk."""
        if not len(ticks):
            return ticks
        runs = self._restoration.by_piece(ticks)
        return np.concatenate([piece.where_new(self._head, run) for piece, run in runs])
