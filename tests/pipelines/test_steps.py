from earmark.pipelines.runtime.steps import _Step
from earmark.pipelines.runtime.worker import Job
from earmark.storage.locations import open_store


def test_a_step_that_is_run_again_deals_its_outputs_alike_and_evenly(tmp_path):
    job = Job("job", workers=1, local=False, store=open_store(tmp_path), result_name="result")

    def keys(key):
        step = _Step(job, lambda *_: range(400))
        dealt = [key for key, _ in step.process((key, []))]
        step.teardown()
        return dealt

    assert keys(7) == keys(7)
    assert len({*keys(7), *keys(8)}) == 800
    assert all(70 < [key % 4 for key in keys(7)].count(worker) < 130 for worker in range(4))
