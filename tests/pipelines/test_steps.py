from earmark.pipelines.runtime.runner import Execution
from earmark.pipelines.runtime.steps import WorkerDoFn


def test_a_step_that_is_run_again_deals_its_outputs_alike_and_evenly():
    def keys(key):
        step = WorkerDoFn(Execution(workers=1, local=False).job())
        return [key for key, _ in step.deal(key, range(400))]

    assert keys(7) == keys(7)
    assert len({*keys(7), *keys(8)}) == 800
    assert all(70 < [key % 4 for key in keys(7)].count(worker) < 130 for worker in range(4))
