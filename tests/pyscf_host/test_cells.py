"""Periodic cells: against the molecule in a box, supercells and finite differences."""

import numpy as np
import pytest
from pyscf import gto as molecular
from pyscf.pbc import dft, grad, gto, tdscf, tools

from psi4_lpbevvv.pyscf import KS, fast

SLANTED = np.array([[5.4, 0.2, 0.0], [1.0, 5.2, 0.3], [0.5, -0.4, 5.8]])
ATOMS = np.array([[0.1, 0.0, 0.2], [1.2, 0.9, 0.8]])
SOFT = [[0, [0.9, 0.6], [0.3, 0.5]], [1, [0.5, 1.0]]]  # A coarse mesh holds it.
DIRECTION = np.array([[0.3, -0.5, 0.2], [-0.1, 0.4, 0.7]])


def cell(atoms=ATOMS, vectors=SLANTED, symbols=("H", "H"), mesh=(15, 15, 15), **more):
    atom = list(zip(symbols, atoms, strict=True))
    return gto.M(atom=atom, a=vectors, unit="bohr", basis=SOFT, pseudo="gth-pade", mesh=mesh, verbose=0, **more)


def solved(box, k_points=None, **keywords):
    """A small b makes the term large."""
    kpts = None if k_points is None else box.make_kpts(k_points)
    mf = KS(box, "rvv10", kpts=kpts, **{"b": 3.0, **keywords}).run(conv_tol=1e-12)
    assert mf.converged
    return mf


@pytest.fixture(scope="module")
def converged():
    return solved(cell(), (3, 1, 1))


@pytest.mark.parametrize("kernel", ["vvv", "vv10"])
def test_molecule_in_a_box_has_its_molecular_term(kernel):
    molecule = molecular.M(atom=[("H", xyz) for xyz in ATOMS], unit="bohr", basis=SOFT, verbose=0)
    alone = KS(molecule, "rvv10", kernel=kernel, algorithm="fmm")
    alone.nlcgrids.atom_grid = (60, 302)
    matrix = alone.get_init_guess(key="1e")
    build = alone._nonlocal_term().build(matrix)
    term = KS(cell(vectors=27.0 * np.eye(3), mesh=(90, 90, 90)), "rvv10", kernel=kernel)._nonlocal_term()
    result = term.evaluate(matrix[None])
    assert result.energy == pytest.approx(build.energy, abs=5e-7)
    np.testing.assert_allclose(np.vdot(term.fock(result.potential)[0], matrix), np.vdot(build.fock, matrix), atol=2e-6)


def test_k_points_equal_the_supercell(converged):
    large = tools.super_cell(cell(), (3, 1, 1))
    large.mesh = (45, 15, 15)
    supercell = solved(large)
    assert supercell.e_tot / 3 == pytest.approx(converged.e_tot, abs=1e-7)
    assert supercell.scf_summary["e6"] / 3 == pytest.approx(converged.scf_summary["e6"], abs=1e-8)


def test_fock_matrix_is_the_derivative_and_bands_have_it(converged):
    matrices, random = converged.make_rdm1(), np.random.default_rng(0)
    change = random.normal(size=matrices.shape) + 1j * random.normal(size=matrices.shape)
    change = matrices @ (change + change.conj().swapaxes(1, 2)) @ matrices
    term = converged._nonlocal_term()
    behind, ahead = (term.evaluate(matrices + step * change).energy for step in (-1e-5, 1e-5))
    fock = term.fock(term.evaluate(matrices).potential)
    assert np.einsum("kij,kji", fock, change) / 3 == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)
    np.testing.assert_allclose(converged.get_bands(converged.kpts[1])[0], converged.mo_energy[1], atol=1e-6)


@pytest.mark.parametrize("k_points", [None, (3, 1, 1)])
@pytest.mark.parametrize("spin", [0, 2])
def test_forces_equal_finite_differences(k_points, spin):
    def at(step):
        return solved(cell(ATOMS + step * DIRECTION, spin=spin * (3 if k_points else 1)), k_points)

    expected = (at(5e-4).e_tot - at(-5e-4).e_tot) / 1e-3
    assert np.vdot(at(0.0).Gradients().kernel(), DIRECTION) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("k_points", [None, (3, 1, 1)])
