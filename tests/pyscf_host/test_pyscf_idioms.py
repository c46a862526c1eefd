"""Ordinary ways of PySCF's scripts, on molecules: parameters, copies, add-ons, and methods that are called directly."""

import copy
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from operator import methodcaller

import numpy as np
import pytest
from pyscf import dft, grad, lib, scf, tdscf
from pyscf.eph import eph_fd

from psi4_lpbevvv.pyscf import KS, fast
from pyscf_jobs import AMIDOGEN, WATER, coarse, molecule, stock, unpickled

HYDROGEN = "H 0 0 0; H 0 0 0.74"


def small(mf):
    mf.grids.atom_grid, mf.nlcgrids.atom_grid = (30, 86), (20, 50)
    return mf.set(conv_tol=1e-11)


def set_b(mf, b):
    mf._numint.nlc_coeff = lambda _: (((b, 0.0093), 1.0),)
    return mf


def term_of(mf):
    mf.get_veff(dm=mf.get_init_guess(key="1e"))
    return mf.scf_summary["nonlocal"]


def test_b_on_the_integrator_gives_pyscfs_energy():
    """PySCF's own term gives -100.343826."""
    mf = set_b(small(dft.RKS(molecule(), xc="b3lyp").set(nlc="vv10")), 4.8)
    assert fast(mf).kernel() == pytest.approx(-100.343826, abs=1e-6)


def test_the_latest_setting_of_b_wins_and_can_be_read():
    def method(**keywords):
        return small(KS(molecule(HYDROGEN), "rvv10", **keywords))

    expected, mf = term_of(method(b=4.8)), method(b=9.0)
    for other in (set_b(method(), 4.8), set_b(method(b=9.0), 4.8), fast(set_b(method(), 9.0), b=4.8)):
        assert term_of(other) == pytest.approx(expected, abs=1e-12)
        assert other._numint.nlc_coeff(other.nlc) == (((4.8, 0.0093), 1.0),)
    before = term_of(mf)
    with lib.temporary_env(mf._numint, nlc_coeff=lambda _: (((4.8, 0.0093), 1.0),)):
        assert term_of(mf) == pytest.approx(expected, abs=1e-12)
    assert term_of(mf) == before != pytest.approx(expected, abs=1e-3)


def test_method_gives_way_to_a_functional_with_its_own_term_only():
    """PySCF's own wB97M-V gives -100.372464."""
    for mf in (KS(molecule(), "lpbevvv").set(xc="wb97m-v"), KS(molecule(), "rvv10").to_uks("wb97m-v")):
        assert small(mf).kernel() == pytest.approx(-100.372464, abs=1e-6)
        assert mf.TDA().exclude_nlc
    assert term_of(small(KS(molecule(), "rvv10")).set(xc="blyp")) == term_of(small(KS(molecule(), "rvv10")))


@pytest.mark.parametrize("make", [lambda mol: fast(stock(mol, "vv10")), lambda mol: coarse(KS(mol, "rvv10"))])
def test_copies_in_threads_are_as_in_one_thread(make):
    """Each thread waits inside PySCF's part of every step, where the term is hidden, until the other is there too."""
    base, meeting = make(molecule(HYDROGEN)).set(chkfile=None, max_cycle=4, conv_tol=1e-30), threading.Barrier(2)
    hcore, dipole = base.get_hcore(), base.mol.intor("int1e_r")[2]

    def job(field, wait=lambda: None):
        mf = base.copy().set(scf_summary={}, get_hcore=lambda *_: hcore + field * dipole, conv_tol_grad=1.0)
        mf.get_j = lambda *arguments: (wait(), base.get_j(*arguments))[1]
        return mf.kernel(), mf.scf_summary["nonlocal"]

    expected = [job(field) for field in (-0.05, 0.02)]
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda field: job(field, lambda: meeting.wait(60)), (-0.05, 0.02)))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)
    assert base.do_nlc()


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy, unpickled])
def test_copies_keep_the_method_and_its_keywords(copied):
    mf = small(KS(molecule(HYDROGEN), "lpbevvv", omega=0.2, b=4.0).density_fit()).run()
    assert copied(mf).kernel() == pytest.approx(mf.e_tot, abs=1e-10)
    np.testing.assert_allclose(copied(mf.Gradients()).kernel(), mf.Gradients().kernel(), atol=1e-10)


