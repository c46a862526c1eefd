"""Linear molecules, symmetric tops, heavy atoms and diffuse states: beside Psi4, and held to invariants.

An invariant needs no reference, and so also catches a fault that Psi4 shares.
"""

import numpy as np
import psi4
import pytest

from psi4_jobs import nonlocal_grid, prepare

OFF_THE_AXES = "\nno_com\nno_reorient\nsymmetry c1"
# The geometry, the basis, and the first of each degenerate pair among the vibrations.
MOLECULES = {
    "linear": ("H 0 0 -1.07\nC 0 0 0\nN 0 0 1.16", "6-31g", [0]),
    "linear, off the axes": ("H -0.3 -0.45 -0.9\nC 0 0 0\nN 0.33 0.495 0.99" + OFF_THE_AXES, "6-31g", []),
    "symmetric top": (
        "N 0 0 0.12\nH 0.94 0 -0.27\nH -0.47 0.8140638796 -0.27\nH -0.47 -0.8140638796 -0.27",
        "6-31g",
        [1, 4],
    ),
    "heavy": ("Br 0 0 0\nH 0 0 1.5", "def2-svp", []),
    "heavy, off the axes": ("Br 0 0 0\nH 0.42 0.63 1.26" + OFF_THE_AXES, "6-31g*", []),
    "Rydberg state": ("0 3\nHe 0 0 0\nHe 0 0 1.05", "aug-cc-pvdz", []),
    "anion": ("-1 1\nO 0 0 0\nH 0 0 0.97", "aug-cc-pvdz", []),
}
ROUTES = {"ours": {}, "Psi4's JK": {"lpbevvv_jk": "psi4"}, "exact integrals": {"scf_type": "pk"}}
DEFAULTS = {
    "scf_type": "df",
    "df_basis_scf": "def2-universal-jkfit",
    "dft_radial_points": 75,
    "dft_spherical_points": 302,
}


def cases(*axes, in_ci):
    """Every combination. Those whose members are all `in_ci` are long, and the others slow."""
    every = [()]
    for axis in axes:
        every = [(*case, member) for case in every for member in axis]
    marks = {True: pytest.mark.long, False: pytest.mark.slow}
    return [pytest.param(*case, marks=marks[set(case) <= {*MOLECULES, *in_ci}]) for case in every]


@pytest.mark.parametrize(("molecule", "name"), cases(MOLECULES, ["wb97x-v", "b97m-v"], in_ci=["wb97x-v"]))
def test_energy_is_psi4s(molecule, name):
    geometry, basis, _ = MOLECULES[molecule]
    energies = []
    for method in (name, name + "-fast"):
        prepare(geometry, basis=basis, **DEFAULTS | {"dft_spherical_points": 146}, **nonlocal_grid(20, 38))
        energies.append(psi4.energy(method))
    assert energies[1] == pytest.approx(energies[0], abs=1e-6)


@pytest.mark.parametrize(
    ("molecule", "method", "route"), cases(MOLECULES, ["lpbevvv", "wb97m-v-fast"], ROUTES, in_ci=["lpbevvv", "ours"])
)
def test_no_net_force_rows_that_sum_to_zero_and_degenerate_pairs(molecule, method, route):
    geometry, basis, pairs = MOLECULES[molecule]
    atoms = prepare(geometry, basis=basis, **DEFAULTS | ROUTES[route]).natom()
    state = psi4.frequency(method, return_wfn=True)[1]
    gradient, hessian = state.gradient().np, state.hessian().np.reshape(atoms, 3, atoms, 3)
    assert np.abs(gradient).max() > 1e-4
    assert np.abs(gradient.sum(axis=0)).max() < 1e-7
    assert np.abs(np.cross(state.molecule().geometry().np, gradient).sum(axis=0)).max() < 2e-5
    assert np.abs(hessian.sum(axis=2)).max() < 1e-5
    analysis = state.frequency_analysis
    wavenumbers = np.real(analysis["omega"].data)[np.array(analysis["TRV"].data) == "V"]
    assert wavenumbers[-1] > 1000.0
    for first in pairs:
        assert wavenumbers[first] == pytest.approx(wavenumbers[first + 1], abs=3.0)
