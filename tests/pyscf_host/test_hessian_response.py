"""The short way to the term's response in a Hessian, beside the long one."""

import numpy as np
import pytest

from psi4_lpbevvv.pyscf import fast
from psi4_lpbevvv.pyscf._molecules.term import MolecularTerm
from pyscf_jobs import AMIDOGEN, WATER, molecule, stock

ATOMS = [2, 0]


@pytest.mark.parametrize(
    ("atoms", "b", "spared"),
    [(WATER, 5.9, True), (AMIDOGEN, 5.9, True), (WATER, 1.0, False)],
    ids=["RKS", "UKS", "too strong"],
)
@pytest.mark.long
def test_first_order_in_the_terms_response_is_enough(atoms, b, spared, monkeypatch):
    mf = fast(stock(molecule(atoms), xc="vv10"), b=b).run()
    hessian, trials, response = mf.Hessian(), [], MolecularTerm.response
    h1 = hessian.make_h1(mf.mo_coeff, mf.mo_occ)
    hessian.partial_hess_elec = lambda *_: np.zeros((2, 2, 3, 3))  # It is the same on both sides.

    def given(mean_field):
        mo1, mo_e1 = mean_field.Hessian().solve_mo1(mf.mo_energy, mf.mo_coeff, mf.mo_occ, h1)
        return hessian.hess_elec(mo1=mo1, mo_e1=mo_e1, h1ao=h1, atmlst=ATOMS)

    def counted(term, matrix, changes):
        trials.append(len(changes))
        return response(term, matrix, changes)

    expected, without = given(mf), given(mf.copy().set(nlc=False))
    monkeypatch.setattr(MolecularTerm, "response", counted)
    np.testing.assert_allclose(hessian.hess_elec(h1ao=h1, atmlst=ATOMS), expected, atol=5e-7, rtol=0)
    assert np.abs(without - expected).max() > 2e-5
    assert (sum(trials) == 3 * len(ATOMS)) == spared
