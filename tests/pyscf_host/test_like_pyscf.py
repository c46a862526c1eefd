"""fast(mf) beside PySCF's own VV10."""

import numpy as np
import pytest
from pyscf import dft, qmmm

from psi4_lpbevvv.pyscf import KS, fast
from pyscf_jobs import AMIDOGEN, WATER, along_direction, molecule, slope_of_gradient, stock

FUNCTIONALS = ["wb97m-v", "wb97x-v", "b97m-v"]
ONE_IN_CI = ["wb97m-v", *(pytest.param(xc, marks=pytest.mark.slow) for xc in FUNCTIONALS[1:])]


def agree(theirs, ours, grid_responses=(False,)):
    assert ours.kernel() == pytest.approx(theirs.kernel(), abs=1e-6)
    assert ours.converged
    for grid_response in grid_responses:
        found, expected = (mf.Gradients().set(grid_response=grid_response).kernel() for mf in (ours, theirs))
        np.testing.assert_allclose(found, expected, atol=2e-6)


@pytest.mark.parametrize("xc", FUNCTIONALS)
def test_energy_and_gradients(xc):
    agree(stock(xc=xc), fast(stock(xc=xc), algorithm="fmm"), (False, True))


@pytest.mark.parametrize("xc", [pytest.param(xc, marks=pytest.mark.slow) for xc in FUNCTIONALS])
def test_with_every_default(xc):
    mol = molecule(WATER, basis="def2-svp")
    theirs, ours = dft.RKS(mol, xc=xc), fast(dft.RKS(mol, xc=xc))
    agree(theirs, ours, (False, True))
    assert ours.cycles <= theirs.cycles


def test_default_nonlocal_grid_and_thresholds():
    theirs, ours = dft.RKS(molecule(), xc="b97m-v"), KS(molecule(), "B97M-V-fast")
    ours.kernel()
    assert ours.e_tot == pytest.approx(theirs.energy_tot(ours.make_rdm1()), abs=1e-6)


@pytest.mark.parametrize(
    ("settings", "kind"),
    [
        ({"atoms": AMIDOGEN}, dft.UKS),
        ({"atoms": AMIDOGEN}, dft.ROKS),
        ({"atoms": WATER, "symmetry": True}, dft.RKS),
        ({"atoms": "H 0 0 0", "spin": 1, "basis": "cc-pvqz"}, dft.UKS),
        ({"atoms": "F 0 0 0; H 0 0 0.92; ghost-Ne 0 1 2.6"}, dft.RKS),
        ({"atoms": "I 0 0 0; H 0 0.3 1.6", "basis": "def2-svp", "ecp": {"I": "def2-svp"}}, dft.RKS),
        ({"basis": "cc-pvdz", "cart": True}, dft.RKS),
    ],
    ids=["UKS", "ROKS", "symmetry", "one electron", "ghost", "ECP", "Cartesian"],
)
def test_kinds_of_molecule(settings, kind):
    agree(stock(molecule(**settings), kind=kind), fast(stock(molecule(**settings), kind=kind)))


