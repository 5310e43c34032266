"""Running a pipeline, on this machine or on a cluster, and getting its result back.

On this machine Beam's FnApiRunner runs in memory, where it opens no port and downloads nothing,
and the cores are used by helper processes.
"""

from __future__ import annotations

import json
import math
import os
import secrets
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from earmark.hashing.keys import Key
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.worker import LOCAL_RUNS, Job, LocalRun, Progress
from earmark.schemas import errors
from earmark.schemas.errors import EarmarkError, NotFoundError, StoreError, UsageError
from earmark.storage.store import Store

_LOCAL_RUNNERS = {"", "direct", "switchingdirect", "bundlebaseddirect", "fnapi"}
# A signal that the kernel gives to another thread does not wake the main one.
_SIGNAL_POLL_SECONDS = 0.2
_WIND_DOWN_SECONDS = 5


@dataclass(frozen=True)
class Execution:
    """Where pipelines run: what `--workers` and `-- BEAM_OPTIONS` come to."""

    workers: int
    local: bool
    beam_options: tuple[str, ...]

    @classmethod
    def of(cls, workers: int | None = None, beam_options: Sequence[str] = ()) -> Execution:
        if workers is not None and workers < 1:
            raise UsageError(f"workers is {workers}: expected 1 or more")
        if isinstance(beam_options, str):
            raise UsageError("beam_options is a list of arguments, not one string")
        if beam_options and not beam_options[0].startswith("-"):
            raise UsageError(f"{beam_options[0]!r} is not a Beam option: those start with --")
        try:
            given = _options(beam_options).get_all_options(
                drop_default=True, retain_unknown_options=True
            )
        except SystemExit:  # argparse has printed the cause
            raise UsageError("the Beam options are not valid") from None
        runner = (given.get("runner") or "").rpartition(".")[2].lower().removesuffix("runner")
        if runner in _LOCAL_RUNNERS:
            workers = workers or given.get("direct_num_workers") or usable_cores()
            return cls(workers, True, tuple(beam_options))
        return cls(workers or 1, False, tuple(beam_options))


def usable_cores() -> int:
    """The cores that this process may run on, within its container's CPU quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores: int = len(affinity(0)) if affinity else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, math.ceil(int(quota) / int(period)))
    return cores


def run_pipeline(
    build: Callable[[Any, Job], Any],
    execution: Execution,
    store: Store,
    *,
    result_prefix: str = "",
    progress: Progress | None = None,
    key: Key | None = None,
) -> Any:
    """Run `build(pipeline, job)`, whose output is one JSON value, and return that value.

    A cluster hands it over in a short-lived object of `store`, named from `result_prefix`.
    `progress` and `key` are for this machine only. A cluster has the runner's counters, and its
    workers read the key themselves.
    """
    name = secrets.token_hex(8)
    job = Job(name, execution.workers, execution.local, store, f"{result_prefix}{name}.result")
    pipeline = _new_pipeline(execution)
    _ = build(pipeline, job) | "Drop key" >> beam.Values() | "Report" >> beam.Map(_deliver, job)
    if job.local:
        return _run_here(pipeline, job, LocalRun(progress, key))
    return _run_on_cluster(pipeline, job)


def _options(arguments: Sequence[str]) -> Any:
    return beam.options.pipeline_options.PipelineOptions(list(arguments))


def _new_pipeline(execution: Execution) -> Any:
    if execution.local:
        from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner

        # Its other modes serve gRPC, unauthenticated, on all interfaces.
        in_memory = ["--direct_running_mode=in_memory", "--direct_num_workers=1"]
        return beam.Pipeline(FnApiRunner(), _options([*execution.beam_options, *in_memory]))
    try:
        return beam.Pipeline(options=_options(execution.beam_options))
    except (ValueError, ImportError) as error:
        raise UsageError(f"Beam options: {error}") from None


def _deliver(result: Any, job: Job) -> None:
    if job.local:
        LOCAL_RUNS[job.id].result = json.loads(json.dumps(result))
    else:
        job.store.write(job.result_name, json.dumps({"result": result}).encode())


def _run_here(pipeline: Any, job: Job, run: LocalRun) -> Any:
    LOCAL_RUNS[job.id] = run
    ended = threading.Event()

    def execute() -> None:
        try:
            pipeline.run().wait_until_finish()
        except BaseException as error:  # noqa: BLE001
            run.error = run.error or error
        finally:
            ended.set()

    # Not on this thread, where Ctrl-C would land inside a step, which then waits for its tasks.
    threading.Thread(target=execute, name="earmark-pipeline", daemon=True).start()
    try:
        while not ended.wait(_SIGNAL_POLL_SECONDS):
            pass
    finally:
        run.cancel()
        ended.wait(_WIND_DOWN_SECONDS)
        del LOCAL_RUNS[job.id]
    if run.error:
        raise run.error
    return run.result


def _run_on_cluster(pipeline: Any, job: Job) -> Any:
    submitted, failure = None, None
    try:
        submitted = pipeline.run()
        submitted.wait_until_finish()
    except KeyboardInterrupt:
        if submitted:
            with suppress(Exception):  # not every runner can cancel
                submitted.cancel()
        raise
    except Exception as error:  # noqa: BLE001
        failure = error
    finally:
        if client := getattr(submitted, "client", None):  # Dask's
            client.close()
    try:
        record = json.loads(job.store.read(job.result_name))
    except NotFoundError:
        lines = str(failure or "").strip().splitlines() or [
            f"it left no result in {job.store.url}; can the workers reach that?"
        ]
        raise EarmarkError(f"the Beam job failed: {lines[-1]}") from failure
    with suppress(StoreError):
        job.store.delete(job.result_name)
    if "error" in record:
        raise _error_named(record["error"])(record["message"]) from failure
    return record["result"]


def _error_named(name: str) -> type[EarmarkError]:
    kind: type[EarmarkError] = getattr(errors, name, EarmarkError)
    return EarmarkError if issubclass(kind, errors.AudioError) else kind
