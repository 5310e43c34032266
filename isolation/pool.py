"""A pool of isolated processes, where a crash, a hang or a lack of memory costs one call.

Pebble's pool would re-import the caller's script, cannot start inside Dask's daemonic workers, and
can neither tell a stall from long work nor address one process.
"""

import math
import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from resource import RLIM_INFINITY, RLIMIT_DATA, getrlimit
from typing import Any, BinaryIO, Generic, TypeVar, cast

from earmark.isolation.child import CHUNK_BYTES, MEMORY_VARIABLE, Channel
from earmark.schemas.errors import EarmarkError, NotFoundError, UsageError

Result = TypeVar("Result")

_START_SECONDS = 300
_BOOT = (
    "import sys; sys.path[:] = sys.argv[6:]; from earmark.isolation.child import serve; "
    "serve(sys.argv[1], *map(int, sys.argv[2:6]))"
)
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    # Else glibc returns each block's buffers to the kernel and faults them in again.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
    # Arrow's own allocator reserves a gigabyte up front, which counts against the memory limit.
    "ARROW_DEFAULT_MEMORY_POOL": "system",
}

_DEFAULT_GB = "2"
# Much of the libraries loads on first use. Below this, that would fail and a file take the blame.
_LEAST_GB = 0.5


class CrashError(EarmarkError):
    """A call crashed, stalled or ran out of memory. The message says which."""


class StartError(EarmarkError):
    """A process failed before it began the call, which is thus not to blame."""


@dataclass
class LentFile:
    """An open, seekable file that a process reads through its parent."""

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


class Call(Generic[Result]):
    """`function(*arguments)`, with `file` as the first argument if there is one."""

    def __init__(
        self, function: Callable[..., Result], *arguments: Any, file: LentFile | None = None
    ) -> None:
        self.file = file
        content = file.read(0, file.size) if file and file.size <= CHUNK_BYTES else None
        self.message = pickle.dumps((function, arguments)), content, file.size if file else None


class Process:
    """A fresh interpreter, which runs one call at a time, and one more in the background.

    It never imports the caller's script, which therefore needs no `__main__` guard, and it is safe
    to start from a process with threads.
    """

    def __init__(self, memory_bytes: int, environment: Mapping[str, str], plain_data: bool) -> None:
        self.stopped = False
        self._scratch = ""  # Whichever of the two processes outlives the other removes it.
        with suppress(OSError):  # Lookups work on a read-only file system.
            self._scratch = tempfile.mkdtemp(prefix="earmark-")
        (main, their_main), (background, their_background) = (socket.socketpair() for _ in range(2))
        main.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2 * CHUNK_BYTES)
        self._main, self._background = Channel(main, plain_data), Channel(background, plain_data)
        with their_main, their_background:
            descriptors = their_main.fileno(), their_background.fileno()
            numbers = map(str, (os.getpid(), memory_bytes, *descriptors))
            self._popen = subprocess.Popen(
                [sys.executable, "-c", _BOOT, self._scratch, *numbers, *sys.path],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=descriptors,
                env={**os.environ, **_ENVIRONMENT, **environment},
                process_group=0,  # Ctrl-C goes to the parent alone
            )

    @property
    def alive(self) -> bool:
        return not self.stopped and self._popen.poll() is None

    def run(
        self,
        call: Call[Result],
        *,
        stall_seconds: float | None = None,
        timeout_seconds: float = math.inf,
        background: bool = False,
    ) -> Result:
        """The call's EarmarkErrors and OSErrors come out as themselves.

        Any other failure stops the process: with `TimeoutError` after `timeout_seconds` in all,
        else with `CrashError` or `StartError`. An exception in the `background` does not stop it.
        """
        channel, kind = self._background if background else self._main, "failed"
        try:
            with channel.in_use:
                kind, value = self._exchange(channel, call, stall_seconds, timeout_seconds)
        finally:
            if self.stopped or kind not in ("done", "raised"):
                self.stop()
        if kind != "done":
            raise value
        return cast(Result, value)

    def stop(self) -> int:
        """Kills the process, which fails the calls under way, and returns its exit status."""
        self.stopped = True
        self._popen.kill()
        status = self._popen.wait()
        shutil.rmtree(self._scratch, ignore_errors=True)
        for channel in (self._main, self._background):
            if channel.in_use.acquire(blocking=False):  # else `run` closes it on its way out
                channel.close()
                channel.in_use.release()
        return status

    def _exchange(
        self, channel: Channel, call: Call[Any], stall_seconds: float | None, timeout_seconds: float
    ) -> tuple[str, Any]:
        """Returns "done" and the result, or an exception: "raised", or "failed" if it is fatal."""
        started, deadline = False, time.monotonic() + timeout_seconds
        try:
            if self.stopped:
                raise EOFError
            channel.set_timeout(_START_SECONDS, deadline)
            channel.send(*call.message)
            while (message := channel.receive())[0] in ("started", "alive", "read"):
                if message[0] == "read" and call.file:
                    channel.socket.sendall(call.file.read(*message[1:]))
                started = True
                channel.set_timeout(stall_seconds or math.inf, deadline)
            kind, value = message
            if kind == "import failed":
                return "raised", EarmarkError(f"a helper process cannot run: {value}")
            if kind != "failed":
                return kind, value
            if channel is self._background:
                return "raised", CrashError(f"the worker {value}")
            problem = value
        except TimeoutError as error:
            if time.monotonic() >= deadline:
                return "failed", error
            problem = f"made no progress for {channel.socket.gettimeout():g} s"
        except (EOFError, ConnectionError, pickle.UnpicklingError):
            problem = _describe_exit(self.stop())
        if not started:
            return "failed", StartError(f"a helper process {problem} as it started")
        return "failed", CrashError(f"the worker {problem}")


