"""NAME-fast beside NAME for Psi4's whole table, and beside Psi4's own analytic response and Hessians."""

import random
import re

import numpy as np
import psi4
import pytest
from psi4.driver.procrouting.response.scf_response import tdscf_excitations

from psi4_jobs import AMIDOGEN, FINE, TIGHT, WATER, energy, nonlocal_grid, output, prepare, wavefunction
from psi4_lpbevvv._psi4.settings.methods import METHODS, FastMethod

SMALL = {
    "scf_type": "df",
    "basis": "sto-3g",
    "dft_radial_points": 20,
    "dft_spherical_points": 26,
    **nonlocal_grid(10, 14),
}
SMALL |= {
    "e_convergence": 1e-8,
    "d_convergence": 1e-6,
    "df_basis_mp2": "def2-svp-ri",
    "df_basis_scf": "def2-universal-jkfit",
}
CRASHES_PSI4 = {"hf-nl"}
NAMES = sorted({method.base for method in METHODS.values() if isinstance(method, FastMethod)} - CRASHES_PSI4)
SAMPLE = {"hf", "b2plyp", "b3lyp-d3bj", *random.Random(0).sample(NAMES, 12)}


@pytest.mark.parametrize("name", [pytest.param(n, marks=() if n in SAMPLE else pytest.mark.slow) for n in NAMES])
def test_name_fast_has_the_energy_of_name(name):
    """A radical such as BeH would not do: on so small a grid, M06-L has several minima for it."""
    for geometry in ("Li 0 0 0\nH 0 0 1.6", AMIDOGEN):
        try:
            expected = energy(name, geometry, **SMALL)
        except Exception as error:
            psi4.core.clean_timers()  # Psi4 leaves one running, and would hang on it.
            with pytest.raises(type(error)):  # What Psi4 cannot run must not get a number from us.
                energy(f"{name}-fast", geometry, **SMALL)
            continue
        assert energy(f"{name}-fast", geometry, **SMALL) == pytest.approx(expected, abs=1e-6)


def test_a_job_without_a_term_has_none_and_has_our_parts():
    found = wavefunction("b3lyp-fast", WATER, scf_type="df", lpbevvv_solvent="water")
    assert found.variable("DFT VV10 ENERGY") == 0.0
    assert found.variable("LPBEVVV SOLVATION ENERGY") < -0.01
    assert "Nonlocal Correlation" not in output()
    assert len(re.findall(r"(?:Semilocal Part|Coulomb and Exchange) += PLUGIN", output())) == 2


@pytest.mark.long
def test_empirical_dispersion_is_in_the_gradient_and_the_hessian_once():
    def derivatives(method, **arguments):
        prepare("Ne 0 0 0\nF 0 0.4 2.6\nH 0 0.5 3.5\nsymmetry c1", scf_type="df", **TIGHT)
        found = psi4.hessian(method, return_wfn=True, **arguments)[1]
        return found.energy(), np.array(found.gradient()), np.array(found.hessian())

    found = [
        with_it - without
        for with_it, without in zip(derivatives("b3lyp-d3bj-fast"), derivatives("b3lyp-fast"), strict=True)
    ]
    assert "finite differences" not in output()
    molecule = psi4.core.get_active_molecule()
    alone = psi4.procrouting.empirical_dispersion.EmpiricalDispersion(name_hint="b3lyp", level_hint="d3bj")
    expected = alone.compute_energy(molecule), alone.compute_gradient(molecule).np, alone.compute_hessian(molecule).np
    for ours, theirs in zip(found, expected, strict=True):
        assert np.abs(theirs).max() > 2e-5
        np.testing.assert_allclose(ours, theirs, atol=2e-7)


@pytest.mark.parametrize(("name", "geometry"), [("hf", WATER), ("hf", AMIDOGEN), ("svwn", WATER)])
@pytest.mark.long
def test_hessian_is_psi4s_analytic_one(name, geometry):
    found = []
    for method in (name, f"{name}-fast"):
        prepare(geometry, **FINE | TIGHT, scf_type="df", reference="uhf" if geometry == AMIDOGEN else "rhf")
        found.append(np.array(psi4.hessian(method, dertype=2)))
    assert "Analytic Hessian (psi4_lpbevvv)" in output()
    between_atoms = np.kron(1 - np.eye(3), np.ones((3, 3)))  # Psi4 holds its grid still, which spoils the others.
    np.testing.assert_allclose(*(between_atoms * own for own in found), atol=3e-6)


@pytest.mark.parametrize("geometry", [WATER, AMIDOGEN], ids=["RKS", "UKS"])
@pytest.mark.parametrize("name", ["hf", "pbe", "pbe0"])
@pytest.mark.long
def test_excitations_are_psi4s(name, geometry):
    """Psi4's solver can miss one of the highest roots that it is asked for."""
    found = []
    for method in (name, f"{name}-fast"):
        reference = "uhf" if geometry == AMIDOGEN else "rhf"
        state = wavefunction(
            method, geometry + "\nsymmetry c1", **TIGHT, scf_type="df", save_jk=True, reference=reference
        )
        found.append([root["EXCITATION ENERGY"] for root in tdscf_excitations(state, states=5, r_convergence=1e-5)][:3])
    np.testing.assert_allclose(*found, atol=2e-6)
