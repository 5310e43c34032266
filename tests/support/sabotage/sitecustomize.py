"""With this folder on PYTHONPATH, helpers misbehave on the files that are named for it."""

import ctypes
import os
import signal
import sys
import time
from pathlib import Path


def sabotage():
    from earmark.pipelines.ingest import hash_file

    real = hash_file.fingerprint_audio

    def fingerprint_audio(file, schemes, *, name, **options):
        mark = Path(os.environ["SABOTAGE_MARKS"], name)
        first_time = not mark.exists()
        mark.write_text(str(os.getpid()))
        if name.startswith("segfault"):
            ctypes.string_at(0)
        if name.startswith("hang"):
            time.sleep(600)
        if name.startswith("greedy"):
            bytearray(3_000_000_000)
        if name.startswith("killed-once") and first_time:
            os.kill(os.getpid(), signal.SIGKILL)
        return real(file, schemes, name=name, **options)

    hash_file.fingerprint_audio = fingerprint_audio


if any("earmark.isolation.child" in argument for argument in sys.orig_argv):
    sabotage()
