import subprocess
import sys

from earmark.evaluation import attacks
from earmark.lookup.service import warm_up
from support.music import RATE
from support.serving import file_of, music, stranger

# In a process of its own, where no other test has loaded anything.
SEARCH_AFTER_WARM_UP = """
import sys
from numba.core.dispatcher import Dispatcher
from earmark.lookup.searcher import Catalog
from earmark.lookup.service.warm_up import warm_up

def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("earmark.")]
    loops = (one for module in modules for one in vars(module).values())
    return {(one.__name__, len(one.signatures)) for one in loops if isinstance(one, Dispatcher)}

catalog = Catalog(sys.argv[1])
warm_up(catalog)
before = loaded()
assert len(catalog.identify(sys.stdin.buffer.read()).matches) == 2
assert loaded() == before, loaded() - before
"""


def test_no_search_loads_compiled_code_after_the_warm_up(location):
    warped = attacks.speed(music("one.wav", 5, 10), RATE, factor=1.2)
    query = file_of(warped, stranger(5), music("jingle.wav", 0, 8))
    command = [sys.executable, "-c", SEARCH_AFTER_WARM_UP, location]
    done = subprocess.run(command, input=query, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()


def test_the_index_is_read_in(catalog, monkeypatch):
    warmed = []
    monkeypatch.setattr(catalog, "warm", lambda: warmed.append(True))
    warm_up.warm_up(catalog)
    assert warmed == [True]
