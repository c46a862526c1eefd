"""Energies and gradients against other programs."""

import numpy as np
import psi4
import pytest

from psi4_jobs import AMIDOGEN, FINE, TIGHT, WATER, energy, gradient, nonlocal_grid, prepare
from references import ENERGIES, RVV10, SHARED, geometry, method_of


@pytest.mark.parametrize("name", ENERGIES)
@pytest.mark.long
def test_direct_total_energies(name):
    case = ENERGIES[name]
    options = {"basis": case["basis"], "lpbevvv_algorithm": "direct", **FINE, **nonlocal_grid(50, 194)}
    assert energy(method_of(case), geometry(case), **options) == pytest.approx(case["energy"], abs=2e-6)
    assert psi4.variable("LPBEVVV E6 ENERGY") == pytest.approx(case["e6"], abs=2e-6)


@pytest.mark.parametrize("name", ENERGIES)
@pytest.mark.long
def test_default_nonlocal_energies_and_gradients(name):
    case = ENERGIES[name]
    run = gradient if case["with_gradient"] else energy
    found = run(method_of(case), geometry(case), basis=case["basis"], **FINE)
    assert psi4.variable("DFT VV10 ENERGY") == pytest.approx(case["nonlocal"], abs=1e-5)
    if case["with_gradient"]:
        np.testing.assert_allclose(found, case["gradient"], atol=2e-5)


@pytest.mark.parametrize("who", ["plugin", "psi4"])
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.long] * (n != "Laikov water")) for n in ENERGIES if "Laikov" in n]
)
def test_the_authors_hole_in_both_quadratures(name, who):
    case = ENERGIES[name]
    run = gradient if case["with_gradient"] else energy
    found = run(method_of(case), geometry(case), basis=case["basis"], lpbevvv_semilocal=who, **FINE)
    assert psi4.variable("CURRENT ENERGY") == pytest.approx(case["energy"], abs=2e-6)
    if case["with_gradient"]:
        np.testing.assert_allclose(found, case["gradient"], atol=2e-5)


@pytest.mark.parametrize("algorithm", ["", *(pytest.param(a, marks=pytest.mark.slow) for a in ("fmm", "direct"))])
@pytest.mark.parametrize("name", RVV10)
def test_published_rvv10(name, algorithm):
    case = RVV10[name]
    run = gradient if case["with_gradient"] else energy
    found = run("rvv10", geometry(case), basis=case["basis"], lpbevvv_algorithm=algorithm, **FINE)
    assert psi4.variable("CURRENT ENERGY") == pytest.approx(case["energy"], abs=5e-6)
    assert psi4.variable("LPBEVVV E6 ENERGY") == pytest.approx(case["e6"], abs=5e-6)
    if case["with_gradient"]:
        np.testing.assert_allclose(found, case["gradient"], atol=2e-5)


@pytest.mark.skipif(not (SHARED / "l1.gbs").exists(), reason="needs Laikov's L1 basis")
def test_water_against_the_authors_program(monkeypatch):
    """Priroda 25, from the outputs in the repository beregdsk/priroda_manual."""
    monkeypatch.setenv("PSIPATH", str(SHARED))
    water = "units bohr\nO 0 0 0.22166486\nH 0 1.43090052 -0.88665943\nH 0 -1.43090052 -0.88665943"
    prepare(water, basis="l1", **FINE, **TIGHT)
    total, wavefunction = psi4.energy("lpbevv", return_wfn=True)
    assert total == pytest.approx(-76.35935906, abs=4e-6)
    assert wavefunction.variable("LPBEVVV E6 ENERGY") == pytest.approx(-0.00610128, abs=1e-6)
    occupied = [-18.907336, -1.092034, -0.620574, -0.470708, -0.395814]
    virtual = [0.188722, 0.279869, 0.760047, 0.839434, 0.917633, 0.981222, 0.998317, 1.317718]
    np.testing.assert_allclose(
        wavefunction.epsilon_a_subset("AO", "ALL").np[:13], occupied + virtual, rtol=0, atol=3e-6
    )


@pytest.mark.parametrize("molecule", [WATER, AMIDOGEN], ids=["RKS", "UKS"])
def test_at_omega_0_3_lpbevv_hjs_is_lrc_wpbe_with_psi4s_vv10(molecule):
    """This also shows that DFT_VV10_B does not switch on a second copy of the term."""
    options = {"dft_vv10_b": 5.0, "dft_vv10_c": 0.02, **nonlocal_grid(20, 50), **TIGHT}
    expected = energy("lrc-wpbe", molecule, **options)
    assert energy("lpbevv-hjs", molecule, dft_omega=0.3, **options) == pytest.approx(expected, abs=1e-8)


def test_exchange_at_one_third_is_the_same_on_every_psi4():
    """A regression value, from Psi4 1.11, which sets the range separation itself. The grids are converged."""
    options = {"dft_radial_points": 150, "dft_spherical_points": 974, **TIGHT}
    assert energy("lpbevvv-hjs", "H 0 0 0\nF 0 0 1.75\nunits bohr", **options) == pytest.approx(-100.28598232, abs=1e-7)


def test_our_range_separation_does_not_leak_into_psi4s_functionals():
    before = [energy(name, WATER, **TIGHT) for name in ("lrc-wpbe", "hjs-pbe")]
    energy("lpbevvv-hjs", WATER)
    assert [energy(name, WATER, **TIGHT) for name in ("lrc-wpbe", "hjs-pbe")] == pytest.approx(before, abs=1e-10)
