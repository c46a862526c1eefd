"""QCEngine finds the program with no help from the user's code."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from references import ENERGIES

from .jobs import PROJECT

QCENGINE = [
    sys.executable,
    "-c",
    "from qcengine.cli import main; main()",
]  # What the command `qcengine` runs.


def output_of(command, folder, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "LPBEVVV_NO_AUTOREGISTER"}
    done = subprocess.run(command, cwd=folder, env=environment | variables, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def python(code, folder, **variables):
    return output_of([sys.executable, "-c", code], folder, **variables).split()


def test_qcengine_info_lists_the_program(tmp_path):
    available = output_of([*QCENGINE, "info", "programs"], tmp_path).partition("Other supported")[0]
    assert "lpbevvv:" in available


@pytest.mark.long
def test_qcengine_run_meets_the_reference(tmp_path):
    sample = PROJECT / "samples" / "qcengine" / "job.json"
    result = json.loads(output_of([*QCENGINE, "run", "lpbevvv", sample, "--ncores", "1"], tmp_path))
    assert result["properties"]["return_energy"] == pytest.approx(ENERGIES["Laikov water"]["energy"], abs=1e-5)
    assert_allclose(np.ravel(result["return_result"]), np.ravel(ENERGIES["Laikov water"]["gradient"]), atol=2e-5)
    assert not list(tmp_path.iterdir())


def test_the_hook_loads_nothing_else_at_start_up(tmp_path):
    code = "import sys; print(*sys.modules)"
    added = set(python(code, tmp_path)) - set(python(code, tmp_path, LPBEVVV_NO_AUTOREGISTER="1"))
    assert added == {"qcengine_lpbevvv", "qcengine_lpbevvv._discovery"}


def test_the_hook_survives_a_probe_and_leaves_no_trace(tmp_path):
    code = """
import importlib.util, sys
importlib.util.find_spec("qcengine")
import qcengine
print(qcengine.get_program("lpbevvv").get_version() != "", type(qcengine.__loader__).__name__)
print(any("lpbevvv._" in repr(finder) for finder in sys.meta_path), {"psi4", "numba"} & set(sys.modules))
"""
    assert python(code, tmp_path) == ["True", "SourceFileLoader", "False", "set()"]


def test_without_the_hook_an_import_registers_and_twice_is_harmless(tmp_path):
    code = """
import importlib, sys, qcengine
print("lpbevvv" in qcengine.list_all_programs())
import qcengine_lpbevvv
first = qcengine.get_program("lpbevvv")
importlib.reload(qcengine_lpbevvv)
for name in [name for name in sys.modules if name.startswith("qcengine_lpbevvv")]:
    del sys.modules[name]
import qcengine_lpbevvv
print(qcengine.get_program("lpbevvv") is first)
"""
    assert python(code, tmp_path, LPBEVVV_NO_AUTOREGISTER="1") == ["False", "True"]


def test_a_harness_that_cannot_load_warns_and_leaves_qcengine_working(tmp_path):
    code = """
import sys, warnings
sys.modules["qcengine_lpbevvv._job"] = None
with warnings.catch_warnings(record=True) as caught:
    import qcengine
print(sum("QCEngine 0.50" in str(warning.message) for warning in caught))
print(*{"lpbevvv", "psi4"} & qcengine.list_all_programs())
"""
    assert python(code, tmp_path) == ["1", "psi4"]
