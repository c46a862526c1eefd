"""The grid of the nonlocal term: our pruned one, or PySCF's `nlcgrids`.

We take PySCF's atomic grids and share out space ourselves. That is faster, and lets the grid follow the nuclei.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from pyscf.dft import gen_grid, radi

from .._grid.atomic import pruned_grid, thinned
from .._grid.blocks import Grid, blocked
from .._grid.molecular import AtomicGrid, Frame, MolecularGrid, local_reach
from .._support.arrays import Floats
from .._support.threads import Team
from .._term import Quadrature
from ._bases import atomic_numbers

_CELL_SIZE_POWERS = {radi.treutler_atomic_radii_adjust: 0.5, radi.becke_atomic_radii_adjust: 1.0, None: 0.0}
_FEWEST_FOR_LOCAL = 3500  # Points an atom. On a coarser grid, another partition shifts the energy too much.


def settings_of(grids: Any) -> tuple[object, ...]:
    """All that a grid is made from, to tell when it has changed."""
    radii = None if grids.atomic_radii is None else np.asarray(grids.atomic_radii).tobytes()
    schemes = grids.radi_method, grids.becke_scheme, grids.radii_adjust, grids.prune
    return type(grids), grids.level, repr(grids.atom_grid or {}), radii, *schemes


def is_untouched(grids: Any) -> bool:
    return grids.coords is None and settings_of(grids) == settings_of(gen_grid.Grids(grids.mol))


def default_quadrature(mol: Any, fitted: bool, team: Team) -> Quadrature:
    grid = _assembled(mol, [_default_grid(number, fitted) for number in atomic_numbers(mol)], True, team)
    return Quadrature(grid.grid, grid.nuclear_forces, False, "default, pruned", grid.nominal_size)


def pyscf_quadrature(mol: Any, grids: Any, thin: bool, local: bool, team: Team) -> Quadrature:
    """It may be thinned in the cores, and on a large molecule its partition may be local."""
    is_becke = grids.becke_scheme is gen_grid.original_becke and grids.radii_adjust in _CELL_SIZE_POWERS
    if is_becke and type(grids).get_partition is gen_grid.Grids.get_partition:
        atoms = _atomic_grids(mol, grids, thin)
        fine = np.mean([len(atom.weights) for atom in atoms]) >= _FEWEST_FOR_LOCAL
        moving = _assembled(mol, atoms, local and bool(fine), team)
        if grids.coords is None or _is_the_same(moving.grid, grids):
            description = "nlcgrids" + ", thinned in the cores" * thin
            return Quadrature(moving.grid, moving.nuclear_forces, True, description, moving.nominal_size)
    built = grids if grids.coords is not None else grids.copy().build(mol)
    grid = blocked(np.ascontiguousarray(built.coords.T, dtype=float), np.array(built.weights, dtype=float), team)[0]
    return Quadrature(grid, None, True, "nlcgrids, held fixed", grid.size)


def _atomic_grids(mol: Any, grids: Any, thin: bool) -> list[AtomicGrid]:
    table = grids.gen_atomic_grids(mol, grids.atom_grid, grids.radi_method, grids.level, grids.prune)
    symbols = [mol.atom_symbol(atom) for atom in range(mol.natm)]
    made = {}
    for symbol, number in dict(zip(symbols, atomic_numbers(mol), strict=True)).items():
        radius = 1.0 if grids.atomic_radii is None else float(grids.atomic_radii[number])
        points, weights = table[symbol]
        whole = AtomicGrid(points.T, weights, radius ** _CELL_SIZE_POWERS[grids.radii_adjust])
        made[symbol] = thinned(whole, number, _sphere) if thin else whole
    return [made[symbol] for symbol in symbols]


def _assembled(mol: Any, atoms: list[AtomicGrid], local: bool, team: Team) -> MolecularGrid:
    numbers = atomic_numbers(mol)
    frame = Frame(mol.atom_coords(), np.array(numbers, dtype=float), None)
    return MolecularGrid(frame, atoms, team, local_reach(numbers) if local else math.inf)


def _is_the_same(ours: Grid, grids: Any) -> bool:
    """Whether points that are already there came from the settings. A user may have put in any."""
    centres = grids.mol.atom_coords()[:8] + 0.4

    def integrals(points: Floats, weights: Floats) -> list[float]:
        return [float(weights @ np.exp(-((points - centre) ** 2).sum(axis=1))) for centre in centres]

    return np.allclose(integrals(ours.points.T, ours.weights), integrals(grids.coords, grids.weights), 1e-6, 0.0)


@cache
def _default_grid(number: int, fitted: bool) -> AtomicGrid:
    return pruned_grid(number, _sphere, fitted)


@cache
def _sphere(count: int) -> tuple[Floats, Floats]:
    rule = gen_grid.MakeAngularGrid(count)
    return rule[:, :3].T, 4.0 * np.pi * rule[:, 3]
