"""KS(mol, name) against the references and against finite differences."""

import subprocess
import sys

import numpy as np
import pytest
from pyscf import dft
from pyscf.scf import cphf

from psi4_lpbevvv.pyscf import KS, fast
from pyscf_jobs import AMIDOGEN, WATER, coarse, molecule, stock
from references import ENERGIES, ROOT, RVV10, method_of

CASES = {**ENERGIES, **{f"rvv10 {name}": {**case, "kernel": "rvv10"} for name, case in RVV10.items()}}
IN_CI = ("Laikov water", "Laikov amidogen_radical", "argon_with_ghost", "rvv10 water")
each_case = pytest.mark.parametrize(
    "name", [name if name in IN_CI else pytest.param(name, marks=pytest.mark.slow) for name in CASES]
)


def reference_job(case, **keywords):
    atoms = "; ".join(case["atoms"]).replace("@", "ghost-")
    mol = molecule(atoms, basis=case["basis"], charge=case["charge"], spin=case["multiplicity"] - 1)
    mf = KS(mol, method_of(case), **keywords)
    mf.grids.atom_grid = (99, 590)
    return mf


@each_case
def test_references_with_the_default_term(name):
    case = CASES[name]
    mf = reference_job(case).run()
    assert mf.scf_summary["nonlocal"] == pytest.approx(case["nonlocal"], abs=1e-5)
    if case["kernel"] == "rvv10":
        assert mf.e_tot == pytest.approx(case["energy"], abs=5e-6)
    if case.get("hole") == "laikov":
        assert mf.e_tot == pytest.approx(case["energy"], abs=2e-6)
    if case["with_gradient"]:
        np.testing.assert_allclose(mf.Gradients().kernel(), case["gradient"], atol=2e-5)


@pytest.mark.parametrize(
    "name", [n if n == "Laikov water_vv10" else pytest.param(n, marks=pytest.mark.slow) for n in ENERGIES]
)
def test_total_energies_with_the_direct_sum(name):
    mf = reference_job(ENERGIES[name], algorithm="direct")
    mf.nlcgrids.set(atom_grid=(50, 194), prune=None)
    assert mf.kernel() == pytest.approx(ENERGIES[name]["energy"], abs=2e-6)
    assert mf.scf_summary["e6"] == pytest.approx(ENERGIES[name]["e6"], abs=2e-6)


def test_keywords_turn_lpbevvv_into_pyscfs_own_functional():
    theirs = stock(xc="lrc-wpbe").set(nlc="vv10")
    ours = coarse(KS(molecule(), "lpbevvv-hjs", omega=0.3, kernel="vv10", b=5.9, c=0.0093))
    ours.nlcgrids.atom_grid = theirs.nlcgrids.atom_grid
    assert ours.kernel() == pytest.approx(theirs.kernel(), abs=1e-7)


@pytest.mark.parametrize("name", ["pbe-rvv10l", "scan-rvv10", "r2scan-rvv10"])
def test_other_rvv10_functionals_add_the_term_to_their_base(name):
    ours = coarse(KS(molecule(), name)).run()
    base = coarse(dft.RKS(ours.mol, xc=name.split("-")[0])).energy_tot(ours.make_rdm1())
    assert ours.e_tot - base == pytest.approx(ours.scf_summary["nonlocal"], abs=1e-8)
    assert ours.scf_summary["e6"] < 0 < ours.scf_summary["nonlocal"]


def along(make, mol, direction, quantity, step=2e-3):
    def at(t):
        return quantity(make(mol.set_geom_(mol.atom_coords() + t * direction, unit="bohr", inplace=False)).run())

    return (at(step) - at(-step)) / (2 * step)


@pytest.mark.parametrize("algorithm", ["df", "fmm"])
def test_gradient_is_the_slope_of_the_energy(algorithm):
    def make(mol):
        return coarse(KS(mol, algorithm=algorithm))

    mol, direction = molecule(AMIDOGEN), np.random.default_rng(0).normal(size=(3, 3)) / 3
    gradient = make(mol).run().Gradients().set(grid_response=True).kernel()
    assert np.vdot(gradient, direction) == pytest.approx(along(make, mol, direction, lambda mf: mf.e_tot), abs=1e-6)


