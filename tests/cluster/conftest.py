import fcntl
import os
import socket
import struct
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import pytest

from earmark.storage.locations import open_store
from earmark.storage.store import Store
from support.cluster import Node, Relay
from support.emulators import _fronted, gcs_emulator
from support.encoding import encode
from support.music import piece

RATE = 8000
SIOCSIFFLAGS, IFF_UP = 0x8914, 1
SCHEMES = ("--scheme=contrast", "--scheme=haitsma", "--scheme=ssc")


def pytest_sessionstart():
    """Runners listen on all interfaces and ask for no password, so there must be no network."""
    if "CLUSTER_VENV" not in os.environ or os.getpid() != 1:
        pytest.exit("these tests run through `make test-cluster`", 1)
    socket.sethostname("localhost")
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))


@pytest.fixture(scope="session")
def storage():
    with gcs_emulator() as service:
        yield service


@pytest.fixture(scope="session")
def new_node(storage, tmp_path_factory):
    logs = tmp_path_factory.mktemp("logs")
    with ExitStack() as stack:

        def new(name):
            node = Node(stack.enter_context(_fronted(Relay(storage), [])), logs / f"{name}.log")
            stack.callback(node.kill)
            return node

        yield new


@pytest.fixture(scope="session")
def driver(new_node):
    return new_node("driver")


@dataclass
class World:
    """A bucket with the audio, and what runs on one machine have made of it."""

    bucket: Store
    local: dict

    def url(self, name):
        return self.bucket.url_of(name)

    def put(self, name, *seeds, start=0.0):
        samples = np.concatenate([piece(seed, 12, RATE) for seed in seeds])
        kind = name.rpartition(".")[2]
        self.bucket.write(name, encode(kind, samples[round(start * RATE) :], RATE))

    def ingest(self, night, catalog):
        places = (self.url(f"night-{night}.csv" if night > 1 else "audio"), self.url(catalog))
        return ("ingest", *places, *SCHEMES, "--source-name=s", "--prune", *self._common)

    def match(self, catalog, output):
        return ("match", self.url(catalog), self.url("uploads"), self.url(output), *self._common)

    def duplicates(self, catalog):
        return ("duplicates", self.url(catalog), *self._common)

    @property
    def _common(self):
        return (f"--key-file={self.url('key')}", "--json")


@pytest.fixture(scope="session")
def world(storage, driver):
    world = World(open_store(storage.new_bucket()), {})
    world.bucket.write("key", b"a secret that travels by reference")
    names = [f"{seed:02}/track.{('wav', 'flac', 'mp3')[seed % 3]}" for seed in range(1, 21)]
    for seed, name in enumerate(names, 1):
        world.put(f"audio/{name}", seed)
        world.put(f"uploads/{name}", seed + 10, start=4)
    world.put("audio/copy of 01.ogg", 1, start=1.3)
    world.put("audio/album.flac", 2, 3)
    for folder in ("audio", "uploads"):
        world.bucket.write(f"{folder}/text.mp3", b"not audio")

    # The second night drops a track, changes one and adds two, and leaves the first to be repeated.
    for seed in (21, 22, 40):
        world.put(f"later/{seed}.wav", seed)
    rows = [f"audio/{name},{name}" for name in (*names[:-2], "copy of 01.ogg", "album.flac")]
    rows += [f"later/40.wav,{names[-2]}", "later/21.wav,21.wav", "later/22.wav,22.wav"]
    world.bucket.write("night-2.csv", "\n".join(["uri,id", *rows]).encode())

    for step, arguments in {
        "night 1": world.ingest(1, "local"),
        "night 2": world.ingest(2, "local"),
        "match": world.match("local", "local-matches"),
        "duplicates": world.duplicates("local"),
    }.items():
        world.local[step] = driver.run("earmark", *arguments, "--workers=1")
    return world
