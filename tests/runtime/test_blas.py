import subprocess
import sys

import pytest

# In a process of its own, since threadpoolctl remembers which thread has set a limit.
OVERLAPPING = """
import sys
from concurrent.futures import ThreadPoolExecutor
import numpy
from inarjax.runtime import blas
def threads():
    return {each["num_threads"] for each in blas._libraries().info()}
before = threads()
jobs = [(ThreadPoolExecutor(1), blas.one_blas_thread()) for _ in sys.argv[1]]
for thread, job in jobs:
    thread.submit(job.__enter__).result()
assert threads() <= {1}
for thread, job in (jobs[int(place)] for place in sys.argv[1]):
    thread.submit(job.__exit__, None, None, None).result()
assert threads() == before, (threads(), before)
"""


@pytest.mark.parametrize("order_of_ending", ["01", "10", "102"])
def test_jobs_that_overlap_on_threads_leave_the_users_setting(order_of_ending, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    subprocess.run([sys.executable, "-c", OVERLAPPING, order_of_ending], check=True)
