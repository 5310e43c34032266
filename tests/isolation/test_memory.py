import errno
import itertools
import mmap
import os
import re
import resource
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import av
import pytest

from earmark.hashing.audio.decoders.ffmpeg import Clock
from earmark.hashing.audio.reader import open_audio
from earmark.isolation.pool import CrashError, ProcessPool
from earmark.schemas.errors import UsageError
from support.encoding import encode
from support.music import RATE, piece

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")

VARIABLE = "EARMARK_WORKER_MEMORY_GB"


@pytest.fixture
def pool(monkeypatch):
    monkeypatch.setenv(VARIABLE, "0.5")
    with closing(ProcessPool(1)) as pool:
        yield pool


@pytest.mark.parametrize(
    "allocation", [(bytearray, 10**9), (mmap.mmap, -1, 10**9, mmap.MAP_PRIVATE)]
)
def test_running_out_names_the_limit_and_replaces_the_process(pool, allocation):
    first = pool.call(os.getpid)
    with pytest.raises(CrashError, match=rf"out of memory \(the limit is 0.5 GB; see {VARIABLE}\)"):
        pool.call(*allocation)
    assert pool.call(os.getpid) != first


def test_a_read_only_map_does_not_count(pool, tmp_path):
    (path := tmp_path / "sparse").touch()
    os.truncate(path, 10**10)
    code = f"len(__import__('mmap').mmap((f := open({str(path)!r})).fileno(), 0, access=1))"
    assert pool.call(eval, code, {}) == 10**10


@pytest.mark.parametrize(
    ("setting", "at_least", "expected"),
    [("", 0, 2e9), ("", 4 << 30, 4 << 30), ("8", 4 << 30, 8e9), ("0", 4 << 30, -1)],
)
def test_which_limit_applies(monkeypatch, setting, at_least, expected):
    monkeypatch.setenv(VARIABLE, setting)
    with closing(ProcessPool(1, min_memory_bytes=at_least)) as pool:
        assert pool.call(resource.getrlimit, resource.RLIMIT_DATA)[0] == expected


@pytest.mark.parametrize(
    ("inherited", "expected"), [(10**9, "(1000000000, -1)"), (10**8, "UsageError: `ulimit -d`")]
)
def test_a_lower_limit_is_never_raised(inherited, expected):
    script = f"""
from resource import RLIMIT_DATA, getrlimit, setrlimit
from earmark.isolation.pool import ProcessPool
setrlimit(RLIMIT_DATA, ({inherited}, -1))
print(ProcessPool(1, min_memory_bytes=4 << 30).call(getrlimit, RLIMIT_DATA))
"""
    ran = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert expected in ran.stdout + ran.stderr


@pytest.mark.parametrize("setting", ["lots", "-1", "nan", "inf", "1e30", "0.1"])
def test_a_bad_or_too_low_setting_is_a_usage_error(monkeypatch, setting):
    monkeypatch.setenv(VARIABLE, setting)
    with pytest.raises(UsageError, match=f"{VARIABLE} is '{setting}'"):
        ProcessPool(1)


def decode_with_enomem(content, spare_bytes):
    """FFmpeg reports ENOMEM for one packet midway, with only `spare_bytes` left to allocate."""
    follow, numbers = Clock.follow, itertools.count()

    def follow_failing(self, packets, decode, *arguments):
        def failing(packet):
            if next(numbers) == 20:
                used = int(re.search(r"VmData:\s+(\d+)", Path("/proc/self/status").read_text())[1])
                resource.setrlimit(resource.RLIMIT_DATA, (used * 1024 + spare_bytes, -1))
                raise av.error.MemoryError(errno.ENOMEM, "Cannot allocate memory")
            return decode(packet)

        return follow(self, packets, failing, *arguments)

    Clock.follow = follow_failing
    with open_audio(content) as reader:
        list(reader.blocks())
        return reader.info.warnings


@pytest.mark.parametrize("spare_bytes", [50 << 20, 1 << 30])
def test_ffmpegs_enomem_is_damage_only_with_memory_to_spare(pool, monkeypatch, spare_bytes):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])  # where pytest's name for this starts
    content = encode("flac", piece(1, 5), RATE)
    if spare_bytes < 1 << 30:
        with pytest.raises(CrashError, match="ran out of memory"):
            pool.call(decode_with_enomem, content, spare_bytes)
    else:
        assert "damaged" in pool.call(decode_with_enomem, content, spare_bytes)[0]
