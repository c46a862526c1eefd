"""Laikov's exchange on every route through Psi4, which cannot evaluate it."""

from dataclasses import replace

import numpy as np
import psi4
import pytest

from psi4_jobs import AMIDOGEN, HYDROGEN, TIGHT, WATER, energy, gradient, nonlocal_grid, prepare, wavefunction
from psi4_lpbevvv._functionals import LAIKOV
from psi4_lpbevvv._psi4.settings import methods, semilocal
from psi4_lpbevvv._semilocal import hole
from psi4_lpbevvv._semilocal.functional import GGA

both_spins = pytest.mark.parametrize("molecule", [WATER, AMIDOGEN], ids=["RKS", "UKS"])
ROUTES = {
    "Psi4's quadrature": {"lpbevvv_semilocal": "psi4", "dft_omega": 0.45},
    "GRAC": {"dft_grac_shift": 0.1},
    "named grid": {"dft_grid_name": "sg1"},
    "Stratmann's partition": {"dft_nuclear_scheme": "stratmann"},
    "SOSCF": {"soscf": True},
    "SOSCF on Psi4's grid": {"soscf": True, "lpbevvv_semilocal": "psi4"},
    "our quadrature": {},
}


@pytest.fixture
def hjs_for_the_hole(monkeypatch):
    """With the HJS hole in its place, every route must give what Psi4 itself gives for lpbevvv-hjs."""

    def in_psi4(name, omega, spins):
        with replace(methods.METHODS[name], omega=omega).semilocal() as build:
            return semilocal._through_psi4(psi4.driver.dft.build_superfunctional(build, spins == 1)[0], GGA, spins)

    def without_correlation(omega, spins, _threshold):
        whole, correlation = (in_psi4(name, omega, spins) for name in ("lpbevvv-hjs", "lpbevvv"))

        def evaluator(points):
            first, second = whole.evaluator(points), correlation.evaluator(points)

            def evaluate(variables, out):
                less = np.zeros_like(out)
                first(variables, out)
                second(variables, less)
                out -= less

            return evaluate

        return whole._replace(evaluator=evaluator)

    monkeypatch.setattr(hole, "functional", without_correlation)


@pytest.mark.parametrize("route", ROUTES)
def test_each_route_adds_the_exchange_as_psi4_adds_its_own(route, hjs_for_the_hole):
    ours, psi4s = (wavefunction(name, WATER, **TIGHT, **ROUTES[route]) for name in ("lpbevvv", "lpbevvv-hjs"))
    assert ours.energy() == pytest.approx(psi4s.energy(), abs=1e-8)
    assert ours.variable("DFT XC ENERGY") == pytest.approx(psi4s.variable("DFT XC ENERGY"), abs=1e-6)
    assert ours.iteration_ == pytest.approx(psi4s.iteration_, abs=1)
    np.testing.assert_allclose(ours.Fa().to_array(dense=True), psi4s.Fa().to_array(dense=True), atol=1e-6)


@both_spins
def test_the_gradient_on_psi4s_grid_has_the_exchange(molecule, hjs_for_the_hole):
    ours, psi4s = (gradient(name, molecule, lpbevvv_semilocal="psi4") for name in ("lpbevvv", "lpbevvv-hjs"))
    np.testing.assert_allclose(ours, psi4s, atol=1e-7)


@both_spins
@pytest.mark.parametrize("who", ["plugin", "psi4"])
def test_v_potential_has_the_exchange(molecule, who):
    wfn = wavefunction("lpbevvv", molecule, lpbevvv_semilocal=who, **TIGHT)
    spins = "ab"[: 1 + (molecule == AMIDOGEN)]
    expected = [getattr(wfn, f"V{spin}")().clone() for spin in spins]
    potential, found = wfn.V_potential(), [matrix.clone() for matrix in expected]
    assert potential.quadrature_values()["FUNCTIONAL"] == pytest.approx(wfn.variable("DFT XC ENERGY"), abs=1e-6)
    potential.set_D([getattr(wfn, f"D{spin}")() for spin in spins])
    potential.compute_V(found)
    for ours, of_scf in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours.to_array(dense=True), of_scf.to_array(dense=True), atol=1e-6)


def test_the_energy_keeps_the_exchange_once_a_script_has_psi4s_grid():
    expected = energy("lpbevvv", WATER, **TIGHT)
    base = psi4.core.Wavefunction.build(prepare(WATER, guess="core", **TIGHT), "6-31g")
    wfn = psi4.driver.scf_wavefunction_factory("lpbevvv", base, "RKS")
    wfn.initialize()
    wfn.iteration_energies = []
    wfn.iterations(1e-3, 1e-3)
    wfn.V_potential().grid()
    wfn.iterations()
    assert wfn.finalize_energy() == pytest.approx(expected, abs=1e-8)


def test_functional_does_not_pass_for_the_whole():
    functional = wavefunction("lpbevvv", HYDROGEN).functional()
    assert "Without the short-range exchange" in functional.description()
    point = {name: psi4.core.Vector.from_array(np.ones(1)) for name in ("RHO_A", "GAMMA_AA")}
    with pytest.raises(psi4.ValidationError, match="correlation alone"):
        functional.compute_functional(point, 1)


def test_a_row_gets_the_exchange_that_it_names(monkeypatch):
    """Libxc's LC-ωPBE is this exchange at ω = 0.4, with PBE correlation."""
    row = methods.OwnMethod("lpbevv", "vv10", 5.9, "GGA_X_WPBEH", "GGA_C_PBE", LAIKOV, 0.4)
    monkeypatch.setitem(methods.METHODS, "lpbevv", row)
    options = {"dft_vv10_b": 5.9, "dft_vv10_c": 0.0093, **nonlocal_grid(20, 50), **TIGHT}
    found = energy("lpbevv", WATER, **options)
    prepare(WATER, **options)
    theirs = {"name": "theirs", "xc_functionals": {"HYB_GGA_XC_LC_WPBE": {}}}
    assert found == pytest.approx(psi4.energy("scf", dft_functional=theirs), abs=1e-8)
