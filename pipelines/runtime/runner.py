"""Running a pipeline, on this machine or on a cluster, and getting its result back.

On this machine Beam's FnApiRunner runs in memory, where it opens no port and downloads nothing,
and the cores are used by isolated processes.
"""

from __future__ import annotations

import json
import logging
from collections.abc import Sequence
from concurrent.futures import wait
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from earmark.hashing.keys import Key
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.cluster import SIGNAL_POLL_SECONDS, in_background, run_on_cluster
from earmark.pipelines.runtime.driver_link import DriverLink, Progress
from earmark.pipelines.runtime.worker import Job
from earmark.schemas.errors import EarmarkError, NotFoundError, StoreError, UsageError
from earmark.storage.capacity import usable_cores
from earmark.storage.store import Store

_LOCAL_RUNNERS = {"", "direct", "switchingdirect", "bundlebaseddirect", "fnapi"}
_WIND_DOWN_SECONDS = 5


@dataclass(frozen=True)
class Execution:
    """Where pipelines run: what `--workers` and `-- BEAM_OPTIONS` come to."""

    workers: int
    local: bool
    beam_options: tuple[str, ...] = ()

    @classmethod
    def of(cls, workers: int | None = None, beam_options: Sequence[str] = ()) -> Execution:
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
        local = _is_local(given.get("runner") or "")
        if local and workers is None:
            workers = given.get("direct_num_workers") or None
        return cls(_checked(workers, local), local, tuple(beam_options))

    @classmethod
    def within(cls, pipeline: Any, workers: int | None) -> Execution:
        """For a user's pipeline, which has its runner already."""
        direct = pipeline.options.view_as(beam.options.pipeline_options.DirectOptions)
        local = _is_local(type(pipeline.runner).__name__) and direct.direct_num_workers == 1
        return cls(_checked(workers, local), local)

    def job(self, key: Key | None = None, progress: Progress | None = None) -> Job:
        return Job(self.workers, self.local, DriverLink(progress, key, shared=self.local))


def _is_local(runner: str) -> bool:
    return runner.rpartition(".")[2].lower().removesuffix("runner") in _LOCAL_RUNNERS


def _checked(workers: int | None, local: bool) -> int:
    if workers is not None and workers < 1:
        raise UsageError(f"workers is {workers}: expected 1 or more")
    return workers or (usable_cores() if local else 1)


def run_pipeline(steps: Any, execution: Execution, job: Job, store: Store, result_name: str) -> Any:
    """Run the root transform `steps`, whose output is one report, and return that report's JSON.

    A cluster hands it over in a short-lived object of `store`. Only success is recorded there, so
    a late copy of a bundle that fails cannot undo it.
    """
    pipeline = _new_pipeline(execution)
    _ = (
        pipeline
        | steps
        | "Report" >> beam.Map(lambda report: _deliver(report, job, store, result_name))
    )
    if job.local:
        _run_here(pipeline, job.driver)
        return json.loads(job.driver.result)
    failure = run_on_cluster(pipeline)
    try:
        result = json.loads(store.read(result_name))
    except NotFoundError:
        raise failure or EarmarkError(
            f"the Beam job is DONE but left no result in {store.url}; can the workers reach that?"
        ) from failure and failure.__cause__
    with suppress(StoreError):
        store.delete(result_name)
    return result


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


def _deliver(report: Any, job: Job, store: Store, result_name: str) -> None:
    job.driver.result = json.dumps(report.to_json()).encode()
    if not job.local:
        store.write(result_name, job.driver.result)


def _run_here(pipeline: Any, driver: DriverLink) -> None:
    def is_news(record: logging.LogRecord) -> bool:
        return not record.exc_info  # Beam logs each error with its trace before raising it.

    (log := logging.getLogger("apache_beam.runners.common")).addFilter(is_news)
    # Not on this thread, where Ctrl-C would land inside a step, which then waits for its tasks.
    running = in_background(lambda: pipeline.run().wait_until_finish())
    try:
        while wait([running], SIGNAL_POLL_SECONDS).not_done:
            pass
    finally:
        driver.cancel()
        wait([running], _WIND_DOWN_SECONDS)
        log.removeFilter(is_news)
    if error := running.exception():
        # Beam raises a copy with the step's name added to the message.
        raise (error.__context__ or error) if hasattr(error, "_tagged_with_step") else error
