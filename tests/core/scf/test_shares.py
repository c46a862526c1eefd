"""Each share of the nuclear Hessian against central differences of its own gradient and Fock matrix, with no host."""

import math

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.integrate import lebedev_rule

from models import POOL, quick, seeds
from psi4_lpbevvv._exchange.fitted import Exchange
from psi4_lpbevvv._exchange.pairs import overlapping_pairs
from psi4_lpbevvv._gaussians.shells import Basis, Shell
from psi4_lpbevvv._grid.atomic import radial_rule
from psi4_lpbevvv._grid.molecular import AtomicGrid, Frame, Layout
from psi4_lpbevvv._grid.quadrature import Accuracy
from psi4_lpbevvv._scf.fitted_source import FittedSource
from psi4_lpbevvv._scf.part import Electrons, in_all_directions, of_total_density
from psi4_lpbevvv._scf.shares import AnalyticShare, DisplacedShare, Path
from psi4_lpbevvv._scf.source import Integrals
from psi4_lpbevvv._semilocal.curvature import derivatives
from psi4_lpbevvv._semilocal.functional import META_GGA, SemilocalFunctional
from psi4_lpbevvv._semilocal.integral import SemilocalIntegral
from psi4_lpbevvv._solvent.cavity import Cavity
from psi4_lpbevvv._solvent.integrals import SurfaceIntegrals
from psi4_lpbevvv._solvent.reaction_field import ReactionField
from psi4_lpbevvv._support.stopwatch import Stopwatch

SHELLS = [Shell(0, (4.0, 0.6), (0.5, 0.3)), Shell.primitive(1, 0.7), Shell.primitive(2, 0.9)]
ATOMS = [SHELLS, [*SHELLS[:2], Shell.primitive(4, 0.8)], SHELLS[:1]]
FITTING = [Shell.primitive(l, exponent) for l in range(4) for exponent in (0.6, 2.5)]
FIELDS = 2  # Directions that move no nucleus.


def random_path(seed, spins):
    random = np.random.default_rng(seed)
    centres = 1.6 * np.eye(3) + random.normal(scale=0.3, size=(3, 3))
    occupied = random.normal(scale=0.2, size=(spins, Basis(centres, ATOMS).size, 3))
    occupied[1:, :, -1] = 0.0
    changes = random.normal(scale=0.1, size=(centres.size + FIELDS, *occupied.shape)) * occupied.any(axis=1)[:, None]
    return centres, Path(occupied, changes, np.zeros(changes.shape))


def require_slope(found, displaced, centres, path, tolerance):
    """Along one random combination of the atoms' directions."""
    mixture, step = np.random.default_rng(0).normal(size=centres.size) / 3.0, 1e-4
    move, change = mixture.reshape(-1, 3), np.tensordot(mixture, path.changes[: centres.size], 1)
    ahead, behind = (displaced(centres + length * move, path.occupied + length * change) for length in (step, -step))
    expected = path.traces(((ahead[0] - behind[0]) @ path.occupied)[None])[0]
    expected[: centres.size] += (ahead[1] - behind[1]).ravel()
    assert np.abs(expected).max() > 1e-3 * step
    assert_allclose(mixture @ found, expected / (2.0 * step), atol=tolerance)


def source(centres, exchange):
    bases = Basis(centres, ATOMS), Basis(centres, [FITTING] * 3)
    out = FittedSource(Integrals(*bases, exchange, 1e-12, 3, False, lambda: 2, Stopwatch()))
    out.keep_within(2**30)
    return out


@pytest.mark.parametrize("memory", [0.0, math.inf], ids=["blocks computed again", "blocks kept"])
@pytest.mark.parametrize(
    ("exchange", "spins"), [(Exchange(0, 0, 0), 1), (Exchange(0.3, 0, 0), 2), (Exchange(0.2, 0.7, 0.4), 1)]
)
@quick(2)
@given(seed=seeds)
def test_coulomb_and_exchange(exchange, spins, memory, seed):
    def displaced(centres, occupied):
        moved, electrons = source(centres, exchange), Electrons.of(occupied)
        return moved.build(electrons).fock, moved.gradient(electrons)

    centres, path = random_path(seed, spins)
    found = source(centres, exchange).share(path.occupied, memory).curvature(path, float)
    require_slope(found, displaced, centres, path, 3e-7)


