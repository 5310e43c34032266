import hashlib
import io
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from fractions import Fraction

import pytest

from earmark.isolation.child import heartbeat
from earmark.isolation.pool import (
    Call,
    CancelledError,
    CrashError,
    LentFile,
    ProcessPool,
    StartError,
)
from earmark.schemas.errors import EarmarkError, StoreError
from support.serving import eventually

CONTENT = bytes(range(251)) * 10_000


def digest_and_tail(file):
    file.seek(-3, os.SEEK_END)
    tail = file.read()
    file.seek(0)
    return hashlib.sha256(file.read()).digest(), tail


def slow_but_alive():
    for _ in range(25):
        time.sleep(0.1)
        heartbeat()
    return "done"


def loaded_modules():
    import earmark.pipelines.ingest.hash_file  # noqa: F401

    return set(sys.modules)


@pytest.fixture(scope="module")
def pool():
    yield (pool := ProcessPool(1))
    pool.close()


@pytest.fixture(scope="module", autouse=True)
def importable():
    """pytest names this module from the project's root, so the helper has to look there."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(os.path.dirname(os.path.dirname(os.path.dirname(__file__))))
        yield


def test_a_helper_reads_a_large_file_through_its_parent(pool):
    lent = LentFile(io.BytesIO(CONTENT), len(CONTENT))
    expected = hashlib.sha256(CONTENT).digest(), CONTENT[-3:]
    assert pool.call(digest_and_tail, file=lent) == expected


def test_a_slow_or_failing_store_is_not_the_files_fault(pool):
    class Failing(io.BytesIO):
        def read(self, count):
            time.sleep(1.5)
            raise StoreError("the bucket is down")

    with pytest.raises(StoreError, match="down"):
        pool.call(digest_and_tail, file=LentFile(Failing(), len(CONTENT)), stall_seconds=1)


def test_heartbeats_tell_long_work_from_a_stall(pool):
    assert pool.call(slow_but_alive, stall_seconds=2) == "done"
    with pytest.raises(CrashError, match="no progress"):
        pool.call(time.sleep, 600, stall_seconds=0.1)


def test_a_bug_is_a_crash_but_an_os_error_is_itself(pool):
    with pytest.raises(CrashError, match="ZeroDivisionError"):
        pool.call(divmod, 1, 0)
    with pytest.raises(FileNotFoundError):
        pool.call(os.stat, "/no/such/file")


def test_a_helper_that_hashes_imports_no_beam_arrow_or_cloud_client(pool):
    assert not {"apache_beam", "pyarrow", "google", "boto3"} & pool.call(loaded_modules)


def test_a_helper_that_cannot_start_blames_no_call(monkeypatch):
    monkeypatch.setattr(sys, "path", [])
    pool = ProcessPool(1)
    with pytest.raises(EarmarkError, match="as it started") as raised:
        pool.call(os.getpid)
    assert not isinstance(raised.value, CrashError)
    pool.close()
    with pytest.raises(CancelledError):
        pool.call(os.getpid)


def test_plain_data_replies_hold_no_objects():
    with closing(ProcessPool(1, plain_data=True)) as pool:
        assert pool.call(tuple, [1, "a", b"b", None]) == (1, "a", b"b", None)
        with pytest.raises(CrashError):
            pool.call(Fraction, 1, 2)


def test_callers_are_served_in_order_of_arrival_or_lose_patience(pool):
    held, served = pool.acquire(), []

    def take_turn(number):
        process = pool.acquire()
        served.append(number)
        pool.release(process)

    with pytest.raises(TimeoutError):
        pool.acquire(0.01)
    with ThreadPoolExecutor(5) as threads:
        for number in range(5):
            threads.submit(take_turn, number)
            eventually(lambda ahead=number: len(pool._waiters) > ahead)
        pool.release(held)
        take_turn("newcomer")
    assert served == [0, 1, 2, 3, 4, "newcomer"]


def test_closing_cancels_running_and_waiting_calls():
    with ThreadPoolExecutor(3) as threads, closing(ProcessPool(1)) as pool:
        calls = [threads.submit(pool.call, time.sleep, 600) for _ in range(3)]
        eventually(lambda: pool._processes and len(pool._waiters) == 2)
    assert all(isinstance(call.exception(), CancelledError) for call in calls)


def test_a_background_call_runs_and_fails_beside_the_main_one(pool, tmp_path):
    process = pool.start_process()
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as threads:
        reading = threads.submit(process.run, Call(pipe.read_text))
        with pytest.raises(CrashError, match="ZeroDivisionError"):
            process.run(Call(divmod, 1, 0), background=True)
        process.run(Call(pipe.write_text, "hello"), background=True)
        assert reading.result() == "hello"


def test_heartbeats_do_not_extend_a_timeout_and_the_next_call_is_not_blamed(pool):
    process = pool.start_process()
    process.run(Call(loaded_modules))
    with pytest.raises(TimeoutError):
        process.run(Call(slow_but_alive), timeout_seconds=1)
    assert not process.alive
    with pytest.raises(StartError):
        process.run(Call(os.getpid))
