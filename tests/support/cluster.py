"""Processes that stand for the machines of a cluster. They run inside tests/cluster/run.

A node has the installed wheel, a private /tmp, no sight of the checkout, and a front of its own to
the storage emulator, whose log tells what that node did.
"""

import json
import os
import signal
import socket
import subprocess
import time
from contextlib import suppress
from operator import itemgetter
from pathlib import Path
from urllib.parse import urlsplit

from earmark.catalog.format.files import from_parquet, read_table
from earmark.catalog.reader import CatalogReader
from earmark.pipelines.index.build import verify
from earmark.schemas.tables import REJECTS, TRACKS
from earmark.storage.locations import open_store
from support.emulators import HOST, Service

CHECKOUT = Path(__file__).parents[2]
PATIENCE_SECONDS = 900
_HIDE = 'for f in "$0" /tmp /var/tmp /dev/shm; do mount -t tmpfs none "$f" || exit; done; cd /tmp'


class Relay(Service):
    def __init__(self, service):
        super().__init__(urlsplit(service.endpoint).port)

    def _answer(self, method, target, headers, body):
        return self._forward(method, target, headers, body)


class Node:
    def __init__(self, relay, log):
        self.relay, self.log, self.process = relay, log, None

    def start(self, *command, stdout=None):
        environment = {
            "PATH": f"{os.environ['CLUSTER_VENV']}/bin:{os.defpath}",
            "HOME": "/tmp",
            "STORAGE_EMULATOR_HOST": self.relay.endpoint,
            "NO_GCE_CHECK": "true",
            "OPENBLAS_NUM_THREADS": "1",
        }
        alone = ["unshare", "--mount", "sh", "-c", f'{_HIDE}; exec "$@"', CHECKOUT]
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                [*alone, *command],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=stdout or log,
                stderr=log,
                start_new_session=True,
            )

    def serve(self, port, *command):
        lowest = int(Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()[0])
        assert port < lowest, "any outgoing connection may take a port of the ephemeral range"
        self.start(*command)
        deadline = time.monotonic() + PATIENCE_SECONDS
        while self.alive and time.monotonic() < deadline:
            with suppress(ConnectionError), socket.create_connection((HOST, port)):
                return
            time.sleep(0.2)
        raise AssertionError(f"nothing listens on {port}:\n{self.log.read_text()}")

    def run(self, *command, expect=0):
        """The JSON Lines that a command prints."""
        self.log.write_text("")
        self.start(*command, stdout=subprocess.PIPE)
        output, _ = self.process.communicate(timeout=PATIENCE_SECONDS)
        assert self.process.returncode == expect, self.log.read_text()
        return [json.loads(line) for line in output.splitlines()]

    @property
    def alive(self):
        return self.process is not None and self.process.poll() is None

    def kill(self):
        if self.alive:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()

    def asked(self, method, *words):
        """The requests since the last reset whose paths hold all the words."""
        return [
            path
            for verb, path, _ in self.relay.requests
            if verb == method and all(word in path for word in words)
        ]


def contents(catalog, snapshot):
    """A snapshot's tracks, rejects, and the fingerprints that its shards hold, by id."""
    reader = CatalogReader.open(catalog, snapshot)
    assert verify(catalog, snapshot=snapshot).problems == ()
    found = {}
    for table, schema in (("tracks", TRACKS), ("rejects", REJECTS)):
        parts = (getattr(partition, table) for partition in reader.snapshot.partitions)
        rows = (row for part in parts for row in read_table(reader.store, part, schema).to_pylist())
        found[table] = sorted(rows, key=itemgetter("id"))
    for scheme in reader.schemes:
        found[scheme] = sorted(
            (int(shard.track_keys[at]), held.values.tobytes(), held.active.tobytes())
            for shard in reader.shards(scheme)
            for at in shard.live.nonzero()[0]
            for held in [shard.fingerprint(at)]
        )
    return found


def matches_in(output):
    store = open_store(output)
    parts = (from_parquet(store.read(info.name)) for info in store.list("matches-"))
    rows = (row for part in parts for row in part.to_pylist())
    return sorted(rows, key=itemgetter("query", "rank"))
