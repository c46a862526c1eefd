"""Which atoms of a basis reach each block of a grid. It is found once, so that no later step looks at all atoms."""

from typing import NamedTuple

import numpy as np

from .._gaussians.shells import Basis
from .._support.arrays import Floats, Ints
from .._support.atomics import tasks_from
from .._support.jit import compiled, inlined
from .._support.threads import ThreadPool
from .blocks import Grid, enclosing_box, squared_gap, task_count, task_range
from .collocation import PackedBasis, packed_basis


class BasisOnGrid(NamedTuple):
    """A basis, a grid, and the atoms near each block, for compiled code."""

    functions: PackedBasis
    function_atoms: Ints
    points: Floats
    boxes: Floats
    first_neighbour: Ints  # Of each block, and then their number.
    neighbours: Ints
    counts: Ints  # For each block, a bound on the functions that reach it.
    screens_pairs: bool = False


def basis_on_grid(basis: Basis, tolerance: float, grid: Grid, pool: ThreadPool) -> BasisOnGrid:
    """A basis on a grid. Its functions count as zero where they are below the tolerance."""
    functions, blocks = packed_basis(basis, tolerance), len(grid.boxes)
    first, counts = np.zeros(blocks + 1, dtype=np.int64), np.empty(blocks, dtype=np.int64)
    out = BasisOnGrid(functions, basis.function_atoms, grid.points, grid.boxes, first, first[:0], counts, False)
    pool.run_tasks(_find, task_count(grid.boxes), out, False)
    np.cumsum(first, out=first)
    out = out._replace(neighbours=np.empty(first[-1], dtype=np.int64))
    pool.run_tasks(_find, task_count(grid.boxes), out, True)
    return out


@inlined
def nearby(basis: BasisOnGrid, block: int) -> Ints:
    """The atoms whose functions may reach a block."""
    return basis.neighbours[basis.first_neighbour[block] : basis.first_neighbour[block + 1]]


@compiled
def mark_strong(basis: BasisOnGrid, block: int, marks: Ints) -> int:
    """Mark the shells near a block that are strong on it, and count their functions.

    On a logarithmic scale, the others are less than halfway from the tolerance to the strongest. The product of
    two of them is then as negligible as that of the strongest with a function that is left out.

    `marks` is (shell,). A shell is strong if its squared distance to the block, divided by its squared reach, is below
    ½ (1 + the least such ratio of any atom).
    """
    shells, nearest = basis.functions, 1.0
    for atom in nearby(basis, block):
        nearest = min(nearest, _gap(basis.boxes, block, shells.centres, atom) / shells.squared_atom_reach[atom])
    count = 0
    for atom in nearby(basis, block):
        gap = _gap(basis.boxes, block, shells.centres, atom)
        for shell in range(shells.first_shell[atom], shells.first_shell[atom + 1]):
            marks[shell] = gap < 0.5 * (1.0 + nearest) * shells.squared_shell_reach[shell]
            count += marks[shell] * (shells.first_function[shell + 1] - shells.first_function[shell])
    return count


@inlined
def _gap(boxes: Floats, box: int, centres: Floats, atom: int) -> float:
    """The squared distance from a box to an atom, a little short so that rounding cannot hide a function."""
    return (1.0 - 1e-12) * squared_gap(boxes, box, centres[atom, 0], centres[atom, 1], centres[atom, 2])


@compiled
def _find(queue: Ints, basis: BasisOnGrid, listing: bool) -> None:
    """Find the atoms whose distance to each block's box is less than their reach.

    The first pass counts them into `first_neighbour`, (block + 1,). Once those counts are accumulated, a pass with
    `listing` writes the atoms into `neighbours`. Both count the functions into `counts`, (block,).
    """
    shells = basis.functions
    for task in tasks_from(queue):
        first, last = task_range(basis.boxes, task)
        around, reach = enclosing_box(basis.boxes, first, last), shells.squared_atom_reach
        candidates = [atom for atom in range(len(reach)) if _gap(around, 0, shells.centres, atom) < reach[atom]]
        for block in range(first, last):
            atoms = functions = 0
            for atom in candidates:
                gap = _gap(basis.boxes, block, shells.centres, atom)
                if gap < reach[atom]:
                    if listing:
                        basis.neighbours[basis.first_neighbour[block] + atoms] = atom
                    atoms += 1
                    for shell in range(shells.first_shell[atom], shells.first_shell[atom + 1]):
                        if gap < shells.squared_shell_reach[shell]:
                            functions += shells.first_function[shell + 1] - shells.first_function[shell]
            basis.counts[block] = functions
            if not listing:
                basis.first_neighbour[block + 1] = atoms