def _describe_exit(status: int) -> str:
    if status >= 0:
        return f"crashed (exit status {status})"
    return f"crashed ({signal.strsignal(-status) or f'signal {-status}'})"


class CancelledError(EarmarkError):
    """The job is being stopped."""


class ProcessPool:
    """Up to `size` processes, started when first needed. Threads are served in order of arrival.

    `min_memory_bytes` overrides a lower EARMARK_WORKER_MEMORY_GB. `environment` adds to the
    parent's. With `plain_data`, a reply that holds any but built-in types counts as a crash.
    """

    def __init__(
        self,
        size: int,
        *,
        min_memory_bytes: int = 0,
        environment: Mapping[str, str] | None = None,
        plain_data: bool = False,
    ) -> None:
        self._options = _memory_limit_bytes(min_memory_bytes), environment or {}, plain_data
        self._unstarted = size
        self._processes: list[Process] = []
        self._idle: list[Process] = []
        self._waiters: deque[threading.Condition] = deque()
        self._lock = threading.RLock()
        self._closed = False

    def call(
        self,
        function: Callable[..., Result],
        *arguments: Any,
        file: LentFile | None = None,
        stall_seconds: float | None = None,
    ) -> Result:
        """`function(*arguments)` in a process, with `file` as the first argument if there is one.

        `function` belongs to an importable module. Its EarmarkErrors and OSErrors come out as
        themselves. Any other exception, a death, or `stall_seconds` with neither a read nor a
        `heartbeat()` is tried once more in a new process, and is then a `CrashError`.
        """
        call, is_retry = Call(function, *arguments, file=file), False
        process = self.acquire()
        try:
            while True:
                process = self.start_process() if process.stopped else process
                try:
                    return process.run(call, stall_seconds=stall_seconds)
                except (CrashError, StartError):
                    # It may not be the call's fault: the kernel kills for memory, a laptop sleeps.
                    self._check_open()
                    if is_retry:
                        raise
                    is_retry = True
        finally:
            self.release(process)

    def start_process(self) -> Process:
        """A new process for the caller alone, until `release` offers it to others."""
        with self._lock:
            self._check_open()
            process = Process(*self._options)
            self._processes = [*(old for old in self._processes if not old.stopped), process]
            return process

    def acquire(self, patience_seconds: float = threading.TIMEOUT_MAX) -> Process:
        """Waits in line for an idle process, which may have died, or raises `TimeoutError`."""

        def is_served() -> bool:
            return self._waiters[0] is turn and bool(self._idle or self._unstarted or self._closed)

        with self._lock:
            self._waiters.append(turn := threading.Condition(self._lock))
            try:
                if patience_seconds < 0 or not turn.wait_for(is_served, patience_seconds):
                    raise TimeoutError
                self._check_open()
                if not self._idle:
                    self._idle.append(self.start_process())
                    self._unstarted -= 1
                return self._idle.pop()
            finally:
                self._waiters.remove(turn)
                self._wake_first_waiter()

    def release(self, process: Process) -> None:
        with self._lock:
            self._idle.append(process)
            self._wake_first_waiter()

    def close(self) -> None:
        """Ends the processes now. Calls under way, and later ones, raise `CancelledError`."""
        with self._lock:
            self._closed = True
            self._wake_first_waiter()
        for process in self._processes:
            process.stop()

    def _wake_first_waiter(self) -> None:
        if self._waiters:
            self._waiters[0].notify()

    def _check_open(self) -> None:
        if self._closed:
            raise CancelledError("the job was stopped")


def _memory_limit_bytes(at_least: int) -> int:
    """A lower limit that this process is already under stays."""
    text, gigabytes = os.getenv(MEMORY_VARIABLE) or _DEFAULT_GB, math.nan
    with suppress(ValueError):
        gigabytes = float(text)
    if not (gigabytes == 0 or _LEAST_GB <= gigabytes < 1e9):
        raise UsageError(
            f"{MEMORY_VARIABLE} is {text!r}: expected a number of gigabytes, "
            f"at least the {_LEAST_GB} that a worker needs to start, or 0 for no limit"
        )
    wanted = max(round(gigabytes * 1e9), at_least) if gigabytes else 0
    inherited, _ = getrlimit(RLIMIT_DATA)
    if 0 < inherited < _LEAST_GB * 1e9:
        raise UsageError(f"`ulimit -d` is below the {_LEAST_GB} GB that a worker needs to start")
    return min((limit for limit in (wanted, inherited) if limit > 0), default=RLIM_INFINITY)
