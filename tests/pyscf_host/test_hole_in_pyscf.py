"""Laikov's exchange on PySCF's own points."""

import inspect
import pickle
from pathlib import Path

import numpy as np
import pytest
from pyscf import dft

from models import slope
from psi4_lpbevvv.pyscf import KS
from pyscf_jobs import coarse, molecule, unpickled


@pytest.mark.parametrize("correlation", ["GGA_C_PBE", "LDA_C_PW", "MGGA_C_TPSS"])
@pytest.mark.parametrize("spin", [0, 1])
def test_derivatives_are_in_pyscfs_layout(spin, correlation):
    mf, random = KS(molecule()), np.random.default_rng(0)
    xc, rows = mf.xc.replace("GGA_C_PBE", correlation), 4 + (correlation == "MGGA_C_TPSS")
    shape = (2, rows, 7) if spin else (rows, 7)
    rho, direction = random.uniform(0.2, 0.4, shape), random.normal(size=shape)

    def values(t):
        moved = rho + t * direction
        energy, first, second, _ = mf._numint.eval_xc_eff(xc, moved, deriv=2, spin=spin)
        return energy * moved[..., 0, :].reshape(-1, 7).sum(axis=0), first.reshape(-1, 7), second.reshape(-1, *shape)

    _, first, second = values(0.0)
    along = (second * direction).reshape(len(first), -1, 7).sum(axis=1)
    np.testing.assert_allclose(slope(lambda t: values(t)[0], 1e-4), (first * direction.reshape(-1, 7)).sum(axis=0))
    np.testing.assert_allclose(slope(lambda t: values(t)[1], 1e-4), along, atol=1e-8)


def test_the_hole_follows_omega_to_the_limit_of_pbe():
    mf = coarse(KS(molecule(), "lpbevv")).set(omega=1e-8)
    matrix = mf.get_init_guess()
    without_term = mf.energy_tot(matrix) - mf.scf_summary["nonlocal"]
    assert without_term == pytest.approx(coarse(dft.RKS(mf.mol, xc="pbe")).energy_tot(matrix), abs=1e-7)


def test_no_other_object_can_take_the_name_and_lose_the_exchange():
    mf = KS(molecule())
    with pytest.raises(KeyError, match="LAIKOV"):
        dft.RKS(mf.mol, xc=mf.xc).kernel()
    with pytest.raises((KeyError, ValueError), match="LAIKOV"):
        mf.set(xc=mf.xc.replace("GGA_X_LAIKOV", "0.5*GGA_X_LAIKOV")).kernel()


def test_the_librarys_own_functions_have_the_exchange():
    """In a uniform gas, and without range separation, it is Dirac's exchange."""
    mf, rho = KS(molecule()), np.array([[0.3, 2.0], [0.0, 0.0], [0.0, 0.0], [0.0, 0.0]])
    library, expected = mf._numint.libxc, dft.libxc.eval_xc("LDA_X, GGA_C_PBE", rho)
    for energy in (
        library.eval_xc(mf.xc, rho, omega=1e-9, verbose=0)[0],
        library.eval_xc1(mf.xc, rho, omega=1e-9)[0],
        library.eval_xc_eff(xc_code=mf.xc, rho=rho, deriv=0, omega=1e-9),
    ):
        np.testing.assert_allclose(energy, expected[0], rtol=1e-7)
    np.testing.assert_allclose(library.eval_xc_eff(mf.xc, rho, omega=1e-9)[0], expected[1][0], rtol=1e-7)
    assert "Laikov" in library.xc_reference(mf.xc)[0]


@pytest.mark.parametrize("points", [0, 5])
@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("spins", [(), (2,)])
def test_the_library_gives_pyscfs_shapes_also_for_no_points(spins, order, points):
    mf, rho = KS(molecule()), np.full((*spins, 4, points), 0.3)
    found = mf._numint.libxc.eval_xc_eff(mf.xc, rho, order)
    assert found.shape == dft.libxc.eval_xc_eff("pbe", rho, order).shape
    assert mf._numint.eval_xc(mf.xc, rho, len(spins), deriv=order, verbose=0)[0].shape == (points,)


def test_every_other_function_of_the_library_refuses_the_name_or_answers_as_for_the_hjs_hole():
    mf, other = KS(molecule()), KS(molecule(), "lpbevvv-hjs")
    ours, answered = {"eval_xc", "eval_xc1", "eval_xc_eff", "max_deriv_order", "test_deriv_order", "xc_reference"}, []
    for name in {name for name, _ in inspect.getmembers(dft.libxc, inspect.isfunction)} - ours:
        try:
            found = getattr(mf._numint.libxc, name)(mf.xc)
        except NotImplementedError:
            continue
        assert found == getattr(dft.libxc, name)(other.xc), name
        answered.append(name)
    assert "rsh_coeff" in answered
    with pytest.raises(NotImplementedError, match="only Libxc's functionals"):
        mf._numint.libxc.define_xc_(dft.numint.NumInt(), description=mf.xc)
    assert mf._numint.libxc.parse_xc("b3lyp") == dft.libxc.parse_xc("b3lyp")


def test_third_derivatives_are_refused():
    mf = KS(molecule())
    with pytest.raises(NotImplementedError, match="no third derivatives"):
        mf._numint.eval_xc_eff(mf.xc, np.ones((4, 3)), deriv=3)


def test_a_pickled_object_keeps_the_hole():
    mf = coarse(KS(molecule())).run()
    assert unpickled(mf).energy_tot() == pytest.approx(mf.e_tot, abs=1e-9)


@pytest.mark.parametrize(("atoms", "charge", "basis"), [("Mg 0 0 0", 2, "aug-cc-pvdz"), ("Na 0 0 0", 1, "6-31g*")])
def test_small_cations_converge_as_with_vv10(atoms, charge, basis):
    vv10, separable = (KS(molecule(atoms, charge=charge, basis=basis), name).run() for name in ("lpbevv", "lpbevvv"))
    assert separable.converged
    assert separable.cycles <= vv10.cycles + 2


def test_a_coarse_grid_for_a_very_diffuse_anion_is_refused():
    mf = KS(molecule("O 0 0 0", charge=-2, basis={"O": ["6-31g", [[1, [0.02, 1.0]]]]}))
    mf.nlcgrids.atom_grid = (40, 110)
    with pytest.raises(ValueError, match="too coarse"):
        mf.kernel()


def test_objects_that_the_release_ef34151_pickled_load_and_run():
    """Two converged H₂ and their gradients. Then lpbevvv had the HJS hole, and such an object keeps it."""
    with pytest.warns(UserWarning, match="hjs"):
        stored = pickle.loads(Path(__file__).with_name("pickled_by_ef34151.pickle").read_bytes())
    for mf, gradients in stored.values():
        energy, gradient = mf.e_tot, gradients.de.copy()
        assert mf.kernel() == pytest.approx(energy, abs=1e-6)
        assert gradients.kernel() == pytest.approx(gradient, abs=1e-5)
    assert len(stored) == 2
