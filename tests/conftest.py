import gc
import os

# Set before anything imports a cloud client or BLAS; child processes inherit them.
os.environ.update(
    NO_GCE_CHECK="true",
    AWS_EC2_METADATA_DISABLED="true",
    OPENBLAS_NUM_THREADS="1",
)

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
# It also draws constants from whatever modules are loaded, which depends on the tests run before.
providers.is_local_module_file = lambda path: False


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["EARMARK_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session", autouse=True)
def quick_jobs():
    from support.quick_beam import quick_beam
    from support.reused_helpers import reused_helpers

    with quick_beam(), reused_helpers():
        yield


def pytest_collection_finish():
    gc.freeze()  # Else each full collection walks all that the tests have imported.
