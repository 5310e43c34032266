import pytest

from support.nights import decoded, first_night, night, sabotage, warm_pool  # noqa: F401
from support.quick_beam import quick_beam


@pytest.fixture(scope="session", autouse=True)
def _quick_beam():
    with quick_beam():
        yield
