"""From a density matrix to the energy, the Fock matrix and the gradient, for each summation, without Psi4."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from models import KERNELS, POOL, molecular_grid, quick, seeds, slope
from psi4_lpbevvv._gaussians.harmonics import angular_parts
from psi4_lpbevvv._gaussians.shells import Basis, Shell
from psi4_lpbevvv._grid.blocks import BLOCK, blocked
from psi4_lpbevvv._grid.quadrature import BasisQuadrature
from psi4_lpbevvv._nonlocal.model.parameters import Parameters
from psi4_lpbevvv._nonlocal.summation.direct import direct_sum
from psi4_lpbevvv._nonlocal.summation.fitting import FittedSum
from psi4_lpbevvv._nonlocal.summation.multilevel import MultilevelSum
from psi4_lpbevvv._nonlocal.term import ACCURACY, NonlocalTerm, Quadrature, Sampling
from psi4_lpbevvv._support.stopwatch import Stopwatch

CENTRES = np.array([[0.0, 0.1, 0.0], [2.1, 0.3, -0.4], [-0.9, 2.4, 0.7], [0.8, -1.1, 4.6]])
SHELLS = [Shell(0, (9.0, 1.5), (1.0, 0.6)), Shell.primitive(0, 0.3), Shell.primitive(1, 0.5), Shell.primitive(2, 0.8)]
FITTING = [Shell.primitive(l, 3.0 / 2.2**k) for l, count in enumerate((8, 6, 4)) for k in range(l, count)]
SUMS = [("df", "vvv"), ("df", "vvv_raw"), ("fmm", "vvv"), ("fmm", "vv10"), ("fmm", "rvv10")]
SUMS += [("direct", kernel) for kernel in KERNELS]


def term(algorithm, kernel, centres=CENTRES, on_grid=False, fitting=FITTING, memory=np.inf, basis=None, **size):
    parameters, grid = Parameters(kernel), molecular_grid(centres, **{"radial": 12, "degree": 7, **size})
    if algorithm == "df":
        summation = FittedSum(parameters.beta, Basis(centres, [fitting] * len(centres)), grid.grid, POOL)
    elif algorithm == "fmm":
        summation = MultilevelSum(parameters, grid.grid.points, 1e-7, POOL, memory)
    else:
        summation = direct_sum(parameters, grid.grid.points, POOL)
    quadrature = Quadrature(grid.grid, grid.nuclear_forces, on_grid, "", grid.nominal_size)
    unrounded = ACCURACY._replace(of_elements=0.0)  # Differences would magnify the rounding of small elements.
    basis = basis or Basis(centres, [SHELLS] * len(centres))
    return NonlocalTerm(
        parameters,
        Sampling(basis, quadrature, BasisQuadrature(basis, grid.grid, unrounded, POOL)),
        summation,
        POOL,
        Stopwatch(),
        trials_at_once=2,
    )


def density_matrix(size=40):
    orbitals = np.random.default_rng(1).normal(size=(size, 8)) * 0.25
    return orbitals @ orbitals.T


@pytest.mark.parametrize(("algorithm", "kernel"), SUMS)
def test_fock_matrix_is_the_derivative_of_the_energy(algorithm, kernel):
    nonlocal_term, matrix = term(algorithm, kernel, on_grid=kernel == "vv10"), density_matrix()
    mixing = np.random.default_rng(2).normal(size=matrix.shape) * 0.1
    change = mixing @ matrix + matrix @ mixing.T
    expected = slope(lambda t: nonlocal_term.build(matrix + t * change).energy, 1e-4)
    assert np.vdot(nonlocal_term.build(matrix).fock, change) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("algorithm", "kernel"), SUMS)
def test_gradient_is_the_derivative_of_the_energy_with_the_grid_moving(algorithm, kernel):
    matrix, move, on_grid = density_matrix(), np.random.default_rng(3).normal(size=CENTRES.shape), kernel == "vv10"
    gradient = term(algorithm, kernel, on_grid=on_grid).gradient(matrix)
    # The energy steps by some 1e-11 Eh where a point crosses a cut-off. No point does within so short a move.
    expected = slope(lambda t: term(algorithm, kernel, CENTRES + t * move, on_grid).build(matrix).energy, 1e-5)
    assert np.vdot(gradient, move) == pytest.approx(expected, abs=1e-7)
    assert np.abs(gradient.sum(axis=0)).max() < (1e-6 if algorithm == "fmm" else 1e-9)  # The mesh stays put.


def rotated(matrix, random):
    """A change that keeps the density positive, as one of the orbitals does."""
    mixing = random.normal(size=matrix.shape) * 0.1
    return mixing @ matrix + matrix @ mixing.T


@pytest.mark.parametrize(("algorithm", "kernel"), [*SUMS, ("fmm", "vvv_raw"), ("fmm", "equal_omega")])
@quick(2)
@given(seed=seeds)
def test_response_is_the_derivative_of_the_fock_matrix_and_is_symmetric(algorithm, kernel, seed):
    nonlocal_term, matrix, random = term(algorithm, kernel), density_matrix(), np.random.default_rng(seed)
    changes = np.array([rotated(matrix, random) for _ in range(3)])
    found = nonlocal_term.response(matrix, changes)
    step = 1e-6 * changes[2]
    expected = (nonlocal_term.build(matrix + step).fock - nonlocal_term.build(matrix - step).fock) / 2e-6
    assert np.linalg.norm(found[2] - expected) < 1e-6 * np.linalg.norm(expected)
    products = np.einsum("afg,bfg->ab", changes, found)
    np.testing.assert_allclose(products, products.T, atol=1e-9 * np.abs(products).max())


def test_response_sees_only_the_symmetric_part_and_leaves_its_input_alone():
    nonlocal_term, matrix = term("direct", "vv10"), density_matrix()
    change = np.random.default_rng(4).normal(size=matrix.shape) @ matrix
    changes = np.array([change, change.T, change - change.T])
    found = nonlocal_term.response(matrix, changes)
    np.testing.assert_allclose(found[0], found[1], atol=1e-13)
    assert found[0].any()
    assert not found[2].any()
    np.testing.assert_array_equal(changes[0], change)


def test_short_memory_gives_the_same_results_in_batches():
    whole, matrix = term("fmm", "vv10"), density_matrix()
    whole.build(matrix)
    batched = term("fmm", "vv10", memory=whole.summation._mesh.layout.most_bytes / 2)
    change = rotated(matrix, np.random.default_rng(5))[None]
    assert batched.build(matrix).e6 == pytest.approx(whole.build(matrix).e6, abs=5e-8)
    assert len(whole.summation._mesh.batches) == 1 < len(batched.summation._mesh.batches) - 2
    np.testing.assert_allclose(batched.build(matrix).fock, whole.build(matrix).fock, atol=5e-8)
    np.testing.assert_allclose(batched.gradient(matrix), whole.gradient(matrix), atol=5e-8)
    np.testing.assert_allclose(batched.response(matrix, change), whole.response(matrix, change), atol=5e-7)


@pytest.mark.parametrize("algorithm", ["df", "fmm", "direct"])
def test_gradient_reuses_the_last_evaluation_only_for_the_same_density(algorithm, monkeypatch):
    nonlocal_term, matrix, sums = term(algorithm, "vvv"), density_matrix(), []
    potentials = nonlocal_term.summation.potentials
    monkeypatch.setattr(nonlocal_term.summation, "potentials", lambda sources: sums.append(1) or potentials(sources))
    nonlocal_term.build(matrix)
    nonlocal_term.gradient(matrix.copy())
    assert len(sums) == 1
    matrix *= 1.1
    np.testing.assert_allclose(nonlocal_term.gradient(matrix), term(algorithm, "vvv").gradient(matrix), atol=1e-11)


def test_fmm_gradient_of_a_slanted_chain_is_in_the_callers_frame():
    chain = np.outer(np.arange(4), [9.0, 8.0, 7.0]) + CENTRES
    fmm, direct = (term(algorithm, "vvv", chain) for algorithm in ("fmm", "direct"))
    assert fmm.summation._axes is not None
    np.testing.assert_allclose(fmm.gradient(density_matrix()), direct.gradient(density_matrix()), atol=1e-8)


def test_the_summations_agree_on_the_three_parts():
    terms = [term(algorithm, "vvv", radial=30, degree=17) for algorithm in ("direct", "fmm", "df")]
    energies = [each.build(density_matrix()).e6 for each in terms]
    direct, fmm, fitted = (each.summation.parts() for each in terms)
    np.testing.assert_allclose([direct.sum(), fmm.sum(), fitted.sum()], energies, rtol=1e-7)
    np.testing.assert_allclose(fmm, direct, atol=3e-8)
    np.testing.assert_allclose(fitted, direct, atol=1e-5)


@pytest.mark.parametrize("shift", [0.0, 1e-9, 1e-4])
def test_fit_survives_linear_dependence(shift):
    twins = FITTING + [Shell.primitive(shell.l, shell.exponents[0] * (1 + shift)) for shell in FITTING]
    plain, doubled = (term("df", "vvv", fitting=shells).build(density_matrix()) for shells in (FITTING, twins))
    assert doubled.e6 == pytest.approx(plain.e6, abs=1e-6)
    np.testing.assert_allclose(doubled.fock, plain.fock, atol=1e-5)


@quick(10)
@given(seed=seeds, pure=st.booleans(), definite=st.booleans())
def test_density_on_the_grid_against_plain_evaluation(seed, pure, definite):
    random = np.random.default_rng(seed)
    shells = [Shell.primitive(l, 0.4 + l) for l in range(6)]
    basis = Basis(CENTRES[:2] * 4, [shells] * 2, pure)
    orbitals = random.normal(size=(basis.size, 3))
    matrix = (orbitals * ([1, 1, 1] if definite else [1, -1, 1])) @ orbitals.T
    grid, _ = blocked(random.normal(size=(3, 700)) * 5, np.ones(700), POOL)

    def rho(points):
        values = []
        for centre in basis.centres:
            x, y, z = points - centre[:, None]
            for shell in shells:
                radial = shell.coefficients[0] * np.exp(-shell.exponents[0] * (x * x + y * y + z * z))
                for part in angular_parts(shell.l, pure):
                    values.append(radial * sum(c * x**i * y**j * z**k for (i, j, k), c in part.items()))
        return np.einsum("fp,fg,gp->p", values, matrix, values, optimize=True)

    slopes = [slope(lambda t, axis=axis: rho(grid.points + t * axis[:, None]), 1e-3) for axis in np.eye(3)]
    found = BasisQuadrature(basis, grid, ACCURACY, POOL).densities(matrix[None], True)[0]
    np.testing.assert_allclose(found, [rho(grid.points), *slopes], atol=1e-5)


@quick(20)
@given(seed=seeds, count=st.integers(1, 2000), distinct=st.sampled_from([1, 3, 1000]))
def test_blocking_keeps_every_point_once(seed, count, distinct):
    random = np.random.default_rng(seed)
    points, weights = random.integers(0, distinct, (3, count)).astype(float), 1.0 + np.arange(count)
    grid, order = blocked(points, weights, POOL)
    assert grid.size % BLOCK == 0
    assert sorted(grid.weights[grid.weights > 0]) == list(weights)
    np.testing.assert_array_equal(grid.points, points[:, order])


def test_molecular_grid_integrates_a_gaussian_on_each_atom():
    grid = molecular_grid(CENTRES, radial=50, degree=29).grid
    for centre in CENTRES:
        integral = grid.weights @ np.exp(-((grid.points.T - centre) ** 2).sum(axis=1))
        assert integral == pytest.approx(np.pi**1.5, rel=2e-5)