def reaction_field(centres):
    cavity = Cavity(centres, np.array([3.0, 2.4, 2.7]))
    integrals = SurfaceIntegrals(overlapping_pairs(Basis(centres, ATOMS), 1e-14), cavity, math.inf, POOL)
    return ReactionField(cavity, integrals, np.array([3.0, 1.0, 2.0]), 5.0, POOL)


def in_solvent(centres, occupied):
    field, matrix = reaction_field(centres), Electrons.of(occupied).matrices.sum(axis=0)
    return field.energy_and_fock(matrix)[1], field.gradient(matrix)


def response_of_solvent(field, path):
    return in_all_directions(
        of_total_density(lambda changes: field.response(changes, 5.0), path.occupied.swapaxes(0, 1))
    )


@pytest.mark.parametrize("spins", [1, 2])
@quick(2)
@given(seed=seeds)
def test_solvent(spins, seed):
    centres, path = random_path(seed, spins)
    field = reaction_field(centres)
    share = AnalyticShare(*field.second_order(path.occupied), response_of_solvent(field, path))
    require_slope(share.curvature(path, float), in_solvent, centres, path, 5e-6)


def test_any_contribution_can_be_displaced_along_another_path_than_the_final_one():
    centres, path = random_path(0, 1)
    share = DisplacedShare(centres, path.occupied, in_solvent, response_of_solvent(reaction_field(centres), path))
    share.correction(path._replace(changes=random_path(1, 1)[1].changes), float)
    require_slope(share.curvature(path, float), in_solvent, centres, path, 3e-4)


def made_up_functional(spins):
    """Each variable has a part of its own, and is coupled to ρ."""

    def energy(variables):
        rho, sigma, tau = np.split(variables, [spins, 3 * spins - 1])
        parts = [
            -((1.0 + rho[s]) ** (1.3 + 0.1 * s)) + 1.0 + 0.2 * tau[s] * rho[0] / (1.0 + tau[s]) for s in range(spins)
        ]
        return sum(parts) + sum(0.1 * (1 + i) * row / (1.0 + rho.sum(axis=0) ** 2) for i, row in enumerate(sigma))

    def evaluate(variables, out):
        out[0] = energy(variables)
        for row, step in enumerate(1e-30j * np.eye(len(variables))):
            out[1 + row] = energy(variables + step[:, None]).imag / 1e-30

    return SemilocalFunctional(META_GGA, spins, lambda _points: evaluate)


@pytest.mark.parametrize("spins", [1, 2])
@quick(2)
@given(seed=seeds)
def test_semilocal_part_on_a_grid_so_coarse_that_its_motion_matters(spins, seed):
    def displaced(centres, occupied):
        grid, matrices = layout.moved(centres).assembled(POOL), Electrons.of(occupied).matrices
        part = SemilocalIntegral(functional, Basis(centres, ATOMS), grid.grid, Accuracy(1e-12, 0.0), POOL, False)
        return part.build(matrices).fock, part.gradient(matrices, grid.nuclear_forces)

    (centres, path), functional = random_path(seed, spins), made_up_functional(spins)
    (directions, angular), (radii, weights) = lebedev_rule(7), radial_rule(10, 1.2)
    points, weights = np.hstack([r * directions for r in radii]), np.outer(weights, angular).ravel()
    atoms = [AtomicGrid(points, weights, size) for size in (1.0, 1.3, 0.8)]
    layout = Layout(Frame(centres, np.ones(3), None), atoms, math.inf, 1e-14)
    slopes, found = derivatives(functional, Basis(centres, ATOMS), layout, path.occupied, path.changes, POOL, float)
    require_slope(found, displaced, centres, path, 2e-6)
    mixture = np.random.default_rng(1).normal(size=len(slopes)) / 3.0
    ahead, behind = (displaced(*path.displaced(centres, length * mixture))[0] for length in (1e-4, -1e-4))
    assert_allclose(np.tensordot(mixture, slopes, 1), (ahead - behind) / 2e-4 @ path.occupied, atol=2e-6)
