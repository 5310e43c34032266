"""Running a pipeline, on this machine or on a cluster, and getting its result back.

On this machine Beam's FnApiRunner runs in memory, where it opens no port and downloads nothing,
and the cores are used by isolated processes.
"""

import json
import logging
import re
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from earmark.hashing.keys import Key
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.worker import DriverLink, Job, Progress, Worker
from earmark.schemas import errors
from earmark.schemas.errors import EarmarkError, NotFoundError, StoreError, UsageError
from earmark.storage.capacity import usable_cores
from earmark.storage.store import ArchivedObject, Store

log = logging.getLogger("earmark")

Output = TypeVar("Output")
PipelineState = beam.runners.runner.PipelineState

GATHER = 0
"""The shuffle key of elements that all go to one call."""
_CLUSTER_SEEDS = 1024

# A signal that the kernel gives to another thread does not wake the main one.
SIGNAL_POLL_SECONDS = 0.2
_POLL_SECONDS = 5.0
_PATIENCE_SECONDS = 30 * 60
_CANCEL_PAUSE_SECONDS = 0.5
_CANCEL_SECONDS = 8  # Cloud Run kills a container 10 s after SIGTERM.
_BEAMS_POLLERS = ("poll_for_job_completion", "wait_until_finish")
_OUR_ERROR = re.compile(
    r"earmark\.[\w.]+\.([A-Z]\w+): (.*?)(?: \[while running '.*)?$", re.MULTILINE
)
# Those that can be made again from a message alone.
_PLAIN_ERRORS = {
    kind.__name__: kind
    for kind in (*vars(errors).values(), ArchivedObject)
    if isinstance(kind, type)
    and issubclass(kind, EarmarkError)
    and not issubclass(kind, errors.AudioError)
}

_LOCAL_RUNNERS = {"", "direct", "switchingdirect", "bundlebaseddirect", "fnapi"}
_WIND_DOWN_SECONDS = 5


class Start(beam.PTransform):  # type: ignore[type-arg]
    """Yields one element. Dask gives a pipeline no more partitions than it has first elements."""

    def __init__(self, job: Job, element: object) -> None:
        super().__init__()
        self._seeds, self._element = 1 if job.local else _CLUSTER_SEEDS, element

    def expand(self, start: Any) -> Any:
        element = self._element
        first = beam.FlatMap(lambda seed: [] if seed else [(GATHER, element)])
        seeds = start | beam.Create(range(self._seeds), reshuffle=False)
        return seeds | "First" >> first.with_output_types(beam.typehints.KV[int, type(element)])


class Shuffled(beam.PTransform):  # type: ignore[type-arg]
    """Gives a DoFn the values of each shuffle key."""

    def __init__(self, step: "WorkerDoFn") -> None:
        super().__init__(type(step).__name__)
        self._step = step

    def expand(self, pairs: Any) -> Any:
        return pairs | "Group" >> beam.GroupByKey() | "Work" >> beam.ParDo(self._step)


class WorkerDoFn(beam.DoFn):
    """A DoFn with isolated processes and threads of its own.

    Each follows a GroupByKey, which every runner gets right, and which keeps it from being fused
    onto the worker that made its input. Elements only describe work; the bulk goes through stores.
    """

    min_memory_bytes = 0

    def __init__(self, job: Job) -> None:
        self.job = job
        self._worker: Worker | None = None

    @contextmanager
    def working(self) -> Iterator[Worker]:
        self._worker = self._worker or Worker(self.job, self.min_memory_bytes)
        try:
            self._worker.check_cancelled()
            yield self._worker
        except BaseException:  # Not every runner tears down a DoFn that has failed.
            self.teardown()
            raise

    def deal(self, shuffle_key: int, tasks: Iterable[Output]) -> Iterator[tuple[int, Output]]:
        """Spreads tasks over a cluster, or on one machine gives them all to the one worker.

        Keys are scattered but never random. Dask computes a step again for just the receivers that
        died, so a task whose key changed would be lost, or done twice.
        """
        for number, task in enumerate(tasks):
            yield GATHER if self.job.local else hash((shuffle_key, number)) % (1 << 62), task

    def finish_bundle(self) -> None:
        if self.job.local:  # the step's only bundle; teardown would wait for the last step
            self.teardown()

    def teardown(self) -> None:
        if self._worker:
            self._worker.close()
            self._worker = None


def add_to_counters(amounts: Mapping[str, int]) -> None:
    """Beam's counters work only on the thread that the runner called."""
    for name, amount in amounts.items():
        beam.metrics.metric.Metrics.counter("earmark", name).inc(amount)


