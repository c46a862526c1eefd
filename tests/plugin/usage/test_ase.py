"""Our ASE calculator, and our methods through ASE's own for Psi4."""

import subprocess
import sys

import numpy as np
import psi4
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.calculator import CalculatorSetupError, SCFError
from ase.calculators.psi4 import Psi4
from ase.vibrations import VibrationsData

from psi4_lpbevvv.ase import LPBEVVV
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


def ours(**parameters):
    return LPBEVVV(**{"basis": "6-31g", "threads": 1, "memory": "1 GiB"} | parameters)


@pytest.mark.long
def test_all_properties_are_those_of_a_plain_job_and_psi4_is_left_as_it_was():
    psi4.set_options({"basis": "sto-3g", "dft_radial_points": 10, "lpbevvv_kernel": "rvv10"})
    before = psi4.core.get_memory(), psi4.core.get_num_threads(), psi4.core.get_output_file()
    atoms = Atoms("OH", [[0.0, 0.1, 0.0], [0.5, 0.3, 0.8]], calculator=ours(charge=-1, solvent="water"))
    found = atoms.get_potential_energy(), atoms.get_forces(), atoms.get_dipole_moment(), atoms.calc.get_hessian(atoms)
    assert (psi4.core.get_memory(), psi4.core.get_num_threads(), psi4.core.get_output_file()) == before
    assert [psi4.core.get_global_option(name) for name in ("BASIS", "LPBEVVV_KERNEL", "LPBEVVV_SOLVENT")] == [
        "STO-3G",
        "rvv10",
        "",
    ]
    psi4.core.clean_options()
    psi4.set_options({"lpbevvv_solvent": "water"})
    psi4.geometry("-1 1\nO 0 0.1 0\nH 0.5 0.3 0.8\nno_com\nno_reorient\nsymmetry c1")
    hessian, state = psi4.hessian("lpbevvv/6-31g", return_wfn=True)
    expected = state.energy(), -state.gradient().np, state.variable("SCF DIPOLE"), hessian.np
    sizes = units.Hartree, units.Hartree / units.Bohr, units.Bohr, units.Hartree / units.Bohr**2
    for value, size, plain in zip(found, sizes, expected, strict=True):
        np.testing.assert_allclose(value / size, plain, rtol=0, atol=2e-6)
    assert 3300 < VibrationsData.from_2d(atoms, found[3]).get_frequencies()[-1].real < 3900


@pytest.mark.long
def test_oxygen_is_a_triplet_and_a_new_state_gets_a_new_scf():
    oxygen = molecule("O2", calculator=ours(method="hf-fast"))
    triplet = oxygen.get_potential_energy()
    psi4.geometry(f"0 3\nO\nO 1 {oxygen.get_distance(0, 1)}")
    psi4.set_options({"reference": "uhf"})
    assert triplet / units.Hartree == pytest.approx(psi4.energy("hf/6-31g"), abs=1e-6)
    oxygen.info["multiplicity"] = 1
    assert oxygen.get_potential_energy() > triplet + 1.0
    oxygen.calc.set(charge=1, multiplicity=2)
    assert oxygen.get_potential_energy() > triplet + 10.0


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: ours().get_potential_energy(bulk("Ne", "fcc", 4.4)), CalculatorSetupError, "periodic"),
        (lambda: ours(method="b3lyp"), CalculatorSetupError, "NAME-fast"),
        (lambda: ours(xc="pbe"), CalculatorSetupError, "no parameter xc"),
        (lambda: ours(multiplicity=2).get_potential_energy(molecule("H2")), CalculatorSetupError, "multiplicity 2"),
        (lambda: ours(charge=0.5).get_potential_energy(molecule("H2")), CalculatorSetupError, "whole number"),
        (lambda: ours(options={"maxiter": 1}).get_potential_energy(molecule("HF")), SCFError, "converge"),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize("name", ["optimize", "dynamics", pytest.param("band", marks=pytest.mark.slow)])
@pytest.mark.long
def test_sample(name):
    """Each checks its own result."""
    run = subprocess.run([sys.executable, ROOT / f"samples/ase/{name}.py"], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
