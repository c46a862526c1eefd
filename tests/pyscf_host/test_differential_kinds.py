"""Linear molecules, symmetric tops, heavy atoms and diffuse states: beside PySCF's own term, and by their invariants.

The axes of symmetry are those of the grids, so that degenerate pairs stay exactly degenerate.
"""

import numpy as np
import pytest
from pyscf import dft
from pyscf.hessian import thermo

from psi4_lpbevvv.pyscf import KS, fast
from pyscf_jobs import along_direction, molecule, slope_of_gradient

DIFFUSE_HELIUM = {"He": ["6-31g", [[0, [0.05, 1.0]], [0, [0.015, 1.0]], [1, [0.04, 1.0]]]]}


def pyramid(apex, base, along, across):
    """A symmetric top about the diagonal of the cube."""
    corners = np.where(np.eye(3, dtype=bool), along, across)
    return [(apex, (0.0, 0.0, 0.0)), *((base, corner) for corner in corners)]


# Each has its atoms, its settings, and its number of degenerate pairs of vibrations.
KINDS = {
    "linear": ("H 0 0 -1.07; C 0 0 0; N 0 0 1.16", {"basis": "sto-3g"}, 1),
    "linear, open shell": ("H 0 0 -1.08; C 0 0 0; C 0 0 1.21", {"basis": "sto-3g", "spin": 1}, 1),
    "linear, with symmetry": ("H 0 0 -1.33; Be 0 0 0; H 0 0 1.33", {"symmetry": True}, 1),
    "top": (pyramid("N", "H", 1.0, -0.13), {"basis": "sto-3g"}, 2),
    "heavy top": (pyramid("As", "H", 1.52, -0.03), {"basis": "sto-3g"}, 2),
    "heavy": ("H 0 0 0; Br 0 0 1.42", {"basis": "3-21g"}, 0),
    "heavy and linear": ("H 0 0 -1.54; Zn 0 0 0; H 0 0 1.54", {"basis": "3-21g"}, 1),
    "anion": ("O 0 0 0; H 0 0 0.97", {"basis": "6-31++g", "charge": -1}, 0),
    "Rydberg triplet": ("He 0 0 0; He 0 0 1.05", {"basis": DIFFUSE_HELIUM, "spin": 2}, 0),
}


def cases(*in_ci):
    return [pytest.param(kind, marks=pytest.mark.long if kind in in_ci else pytest.mark.slow) for kind in KINDS]


def molecule_of(kind):
    atoms, settings, _ = KINDS[kind]
    return molecule(atoms, **settings)


def tight(mf):
    mf.grids.atom_grid = (40, 110)
    return mf.set(conv_tol=1e-11, conv_tol_grad=1e-7, conv_tol_cpscf=1e-8)


def with_pyscfs_term(kind):
    mf = tight(dft.KS(molecule_of(kind), xc="vv10"))
    mf.nlcgrids.atom_grid = (24, 50)
    return mf


@pytest.mark.parametrize("kind", cases("linear, with symmetry", "top", "heavy", "anion", "Rydberg triplet"))
def test_same_energy_and_forces_as_pyscf(kind):
    theirs, ours = with_pyscfs_term(kind), fast(with_pyscfs_term(kind)).run()
    assert ours.converged
    assert ours.e_tot == pytest.approx(theirs.kernel(ours.make_rdm1()), abs=1e-6)
    found, expected = (mf.Gradients().set(grid_response=True).kernel() for mf in (ours, theirs))
    np.testing.assert_allclose(found, expected, rtol=0, atol=3e-6)
    assert np.abs(found.sum(axis=0)).max() < 1e-8


@pytest.mark.parametrize("kind", cases())
def test_hessian_is_the_slope_of_pyscfs_gradient(kind):
    found = along_direction(fast(with_pyscfs_term(kind)).run().Hessian().kernel())
    np.testing.assert_allclose(found, slope_of_gradient(with_pyscfs_term(kind).run()), rtol=0, atol=5e-5)


@pytest.mark.parametrize("method", ["lpbevvv", pytest.param("r2scan-rvv10", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", cases("linear", "heavy top"))
def test_invariants_of_our_methods(kind, method):
    mf = tight(KS(molecule_of(kind), method)).run()
    assert mf.converged
    assert np.abs(mf.Gradients().set(grid_response=True).kernel().sum(axis=0)).max() < 1e-8
    hessian = mf.Hessian().kernel()
    assert np.abs(hessian.sum(axis=1)).max() < 1e-5
    wavenumbers = thermo.harmonic_analysis(mf.mol, hessian, imaginary_freq=False)["freq_wavenumber"]
    assert np.count_nonzero(np.diff(wavenumbers) < 0.1) == KINDS[kind][2]


@pytest.mark.parametrize("method", ["lpbevvv", pytest.param("vv10-fast", marks=pytest.mark.slow)])
@pytest.mark.long
def test_excitations_of_a_linear_molecule_come_in_pairs(method):
    first, second = tight(KS(molecule("H 0 0 0; Br 0 0 1.42", basis="sto-3g"), method)).run().TDA().kernel(nstates=2)[0]
    assert first == pytest.approx(second, abs=1e-6)
