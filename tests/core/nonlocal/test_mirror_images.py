"""The direct sum over one of each set of mirror images, against that over all points."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from models import POOL, quick, seeds
from psi4_lpbevvv._grid.blocks import blocked
from psi4_lpbevvv._grid.symmetry import images_within
from psi4_lpbevvv._nonlocal.summation.direct.pair_sum import PairSum
from psi4_lpbevvv._nonlocal.summation.interface import Sources

D2H = np.array([(x, y, z) for x in (1, -1) for y in (1, -1) for z in (1, -1)], dtype=float)
CENTRE = np.array([[0.3], [-1.0], [2.0]])
groups = st.sampled_from([[0], [0, 1], [0, 7], [0, 6], [0, 2, 4, 6], [0, 3, 5, 6], list(range(8))])


def symmetric_grid(seed, group):
    """Some of its points lie on planes and axes."""
    rng = np.random.default_rng(seed)
    unique = rng.normal(size=(70, 3)) * (rng.random((70, 3)) < 0.8)
    points = np.unique((D2H[group, None] * unique).reshape(-1, 3) + 0.0, axis=0).T
    return blocked(points + CENTRE, 0.01 + 0.01 * (points**2).sum(axis=0), POOL)[0]


@quick(10)
@given(seed=seeds, group=groups)
def test_only_operations_that_keep_the_grid_are_used(seed, group):
    grid = symmetric_grid(seed, group)
    (originals, signs), arms, real = images_within(grid, D2H), grid.points - CENTRE, grid.weights > 0
    np.testing.assert_allclose(signs * arms[:, originals], arms, atol=1e-12)
    assert len(set(originals[real])) == len(np.unique(np.abs(arms[:, real]).round(9), axis=1).T)


@quick(20)
@given(seed=seeds, noticed=st.sets(st.integers(1, 7)), copies=st.sampled_from([1, 2]))
def test_an_original_is_nobodys_image(seed, noticed, copies):
    """Rounding can hide some operations of the group, and two centres can share their points."""
    single = symmetric_grid(seed, list(range(8)))
    points = np.tile(single.points[:, single.weights > 0], copies)
    points += 1e-14 * np.random.default_rng(seed).normal(size=points.shape)
    grid = blocked(points, np.ones(points.shape[1]), POOL)[0]
    (originals, signs), arms = images_within(grid, D2H[[0, *sorted(noticed)]]), grid.points - CENTRE
    np.testing.assert_array_equal(originals[originals], originals)
    np.testing.assert_allclose(signs * arms[:, originals], arms, atol=1e-12)


@quick(20)
@given(seed=seeds, group=groups, tilt=st.sampled_from([0.0, 1e-3]))
def test_images_change_no_result_whether_or_not_the_density_has_their_symmetry(seed, group, tilt):
    grid = symmetric_grid(seed, group)
    arms, real = grid.points - CENTRE, grid.weights > 0
    rho = np.exp(-np.array([0.3, 0.5, 0.7]) @ arms**2 + tilt * arms.sum(axis=0)) * ((arms**2).sum(axis=0) < 6.0)
    sources = Sources(grid.weights, np.array([rho, rho**0.2, rho**0.5]), rho)
    changes = np.random.default_rng(seed).normal(size=(2, 3, grid.size)) * rho
    whole, reduced = (
        (pairs.potentials(sources), pairs.forces().points, pairs.response(changes))
        for pairs in (PairSum(grid.points, POOL), PairSum(grid.points, POOL, images_within(grid, D2H[group])))
    )
    for expected, found in zip(whole, reduced, strict=True):
        assert found[..., real] == pytest.approx(expected[..., real], rel=1e-9, abs=1e-12 * np.abs(expected).max())
