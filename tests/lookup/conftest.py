import shutil

import pytest

from earmark.lookup.searcher import Catalog
from support.serving import build_catalog, serving


@pytest.fixture(scope="session")
def location(tmp_path_factory):
    return build_catalog(tmp_path_factory.mktemp("backends"))


@pytest.fixture(scope="session")
def catalog(location):
    return Catalog(location)


@pytest.fixture
def own_copy(location, tmp_path):
    return shutil.copytree(location, tmp_path / "catalog")


@pytest.fixture(scope="session")
def service(location):
    limits = ["--max-bytes", 3_000_000, "--max-seconds", 60, "--max-requests", 3]
    with serving(location, *limits, token="open-sesame") as running:
        yield running
