"""The defaults on large molecules and in little memory, and the builds that a job is spared."""

import numpy as np
import psi4
import pytest
from psi4.driver.procrouting import proc
from scipy.linalg import block_diag

from psi4_jobs import WATER, energy, gradient, output, prepare
from psi4_lpbevvv._grid import molecular
from psi4_lpbevvv._nonlocal.evaluation import Dispersion
from psi4_lpbevvv._psi4.scf import hook
from psi4_lpbevvv._psi4.scf.hook import hook_of
from psi4_lpbevvv._psi4.system import bases

MIB = 2**20
MONOMER = np.array([[0.0, 0.0, 0.1173], [0.0, 0.7572, -0.4692], [0.0, -0.7572, -0.4692]])


def waters(*sides):
    sites = 3.1 * np.indices(sides).reshape(3, -1).T
    sites += np.random.default_rng(0).uniform(-0.15, 0.15, sites.shape)
    lines = (f"{symbol} {x} {y} {z}" for site in sites for symbol, (x, y, z) in zip("OHH", MONOMER + site, strict=True))
    return "\n".join([*lines, "symmetry c1", "no_com", "no_reorient"])


def before_the_scf(method, geometry):
    molecule = prepare(geometry, basis="def2-svp", scf_type="df", dft_radial_points=2, dft_spherical_points=6)
    return proc.scf_wavefunction_factory(method, psi4.core.Wavefunction.build(molecule, "def2-svp"), "RKS")


@pytest.mark.parametrize("method", ["lpbevvv", "wb97m-v-fast"])
def test_36_waters_get_fmm_in_the_default_memory_and_leave_psi4_its_least(method):
    psi4.core.set_memory_bytes(500 * MIB, True)
    wavefunction = before_the_scf(method, waters(3, 3, 4))
    ours = hook_of(wavefunction)
    assert ours.parts[-1].plan.algorithm == "fmm"
    assert ours.budget.before_scf(ours.switch.psi4s.least_bytes, 0) > 378_300_754  # What Psi4's DiskDFJK asks for.
    assert ours.budget.reserved + 264_810_528 < 500 * MIB + 1e6  # And what it then takes.
    assert ("faster than df" if method == "lpbevvv" else "batches") in "".join(ours.parts[-1].notes())


def test_element_that_the_default_auxiliary_basis_lacks_gets_fmm(monkeypatch):
    monkeypatch.setattr(bases, "_DEFAULT_FITTING_BASIS", "cc-pvdz-jkfit")
    monkeypatch.setattr(bases, "_default_shells", bases._default_shells.__wrapped__)
    assert energy("lpbevvv", "He") == pytest.approx(energy("lpbevvv", "He", lpbevvv_algorithm="fmm"), abs=1e-10)
    assert "lacks one of the elements" in output()


@pytest.mark.slow
def test_local_partition_keeps_the_energy_of_beckes(monkeypatch):
    prepare(waters(1, 1, 1), basis="def2-svp")
    matrix = block_diag(*[2 * psi4.energy("pbe", return_wfn=True)[1].Da().np] * 18)
    energies = []
    for largest in (50, 100):
        monkeypatch.setattr(molecular, "LARGEST_BECKE", largest)
        energies.append(hook_of(before_the_scf("wb97m-v-fast", waters(2, 3, 3))).parts[-1].build(matrix).energy)
    assert 0 < abs(energies[0] - energies[1]) < 54 * 5e-9


def test_spared_builds_change_neither_the_result_nor_the_iterations(monkeypatch):
    evaluations, original, results = [], Dispersion.__init__, []
    monkeypatch.setattr(Dispersion, "__init__", lambda *given: evaluations.append(1) or original(*given))
    for allowed in (True, False):
        monkeypatch.setattr(hook, "allows_cheap_steps", lambda _threshold, allowed=allowed: allowed)
        evaluations.clear()
        found = gradient("lpbevvv", WATER + "\nsymmetry c1", basis="def2-svp")  # Cheap steps need 50 rotations.
        results.append((found, psi4.variable("CURRENT ENERGY"), psi4.variable("SCF ITERATIONS"), len(evaluations)))
    spared, every = results
    np.testing.assert_allclose(spared[0], every[0], atol=1e-8)
    assert spared[1] == pytest.approx(every[1], abs=1e-10)
    assert spared[2] <= every[2]
    assert every[3] == every[2] + 1  # One for the guess, and none for the gradient.
    assert spared[3] < 0.75 * every[3]
