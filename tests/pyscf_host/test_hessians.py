"""Hessians against central differences of gradients on grids that follow the nuclei."""

import numpy as np
import pytest
from pyscf import dft, qmmm
from pyscf.qmmm.pbc import itrf as periodic_qmmm

from psi4_lpbevvv.pyscf import KS, fast
from pyscf_jobs import AMIDOGEN, WATER, along_direction, molecule, slope_of_gradient, stock

BROMINE = "Br 0 0 0; Br 0 0 2.302"
BROMIDE = "H 0.4 0.5 1.27; Br 0 0 0"
IODIDE = "H 0.4 0.5 1.48; I 0 0 0"


def tight(mf):
    return mf.set(conv_tol=1e-11, conv_tol_grad=1e-7, conv_tol_cpscf=1e-8)


def rough(mf):
    mf.grids.atom_grid = (40, 86)
    return mf


def with_small_cavity(mf):
    mf.with_solvent.lebedev_order = 11
    return mf


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


ISOLATED = {
    "bromine, lpbevvv": lambda: KS(molecule(BROMINE, basis="def2-svp")).density_fit(),
    "bromine, r2scan-rvv10": lambda: KS(molecule(BROMINE, basis="def2-svp"), "r2scan-rvv10").density_fit(),
    "HBr, scan-rvv10": lambda: KS(molecule(BROMIDE, basis="def2-svp"), "scan-rvv10").density_fit(),
    "HBr, fast": lambda: fast(stock(molecule(BROMIDE, basis="sto-3g"), "b97m-v")),
    "HBr+, UKS": lambda: rough(KS(molecule("H 0 0.1 1.45; Br 0 0 0; He 2 0 0", basis="3-21g", charge=1, spin=1))),
    "HI, fast": lambda: fast(dft.RKS(molecule(IODIDE, basis={"H": "sto-3g", "I": "dzp"}), xc="wb97m-v")),
    "ECP": lambda: rough(KS(molecule(IODIDE, basis="lanl2dz", ecp={"I": "lanl2dz"}), "rvv10")),
    "ghost": lambda: rough(KS(molecule("H 0 0 0; H 0 0.1 0.75; ghost-Br 1.5 1 0", basis="sto-3g"))),
    "x2c": lambda: fast(stock(molecule(BROMIDE, basis="sto-3g"), "vv10")).x2c(),
    "LDA": lambda: fast(stock(molecule(), "svwn").set(nlc="vv10")),
    "no semilocal part": lambda: fast(stock(molecule(), "hf").set(nlc="vv10")),
    "one electron": lambda: rough(KS(molecule("H 0 0 0; H 0.2 0.3 1", basis="6-31g**", charge=1, spin=1), "rvv10")),
    "Cartesian, symmetric": lambda: rough(KS(molecule(WATER, basis="6-31g*", cart=True, symmetry=True), "rvv10")),
    "no term": lambda: rough(KS(molecule(BROMIDE, basis="sto-3g"))).set(nlc=False),
}


@pytest.mark.parametrize("case", [case if case == "HBr, fast" else slow(case) for case in ISOLATED])
@pytest.mark.long
def test_hessian_is_the_slope_of_the_gradient_and_its_rows_sum_to_zero(case):
    mf = tight(ISOLATED[case]()).run()
    hessian = mf.Hessian().kernel()
    np.testing.assert_allclose(along_direction(hessian), slope_of_gradient(mf), rtol=0, atol=5e-5)
    assert np.abs(hessian.sum(axis=1)).max() < 5e-5


CHARGES = [[0.0, 1.0, 2.5], [2.0, 0.0, 0.0]], [0.5, -0.4]
SURROUNDINGS = {
    "point charges": lambda mf: qmmm.mm_charge(mf, *CHARGES),
    "Gaussian charges, fitted": lambda mf: qmmm.mm_charge(mf.density_fit(), *CHARGES, radii=[1.0, 0.7]),
    "point charges, then fitted": lambda mf: qmmm.mm_charge(mf, *CHARGES).density_fit(),
    "PCM": lambda mf: with_small_cavity(mf.PCM()),
}


