"""Files that hide or mislabel their sound, built with real codecs."""

import io
import struct
import tarfile
import zipfile
import zlib

import av
import numpy as np
import soxr

from earmark.hashing.audio.formats.frames import crc
from earmark.hashing.audio.source import DEFAULT_LIMITS
from earmark.hashing.audio.upload import open_upload
from support.encoding import with_ffmpeg
from support.listening import HEARD_RATE
from support.music import RATE

RAR = b"Rar!\x1a\x07\x01\x00" + np.random.default_rng(1).bytes(3000)
SEVEN_ZIP = b"7z\xbc\xaf\x27\x1c\x00\x04" + np.random.default_rng(2).bytes(3000)
PDF = b"%PDF-1.4\n1 0 obj\nstream\n" + np.random.default_rng(3).bytes(9000) + b"\n%%EOF\n"
_CRC16 = [crc(bytes([byte]), 16, 0x8005) for byte in range(256)]


def hear_upload(data, limits=DEFAULT_LIMITS):
    """The samples of each sound by its label, and the upload's contents."""
    with open_upload(data, HEARD_RATE, name="upload", limits=limits) as upload:
        heard = [np.concatenate([np.zeros(0), *blocks]) for blocks in upload.sounds()]
    contents = upload.contents
    return {
        one.label: samples for one, samples in zip(contents.sounds, heard, strict=True)
    }, contents


def muxed(container, tracks, *, video=None, options=None, attachments=()):
    """`tracks` are (codec, samples) or (codec, samples, the second at which they start)."""
    file, rate, packets = io.BytesIO(), 44100 if container == "flv" else 48000, []
    with av.open(file, "w", format=container, options=options) as output:
        pictures = output.add_stream(video, rate=25, width=32, height=32) if video else None
        streams = [output.add_stream(track[0], rate=rate, layout="mono") for track in tracks]
        for name, data in attachments:
            output.add_attachment(name, "application/octet-stream", data)
        seconds = 0 if tracks else 1
        for stream, (codec, samples, *start) in zip(streams, tracks, strict=True):
            stream.options = {"aac_coder": "fast"} if codec == "aac" else {}
            frame = av.AudioFrame.from_ndarray(
                soxr.resample(samples, RATE, rate)[None], "fltp", "mono"
            )
            frame.rate, frame.pts = rate, sum(start) * rate
            packets += [*stream.encode(frame), *stream.encode(None)]
            seconds = max(seconds, sum(start) + len(samples) // RATE)
        if pictures:
            picture = av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8))
            picture = picture.reformat(format="yuv420p")
            for picture.pts in range(25 * seconds):
                packets += pictures.encode(picture)
            packets += pictures.encode(None)
        output.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
    return file.getvalue()


def transport_stream(codec, samples, pid=256, **options):
    options = {"mpegts_start_pid": str(pid), **options}
    return muxed("mpegts", [(codec, samples)], options=options)


def zipped(members, method=zipfile.ZIP_DEFLATED, *, piped=False, zip64=False):
    """`members` are pairs of a name and bytes. From a pipe, their sizes come after them."""

    class Unseekable(io.BytesIO):
        def seek(self, *_):
            raise OSError

    file = Unseekable() if piped else io.BytesIO()
    with zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        for name, data in members:
            with archive.open(name, "w", force_zip64=zip64) as member:
                member.write(data)
    return file.getvalue()


def encrypted(archive):
    """A zip whose first member is marked as encrypted."""
    return archive[:6] + bytes([archive[6] | 1]) + archive[7:]


def tarred(members, compression="", kind=tarfile.PAX_FORMAT):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode=f"w:{compression}", format=kind) as archive:
        for name, data in members:
            info = tarfile.TarInfo(name)
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return file.getvalue()


def png(pixels):
    def chunk(name, body):
        return len(body).to_bytes(4) + name + body + zlib.crc32(name + body).to_bytes(4)

    header = struct.pack(">IIBBBBB", pixels.shape[1], len(pixels), 8, 0, 0, 0, 0)
    rows = zlib.compress(np.pad(pixels, ((0, 0), (1, 0))).tobytes(), 1)
    return (
        b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", rows) + chunk(b"IEND", b"")
    )


def wav_around(data, rate=44100, channels=2, *, bits=16, kind=1, order="<", extensible=False):
    """A WAV header that says `data` is samples."""
    frame = channels * bits // 8
    tag = 0xFFFE if extensible else kind
    form = struct.pack(f"{order}HHIIHH", tag, channels, rate, rate * frame, frame, bits)
    if extensible:
        form += struct.pack(f"{order}HHIIHH", 22, bits, 0, kind, 0, 16) + b"\x80\0\0\xaa\x008\x9bq"
    body = b"WAVEfmt " + struct.pack(f"{order}I", len(form)) + form
    body += b"data" + struct.pack(f"{order}I", len(data)) + data
    return (b"RIFF" if order == "<" else b"RIFX") + struct.pack(f"{order}I", len(body)) + body


