"""set_options(), and a Psi4 that no longer lets Python add options."""

import json
import subprocess
import sys

import numpy as np
import psi4
import pytest

import psi4_lpbevvv
from psi4_jobs import CHEAP, HYDROGEN, TIGHT, energy, gradient

SETTINGS = {"lpbevvv_kernel": "vvv_raw", "lpbevvv_beta": 3.5}
WITHOUT_THE_CALL = """
import json, sys
import psi4

del psi4.core.Options.set_read_globals
import psi4_lpbevvv

assert "LPBEVVV_KERNEL" not in psi4.core.get_global_option_list()
geometry, options, settings = json.load(sys.stdin)
psi4.core.set_output_file("hidden.out", False)
psi4.core.clean_options()
psi4.geometry(geometry)
psi4.set_options(options)
default = psi4.energy("lpbevvv")
psi4_lpbevvv.set_options(settings)
print(json.dumps([default, psi4.energy("lpbevvv"), psi4.gradient("lpbevvv", dertype=0).np.tolist()]))
"""


@pytest.fixture(autouse=True)
def forget_options():
    yield
    psi4_lpbevvv.set_options(dict.fromkeys(SETTINGS))


@pytest.mark.long
def test_methods_and_options_work_without_set_read_globals():
    job = json.dumps([HYDROGEN, CHEAP | TIGHT, SETTINGS])
    command = [sys.executable, "-c", WITHOUT_THE_CALL]
    run = subprocess.run(command, input=job, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    default, changed, differences = json.loads(run.stdout.splitlines()[-1])
    assert default == pytest.approx(energy("lpbevvv", HYDROGEN, **TIGHT), abs=1e-9)
    assert changed == pytest.approx(energy("lpbevvv", HYDROGEN, **TIGHT, **SETTINGS), abs=1e-9)

    # Psi4 cleans its options between displacements, and the settings must outlast that.
    numerical = psi4.gradient("lpbevvv", dertype=0).np
    assert np.array(differences) == pytest.approx(numerical, abs=1e-7)
    assert np.abs(numerical - gradient("lpbevvv", HYDROGEN, **TIGHT)).max() > 2e-5


def test_the_later_call_wins_and_none_resets():
    default, expected = energy("lpbevvv", HYDROGEN), energy("lpbevvv", HYDROGEN, lpbevvv_beta=3.5)
    assert abs(default - expected) > 1e-6
    psi4.set_options({"lpbevvv_beta": 9})
    psi4_lpbevvv.set_options({"LPBEVVV_Beta": 3.5})
    assert psi4.energy("lpbevvv") == pytest.approx(expected, abs=1e-9)
    assert energy("lpbevvv", HYDROGEN) == pytest.approx(expected, abs=1e-9)  # After clean_options().
    assert energy("lpbevvv", HYDROGEN, lpbevvv_beta=16) == pytest.approx(default, abs=1e-9)
    psi4.set_options({"lpbevvv_beta": 9})
    psi4_lpbevvv.set_options({"lpbevvv_beta": None})
    assert psi4.energy("lpbevvv") == pytest.approx(default, abs=1e-9)


def test_bad_names_set_nothing_and_bad_values_stop_the_job():
    with pytest.raises(psi4.ValidationError, match=r"no option BASIS.*psi4\.set_options"):
        psi4_lpbevvv.set_options({"lpbevvv_beta": -1, "basis": "sto-3g"})
    with pytest.raises(psi4.ValidationError, match="dictionary"):
        psi4_lpbevvv.set_options("lpbevvv_beta 3")
    energy("lpbevvv", HYDROGEN)
    psi4_lpbevvv.set_options({"lpbevvv_beta": -1})
    with pytest.raises(psi4.ValidationError, match="LPBEVVV_BETA must be a positive"):
        energy("lpbevvv", HYDROGEN)
