"""Real helper processes that pass from job to job, since starting one costs more than its work."""

import os
import threading
from contextlib import contextmanager
from unittest.mock import patch

from earmark.isolation.pool import Call, ProcessPool
from earmark.pipelines.runtime import worker

_MOST_SPARES = 4
_spares = []
"""Idle processes, the oldest first, each with the settings that it was started under."""
_spares_lock = threading.Lock()


class ReusingPool(ProcessPool):
    """Takes a spare process if that was started as a new one would be, and gives idle ones back."""

    def __init__(self, size, **options):
        super().__init__(size, **options)
        environment = {**os.environ, "PYTEST_CURRENT_TEST": ""}
        self._settings = self._options, environment

    def start_process(self):
        with self._lock:
            self._check_open()
            with _spares_lock:
                suitable = [one for one in _spares if one[0] == self._settings and one[1].alive]
                if not suitable:
                    return super().start_process()
                _spares.remove(suitable[-1])
            self._processes.append(process := suitable[-1][1])
            process.run(Call(os.chdir, os.getcwd()))
            return process

    def close(self):
        with self._lock, _spares_lock:
            self._closed = True
            idle, self._idle = [one for one in self._idle if one.alive], []
            self._processes = [one for one in self._processes if one not in idle]
            _spares.extend((self._settings, one) for one in idle)
            while len(_spares) > _MOST_SPARES:
                _spares.pop(0)[1].stop()
        super().close()


@contextmanager
def reused_helpers():
    """For the jobs that run in this process. A command that a test starts gets new helpers."""
    with patch.object(worker, "ProcessPool", ReusingPool):
        yield
    while _spares:
        _spares.pop()[1].stop()
