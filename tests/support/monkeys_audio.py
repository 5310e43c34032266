"""Monkey's Audio 3.97, for which FFmpeg has a decoder but no encoder."""

import struct
import zlib

import numpy as np

# The format's table of how often each quotient of the Rice code occurs, added up, out of 65,536.
_CUMULATIVE = [0, 14824, 28224, 39348, 47855, 53994, 58171, 60926, 62682, 63786, 64463, 64878]
_CUMULATIVE += [65126, 65276, 65365, 65419, 65450, 65469, 65480, 65487, 65491, 65493]


class _RangeCoder:
    """Keeps the low end of the range as one long number, so that it needs no carries."""

    def __init__(self):
        self.low, self.range, self.shifts = 0, 1 << 31, 0

    def put(self, start, size, bits):
        while self.range <= 1 << 23:
            self.low, self.range, self.shifts = self.low << 8, self.range << 8, self.shifts + 1
        unit = self.range >> bits
        self.low, self.range = self.low + unit * start, unit * size

    def content(self):
        return (self.low << 1).to_bytes(self.shifts + 5) + bytes(8)


def _residuals(samples):
    """What the predictor of the level "fast" leaves."""
    weights, history, previous, filtered = np.array([360, 317, -109, 98]), [0] * 4, 0, 0
    for sample in samples:
        history = [filtered, filtered - history[0], history[1], history[2]]
        filtered, previous = sample - (previous * 31 >> 5), sample
        residual = filtered - (int(weights @ history) >> 10)
        weights += np.sign(history) * np.sign(residual)
        yield residual


def old_ape(samples, rate, stored_header=b""):
    """One frame of mono. `samples` are floats, and should be few: the coder is slow."""
    integers = np.round(samples * 8000).astype("<i2")
    coder, k, total = _RangeCoder(), 10, 1 << 14
    for residual in _residuals(integers.tolist()):
        code = 2 * residual - 1 if residual > 0 else -2 * residual
        bits = max(k - 1, 0)
        if (quotient := code >> bits) < len(_CUMULATIVE) - 1:
            coder.put(_CUMULATIVE[quotient], _CUMULATIVE[quotient + 1] - _CUMULATIVE[quotient], 16)
        else:  # An escape, and then the number of bits.
            coder.put(0xFFFF, 1, 16)
            coder.put(bits := 16, 1, 5)
        coder.put(code % (1 << bits), 1, bits)
        total += (code + 1) // 2 - (total + 16 >> 5)
        k += -1 if k and total < 1 << k + 4 else total >= 1 << k + 5
    frame = (zlib.crc32(integers.tobytes()) >> 1).to_bytes(4) + coder.content()
    words = np.frombuffer(frame + bytes(-len(frame) % 4), ">u4").astype("<u4").tobytes()
    flags = 0x16 if stored_header else 0x36
    fields = 3970, 1000, flags, 1, rate, len(stored_header), 0, 1, len(integers), 0, 1
    header = b"MAC " + struct.pack("<4H7I", *fields) + stored_header
    return header + (len(header) + 4).to_bytes(4, "little") + words