def test_stress_equals_finite_differences(k_points):
    strain = np.array([[0.5, 0.3, -0.2], [0.3, 0.1, 0.4], [-0.2, 0.4, 0.6]])

    def at(step):
        stretch = np.eye(3) + step * strain
        return solved(cell(ATOMS @ stretch, SLANTED @ stretch), k_points)

    expected = (at(2e-4).e_tot - at(-2e-4).e_tot) / 4e-4
    assert np.vdot(at(0.0).Gradients().get_stress(), strain) * cell().vol == pytest.approx(expected, abs=2e-6)


def test_fast_keeps_the_functional_and_adds_the_images():
    plain = dft.RKS(cell(), xc="vv10").set(nlc=False).run()
    ours = fast(dft.RKS(cell(), xc="vv10"))
    matrix = plain.make_rdm1()
    assert ours.energy_tot(matrix) - plain.e_tot == pytest.approx(ours.scf_summary["nonlocal"], abs=1e-10)
    assert ours.energy_tot(matrix) < dft.RKS(cell(), xc="vv10").energy_tot(matrix) - 1e-4
    assert ours.set(nlc=False).energy_tot(matrix) == pytest.approx(plain.e_tot, abs=1e-10)


def test_scanner_spin_smearing_and_little_memory_agree():
    first, moved = solved(cell()), cell(ATOMS + 0.1 * DIRECTION)
    expected = solved(moved)
    forces = expected.Gradients().kernel()
    energy, found = first.nuc_grad_method().as_scanner()(moved)
    np.testing.assert_allclose(found, forces, atol=1e-6)
    others = [
        expected.to_uks(),
        expected.smearing(1e-4),
        fast(expected, b=3.0).set(max_memory=1),
    ]
    np.testing.assert_allclose([energy, *(mf.kernel() for mf in others)], expected.e_tot, atol=1e-8)


def test_multigrid_gives_the_same_on_a_fine_mesh():
    plain = dft.RKS(cell(mesh=(36, 36, 36)), xc="vv10")
    usual, multigrid = (fast(mf).run(conv_tol=1e-11) for mf in (plain, plain.multigrid_numint()))
    assert multigrid.e_tot == pytest.approx(usual.e_tot, abs=1e-6)
    np.testing.assert_allclose(multigrid.Gradients().kernel(), usual.Gradients().kernel(), atol=1e-5)


def test_range_separated_method_has_its_exchange_and_its_term():
    ours = KS(cell(), "lpbevvv-hjs", omega=0.3).run()
    plain = dft.RKS(cell(), xc="lr_hf(0.3) + gga_x_hjs_pbe, gga_c_pbe").set(omega=0.3)
    assert ours.e_tot - ours.scf_summary["nonlocal"] == pytest.approx(plain.energy_tot(ours.make_rdm1()), abs=1e-9)


@pytest.mark.parametrize(
    ("route", "cause"),
    [
        (lambda mf: grad.krks.Gradients(mf).kernel(), "leave the term out"),
        (lambda mf: mf.TDA(), "linear response"),
        (lambda mf: tdscf.KTDA(mf).kernel(), "linear response"),
        (lambda mf: mf.stability(), "linear response"),
        (lambda mf: mf.newton(), "newton"),
        (lambda mf: mf.to_gks(), "GKS"),
        (lambda mf: mf.to_gpu(), "GPU"),
        (lambda mf: mf.copy().set(_numint=dft.numint.KNumInt()).kernel(), "was replaced"),
        (lambda mf: mf.Gradients().get_veff(), "leave the term out"),
        (lambda mf: KS(cell(), "rvv10").Gradients().get_veff(), "leave the term out"),
        (lambda mf: mf.Gradients().set(grid_response=True).kernel(), "grid_response"),
        (lambda mf: fast(dft.ROKS(cell(spin=2), xc="vv10")), "RKS and UKS"),
        (lambda mf: KS(cell(vectors=np.diag([5.0, 5.0, 20.0]), dimension=2)), "dimension 2"),
        (
            lambda mf: KS(
                box := cell(space_group_symmetry=True), kpts=box.make_kpts((2, 1, 1), space_group_symmetry=True)
            ),
            "symmetry of k-points",
        ),
    ],
)
def test_what_is_not_built_is_refused(converged, route, cause):
    with pytest.raises(NotImplementedError, match=cause):
        route(converged)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="too coarse"):
        KS(cell(mesh=(5, 5, 5))).kernel()
    with pytest.raises(ValueError, match="leave out algorithm"):
        KS(cell(), algorithm="fmm")
    with pytest.raises(ValueError, match="this is a molecule"):
        KS(molecular.M(atom="He 0 0 0", verbose=0), kpts=np.zeros((1, 3)))
