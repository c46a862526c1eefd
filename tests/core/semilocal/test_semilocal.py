"""The semilocal part, without a host: against a plain NumPy quadrature, and against finite differences."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import lebedev_rule

from models import POOL, molecular_grid, quick, seeds, slope
from psi4_lpbevvv._gaussians.harmonics import angular_parts
from psi4_lpbevvv._gaussians.shells import Basis, Shell
from psi4_lpbevvv._grid.atomic import radial_rule
from psi4_lpbevvv._grid.molecular import AtomicGrid, Frame, Layout, MolecularGrid
from psi4_lpbevvv._grid.quadrature import Accuracy
from psi4_lpbevvv._grid.symmetry import unique_points
from psi4_lpbevvv._semilocal.functional import GGA, LDA, META_GGA, SemilocalFunctional
from psi4_lpbevvv._semilocal.integral import EXACT, SemilocalIntegral

CENTRES = np.array([[0.0, 0.1, 0.0], [2.1, 0.3, -0.4], [-0.9, 2.4, 0.7], [0.8, -1.1, 4.6]])
CHAIN = np.array([[0.3 * (i % 3), 0.2 * (i % 2), 5.0 * i] for i in range(16)])  # Long enough for screening.
SHELLS = [Shell(0, (9.0, 1.5), (1.0, 0.6)), Shell.primitive(0, 0.3), *(Shell.primitive(l, 0.6) for l in (1, 2, 4))]
families, spin_counts = st.sampled_from([LDA, GGA, META_GGA]), st.sampled_from([1, 2])


def energy_density(family, variables):
    """A made-up functional in which each variable has a part of its own."""
    spins = (len(variables) + 1) // 4
    rho, sigma, tau = np.split(variables, [spins, 3 * spins - 1])
    parts = [-((1.0 + rho[s]) ** (1.3 + 0.1 * s) - 1.0) for s in range(spins)]
    parts += [0.02 * (1 + i) * row / (1.0 + rho.sum(axis=0) ** 2) for i, row in enumerate(sigma) if family >= GGA]
    parts += [(0.1 - 0.3 * s) * row * rho[0] / (1.0 + row) for s, row in enumerate(tau) if family == META_GGA]
    return sum(parts)


def functional(family, spins):
    def evaluate(variables, out):
        out[0] = energy_density(family, variables)
        for row, step in enumerate(1e-30j * np.eye(len(variables))):
            out[1 + row] = energy_density(family, variables + step[:, None]).imag / 1e-30

    return SemilocalFunctional(family, spins, lambda _points: evaluate)


def functions(basis, points):
    """Values, (function, point), straight from the definition. The points may be complex."""
    rows = []
    for centre, shells in zip(basis.centres, basis.atoms, strict=True):
        x, y, z = points - centre[:, None]
        for shell in shells:
            radial = sum(
                c * np.exp(-a * (x * x + y * y + z * z))
                for a, c in zip(shell.exponents, shell.coefficients, strict=True)
            )
            for polynomial in angular_parts(shell.l, basis.pure):
                rows.append(radial * sum(c * x**i * y**j * z**k for (i, j, k), c in polynomial.items()))
    return np.array(rows)


def plain_energy(family, basis, grid):
    """As a function of the density matrices, which may be complex."""
    values = functions(basis, grid.points)
    slopes = np.array([functions(basis, grid.points + step[:, None]).imag / 1e-30 for step in 1e-30j * np.eye(3)])

    def energy(matrices):
        mixed = [matrix @ values for matrix in matrices]
        rho = [(values * m).sum(axis=0) for m in mixed]
        gradients = [2.0 * (slopes * m).sum(axis=1) for m in mixed]
        sigma = [(a * b).sum(axis=0) for a, b in itertools.combinations_with_replacement(gradients, 2)]
        tau = [0.5 * (slopes * (matrix @ slopes)).sum(axis=(0, 1)) for matrix in matrices]
        return grid.weights @ energy_density(family, np.array([*rho, *sigma, *tau]))

    return energy


def density_matrices(random, spins, size, orbitals):
    """The second spin has one orbital fewer, and so perhaps none."""
    factors = [random.normal(size=(size, orbitals - spin)) * 0.15 for spin in range(spins)]
    return np.array([factor @ factor.T for factor in factors])


def symmetric(random, shape):
    change = random.normal(size=shape)
    return change + change.swapaxes(-1, -2)


@quick(10)
@given(family=families, spins=spin_counts, pure=st.booleans(), orbitals=st.sampled_from([1, 6, 70]), seed=seeds)
def test_energy_and_fock_matrices_equal_a_plain_quadrature(family, spins, pure, orbitals, seed):
    random, basis = np.random.default_rng(seed), Basis(CENTRES, [SHELLS] * 4, pure)
    grid, matrices = molecular_grid(CENTRES, 10, 7).grid, density_matrices(random, spins, basis.size, orbitals)
    found = SemilocalIntegral(functional(family, spins), basis, grid, EXACT, POOL, incremental=False).build(matrices)
    change = symmetric(random, matrices.shape)
    expected = plain_energy(family, basis, grid)(matrices + 1e-30j * change)
    assert found.energy == pytest.approx(expected.real, abs=1e-7)
    assert np.vdot(found.fock, change) == pytest.approx(expected.imag / 1e-30, abs=1e-6)
    assert np.array_equal(found.fock, found.fock.swapaxes(1, 2))


@pytest.mark.parametrize("family", [GGA, META_GGA])
def test_screening_and_single_precision_keep_each_element(family):
    random, basis, grid = np.random.default_rng(0), Basis(CHAIN, [SHELLS] * 16), molecular_grid(CHAIN, 14, 9).grid
    matrices = density_matrices(random, 1, basis.size, 40)
    found, unscreened = (
        SemilocalIntegral(functional(family, 1), basis, grid, accuracy, POOL, incremental=False)
        for accuracy in (EXACT, Accuracy(1e-200, 0.0))
    )
    assert found._quadrature._basis.screens_pairs
    assert not unscreened._quadrature._basis.screens_pairs
    np.testing.assert_allclose(found.build(matrices).fock, unscreened.build(matrices).fock, rtol=0, atol=2e-8)


@quick(4)
@given(family=families, spins=spin_counts, seed=seeds)
def test_increments_add_up_to_the_whole_and_resolve_the_smallest_change(family, spins, seed):
    random, basis, grid = np.random.default_rng(seed), Basis(CENTRES, [SHELLS] * 4), molecular_grid(CENTRES, 10, 7).grid
    stepwise = SemilocalIntegral(functional(family, spins), basis, grid, EXACT, POOL, incremental=True)
    whole = SemilocalIntegral(functional(family, spins), basis, grid, EXACT._replace(of_elements=0.0), POOL, False)
    matrices, errors = density_matrices(random, spins, basis.size, 6), []
    for size in (1.0, 1e-2, 1e-5, 1e-9):
        matrices = matrices + size * density_matrices(random, spins, basis.size, 2)
        errors.append(stepwise.build(matrices).fock - whole.build(matrices).fock)
    assert np.abs(errors).max() < 1e-10
    assert np.abs(errors[-1] - errors[-2]).max() < 1e-13


@pytest.mark.parametrize(
    ("family", "spins", "orbitals"), [(LDA, 1, 6), (GGA, 2, 70), (META_GGA, 1, 70), (META_GGA, 2, 6)]
)
def test_gradient_is_the_derivative_of_the_energy_with_the_grid_moving(family, spins, orbitals):
    random = np.random.default_rng(1)
    matrices, move = density_matrices(random, spins, 4 * 19, orbitals), random.normal(size=CENTRES.shape)

    def at(centres):
        grid, basis = molecular_grid(centres, 10, 7), Basis(centres, [SHELLS] * 4)
        return SemilocalIntegral(functional(family, spins), basis, grid.grid, Accuracy(1e-14, 1.0), POOL, False), grid

    part, grid = at(CENTRES)
    gradient = part.gradient(matrices, grid.nuclear_forces)
    expected = slope(lambda t: at(CENTRES + t * move)[0].build(matrices).energy, 1e-5)
    assert np.vdot(gradient, move) == pytest.approx(expected, abs=1e-7)
    assert np.abs(gradient.sum(axis=0)).max() < 1e-10


@pytest.mark.parametrize(("angle", "offered", "order"), [(0.0, 8, 8), (0.5, 8, 4), (np.pi / 2, 8, 8), (0.0, 3, 1)])
def test_unique_points_integrate_a_symmetric_function_as_all_do(angle, offered, order):
    """A grid turned about z keeps only C2h, unless the turn is one of the cube's. Three operations are no group."""
    operations = np.array(list(itertools.product([1.0, -1.0], repeat=3)))
    sites = [(0.0, 0.0, 0.0), (0.0, 0.0, 2.2), (1.4, 0.0, 1.0), (2.0, 1.5, 3.1)]
    centres = np.unique((operations[:, None] * sites).reshape(-1, 3) + 0.0, axis=0)
    (directions, angular), (radii, weights) = lebedev_rule(11), radial_rule(8, 1.0)
    atoms = [AtomicGrid(np.hstack([r * directions for r in radii]), np.outer(weights, angular).ravel(), 1.0)] * len(
        centres
    )
    axes = np.array([[np.cos(angle), -np.sin(angle), 0.0], [np.sin(angle), np.cos(angle), 0.0], [0.0, 0.0, 1.0]])
    frame = Frame(centres + 0.3, np.ones(len(centres)), axes)
    grids = [
        MolecularGrid(frame, own, POOL, np.inf, 1e-14)
        for own in (atoms, unique_points(Layout(frame, atoms, np.inf), operations[:offered]).atoms)
    ]
    integrals = [g.grid.weights @ np.exp(-np.array([0.3, 0.5, 0.1]) @ (g.grid.points - 0.3) ** 2) for g in grids]
    assert integrals[1] == pytest.approx(integrals[0], rel=1e-11)
    assert 1 / order <= grids[1].nominal_size / grids[0].nominal_size < 1.3 / order