@pytest.mark.parametrize("method", ["lpbevvv", pytest.param("wb97x-v-fast", marks=pytest.mark.slow)])
@pytest.mark.long
def test_unrestricted_hessian_is_the_slope_of_the_gradient(method):
    def make(mol):
        return coarse(KS(mol, method, b=3.0)).set(conv_tol=1e-12)

    mol, direction = molecule(AMIDOGEN, basis="sto-3g"), np.random.default_rng(1).normal(size=(3, 3)) / 3
    found = np.einsum("abxy,by->ax", make(mol).run().Hessian().kernel(), direction)
    expected = along(make, mol, direction, lambda mf: mf.Gradients().set(grid_response=True).kernel())
    np.testing.assert_allclose(found, expected, atol=5e-5)


def test_cphf_polarisability_is_that_of_finite_fields():
    mol = molecule(WATER)
    dipole = mol.intor("int1e_r")[2]

    def in_field(strength):
        mf = coarse(KS(mol, "lpbevvv", b=2.0))
        hcore = mf.get_hcore() + strength * dipole
        mf.get_hcore = lambda *_: hcore
        return mf.run(conv_tol=1e-13, conv_tol_grad=1e-9)

    def analytic(mf, with_nlc):
        occupied, virtual = mf.mo_coeff[:, mf.mo_occ > 0], mf.mo_coeff[:, mf.mo_occ == 0]
        response, right = mf.gen_response(hermi=1, with_nlc=with_nlc), virtual.T @ dipole @ occupied

        def product(rotation):
            change = 2 * virtual @ rotation.reshape(right.shape) @ occupied.T
            return virtual.T @ response(change + change.T) @ occupied

        return -4 * np.vdot(right, cphf.solve(product, mf.mo_energy, mf.mo_occ, right, tol=1e-12)[0])

    expected = -np.vdot(in_field(2e-4).make_rdm1() - in_field(-2e-4).make_rdm1(), dipole) / 4e-4
    mf = in_field(0.0)
    assert analytic(mf, True) == pytest.approx(expected, rel=5e-5)
    assert analytic(mf, False) != pytest.approx(expected, rel=5e-4)


def test_our_methods_have_the_term_in_tddft_unless_told_otherwise():
    assert KS(molecule()).density_fit().TDA().exclude_nlc is False
    assert fast(stock()).TDA().exclude_nlc is stock().TDA().exclude_nlc


def test_stability_has_the_term_and_finds_stretched_hydrogen_unstable(monkeypatch):
    mf = coarse(KS(molecule("H 0 0 0; H 0 0 2.5"), "lpbevvv")).run()
    term, calls = mf._nonlocal_term(), []
    monkeypatch.setattr(term, "response", lambda *a, original=term.response: calls.append(1) or original(*a))
    _, orbitals, stable_as_rks, stable_as_uks = mf.stability(external=True, return_status=True)
    assert calls
    assert (stable_as_rks, stable_as_uks) == (True, False)
    broken = mf.to_uks()
    assert broken.kernel(broken.make_rdm1(orbitals, broken.mo_occ)) < mf.e_tot - 0.03


@pytest.mark.long
def test_sample_optimises_and_gives_frequencies():
    sample = ROOT / "samples" / "pyscf" / "frequencies.py"
    run = subprocess.run([sys.executable, sample], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    assert "Harmonic frequencies" in run.stdout


def test_second_fast_keeps_the_parameters_that_it_does_not_name():
    first = coarse(KS(molecule(), "rvv10", kernel="vvv", b=3.0, beta=2.0))
    again, expected = fast(first, b=4.0), coarse(KS(molecule(), "rvv10", kernel="vvv", b=4.0, beta=2.0))
    matrix = first.get_init_guess()
    assert again.energy_tot(matrix) == pytest.approx(expected.energy_tot(matrix), abs=1e-10)
