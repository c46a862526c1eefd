"""The notice that kernels are being compiled, and the command that compiles them ahead."""

import os
import subprocess
import sys

import pytest

from references import ROOT

# A kernel that a job needs and the command has not loaded shows as a new signature, whatever the cache holds.
JOBS_AFTER_THE_COMMAND = """
import gc, runpy, sys
import numba, psi4
from psi4_jobs import AMIDOGEN, WATER, energy, gradient, prepare

def signatures():
    kernels = (k for k in gc.get_objects() if type(k) is numba.core.registry.CPUDispatcher)
    return {(k.py_func.__qualname__, s) for k in kernels if "psi4_lpbevvv" in k.__module__ for s in k.signatures}

sys.argv[1:] = ["compile"]
runpy.run_module("psi4_lpbevvv", run_name="__main__")
before = signatures()
psi4.core.be_quiet()
psi4.set_num_threads(2)
for method, algorithm in [("lpbevvv", a) for a in ("df", "fmm", "direct")] + [("rvv10", "fmm"), ("lc-vv10-fast", "")]:
    gradient(method, AMIDOGEN, lpbevvv_algorithm=algorithm)
    prepare("He", lpbevvv_algorithm=algorithm)
    psi4.properties(method, properties=["dipole_polarizabilities"])
energy("lpbevvv", WATER, lpbevvv_density="fitted")
assert len(before) > 30
assert signatures() == before, signatures() - before
"""

# It stops at the second compilation, which is too early to cost any time.
FIRST_JOB = """
import os, psi4
from numba.core import event
from psi4_jobs import energy

class Stop(event.Listener):
    def on_start(self, event): pass
    def on_end(self, event):
        if "psi4_lpbevvv" in event.data["dispatcher"].__module__:
            psi4.core.close_outfile()
            os._exit(0)

event.register("numba:compile", Stop())
psi4.core.set_output_file("first.out", False)
energy("lpbevvv", "He")
"""


def python(code, **variables):
    search = os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"PYTHONPATH": search, **variables}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    return run


@pytest.mark.long
def test_no_job_compiles_anything_after_the_command():
    assert "The kernels are under" in python(JOBS_AFTER_THE_COMMAND).stdout
    assert "compiling" not in python("from psi4_jobs import energy; energy('lpbevvv', 'He')").stderr


def test_first_job_says_so_once_on_the_terminal_and_in_the_output(tmp_path):
    terminal = python(FIRST_JOB, NUMBA_CACHE_DIR=str(tmp_path / "empty")).stderr
    for text in (terminal, (tmp_path / "first.out").read_text()):
        assert text.count("python -m psi4_lpbevvv compile") == 1


def test_job_with_no_output_file_says_so_once(tmp_path):
    job = FIRST_JOB.replace('psi4.core.set_output_file("first.out", False)', "")
    run = python(job, NUMBA_CACHE_DIR=str(tmp_path / "empty"))
    assert (run.stdout + run.stderr).count("python -m psi4_lpbevvv compile") == 1
