"""The grid of the nonlocal term: our pruned one, or PySCF's `nlcgrids`.

We take PySCF's atomic grids and share out space ourselves. That is faster, and lets the grid follow the nuclei.
"""

import math
import zlib
from functools import cache
from typing import Any

import numpy as np
from pyscf.dft import gen_grid, radi
from scipy.spatial import KDTree

from ..._grid.atomic import coarse_grid, pruned_grid, thinned
from ..._grid.blocks import blocked
from ..._grid.elements import period
from ..._grid.molecular import AtomicGrid, Frame, Layout, local_reach
from ..._nonlocal.loose_electrons import Tails
from ..._nonlocal.term import Quadrature
from ..._support.arrays import Floats
from ..._support.threads import ThreadPool
from .._bases import atomic_numbers

_CELL_SIZE_POWERS = {radi.treutler_atomic_radii_adjust: 0.5, radi.becke_atomic_radii_adjust: 1.0, None: 0.0}
_COARSE_GRIDS = (15, 50), (24, 86), (35, 110)  # Radial and angular points, for each period.
_SAME_INTEGRAL = 1e-5
_FEWEST_FOR_LOCAL = 3500  # Points an atom. On a coarser grid, another partition shifts the energy too much.


def contents_of(grids: Any) -> tuple[object, ...]:
    """A grid's settings, and its points if it has any, to tell when it has changed."""
    if grids.coords is None:
        return _settings_of(grids)
    return *_settings_of(grids), *(zlib.crc32(np.ascontiguousarray(array)) for array in (grids.coords, grids.weights))


def _settings_of(grids: Any) -> tuple[object, ...]:
    radii = None if grids.atomic_radii is None else np.asarray(grids.atomic_radii).tobytes()
    schemes = grids.radi_method, grids.becke_scheme, grids.radii_adjust, grids.prune
    return type(grids), grids.level, repr(grids.atom_grid or {}), radii, *schemes


def is_untouched(grids: Any) -> bool:
    return grids.coords is None and _settings_of(grids) == _settings_of(gen_grid.Grids(grids.mol))


def coarse_grids(mol: Any) -> Any:
    """Enough for the term's response inside a solver. Heavier atoms have more shells, and need more points."""
    grids = gen_grid.Grids(mol)
    numbers = {mol.atom_symbol(atom): number for atom, number in enumerate(atomic_numbers(mol))}
    grids.atom_grid = {symbol: _COARSE_GRIDS[min(period(number), 2)] for symbol, number in numbers.items()}
    return grids


def coarse_layout(mol: Any) -> Layout:
    """Our grid for a rough semilocal part."""
    atoms = {number: coarse_grid(number, _sphere) for number in set(atomic_numbers(mol))}
    return layout_of(mol, [atoms[number] for number in atomic_numbers(mol)], local=True)


def default_quadrature(mol: Any, fitted: bool, tails: Tails, pool: ThreadPool) -> Quadrature:
    atoms = [_default_grid(number, fitted, tails.get(number, 0.0)) for number in atomic_numbers(mol)]
    return Quadrature.of(layout_of(mol, atoms, local=True), False, "default, pruned", pool)


def pyscf_quadrature(mol: Any, grids: Any, thin: bool, local: bool, pool: ThreadPool) -> Quadrature:
    """PySCF's grid, which may be thinned in the cores, and on a large molecule may have a local partition."""
    is_becke = grids.becke_scheme is gen_grid.original_becke and grids.radii_adjust in _CELL_SIZE_POWERS
    is_becke = is_becke and getattr(grids.get_partition, "__func__", None) is gen_grid.Grids.get_partition
    if is_becke and type(grids).build is gen_grid.Grids.build and came_from_settings(grids, mol):
        atoms = atomic_grids(mol, grids, thin)
        fine = np.mean([len(atom.weights) for atom in atoms]) >= _FEWEST_FOR_LOCAL
        description = "nlcgrids, thinned in the cores" if thin else "nlcgrids"
        return Quadrature.of(layout_of(mol, atoms, local and bool(fine)), True, description, pool)
    built = grids if grids.coords is not None else grids.copy().build(mol)
    grid = blocked(np.ascontiguousarray(built.coords.T, dtype=float), np.array(built.weights, dtype=float), pool)[0]
    return Quadrature(grid, None, True, "nlcgrids, held fixed", grid.size)


def points_in_tails(mol: Any, grids: Any, tails: Tails) -> dict[int, int]:
    """For each element with a tail, the points on its sphere that is nearest to the tail's radius."""
    counts = {}
    for number, atom in zip(atomic_numbers(mol), atomic_grids(mol, grids, thin=False), strict=True) if tails else ():
        distances = np.abs(np.linalg.norm(atom.points, axis=0) - tails.get(number, 0.0))
        counts[number] = int(np.isclose(distances, distances.min()).sum())
    return counts


def came_from_settings(grids: Any, mol: Any) -> bool:
    """Whether the points, if there are any yet, are those of the settings. A user may have put in or changed some.

    They must integrate a core and a tail at each atom as new ones do. Dropping points without density changes neither.
    """
    if grids.coords is None:
        return True
    nuclei = KDTree(mol.atom_coords())

    def integrals(built: Any) -> Floats:
        distances, atoms = nuclei.query(built.coords)
        tail = built.weights * np.exp(-2.0 * distances)
        probes = tail, tail / (distances**2 + 1e-8), *(tail * (built.coords - nuclei.data[atoms]).T)
        return np.array([np.bincount(atoms, probe, mol.natm) for probe in probes])

    fresh = grids.copy().set(verbose=0, mol=mol, cell=mol)  # A cell's grid reads the last.
    return np.allclose(integrals(grids), integrals(fresh.build(mol)), rtol=0.0, atol=_SAME_INTEGRAL)


def atomic_grids(mol: Any, grids: Any, thin: bool) -> list[AtomicGrid]:
    table = grids.gen_atomic_grids(mol, grids.atom_grid, grids.radi_method, grids.level, grids.prune)
    symbols = [mol.atom_symbol(atom) for atom in range(mol.natm)]
    made = {}
    for symbol, number in dict(zip(symbols, atomic_numbers(mol), strict=True)).items():
        radius = 1.0 if grids.atomic_radii is None else float(grids.atomic_radii[number])
        points, weights = table[symbol]
        whole = AtomicGrid(points.T, weights, radius ** _CELL_SIZE_POWERS.get(grids.radii_adjust, 0.0))
        made[symbol] = thinned(whole, number, _sphere) if thin else whole
    return [made[symbol] for symbol in symbols]


def layout_of(mol: Any, atoms: list[AtomicGrid], local: bool) -> Layout:
    numbers = atomic_numbers(mol)
    frame = Frame(mol.atom_coords(), np.array(numbers, dtype=float), None)
    return Layout(frame, atoms, local_reach(numbers) if local else math.inf)


@cache
def _default_grid(number: int, fitted: bool, tail: float) -> AtomicGrid:
    return pruned_grid(number, _sphere, fitted, tail)


@cache
def _sphere(count: int) -> tuple[Floats, Floats]:
    rule = gen_grid.MakeAngularGrid(count)
    return rule[:, :3].T, 4.0 * np.pi * rule[:, 3]
