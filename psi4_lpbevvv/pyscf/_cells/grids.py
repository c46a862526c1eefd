"""The points on which a cell's density is sampled, and the mesh on which the kernel is applied.

A uniform mesh that holds the density does both jobs. Otherwise the points are those of atomic grids, and the mesh only
has to hold the kernel.
"""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from pyscf.dft import gen_grid
from pyscf.pbc import dft
from scipy import fft
from scipy.spatial import KDTree

from ..._grid import partition
from ..._grid.blocks import blocked, bounding_boxes, in_blocks
from ..._grid.elements import NOBLE_GASES
from ..._grid.molecular import AtomicGrid
from ..._nonlocal.model.parameters import Parameters
from ..._support.arrays import Floats
from ..._support.threads import ThreadPool
from .._bases import atomic_numbers
from .._molecules.grids import atomic_grids, came_from_settings

_FEWEST_ANGULAR = 974  # In a dense solid, the edges of the atoms' cells run through much density.
_FEWEST_FOR_NOBLE_GAS = 130, 2354  # Radial and angular. η peaks sharply where the thin density between them is flat.
_REACH = 4.0  # Of the partition, in bohr: an atom counts at a point if it is less than this further than the nearest.
_SMALLEST_SHARE = 1e-9
_LARGEST_LOSS = 0.01  # Of the transform of the tightest function's square, at the edge of a mesh that holds the cores.
_STEP_FOR_NEON, _LONGEST_STEP = 0.4, 0.45  # In bohr, for b = 6.
_SEPARABLE_STEP = 0.125  # In √β.


class AtomCentredPoints(NamedTuple):
    """Points in one cell, (3, point), and their weights."""

    points: Floats
    weights: Floats


def grids_in_use(mf: Any, cell: Any) -> Any:
    """`mf.nlcgrids`; or PySCF's default atomic grids, in the place of a uniform mesh that cannot hold the cores."""
    grids = mf.nlcgrids
    if not isinstance(grids, dft.UniformGrids) or not (cores := _atoms_with_cores(cell)):
        return grids
    tightest = max(cell.bas_exp(shell).max() for atom in cores for shell in cell.atom_shell_ids(atom))
    step = (np.linalg.norm(cell.lattice_vectors(), axis=1) / grids.mesh).max()
    holds_cores = math.exp(-((math.pi / step) ** 2) / (8.0 * tightest)) < _LARGEST_LOSS
    # Such a mesh is huge. It is affordable only for those who run the whole functional on one.
    return grids if holds_cores and isinstance(mf.grids, dft.UniformGrids) else dft.BeckeGrids(cell)


def atom_centred_points(cell: Any, grids: Any, thin: bool, pool: ThreadPool) -> AtomCentredPoints:
    """Whole atomic grids, which share space with the atoms of all images and so move rigidly with the crystal."""
    if not came_from_settings(grids, cell):
        raise NotImplementedError(
            "psi4_lpbevvv: the periodic term makes its own atom-centred points, and cannot take those that were put "
            "into mf.nlcgrids. Call mf.nlcgrids.reset()."
        )
    points, weights = _partitioned(cell, atomic_grids(cell, _fine_enough(cell, grids), thin), pool)
    # PySCF evaluates its functions only near the first cell, and fastest on compact blocks of points.
    grid = blocked(_wrapped(points.T, cell.lattice_vectors()).T, weights, pool)[0]
    return AtomCentredPoints(grid.points, grid.weights)


def step_for_kernel(cell: Any, parameters: Parameters) -> float:
    """The kernel's width √μ is least at the heaviest nucleus, where μ is about proportional to b/Z."""
    if parameters.separable:
        return _SEPARABLE_STEP * math.sqrt(parameters.beta)
    heaviest = max(1, cell.atom_charges().max())
    return min(_LONGEST_STEP, _STEP_FOR_NEON * math.sqrt(10.0 / heaviest)) * math.sqrt(min(parameters.b / 6.0, 2.0))


def mesh_for_step(cell: Any, step: float) -> tuple[int, ...]:
    lengths = np.linalg.norm(cell.lattice_vectors(), axis=1)
    return tuple(fft.next_fast_len(math.ceil(length / step), real=True) for length in lengths)


def _atoms_with_cores(cell: Any) -> list[int]:
    charges = zip(cell.atom_charges(), atomic_numbers(cell), strict=True)
    return [atom for atom, (charge, number) in enumerate(charges) if charge == number > 2 and cell.atom_nshells(atom)]


def _fine_enough(cell: Any, grids: Any) -> Any:
    """The user's level or atom_grid can only make our grid finer. PySCF's default is 1e-4 Eh an atom off in diamond."""
    out, asked = gen_grid.Grids(cell), grids.atom_grid or {}
    for atom, number in enumerate(atomic_numbers(cell)):
        symbol = cell.atom_symbol(atom)
        of_level = gen_grid._default_rad(number, grids.level), gen_grid._default_ang(number, grids.level)
        radial, angular = asked.get(symbol, asked.get("default", of_level)) if isinstance(asked, dict) else asked
        fewest = _FEWEST_FOR_NOBLE_GAS if number in NOBLE_GASES else (gen_grid._default_rad(number, 3), _FEWEST_ANGULAR)
        out.atom_grid[symbol] = tuple(map(max, (radial, angular), fewest))
    return out


def _partitioned(cell: Any, atoms: list[AtomicGrid], pool: ThreadPool) -> tuple[Floats, Floats]:
    vectors = cell.lattice_vectors()
    centres = _wrapped(cell.atom_coords(), vectors)
    owners = np.repeat(np.arange(cell.natm), [len(atom.weights) for atom in atoms])
    points = np.hstack([atom.points + centre[:, None] for atom, centre in zip(atoms, centres, strict=True)])
    radii = np.linalg.norm(points - centres[owners].T, axis=0)
    nearest = KDTree(_images(centres, vectors, 2.0 * radii.max())[0]).query(points.T)[0]
    candidates = np.flatnonzero(radii < nearest + _REACH)
    images, originals = _images(centres, vectors, (radii + nearest)[candidates].max() + _REACH)
    sizes = np.array([atom.size for atom in atoms], dtype=float)[originals]
    sorted_points, order = in_blocks(points, candidates, pool)
    owned = partition.OwnedPoints(sorted_points, bounding_boxes(sorted_points, pool), owners[order])
    shares = partition.shares(owned, partition.Atoms(images, sizes, _REACH), pool)[: len(candidates)]
    kept = np.flatnonzero(shares > _SMALLEST_SHARE)
    return sorted_points[:, kept], np.concatenate([atom.weights for atom in atoms])[order[kept]] * shares[kept]


def _images(centres: Floats, vectors: Floats, distance: float) -> tuple[Floats, Any]:
    """The atoms within some distance of those of the first cell, which lead, and the original of each."""
    counts = np.ceil(distance * np.linalg.norm(np.linalg.inv(vectors), axis=0)).astype(int) + 1
    shifts = np.array(list(product(*([*range(count + 1), *range(-count, 0)] for count in counts)))) @ vectors
    images = (shifts[:, None] + centres).reshape(-1, 3)
    near = np.flatnonzero(KDTree(centres).query(images)[0] <= distance)
    return np.ascontiguousarray(images[near]), near % len(centres)


def _wrapped(positions: Floats, vectors: Floats) -> Floats:
    """Into the cell around the origin, for (point, 3)."""
    return positions - np.rint(positions @ np.linalg.inv(vectors)) @ vectors  # type: ignore[no-any-return]
