"""The notice that kernels are being compiled, and the command that compiles them ahead."""

import pytest

from fresh_python import assert_compile_command_serves, python, run_without_compiling

IMPORTS = """
import psi4
from psi4_jobs import AMIDOGEN, WATER, energy, gradient, prepare
"""
JOBS = """
psi4.core.be_quiet()
psi4.set_num_threads(2)
for method, algorithm in [("lpbevvv", a) for a in ("df", "fmm", "direct")] + [("rvv10", "fmm"), ("lc-vv10-fast", "")]:
    gradient(method, AMIDOGEN, lpbevvv_algorithm=algorithm)
    prepare("He", lpbevvv_algorithm=algorithm)
    psi4.properties(method, properties=["dipole_polarizabilities"])
energy("lpbevvv", WATER, lpbevvv_density="fitted")
gradient("lpbevvv", AMIDOGEN, scf_type="df")
prepare(WATER, scf_type="df")
psi4.properties("lpbevvv", properties=["dipole_polarizabilities"])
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
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
psi4.core.set_output_file("first.out", False)
energy("lpbevvv", "He")
"""


@pytest.mark.long
def test_no_job_compiles_anything_after_the_command():
    assert_compile_command_serves(IMPORTS, JOBS)
    assert "compiling" not in python("from psi4_jobs import energy; energy('lpbevvv', 'He')").stderr


@pytest.mark.long
def test_usual_energies_and_gradients_share_the_first_jobs_wait():
    ahead = "for step in sys.modules['psi4_lpbevvv._precompile'].usual_steps().values(): step()"
    jobs = """
psi4.core.be_quiet()
gradient("lpbevvv", WATER, scf_type="df")
for algorithm in ("direct", "fmm"):
    gradient("wb97m-v-fast", AMIDOGEN, scf_type="df", lpbevvv_algorithm=algorithm)
"""
    run_without_compiling(IMPORTS, ahead, jobs)


def test_first_job_says_so_once_on_the_terminal_and_in_the_output(tmp_path):
    terminal = python(FIRST_JOB, NUMBA_OPT="1").stderr
    for text in (terminal, (tmp_path / "first.out").read_text()):
        assert text.count("python -m psi4_lpbevvv compile") == 1


def test_job_with_no_output_file_says_so_once():
    job = FIRST_JOB.replace('psi4.core.set_output_file("first.out", False)', "")
    run = python(job, NUMBA_OPT="1")
    assert (run.stdout + run.stderr).count("python -m psi4_lpbevvv compile") == 1