WRAPPERS = {
    "density_fit": lambda mf: mf.density_fit(),
    "newton": lambda mf: mf.newton(),
    "x2c": lambda mf: mf.x2c(),
    "PCM": lambda mf: mf.PCM(),
    "ddCOSMO": lambda mf: mf.ddCOSMO(),
    "three": lambda mf: mf.density_fit().PCM().newton(),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_wrappers_in_either_order(name):
    wrap = WRAPPERS[name]
    theirs = wrap(stock()).run(conv_tol=1e-9)
    expected = theirs.Gradients().kernel()
    for ours in (fast(wrap(stock())), wrap(fast(stock()))):
        assert ours.run(conv_tol=1e-9).e_tot == pytest.approx(theirs.e_tot, abs=1e-6)
        np.testing.assert_allclose(ours.nuc_grad_method().kernel(), expected, atol=2e-6)


def test_scanners_follow_the_molecule():
    moved = molecule("F 0 0 0; H 0 0.2 1.0")
    theirs = stock(moved).run()
    for energies in (fast(stock()).as_scanner(), fast(stock().as_scanner())):
        energies(molecule())
        assert energies(moved) == pytest.approx(theirs.e_tot, abs=1e-6)
    gradients = fast(stock()).Gradients().as_scanner()
    gradients(molecule())
    np.testing.assert_allclose(gradients(moved)[1], theirs.Gradients().kernel(), atol=2e-6)


def broken_symmetry():
    mf = stock(molecule("H 0 0 0; H 0 0 2.2"), kind=dft.UKS)
    return mf.run(np.array([np.diag([0.5, 0.5, 0, 0]), np.diag([0, 0, 0.5, 0.5])]))


@pytest.mark.long
@pytest.mark.parametrize(
    "start",
    [
        broken_symmetry,
        lambda: qmmm.mm_charge(stock(molecule("H 0 0 0; H 0 0 2.2")), [[0.0, 1.0, 4.0]], [0.5]),
        lambda: stock(molecule("H 0 0 0; H 0 0 2.2")).PCM(),
        lambda: stock(molecule("H 0 0 0; H 0 0 2.2")).smearing(sigma=0.05),
    ],
    ids=["broken symmetry", "point charge", "solvent", "smearing"],
)
def test_along_a_path_a_scanner_keeps_the_state_and_the_surroundings(start):
    theirs, ours = start().Gradients().as_scanner(), fast(start()).Gradients().as_scanner()
    for length in (2.2, 2.0, 1.8):
        moved = molecule(f"H 0 0 0; H 0 0 {length}")
        np.testing.assert_allclose(np.append(*ours(moved)), np.append(*theirs(moved)), rtol=0, atol=2e-6)


def stratmann(mf):
    mf.nlcgrids.becke_scheme = dft.gen_grid.stratmann


def own_points(mf):
    mf.nlcgrids.build()
    mf.nlcgrids.weights = 0.9 * mf.nlcgrids.weights


@pytest.mark.parametrize(
    "change",
    [
        stratmann,
        own_points,
        lambda mf: mf.nlcgrids.set(radii_adjust=dft.radi.becke_atomic_radii_adjust, prune=None).build(),
        lambda mf: mf.set(nlcgrids=mf.grids),
        lambda mf: mf.set(xc="b3lyp", nlc="vv10"),
        lambda mf: mf.set(nlc=False),
    ],
    ids=["Stratmann", "the user's points", "built before", "one grid for both", "another functional", "switched off"],
)
def test_later_changes_are_followed(change):
    theirs, ours = stock(), fast(stock()).run()
    for mf in (theirs, ours):
        change(mf)
    agree(theirs, ours)


def with_orbitals_of(ours, theirs):
    theirs.nlcgrids.build()
    return theirs.set(
        **{name: getattr(ours, name) for name in ("mo_coeff", "mo_occ", "mo_energy", "converged", "e_tot")}
    )


@pytest.mark.parametrize("xc", ONE_IN_CI)
@pytest.mark.parametrize(
    ("atoms", "method", "singlet"),
    [(WATER, "TDA", True), (WATER, "TDA", False), (WATER, "TDDFT", True), (AMIDOGEN, "TDA", None)],
    ids=["singlets", "triplets", "TDDFT", "UKS"],
)
def test_excitation_energies(xc, atoms, method, singlet):
    ours = fast(stock(molecule(atoms, basis="sto-3g"), xc)).run()
    theirs = with_orbitals_of(ours, stock(ours.mol, xc))

    def excitations(mf, exclude):
        return getattr(mf, method)().set(exclude_nlc=exclude, singlet=singlet, nstates=2).kernel()[0]

    found = excitations(ours, False)
    np.testing.assert_allclose(found, excitations(theirs, False), atol=1e-6)
    assert (np.abs(found - excitations(ours, True)).max() > 1e-5) == (singlet is not False)


@pytest.mark.parametrize("xc", ONE_IN_CI)
@pytest.mark.long
def test_restricted_hessian_is_the_slope_of_pyscfs_gradient(xc):
    ours = fast(stock(xc=xc).density_fit()).run()
    expected = slope_of_gradient(with_orbitals_of(ours, stock(xc=xc).density_fit()))
    np.testing.assert_allclose(along_direction(ours.Hessian().kernel()), expected, rtol=0, atol=5e-5)
