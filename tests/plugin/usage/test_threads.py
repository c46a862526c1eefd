"""Our threads keep within the memory, and are not bound to one core by OpenMP's settings."""

import os
import subprocess
import sys

import pytest

from psi4_lpbevvv._scf.budget import most_threads

AFFINITIES = """
import os, threading, psi4
from psi4_lpbevvv._support.threads import ThreadPool, available_cores
psi4.core.set_num_threads(2, quiet=True)
psi4.core.doublet(psi4.core.Matrix(300, 300), psi4.core.Matrix(300, 300), False, False)
both = threading.Barrier(2)
found = ThreadPool(2).map(lambda _: (both.wait(), len(os.sched_getaffinity(0)))[1], range(2))
print(*sorted(found), len(available_cores()))
"""


def test_threads_grow_with_the_memory_and_shrink_with_the_basis():
    assert 2 < most_threads(222, 1, 500 * 2**20) < 16 <= most_threads(222, 1, 4 * 2**30)
    assert most_threads(2000, 2, 500 * 2**20) == 2


@pytest.mark.skipif(sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs two cores of Linux")
def test_workers_have_all_cores_under_omp_proc_bind(tmp_path):
    environment = os.environ | {"OMP_PROC_BIND": "true", "OMP_PLACES": "threads"}
    run = subprocess.run(
        [sys.executable, "-c", AFFINITIES], env=environment, cwd=tmp_path, capture_output=True, text=True, check=True
    )
    cores = len(os.sched_getaffinity(0))
    assert run.stdout.split() == ["1", str(cores), str(cores)]
