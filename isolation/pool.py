"""A pool of helper processes, where a crash or a hang costs one call and not the job.

Helpers are fresh interpreters. Unlike multiprocessing's they never import the caller's script,
which therefore needs no `__main__` guard, and they are safe to start from a process with threads.
"""

from __future__ import annotations

import os
import pickle
import queue
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, BinaryIO, TypeVar

from earmark.isolation.child import CHUNK_BYTES, Channel
from earmark.schemas.errors import EarmarkError, NotFoundError

Result = TypeVar("Result")

_START_SECONDS = 300
_BOOT = (
    "import sys; sys.path[:] = sys.argv[4:]; from earmark.isolation.child import serve; "
    "serve(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])"
)
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    # Else glibc returns each block's buffers to the kernel and faults them in again.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
}


class CrashError(EarmarkError):
    """A call crashed or stalled in each of two helpers. The message says how."""


class CancelledError(EarmarkError):
    """The job is being stopped."""


@dataclass(frozen=True)
class LentFile:
    """An open, seekable file that a helper reads through its parent."""

    file: BinaryIO
    size: int
    on_read: Callable[[int], None] = lambda count: None

    def read(self, offset: int, count: int) -> bytes:
        self.file.seek(offset)
        content = self.file.read(count)
        if len(content) != count:
            raise NotFoundError("the file changed while it was being read")
        self.on_read(count)
        return content


class ProcessPool:
    """Up to `size` helpers, started when first needed. Any number of threads may call."""

    def __init__(self, size: int, *, min_memory_bytes: int = 0) -> None:
        self._idle: queue.LifoQueue[_Helper] = queue.LifoQueue()
        self._helpers = [_Helper() for _ in range(size)]
        for helper in self._helpers:
            self._idle.put(helper)

    def call(
        self,
        function: Callable[..., Result],
        *arguments: Any,
        file: LentFile | None = None,
        stall_seconds: float | None = None,
    ) -> Result:
        """`function(*arguments)` in a helper, with `file` as the first argument if there is one.

        `function` belongs to an importable module. Its EarmarkErrors and OSErrors come out as
        themselves. Any other exception, a death, or `stall_seconds` with neither a read nor a
        `heartbeat()` is tried once more in a new process, and is then a `CrashError`.
        """
        call = pickle.dumps((function, arguments))
        content = file.read(0, file.size) if file and file.size <= CHUNK_BYTES else None
        helper = self._idle.get()
        try:
            # The first may not be the call's fault: the kernel kills for memory, a laptop sleeps.
            with suppress(CrashError, _StartError):
                first: Result = helper.run(call, content, file, stall_seconds)
                return first
            second: Result = helper.run(call, content, file, stall_seconds)
            return second
        finally:
            self._idle.put(helper)

    def close(self) -> None:
        """Ends the helpers now. Calls under way, and later ones, raise `CancelledError`."""
        for helper in self._helpers:
            helper.cancel()


class _StartError(EarmarkError):
    """A helper died before it began the call, which is thus not to blame."""


class _Helper:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._cancelled = False
        self._busy = False
        self._lock = threading.RLock()

    def run(
        self, call: bytes, content: bytes | None, file: LentFile | None, stall_seconds: float | None
    ) -> Any:
        with self._lock:
            if self._cancelled:
                raise CancelledError("the job was stopped")
            if self._process is None:
                self._start()
            self._busy = True
        try:
            kind, value = self._converse(call, content, file, stall_seconds)
        except BaseException:
            self._stop()
            raise
        finally:
            with self._lock:
                self._busy = False
                if self._cancelled:
                    self._stop()
        if kind == "raised":
            raise value
        return value

    def _converse(
        self, call: bytes, content: bytes | None, file: LentFile | None, stall_seconds: float | None
    ) -> tuple[str, Any]:
        channel, started = self._channel, False
        try:
            channel.socket.settimeout(_START_SECONDS)
            channel.send(call, content, file.size if file else None)
            while True:
                kind, *body = channel.receive()
                if kind == "started":
                    started = True
                    channel.socket.settimeout(stall_seconds)
                elif kind == "read" and file:
                    channel.socket.sendall(file.read(*body))
                elif kind == "failed":
                    problem = f"failed with {body[0]}"
                    break
                elif kind != "alive":
                    return kind, body[0]
        except TimeoutError:
            problem = f"made no progress for {channel.socket.gettimeout():g} s"
        except (EOFError, ConnectionError, pickle.UnpicklingError):
            problem = _describe_exit(self._stop())
        if self._cancelled:
            raise CancelledError("the job was stopped")
        if not started:
            raise _StartError(f"a helper process {problem} as it started")
        raise CrashError(f"the worker {problem}")

    def _start(self) -> None:
        # Whichever of the two processes outlives the other removes it.
        self._scratch = tempfile.mkdtemp(prefix="earmark-")
        ours, theirs = socket.socketpair()
        self._channel = Channel(ours)
        with theirs:
            theirs.setblocking(True)
            ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2 * CHUNK_BYTES)
            arguments = str(theirs.fileno()), str(os.getpid()), self._scratch
            self._process = subprocess.Popen(
                [sys.executable, "-c", _BOOT, *arguments, *sys.path],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env={**os.environ, **_ENVIRONMENT},
                process_group=0,  # Ctrl-C goes to the parent alone
            )

    def _stop(self) -> int:
        with self._lock:
            if (process := self._process) is None:
                return 0
            self._process = None
            process.kill()
            self._channel.close()
            status = process.wait()
            shutil.rmtree(self._scratch, ignore_errors=True)
            return status

    def cancel(self) -> None:
        with self._lock:
            self._cancelled = True
            if not self._busy:
                self._stop()
            elif self._process:
                self._process.kill()  # its caller, who is reading the channel, does the rest


def _describe_exit(status: int) -> str:
    if status >= 0:
        return f"crashed (exit status {status})"
    return f"crashed ({signal.strsignal(-status) or f'signal {-status}'})"