@pytest.mark.long
def test_process_pool():
    jobs = [small(KS(molecule(HYDROGEN), "rvv10", b=b).density_fit()) for b in (4.0, 8.0)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = [mf.e_tot for mf in pool.map(methodcaller("run"), jobs)]
    np.testing.assert_allclose(found, [mf.kernel() for mf in jobs], rtol=0, atol=1e-10)


def test_summary_is_where_pyscf_and_its_add_ons_read_it():
    expected = fast(stock(molecule(HYDROGEN)), b=4.0).run()
    shifted = fast(scf.addons.dynamic_level_shift_(stock(molecule(HYDROGEN)), factor=0.25), b=4.0).run()
    np.testing.assert_allclose(shifted.get_fock(), expected.get_fock(), atol=1e-6)
    for mf in (shifted, fast(stock(molecule(HYDROGEN)).newton(), b=4.0).run()):
        assert mf.scf_summary["nonlocal"] == pytest.approx(expected.scf_summary["nonlocal"], abs=1e-8)
    assert not {"nonlocal", "e6", "c6"} & expected.run(nlc=False).scf_summary.keys()


def test_replaced_routines_that_would_bypass_our_term_are_refused():
    mf = stock()
    with pytest.raises(NotImplementedError, match=r"get_veff was replaced.*Call fast\(\) first"):
        fast(mf.copy().set(get_veff=mf.get_veff), b=4.0)
    mf._numint.nr_nlc_vxc = lambda *_, **__: (0.0, 0.0, 0.0)
    with pytest.raises(NotImplementedError, match="nr_nlc_vxc of your own"):
        fast(mf)


def test_own_weights_far_from_the_first_atoms_are_used():
    mf = small(dft.RKS(molecule(";".join(f"He 0 0 {3 * i}" for i in range(11)), basis="sto-3g"), xc="vv10"))
    mf.nlcgrids.set(atom_grid=(15, 26)).build()
    mf.nlcgrids.weights = mf.nlcgrids.weights * (mf.nlcgrids.coords[:, 2] < 54)
    matrix = mf.get_init_guess()
    assert fast(mf).energy_tot(matrix) == pytest.approx(mf.energy_tot(matrix), abs=1e-7)


def test_open_shell_response_and_stability():
    theirs = stock(molecule(AMIDOGEN, basis="sto-3g"), "vv10", dft.ROKS).run()
    assert fast(theirs).stability(return_status=True)[2] == theirs.stability(return_status=True)[2]
    theirs = theirs.to_uks()
    change = 0.1 * np.array(theirs.make_rdm1())
    found, expected = (mf.gen_response(with_j=False, hermi=1)(change) for mf in (fast(theirs), theirs))
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_tddft_made_by_hand_has_the_term_of_our_methods():
    mf = small(KS(molecule(HYDROGEN), "rvv10", b=3.0)).run()
    with_term, without = (mf.TDDFT().set(exclude_nlc=exclude).kernel()[0] for exclude in (False, True))
    np.testing.assert_allclose(tdscf.rks.TDDFT(mf).kernel()[0], with_term, atol=1e-7)
    np.testing.assert_allclose(tdscf.rks.TDDFT(mf).set(exclude_nlc=True).kernel()[0], without, atol=1e-7)
    assert np.abs(with_term - without).max() > 1e-4
    np.testing.assert_allclose(mf.dRPA().kernel()[0], mf.copy().set(nlc=False).dRPA().kernel()[0], atol=1e-9)


@pytest.mark.parametrize("algorithm", ["df", "fmm"])
def test_gradients_get_veff_holds_the_forces_of_our_methods(algorithm):
    """PySCF's function takes them from that matrix, and our method from the compiled kernels."""
    gradients = coarse(KS(molecule(), "lpbevvv", algorithm=algorithm)).run().Gradients().set(grid_response=True)
    np.testing.assert_allclose(grad.rhf.grad_elec(gradients), gradients.grad_elec(), atol=1e-9)
    gradients.grid_response = False
    np.testing.assert_allclose(grad.rhf.grad_elec(gradients), gradients.grad_elec(), atol=2e-5)


@pytest.mark.long
def test_electron_phonon_coupling():
    """PySCF's own term gives 0.038126, with a force constant of 0.388556 where differences give 0.388375."""
    mf = fast(small(dft.RKS(molecule(HYDROGEN), xc="wb97x-v"))).run(conv_tol=1e-12)
    assert np.abs(eph_fd.kernel(mf)[0]).max() == pytest.approx(0.038126 * (0.388556 / 0.388375) ** 0.25, abs=2e-6)


def test_fock_matrix_differs_from_pyscfs_by_the_compensation_where_there_is_no_density():
    theirs = stock(molecule(HYDROGEN, basis="aug-cc-pvdz"), "vv10").run()
    values = dft.numint.eval_ao(theirs.mol, theirs.nlcgrids.coords)
    weights = theirs.nlcgrids.weights * (dft.numint.eval_rho(theirs.mol, values, theirs.make_rdm1()) < 1e-8)
    compensation = (3 / 5.9**2) ** 0.75 / 32 * (values.T * weights) @ values
    np.testing.assert_allclose(fast(theirs).get_fock() - theirs.get_fock(), compensation, atol=1e-7)
    assert compensation.max() > 1e-6


@pytest.mark.parametrize(
    ("settings", "kind", "frozen"),
    [
        ({"atoms": WATER, "symmetry": True}, "TDDFT", 1),
        ({"atoms": AMIDOGEN}, "TDA", None),
        pytest.param(
            {"atoms": "O 0 0 0; H .3 .4 .82", "charge": -1, "basis": "aug-cc-pvdz"}, "TDA", None, marks=pytest.mark.slow
        ),
        pytest.param({"atoms": "Li 0 0 0; Cl 1 1 1.45", "basis": "6-31+g"}, "TDDFT", None, marks=pytest.mark.slow),
    ],
    ids=["symmetry", "UKS", "anion", "soft and heavy"],
)
@pytest.mark.long
def test_solving_on_a_coarse_grid_leaves_the_excitation_energies(settings, kind, frozen):
    """A tighter conv_tol gets exact products throughout."""
    mf = coarse(dft.KS(molecule(**settings), xc="vv10"))
    mf.nlcgrids.level = 2
    mf = fast(mf).run(conv_tol=1e-9)
    term, trials = mf._nonlocal_term(), []
    term.response = lambda matrix, changes, exact=term.response: trials.append(len(changes)) or exact(matrix, changes)
    quick = getattr(mf, kind)(frozen).run(exclude_nlc=False)
    assert trials == [3]
    exact = getattr(mf, kind)(frozen).run(exclude_nlc=False, conv_tol=9e-6)
    np.testing.assert_allclose(quick.e, exact.e, rtol=0, atol=3e-7)
