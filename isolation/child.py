"""The inside of a helper process: it runs calls for its parent, one at a time.

It imports only what those calls need, and never Beam. It opens no audio itself but asks the parent
for the bytes, so a slow or failing store cannot be mistaken for a stuck or crashing decoder.
"""

from __future__ import annotations

import io
import os
import pickle
import shutil
import socket
import tempfile
import threading
import time
from contextlib import suppress
from typing import Any, BinaryIO, NoReturn

from earmark.schemas.errors import EarmarkError
from earmark.storage.seekable import SeekableReader

CHUNK_BYTES = 1 << 20
_HEARTBEAT_SECONDS = 0.25


class Channel:
    """Pickles and raw bytes over one end of a socket pair."""

    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection
        self.reader = connection.makefile("rb")
        self.last_sent = 0.0

    def send(self, *message: Any) -> None:
        self.socket.sendall(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
        self.last_sent = time.monotonic()

    def receive(self) -> Any:
        return pickle.load(self.reader)

    def close(self) -> None:
        self.reader.close()
        self.socket.close()


_parent: Channel | None = None
_scratch = ""


def heartbeat() -> None:
    """Tells the parent that the call is getting on. Outside a helper it does nothing."""
    if _parent and time.monotonic() - _parent.last_sent > _HEARTBEAT_SECONDS:
        _parent.send("alive")


def serve(descriptor: int, parent_pid: int, scratch: str) -> None:
    global _parent, _scratch
    _scratch = tempfile.tempdir = scratch
    _parent = parent = Channel(socket.socket(fileno=descriptor))
    threading.Thread(target=_exit_with, args=(parent_pid,), daemon=True).start()
    with suppress(EOFError, ConnectionError, pickle.UnpicklingError):
        while True:
            call, content, size = parent.receive()
            parent.send(*_answer(parent, call, content, size))
    _leave()


def _leave() -> NoReturn:
    """The parent is gone."""
    shutil.rmtree(_scratch, ignore_errors=True)
    os._exit(0)


def _answer(parent: Channel, call: bytes, content: bytes | None, size: int | None) -> Any:
    try:
        function, arguments = pickle.loads(call)
        parent.send("started")
        if size is not None:
            arguments = (_lent_file(parent, content, size), *arguments)
        return "done", function(*arguments)
    except (EarmarkError, OSError) as error:
        return "raised", error
    except ImportError as error:
        return "raised", EarmarkError(f"a helper process cannot run: {error}")
    except Exception as error:  # noqa: BLE001
        return "failed", f"{type(error).__name__}: {error}"


def _lent_file(parent: Channel, content: bytes | None, size: int) -> BinaryIO:
    if content is not None:
        return io.BytesIO(content)
    return io.BufferedReader(_ParentsFile(parent, size), CHUNK_BYTES)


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
