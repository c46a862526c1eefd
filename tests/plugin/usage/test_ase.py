"""Our methods through ASE's Psi4 calculator."""

import subprocess
import sys

import numpy as np
import psi4
import pytest
from ase import Atoms, units
from ase.calculators.psi4 import Psi4

import psi4_lpbevvv  # noqa: F401
from references import ROOT


@pytest.mark.parametrize("method", ["lpbevvv", "wb97x-v-fast"])
@pytest.mark.long
def test_energy_and_forces_are_those_of_a_plain_job(method):
    atoms = Atoms("FH", [[0.0, 0.1, 0.0], [0.5, 0.3, 0.8]], calculator=Psi4(method=method, basis="6-31g"))
    forces, energy = atoms.get_forces(), atoms.get_potential_energy()
    psi4.core.clean()
    psi4.geometry("F 0 0.1 0\nH 0.5 0.3 0.8\nno_com\nno_reorient\nsymmetry c1")
    gradient, wavefunction = psi4.gradient(f"{method}/6-31g", return_wfn=True)
    assert wavefunction.variable("DFT VV10 ENERGY") > 0.01
    assert energy / units.Hartree == pytest.approx(wavefunction.energy(), abs=1e-7)
    np.testing.assert_allclose(-forces * units.Bohr / units.Hartree, gradient.np, atol=1e-6)


@pytest.mark.long
def test_sample():
    command = [sys.executable, ROOT / "samples/ase/optimize.py"]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
    assert "H-O-H" in run.stdout
