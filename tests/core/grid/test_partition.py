"""The local partition, against Becke's formula and against finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from models import POOL, molecular_grid, quick, seeds, slope
from psi4_lpbevvv._grid import partition
from psi4_lpbevvv._grid.blocks import BLOCK, bounding_boxes, in_blocks


def shaken_lattice(seed, *sides):
    random = np.random.default_rng(seed)
    sites = 3.2 * np.indices(sides).reshape(3, -1).T
    return sites + random.uniform(-0.6, 0.6, sites.shape), random.uniform(0.6, 1.4, len(sites))


def all_shares(points, atoms):
    """(atom, point)"""
    boxes = bounding_boxes(points, POOL)
    owners = np.arange(len(atoms.sizes)).repeat(points.shape[1]).reshape(len(atoms.sizes), -1)
    return np.array([partition.shares(partition.OwnedPoints(points, boxes, own), atoms, POOL) for own in owners])


def points_around(centres, seed):
    random = np.random.default_rng(seed)
    points = centres[random.integers(len(centres), size=4 * BLOCK)] + random.normal(size=(4 * BLOCK, 3)) * 2
    return in_blocks(np.ascontiguousarray(points.T), np.arange(len(points)), POOL)[0]


@quick(5)
@given(seed=seeds)
def test_infinite_reach_is_beckes_partition(seed):
    centres, sizes = shaken_lattice(seed, 2, 2, 3)
    points = points_around(centres, seed)
    r = np.linalg.norm(points[None] - centres[:, :, None], axis=1)
    mu = (r[:, None] - r) / (np.linalg.norm(centres[:, None] - centres, axis=2) + np.eye(len(r)))[..., None]
    u = (sizes[:, None] - sizes) / (sizes[:, None] + sizes)
    nu = mu + np.clip(u / (u**2 - 1), -0.5, 0.5)[..., None] * (1 - mu**2)
    for _ in range(3):
        nu = 1.5 * nu - 0.5 * nu**3
    cells = (0.5 - 0.5 * nu).prod(axis=1)
    found = all_shares(points, partition.Atoms(centres, sizes, np.inf))
    np.testing.assert_allclose(found, cells / cells.sum(axis=0), atol=1e-9)


@quick(5)
@given(seed=seeds, reach=st.floats(4, 10))
def test_local_shares_add_up_to_one_and_ignore_far_atoms(seed, reach):
    centres, sizes = shaken_lattice(seed, 2, 2, 3)
    points = points_around(centres, seed)
    alone = all_shares(points, partition.Atoms(centres, sizes, reach))
    np.testing.assert_allclose(alone.sum(axis=0), 1.0, atol=1e-12)
    joined = partition.Atoms(np.vstack([centres, centres + 25]), np.tile(sizes, 2), reach)
    np.testing.assert_allclose(all_shares(points, joined)[: len(centres)], alone, atol=1e-9)


@quick(4)
@given(seed=seeds, reach=st.sampled_from([5.0, 10.0]))
def test_forces_of_a_large_grid_are_derivatives_of_its_integrals(seed, reach):
    centres = shaken_lattice(seed, 3, 3, 6)[0]
    move = np.random.default_rng(seed).normal(size=centres.shape)
    wave = np.array([0.3, -0.2, 0.4])

    def on(t):  # A point of so crude a grid would leave a step when it is dropped, so all are kept.
        return molecular_grid(centres + t * move, radial=6, degree=5, reach=reach, turned=False, smallest_share=0.0)

    def parts(grid):
        envelope = grid.weights * np.exp(-0.03 * ((grid.points - [[3], [3], [8]]) ** 2).sum(axis=0))
        slopes = -wave[:, None] * np.sin(wave @ grid.points) - 0.06 * (grid.points - [[3], [3], [8]]) * np.cos(
            wave @ grid.points
        )
        return envelope * slopes, envelope * np.cos(wave @ grid.points)

    here, expected = on(0.0), slope(lambda t: parts(on(t).grid)[1].sum(), 1e-3)
    assert np.vdot(here.nuclear_forces(*parts(here.grid)), move) == pytest.approx(expected, abs=1e-4)


def test_local_partition_integrates_as_well_as_beckes():
    centres = shaken_lattice(0, 3, 3, 6)[0]
    errors = []
    for reach in (np.inf, 10.0):
        grid = molecular_grid(centres, radial=30, degree=17, reach=reach).grid
        gaussians = sum(np.exp(-((grid.points.T - centre) ** 2).sum(axis=1)) for centre in centres)
        errors.append(grid.weights @ gaussians / (len(centres) * np.pi**1.5) - 1)
    assert abs(errors[0]) < 1e-3
    assert 0 < abs(errors[1] - errors[0]) < 1e-5


def test_dropped_points_leave_no_steps_along_a_bond():
    """A Hessian from differences of energies multiplies such a step by 40,000."""

    def electrons(length):
        grid = molecular_grid(np.array([[0.0, 0.0, 0.0], [0.1, 0.2, length]]), radial=20, degree=9, turned=False).grid
        return grid.weights @ (30.0 * np.exp(-6.0 * (grid.points**2).sum(axis=0)))

    scan = [electrons(length) for length in np.linspace(1.7, 2.0, 301)]
    assert np.abs(np.diff(scan, 4)).max() < 3e-8
