import os
import subprocess
import sys

PROGRAM = """
import numpy, threadpoolctl
from earmark.hashing.compiled import one_blas_thread

def show():
    print(threadpoolctl.threadpool_info()[0]["num_threads"])

threadpoolctl.threadpool_limits(2)
with one_blas_thread():
    with one_blas_thread():
        show()
    show()
show()
"""


def test_the_callers_setting_comes_back_when_the_last_user_leaves():
    env = {name: value for name, value in os.environ.items() if name != "OPENBLAS_NUM_THREADS"}
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], env=env)
    assert output.split() == [b"1", b"1", b"2"]
