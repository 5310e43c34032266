from dataclasses import replace

import pytest

from earmark.pipelines.runtime.runner import Execution, WorkerDoFn
from earmark.pipelines.runtime.worker import Worker
from earmark.schemas.errors import UsageError
from earmark.schemas.release import version


def test_a_step_that_is_run_again_deals_its_outputs_alike_and_evenly():
    def keys(key):
        step = WorkerDoFn(Execution(workers=1, local=False).job())
        return [key for key, _ in step.deal(key, range(400))]

    assert keys(7) == keys(7)
    assert len({*keys(7), *keys(8)}) == 800
    assert all(70 < [key % 4 for key in keys(7)].count(worker) < 130 for worker in range(4))


def test_a_worker_of_another_version_says_so():
    job = replace(Execution(workers=1, local=False).job(), version="0.2.9")
    with pytest.raises(UsageError, match=rf"runs Earmark {version()} .* driver runs 0\.2\.9"):
        Worker(job)
