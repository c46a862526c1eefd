"""LPBEVVV_DENSITY fitted."""

import re

import numpy as np
import psi4
import pytest

from models import slope
from psi4_jobs import AMIDOGEN, FINE, HYDROGEN, TIGHT, WATER, energy, gradient, output, prepare, wavefunction
from psi4_lpbevvv._psi4.scf.hook import hook_of

FITTED = {"lpbevvv_density": "fitted"}
PBE0 = {
    "name": "pbe0-fast",
    "xc_functionals": {"HYB_GGA_XC_PBEH": {}},
    "dispersion": {"type": "nl", "params": {"b": 5.9, "c": 0.0093}},
}


@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, -8979.3), ({"df_basis_scf": "def2-qzvpp-jkfit"}, -8979.8), ({"df_basis_scf": "aug-cc-pvtz-jkfit"}, -8966.4)],
)
def test_argon_has_the_e6_of_an_independent_prototype(options, expected):
    """In µEh, on a fixed PBE0/aug-cc-pVDZ density. def2-qzvpp-jkfit is Weigend's universal basis."""
    options = {**FITTED, **options} if options else {}
    fixed = {"dft_vv10_postscf": True, "dft_vv10_radial_points": 200, "dft_vv10_spherical_points": 50}
    prepare("Ar", basis="aug-cc-pvdz", lpbevvv_kernel="vvv", lpbevvv_algorithm="direct", **fixed, **options, **FINE)
    psi4.energy("scf", dft_functional=PBE0)
    assert 1e6 * psi4.variable("LPBEVVV E6 ENERGY") == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(("method", "algorithm"), [("lpbevvv", "df"), ("lpbevvv", "fmm"), ("lc-vv10-fast", "fmm")])
def test_fock_matrix_and_response_are_exact_derivatives(method, algorithm):
    found = wavefunction(method, WATER, lpbevvv_algorithm=algorithm, **FITTED)
    term, matrix = hook_of(found).parts[-1].term(), 2.0 * found.Da_subset("AO").to_array()
    mixing = 0.1 * np.random.default_rng(0).normal(size=matrix.shape)
    change = mixing @ matrix + matrix @ mixing.T
    by_energies = slope(lambda t: term.build(matrix + t * change).energy, 1e-5)
    by_matrices = slope(lambda t: term.build(matrix + t * change).fock, 1e-5)  # A shorter step is lost in rounding.
    assert np.vdot(term.build(matrix).fock, change) == pytest.approx(by_energies, rel=1e-6)
    np.testing.assert_allclose(term.response(matrix, change[None])[0], by_matrices, atol=1e-4 * abs(by_matrices).max())


def test_it_is_self_consistent():
    """The dipole equals the derivative of the energy in a field only if the energy is stationary."""
    options = {**FITTED, **TIGHT, "dft_vv10_b": 2.0}
    geometry = AMIDOGEN + "\nno_com\nno_reorient\nsymmetry c1"
    found = wavefunction("lpbevvv", geometry, **options)
    matrix = found.Da().np + found.Db().np
    dipole = (
        np.vdot(matrix, psi4.core.MintsHelper(found.basisset()).ao_dipole()[2].np)
        + found.molecule().nuclear_dipole()[2]
    )
    field = {"perturb_h": True, "perturb_with": "dipole"}
    up, down = (energy("lpbevvv", geometry, perturb_dipole=[0, 0, z], **field, **options) for z in (2e-4, -2e-4))
    assert (up - down) / 4e-4 == pytest.approx(dipole, abs=3e-6)


@pytest.mark.parametrize("method", ["lpbevvv", "lpbevv"])
def test_it_differs_a_little_from_the_default_and_says_so(method):
    exact = energy(method, WATER, basis="def2-svp", scf_type="df")
    assert "= EXACT" in output()
    assert 1e-7 < abs(energy(method, WATER, basis="def2-svp", scf_type="df", **FITTED) - exact) < 1e-4
    assert re.search("= FITTED TO DEF2-(SVP|UNIVERSAL)-JKFIT", output())  # Psi4's versions name it differently.


def test_gradient_takes_finite_differences_and_says_so():
    found = gradient("lpbevvv", HYDROGEN, points=5, **FITTED)
    assert "the fitted density (LPBEVVV_DENSITY) has no analytic gradient" in output()
    up, down = (energy("lpbevvv", f"H 0 0 0\nH 0 0 {0.74 + step}", **FITTED, **TIGHT) for step in (1e-3, -1e-3))
    assert found[1, 2] == pytest.approx((up - down) / 2e-3 * psi4.constants.bohr2angstroms, abs=2e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lpbevvv_density": "rough"}, "LPBEVVV_DENSITY cannot be 'rough'"),
        ({**FITTED, "df_basis_scf": "no-such-basis"}, "Set DF_BASIS_SCF to one that has them all"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(psi4.ValidationError, match=message):
        energy("lpbevvv", WATER, **options)


def test_integrals_that_do_not_fit_are_refused():
    psi4.core.set_memory_bytes(500 * 2**20, True)
    with pytest.raises(MemoryError, match="LPBEVVV_DENSITY to exact"):
        energy("lpbevvv", "\n".join(f"Ne 0 0 {3 * i}" for i in range(8)), basis="aug-cc-pvtz", **FITTED)
