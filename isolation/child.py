"""The inside of an isolated process: it runs calls for its parent.

It imports only what those calls need, and never Beam. It opens no audio itself but asks the parent
for the bytes, so a slow or failing store cannot be mistaken for a stuck or crashing decoder.
"""

import errno
import io
import os
import pickle
import shutil
import socket
import tempfile
import threading
import time
from contextlib import suppress
from resource import RLIMIT_DATA, getrlimit, setrlimit
from typing import Any, NoReturn

from earmark.schemas.errors import EarmarkError
from earmark.storage.store import SeekableReader

CHUNK_BYTES = 1 << 20
MEMORY_VARIABLE = "EARMARK_WORKER_MEMORY_GB"
_HEARTBEAT_SECONDS = 0.25
_STACK_BYTES = 8 << 20


class _PlainDataUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError(f"{module}.{name} is not plain data")


class Channel:
    """Pickles and raw bytes over one end of a socket pair."""

    def __init__(self, connection: socket.socket, plain_data: bool = False) -> None:
        connection.setblocking(True)
        self.socket = connection
        self.reader = connection.makefile("rb")
        self.last_sent = 0.0
        self.in_use = threading.Lock()
        self._unpickler = _PlainDataUnpickler if plain_data else pickle.Unpickler

    def set_timeout(self, seconds: float, deadline: float) -> None:
        if (seconds := min(seconds, deadline - time.monotonic())) <= 0:
            raise TimeoutError
        self.socket.settimeout(seconds if seconds < threading.TIMEOUT_MAX else None)

    def send(self, *message: Any) -> None:
        self.socket.sendall(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
        self.last_sent = time.monotonic()

    def receive(self) -> Any:
        return self._unpickler(self.reader).load()

    def close(self) -> None:
        self.reader.close()
        self.socket.close()


_parent: Channel | None = None
_scratch = ""


def heartbeat() -> None:
    """Tells the parent that the main thread's call is progressing. A no-op outside a pool."""
    if _parent and time.monotonic() - _parent.last_sent > _HEARTBEAT_SECONDS:
        _parent.send("alive")


def serve(scratch: str, parent_pid: int, memory_bytes: int, main: int, background: int) -> None:
    global _parent, _scratch
    # Unlike RLIMIT_AS, this leaves out read-only maps, such as those of index shards.
    with suppress(ValueError):  # Only Linux is sure to accept it.
        setrlimit(RLIMIT_DATA, (memory_bytes, getrlimit(RLIMIT_DATA)[1]))
    threading.stack_size(_STACK_BYTES)  # Else each takes `ulimit -s` of that memory.
    _scratch, tempfile.tempdir = scratch, scratch or None
    _parent, second = (Channel(socket.socket(fileno=number)) for number in (main, background))
    threading.Thread(target=_exit_with, args=(parent_pid,), daemon=True).start()
    threading.Thread(target=_answer_calls, args=(second,), daemon=True).start()
    _answer_calls(_parent)


def _answer_calls(parent: Channel) -> NoReturn:
    with suppress(EOFError, ConnectionError, pickle.UnpicklingError, MemoryError):
        while True:
            # A failure is sent only now, when the call's memory has been freed.
            if failure := _answer(parent, *parent.receive()):
                parent.send(*failure)
    _leave()


def _leave() -> NoReturn:
    shutil.rmtree(_scratch, ignore_errors=True)
    os._exit(0)


def _answer(parent: Channel, call: bytes, content: bytes | None, size: int | None) -> Any:
    """Sends the call's result, or returns the message that reports its failure."""
    try:
        function, arguments = pickle.loads(call)
        parent.send("started")
        if content is not None:
            arguments = io.BytesIO(content), *arguments
        elif size is not None:
            arguments = io.BufferedReader(_ParentsFile(parent, size), CHUNK_BYTES), *arguments
        return parent.send("done", function(*arguments))
    except Exception as error:  # noqa: BLE001
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            gigabytes = getrlimit(RLIMIT_DATA)[0] / 1e9
            limit = f" (the limit is {gigabytes:.3g} GB; see {MEMORY_VARIABLE})"
            return "failed", f"ran out of memory{limit if 0 < gigabytes < 1e9 else ''}"
        if isinstance(error, EarmarkError | OSError):
            return "raised", error
        if isinstance(error, ImportError):
            return "import failed", str(error)
        return "failed", f"failed with {type(error).__name__}: {error}"


def _exit_with(parent_pid: int) -> None:
    """A busy or stuck call would otherwise outlive a parent that was killed."""
    while os.getppid() == parent_pid:
        time.sleep(1)
    _leave()


class _ParentsFile(SeekableReader):
    def __init__(self, parent: Channel, size: int) -> None:
        self._parent = parent
        super().__init__(size)

    def readinto(self, buffer: Any) -> int:
        wanted = min(len(buffer), self._size - self._position, CHUNK_BYTES)
        if wanted <= 0:
            return 0
        self._parent.send("read", self._position, wanted)
        if self._parent.reader.readinto(memoryview(buffer)[:wanted]) != wanted:
            _leave()
        self._position += wanted
        return wanted