@pytest.mark.parametrize("case", [case if case == "point charges" else slow(case) for case in SURROUNDINGS])
@pytest.mark.long
def test_hessian_in_surroundings(case):
    mf = tight(SURROUNDINGS[case](fast(stock(xc="vv10")))).run()
    hessian = mf.Hessian().kernel()
    np.testing.assert_allclose(along_direction(hessian), slope_of_gradient(mf), rtol=0, atol=5e-5)
    if "charges" in case:
        assert np.abs(hessian.sum(axis=1)).max() > 1e-3


def test_forces_of_point_charges_survive_a_later_density_fit():
    found = qmmm.mm_charge(fast(stock(xc="vv10")), *CHARGES).density_fit().run().Gradients().kernel()
    expected = qmmm.mm_charge(stock(xc="vv10").density_fit(), *CHARGES).run().nuc_grad_method().kernel()
    np.testing.assert_allclose(found, expected, rtol=0, atol=3e-6)


def test_a_hessian_among_periodic_charges_is_refused():
    cell = 12.0 * np.eye(3)
    mf = periodic_qmmm.add_mm_charges(fast(stock(xc="vv10")), CHARGES[0], cell, CHARGES[1], rcut_ewald=6, rcut_hcore=5)
    with pytest.raises(NotImplementedError, match="periodic point charges"):
        mf.Hessian().hess_nuc()


@pytest.mark.slow
def test_hessian_in_a_field_is_pyscfs_where_the_grid_is_fine_enough_to_be_held():
    theirs = tight(dft.RKS(molecule(), xc="pbe"))
    hcore = theirs.get_hcore() + 0.02 * theirs.mol.intor("int1e_r")[2]
    theirs.grids.atom_grid = (150, 974)
    ours = fast(theirs.copy().set(nlc="vv10")).set(nlc=False)
    found, expected = (mf.set(get_hcore=lambda *_: hcore).run().Hessian().kernel() for mf in (ours, theirs))
    # The held grid still leaves 2e-5 in PySCF's block of fluorine, which its sum over the row shows.
    expected[0, 0] -= expected[0].sum(axis=0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("atoms", "fitted"),
    [(WATER, False), slow(AMIDOGEN, True), slow(WATER, True), slow(AMIDOGEN, False)],
    ids=["RKS", "UKS, fitted", "RKS, fitted", "UKS"],
)
@pytest.mark.long
def test_chosen_atoms_get_their_blocks_of_the_whole(atoms, fitted):
    mf = fast(stock(molecule(atoms, basis="sto-3g"), "wb97x-v"))
    mf, chosen = tight(mf.density_fit() if fitted else mf).run(), [2, 0]
    expected = mf.Hessian().kernel()[np.ix_(chosen, chosen)]
    np.testing.assert_allclose(mf.Hessian().kernel(atmlst=chosen), expected, rtol=0, atol=5e-6)
    in_parts = mf.Hessian().hess_elec(atmlst=chosen) + mf.Hessian().hess_nuc(atmlst=chosen)
    np.testing.assert_allclose(in_parts, expected, rtol=0, atol=5e-6)


@pytest.mark.slow
def test_another_partition_changes_a_hessian_only_by_the_grids_error():
    mf = tight(KS(molecule(BROMIDE, basis="sto-3g"), "rvv10"))
    mf.grids.becke_scheme = dft.gen_grid.stratmann
    found = along_direction(mf.run().Hessian().kernel())
    np.testing.assert_allclose(found, slope_of_gradient(mf), rtol=0, atol=2e-4)


@pytest.mark.parametrize("name", ["grids", "nlcgrids"])
def test_points_that_cannot_follow_the_nuclei_are_refused(name):
    mf = fast(stock(molecule(basis="sto-3g"), "vv10"))
    getattr(mf, name).build().coords += 0.01
    with pytest.raises(NotImplementedError, match="points of your own"):
        mf.run().Hessian().kernel()
