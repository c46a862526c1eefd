"""The part of a molecular grid that is not a mirror image of another part."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._support.arrays import Floats, Ints
from .blocks import Grid
from .molecular import AtomicGrid, Layout

_SAME = 1e-9
_GENERIC_DIRECTION = np.sqrt([2.0, 3.0, 7.0])  # No two images of a Lebedev point lie equally far along it.


class Images(NamedTuple):
    """For each point of a grid, the one that stands for its set, and the `signs` between the two, (3, point)."""

    originals: Ints
    signs: Floats


def unique_points(layout: Layout, operations: Floats) -> Layout:
    """Keep one of each set of equivalent points, with the weight of the whole set.

    `operations` is a subgroup of D2h, as the signs that each gives to x, y and z, (operation, 3), with the identity
    first. Those that do not keep the grid are passed over. A sum over the result is right for a totally symmetric
    function. For a matrix or a gradient, its totally symmetric part is right.
    """
    frame, atoms = layout.frame, layout.atoms
    axes = np.eye(3) if frame.axes is None else frame.axes
    arms = frame.centres - frame.centres.mean(axis=0)
    distances, images = KDTree(arms).query(operations[:, None, :] * arms)
    keeps_grid = distances.max(axis=1) < _SAME
    for grid in set(atoms):
        # The operation keeps the points if it keeps the list of their heights along a generic direction.
        heights = np.sort((operations * _GENERIC_DIRECTION) @ axes @ grid.points, axis=1)
        keeps_grid &= np.isclose(heights, heights[0], rtol=_SAME, atol=10 * _SAME).all(axis=1)
    operations, images = operations[keeps_grid], images[keeps_grid]
    products = np.unique((operations[:, None] * operations).reshape(-1, 3), axis=0)
    if len(operations) == 1 or len(products) > len(operations):  # At the edge of the tolerance, they may be no group.
        return layout
    kept = [
        _unique_on_atom(grid, axes, operations[images[:, atom] == atom], len(operations))
        if images[:, atom].min() == atom
        else replace(grid, points=grid.points[:, :0], weights=grid.weights[:0])
        for atom, grid in enumerate(atoms)
    ]
    return replace(layout, atoms=kept)


def images_within(grid: Grid, operations: Floats) -> Images:
    """The images of the points, for a sum that needs all as sources. `operations` is as in unique_points()."""
    found = Images(np.arange(grid.size), np.ones((3, grid.size)))
    real = np.flatnonzero(grid.weights)
    arms = grid.points[:, real] - grid.points[:, real].mean(axis=1, keepdims=True)
    orders = np.argsort((operations * _GENERIC_DIRECTION) @ arms, axis=1)
    for signs, order in zip(operations[:, :, None], orders, strict=True):
        if np.allclose(signs * arms[:, order], arms[:, orders[0]], rtol=_SAME, atol=_SAME):
            points, images = real[order], real[orders[0]]
            is_earlier = images < found.originals[points]
            found.originals[points[is_earlier]], found.signs[:, points[is_earlier]] = images[is_earlier], signs
    # Points of equal height can hide an operation from the sort, and an original may then be an image itself.
    while (found.originals[found.originals] != found.originals).any():
        found = Images(found.originals[found.originals], found.signs * found.signs[:, found.originals])
    return found


def _unique_on_atom(grid: AtomicGrid, axes: Floats, operations: Floats, order: int) -> AtomicGrid:
    """`operations` are those that leave the atom in place, out of `order` in the whole group."""
    directions = axes @ grid.points / np.linalg.norm(grid.points, axis=0)
    gains = ((operations - 1.0) * _GENERIC_DIRECTION) @ directions
    kept = gains.max(axis=0) < 100 * _SAME
    copies = order / (gains[:, kept] > -100 * _SAME).sum(axis=0)
    return replace(grid, points=grid.points[:, kept], weights=grid.weights[kept] * copies)