def in_background(function: Callable[[], Any]) -> Future[Any]:
    """Unlike an executor's thread, this one does not keep the program from ending."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:  # noqa: BLE001
            future.set_exception(error)

    threading.Thread(target=run, name="earmark-pipeline", daemon=True).start()
    return future


def run_on_cluster(pipeline: Any) -> EarmarkError | None:
    """Submits the job and waits. Returns why it failed, if it did."""
    with _noting_sigterm() as terminated, _quiet_pollers():
        try:
            job = pipeline.run()
        except Exception as error:  # noqa: BLE001
            return _explained("could not be run", error)
        name = f"the Beam job {job.job_id()}" if getattr(job, "has_job", 0) else "the Beam job"
        abandoned = threading.Event()
        following = in_background(lambda: _follow(job, abandoned))
        if client := getattr(job, "client", None):  # Dask's
            in_background(lambda: _keep_dask_going(client, abandoned))
        try:
            while wait([following], SIGNAL_POLL_SECONDS).not_done and not terminated.is_set():
                pass
            if not following.done():
                log.warning("SIGTERM: %s %s", name, _cancel(job))
                return EarmarkError(f"{name} was stopped by SIGTERM")
            state, failure = following.result()
            if not PipelineState.is_terminal(state):
                outcome = f"was last seen {state} and then gave no status; it {_cancel(job)}"
                return _explained(outcome, failure, name)
            return None if state == "DONE" else _explained(f"ended as {state}", failure, name)
        except KeyboardInterrupt:
            log.warning("interrupted: %s %s", name, _cancel(job))
            raise
        finally:
            abandoned.set()
            if client:
                client.close()


def _follow(job: Any, abandoned: threading.Event) -> tuple[str, Exception | None]:
    """The last state that was seen, and the last error. Beam stops waiting at one failed poll."""
    state, failure, silent_since = PipelineState.UNKNOWN, None, None
    while True:
        try:
            job.wait_until_finish()
        except Exception as error:  # noqa: BLE001
            failure = error
        try:
            state, silent_since = job.state, None
        except Exception as error:  # noqa: BLE001
            failure, silent_since = error, silent_since or time.monotonic()
        given_up = silent_since and time.monotonic() - silent_since > _PATIENCE_SECONDS
        if PipelineState.is_terminal(state) or given_up or abandoned.wait(_POLL_SECONDS):
            return state, failure


def _keep_dask_going(client: Any, abandoned: threading.Event) -> None:
    """Dask's scheduler can forget its queue when a worker dies, until another task is submitted."""
    while not abandoned.wait(_POLL_SECONDS):
        client.submit(int, pure=False).release()


def _cancel(job: Any) -> str:
    """Says what became of the job."""
    deadline = time.monotonic() + _CANCEL_SECONDS
    while True:
        try:
            state = in_background(job.cancel).result(max(deadline - time.monotonic(), 0))
        except Exception as error:  # noqa: BLE001
            problem = _last_line(error)
        else:
            return f"was told to cancel, and is {state or PipelineState.CANCELLING}"
        # A quota that has just refused one request would refuse the next one too.
        if time.monotonic() + _CANCEL_PAUSE_SECONDS >= deadline:
            return f"could not be cancelled and may still be running ({problem})"
        time.sleep(_CANCEL_PAUSE_SECONDS)


def _explained(outcome: str, failure: Exception | None, name: str = "the Beam job") -> EarmarkError:
    """Our own error where a runner has buried one in its trace, else the runner's last line."""
    kind, cause = "", _last_line(failure) if failure else ""
    if isinstance(failure, EarmarkError):
        kind, cause = type(failure).__name__, str(failure).partition(" [while running '")[0]
    elif found := _OUR_ERROR.findall(str(failure)):
        kind, cause = found[-1]
    elif cause in ("", "None") or "CANCELLED" in outcome:
        cause = ""
    message = f"{cause} ({name} {outcome})" if cause else f"{name} {outcome}"
    error = _PLAIN_ERRORS.get(kind, EarmarkError)(message)
    error.__cause__ = failure
    return error


def _last_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[-1]


@contextmanager
def _noting_sigterm() -> Iterator[threading.Event]:
    """Holds SIGTERM back until the block ends. Then the program exits, or its own handler runs."""
    terminated = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield terminated
        return
    handler = signal.signal(signal.SIGTERM, lambda *_: terminated.set())
    try:
        yield terminated
    finally:
        signal.signal(signal.SIGTERM, handler)
        if terminated.is_set():
            if handler == signal.SIG_DFL:  # An exception, so that the lease is given up.
                raise SystemExit(128 + signal.SIGTERM)
            signal.raise_signal(signal.SIGTERM)


@contextmanager
def _quiet_pollers() -> Iterator[None]:
    """Beam polls on threads of its own, which print a trace when a request fails."""

    def hook(death: threading.ExceptHookArgs) -> None:
        if death.thread and any(name in death.thread.name for name in _BEAMS_POLLERS):
            log.warning("asking for the job's status failed, and is retried: %s", death.exc_value)
        else:
            usual(death)

    usual, threading.excepthook = threading.excepthook, hook
    try:
        yield
    finally:
        threading.excepthook = usual


@dataclass(frozen=True)
class Execution:
    """Where pipelines run: what `--workers` and `-- BEAM_OPTIONS` come to."""

    workers: int
    local: bool
    beam_options: tuple[str, ...] = ()

    @classmethod
    def of(cls, workers: int | None = None, beam_options: Sequence[str] = ()) -> Self:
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
    def within(cls, pipeline: Any, workers: int | None) -> Self:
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
