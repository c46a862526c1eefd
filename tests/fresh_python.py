"""Run code in a Python of its own, which has loaded no kernel yet."""

import os
import subprocess
import sys

from references import ROOT

# A kernel that a job needs and was not loaded ahead shows as a new signature, whatever the cache holds.
_JOBS_AFTER_COMPILING = """
import gc, runpy, sys
import numba
{imports}

def signatures():
    kernels = (k for k in gc.get_objects() if type(k) is numba.core.registry.CPUDispatcher)
    return set((k.py_func.__qualname__, s) for k in kernels if "psi4_lpbevvv" in k.__module__ for s in k.signatures)

{ahead}
before = signatures()
{jobs}
assert len(before) > 30
assert signatures() == before, signatures() - before
"""


def python(code, **variables):
    search = os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"PYTHONPATH": search, **variables}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    return run


def run_without_compiling(imports, ahead, jobs):
    return python(_JOBS_AFTER_COMPILING.format(imports=imports, ahead=ahead, jobs=jobs))


def assert_compile_command_serves(imports, jobs):
    """Run the command and then the jobs, which must compile nothing more."""
    run = run_without_compiling(
        imports, 'sys.argv[1:] = ["compile"]; runpy.run_module("psi4_lpbevvv", run_name="__main__")', jobs
    )
    assert "The kernels are under" in run.stdout
