"""What a program reads from the output file and from the variables."""

import re

import numpy as np
import psi4
import pytest

import psi4_lpbevvv
from psi4_jobs import AMIDOGEN, WATER, energy, gradient, output, wavefunction


def test_the_one_total_gradient_is_the_returned_one():
    returned = gradient("lpbevvv", WATER)
    (block,) = output().split("Total Gradient")[1:]
    np.testing.assert_allclose(np.loadtxt(block.splitlines()[3:6])[:, 1:], returned, atol=1e-11)
    assert not psi4.core.has_variable("-D Gradient")


def test_the_grid_is_the_one_that_was_used():
    gradient("lpbevvv", WATER, dft_radial_points=41, dft_spherical_points=86)
    assert set(re.findall(r"(?:Radial|Spherical) Points += +(\d+)", output())) == {"41", "86"}
    assert re.search(rf"Plugin Version += {psi4_lpbevvv.__version__}", output())
    assert "Time, Coulomb and exchange" in output()
    assert psi4.variable("XC GRID TOTAL POINTS") == pytest.approx(3 * 41 * 86, rel=0.1)


def test_spin_and_frontier_orbitals_are_variables():
    wfn = wavefunction("lpbevvv", AMIDOGEN)
    observed = float(re.search(r"@S\^2 Observed: +(\S+)", output())[1])
    assert wfn.variable("SCF S^2") == psi4.variable("SCF S^2") == pytest.approx(observed, abs=1e-8)
    alpha, beta = (np.array(subset("AO", "ALL")) for subset in (wfn.epsilon_a_subset, wfn.epsilon_b_subset))
    assert wfn.variable("SCF HOMO ENERGY") == max(alpha[4], beta[3])
    assert wfn.variable("SCF LUMO ENERGY") == min(alpha[5], beta[4])


def test_a_full_basis_has_no_lumo():
    energy("lpbevvv", "He", basis="sto-3g")
    assert psi4.variable("SCF S^2") == 0.0
    assert not psi4.core.has_variable("SCF LUMO ENERGY")


def test_be_quiet_stays_quiet(capfd):
    psi4.core.be_quiet()
    gradient("lpbevvv", WATER)
    assert capfd.readouterr().out == output() == ""
