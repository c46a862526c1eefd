"""Our assembly of a Hessian beside PySCF's own steps, whose equations have the term and the SCF's grid."""

import numpy as np
import pytest
from pyscf import dft, scf

from psi4_lpbevvv.pyscf import fast
from pyscf_jobs import AMIDOGEN, WATER, molecule, stock


@pytest.mark.parametrize(("atoms", "b"), [(AMIDOGEN, 5.9), (WATER, 3.0)], ids=["UKS", "RKS, with a strong term"])
@pytest.mark.long
def test_both_routes_give_one_hessian(atoms, b):
    mf = fast(stock(molecule(atoms), xc="vv10"), b=b).run()
    hessian = mf.Hessian()
    h1 = hessian.make_h1(mf.mo_coeff, mf.mo_occ)

    def in_steps(mean_field):
        mo1, mo_e1 = mean_field.Hessian().solve_mo1(mf.mo_energy, mf.mo_coeff, mf.mo_occ, h1)
        return hessian.hess_elec(mo1=mo1, mo_e1=mo_e1, h1ao=h1)

    expected = in_steps(mf)
    np.testing.assert_allclose(hessian.hess_elec(), expected, atol=5e-6, rtol=0)
    assert np.abs(in_steps(mf.copy().set(nlc=False)) - expected).max() > 2e-5


@pytest.mark.long
def test_make_h1_has_the_whole_slope_of_the_fock_matrix_in_any_memory():
    mf, atom, step = fast(stock(molecule(AMIDOGEN, basis="def2-svp"), xc="b97m-v")).run(), 1, 1e-4
    matrices, start, sides = np.asarray(mf.make_rdm1()), mf.mol.copy(), []
    found = [mf.set(max_memory=size).Hessian().make_h1(mf.mo_coeff, mf.mo_occ, atmlst=[atom]) for size in (4000, 150)]
    for length in (-step, step):
        centres = start.atom_coords()
        centres[atom, 2] += length
        mf.reset(start.set_geom_(centres, unit="bohr", inplace=False))
        sides.append(mf.get_hcore() + mf.get_veff(dm=matrices))
    for h1 in found:
        np.testing.assert_allclose([own[atom][2] for own in h1], (sides[1] - sides[0]) / (2 * step), atol=2e-5, rtol=0)


@pytest.mark.long
def test_noise_does_not_slow_pyscfs_equations_down(monkeypatch):
    """PySCF solves each right-hand side alone if they are nearly dependent, in over a hundred iterations."""
    mf, products, original = fast(stock(molecule(WATER), "wb97m-v")).run(), [], dft.numint.NumInt.nr_rks_fxc
    monkeypatch.setattr(dft.numint.NumInt, "nr_rks_fxc", lambda *a, **k: products.append(1) or original(*a, **k))
    hessian = mf.Hessian()
    hessian.solve_mo1(mf.mo_energy, mf.mo_coeff, mf.mo_occ, hessian.make_h1(mf.mo_coeff, mf.mo_occ))
    assert 0 < len(products) < 20


def test_fractional_occupations_are_refused():
    mf = scf.addons.smearing_(fast(stock(molecule(basis="sto-3g"), "vv10")), sigma=0.1).run()
    with pytest.raises(NotImplementedError, match="whole occupation numbers"):
        mf.Hessian().kernel()