def with_data_size(wav, size):
    at = wav.index(b"data") + 4
    whole = min(at - 4 + size, 0xFFFFFFFF).to_bytes(4, "little")
    return wav[:4] + whole + wav[8:at] + size.to_bytes(4, "little") + wav[at + 4 :]


def big_endian_integers(samples, bits):
    words = (np.clip(samples, -1, 0.999) * 2.0**31).astype(">i4")
    return words.view(np.uint8).reshape(-1, 4)[:, : bits // 8].tobytes()


def swapped(data):
    return np.frombuffer(data[: len(data) // 2 * 2], "<u2").astype(">u2").tobytes()


def dts(samples):
    """Mono DTS at a CD's rate, of the lowest of its 32 bands. PyAV has no encoder for it."""
    # (value, bits): 512 samples in 1,792 bytes at 44.1 kHz; then two subframes of two bands.
    header = [(0x7FFE8001, 32), (63, 6), (0, 1), (15, 7), (1791, 14), (0, 6), (8, 4), (22, 5)]
    header += [(0, 14), (7, 4), (0, 11), (1, 4), (0, 8), (1, 5), (0, 5), (6, 3), (6, 3), (-1, 24)]
    side = [(0, 7), (19, 5), (19, 5), (110, 7), (110, 7)]
    band, frames = (soxr.resample(samples, RATE, 44100 / 32) * 30_000).astype(int).tolist(), b""
    for at in range(0, len(band) - 15, 16):
        fields = list(header)
        for start in (at, at + 8):
            fields += [*side, *((one, 16) for one in band[start : start + 8]), (0, 128), (-1, 16)]
        bits = "".join(f"{value % (1 << width):0{width}b}" for value, width in fields)
        frames += int(bits.ljust(8 * 1792, "0"), 2).to_bytes(1792)
    return frames


def in_14_bit_words(data):
    """As on a DTS CD, where it spares the speakers of a player that takes it for samples."""
    bits = np.unpackbits(np.frombuffer(data, np.uint8))
    words = bits[: len(bits) // 14 * 14].reshape(-1, 14)
    return np.packbits(np.hstack([words[:, :1], words[:, :1], words])).tobytes()


def iec_61937(samples):
    return with_ffmpeg("spdif", "ac3", soxr.resample(samples, RATE, 48000), 48000)


def verbatim_flac(stretches, block_sizes, *, by_sample):
    """Mono FLAC from (samples, rate, bits), with every frame flagged as of a fixed size."""
    frames, total = [], 0
    for samples, rate, bits in stretches:
        data, at = big_endian_integers(soxr.resample(samples, RATE, rate), bits), 0
        while block := data[at : at + block_sizes[len(frames) % len(block_sizes)] * bits // 8]:
            count, number = len(block) * 8 // bits, total if by_sample else len(frames)
            header = bytes([0xFF, 0xF8, 0x7D, {8: 1, 16: 4, 24: 6}[bits] << 1])
            header += chr(number).encode(errors="surrogatepass") + struct.pack(
                ">HH", count - 1, rate
            )
            frame, check = header + bytes([crc(header, 8, 7), 2]) + block, 0
            for byte in frame:
                check = (check << 8 & 0xFFFF) ^ _CRC16[check >> 8 ^ byte]
            frames.append(frame + check.to_bytes(2))
            at, total = at + len(block), total + count
    _, rate, bits = stretches[0]
    packed = rate << 44 | (bits - 1) << 36 | total
    info = struct.pack(">HH6xQ16x", min(block_sizes), max(block_sizes), packed)
    return b"fLaC\x80\0\0\x22" + info + b"".join(frames)


def dsdiff(samples, rate=352_800):
    """One-bit mono. A first-order modulator's bits are the steps of a running sum."""
    level = (soxr.resample(samples, RATE, rate).astype(float) * 0.5 + 1) / 2
    bits = np.diff(np.floor(np.cumsum(level)), prepend=0).astype(np.uint8)

    def chunk(name, body):
        return name + len(body).to_bytes(8) + body + bytes(len(body) % 2)

    sound = chunk(b"FS  ", rate.to_bytes(4)) + chunk(b"CHNL", b"\0\1C   ")
    sound += chunk(b"CMPR", b"DSD \x0enot compressed\0")
    body = chunk(b"FVER", b"\1\5\0\0") + chunk(b"PROP", b"SND " + sound)
    return chunk(b"FRM8", b"DSD " + body + chunk(b"DSD ", np.packbits(bits).tobytes()))
