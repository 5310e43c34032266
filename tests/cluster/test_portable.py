"""Ingest through the portability API, which Flink and Dataflow use and Dask does not.

Beam's own job service takes the job and has a pool of external workers run it, so that the graph,
the elements and the counters all cross gRPC in their encoded forms.
"""

from support.cluster import contents

PORTABLE = (
    "--",
    "--runner=PortableRunner",
    "--job_endpoint=localhost:8099",
    "--environment_type=EXTERNAL",
    "--environment_config=localhost:8098",
    "--sdk_location=container",
    "--direct_num_workers=2",
)
JOB_SERVICE = ("apache_beam.runners.portability.local_job_service_main", "--port=8099")
WORKER_POOL = ("apache_beam.runners.worker.worker_pool_main", "--service_port=8098")
COMMAND_THEN_COUNTERS = """
import collections, json
from earmark.cli.main import app
from earmark.pipelines.runtime.beam_import import beam

results, run = [], beam.Pipeline.run
beam.Pipeline.run = lambda *arguments: results.append(run(*arguments)) or results[-1]
app(standalone_mode=False)
counters = collections.Counter()
for counter in results[-1].metrics().query()["counters"]:
    counters[counter.key.metric.name] += counter.committed
print(json.dumps(counters))
"""


def test_ingest_on_external_workers_reports_counters(world, driver, new_node):
    service, pool = new_node("job-service"), new_node("worker-pool")
    service.serve(8099, "python", "-m", *JOB_SERVICE)
    pool.serve(8098, "python", "-m", *WORKER_POOL)
    command = ("python", "-c", COMMAND_THEN_COUNTERS, *world.ingest(1, "portable"), *PORTABLE)
    report, counters = driver.run(*command)
    assert [report] == world.local["night 1"]
    assert contents(world.url("portable"), 1) == contents(world.url("local"), 1)
    assert [counters[name] for name in ("listed", "added", "shards_built")] == [23, 22, 3]
    assert pool.asked("GET", "/o/key") and not service.relay.requests
